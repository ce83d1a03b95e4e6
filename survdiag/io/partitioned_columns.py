"""Typed columns in partitions. Each step writes only its own columns, and a partition's loader gathers them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import whole
from ..partitioned.frames import Loader, PartitionedFrame
from .partitioned_sources import Workplace

_WORD = "'"


class Stored(NamedTuple):
    """Each partition's loader of some columns, and the name that each column has there."""

    names: Mapping[str, str]
    loaders: Sequence[Loader]


@dataclass(frozen=True)
class Columns:
    """The columns of `empty`, in partitions of these `lengths`. Of two `stored` with one name, the last holds."""

    empty: pd.DataFrame = field(default_factory=pd.DataFrame)
    lengths: Sequence[int] = ()
    stored: Sequence[Stored] = ()

    @classmethod
    def of(
        cls, empty: pd.DataFrame, parts: Sequence[tuple[int, Loader]], names: Mapping[str, str] | None = None
    ) -> "Columns":
        stored = Stored({name: name for name in empty.columns} if names is None else names, [own for _, own in parts])
        return cls(empty, [length for length, _ in parts], [stored])

    @classmethod
    def cut(cls, frame: pd.DataFrame, at: Workplace) -> "Columns":
        if frame.empty:
            return cls()
        cut = PartitionedFrame.cut(storable(frame), at.rows, at.runner, at.scratch)
        return cls.of(frame.iloc[:0].copy(), [(len(part.rows), part.load) for part in cut.partitions])

    @property
    def columns(self) -> pd.Index:
        return self.empty.columns

    def __len__(self) -> int:
        return sum(self.lengths)

    def with_columns(self, other: "Columns") -> "Columns":
        """Add another table's columns, or let them take the places of these."""
        return Columns(self.empty.assign(**other.empty), other.lengths, [*self.stored, *other.stored])

    def chosen(self, names: Mapping[str, str]) -> "Columns":
        """Keep some columns. `names` gives each one's present name under its new one."""
        empty = pd.DataFrame({new: self.empty[old] for new, old in names.items()})
        renamed = [{new: own.names[old] for new, old in names.items() if old in own.names} for own in self.stored]
        return Columns(
            empty, self.lengths, [own._replace(names=n) for own, n in zip(self.stored, renamed, strict=True)]
        )

    def as_stored(self) -> "Columns":
        """Leave the columns that mix numbers and words as text, so that they can be moved and written again."""
        return replace(self, empty=storable(self.empty))

    def frame(self, at: Workplace, *, words: bool = True) -> PartitionedFrame:
        """Without `words`, those that stand among a column's numbers are read as numbers too, or else left blank."""
        mixed = frozenset(name for name, kind in self.empty.dtypes.items() if kind == np.dtype(object))
        where = {name: (k, own.names[name]) for k, own in enumerate(self.stored) for name in own.names}
        where = {name: where[name] for name in self.columns}
        loaders = [[own.loaders[number] for own in self.stored] for number in range(len(self.lengths))]
        parts = [(n, _Gathered(n, where, own, mixed, words)) for n, own in zip(self.lengths, loaders, strict=True)]
        return PartitionedFrame.of(parts, at.runner, at.scratch)


@dataclass(frozen=True)
class _Gathered:
    length: int
    where: Mapping[str, tuple[int, str]]
    loaders: Sequence[Loader]
    mixed: frozenset[object]
    words: bool

    def __call__(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        names, wanted = list(self.where if columns is None else columns), dict[int, dict[str, None]]()
        for source, own in (self.where[name] for name in names):
            wanted.setdefault(source, {})[own] = None
        loaded = {source: self.loaders[source](list(own)) for source, own in wanted.items()}
        if len(loaded) == 1 and all(self.where[name][1] == name and name not in self.mixed for name in names):
            return next(iter(loaded.values()))
        found = {name: loaded[self.where[name][0]][self.where[name][1]] for name in names}
        found |= {name: _mixed(found[name], self.words) for name in names if name in self.mixed}
        return pd.DataFrame(found, pd.RangeIndex(self.length), copy=False)


def storable(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrow cannot hold numbers with stray words among them. Both become text, and the words are marked."""
    mixed = [name for name, kind in frame.dtypes.items() if kind == np.dtype(object)]
    return frame.assign(**{str(name): frame[name].map(_written, "ignore").astype("str") for name in mixed})


def _written(cell: object) -> str:
    return _WORD + cell if isinstance(cell, str) else str(cell)


def _mixed(text: pd.Series, words: bool) -> pd.Series:
    worded = text.str.startswith(_WORD)
    mixed = text.mask(worded).astype(np.float64).astype(object).mask(worded, text.str[1:].astype(object))
    return mixed if words else pd.to_numeric(mixed, errors="coerce").astype(np.float64)


def of_one_type(frame: pd.DataFrame) -> pd.DataFrame:
    """Make sure that every partition, and the driver, has given each column the same type."""
    with whole.about("the columns' types"):
        kinds = tuple(map(str, frame.dtypes))
        assert whole.total({kinds}) == {kinds}, "The partitions differ in their columns' types."
    return frame
