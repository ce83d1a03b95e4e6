"""Each cause once: what is wrong, its units, and the figures that it moves in every table and model."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from ..errors import counted
from ..gate.causes import Cause
from ..gate.finding import Finding, Undo
from ..gate.reviews import Acceptances
from ..gate.rules import Verdict
from ..gate.rulings import OPEN, Ruling
from ..gate.verdict import Entry, RunVerdict
from ..gate.wording import describe_change
from .content import BlamedUnit, CauseView, ModelResult, Stake
from .past import Past
from .plots.exhibits import exhibit_picture
from .plots.past import past_picture

MOST_PICTURES = 6
_MOST_SYMPTOMS, _MOST_UNITS, _MOST_IN_A_COMMAND = 4, 10, 40
_MOST_TOLD_APART = 2


class _Told(NamedTuple):
    """A cause, the finding that decides it, and its rows on the list of the part that it harms most."""

    view: CauseView
    finding: Finding
    ids: list[str]


def cause_views(
    verdict: RunVerdict, parts: Sequence[ModelResult], acceptances: Acceptances, past: Past
) -> list[CauseView]:
    """Describe the wave's causes and the parts' own concerns, the gravest open one first."""
    by_name, whole = {part.name: part for part in parts}, 0
    rulings: dict[int, list[tuple[str, Ruling]]] = {}
    for part in parts:
        for ruling in part.rulings:
            rulings.setdefault(ruling.cause, []).append((part.name, ruling))
    alike: dict[object, list[_Told]] = {}
    for entry in verdict.entries:
        cause, own = verdict.causes[entry.ruling.cause], rulings.get(entry.ruling.cause, [])
        whole += cause.whole
        view, finding, ids = _told(entry, cause, f"F{whole}" * cause.whole, by_name.get(entry.part or ""), acceptances)
        against = [name for name, ruling in own if ruling.severity != Verdict.PASS]
        view = replace(view, parts=against, stakes=_stakes(entry, own, past.wave.rules.warn_shift))
        kind = cause if cause.whole or not finding.clause else (finding.clause, view.severity, view.status)
        alike.setdefault(kind, []).append(_Told(view, finding, ids))
    found = sorted((told for each in alike.values() for told in _once(each)), key=lambda told: _precedence(told.view))
    views = [
        _pictured(view, finding, past) if place < MOST_PICTURES and view.severity != Verdict.PASS else view
        for place, (view, finding, _) in enumerate(found)
    ]
    return sorted([*views, *_own_concerns(parts)], key=_precedence)


def _precedence(view: CauseView) -> tuple[bool, int]:
    return not view.is_open, -view.severity.level


def _told(entry: Entry, cause: Cause, name: str, part: ModelResult | None, acceptances: Acceptances) -> _Told:
    ruling, finding = entry.ruling, cause.findings[entry.ruling.finding]
    view = CauseView(
        severity=ruling.severity if ruling.concern == Verdict.PASS else ruling.concern,
        summary=ruling.summary,
        fault=_without_harm(ruling, finding),
        status=ruling.status,
        name=name,
        batch=finding.batch,
        undo=finding.undo,
        together="others like it" in ruling.detail,
        symptoms=list(dict.fromkeys(f.text for f in cause.findings if f is not finding))[:_MOST_SYMPTOMS],
        decision=acceptances.decision_on(cause),
        arguments=["--finding", name] if name else [],
    )
    if part is None:
        return _Told(view, finding, [])
    listed = part.flagged[part.flagged["finding"].eq(entry.number).fillna(False)]
    listed = listed[listed["status"] == OPEN] if view.is_open else listed
    view = replace(view, units=_units(part, listed, str(finding.undo or "")), unit_count=len(listed))
    if cause.whole:
        return _Told(view, finding, [])
    ids = listed["unit_id"].tolist()
    view = replace(
        view,
        fault=f"{view.units[0].fault}." if len(ids) == 1 else view.fault,
        arguments=_naming(ids, finding) or ["--finding", str(entry.number), f"--model={part.name}"],
    )
    return _Told(view, finding, ids)


def _naming(ids: Sequence[str], finding: Finding) -> list[str]:
    """Name units to the review command, if they are few enough."""
    column = [f"--column={finding.column}"] * bool(finding.column and not finding.absent)
    dashes = ["--"] * any(unit.startswith("-") for unit in ids)
    return [*column, *dashes, *ids] if 0 < len(ids) <= _MOST_IN_A_COMMAND else []


def _once(alike: Sequence[_Told]) -> Sequence[_Told]:
    """Tell in one row of several units that went wrong in one way, or that only do harm together."""
    views, finding = [told.view for told in alike], alike[0].finding
    if len(alike) == 1 or (len(alike) <= _MOST_TOLD_APART and not all(view.together for view in views)):
        return alike
    ids, stakes = [unit for told in alike for unit in told.ids], dict[tuple[str, str], Stake]()
    for stake in (stake for view in views for stake in view.stakes):
        stakes.setdefault((stake.part, stake.change.name), stake)
    count = sum(told.view.unit_count or len(told.finding.units) for told in alike)
    joined = replace(
        views[0],
        fault=f"{counted(count, 'unit')} {finding.clause.replace('its own', 'their own')}.",
        parts=list(dict.fromkeys(part for view in views for part in view.parts)),
        units=[unit for view in views for unit in view.units][:_MOST_UNITS],
        unit_count=count,
        stakes=list(stakes.values()),
        together=False,
        arguments=_naming(ids, finding),
    )
    return [_Told(joined, finding, ids)]


def _without_harm(ruling: Ruling, finding: Finding) -> str:
    """The figures stand beside the sentence, so it need not give them."""
    if ruling.change is None:
        return ruling.detail
    harm = rf" {re.escape(str(finding.undo))},[^.]*? {re.escape(describe_change(ruling.change))}\."
    return re.sub(harm, "", ruling.detail)


def _units(part: ModelResult, listed: pd.DataFrame, undone: str = "") -> list[BlamedUnit]:
    units = []
    for rank, unit_id, row, reasons in listed[["rank", "unit_id", "row", "reasons"]].head(_MOST_UNITS).to_numpy():
        fault = reasons.split(f"; {undone.lower()}")[0] if undone else reasons
        units.append(BlamedUnit(unit_id, row, fault, part.details[rank - 1] if rank <= len(part.details) else {}))
    return units


def _stakes(entry: Entry, rulings: Sequence[tuple[str, Ruling]], least_shift: float) -> list[Stake]:
    deciding = [Stake(entry.part, entry.ruling.change)] if entry.part and entry.ruling.change else []
    moved = [Stake(name, change) for name, ruling in rulings for change in ruling.harm.changes]
    moved = sorted((stake for stake in moved if stake.change.shift > least_shift), key=lambda s: -s.change.shift)
    # Tables that share a figure, such as their grand total, have it at stake once.
    once = {(stake.change.name, stake.change.before): stake for stake in reversed([*deciding, *moved])}
    return sorted(once.values(), key=lambda stake: (stake not in deciding, -stake.change.shift))


def _pictured(view: CauseView, finding: Finding, past: Past) -> CauseView:
    view = replace(view, evidence=exhibit_picture(finding.exhibit) if finding.exhibit else None)
    if not view.stakes:
        return view
    part, change = view.stakes[0].part, view.stakes[0].change
    if finding.undo == Undo.BRING_BACK:
        # Its harm is measured in the last wave, so neither figure is this file's.
        change = replace(change, before=past.now(part, change.name))
    put_right = finding.undo not in (Undo.LAST_WAVE, Undo.BRING_BACK)
    return replace(view, past=past_picture(past.of(part, change.name), change, put_right=put_right))


def _own_concerns(parts: Sequence[ModelResult]) -> Iterator[CauseView]:
    """Many groups of one model often have the same concern."""
    sharing: dict[tuple[Verdict, str], list[ModelResult]] = {}
    for part in parts:
        for concern in part.own_concerns:
            sharing.setdefault(concern, []).append(part)
    for (severity, sentence), own in sharing.items():
        flagged = own[0].flagged
        listed = flagged[flagged["above_cut"] & flagged["finding"].isna() & (flagged["status"] == OPEN)]
        listed = listed if len(own) == 1 == len(own[0].own_concerns) else listed.head(0)
        names = [part.name for part in own]
        view = CauseView(severity, sentence, sentence, parts=names, of_the_part=True)
        yield replace(view, units=_units(own[0], listed), unit_count=len(listed))
