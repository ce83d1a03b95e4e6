"""Group: units that stand apart together, in a column or in its residuals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from ...merging import Range, Top
from ..columns import ColumnKind
from ..constants import AS_BEFORE, AS_EXPECTED, FEW_UNITS, FEWEST_UNITS, FITTED_UNITS, ROUND_NUMBERS
from ..exhibits import Distributions
from ..finding import NO_UNITS, SIDES, WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import factor_slip, unit_slips
from ..versions import within
from ..waves import Wave
from .separation import recording_step, separations

Members = Callable[[Wave], Ints]


@dataclass(frozen=True)
class _Axis:
    """One side of a column: its distances from the `median`, recorded to a `step`, or else its residuals."""

    name: str
    sign: int
    median: float
    step: float
    of_residuals: bool = False

    def scores(self, wave: Wave) -> Floats:
        if self.of_residuals:
            return self.sign * wave.expectations[self.name].z + 1
        distance = self.sign * (wave.measured(self.name) - self.median)
        # The median can be the end of the scale, and a stray value needs others to stand apart from.
        return np.maximum(distance, self.step) if wave.columns[self.name].kind == ColumnKind.SCORE else distance

    def expected(self, wave: Wave, places: Ints) -> Floats:
        found = wave.expectations.get(self.name)
        return found.take(places).expected if found else np.full(len(places), self.median)


class _Scores(NamedTuple):
    known: int
    top: Top
    of_the_sample: list[Floats]


@dataclass(frozen=True)
class _Group:
    """The units whose scores reach an `edge`, without those `beyond` the next."""

    axis: _Axis
    edge: float
    beyond: float

    def places(self, wave: Wave) -> Ints:
        """A large group widens the spread, which then vouches for part of it. So one of residuals stands whole."""
        scores = self.axis.scores(wave)
        places = np.flatnonzero((scores >= self.edge) & ~(scores >= self.beyond))
        return places if self.axis.of_residuals else places[~_vouched_for(wave, self.axis.name, places)]

    def far_out(self, wave: Wave) -> tuple[Ints, Bools, Bools]:
        """Return its places, and mark those that are far out, and those of them that no other answer accounts for.

        Where one column nearly determines another, honest units form modes a short step out.
        """
        places, name = self.places(wave), self.axis.name
        far = self.axis.sign * wave.expectations[name].take(places).residual >= np.log(ROUND_NUMBERS)
        return places, far, far & ~wave.blamed_on_another(name, places)


def detect(wave: Wave) -> Iterator[Finding | Memo]:
    """A group of several units is nothing new if the last released wave had one that weighed about as much."""
    axes = [axis for name in filter(wave.examines, wave.numbers) for axis in _axes(wave, name)]
    heaviest = {("group.apart", axis.name, SIDES[axis.sign], "", ""): 0.0 for axis in axes}
    for axis, scores in zip(axes, wave.gather(partial(_scores, axes), "looking for groups"), strict=True):
        key = "group.apart", axis.name, SIDES[axis.sign], "", ""
        for group, p_value in _separated(axis, scores):
            if (members := _members(wave, group)) is None:
                continue
            edit = wave.edit(axis.name, partial(_put_right, axis, members))
            size = _share_of_total(wave, axis, members) if edit.count >= FEWEST_UNITS else 0.0
            heaviest[key] = max(heaviest[key], size)
            if edit.count and not (size and wave.as_before(key, size)):
                yield _finding(wave, axis, edit, surprise(np.log(max(p_value, 1e-300)), len(wave.numbers)))
    yield from (Memo(*pair) for pair in heaviest.items())


def _axes(wave: Wave, name: str) -> Iterator[_Axis]:
    sample = wave.measured(name)[wave.fitted_on]
    if len(sample := sample[~np.isnan(sample)]):
        median = float(np.quantile(sample, 0.5, method="lower"))
        for sign in [1] if name == WEIGHT else [1, -1]:
            yield _Axis(name, sign, median, recording_step(sign * (sample - median)))
            yield from [_Axis(name, sign, median, 0, of_residuals=True)] * (name in wave.expectations)


def _scores(axes: Sequence[_Axis], wave: Wave) -> tuple[_Scores, ...]:
    found, positions = [], wave.sample.positions
    for scores in (axis.scores(wave) for axis in axes):
        top = Top.of(FITTED_UNITS, scores, positions)
        found.append(_Scores(int((~np.isnan(scores)).sum()), top, [scores[wave.fitted_on]]))
    return tuple(found)


def _separated(axis: _Axis, scores: _Scores) -> Iterator[tuple[_Group, float]]:
    """Yield each group with its p-value. In a large file the top shows small groups, and the sample large."""
    top, beyond = scores.top.values, np.nan
    edges = list(separations(top[top > 0], scores.known, axis.step))
    if scores.known > FITTED_UNITS:
        sample = np.concatenate(scores.of_the_sample)
        ordered = np.sort(sample[sample > 0])[::-1][:FITTED_UNITS]
        edges += separations(ordered, int((~np.isnan(sample)).sum()), axis.step)
    for edge, p_value in sorted(edges, reverse=True):
        yield _Group(axis, edge, beyond), p_value
        beyond = edge


def _members(wave: Wave, group: _Group) -> Members | None:
    """Return the function that finds the units to blame, unless the group is too weak for any."""
    axis, doing = group.axis, f"examining a group in {group.axis.name}"
    if axis.of_residuals:
        count, doubted, unexplained = wave.gather(partial(_accounted_for, group), doing)
        # In a large group a few have another odd answer by chance. Left out, they would mask its harm.
        return partial(_far_out, group, count > FEW_UNITS) if 2 * unexplained > doubted else None
    if wave.columns[axis.name].kind == ColumnKind.SCORE:
        least = wave.gather(lambda part: Range.of(axis.scores(part)[group.places(part)]), doing).least
        next_below = wave.gather(lambda part: Range.of((own := axis.scores(part))[own < least]), doing).greatest
        if not np.inf > least > ROUND_NUMBERS * next_below:
            return None
    return group.places


def _accounted_for(group: _Group, wave: Wave) -> tuple[int, int, int]:
    places, _, own = group.far_out(wave)
    doubted = ~_vouched_for(wave, group.axis.name, places)
    return len(places), int(doubted.sum()), int((own & doubted).sum())


def _far_out(group: _Group, is_large: bool, wave: Wave) -> Ints:
    places, far, own = group.far_out(wave)
    return places[far if is_large else own]


def _vouched_for(wave: Wave, name: str, places: Ints) -> Bools:
    """Mark the values that their own past accounts for, or the spec's predictors, or for a weight its stratum."""
    vouched = np.zeros(len(places), dtype=bool)
    if name in wave.expectations:
        found, by_design = wave.expectations[name].take(places), name == WEIGHT and bool(wave.sample.design.strata)
        vouched = (found.anchored | by_design) & (np.abs(found.z) < AS_EXPECTED)
    for last in wave.panel.past(name, 1) if name in wave.linked else ():
        ratio = divide(wave.numbers[name][places], last[places])
        vouched |= (ratio < AS_BEFORE) & (ratio > 1 / AS_BEFORE)
    return vouched


def _put_right(axis: _Axis, members: Members, wave: Wave) -> tuple[Ints, Floats]:
    return (places := members(wave)), axis.expected(wave, places)


def _share_of_total(wave: Wave, axis: _Axis, members: Members) -> float:
    """Return how far a group takes its column's total, as a share of the expected one."""

    def totals(part: Wave) -> Floats:
        values, places = part.numbers[axis.name], members(part)
        weight = np.ones(len(values)) if axis.name == WEIGHT else part.sample.weight
        known = np.flatnonzero(~np.isnan(values))
        apart = weight[places] @ np.abs(values[places] - axis.expected(part, places))
        return np.array([apart, weight[known] @ np.abs(axis.expected(part, known)), weight.sum()])

    apart, whole, weight = wave.gather(totals, f"weighing a group in {axis.name}")
    return float(apart / (whole or weight))


def _zeros(group: Finding) -> Finding:
    """Many honest amounts are either zero or far from it. Only a released wave can show that these are not."""
    sentence = f"The zeros of {group.column} lie far from its other values. If they are real, declare them legitimate."
    return replace(
        group, rule="group.zeros", sentence=sentence, clause="", undo=None, edit=None, units=NO_UNITS, slips=()
    )


def _finding(wave: Wave, axis: _Axis, edit: Edit, found: float) -> Finding:
    """A slip that fits the whole group is named for each of its units."""
    name, (part, places), exhibit = axis.name, wave.holding(edit.rows), None
    values = part.numbers[name][places]
    expectation = part.expectations[name].take(places) if name in part.expectations else None
    width = expectation.width if expectation else np.zeros(1)
    slips = unit_slips(values, edit.values, width)
    if len(values) >= FEWEST_UNITS:
        ratio = float(np.median(divide(values, edit.values)))
        common = factor_slip(np.log(ratio)) if ratio > 0 and abs(np.log(ratio)) > AS_EXPECTED * np.median(width) else ""
        slips, others = (common,) if common else slips, wave.fitted_on.copy()
        others[within(wave.sample, edit)[0]] = False
        exhibit = Distributions.of(name, {"the other units": wave.numbers[name][others], "the group": values})
    linked = expectation is not None and expectation.linked.all()
    against = f"{'their' if len(values) > 1 else 'its'} own past" if linked else "the rest"
    group = Finding(
        rule="group.apart",
        surprise=float(found),
        clause=f"with {name} far {SIDES[axis.sign]} {against}",
        column=name,
        level=SIDES[axis.sign],
        undo=Undo.EXPECTED,
        edit=edit,
        units=edit.rows,
        slips=slips,
        exhibit=exhibit,
    )
    return _zeros(group) if wave.last is None and not np.median(values) else group
