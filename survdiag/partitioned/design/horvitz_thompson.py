"""The Horvitz-Thompson variance in partitions. With K in factors, its double sum is a sum of signed squares."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from ...arrays import Floats
from ...design.joint import without
from ...design.linearization import Linearization
from ..frames import PartitionedFrame
from .binding import Outline
from .linearization import FileTerm, Linearized, StageSums
from .pairs import Pairs
from .piles import GroupSums, Pile
from .tally import Question, Scores, Squares, Tally
from .variances import Domain, Method


@dataclass(frozen=True, eq=False)
class _Waiting:
    """One level's sums for the groups that are scattered, with the `signs` of its terms."""

    question: Question
    signs: tuple[float, ...]
    pile: Pile

    def __add__(self, other: "_Waiting") -> "_Waiting":
        return replace(self, pile=(self.pile + other.pile).tidied(self.question.count))


def _squares(question: Question, signs: tuple[float, ...], parts: GroupSums) -> Squares:
    """Take all the parts of some groups."""
    whole = parts.added_up(question.count)[0]
    terms = zip(signs, np.hsplit(whole.values, len(signs)), strict=True)
    return reduce(add, (question.squares(whole.cell, np.full(len(whole), sign), totals) for sign, totals in terms))


@dataclass(frozen=True, eq=False)
class DoubleSum(Method):
    """It measures a stratum's only PSU from zero. Those that are `adjusted` are measured as the linearization does."""

    pairs: Pairs
    linearized: Linearized
    adjusted: FileTerm | None

    @classmethod
    def of(cls, found: Outline, pairs: Pairs) -> "DoubleSum":
        source = found.linearized(Linearization.of(found.stages[:1], "remove"))
        return cls(pairs, source, replace(source.terms[0], factor=pairs.lonely) if pairs.lonely else None)

    @property
    def source(self) -> Linearized:
        return self.linearized

    def sums(self, domain: Domain, scores: Scores) -> tuple[Squares, tuple[_Waiting, ...], StageSums | None]:
        question, factored, room = scores.question, self.pairs.factored(domain.bound), self.source.terms[0].room
        squares, waiting = question.squares(scores.cell, domain.of(factored.gap), scores.columns), []
        for level in factored.levels:
            complete, others = level.sums(domain.rows, scores)
            squares += _squares(question, level.signs, complete)
            pile = room.pile(others, len(factored.gap), level.groups.open, question.count)
            waiting.append(_Waiting(question, level.signs, pile))
        return squares, tuple(waiting), self.adjusted.tally(domain, scores) if self.adjusted else None

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        question, (squares, waiting, adjusted) = tally.question, tally.sums
        rest = (level.pile.settled(partial(_squares, question, level.signs), file) for level in waiting)
        variance = tally.value(reduce(add, rest, squares))
        if self.adjusted:
            settled = self.adjusted.settled(adjusted, file)
            lonely = GroupSums.joined(settled.lonely.held)
            from_zero = tally.value(question.squares(lonely.cell, self.adjusted.factor()[lonely.group], lonely.values))
            variance = variance - from_zero if question.kind == "totals" else without(variance, from_zero)
            variance = variance + self.adjusted.variance(tally, settled, "adjust")
        return (variance + variance.T) / 2
