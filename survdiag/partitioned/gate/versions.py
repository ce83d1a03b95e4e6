"""A file in partitions, as it came or with something undone. An edit is made to each partition as it is loaded."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...columns import as_numbers
from ...design.sample import Sample
from ...errors import InputError
from ...formulas.expressions import parse_condition
from ...gate.columns import By
from ...gate.finding import NO_UNITS, WEIGHT, Choice, Edit, Unlisted
from ...gate.versions import KEY, Version
from ...merging import Top
from ..design.sample import COUNT, Excerpt, PartitionedSample
from ..design.tally import Tally
from ..frames import TO
from ..models.coding import settled_domain

Result = TypeVar("Result")

MOST_LISTED = 100_000


@dataclass(frozen=True, eq=False)
class PartitionedVersion(Version):
    """The `edits` are all that was done to the `original`."""

    sample: PartitionedSample
    original: PartitionedSample | None = None
    edits: tuple[Edit, ...] = ()

    def know_cells(self, crossings: Sequence[By]) -> None:
        self.sample.levels(*crossings)

    def settled(self, domain: str) -> str:
        """One that cannot be evaluated is left to the step that applies it, which says why."""
        with suppress(InputError):
            if set(parse_condition(domain).uses) <= set(self.sample.frame):
                return settled_domain(self.sample, domain) or domain
        return domain

    def counts(self, name: str) -> pd.Series:
        levels = self.sample.levels((name,))[0].dropna()
        return levels[COUNT].set_axis(pd.Index(levels[name]))

    @property
    def most_listed(self) -> int:
        return MOST_LISTED

    def edit(self, column: str, choose: Choice) -> Edit:
        """Of very many rows, list those that the edit changes most. The others are chosen again in each pass."""
        count, top = self.sample.gather(partial(_heaviest, column, choose, MOST_LISTED), "finding the units at fault")
        rows, values = top.rows[order := np.argsort(top.rows)], top.carried[0][order]
        more = Unlisted(count - len(rows), partial(_besides, choose, rows))
        return Edit(column, rows, values, (more,) if more.count else ())

    def by_key(
        self, emit: Callable[[Sample], pd.DataFrame], work: Callable[[pd.DataFrame], Result], doing: str
    ) -> Iterator[Result]:
        count = len(self.sample.file.partitions)
        lines = self.sample.mapped(partial(_addressed, emit, count), doing).shuffled(count, doing)
        return lines.each(lambda partition: work(partition.load(None)), doing)

    def variances(self, weighted: Callable[[Sample], Iterable[tuple[str, Floats]]]) -> dict[str, tuple[float, float]]:
        def tallies(part: Excerpt) -> dict[str, tuple[Tally, float]]:
            of_totals = part.tallies().of_totals
            return {name: (of_totals(own[:, np.newaxis]), float(own @ own)) for name, own in weighted(part)}

        found, of_totals = self.sample.gather(tallies, "measuring the design effects"), self.sample.variances.of_totals
        return {name: (of_totals(tally)[0, 0], squares) for name, (tally, squares) in found.items()}

    def edited(self, edits: Sequence[Edit]) -> "PartitionedVersion":
        """The unlisted rows of an edit are found in the file as it came, so all edits are made at once."""
        original, every = self.original or self.sample, (*self.edits, *edits)
        sample = original.changed(partial(_edited, every), {edit.column for edit in every})
        return PartitionedVersion(sample, original=original, edits=every)

    def differing(self, other: Version) -> Ints | None:
        """Return the rows in which another version of this file may differ, if they are known."""
        if not isinstance(other, PartitionedVersion) or (self.original or self.sample) is not (
            other.original or other.sample
        ):
            return None
        pairs = enumerate(zip(self.edits, other.edits, strict=False))
        shared = next((k for k, (ours, theirs) in pairs if ours is not theirs), min(len(self.edits), len(other.edits)))
        edits = *self.edits[shared:], *other.edits[shared:]
        if any(edit.unlisted for edit in edits):
            return None
        return np.unique(np.concatenate([NO_UNITS, *(edit.rows for edit in edits)]))


def _edited(edits: Sequence[Edit], excerpt: Excerpt) -> Excerpt:
    edited = Version(excerpt).edited(edits).sample
    return replace(excerpt, frame=edited.frame, weight=edited.weight)


def _heaviest(column: str, choose: Choice, most: int, part: Sample) -> tuple[int, Top]:
    places, values = choose(part)
    size = weight = part.weight[places]
    if values.dtype.kind == "f":
        change = (
            weight - values if column == WEIGHT else weight * (as_numbers(part.frame[column].take(places)) - values)
        )
        size = np.where(np.isnan(change), weight, np.abs(change))
    return len(places), Top.of(most, size, part.positions[places], values)


def _besides(choose: Choice, listed: Ints, part: Sample) -> tuple[Ints, np.ndarray]:
    places, values = choose(part)
    others = ~np.isin(part.positions[places], listed)
    return places[others], values[others]


def range_of(keys: np.ndarray, count: int) -> Ints:
    """Cut the 64-bit keys into so many equal ranges, in order."""
    return np.asarray(((keys >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32), dtype=np.intp)


def _addressed(emit: Callable[[Sample], pd.DataFrame], count: int, part: Sample) -> pd.DataFrame:
    lines = emit(part)
    return lines.assign(**{TO: range_of(lines[KEY].to_numpy(), count).astype(np.int32)})
