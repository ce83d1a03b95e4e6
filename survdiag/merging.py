"""Summaries of some rows that merge into the summary of all of them, however the rows were split."""

from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .arrays import Floats, Ints, compact, divide, sums

Summary = TypeVar("Summary")


def merge(first: Summary, second: Summary) -> Summary:
    """Join the summaries of two sets of rows, the earlier first.

    Mappings merge by key and tuples by place. Sets unite, and None is the summary of nothing. Pandas tables add up
    by their index. Anything else is added, which joins lists and makes truth values say whether any holds.
    """
    one, other = cast(Any, first), cast(Any, second)
    if one is None or other is None:
        return second if one is None else first
    if isinstance(one, dict):
        joined: Any = one | {key: merge(one.get(key), value) for key, value in other.items()}
    elif isinstance(one, tuple):
        joined = getattr(type(one), "_make", tuple)(merge(*pair) for pair in zip(one, other, strict=True))
    elif isinstance(one, bool | set | frozenset):
        joined = one | other
    elif isinstance(one, pd.Series | pd.DataFrame):
        stacked = pd.concat([one, other])
        joined = stacked.groupby(level=list(range(stacked.index.nlevels)), sort=False, dropna=False).sum()
    else:
        joined = one + other
    return cast(Summary, joined)


@dataclass(frozen=True)
class Range:
    """The least and the greatest of some numbers, or of those in each of several groups. NaN is no number."""

    least: Any
    greatest: Any

    @classmethod
    def of(cls, values: Floats) -> "Range":
        return cls(np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.fmin(self.least, other.least), np.fmax(self.greatest, other.greatest))


@dataclass(frozen=True)
class Top:
    """The `count` largest `values`, largest first, with their `rows` in the file. Of equal ones the earlier wins.

    `carried` holds further numbers for each.
    """

    count: int
    values: Floats
    rows: Ints
    carried: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, count: int, values: Floats, rows: Ints, *carried: np.ndarray) -> "Top":
        """NaN is left out."""
        keys = -values
        edge = np.partition(keys, count - 1)[count - 1] if 0 < count < len(keys) else np.nan
        near = np.flatnonzero(keys <= (np.inf if np.isnan(edge) else edge))
        chosen = near[np.lexsort((rows[near], keys[near]))[:count]]
        return cls(count, values[chosen], rows[chosen], tuple(column[chosen] for column in carried))

    def __add__(self, other: "Top") -> "Top":
        ours, theirs = ((top.values, top.rows, *top.carried) for top in (self, other))
        return Top.of(self.count, *map(np.concatenate, zip(ours, theirs, strict=True)))


@dataclass(frozen=True)
class Moments:
    """The `count` and the `total` of the values in each group, and the sum of their `squares` about its mean.

    They merge as in Chan, Golub and LeVeque, "Updating formulae and a pairwise algorithm for computing sample
    variances", so that a large mean costs no digits.
    """

    count: Ints
    total: Floats
    squares: Floats

    @classmethod
    def of(cls, groups: Ints, values: Floats, length: int) -> "Moments":
        count, total = np.bincount(groups, minlength=length), sums(groups, values, length)
        return cls(count, total, sums(groups, (values - divide(total, count)[groups]) ** 2, length))

    @property
    def mean(self) -> Floats:
        return divide(self.total, self.count)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        between = np.nan_to_num(self.mean - other.mean) ** 2 * self.count * (other.count / np.maximum(count, 1))
        return Moments(count, self.total + other.total, self.squares + other.squares + between)


@dataclass(frozen=True)
class SparseMoments:
    """The `moments` of only those `groups` that occur, out of so many. A partition may hold few of a file's PSUs."""

    length: int
    groups: Ints
    moments: Moments

    @classmethod
    def of(cls, groups: Ints, values: Floats, length: int) -> "SparseMoments":
        codes, present = compact(groups)
        return cls(length, present, Moments.of(codes, values, len(present)))

    @property
    def dense(self) -> Moments:
        if len(self.groups) == self.length:
            return self.moments
        whole = Moments(np.zeros(self.length, dtype=np.intp), np.zeros(self.length), np.zeros(self.length))
        for name, values in vars(self.moments).items():
            getattr(whole, name)[self.groups] = values
        return whole

    def __add__(self, other: "SparseMoments") -> "SparseMoments":
        return SparseMoments(self.length, np.arange(self.length), self.dense + other.dense)
