"""Each partition is checked where it lies. The broken records come to the driver, with the sound ones that localisation
learns from in memory, so it gives the same lines.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...columns import as_numbers, is_number
from ...design.sample import Sample, id_hashes
from ...edits.checking import Outcome, check, counts_of, digits_of, is_linear
from ...edits.derived import Derived
from ...edits.expected import Digits
from ...edits.findings import Checked, EditCheck
from ...edits.localisation import LEARNT_FROM, breaking, systems_of
from ...edits.rules import EditRule
from ...gate.finding import NO_UNITS, Finding
from ...gate.waves import Wave
from ...merging import Top
from .left_out import findings_on_the_rest

MOST_LOCALISED = 200_000


@dataclass(frozen=True, eq=False)
class _PartlyLocalised(EditCheck):
    @property
    def reductions(self) -> list[str]:
        return [
            f"Too many records break edit rules to localise them all. Beyond the {MOST_LOCALISED:,} that weigh most, "
            "every field of a broken rule is taken to be in doubt."
        ]

    @cached_property
    def findings(self) -> list[Finding]:
        return [*super().findings, *findings_on_the_rest(self)]


class _Chosen(NamedTuple):
    """The heaviest `broken` records, and for each system the `sound` ones that come first by their hash."""

    broken: Top
    sound: tuple[Top, ...]
    digits: dict[str, Digits]


def check_in_partitions(rules: Sequence[EditRule], wave: Wave, derived: Derived | None = None) -> EditCheck:
    """Do as `EditCheck.of` does, in two passes, or one if no record breaks a rule."""
    sample, linear, rows, digits = wave.sample, _linear(rules, wave.sample), NO_UNITS, dict[str, Digits]()
    counts, sizes = sample.gather(partial(_counted, rules, linear), "checking the edit rules")
    if counts[:, Outcome.FAILED].any():
        choose = partial(_chosen, rules, linear, counts, sizes, MOST_LOCALISED)
        broken, sound, digits = sample.gather(choose, "finding the broken records")
        rows = np.concatenate([top.rows for top in (broken, *sound)])
    held = wave.holding(rows)[0]
    outcomes = check(rules, held.sample.frame, linear)
    kind = EditCheck if (counts == counts_of(outcomes))[:, Outcome.FAILED].all() else _PartlyLocalised
    return kind.localised(rules, wave, derived, Checked(counts, linear, digits), held, held.sample.frame, outcomes)


def _linear(rules: Sequence[EditRule], sample: Sample) -> list[bool]:
    """A column of text counts as numbers only if it holds no word in any partition."""
    if all(is_number(sample.frame[name]) for rule in rules if rule.constraints for name in rule.test.uses):
        return [is_linear(rule, sample.frame) for rule in rules]
    return [not odd for odd in sample.gather(partial(_not_linear, rules), "reading the edit rules' columns")]


def _not_linear(rules: Sequence[EditRule], part: Sample) -> tuple[bool, ...]:
    return tuple(not is_linear(rule, part.frame) for rule in rules)


def _weighted_sizes(part: Sample, name: str) -> Floats:
    """A field that is no number counts by the weight alone."""
    if not is_number(column := part.frame[name]):
        return part.weight
    return part.weight * np.abs(np.nan_to_num(as_numbers(column), posinf=0, neginf=0))


def _counted(rules: Sequence[EditRule], linear: Sequence[bool], part: Sample) -> tuple[Ints, dict[str, float]]:
    sizes = {name: float(_weighted_sizes(part, name).sum()) for name in {n for rule in rules for n in rule.test.uses}}
    return counts_of(check(rules, part.frame, linear)), sizes


def _chosen(
    rules: Sequence[EditRule], linear: Sequence[bool], counts: Ints, sizes: Mapping[str, float], most: int, part: Sample
) -> _Chosen:
    """A record weighs as much as its largest share of a field's total, among the fields of the rules that it breaks."""
    outcomes, share = check(rules, part.frame, linear), np.full(len(part.weight), np.nan)
    for name, total in sizes.items():
        broken = (outcomes[:, [name in rule.test.uses for rule in rules]] == Outcome.FAILED).any(axis=1)
        share[broken] = np.fmax(share[broken], _weighted_sizes(part, name)[broken] / (total or 1))
    positions, first = part.positions, -id_hashes(part.unit_ids)
    sound = (~breaking(system, outcomes) for system in systems_of(rules, linear))
    learnt_from = tuple(Top.of(LEARNT_FROM, first[marks], positions[marks]) for marks in sound)
    # Totals differ in their last digits with the split, which must not decide between records.
    return _Chosen(Top.of(most, share.astype(np.float32), positions), learnt_from, digits_of(rules, part.frame, counts))
