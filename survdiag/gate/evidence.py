"""Weighing what speaks for and against units that stand apart: their history, their other answers, and known slips."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints, any_of
from ..columns import as_codes
from .finding import WEIGHT, Evidence, Grade, Subject
from .inquiry import Inquiry
from .measures.codes import is_top_bracket, runs_down_to_zero
from .measures.profile import ranks
from .measures.separation import ORDER_OF_MAGNITUDE
from .measures.sizes import LARGE_RANK, large_in_both
from .measures.slips import group_slips
from .measures.steps import Step
from .policy import most_that_are_few

FEWEST_IN_A_MODE = 5
NEW_LEVEL = 1e-4
BEYOND_VOUCHING = 100
SAME_ORDER = np.log(3)
LIKE_RANKS = 0.05
_ABOUT_HALF = 1.25
_NEARLY_ALL = 0.9

STEADY = Evidence(Grade.CORROBORATED, "The last released wave has like values for the same units.")
DECLARED = Evidence(Grade.CORROBORATED, "The spec declares the value legitimate.")
AS_BEFORE = Evidence(Grade.CORROBORATED, "The last released wave has the same.")
ORDINARY = Evidence(Grade.PLAUSIBLE, "It does not stand apart from the other units.")
UNEXPLAINED = Evidence(Grade.UNEXPLAINED, "Nothing in the file or its history accounts for that.")

ShareBefore = Callable[[Inquiry], float | None]


@dataclass(frozen=True, eq=False)
class Suspect:
    """Units that a check would have measured.

    Attributes:
        evidence: What the check itself knows against them. If it is None, they only stand apart.
        share_before: Gives the share of like units in the same model on the last wave, if that can be told.
        otherwise: What holds if no other evidence does.
        fitted_to_a_slip: Whether they were picked to match a slip's factor, so that the match proves nothing.
    """

    check: str
    subject: Subject
    evidence: Evidence | None = None
    share_before: ShareBefore = lambda before: None
    otherwise: Evidence = UNEXPLAINED
    fitted_to_a_slip: bool = False


class Weighing:
    """Grades suspects. The first line of evidence that applies decides, in the order of `grade`."""

    def __init__(self, inquiry: Inquiry) -> None:
        self.inquiry = inquiry
        self._companions: dict[str, dict[str, Bools]] = {}
        self._against_last: dict[Suspect, Evidence | None] = {}

    def grade(self, suspect: Suspect, units: Ints) -> Evidence:
        """Grade some or all of a suspect's units."""
        column = suspect.subject.column or self.inquiry.outcome
        if self.steady(column)[units].all():
            return STEADY
        if _most(self._jumped[units]):
            return Evidence(Grade.CONTRADICTED, "That is unlike the same units' own last values.")
        against_last = self._compared_with_last(suspect) if len(suspect.subject.units) >= FEWEST_IN_A_MODE else None
        if against_last is AS_BEFORE or (column and suspect.subject.large and self._as_the_last_wave(column, units)):
            return AS_BEFORE
        return (
            suspect.evidence
            or (self._among_steady(column, suspect) if column and len(units) > 1 else None)
            or (self._own_answers(column, units) if column else None)
            or (self.slip(column, units) if column and not suspect.fitted_to_a_slip else None)
            or self._one_batch(units)
            or against_last
            or (self._ordinary_zeros(units) if suspect.subject.few and column != WEIGHT else None)
            or (self._top_bracket(units) if suspect.subject.column is None and suspect.subject.few else None)
            or suspect.otherwise
        )

    def steady(self, column: str | None) -> Bools:
        """Mark the units whose value a released wave corroborates, and that have moved in nothing else."""
        linkage, rows = self.inquiry.wave.linkage, self.inquiry.rows
        movement = linkage.movements.get((self.inquiry.outcome if column in (None, WEIGHT) else column) or "")
        if movement is None or not movement.released:
            return np.zeros(len(rows), dtype=bool)
        return np.asarray((movement.step[rows] == Step.STEADY) & ~self._unsettled)

    @cached_property
    def _unsettled(self) -> Bools:
        wave = self.inquiry.wave
        reopened = self.inquiry.fit.unit_ids.isin(list(wave.reopened))
        return np.asarray(self._beyond(Step.STEADY) | self._reweighted | reopened)

    @cached_property
    def _reweighted(self) -> Bools:
        ratio = self.inquiry.fit.weight / self.inquiry.wave.linkage.last_weight[self.inquiry.rows]
        return np.asarray(np.abs(np.log(ratio)) > SAME_ORDER)

    def _among_steady(self, column: str, suspect: Suspect) -> Evidence | None:
        company = Evidence(Grade.PLAUSIBLE, "Most units like them have like values in the last released wave.")
        return company if _most(self.steady(column)[suspect.subject.units]) else None

    @cached_property
    def _jumped(self) -> Bools:
        return self._beyond(Step.MOVED)

    def _beyond(self, step: Step) -> Bools:
        movements, rows = self.inquiry.wave.linkage.movements, self.inquiry.rows
        return any_of(
            (movements[name].step[rows] > step for name in self.inquiry.numbers if name in movements), len(rows)
        )

    def _compared_with_last(self, suspect: Suspect) -> Evidence | None:
        """Say whether the last released wave had such a group, or plainly had none."""
        if suspect not in self._against_last:
            before, count, n = self.inquiry.before, len(suspect.subject.units), self.inquiry.fit.n
            share, evidence = suspect.share_before(before) if before else None, None
            if before and share is not None:
                earlier, chance = round(share * before.fit.n), before.fit.n / (before.fit.n + n)
                fewer = special.bdtr(earlier, earlier + count, chance) < NEW_LEVEL
                if share >= count / n / 2 or (earlier >= FEWEST_IN_A_MODE and not fewer):
                    evidence = AS_BEFORE
                elif fewer and share < count / n / 4:
                    evidence = Evidence(Grade.CONTRADICTED, "The last released wave has no such group.")
            self._against_last[suspect] = evidence
        return self._against_last[suspect]

    def _as_the_last_wave(self, column: str, units: Ints) -> bool:
        """Say whether it is the other units that have left the last wave's level. The history check reports that."""
        before = self.inquiry.before
        if before is None or column not in before.numbers:
            return False
        values, earlier = self.inquiry.numbers[column], before.numbers[column]
        low, high = np.quantile(earlier, [0.25, 0.75])
        return bool(low <= np.median(values[units]) <= high and not low <= np.median(np.delete(values, units)) <= high)

    def _own_answers(self, column: str, units: Ints) -> Evidence | None:
        """Say whether most of the units are vouched for by their earlier values, or by their other sizes."""
        inquiry = self.inquiry
        if column == WEIGHT:
            return None
        movement = inquiry.wave.linkage.movements.get(column)
        if inquiry.fit.unit_ids[units].isin(list(inquiry.wave.reopened)).any():
            return None
        rows = inquiry.rows[units]
        if movement and _most((movement.step[rows] > Step.UNKNOWN) & (np.abs(movement.change[rows]) < SAME_ORDER)):
            return Evidence(Grade.PLAUSIBLE, f"The last period's {column} is of the same order.")
        sizes = np.abs(inquiry.numbers[column])
        if sizes[units].min() >= BEYOND_VOUCHING * np.delete(sizes, units).max(initial=0):
            return None
        # Being a giant does not explain a weight far above the other large units'.
        weight = inquiry.fit.weight
        if _most(weight[units] >= ORDER_OF_MAGNITUDE * np.median(weight[sizes >= np.quantile(sizes, LARGE_RANK)])):
            return None
        if column not in self._companions:
            self._companions[column] = self._large_alike(column)
        for name, alike in self._companions[column].items():
            if _most(alike[units]):
                return Evidence(Grade.PLAUSIBLE, f"Both {column} and {name} are large, in an ordinary ratio.")
        return None

    def _large_alike(self, column: str) -> dict[str, Bools]:
        inquiry, values = self.inquiry, self.inquiry.numbers[column]
        others = [name for name in dict.fromkeys([*inquiry.sizes, *inquiry.wave.columns.numbers]) if name != column]
        return {
            name: large_in_both(
                values, inquiry.wave.numbers(name, inquiry.rows), declared=bool({name, column} & set(inquiry.sizes))
            )
            for name in others
        }

    def slip(self, column: str, units: Ints, *, by_value: bool = True, own_weights: bool = False) -> Evidence | None:
        """Look for a known slip in a column, or for values that no tail can reach.

        Any long tail is some multiple of the rest. So units that were chosen `by_value` must also be a mode apart.
        A PSU or a batch has its `own_weights`, which say nothing of its values.
        """
        if column == WEIGHT:
            return None
        group, rest = self._parted(column, units)
        if len(rest) < FEWEST_IN_A_MODE:
            return None
        slips = group_slips(group, rest, apart=by_value) if len(group) <= _ABOUT_HALF * len(rest) else []
        if slips and self.struck_blindly(column, units, slips[0], own_weights=own_weights):
            slip = ", or ".join(slips)
            sentence = f"A known slip in {column} would explain it: {slip}."
            sentence += or_the_rest(len(group), len(rest)) if by_value else ""
            return Evidence(Grade.CONTRADICTED, sentence, slip)
        if np.abs(group).min() >= ORDER_OF_MAGNITUDE * np.abs(rest).max():
            return Evidence(Grade.CONTRADICTED, f"That is an order of magnitude beyond every other {column}.")
        return None

    def _parted(self, column: str, units: Ints) -> tuple[Floats, Floats]:
        """Return a column's values in some units, and its values other than zero in the rest."""
        values = self.inquiry.measured(self.inquiry.numbers[column], [column])
        rest = np.delete(values, units)
        return values[units], rest[np.abs(rest) > 0]

    def struck_blindly(self, column: str, units: Ints, slip: str, *, own_weights: bool = False) -> bool:
        """A slip strikes blindly. Units that also differ in their weights or other answers are another population."""
        inquiry = self.inquiry
        slipped = {column, *(name for name in inquiry.numbers if slip in group_slips(*self._parted(name, units)))}
        others = [
            name for name in dict.fromkeys([*inquiry.wave.columns.numbers, *inquiry.sizes]) if name not in slipped
        ]
        # It cannot strike a zero, so only the other units are peers.
        inside = np.isin(np.arange(inquiry.fit.n), units)
        peers = inside | (inquiry.numbers[column] != 0)
        inside, ones = inside[peers], np.ones(peers.sum())
        # A rank has a variance of a twelfth. The allowance is for its sampling error.
        allowed = (LIKE_RANKS + 2.5 / np.sqrt(12 * len(units))) * (1 - inside.mean())
        columns = [inquiry.wave.numbers(name, inquiry.rows) for name in others]
        columns += [] if own_weights else [inquiry.fit.weight]
        return all(abs(np.nan_to_num(ranks(values[peers], ones)[inside] - 0.5).mean()) <= allowed for values in columns)

    def _ordinary_zeros(self, units: Ints) -> Evidence | None:
        """Where amounts run down to near zero, none at all is an ordinary answer, however odd a logarithm makes it."""
        for name, values in self.inquiry.numbers.items():
            # In a column that is mostly zero, a zero says nothing about why a unit stands apart.
            rare = (values == 0).sum() <= 2 * most_that_are_few(len(values))
            if rare and (values[units] == 0).mean() >= _NEARLY_ALL and runs_down_to_zero(values):
                sentence = f"Zero is an ordinary value of {name}. If the model does not fit it, declare it legitimate."
                return Evidence(Grade.PLAUSIBLE, sentence, misfit=len(units) > 1)
        return None

    def _top_bracket(self, units: Ints) -> Evidence | None:
        """An amount that is given in brackets has wide steps at its top, and those leave gaps among the residuals."""
        name = self.inquiry.outcome
        if name and len(units) >= FEWEST_IN_A_MODE and is_top_bracket(self.inquiry.numbers[name], units):
            return Evidence(Grade.PLAUSIBLE, f"That is the highest of the few values of {name}.", misfit=True)
        return None

    def _one_batch(self, units: Ints) -> Evidence | None:
        for name in self.inquiry.wave.batches if len(units) >= FEWEST_IN_A_MODE else ():
            batch = as_codes(self.inquiry.fit.sample.frame[name])[0][self.inquiry.rows] + 1
            inside = batch == np.bincount(batch[units]).argmax()
            if inside[units].mean() >= _NEARLY_ALL and 2 * len(units) > inside.sum():
                return Evidence(Grade.CONTRADICTED, f"They are one batch, with one value of {name}.")
        return None


def or_the_rest(group: int, rest: int) -> str:
    """Two modes a slip apart do not say which of them slipped. Return a sentence to add, if that is in doubt."""
    return " They are so many that the rest may be the wrong ones." if 2 * group > rest else ""


def _most(marks: Bools) -> bool:
    return bool(2 * marks.sum() > len(marks))
