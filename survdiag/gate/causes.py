"""One entry for each cause: findings that tell of the same fault are decided together."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..design.sample import Sample
from .constants import AS_EXPECTED, FEW_UNITS, MOST_SINGLED_OUT
from .finding import NO_UNITS, WEIGHT, Finding, joined
from .policy import Thresholds
from .rules import Verdict
from .versions import Where, within
from .waves import Wave

# The summary that counts each kind of event.
_SHARES = {"value.zero": "change.zero_share", "value.blank": "change.blank_share", "value.cell": "change.moved_share"}


@dataclass(frozen=True, eq=False)
class Cause:
    """The most surprising finding comes first. A cause is decided as a `whole`, or else unit by unit."""

    findings: tuple[Finding, ...]
    whole: bool = True

    @cached_property
    def key(self) -> str:
        """A name for the ledger. It stays the same when the same file is gated again, whatever the wording."""
        lead = self.findings[0]
        text = json.dumps([lead.identity, self.columns])
        return f"{lead.rule}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"

    @property
    def columns(self) -> list[str]:
        return sorted({finding.column for finding in self.findings} - {""})

    def columns_besides(self, column: str) -> list[str]:
        """Return the other columns at fault. One that has only ceased to go with this one is not."""
        return sorted({finding.column for finding in self.findings if _partner(finding) != column} - {"", column})


def gather(findings: Sequence[Finding], wave: Wave, thresholds: Thresholds) -> list[Cause]:
    """Keep what is surprising, blame each value once, and join what belongs together."""
    told = Counter(finding.column for finding in findings)
    surprising = [finding for finding in findings if thresholds.allows(finding) != Verdict.PASS]
    # A mild surprise may be an honest tail, which no slip explains.
    surprising = [f if thresholds.allows(f) == Verdict.FAIL else replace(f, slips=()) for f in surprising]
    surprising.sort(key=lambda finding: (-round(finding.surprise, 9), -told[finding.column]))
    edits, surprising = ([f for f in surprising if (f.detector == "edit") == wanted] for wanted in (True, False))
    of_units = _each_value_once([f for f in surprising if _is_of_units(f)], thresholds, _explained(edits, wave)) + edits
    rest, causes = [f for f in surprising if not _is_of_units(f)], list[Cause]()
    while rest:
        members = [finding for finding in rest if _same_fault(rest[0], finding)]
        rest = [finding for finding in rest if finding not in members]
        symptoms = _symptoms(members, of_units, wave, thresholds)
        of_units = [finding for finding in of_units if finding not in symptoms]
        shown = [finding for finding in symptoms if not _left_behind(finding, members, wave)]
        causes.append(Cause((*members, *_capped(shown, thresholds, 0))))
    return [*causes, *(Cause((finding,), whole=False) for finding in _capped(of_units, thresholds, MOST_SINGLED_OUT))]


def _is_of_units(finding: Finding) -> bool:
    return len(finding.units) > 0 and (finding.detector in ("value", "group") or len(finding.units) <= FEW_UNITS)


def _explained(edits: Sequence[Finding], wave: Wave) -> dict[str, set[int]]:
    """Return the rows, by column, that an edit rule's repair brings to what was expected. A small one hides nothing."""
    found: dict[str, set[int]] = defaultdict(set)
    for finding in (f for f in edits if f.column in wave.expectations and f.rule != "edit.rival"):
        part, places = wave.holding(rows := finding.units)
        expectation = part.expectations[finding.column].take(places)
        residual = expectation.scale.forward(finding.expected) - expectation.centre
        near = np.abs(residual) <= AS_EXPECTED * expectation.width
        found[finding.column].update(rows[near & ~(np.abs(expectation.residual) < 2 * np.abs(residual))].tolist())
    return found


def _each_value_once(findings: Sequence[Finding], thresholds: Thresholds, taken: dict[str, set[int]]) -> list[Finding]:
    """A group that can block speaks for its units. A weaker one keeps those that are no finding of their own."""

    def precedence(finding: Finding) -> int:
        return 1 if finding.detector == "value" else 0 if thresholds.allows(finding) == Verdict.FAIL else 2

    kept = []
    for finding in sorted(findings, key=precedence):
        known = taken[finding.column if not finding.absent else "absent"]
        fresh = np.array([unit not in known for unit in finding.units.tolist()], dtype=bool)
        known.update(finding.units.tolist())
        kept += [finding if fresh.all() else finding.only(fresh)] if fresh.any() or finding.unlisted else []
    return kept


def _at_fault(finding: Finding) -> str:
    """Copies and lost rows show in the weight total."""
    return finding.edit.column if finding.edit and not finding.column else finding.column


def _partner(finding: Finding) -> str | None:
    return finding.level if finding.rule in ("change.relation", "change.lost_link") else None


def _same_fault(lead: Finding, other: Finding) -> bool:
    if other is lead or lead.undo is None:
        return other is lead
    # Wrong labels make their cells look wrong, and wrong cells their labels' shares.
    of_cells = other.detector == "change" and (lead.detector == "change" or lead.rule == "fact.lost_cell")
    crossed = of_cells and (lead.column == other.by or other.column in (lead.by, _partner(lead)))
    same_cell = bool(lead.by) and (lead.by, lead.cell) == (other.by, other.cell)
    return _at_fault(lead) in (_at_fault(other), _partner(other)) or same_cell or crossed


def _symptoms(
    members: Sequence[Finding], of_units: Sequence[Finding], wave: Wave, thresholds: Thresholds
) -> list[Finding]:
    """Return the findings of units inside a faulty column or cell, if they are many, most of it, or its very sign."""
    found: list[Finding] = []
    for member in (member for member in members if member.undo and thresholds.allows(member) == Verdict.FAIL):
        own = [f for f in of_units if f.column == (member.column or WEIGHT) and f not in found and not f.absent]
        if not own:
            continue
        where, (sample, places) = rows_of(member, wave), wave.sample.holding(np.concatenate([f.units for f in own]))
        inside = np.split(np.isin(places, where(sample)), np.cumsum([len(finding.units) for finding in own])[:-1])
        own = [finding for finding, marks in zip(own, inside, strict=True) if 2 * marks.sum() > len(marks)]
        count = sum(finding.count for finding in own)
        many = count > FEW_UNITS or (count > 0 and 2 * count > wave.sample.gather(partial(_count, where), "counting"))
        found += [f for f in own if many or _SHARES.get(f.rule) == member.rule]
    return found


def _count(where: Where, sample: Sample) -> int:
    return len(where(sample))


def _left_behind(finding: Finding, members: Sequence[Finding], wave: Wave) -> bool:
    """When most of a column has moved, the units that have not look odd the other way. They are the right ones."""

    def direction(of: Finding) -> float:
        assert of.edit is not None
        part, places = wave.holding(of.edit.rows)
        return float(np.sign(np.median(np.abs(part.numbers[of.column][places]) - np.abs(of.edit.values))))

    moved = [m for m in members if m.rule in ("change.level", "change.growth") and m.column == finding.column]
    return bool(moved) and direction(finding) == -direction(moved[0])


def rows_of(finding: Finding, wave: Wave) -> Where:
    """Find the rows of this file that a finding is about."""
    if finding.absent or finding.rule == "fact.lost_cell":
        return lambda _: NO_UNITS
    if edit := finding.edit:
        return lambda sample: within(sample, edit)[0]
    return wave.cell_named(finding.by, finding.cell) if finding.detector == "change" else wave.cell_named("", "")


def _capped(findings: Iterable[Finding], thresholds: Thresholds, most: int) -> list[Finding]:
    """Join single units beyond the `most` of their kind. Each is a refit, and the rest add little."""
    kinds: dict[tuple[object, ...], list[Finding]] = defaultdict(list)
    for finding in findings:
        alone = None if finding.detector == "value" else finding
        kinds[finding.rule, finding.column, finding.clause, thresholds.allows(finding), alone].append(finding)
    return [
        finding
        for alike in kinds.values()
        for finding in (alike if len(alike) <= max(most, 1) else [*alike[:most], joined(alike[most:])])
    ]
