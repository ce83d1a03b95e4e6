"""One ranked list of units to check: the findings, most damaging first, and then the papers' flags."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of, divide
from ..columns import as_numbers
from ..regression.model import Model
from .finding import WEIGHT, Change, Finding, Grade, Kind
from .impact import Refits, Subset
from .inquiry import Inquiry
from .measures.slips import slips_against_history
from .reasons import explain
from .reviews import Acceptances
from .rules import Verdict
from .rulings import ACCEPTED, OPEN, Ruling, whom
from .watched import coefficient_name
from .wording import describe_change, recorded

NOTE = "note"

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
}
ALONE = "it has leverage 1: some coefficient rests on this unit alone, so its value cannot be checked"
SEPARATING = "its removal causes separation: without it, the outcome of other units is predicted perfectly"


def empty_list() -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in COLUMNS.items()})


def places_on_list(flagged: pd.DataFrame, rows: Ints) -> dict[str, Any]:
    """Give each of some ascending rows its `rank`, `severity` and `finding` on a list."""
    listed, place = flagged["row"].to_numpy() - 1, np.full(len(rows), -1)
    place[np.searchsorted(rows, listed[listed >= 0])] = np.flatnonzero(listed >= 0)
    columns = {
        "rank": flagged["rank"].astype("Int64").array,
        **{n: flagged[n].array for n in ("severity", "finding")},
    }
    return {name: values.take(place, allow_fill=True) for name, values in columns.items()}


def review_list(
    inquiry: Inquiry,
    rulings: Sequence[Ruling],
    rest: Subset,
    lone: Mapping[str, Bools],
    flags: Mapping[str, Bools],
    accepted: Bools,
    acceptances: Acceptances,
) -> tuple[pd.DataFrame, int]:
    """Rank the findings' units, the `lone` units by their reason, and the notes. Also count the notes left off."""
    fit, refits = inquiry.fit, inquiry.refits
    listing = {number: ruling for number, ruling in enumerate(rulings, 1) if ruling.finding.lists_units}
    found = [
        _by_damage(inquiry, finding_rows(inquiry, number, ruling), rest)
        for number, ruling in listing.items()
        if ruling.size
    ]
    serious = [rows for rows in found if (rows["severity"] != NOTE).all()]
    serious += [
        pd.DataFrame({"unit": np.flatnonzero(marks), "severity": Verdict.WARN.value, "effect": reason})
        for reason, marks in lone.items()
        if marks.any()
    ]
    notes = [rows for rows in found if (rows["severity"] == NOTE).all()]
    listed = np.isin(np.arange(fit.n), np.concatenate([[], *(rows["unit"] for rows in (*serious, *notes))]))
    flagged, left_off = _note_rows(refits, rest, any_of(flags.values(), fit.n), listed)
    pieces = [*serious, *notes, flagged]
    table = pd.concat([piece for piece in pieces if len(piece)] or pieces[-1:], ignore_index=True)
    first = (table["unit"].to_numpy() < 0) | ~table["unit"].duplicated().to_numpy()
    note = first & (table["severity"].to_numpy() == NOTE)
    surplus = note & (note.cumsum() > inquiry.rules.notes)
    table, left_off = table[first & ~surplus], left_off + int(surplus.sum())
    if not len(table):
        return empty_list(), left_off
    columns = _arrays(table, [*COLUMNS, "unit", "effect", "cause"])

    unit = columns["unit"] = table["unit"].to_numpy()
    present = np.flatnonzero(unit >= 0)
    units = unit[present]
    suspected = np.isin(columns["evidence"][present], [Grade.CONTRADICTED.value, Grade.UNEXPLAINED.value])
    reasons = explain(inquiry, rest, units, suspected, columns["driver"][present].tolist()) | {
        "unit_id": fit.unit_ids[units].to_numpy(),
        "weight": fit.weight[units],
        "flags": np.array(_flag_names(flags, units), dtype=object),
        "row": fit.model.rows[units] + 1,
    }
    # What a check knows of a unit comes before what the model can guess.
    columns["driver"][present[pd.isna(columns["cause"][present])]] = np.nan
    for name, values in reasons.items():
        blank = pd.isna(columns[name][present])
        columns[name][present[blank]] = values[blank]
    for name, default in (("row", 0), ("flags", ""), ("evidence", "")):
        columns[name][pd.isna(columns[name])] = default
    done = np.where(unit >= 0, accepted[unit], [unit_id in acceptances.absent for unit_id in columns["unit_id"]])
    columns["reasons"][:] = [
        f"{cause}{f'; likely {slip}' if slip else ''}; {effect}"
        for cause, slip, effect in zip(columns["cause"], columns["likely_slip"], columns["effect"], strict=True)
    ]
    return _ranked(columns, done), left_off


def _arrays(table: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Copy out columns as floats or objects, with NaN for what is absent. A short list is quicker to edit so."""
    kinds = {name: float if COLUMNS.get(name, "str").lower() in ("int64", "float64") else object for name in names}
    return {
        name: table[name].to_numpy(kind, True, np.nan) if name in table else np.full(len(table), np.nan, dtype=kind)
        for name, kind in kinds.items()
    }


def unassessed_list(model: Model, rulings: Sequence[Ruling], accepted: Bools) -> pd.DataFrame:
    """List the findings of a group that has no fit."""
    pieces = []
    for number, ruling in enumerate(rulings, 1):
        units, column = ruling.finding.subject.units, ruling.finding.subject.column or ""
        values = as_numbers(model.variables[column])[units]
        columns = {
            "unit": units,
            "unit_id": model.unit_ids[units],
            "severity": ruling.severity.value,
            "reasons": [f"{column} is {recorded(value)}, which stands apart in the whole file" for value in values],
            "finding": number,
            "driver": column,
            "observed": values,
            "weight": model.sample.weight[model.rows[units]],
            "row": model.rows[units] + 1,
            "evidence": ruling.finding.evidence.grade.value,
        }
        pieces.append(pd.DataFrame(columns).assign(likely_slip="", flags=""))
    if not pieces:
        return empty_list()
    table = pd.concat(pieces).drop_duplicates("unit", ignore_index=True)
    return ranked(table, accepted[table["unit"]])


def ranked(table: pd.DataFrame, done: Bools) -> pd.DataFrame:
    """Keep each finding together, and move it behind the open ones once all of it is accepted."""
    return _ranked(_arrays(table, list(COLUMNS)) | {"unit": table["unit"].to_numpy()}, done)


def _ranked(columns: Mapping[str, np.ndarray], done: Bools) -> pd.DataFrame:
    serious = columns["severity"] != NOTE
    owner = pd.factorize(np.where(np.isnan(columns["finding"]), -1 - columns["unit"], columns["finding"]))[0]
    settled = (np.bincount(owner, ~done) == 0)[owner]
    order = np.lexsort((done & serious, np.where(serious, owner, 0), settled & serious, ~serious))
    columns = {**columns, "status": np.where(done, ACCEPTED, OPEN), "above_cut": serious & ~settled}
    ordered: dict[str, Any] = {name: columns[name][order] for name in COLUMNS} | {"rank": np.arange(1, len(order) + 1)}
    typed = {
        name: pd.array(values, dtype=kind) if (kind := COLUMNS[name]) in ("str", "Int64") else values.astype(kind)
        for name, values in ordered.items()
    }
    return pd.DataFrame(typed, copy=False)


def finding_rows(inquiry: Inquiry, number: int, ruling: Ruling) -> pd.DataFrame:
    finding, subject = ruling.finding, ruling.finding.subject
    coefficient = finding.impact and finding.impact.coefficient
    rows = pd.DataFrame(
        {
            "unit": subject.units if len(subject.units) else np.full(len(subject.absent), -1),
            "severity": NOTE if ruling.severity == Verdict.PASS else ruling.severity.value,
            "finding": number,
            "term": coefficient.name if coefficient else None,
            "shift": coefficient.shift if coefficient else np.nan,
            "impact": ruling.change.shift if ruling.change else np.nan,
            "evidence": finding.evidence.grade.value,
            "driver": subject.column,
            "likely_slip": finding.evidence.slip or None,
            "effect": _effect(finding, ruling.change),
        }
    )
    if subject.causes:
        rows = rows.assign(cause=subject.causes, likely_slip="", expected=subject.expected)
    if subject.absent:
        return rows.assign(unit_id=subject.absent)
    if subject.expected is not None and subject.column:
        observed = (inquiry.fit.weight if subject.column == WEIGHT else inquiry.numbers[subject.column])[subject.units]
        slips = (
            slips_against_history(observed, subject.expected) if finding.evidence.grade == Grade.CONTRADICTED else ""
        )
        return rows.assign(observed=observed, likely_slip=slips)
    return rows


def _by_damage(inquiry: Inquiry, rows: pd.DataFrame, rest: Subset) -> pd.DataFrame:
    """Order a finding's units by their own effects, unless its check has ordered them."""
    if "observed" in rows or "unit_id" in rows:
        return rows
    refits = inquiry.refits
    damage = divide(np.abs(refits.added_back(rest, rows["unit"].to_numpy())), inquiry.fit.model_std_error)
    return rows.iloc[np.argsort(-np.nan_to_num(damage[:, refits.watched.terms]).max(axis=1), kind="stable")]


def _effect(finding: Finding, change: Change | None) -> str:
    subject, sentence = finding.subject, finding.evidence.sentence.removesuffix(".")
    if change is None or finding.impact is None:
        return sentence[0].lower() + sentence[1:]
    units = "it" if len(subject.units) + len(subject.absent) == 1 else f"its group of {whom(finding)}"
    if subject.kind in (Kind.PSU, Kind.BATCH):
        units = f"the {whom(finding)} ({subject.label})"
    manner = finding.impact.manner
    effect = f"{manner[0].lower()}{manner[1:].format(units)}, {describe_change(change)}"
    return effect if finding.evidence.grade.doubt >= Grade.UNEXPLAINED.doubt else f"{effect}. {sentence}"


def _note_rows(refits: Refits, rest: Subset, flagged: Bools, listed: Bools) -> tuple[pd.DataFrame, int]:
    """Choose the remaining flags with most effect on the fit without the findings, and count the others.

    A gross error hides others from the papers' cutoffs, so whatever passes the DFBETAS cutoff in that fit is added.
    """
    solution, positions = rest.solution, np.flatnonzero(rest.kept)
    change: Floats = np.zeros((solution.n, refits.fit.p))
    error: Floats = np.ones(refits.fit.p)
    if refits.has_std_errors(rest):
        change = np.nan_to_num(solution.dfbeta)
        error = solution.usable_std_error
    shifts: Floats = np.nan_to_num(divide(np.abs(change), error), posinf=0) * refits.watched.terms
    term, shift = shifts.argmax(axis=1), shifts.max(axis=1)
    unmasked = (shift > 3 / np.sqrt(solution.n)) & (solution.n < refits.fit.n)
    candidates = np.flatnonzero((flagged[positions] | unmasked) & ~listed[positions])
    chosen = candidates[np.argsort(-shift[candidates], kind="stable")[: refits.rules.notes]]
    term, shift = term[chosen], shift[chosen]
    before = solution.beta[term]
    after = before - change[chosen, term]
    roughly = "" if solution.response is None else "by one Newton step, "
    effects = [
        f"without it, {roughly}{describe_change(Change(coefficient_name(refits.fit, j), old, new, size))}"
        if size >= 0.1
        else "it moves no coefficient by 0.1 SE"
        for j, old, new, size in zip(term.tolist(), before.tolist(), after.tolist(), shift.tolist(), strict=True)
    ]
    names = np.array(refits.fit.terms)[term]
    columns = {"term": names, "shift": shift, "impact": shift, "effect": effects}
    return pd.DataFrame({"unit": positions[chosen], "severity": NOTE, **columns}), len(candidates) - len(chosen)


def _flag_names(flags: Mapping[str, Bools], units: Ints) -> list[str]:
    """List the cutoffs that each unit passes. Each distinct combination is spelt out once."""
    if not flags:
        return [""] * len(units)
    marks = np.array([mask[units] for mask in flags.values()]).T
    packed = np.ascontiguousarray(np.packbits(marks, axis=1))
    _, first, codes = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    names = np.array(list(flags))
    spelt = [", ".join(names[marks[row]]) for row in first]
    return [spelt[code] for code in codes]
