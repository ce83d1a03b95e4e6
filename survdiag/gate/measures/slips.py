"""Known slips: the mistakes of unit or sign that would put a group of values back among the rest."""

import numpy as np

from ...arrays import Bools, Floats, divide
from ...columns import looks_like_missing_code
from ..wording import recorded

CONVERSIONS = {12.0: "months and years", 2.2046: "pounds and kilograms", 2.54: "inches and centimetres"}
WRONG_SIGN = "a wrong sign"
MISSING_CODE = "an undeclared missing-value code"
_MATCH = 0.1
_LIKE_SPREAD = 1.75
_MODES_APART = 1.5


def power_of_ten(power: float) -> str:
    return f"a power of ten, {recorded(10 ** abs(power))} times too {'large' if power > 0 else 'small'}"


def near_power_of_ten(log_ratio: Floats | float) -> Bools:
    """Mark the natural logarithms of ratios that are about 10, 100, 1/10 and so on."""
    power = np.round(log_ratio / np.log(10))
    return np.asarray((power != 0) & (np.abs(log_ratio - power * np.log(10)) <= _MATCH * np.abs(power) * np.log(10)))


def slips_against_history(observed: Floats, expected: Floats) -> list[str]:
    """Name the slip, if any, that turns each unit's expected value into its observed one."""
    slips = []
    for value, ratio in zip(observed, divide(observed, expected), strict=True):
        size = np.log(abs(ratio)) if 0 < abs(ratio) < np.inf else np.nan
        if looks_like_missing_code(value) and (value < 0 or value >= 99):
            slips.append(MISSING_CODE)
        elif ratio < 0 and abs(size) < np.log(2):
            slips.append(WRONG_SIGN)
        else:
            slips.append(power_of_ten(round(size / np.log(10))) if ratio > 0 and near_power_of_ten(size) else "")
    return slips


def group_slips(group: Floats, rest: Floats, *, apart: bool = False) -> list[str]:
    """Name the slip that turns values like the `rest` into those of the `group`, then any that would do as well.

    A slip multiplies. So in logarithms the two must have a like spread, and medians that differ by its factor.
    To be `apart`, those medians must be three standard deviations from each other.
    """
    size, group, rest = len(group), group[np.abs(group) > 0], rest[np.abs(rest) > 0]
    if len(group) < max(3, size / 2 if apart else 0) or len(rest) < 3:
        return []
    (low, centre, high), (rest_low, rest_centre, rest_high) = (
        np.quantile(np.log(np.abs(values)), [0.15, 0.5, 0.85]) for values in (group, rest)
    )
    spread, rest_spread, distance = high - low, rest_high - rest_low, centre - rest_centre
    if max(spread, rest_spread) > _LIKE_SPREAD * min(spread, rest_spread):
        return []
    if np.median(group) < 0 < np.quantile(rest, 0.05):
        return [WRONG_SIGN] if abs(distance) < rest_spread / 2 else []
    if apart and abs(distance) < _MODES_APART * rest_spread:
        return []
    power = round(distance / np.log(10))
    names = {10.0 ** abs(power): power_of_ten(power)} if power else {}
    names |= {factor: f"a mix of {units}, a factor of {factor:g}" for factor, units in CONVERSIONS.items()}
    misses = {factor: abs(abs(distance) - np.log(factor)) for factor in names}
    best, *others = sorted(names, key=misses.__getitem__)
    # The spread is about two standard deviations, and a median's error is 1.25 of one over the root of the count.
    error = 0.6 * rest_spread / np.sqrt(len(group))
    if misses[best] > _MATCH * np.log(best) + (0 if apart else 2 * error):
        return []
    return [names[best], *(names[factor] for factor in others if misses[factor] <= 2 * error)]
