"""The broken records that are too many to localise. Every field of their rules is in doubt, as for any such break."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...arrays import Ints
from ...columns import is_number
from ...edits.checking import Outcome, check, only_rounding
from ...edits.derived import Derived
from ...edits.findings import NOT_LOCALISED, Checked, EditCheck, named
from ...edits.rules import EditRule
from ...gate.finding import WEIGHT, Finding, Undo
from ...gate.waves import Wave


def findings_on_the_rest(found: EditCheck) -> Iterator[Finding]:
    """Yield up to two for each published column: on the values that their past can replace, and on the others."""
    wave, rest = found.wave, _Rest(found.rules, found.checked, found.held.sample.positions)
    by_harm = [place for place, rule in enumerate(found.rules) if found.left_out[place] and rule.severity is None]
    # To blank a weight would put all of a unit's answers in doubt.
    for name in (name for name in wave.columns if name != WEIGHT):
        places = [place for place in by_harm if _bears_on(found.rules[place], name, found.derivations)]
        has_past = name in wave.expectations and (name in wave.linked or name in wave.rules.previous)
        for undo in [Undo.EXPECTED] * has_past + [Undo.DROP] if places else ():
            edit = wave.edit(name, partial(rest.chosen, name, places, undo))
            if edit.count:
                rules = named([found.rules[place].name for place in places])
                clause = f"with {name} in doubt under {rules}, among too many to localise"
                yield Finding(rule=NOT_LOCALISED, clause=clause, column=name, undo=undo, edit=edit, units=edit.rows)


def _bears_on(rule: EditRule, column: str, derived: Derived) -> bool:
    """Say whether a column is a field of a rule, is derived from one, or is the source of one."""
    return not _with_sources([column], derived).isdisjoint(_with_sources(rule.test.uses, derived))


def _with_sources(names: Iterable[str], derived: Derived) -> set[str]:
    found = set(names)
    for name, expression in reversed(list(derived.items())):
        found |= set(expression.uses) if name in found else set()
    return found


@dataclass(frozen=True, eq=False)
class _Rest:
    """Finds the broken records besides those that are `held`, in any part of the file."""

    rules: Sequence[EditRule]
    checked: Checked
    held: Ints

    def chosen(self, name: str, places: list[int], undo: Undo, part: Wave) -> tuple[Ints, np.ndarray]:
        frame = part.sample.frame
        outcomes = check(self.rules, frame, self.checked.linear)
        counts = ~np.isin(part.sample.positions, self.held) & part.asked(name)
        counts &= ~only_rounding(self.rules, frame, outcomes, self.checked.digits)
        rows = np.flatnonzero(counts & (outcomes[:, places] == Outcome.FAILED).any(axis=1))
        if not is_number(frame[name]):
            return rows, np.full(len(rows), None)
        values = np.full(len(rows), np.nan)
        if name in part.expectations and (expectation := part.expect(name, rows)):
            others = [place for place in places if not self.rules[place].compares]
            known = expectation.linked & ~(outcomes[rows][:, others] == Outcome.FAILED).any(axis=1)
            values[known] = expectation.expected[known]
        wanted = np.isnan(values) == (undo == Undo.DROP)
        return rows[wanted], values[wanted]
