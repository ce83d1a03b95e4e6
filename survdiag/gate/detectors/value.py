"""Value: each amount and each weight against its expected value.

Far-out residuals are taken to have an exponential tail. A value's surprise counts the honest values that would lie as
far out *and* weigh as much in a cell. So the few large units are held to a closer limit than the many small ones.
Values that are far out together share that count, as in Benjamini and Hochberg (1995).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, largest
from ...merging import Top
from ..columns import By
from ..constants import (
    AS_EXPECTED,
    FEW_UNITS,
    FEWEST_UNITS,
    LEAST_TAIL_INDEX,
    MOST_EXAMINED,
    MOST_PEERS,
    PRIOR_SPACINGS,
    TAIL_LENGTHS,
    TAIL_RANKS,
)
from ..expectation import TENFOLD, Expectation
from ..finding import NO_UNITS, SIDES, WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import evidence, unit_slips
from ..waves import Wave
from .separation import recording_step


@dataclass(frozen=True)
class Tail:
    """A `share` of honest values lies beyond `start`, by `length` on average. That rests on so many `spacings`."""

    share: float
    start: float
    length: float
    spacings: int

    @classmethod
    def fitted(cls, z: Floats, grain: Floats) -> "Tail":
        """Under an exponential tail, k times the k-th spacing is exponential too.

        A wide gap is cut down, unless it is only the `grain` of rounding, as from 1 to 2.
        """
        if len(z) < FEW_UNITS:
            return cls(1 / FEWEST_UNITS, 1.0, float(np.mean(TAIL_LENGTHS)), PRIOR_SPACINGS)
        first, last = TAIL_RANKS[0], int(np.clip(len(z) // 5, TAIL_RANKS[0] + 2, TAIL_RANKS[1]))
        top, ranks = largest(z, last + 1)[first - 1 :], np.arange(first, last + 1)
        spacings = ranks * -np.diff(z[top])
        widest = np.maximum(4 * np.median(spacings) / np.log(2) + TAIL_LENGTHS[0], ranks * grain[top[:-1]])
        length = np.minimum(spacings, widest).mean()
        return cls(last / len(z), float(z[top[-1]]), float(length), len(spacings) + PRIOR_SPACINGS)

    def learnt(self, starts: list[Memo], lengths: list[Memo]) -> "Tail":
        """Take the released waves' median, so that neither their errors nor this wave's excuse the next."""
        if not starts:
            return self
        start, length = (float(np.median([memo.value for memo in memos])) for memos in (starts, lengths))
        return replace(self, start=float(np.clip(self.start, start, start + AS_EXPECTED)), length=length)

    def log_chance(self, z: Floats, spread: Floats) -> Floats:
        """The length is an estimate, which makes the tail Lomax's."""
        beyond = (z - self.start) / np.maximum(np.clip(self.length, *TAIL_LENGTHS), LEAST_TAIL_INDEX / spread)
        far = -self.spacings * np.log1p(np.maximum(beyond, 0) / self.spacings)
        return np.asarray(np.minimum(np.log(self.share) + far - np.minimum(beyond, 0), 0))


class _Tails(NamedTuple):
    """The tails of one side of a column, for the units without a past and for those with one."""

    across: Tail
    along: Tail

    def log_chance(self, z: Floats, of: Expectation) -> Floats:
        if not of.linked.any():
            return self.across.log_chance(z, of.width)
        return np.where(of.linked, self.along.log_chance(z, of.width), self.across.log_chance(z, of.width))


class _Column(NamedTuple):
    """The count of `known` residuals, each crossing's expected `totals`, and the `furthest` out to each side."""

    known: int
    totals: dict[By, Floats]
    furthest: dict[int, Top]


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    tails, fitted = dict[str, dict[int, _Tails]](), np.flatnonzero(wave.fitted_on)
    for name in filter(wave.examines, wave.expectations):
        residuals = _residuals(wave.expectations[name].take(fitted), wave.numbers[name][fitted])
        # A weight that is too small takes away no more than one unit.
        for sign in [1] if name == WEIGHT else [1, -1]:
            found = {}
            for basis, (z, grain) in residuals.items():
                own = Tail.fitted(sign * z, grain)
                start, length = (
                    (f"tail.{what}", name, f"{basis} {SIDES[sign]}", "", "") for what in ("start", "length")
                )
                yield from (Memo(start, own.start), Memo(length, own.length))
                found[basis] = own.learnt(wave.remembered(start), wave.remembered(length))
            tails.setdefault(name, {})[sign] = _Tails(found["across"], found.get("along", found["across"]))
    columns = wave.gather(partial(_furthest_out, tails), "holding each value to its expectation")
    held, _ = wave.holding(np.concatenate([NO_UNITS, *(t.rows for c in columns.values() for t in c.furthest.values())]))
    for name, column in columns.items():
        for sign, top in ((sign, top) for sign, top in column.furthest.items() if len(top.rows)):
            part, places = held.holding(top.rows)
            own_expectation = part.expectations[name].take(places)
            log_counts = _matches(wave, name, sign, tails[name][sign], column, part, places)
            log_counts -= TENFOLD * evidence(own_expectation.residual, own_expectation.width)
            surprises = surprise(_shared(log_counts), len(wave.expectations))
            for k in np.flatnonzero((surprises >= least) & ~part.blamed_on_another(name, places)):
                value = part.numbers[name][places[[k]]]
                yield _finding(name, sign, top.rows[[k]], value, own_expectation.take(np.array([k])), surprises[k])


def _residuals(sample: Expectation, values: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Return the sample's standardized residuals under each prediction, and what one step of rounding does to them."""
    known = np.isfinite(sample.scaled)
    grain = sample.scale.forward(values + recording_step(values[known])) - sample.scaled
    bases = {"across": (sample.across, known), "along": (sample.along, known & sample.linked)}
    return {
        basis: (((sample.scaled - prediction.centre) / prediction.width)[used], (grain / prediction.width)[used])
        for basis, (prediction, used) in bases.items()
        if used.any()
    }


def _furthest_out(tails: Mapping[str, Mapping[int, _Tails]], wave: Wave) -> dict[str, _Column]:
    found, positions = {}, wave.sample.positions
    for name, sides in tails.items():
        expectation, furthest = wave.expectations[name], {}
        known = np.isfinite(z := expectation.z)
        for sign, (across, along) in sides.items():
            far = np.flatnonzero(sign * z > AS_EXPECTED)
            far = far[sign * z[far] > np.where(expectation.linked[far], along.start, across.start)]
            furthest[sign] = Top.of(MOST_EXAMINED, sign * z[far], positions[far])
        sizes = _weight(wave, name) * np.where(known, expectation.expected, wave.numbers[name])
        crossings = (), *filter(wave.is_published, wave.columns[name].crossings)
        found[name] = _Column(int(known.sum()), {by: wave.file.cell_sizes(by, sizes) for by in crossings}, furthest)
    return found


def _weight(wave: Wave, name: str, places: Ints | slice = slice(None)) -> Floats | float:
    return 1.0 if name == WEIGHT else wave.sample.weight[places]


def _matches(wave: Wave, name: str, sign: int, tails: _Tails, column: _Column, part: Wave, places: Ints) -> Floats:
    """Return the logarithm of how many honest values would match each of those at some places in a part."""
    expectation = part.expectations[name].take(places)
    own, excess = tails.log_chance(sign * expectation.z, expectation), part.numbers[name][places] - expectation.expected
    fitted = np.flatnonzero(wave.fitted_on)
    fitted = fitted[np.isfinite(wave.expectations[name].take(fitted).z)]
    sample, counts = wave.expectations[name].take(fitted), []
    # The heaviest peers count one by one. Further down, one stands for its neighbours.
    ranks = np.unique(np.geomspace(1, len(fitted), MOST_PEERS).round().astype(np.intp))
    stands_for = np.diff(ranks, prepend=0)
    for by, totals in column.totals.items():
        # What one more of each value adds to its cell, as a share.
        share = _weight(wave, name, fitted) * wave.file.per_total(by, totals, fitted)
        effect = _weight(part, name, places) * part.file.per_total(by, totals, places) * np.abs(excess)
        chosen = np.argsort(-np.abs(share * sample.expected))[ranks - 1 - stands_for // 2]
        peers = sample.take(chosen)
        with np.errstate(all="ignore"):
            needed = peers.scale.forward(peers.expected + sign * effect[:, np.newaxis] / share[chosen])
            as_heavy = tails.log_chance(sign * (needed - peers.centre) / peers.width, peers)
        alike = np.nan_to_num(np.exp(np.minimum(as_heavy - own[:, np.newaxis], 0))) @ stands_for
        counts.append(own + np.log(np.maximum(alike, 1) * column.known / len(fitted)))
    return np.asarray(np.min(counts, axis=0) + np.log(len(counts)))


def _shared(log_counts: Floats) -> Floats:
    order, shared = np.argsort(log_counts), np.empty(len(log_counts))
    shared[order] = np.minimum.accumulate((log_counts[order] - np.log(np.arange(1, len(order) + 1)))[::-1])[::-1]
    return shared


def _finding(name: str, sign: int, units: Ints, value: Floats, expectation: Expectation, found: float) -> Finding:
    linked = expectation.linked[0]
    return Finding(
        rule="value.jump" if linked else "value.outlier",
        surprise=float(found),
        clause=f"with {name} far {SIDES[sign]} {'its own past' if linked else 'what was expected'}",
        column=name,
        undo=Undo.EXPECTED,
        edit=Edit(name, units, expectation.expected),
        units=units,
        slips=unit_slips(value, expectation.expected, expectation.width),
    )
