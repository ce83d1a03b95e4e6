"""Group: units that stand apart together, in a column or in its residuals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...arrays import Bools, Floats, Ints, divide
from ..columns import ColumnKind
from ..constants import AS_BEFORE, AS_EXPECTED, FEW_UNITS, FEWEST_UNITS, FITTED_UNITS, ROUND_NUMBERS
from ..exhibits import Distributions
from ..finding import NO_UNITS, WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import factor_slip, unit_slips
from ..waves import Wave
from .separation import recording_step, separations


def detect(wave: Wave) -> Iterator[Finding | Memo]:
    """A group of several units is nothing new if the last released wave had one that weighed about as much."""
    for name in filter(wave.examines, wave.numbers):
        values = wave.measured(name)
        if np.isnan(values[wave.fitted_on]).all():
            continue
        median = np.nanquantile(values[wave.fitted_on], 0.5, method="lower")
        expected = wave.expectations[name].expected if name in wave.expectations else np.full(len(values), median)
        for side, sign in [("above", 1)] if name == WEIGHT else [("above", 1), ("below", -1)]:
            key, heaviest = ("group.apart", name, side, "", ""), 0.0
            for units, p_value in _groups(wave, name, sign, sign * (values - median)):
                size = _share_of_total(wave, name, units, expected) if len(units) >= FEWEST_UNITS else 0.0
                heaviest = max(heaviest, size)
                if not (size and wave.as_before(key, size)):
                    found = surprise(np.log(max(p_value, 1e-300)), len(wave.numbers))
                    finding = _finding(wave, name, side, units, expected, found)
                    yield _zeros(finding) if wave.last is None and not np.median(values[units]) else finding
            yield Memo(key, heaviest)


def _groups(wave: Wave, name: str, sign: int, distance: Floats) -> Iterator[tuple[Ints, float]]:
    """Yield the groups to one side, by their `distance` from the median and then by their residuals."""
    step, found = recording_step(distance[wave.fitted_on & ~np.isnan(distance)]), wave.expectations.get(name)
    vouched = _vouched_for(wave, name)
    if wave.columns[name].kind == ColumnKind.SCORE:
        # The median can be the end of the scale, and a stray value needs others to stand apart from.
        distance = np.maximum(distance, step)
        for units, p_value in _separated(distance, step, vouched, wave.fitted_on):
            if distance[units].min() > ROUND_NUMBERS * distance[distance < distance[units].min()].max():
                yield units, p_value
        return
    yield from _separated(distance, step, vouched, wave.fitted_on)
    if found is None:
        return
    # A large group widens the spread, which then vouches for part of it. So it stands or falls as a whole.
    for units, p_value in _separated(sign * found.z + 1, 0, np.zeros_like(vouched), wave.fitted_on):
        # Where one column nearly determines another, honest units form modes a short step out.
        far = sign * found.residual[units] >= np.log(ROUND_NUMBERS)
        own = far & ~wave.blamed_on_another(name, units)
        if 2 * (own & ~vouched[units]).sum() > (~vouched[units]).sum():
            # In a large group a few have another odd answer by chance. Left out, they would mask its harm.
            yield units[far if len(units) > FEW_UNITS else own], p_value


def _vouched_for(wave: Wave, name: str) -> Bools:
    """Mark the values that their own past accounts for, or the spec's predictors, or for a weight its stratum."""
    values, found = wave.numbers[name], wave.expectations.get(name)
    vouched = np.zeros(len(values), dtype=bool)
    if found is not None:
        by_design = name == WEIGHT and bool(wave.sample.design.strata)
        vouched = (found.anchored | by_design) & (np.abs(found.z) < AS_EXPECTED)
    for last in wave.panel.past(name)[:1] if name in wave.linked else ():
        vouched |= (divide(values, last) < AS_BEFORE) & (divide(values, last) > 1 / AS_BEFORE)
    return vouched


def _separated(score: Floats, step: float, vouched: Bools, sample: Bools) -> Iterator[tuple[Ints, float]]:
    """Yield each group without those beyond it. In a large file the top shows small groups, and the sample large."""
    known, edges, taken = ~np.isnan(score), list[tuple[float, float]](), vouched.copy()
    for units in (known, known & sample) if known.sum() > FITTED_UNITS else (known,):
        edges += separations(np.sort(score[units & (score > 0)])[::-1][:FITTED_UNITS], int(units.sum()), step)
    for edge, p_value in sorted(edges, reverse=True):
        if len(group := np.flatnonzero((score >= edge) & ~taken)):
            taken[group] = True
            yield group, p_value


def _share_of_total(wave: Wave, name: str, units: Ints, expected: Floats) -> float:
    """Return how far a group takes its column's total, as a share of the expected one."""
    weight, values = np.ones(len(expected)) if name == WEIGHT else wave.sample.weight, wave.numbers[name]
    whole = np.abs(weight * expected)[~np.isnan(values)].sum() or weight.sum()
    return float(weight[units] @ np.abs(values - expected)[units] / whole)


def _zeros(group: Finding) -> Finding:
    """Many honest amounts are either zero or far from it. Only a released wave can show that these are not."""
    sentence = f"The zeros of {group.column} lie far from its other values. If they are real, declare them legitimate."
    return replace(
        group, rule="group.zeros", sentence=sentence, clause="", undo=None, edit=None, units=NO_UNITS, slips=()
    )


def _finding(wave: Wave, name: str, side: str, units: Ints, expected: Floats, found: float) -> Finding:
    """A slip that fits the whole group is named for each of its units."""
    values, exhibit = wave.numbers[name], None
    width = wave.expectations[name].width[units] if name in wave.expectations else np.zeros(1)
    slips = unit_slips(values[units], expected[units], width)
    if len(units) >= FEWEST_UNITS:
        ratio = float(np.median(divide(values[units], expected[units])))
        common = factor_slip(np.log(ratio)) if ratio > 0 and abs(np.log(ratio)) > AS_EXPECTED * np.median(width) else ""
        slips = (common,) if common else slips
        exhibit = Distributions.of(name, {"the other units": np.delete(values, units), "the group": values[units]})
    linked = name in wave.expectations and wave.expectations[name].linked[units].all()
    against = f"{'their' if len(units) > 1 else 'its'} own past" if linked else "the rest"
    return Finding(
        rule="group.apart",
        surprise=float(found),
        clause=f"with {name} far {side} {against}",
        column=name,
        level=side,
        undo=Undo.EXPECTED,
        edit=Edit(name, units, expected[units]),
        units=units,
        slips=slips,
        exhibit=exhibit,
    )
