"""Numbers and changes in words."""

import math

from .harm import Change


def number(value: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, with no exponent at everyday sizes."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinite" if value > 0 else "-infinite"
    if not 1e-4 <= abs(value) < 1e13:
        return f"{value + 0.0:.{digits}g}"
    rounded = float(f"{value:.{digits}g}")  # 99.9999 has the digits of 100.
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"


def recorded(value: float) -> str:
    """Write a value as the file holds it."""
    return f"{value:,.0f}" if 1e7 <= abs(value) < 1e16 else f"{value:,.7g}"


def describe_change(change: Change) -> str:
    """Write, for example, "the slope of beds falls from 81.2 to 62.0 (4.1 SE)"."""
    before, after, shift = change.before, change.after, change.shift
    verb = "falls" if after < before else "rises"
    if change.by_share:
        return f"{change.name} {verb} {_by_share(after / before - 1) if before else 'from zero'}"
    digits = next((d for d in range(3, 9) if number(before, d) != number(after, d)), 3)
    size = f"{shift:,.1f} SE" if shift >= 0.95 else f"{shift:.2f} SE"
    return f"{change.name} {verb} from {number(before, digits)} to {number(after, digits)} ({size})"


def describe_shift(change: Change) -> str:
    """Write "the slope of beds falls by 4.1 SE". The estimates with and without a unit would disclose its value."""
    verb = "falls" if change.after < change.before else "rises"
    if not change.by_share:
        return f"{change.name} {verb} by {_roughly(change.shift)} SE"
    if not change.before:
        return f"{change.name} {verb} from zero"
    return f"{change.name} {verb} by {_roughly(100 * abs(change.after / change.before - 1))}%"


def _by_share(share: float) -> str:
    return f"by {abs(share):.1%}" if abs(share) >= 0.0005 else "by under 0.1%"


def _roughly(value: float) -> str:
    return number(float(f"{value:.2g}"), 2)
