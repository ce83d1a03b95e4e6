"""The headline figures: each table's for its whole domain, and a model's coefficients, beside the last wave's."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np

from ..store.summary import HANDFUL, ModelSummary, Summary
from ..tables.estimation import Estimate
from ..tables.series import Series
from ..tables.variable import Key, Variable
from .content import Headline, RunContent
from .table_changes import Before

_MOST_OF_A_TABLE = 14
_DOMINANT_SHARE = 0.5


def table_headlines(part: str, estimate: Estimate, earlier: Sequence[Before]) -> list[Headline]:
    """Of a proportion with two levels, the first says nothing that the second does not."""
    before = {(old.block.variable.name, old.block.key): old for old in earlier}
    is_share, found = estimate.definition.statistic == "proportion", []
    every = [(v, key) for v in estimate.with_units for key in list(v.series)[is_share and len(v.series) == 2 :]]
    for variable, key in every[:_MOST_OF_A_TABLE]:
        whole, old = estimate.whole(variable, key), before.get((variable.name, key))
        previous, figures = np.nan if old is None or _discloses(old.series) else old.whole, whole.completed.combined
        sampled = whole.series.extent(whole.cells, estimate.sample.certain[variable.model.rows]).sampled.any()
        value, error = float(figures.estimate[0]), float(figures.std_error[0]) if sampled else np.nan
        if _discloses(whole.series) or _suppressed(estimate, variable, key):
            found.append(Headline(part, variable.words(key), np.nan, np.nan, np.nan, withheld=True))
        else:
            found.append(Headline(part, variable.words(key), value, error, previous, is_share))
    return found


def _suppressed(estimate: Estimate, variable: Variable, key: Key) -> bool:
    """A whole that the table does not publish would give a suppressed cell away, by subtraction."""
    if estimate.definition.quality is None:
        return False
    blocks = [block for block in estimate.blocks if block.variable is variable and block.key == key]
    deciding = [block for block in blocks if not block.crossing.by] or blocks
    return any((estimate.figures["quality"].iloc[block.lines] == "suppress").any() for block in deciding)


def _discloses(series: Series) -> bool:
    """Say whether a figure comes near to giving away a unit's value."""
    if series.statistic == "quantile":
        return series.count * min(series.q, 1 - series.q) < HANDFUL / 2
    return series.count < HANDFUL or (series.statistic != "proportion" and series.share_of_largest > _DOMINANT_SHARE)


def _of_model(model: ModelSummary, summary: Summary) -> Iterator[Headline]:
    previous = {row.term: row.previous for row in summary.waves.coefficients.get(model.name, ())}
    terms = [row for row in model.coefficients if row.term != "Intercept"] or model.coefficients
    if terms and model.discloses:
        yield Headline(model.name, "the coefficients", np.nan, np.nan, np.nan, withheld=True)
        return
    for row in terms:
        numbers = np.array([row.estimate, row.std_error, previous.get(row.term)], dtype=np.float64).tolist()
        yield Headline(model.name, f"the coefficient of {row.term}", *numbers)


def headlines(content: RunContent, most: int) -> list[Headline]:
    """Take a figure from each table in turn, in the spec's order. Models fill what room is left."""
    of_tables = [part.headlines for part in content.models]
    of_models = [list(_of_model(model, content.summary)) for model in content.summary.models[:most]]
    in_turn = [item for lists in (of_tables, of_models) for row in zip_longest(*lists) for item in row if item]
    chosen = set(map(id, in_turn[:most]))
    return [item for found in (*of_tables, *of_models) for item in found if id(item) in chosen]
