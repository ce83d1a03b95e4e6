"""Linearization in partitions. A cluster or a stratum is reduced to a few numbers a cell as soon as it is complete.

If c of a stratum's n clusters reach a cell, and their totals add up to t, its sum of squares is theirs about their
own mean, plus t t' (1/c - 1/n).
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, group_sums, sums, take_rows
from ...design.declaration import LonelyPsu
from ...design.linearization import Linearization, StageTerm
from ...design.variance import Cells
from ...merging import merge
from ..frames import PartitionedFrame
from .piles import GroupSums, Pile, Room
from .shelf import Shelf
from .stages import FileStage
from .tally import Question, Scores, Squares, Tally
from .variances import Domain, Method


class Counts(NamedTuple):
    """What each cell reaches: clusters, strata, the lonely ones of those, and all the clusters sampled in them.

    `resampled` counts clusters less strata where the strata have a variance.
    """

    clusters: Floats
    strata: Floats
    lonely: Floats
    sampled: Floats
    resampled: Floats


@dataclass(frozen=True, eq=False)
class StageSums:
    """One stage's part of a tally. The `clusters` and the `strata` wait for other partitions.

    A stratum's values are its totals, and last the number of its clusters that those are from.
    """

    term: "FileTerm"
    question: Question
    squares: Squares
    counts: Counts | None = None
    clusters: Pile | None = None
    strata: Pile | None = None

    def __add__(self, other: "StageSums") -> "StageSums":
        ours, theirs = ((part.squares, part.counts, part.clusters, part.strata) for part in (self, other))
        squares, counts, clusters, strata = merge(ours, theirs)
        clusters = clusters and clusters.tidied(self.question.count)
        if strata and strata.is_untidy:
            pooled, between = self.term.pooled(self.question, GroupSums.joined(strata.held))
            squares, strata = squares + between, replace(strata, held=(pooled,))
        return StageSums(self.term, self.question, squares, counts, clusters, strata)


class Settled(NamedTuple):
    """A stage's sums over the whole file. The `lonely` PSUs that have a variance are not yet in the `squares`."""

    squares: Squares
    counts: Counts
    lonely: Pile


@dataclass(frozen=True, eq=False)
class FileTerm:
    """A `StageTerm` of the whole file, as a task carries it."""

    depth: int
    stage: FileStage
    factor: Shelf
    lonely: Shelf
    whole: tuple[int, float] | None
    room: Room

    @classmethod
    def of(cls, depth: int, stage: FileStage, term: StageTerm, room: Room) -> "FileTerm":
        factor, lonely = Shelf.of(term.factor, room.scratch), Shelf.of(term.lonely, room.scratch)
        return cls(depth, stage, factor, lonely, term.whole, room)

    def tally(self, domain: Domain, scores: Scores) -> StageSums:
        question, rows, stage = scores.question, len(domain.bound.weight), domain.bound.stages[self.depth]
        if self.stage.clusters is None or stage.cluster is None:
            return self._of_clusters(question, GroupSums(domain.of(stage.stratum), scores.cell, scores.columns), rows)
        totals = GroupSums(domain.of(stage.cluster), scores.cell, scores.columns).added_up(question.count)[0]
        waits = self.stage.clusters.scattered()[totals.group]
        waiting = self.room.pile(totals.where(waits), rows, self.stage.clusters.open, question.count)
        return replace(self._of_clusters(question, self._by_stratum(totals.where(~waits)), rows), clusters=waiting)

    def settled(self, tally: StageSums, file: PartitionedFrame) -> Settled:
        if tally.clusters:
            tally = replace(tally, clusters=None) + tally.clusters.settled(partial(self._close, tally.question), file)
        assert tally.strata
        squares, counts, lonely = tally.strata.settled(partial(self._of_strata, tally.question), file)
        return Settled(tally.squares + squares, merge(tally.counts, counts) if tally.counts else counts, lonely)

    def variance(self, tally: Tally, settled: Settled, lonely_psu: LonelyPsu) -> Floats:
        question, counts, lonely = tally.question, settled.counts, GroupSums.joined(settled.lonely.held)
        overall = tally.totals / (self.whole[0] if self.whole else np.maximum(counts.sampled, 1)[:, np.newaxis])
        factor = self.factor()[lonely.group]
        squares = settled.squares + question.squares(lonely.cell, factor, lonely.values - overall[lonely.cell])
        if self.whole:
            unreached = self.whole[1] - sums(lonely.cell, factor, question.count)
            squares += question.squares(np.arange(question.count), unreached, overall)
        variance = tally.value(squares) if question.kind == "totals" else np.maximum(tally.value(squares), 0)
        if lonely_psu == "average":
            return np.asarray(variance * counts.strata / np.maximum(counts.strata - counts.lonely, 1))
        return variance

    def pooled(self, question: Question, parts: GroupSums) -> tuple[GroupSums, Squares]:
        """Add up parts of strata. Also return the squares of the parts' means about those of their strata."""
        pooled, pair = parts.added_up(question.count)
        apart = _means(parts) - take_rows(_means(pooled), pair)
        return pooled, question.squares(parts.cell, self.factor()[parts.group] * parts.values[:, -1], apart)

    def _by_stratum(self, clusters: GroupSums) -> GroupSums:
        return replace(clusters, group=self.stage.stratum()[clusters.group])

    def _close(self, question: Question, parts: GroupSums) -> StageSums:
        """The rest of these clusters' strata may be anywhere."""
        pooled, squares = self._within(question, self._by_stratum(parts.added_up(question.count)[0]))
        waiting = self.room.pile(pooled, self.room.share, self.stage.strata.open, question.count)
        return StageSums(self, question, squares, strata=waiting)

    def _of_clusters(self, question: Question, clusters: GroupSums, rows: int) -> StageSums:
        """Take the totals of a partition's complete clusters, grouped by stratum."""
        pooled, squares = self._within(question, clusters)
        waits = self.stage.strata.scattered()[pooled.group] | self._is_adjusted(pooled.group)
        waiting = self.room.pile(pooled.where(waits), rows, self.stage.strata.open, question.count)
        closed = self._of_strata(question, pooled.where(~waits))
        return StageSums(self, question, squares + closed.squares, closed.counts, strata=waiting)

    def _within(self, question: Question, clusters: GroupSums) -> tuple[GroupSums, Squares]:
        pooled, pair = clusters.added_up(question.count)
        pooled = replace(pooled, values=np.vstack([pooled.values.T, np.bincount(pair)]).T)
        apart = clusters.values - take_rows(_means(pooled), pair)
        return pooled, question.squares(clusters.cell, self.factor()[clusters.group], apart)

    def _of_strata(self, question: Question, parts: GroupSums) -> Settled:
        """Take all the parts of some strata."""
        strata, between = self.pooled(question, parts)
        totals, reached = replace(strata, values=strata.values[:, :-1]), strata.values[:, -1]
        factor, lonely, sampled = (shelf()[strata.group] for shelf in (self.factor, self.lonely, self.stage.sampled))
        # A lonely PSU is all of its stratum, so it adds nothing here.
        squares = question.squares(strata.cell, factor * (sampled - reached) / (sampled * reached), totals.values)
        each = np.array([reached, np.ones(len(strata)), lonely, sampled, (reached - 1) * (factor > 0)]).T
        counts = Counts(*group_sums(strata.cell, each, question.count).T)
        return Settled(between + squares, counts, Pile((totals.where(self._is_adjusted(strata.group)),)))

    def _is_adjusted(self, strata: Ints) -> np.ndarray:
        return np.asarray(self.lonely()[strata] & (self.factor()[strata] > 0))


def _means(strata: GroupSums) -> Floats:
    return strata.values[:, :-1] / strata.values[:, -1:]


@dataclass(frozen=True, eq=False)
class Linearized(Method):
    terms: tuple[FileTerm, ...]
    lonely_psu: LonelyPsu

    @classmethod
    def of(cls, estimator: Linearization, stages: tuple[FileStage, ...], room: Room) -> "Linearized":
        terms = tuple(FileTerm.of(depth, stages[depth], term, room) for depth, term in enumerate(estimator.terms))
        return cls(terms, estimator.lonely_psu)

    def sums(self, domain: Domain, scores: Scores) -> tuple[StageSums, ...]:
        return tuple(term.tally(domain, scores) for term in self.terms)

    def variance(self, tally: Tally, file: PartitionedFrame) -> Floats:
        pairs = zip(self.terms, tally.sums, strict=True)
        parts = [term.variance(tally, term.settled(own, file), self.lonely_psu) for term, own in pairs]
        return np.asarray(np.sum(parts, axis=0))

    def reach(self, domain: Domain, cells: Cells) -> StageSums:
        """Tally the PSUs and the strata of each cell."""
        return self.terms[0].tally(domain, Scores.of(cells, np.zeros(len(cells.of))))

    def counts(self, reach: StageSums, file: PartitionedFrame) -> Counts:
        return self.terms[0].settled(reach, file).counts

    @property
    def source(self) -> "Linearized":
        return self
