"""A small picture of one figure: its released waves, this file, and this file put right."""

from collections.abc import Sequence
from itertools import dropwhile

import numpy as np

from ...gate.harm import Change
from ..content import Picture
from ..wording import figure
from .scene import BULK, GUIDE, MARKED, short
from .svg import picture_of, stroke, text

_WIDTH, _HEIGHT = 220, 72
_LEFT, _RIGHT, _TOP, _BOTTOM = 8, 150, 8, 51
_LINE = 11
_SQUASHED = 30


def past_picture(past: Sequence[tuple[str, float]], change: Change, *, put_right: bool) -> Picture | None:
    """Unless `put_right`, the harm was measured against the last wave, which is in the picture already."""
    past = list(dropwhile(lambda pair: not np.isfinite(pair[1]), past))
    values = np.array([*(value for _, value in past), change.before, change.after if put_right else np.nan])
    known = np.isfinite(values)
    if not known[:-2].any() or not known[-2]:
        return None
    logarithmic = bool(np.nanmin(values) > 0 and np.nanmax(values) > _SQUASHED * np.nanmin(values))
    drawn = np.log(values) if logarithmic else values
    low, high = drawn[known].min(), drawn[known].max()
    down = _BOTTOM - (drawn - low) / (high - low or 1) * (_BOTTOM - _TOP)
    across = np.append(np.linspace(_LEFT, _RIGHT, len(past) + 1), _RIGHT)
    points = [f"{x:.0f} {y:.0f}" for x, y in zip(across[known], down[known], strict=True)]
    earlier, (filed, *mended) = points[: known[:-2].sum()], points[known[:-2].sum() :]
    parts = [stroke("M" + "L".join(earlier), BULK, 1.1, "-"), stroke(f"M{earlier[-1]}L{filed}", MARKED, 1.1, "-")]
    parts += [stroke(f"M{earlier[-1]}L{point}", GUIDE, 0.8, ":") for point in mended]
    parts += [_dot(point, BULK, 5) for point in earlier]
    parts += [_dot(point, GUIDE, 8) + _dot(point, "#fff", 5) for point in mended]
    parts.append(f'<path d="M{filed}m0 -5l5 5 -5 5 -5 -5z" fill="{MARKED}"/>')
    parts.append(text(_RIGHT + 9, down[-2] + 4, "this file", "start", f'fill="{MARKED}"'))
    if mended and abs(down[-1] - down[-2]) >= _LINE:
        parts.append(text(_RIGHT + 9, down[-1] + 4, "put right", "start", f'fill="{GUIDE}"'))
    span = " to ".join(dict.fromkeys(short(wave, 12) for wave, _ in (past[0], past[-1])))
    parts.append(text(_LEFT - 4, _HEIGHT - 3, span + ", log scale" * logarithmic, "start", f'fill="{GUIDE}"'))
    told = "; ".join(f"{wave}: {figure(value)}" for wave, value in past if np.isfinite(value))
    return picture_of(parts, _WIDTH, _HEIGHT, f"Its past. {told}; this file: {figure(change.before)}.")


def _dot(point: str, colour: str, size: int) -> str:
    return f'<path d="M{point}h0" stroke="{colour}" stroke-width="{size}" stroke-linecap="round"/>'
