"""Known slips: the mistakes of unit or sign that explain a difference, and make it more surprising."""

import numpy as np

from ..arrays import Floats, divide
from ..columns import looks_like_missing_code
from .constants import LEAST_SPREAD, SLIP_MATCH
from .expectation import TENFOLD
from .wording import recorded

CONVERSIONS = {12.0: "months and years", 2.2046: "pounds and kilograms", 2.54: "inches and centimetres"}
WRONG_SIGN = "a wrong sign"
MISSING_CODE = "an undeclared missing-value code"
SWAPPED = "two codes swapped"
WRONG_ROWS = "a merge or a sort that put values on the wrong rows"

_WIDTHS_OUT = 5


def factor_slip(log_ratio: float, width: float = 0.0) -> str:
    """Name the slip that multiplies by about this much. A ratio known only to a `width` cannot tell a conversion."""
    if not np.isfinite(log_ratio):
        return ""
    size, names = abs(log_ratio), dict[float, str]()
    if power := min(round(size / TENFOLD), 15):
        too = "large" if log_ratio > 0 else "small"
        names[power * TENFOLD] = f"a power of ten, {recorded(10.0**power)} times too {too}"
    if not width:
        names |= {np.log(factor): f"a mix of {units}, a factor of {factor:g}" for factor, units in CONVERSIONS.items()}
    nearest = min(names, key=lambda known: abs(size - known), default=np.nan)
    return names[nearest] if abs(size - nearest) <= max(SLIP_MATCH * nearest, 2 * width) else ""


def unit_slips(observed: Floats, expected: Floats, width: Floats | float = 0.0) -> tuple[str, ...]:
    """Name the slip, if any, that turns each unit's expected value into its observed one.

    Any long tail is some multiple of the rest, so a factor is named only far beyond the `width` of honest values,
    and only if that is narrow enough to tell one power of ten from the next.
    """
    slips, ratios = [], divide(observed, expected)
    for value, ratio, own in np.broadcast(observed, ratios, width):
        if looks_like_missing_code(value) and (value < 0 or value >= 99):
            slips.append(MISSING_CODE)
        elif ratio > 0 and abs(np.log(ratio)) > _WIDTHS_OUT * own and own < TENFOLD / 4:
            slips.append(factor_slip(np.log(ratio), max(own, LEAST_SPREAD)))
        else:
            slips.append(WRONG_SIGN if 0.5 < -ratio < 2 else "")
    return tuple(slips)


def evidence(log_ratio: Floats, spread: Floats) -> Floats:
    """Return the surprise that a power of ten adds: an honest difference seldom lands within a spread of one.

    A ratio beyond tenfold counts for as much, so that a larger error is never the milder.
    """
    reached = np.abs(log_ratio) >= TENFOLD - np.minimum(2 * spread, 2 * SLIP_MATCH * TENFOLD)
    return np.where(reached, np.log10(np.maximum(TENFOLD / (2 * spread), 1)), 0)
