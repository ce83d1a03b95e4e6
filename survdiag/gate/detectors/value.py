"""Value: each amount and each weight against its expected value.

Far-out residuals are taken to have an exponential tail. A value's surprise counts the honest values that would lie as
far out *and* weigh as much in a cell. So the few large units are held to a closer limit than the many small ones.
Values that are far out together share that count, as in Benjamini and Hochberg (1995).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Bools, Floats, Ints, largest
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
from ..finding import WEIGHT, Edit, Finding, Memo, Undo, surprise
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


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    for name, expectation in ((n, e) for n, e in wave.expectations.items() if wave.examines(n)):
        residuals = _residuals(expectation, wave.numbers[name], wave.fitted_on)
        # A weight that is too small takes away no more than one unit.
        for side, sign in [("above", 1)] if name == WEIGHT else [("above", 1), ("below", -1)]:
            tails = {}
            for basis, (z, grain) in residuals.items():
                own = Tail.fitted(sign * z, grain)
                start, length = ((f"tail.{what}", name, f"{basis} {side}", "", "") for what in ("start", "length"))
                yield from (Memo(start, own.start), Memo(length, own.length))
                tails[basis] = own.learnt(wave.remembered(start), wave.remembered(length))
            rows, log_counts = _matches(wave, name, sign, tails["across"], tails.get("along", tails["across"]))
            log_counts -= TENFOLD * evidence(expectation.residual[rows], expectation.width[rows])
            surprises = surprise(_shared(log_counts), len(wave.expectations))
            told = (surprises >= least) & ~wave.blamed_on_another(name, rows)
            yield from (_finding(wave, name, side, *pair) for pair in zip(rows[told], surprises[told], strict=True))


def _residuals(expectation: Expectation, values: Floats, fitted_on: Bools) -> dict[str, tuple[Floats, Floats]]:
    """Return the sample's standardized residuals under each prediction, and what one step of rounding does to them."""
    known = np.isfinite(expectation.scaled) & fitted_on
    grain = expectation.scale.forward(values + recording_step(values[known])) - expectation.scaled
    bases = {"across": (expectation.across, known), "along": (expectation.along, known & expectation.linked)}
    return {
        basis: (((expectation.scaled - prediction.centre) / prediction.width)[used], (grain / prediction.width)[used])
        for basis, (prediction, used) in bases.items()
        if used.any()
    }


def _matches(wave: Wave, name: str, sign: int, across: Tail, along: Tail) -> tuple[Ints, Floats]:
    """Return the rows that lie furthest out, and the logarithm of how many honest values would match each."""
    expectation, values = wave.expectations[name], wave.numbers[name]
    z, linked, width, expected = sign * expectation.z, expectation.linked, expectation.width, expectation.expected

    def log_chance(z: Floats, units: Ints) -> Floats:
        return np.where(linked[units], along.log_chance(z, width[units]), across.log_chance(z, width[units]))

    rows = np.flatnonzero(z > np.maximum(np.where(linked, along.start, across.start), AS_EXPECTED))
    rows = rows[largest(z[rows], MOST_EXAMINED)]
    known = np.isfinite(z)
    sample, own, counts = np.flatnonzero(known & wave.fitted_on), log_chance(z[rows], rows), []
    # The heaviest peers count one by one. Further down, one stands for its neighbours.
    ranks = np.unique(np.geomspace(1, len(sample), MOST_PEERS).round().astype(np.intp))
    stands_for = np.diff(ranks, prepend=0)
    weight = np.ones(len(z)) if name == WEIGHT else wave.sample.weight
    for by in ((), *(by for by in wave.columns[name].crossings if wave.is_published(by))):
        # What one more of each value adds to its cell, as a share.
        part = weight * wave.file.per_cell_total(by, weight * np.where(known, expected, values))
        effect = part[rows] * np.abs(values[rows] - expected[rows])
        peers = sample[np.argsort(-np.abs(part * expected)[sample])[ranks - 1 - stands_for // 2]]
        with np.errstate(all="ignore"):
            needed = expectation.scale.forward(expected[peers] + sign * effect[:, np.newaxis] / part[peers])
            as_heavy = log_chance(sign * (needed - expectation.centre[peers]) / width[peers], peers)
        alike = np.nan_to_num(np.exp(np.minimum(as_heavy - own[:, np.newaxis], 0))) @ stands_for
        counts.append(own + np.log(np.maximum(alike, 1) * known.sum() / len(sample)))
    return rows, np.min(counts, axis=0) + np.log(len(counts))


def _shared(log_counts: Floats) -> Floats:
    order, shared = np.argsort(log_counts), np.empty(len(log_counts))
    shared[order] = np.minimum.accumulate((log_counts[order] - np.log(np.arange(1, len(order) + 1)))[::-1])[::-1]
    return shared


def _finding(wave: Wave, name: str, side: str, row: int, found: float) -> Finding:
    expectation, units = wave.expectations[name], np.array([row])
    linked = expectation.linked[row]
    return Finding(
        rule="value.jump" if linked else "value.outlier",
        surprise=float(found),
        clause=f"with {name} far {side} {'its own past' if linked else 'what was expected'}",
        column=name,
        undo=Undo.EXPECTED,
        edit=Edit(name, units, expectation.expected[units]),
        units=units,
        slips=unit_slips(wave.numbers[name][units], expectation.expected[units], expectation.width[units]),
    )
