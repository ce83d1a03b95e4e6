"""A table's units to check: its findings, then the scores above the cut, then the next scores as notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, largest
from ...errors import listed
from ..finding import WEIGHT, Change, Grade
from ..measures.slips import slips_against_history
from ..review_list import COLUMNS, NOTE, empty_list, finding_rows, ranked
from ..reviews import Acceptances
from ..rules import GateRules, Verdict
from ..rulings import Ruling
from ..wording import describe_change, number, recorded
from .inquiry import TableInquiry
from .selection import Exposure

MOVES = "moves"
_CELLS_NAMED = 4
# A smaller shift would be shown as 0.00 standard errors.
_LEAST_NOTED = 0.005
_MOST_WITH_CELLS = 5_000


@dataclass(frozen=True, eq=False)
class Scored:
    """One variable after its checks. `selected` marks the units that only their scores put above the cut."""

    inquiry: TableInquiry
    rulings: Sequence[Ruling]
    exposures: Sequence[Exposure]
    selected: Bools
    accepted: Bools

    @cached_property
    def score(self) -> Floats:
        """A unit's largest expected error in any of its cells, as a share of that cell."""
        return np.asarray(np.max([exposure.score for exposure in self.exposures], axis=0))


def table_list(variables: Sequence[Scored], rules: GateRules, acceptances: Acceptances) -> tuple[pd.DataFrame, int]:
    """List each unit once, under its gravest reason. Also count the notes that were left off."""
    pieces, first = [], 1
    for place, variable in enumerate(variables):
        pieces += [rows.assign(variable=place) for rows in _rows(variable, first)]
        first += len(variable.rulings)
    if not pieces:
        return empty_list().assign(**{MOVES: ""}), 0
    table = pd.concat(pieces, ignore_index=True).reindex(
        columns=[*COLUMNS, "unit", "variable", "score", "effect", "cause"]
    )
    level = table["severity"].map({Verdict.FAIL.value: 0, Verdict.WARN.value: 1, NOTE: 2})
    table = table.iloc[np.lexsort((-table["score"].fillna(0), table["finding"].fillna(np.inf), level))]
    table = table.drop_duplicates("unit_id")
    kept = (table["severity"] != NOTE) | ((table["severity"] == NOTE).cumsum() <= rules.notes)
    left_off = int((~kept & table["finding"].notna()).sum())
    table = (
        table[kept]
        .reset_index(drop=True)
        .astype(dict.fromkeys(("driver", "likely_slip", "evidence", "flags", "effect", "cause"), "str"))
    )
    if not len(table):
        return empty_list().assign(**{MOVES: ""}), left_off
    for _, rows in table[table["unit"] >= 0].groupby("variable"):
        table = table.fillna(_described(variables[int(rows["variable"].iloc[0])], rows))
    table = table.fillna({"row": 0, "flags": "", "evidence": "", "likely_slip": ""})
    done = table["unit_id"].isin([*acceptances.units, *acceptances.absent]).to_numpy()
    slip = ("; likely " + table["likely_slip"]).where(table["likely_slip"] != "", "")
    table = ranked(table.assign(reasons=table["cause"] + slip + "; " + table["effect"], unit=table.index), done)
    return table.assign(**{MOVES: _cells_moved(variables, table["row"].to_numpy() - 1)}), left_off


def _rows(variable: Scored, first: int) -> Iterator[pd.DataFrame]:
    inquiry, score = variable.inquiry, variable.score
    found = [
        finding_rows(inquiry, number, ruling)
        for number, ruling in enumerate(variable.rulings, first)
        if ruling.finding.lists_units
    ]
    shift = np.max([exposure.shift for exposure in variable.exposures], axis=0)
    noted = np.where(variable.selected | (shift < _LEAST_NOTED), 0, score)
    notes = largest(noted, inquiry.rules.notes)
    found += [
        pd.DataFrame({"unit": np.flatnonzero(variable.selected), "severity": Verdict.WARN.value}),
        pd.DataFrame({"unit": notes[noted[notes] > 0], "severity": NOTE}),
    ]
    for rows in (rows for rows in found if len(rows)):
        units = rows["unit"].to_numpy()
        yield rows if units[0] < 0 else rows.assign(unit_id=inquiry.fit.unit_ids[units], score=score[units])


def _described(variable: Scored, rows: pd.DataFrame) -> pd.DataFrame:
    """Say what each unit holds and what was expected, and which of its cells that moves most."""
    inquiry, units = variable.inquiry, rows["unit"].to_numpy()
    name, found = inquiry.variable.name, inquiry.expectation
    driver = rows["driver"].fillna(name).to_numpy()
    observed, expected = inquiry.fit.y[units].copy(), found.expected[units]
    for column in set(driver) - {name}:
        values = inquiry.fit.weight if column == WEIGHT else inquiry.numbers[column]
        usual = inquiry.typical_weight[units] if column == WEIGHT else np.median(values)
        observed, expected = np.where(driver == column, [values[units], usual + 0 * units], [observed, expected])
    doubted = rows["evidence"].isin([Grade.CONTRADICTED, Grade.UNEXPLAINED]).to_numpy() & (driver != WEIGHT)
    slips = np.where(doubted, slips_against_history(observed, expected), "")
    causes = [
        f"{column} is {recorded(value)}, where about {number(guess)} was expected"
        if np.isfinite(guess)
        else f"it weighs heavily in the shares of {name}"
        for column, value, guess in zip(driver, observed, expected, strict=True)
    ]
    shifts = np.array([exposure.shift[units] for exposure in variable.exposures])
    changes = [
        _change(variable.exposures[place], unit) for place, unit in zip(shifts.argmax(axis=0), units, strict=True)
    ]
    manner = "without it" if inquiry.outcome is None else "with that value"
    effects = [
        f"{manner}, {describe_change(change)}. The chance of an error is put at {chance:.{int(chance < 0.01)}%}"
        for change, chance in zip(changes, found.probability[units], strict=True)
    ]
    columns = {
        "driver": driver,
        "observed": np.where(np.isfinite(expected), observed, np.nan),
        "expected": expected,
        "likely_slip": slips,
        "cause": causes,
        "effect": effects,
        "impact": shifts.max(axis=0),
        "weight": inquiry.fit.weight[units],
        "row": inquiry.rows[units] + 1,
    }
    return pd.DataFrame(columns, index=rows.index)


def _change(exposure: Exposure, unit: int) -> Change:
    cell, change = int(exposure.block.cells.of[unit]), exposure.change[unit]
    if cell == exposure.block.cells.count - 1:
        return Change("no cell", 0, 0, 0)
    before, yardstick = exposure.estimate[cell], exposure.yardstick
    shift = abs(change) / yardstick.length[cell] if yardstick.length[cell] else 0.0
    return Change(exposure.block.words(cell), before, before - change, shift, yardstick.by_share[cell])


def _cells_moved(variables: Sequence[Scored], rows: Ints) -> list[str]:
    """Name the cells that each row moves by at least half as much as it moves any, the most moved first."""
    moved: list[list[tuple[float, str]]] = [[] for _ in rows]
    for variable in variables:
        held = np.flatnonzero(np.isin(rows[:_MOST_WITH_CELLS], variable.inquiry.rows))
        units = np.searchsorted(variable.inquiry.rows, rows[held])
        for exposure in variable.exposures:
            for place, cell, shift in zip(held, exposure.block.cells.of[units], exposure.shift[units], strict=True):
                if shift > 0:
                    moved[place].append((shift, exposure.block.words(cell)))
    limit = variables[0].inquiry.rules.warn_shift
    ordered = [sorted(cells, reverse=True) for cells in moved]
    return [
        listed([words for shift, words in cells if shift >= min(cells[0][0] / 2, limit)], _CELLS_NAMED)
        for cells in ordered
    ]
