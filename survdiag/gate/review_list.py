"""One ranked list of units for a table or a model: its findings, the gravest first, and then its notes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Ints
from .constants import FEWEST_UNITS
from .detection import Detection
from .finding import WEIGHT, Finding
from .findings_table import evidence
from .reviews import Acceptances
from .rules import Verdict
from .rulings import ACCEPTED, OPEN, Ruling, accepted_units, unit_ids
from .targets.target import Target
from .waves import Wave
from .wording import describe_change, number, recorded

NOTE, MOVES = "note", "moves"
COLUMNS = {
    "rank": "int64",
    "unit_id": "str",
    "severity": "str",
    "reasons": "str",
    "status": "str",
    "above_cut": "bool",
    "finding": "Int64",
    "term": "str",
    "shift": "float64",
    "driver": "str",
    "observed": "float64",
    "expected": "float64",
    "likely_slip": "str",
    "weight": "float64",
    "flags": "str",
    "row": "int64",
    "evidence": "str",
    "impact": "float64",
    "rule": "str",
    MOVES: "str",
}
_WORDS = ("likely_slip", "flags", "evidence", "rule", MOVES)


def empty_list() -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in COLUMNS.items()})


def places_on_list(flagged: pd.DataFrame, rows: Ints) -> dict[str, Any]:
    """Give each of some ascending rows its first `rank`, `severity` and `finding` on a list."""
    listed, place = flagged["row"].to_numpy() - 1, np.full(len(rows), -1)
    entries = np.flatnonzero(listed >= 0)[::-1]
    place[np.searchsorted(rows, listed[entries])] = entries
    columns = {"rank": flagged["rank"].astype("Int64").array, **{n: flagged[n].array for n in ("severity", "finding")}}
    return {name: values.take(place, allow_fill=True) for name, values in columns.items()}


def review_list(
    detection: Detection, target: Target, rulings: Sequence[Ruling], others: pd.DataFrame, acceptances: Acceptances
) -> tuple[pd.DataFrame, int]:
    """List each blamed value, and then the `others` that the target itself names. Also count the notes left off.

    `others` has the `unit`'s row in the file, its `severity`, its `driver`, its `effect` in words, and any other
    columns of the list.
    """
    wave = detection.wave
    pieces = [
        rows for n, ruling in enumerate(rulings, 1) for rows in _of_ruling(detection, target, n, ruling, acceptances)
    ]
    if len(others := others[~others["unit"].isin(np.concatenate([[], *(rows["row"] - 1 for rows in pieces)]))]):
        pieces.append(_of_others(wave, others, acceptances))
    if not pieces:
        return empty_list(), 0
    table = pd.concat(pieces, ignore_index=True).reindex(columns=list(COLUMNS))
    table = table.astype(dict.fromkeys(_WORDS, "str")).fillna(dict.fromkeys(_WORDS, ""))
    note, done = (table["severity"] == NOTE).to_numpy(), (table["status"] == ACCEPTED).to_numpy()
    table = table.iloc[np.lexsort((done & ~note, note))].drop_duplicates(["unit_id", "driver"])
    surplus = (table["severity"] == NOTE).cumsum() > wave.rules.notes
    table = table[~surplus].reset_index(drop=True)
    return table.assign(rank=np.arange(1, len(table) + 1)).astype(COLUMNS), int(surplus.sum())


def _of_ruling(
    detection: Detection, target: Target, number: int, ruling: Ruling, acceptances: Acceptances
) -> Iterator[pd.DataFrame]:
    """Of a cause that is decided as a whole, a few units stand above the cut as examples."""
    wave, cause, coefficient = detection.wave, detection.causes[ruling.cause], ruling.harm.coefficient
    settled, examples = acceptances.decision_on(cause) is not None, FEWEST_UNITS
    for finding in (f for f in cause.findings if len(f.units) and f.column in (*target.columns, WEIGHT, "")):
        if not finding.absent and target.rows_in:
            sample, places = wave.sample.holding(finding.units)
            finding = finding.only(np.isin(places, target.rows_in(sample)))
        rows, done = _described(wave, finding), accepted_units(finding, wave, acceptances) | settled
        rows = rows.assign(
            severity=NOTE if ruling.severity == Verdict.PASS else ruling.severity.value,
            reasons=rows["reasons"] + _effect(ruling, cause.findings[ruling.finding]),
            status=np.where(done, ACCEPTED, OPEN),
            above_cut=~done & (ruling.concern != Verdict.PASS),
            finding=number,
            term=coefficient.name if coefficient else None,
            shift=coefficient.shift if coefficient else np.nan,
            evidence=evidence(finding, detection.thresholds),
            impact=ruling.change.shift if ruling.change else np.nan,
            rule=finding.rule,
            moves=ruling.moves,
        )
        by_weight = np.where(finding.column == WEIGHT, 1, rows["weight"])
        damage = (by_weight * (rows["observed"] - rows["expected"]).abs()).fillna(rows["weight"])
        rows = rows.assign(damage=damage).sort_values(["damage", "unit_id"], ascending=[False, True])
        if cause.whole:
            rows["above_cut"] &= rows["above_cut"].cumsum() <= examples
            examples -= int(rows["above_cut"].sum())
        yield from [rows] * bool(len(rows))


def _described(wave: Wave, finding: Finding) -> pd.DataFrame:
    units, column, expected = finding.units, finding.column, finding.expected
    part, places = wave.holding(units[:0] if finding.absent else units)
    observed = part.raw(column)[places] if column in wave.numbers else np.full(len(units), np.nan)
    slips = finding.slips if len(finding.slips) == len(units) else [next(iter(finding.slips), "")] * len(units)
    details = finding.details or [
        _against(column, *pair) for pair in zip(observed.tolist(), expected.tolist(), strict=True)
    ]
    columns = {
        "unit_id": unit_ids(finding, wave),
        "reasons": pd.array(
            [f"{text}{f'; likely {slip}' if slip else ''}" for text, slip in zip(details, slips, strict=True)],
            dtype="str",
        ),
        "driver": column or None,
        "observed": observed,
        "expected": expected,
        "likely_slip": slips,
        "weight": np.nan if finding.absent else part.sample.weight[places],
        "row": 0 if finding.absent else units + 1,
    }
    return pd.DataFrame(columns)


def _against(column: str, observed: float, expected: float) -> str:
    if np.isnan(observed):
        return f"its {column} is in question"
    return f"{column} is {recorded(observed)}" + f", where about {number(expected)} was expected" * (
        not np.isnan(expected)
    )


def _effect(ruling: Ruling, deciding: Finding) -> str:
    if ruling.change is None:
        return "; it moves no figure here" if ruling.severity == Verdict.PASS else ""
    company = f" for all {deciding.count:,} like it" * (deciding.count > 1)
    return f"; {str(deciding.undo).lower()}{company}, {describe_change(ruling.change)}"


def _of_others(wave: Wave, others: pd.DataFrame, acceptances: Acceptances) -> pd.DataFrame:
    units, drivers = others["unit"].to_numpy(), others["driver"].to_numpy()
    part, places = wave.holding(units)
    ids, (observed, expected) = part.sample.unit_ids[places], np.full((2, len(units)), np.nan)
    for name in set(drivers) & set(wave.numbers):
        own = drivers == name
        observed[own] = part.raw(name)[places[own]]
        if name in part.expectations and (found := part.expect(name, places[own])):
            expected[own] = found.expected
    done = np.array(
        [
            (unit, None) in acceptances.units or (unit, name) in acceptances.units
            for unit, name in zip(ids, drivers, strict=True)
        ]
    )
    values = zip(drivers, observed.tolist(), expected.tolist(), others["effect"], strict=True)
    return others.assign(
        unit_id=ids,
        reasons=[
            effect if np.isnan(seen) else f"{_against(name, seen, guess)}; {effect}"
            for name, seen, guess, effect in values
        ],
        status=np.where(done, ACCEPTED, OPEN),
        above_cut=(others["severity"] != NOTE) & ~done,
        observed=observed,
        expected=expected,
        weight=part.sample.weight[places],
        row=units + 1,
    )
