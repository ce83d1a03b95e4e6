"""A table's cells, as statistics that later waves compare."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, divide
from ...columns import ID_SEPARATOR
from ...tables.estimation import Block, Estimate
from ..measures.movement import FEWEST_UNITS
from ..measures.profile import MOST_CELLS, Entry, Statistic, to_angle

MOST_FIGURES = 20_000


def cell_statistics(estimate: Estimate) -> Iterator[Entry]:
    """Describe shares by their angles, and amounts by their logarithms. A figure that can be negative has neither."""
    if len(estimate.figures) > MOST_FIGURES:
        return
    figures, errors = estimate.figures[["estimate", "std_error"]].to_numpy().T
    for block in estimate.blocks:
        series, labels = block.series, block.crossing.labels
        if not 1 < len(labels) <= MOST_CELLS or not len(series.y) or min(series.y.min(), series.x.min()) < 0:
            continue
        figure, variance = figures[block.lines], np.nan_to_num(errors[block.lines]) ** 2
        is_share = series.statistic in ("mean", "proportion") and np.isin(series.y, [0, 1]).all()
        value, variance = (_share if is_share else _amount)(block, figure, variance)
        statistic, sizes = Statistic.CELL_SHARE if is_share else Statistic.CELL_AMOUNT, block.cells.sizes[:-1]
        key, by = (
            (block.variable.words(block.key), estimate.definition.domain or ""),
            ID_SEPARATOR.join(block.crossing.by),
        )
        texts = labels.to_numpy()
        for cell in np.flatnonzero(np.isfinite(value + variance) & (sizes >= FEWEST_UNITS)).tolist():
            yield Entry(statistic, *key, value[cell], variance[cell], sizes[cell], by, ID_SEPARATOR.join(texts[cell]))


def _share(block: Block, figure: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The variance is at least that of a random sample of Kish's effective size."""
    weight, cells = block.series.weight, block.cells
    at_random = divide(cells.sums(weight**2), cells.sums(weight) ** 2)[:-1]
    by_design = np.nan_to_num(divide(variance, figure * (1 - figure)), posinf=0, neginf=0)
    return to_angle(figure), np.maximum(by_design, at_random) / 4


def _amount(block: Block, figure: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The variance is at least the sum of the units' squared effects, since honest waves differ even in a census."""
    by_units = block.cells.sums(np.nan_to_num(block.series.effects(block.cells)) ** 2)[:-1]
    positive = np.where(figure > 0, figure, np.nan)
    return np.log(positive), np.maximum(variance, by_units) / positive**2
