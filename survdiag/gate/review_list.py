"""One ranked list of units to check: the findings, most damaging first, and then the papers' flags."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of, divide
from ..errors import counted
from .findings import Finding, Kind
from .impact import Judge, Part
from .reasons import describe_change, describe_impact, explain
from .rules import Verdict

NOTE = "note"
OPEN, ACCEPTED = "open", "accepted"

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
}
_ALONE = "it has leverage 1: some coefficient rests on this unit alone, so its value cannot be checked"


def empty_list() -> pd.DataFrame:
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in COLUMNS.items()})


def review_list(
    judge: Judge, findings: Sequence[Finding], rest: Part, alone: Bools, flags: Mapping[str, Bools], accepted: Bools
) -> pd.DataFrame:
    """Rank the findings' units, the units of leverage 1, and the units that only pass a cutoff."""
    fit = judge.fit
    pieces = [_finding_rows(judge, number, finding, rest) for number, finding in enumerate(findings, 1)]
    pieces.append(
        pd.DataFrame({"unit": np.flatnonzero(alone & rest.kept), "severity": Verdict.WARN.value, "effect": _ALONE})
    )
    flagged = any_of(flags.values(), fit.n)
    pieces.append(_note_rows(judge, rest, flagged, alone))
    table = pd.concat([piece for piece in pieces if len(piece)] or pieces[-1:], ignore_index=True)
    if not len(table):
        return empty_list()
    serious = (table["severity"] != NOTE).to_numpy()
    done = accepted[table["unit"]]
    # A finding stays together, and moves behind the open ones once all of it is accepted.
    owner = table.get("finding", -1 - table["unit"]).fillna(-1 - table["unit"]).to_numpy()
    settled = pd.Series(done).groupby(owner).transform("all").to_numpy()
    order = np.lexsort((done & serious, np.where(serious, pd.factorize(owner)[0], 0), settled & serious, ~serious))
    table, serious, settled = table.iloc[order].reset_index(drop=True), serious[order], settled[order]
    units = table["unit"].to_numpy()
    table = table.join(explain(fit, rest, units, serious))
    slip = ("; likely " + table["likely_slip"]).where(table["likely_slip"] != "", "")
    table = table.assign(
        rank=np.arange(1, len(table) + 1),
        unit_id=fit.unit_ids[units],
        reasons=table["cause"] + slip + "; " + table["effect"],
        status=np.where(accepted[units], ACCEPTED, OPEN),
        above_cut=serious & ~settled,
        weight=fit.weight[units],
        flags=_flag_names(flags, units),
        row=fit.model.rows[units] + 1,
    )
    return table.reindex(columns=list(COLUMNS)).astype(COLUMNS)


def _finding_rows(judge: Judge, number: int, finding: Finding, rest: Part) -> pd.DataFrame:
    impact, units = finding.impact, finding.units
    damage = np.nan_to_num(divide(np.abs(judge.added_back(rest, units)), judge.fit.model_std_error)[:, judge.watched])
    whom = {
        Kind.UNIT: "it",
        Kind.GROUP: f"its group of {counted(len(units), 'unit')} with {finding.evidence}",
    }
    if finding.kind == Kind.PSU:
        (label,) = judge.fit.sample.psu_labels(judge.fit.model.rows[units[:1]])
        whom[Kind.PSU] = f"the {counted(len(units), 'unit')} of its PSU, {label}"
    columns = {
        "unit": units[np.argsort(-damage.max(axis=1), kind="stable")],
        "severity": impact.severity.value,
        "finding": number,
        "term": judge.fit.terms[impact.term],
        "shift": impact.shift,
        "effect": f"without {whom[finding.kind]}, {describe_impact(judge.fit, impact)}{finding.context}",
    }
    return pd.DataFrame(columns)


def _note_rows(judge: Judge, rest: Part, flagged: Bools, alone: Bools) -> pd.DataFrame:
    """Order the remaining flags by their effect on the fit without the findings.

    A gross error hides others from the papers' cutoffs, so whatever passes the DFBETAS cutoff in that fit is added.
    """
    solution, positions = rest.solution, np.flatnonzero(rest.kept)
    change: Floats = np.zeros((solution.n, judge.fit.p))
    error: Floats = np.ones(judge.fit.p)
    if judge.can_judge_by(rest):
        change = np.nan_to_num(solution.dfbeta)
        error = solution.usable_std_error
    shifts: Floats = np.nan_to_num(divide(np.abs(change), error), posinf=0) * judge.watched
    term, shift = shifts.argmax(axis=1), shifts.max(axis=1)
    unmasked = (shift > 3 / np.sqrt(solution.n)) & (solution.n < judge.fit.n)
    chosen = np.flatnonzero((flagged[positions] | unmasked) & ~alone[positions])
    chosen = chosen[np.argsort(-shift[chosen], kind="stable")]
    term, shift = term[chosen], shift[chosen]
    before = solution.beta[term]
    after = before - change[chosen, term]
    effects = [
        f"without it, {describe_change(judge.fit, *values)}"
        if values[3] >= 0.1
        else "it moves no coefficient by 0.1 SE"
        for values in zip(term.tolist(), before.tolist(), after.tolist(), shift.tolist(), strict=True)
    ]
    names = np.array(judge.fit.terms)[term]
    return pd.DataFrame({"unit": positions[chosen], "severity": NOTE, "term": names, "shift": shift, "effect": effects})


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
