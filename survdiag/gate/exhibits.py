"""The numbers behind the picture of a finding. The report draws them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints

_POINTS = 400


@dataclass(frozen=True)
class Distributions:
    """One column in two sets of units, each as evenly spaced quantiles, by the set's name."""

    column: str
    quantiles: dict[str, Floats]

    @classmethod
    def of(cls, column: str, sets: dict[str, Floats]) -> "Distributions":
        levels = (np.arange(_POINTS) + 0.5) / _POINTS
        known = {name: values[np.isfinite(values)] for name, values in sets.items()}
        return cls(column, {name: np.quantile(v, levels, method="nearest") for name, v in known.items() if len(v)})


@dataclass(frozen=True)
class Peers:
    """One measure of every batch, the limits within which each was expected, and the batches out of line."""

    measure: str
    batches: str
    labels: Sequence[str]
    values: Floats
    low: Floats
    high: Floats
    marked: Ints
    ratios: bool = False

    @classmethod
    def about_median(
        cls,
        measure: str,
        batches: str,
        labels: Sequence[str],
        deviation: Floats,
        limit: Floats,
        marked: Ints,
        *,
        logs: bool,
    ) -> "Peers":
        """Show deviations from the median batch, as ratios if they are in `logs`."""
        if logs:
            values, low, high = np.exp(np.clip([deviation, -limit, limit], -50, 50))
            return cls(f"{measure}, as a multiple of the median's", batches, labels, values, low, high, marked, True)
        return cls(f"{measure}, as a score about the median's", batches, labels, deviation, -limit, limit, marked)


@dataclass(frozen=True)
class AcrossWaves:
    """One statistic in each wave, this one last, and the range within which this one was expected."""

    measure: str
    waves: Sequence[str]
    values: Floats
    low: float
    high: float


Exhibit = Distributions | Peers | AcrossWaves
