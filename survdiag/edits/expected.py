"""What to expect of each field of a record: the gate's prediction of its size, and the chance of each sign."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..design.variance import Cells
from ..gate.constants import FEW_SPREADS, FEWEST_TO_FIT
from ..gate.expectation import MAD_TO_SD, TENFOLD, Expectation, expect

_MOST_DIGITS, _ON_THE_GRID = 12, 0.9
# Before any record is seen: the chances of a negative value, a zero and a positive value.
_SIGNS = np.array([0.1, 0.4, 0.5])


@dataclass(frozen=True)
class Evidence:
    """What is known of a field apart from the other fields of the rules. Arrays run over the same rows.

    Attributes:
        past: Its last values, and then older ones.
        groups: The cells that it is published by.
        sizes: The columns that the spec says to expect it by.
    """

    past: Sequence[Floats] = ()
    groups: Sequence[Cells] = ()
    sizes: Sequence[Floats] = ()

    def at(self, rows: Ints) -> "Evidence":
        groups = [cells.take(rows) for cells in self.groups]
        return Evidence([values[rows] for values in self.past], groups, [values[rows] for values in self.sizes])


@dataclass(frozen=True)
class Expected:
    """For n records and m fields, (n, m) each. The logarithm of a value's size has a `centre` and a `spread`.

    Attributes:
        negative, zero, positive: The chances of each sign.
        unchanged: The chance of an honest value equal to the last, where the observed one is, and otherwise 0.
        step: The last digit that the field is recorded to.
        filled: The share of the field's values that are not zero.
    """

    centre: Floats
    spread: Floats
    negative: Floats
    zero: Floats
    positive: Floats
    unchanged: Floats
    step: Floats
    filled: Floats

    def of_records(self, rows: slice) -> "Expected":
        return Expected(*(getattr(self, field.name)[rows] for field in fields(self)))


def expected_of(values: Floats, evidence: Sequence[Evidence], levels: Floats, sound: Bools) -> Expected:
    """Learn from the `sound` records among `values`, and say what to expect of the others."""
    parts = []
    for column, own, level in zip(values.T, evidence, levels.T, strict=True):
        last = own.past[0] if own.past else np.full(len(column), np.nan)
        same, filled = (column == last) & (column != 0), np.abs(column) > 0
        unchanged = same * _share(same, sound & (np.abs(last) > 0))
        whole = [np.full(len(column), number) for number in (Digits.of(column).last, _share(filled, sound))]
        found = (*_size(column, own, level, sound), *_signs(column, last, sound).T, unchanged, *whole)
        parts.append([part[~sound] for part in found])
    return Expected(*(np.column_stack(part) for part in zip(*parts, strict=True)))


def levels_of(values: Floats, sound: Bools) -> Floats:
    """For each value, return how many times the usual the other fields of its record are.

    That is their median, which one wrong field hardly moves. It predicts a value that has no past.
    """
    logs = np.log(_sizes(values))
    usual = [np.median(known) if len(known := own[~np.isnan(own)]) else np.nan for own in logs[sound].T]
    logs = logs - usual
    ordered, known = np.sort(logs, axis=1), ~np.isnan(logs)
    others, middle = known.sum(axis=1, keepdims=True) - known, []
    for place in ((others - 1) // 2, others // 2):
        # From a value's own place on, the others stand one further along.
        at, following = (np.take_along_axis(ordered, np.clip(place + k, 0, logs.shape[1] - 1), 1) for k in (0, 1))
        middle.append(np.where(logs <= at, following, at))
    return np.where(others > 0, np.exp((middle[0] + middle[1]) / 2), np.nan)


class Digits(NamedTuple):
    """How many of some values, zeros apart, have each `magnitude`, and need each number of `decimals`. They merge."""

    magnitude: dict[int, int]
    decimals: dict[int, int]

    @classmethod
    def of(cls, values: Floats) -> "Digits":
        left, decimals = np.abs(values[np.isfinite(values) & (values != 0)]), dict[int, int]()
        powers, counts = np.unique(np.log10(left).astype(np.int16), return_counts=True)
        while len(left) and len(decimals) < sys.float_info.max_10_exp:
            scaled = left * 10.0 ** len(decimals)
            left = left[np.abs(scaled - np.rint(scaled)) > 1e-14 * scaled]
            decimals[len(decimals)] = len(scaled) - len(left)
        return cls(dict(zip(powers.tolist(), counts.tolist(), strict=True)), decimals)

    @property
    def last(self) -> float:
        """The power of ten, at most 1, that nearly all the values are multiples of."""
        if not self.magnitude:
            return 1.0
        finest = max(_MOST_DIGITS - self._reached(self.magnitude, 0.5), 0)
        return 10.0 ** -min(self._reached(self.decimals, _ON_THE_GRID), finest)

    def _reached(self, counts: dict[int, int], share: float) -> int:
        """Return the least key at which the counts come to a share of all values."""
        keys, whole = sorted(counts), sum(self.magnitude.values())
        so_far = accumulate(counts[key] for key in keys)
        return next((key for key, count in zip(keys, so_far, strict=True) if count / whole >= share), keys[-1])


def _sizes(values: Floats) -> Floats:
    return np.where(np.isfinite(values) & (values != 0), np.abs(values), np.nan)


def _share(marks: Bools, among: Bools) -> float:
    """Half a record is added either way, so that nothing is taken to be impossible."""
    return float(((marks & among).sum() + 0.5) / (among.sum() + 1))


def _size(values: Floats, evidence: Evidence, level: Floats, sound: Bools) -> tuple[Floats, Floats]:
    sizes, past = _sizes(values), [_sizes(earlier) for earlier in evidence.past]
    if found := expect(sizes, sound, evidence.groups, evidence.sizes, [level], past):
        both = found.linked & sound & ~np.isnan(sizes)
        if both.sum() >= FEWEST_TO_FIT and _says_little(found, both):
            return found.across.centre, found.across.width
        return found.centre, found.width
    # With no sound peers, a value is expected to be about its last. Failing that, its size says little.
    last, known = np.log(past[0]) if past else np.nan * sizes, np.log(sizes[~np.isnan(sizes)])
    usual = np.median(known) if len(known) else 0
    return np.where(np.isnan(last), usual, last), np.where(np.isnan(last), TENFOLD, FEW_SPREADS[1])


def _says_little(found: Expectation, among: Bools) -> bool:
    """A fresh sample may reuse ids. Its past then explains less than its other fields do, and under half the variance.

    The first alone will not do: assets predict liabilities exactly, and yet only the past tells which one is wrong.
    """
    along, logs = np.median(found.along.width[among]), found.scaled[among]
    spread = MAD_TO_SD * np.median(np.abs(logs - np.median(logs)))
    return bool(along > np.median(found.across.width[among]) and 2 * along**2 > spread**2)


def _signs(values: Floats, last: Floats, sound: Bools) -> Floats:
    """Count how the sound records passed from each sign to each. One more kept its sign, and one is like all."""
    now, before = (np.where(np.isnan(v), 3, np.sign(v) + 1).astype(np.intp) for v in (values, last))
    counts = np.bincount(4 * before[sound] + now[sound], minlength=16).reshape(4, 4)[:, :3]
    counts = counts + np.eye(4, 3) + (counts.sum(axis=0) + _SIGNS) / (counts.sum() + 1)
    return np.asarray((counts / counts.sum(axis=1, keepdims=True))[before])
