"""An axis that survives a gross value: its scale, its range and its ticks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats

_SQUASHED = 12
_MARGIN = 0.06
_MOST_TICKS = 6
_SAMPLED = 20_000


@dataclass
class Axis:
    """With a `knee`, the axis is linear up to about that size and logarithmic beyond. `low` and `high` are as drawn."""

    name: str = ""
    knee: float = 0.0
    logarithmic: bool = False
    names: Sequence[str] | None = None
    reversed: bool = False
    window: tuple[float, float] | None = None
    _ends: list[float] = field(default_factory=list)

    def make_room(self, values: Floats) -> None:
        """Bend the axis if a few values would flatten the rest."""
        sizes = np.abs(values[np.isfinite(values)])
        bulk = float(np.quantile(sizes[:: len(sizes) // _SAMPLED + 1], 0.95)) if len(sizes) else 0.0
        if bulk > 0 and sizes.max() >= _SQUASHED * bulk and self.window is None:
            self.knee = 10.0 ** math.ceil(math.log10(bulk)) / 2

    def drawn(self, values: Floats | Sequence[float] | float) -> Floats:
        array = np.asarray(values, dtype=np.float64)
        if self.logarithmic:
            return np.log(np.where(array > 0, array, np.nan))
        return np.arcsinh(array / self.knee) if self.knee else array

    def values(self, drawn: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(drawn) if self.logarithmic else self.knee * np.sinh(drawn) if self.knee else drawn

    def between(self, low: float, high: float) -> Floats:
        """Return values that are evenly spaced as drawn, so that a straight line bends with the axis."""
        start, end = self.drawn([low, high]).tolist()
        return self.values(np.linspace(start, end, 41))

    def cover(self, values: Floats | Sequence[float]) -> None:
        drawn = self.drawn(values)
        if len(drawn := drawn[np.isfinite(drawn)]):
            self._ends += [float(drawn.min()), float(drawn.max())]

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the axis, as drawn."""
        low, high = self.window or (min(self._ends, default=0.0), max(self._ends, default=1.0))
        margin = 0.5 if self.names is not None else _MARGIN * (high - low) or abs(low) / 10 or 1.0
        return (high + margin, low - margin) if self.reversed else (low - margin, high + margin)

    @property
    def title(self) -> str:
        return self.name + " (log tails)" * bool(self.knee)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        if self.names is not None:
            return [(float(place), name) for place, name in enumerate(self.names)]
        low, high = self.values(np.array(sorted(self.limits))).tolist()
        if self.logarithmic or self.knee:
            least = math.log10(low if self.logarithmic else 2 * self.knee)
            powers = 10.0 ** np.arange(math.floor(least + 1e-9), math.log10(max(-low, high)) + 1)
            sides = [powers[(sign * powers >= low) & (sign * powers <= high)] * sign for sign in (-1, 1)]
            every = -(-sum(map(len, sides)) // _MOST_TICKS) or 1
            values = [*sides[0][::every][::-1], *([0.0] if low < 0 < high else []), *sides[1][::every]]
            if len(values) > 1:
                return [(float(value), _tick(value)) for value in values]
        rough = (high - low) / _MOST_TICKS
        step = next(size for k in (1, 2, 5, 10) if (size := k * 10.0 ** math.floor(math.log10(rough))) >= rough)
        return [(k * step, _tick(k * step)) for k in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _tick(value: float) -> str:
    for size, unit, suffix in ((1e9, 1e9, "bn"), (1e6, 1e6, "m"), (1e4, 1e3, "k")):
        if size <= abs(value) < 1e13:
            return f"{value / unit:,.5g}{suffix}"
    return f"{value + 0.0:,.5g}"
