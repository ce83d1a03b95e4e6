"""Fact: weight totals against the population's."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import divide, sums
from ...columns import ID_SEPARATOR, unit_ids
from ...design.combinations import distinct_rows
from ...design.declaration import as_names
from ...design.sample import Sample
from ...errors import counted, listed
from ..columns import By
from ..constants import FEW_UNITS, ROUNDING
from ..exhibits import Peers
from ..finding import WEIGHT, Finding
from ..rules import Control, Verdict
from ..wording import number

WHOLE_FILE = "the file"
TOO_FEW = "rests on too few units to be shown"


def detect(sample: Sample, controls: Sequence[Control]) -> Iterator[Finding]:
    """A cell that the file lacks has a total of zero, and so has the control of a cell that the spec lacks."""
    if not controls:
        return
    added_up = partial(_by_cell, {control.by for control in controls})
    in_each = [each.gather(added_up, "adding up the weights") for each in sample.completed]
    as_shown = added_up(sample) if sample.imputations else in_each[0]
    for place, control in enumerate(controls):
        found = pd.concat([own[control.by]["total"].sort_index() for own in in_each], axis=1).fillna(0).mean(axis=1)
        spelling = {cell.casefold(): cell for cell in found.index}
        wanted = {
            cell if cell in found else spelling.get(cell.casefold(), cell): n for cell, n in control.totals.items()
        }
        totals = pd.DataFrame({"found": found, "wanted": pd.Series(wanted, dtype=float)}).fillna(0)
        totals["off"] = np.where(totals["found"] == totals["wanted"], 0, divide(totals["found"], totals["wanted"]) - 1)
        if (totals["off"].abs() > control.tolerance + ROUNDING).any():
            cells_are_units = bool(ids := set(as_names(sample.design.unit_id))) and ids <= set(control.by)
            yield _finding(control, place, totals, as_shown[control.by]["units"], named=not cells_are_units)


def _by_cell(crossings: Iterable[By], sample: Sample) -> dict[By, pd.DataFrame]:
    """Return the weight total of each cell, those with blanks too, and the number of its weighted units."""
    found = {}
    for by in crossings:
        cell, first = distinct_rows(sample.frame, by)
        labels = unit_ids(sample.frame[list(dict.fromkeys(by))].take(first), by) if by else [WHOLE_FILE]
        columns = {"total": sample.weight, "units": 1.0 * (sample.weight > 0)}
        table = pd.DataFrame({name: sums(cell, values, len(first)) for name, values in columns.items()}, labels)
        found[by] = table.groupby(level=0).sum()
    return found


def _finding(control: Control, place: int, totals: pd.DataFrame, units: pd.Series, *, named: bool) -> Finding:
    """The total of a few units gives their weights away, so only the report's picture shows it."""
    missed = np.flatnonzero(totals["off"].abs() > control.tolerance + ROUNDING)
    worst = str((totals["found"] - totals["wanted"]).abs().iloc[missed].idxmax())
    found, wanted, off = totals.loc[worst].to_numpy()
    by = ID_SEPARATOR.join(control.by)
    where = f" where {by} is {worst or 'blank'}" if named else f" of one {by}"
    name = f"The weight total{where if by else ''}"
    against = f"against a control total of {number(wanted, 4)} ({off:+.1%})" if wanted else "and has no control total"
    miss = f"is {number(found, 4)}, {against}"
    if 0 < units.get(worst, 0) < FEW_UNITS or not named:
        miss = f"{TOO_FEW}, and {'misses its' if wanted else 'has no'} control total"
    sentence = f"{name} {miss}. The tolerance is {100 * control.tolerance:g}%."
    if others := [cell or "blank" for cell in totals.index[missed] if cell != worst]:
        sentence += f" It is also missed in {counted(len(others), 'other cell')}{f': {listed(others)}' * named}."
    limit = np.full(len(totals), 100 * control.tolerance)
    percent = 100 * totals["off"].replace(np.inf, 1).to_numpy()
    exhibit = Peers("weight total, in % from its control", by, list(totals.index), percent, -limit, limit, missed)
    return Finding(
        rule="fact.control",
        sentence=sentence,
        column=WEIGHT,
        by=by,
        cell=worst if by else "",
        level=f"{place + 1} of {wanted:g}",
        declared=Verdict.FAIL,
        exhibit=exhibit,
    )
