"""A second mode at ten times the first, which can lie wholly inside a long tail.

This is the model of Di Zio, Guarnera and Luzi (2005), "Editing systematic unity measure errors through mixture
modelling": in logarithms, two normal laws of one spread that lie log 10 apart. Its honest rival is a normal law plus
an exponential one, as in Reed and Jorgensen (2004), "The double Pareto-lognormal distribution". The lowest quarter of
the values is censored, since amounts trail off towards zero in ways that say nothing of their top.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats

FEWEST_UNITS = 50
# Twice the log likelihood ratio that it takes. In a large file any departure is significant, so n is capped.
LEAST_EVIDENCE, MOST_COUNTED, MOST_AGAINST_A_TAIL = 10, 200, 1_000
SPREADS_APART = 3.5
_OTHER_FACTORS = np.array([0.5, 2])
_CENSORED, _BINS, _NARROWEST = 0.25, 24, 0.1
_SHARES = np.array([0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3])
_TAILS = np.geomspace(0.1, 6, 16)
_GRID, _ZOOMS = np.linspace(-1, 1, 9), 4

# Given distances from a centre and a spread, the share of values below each, for every value of a third parameter.
Law = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Mode:
    """The logarithms above `edge` likelier belong to it. If it is `distinct`, no tail or other factor would do."""

    edge: float
    distinct: bool


class _Fit(NamedTuple):
    """`third` is the place of the law's best third parameter."""

    likelihood: float
    centre: float
    spread: float
    third: int


def upper_mode(logs: Floats, factor: float) -> Mode | None:
    """Look for a mode at some multiple of the rest. NaN takes no part."""
    known, shift = logs[~np.isnan(logs)], np.log(factor)
    if len(known) < FEWEST_UNITS or known.max() < np.median(known) + shift / 2:
        return None
    low, high = np.quantile(known, [_CENSORED, 0.75])
    if high - low < _NARROWEST:
        return None
    # Values far above both modes fit neither. They stand apart on other scores.
    edges = np.linspace(low, min(known.max(), high + 2 * shift), _BINS)
    shares = np.bincount(np.searchsorted(edges, known), minlength=_BINS + 1) / len(known)
    fit = partial(_fit, edges, shares, high - low)
    two = fit(partial(_two_modes, shift))

    def evidence_against(rival: Law, most_counted: int) -> float:
        return 2 * min(len(known), most_counted) * (two.likelihood - fit(rival).likelihood)

    distinct = (
        SPREADS_APART * two.spread <= shift
        and evidence_against(_long_tail, MOST_AGAINST_A_TAIL) >= LEAST_EVIDENCE
        and all(
            two.likelihood > fit(partial(_two_modes, other)).likelihood for other in np.log(factor * _OTHER_FACTORS)
        )
    )
    if not distinct and evidence_against(_one_mode, MOST_COUNTED) < LEAST_EVIDENCE:
        return None
    odds = (1 - _SHARES[two.third]) / _SHARES[two.third]
    return Mode(two.centre + shift / 2 + two.spread**2 * np.log(odds) / shift, bool(distinct))


def _one_mode(distance: Floats, spread: Floats) -> Floats:
    return np.asarray(special.ndtr(distance / spread)[np.newaxis])


def _two_modes(shift: float, distance: Floats, spread: Floats) -> Floats:
    lower, upper = (special.ndtr((distance - at) / spread) for at in (0, shift))
    return np.asarray(lower + np.multiply.outer(_SHARES, upper - lower))


def _long_tail(distance: Floats, spread: Floats) -> Floats:
    """The exponential part's mean is some multiple of the normal part's spread. The two share out the variance."""
    tail = _TAILS.reshape(-1, 1, 1, 1)
    z = distance / spread * np.hypot(1, tail) + tail * np.log(2)
    return np.asarray(special.ndtr(z) - np.exp(0.5 / tail**2 - z / tail + special.log_ndtr(z - 1 / tail)))


def _fit(edges: Floats, shares: Floats, width: float, law: Law) -> _Fit:
    """Maximize the mean log likelihood of binned values, on ever finer grids."""
    best = _Fit(-np.inf, edges[0] + width / 2, 0.7 * width, 0)
    for reach in 3.0 ** -np.arange(_ZOOMS):
        centres, spreads = best.centre + reach * width / 2 * _GRID, best.spread * np.exp(1.5 * reach * _GRID)
        below = law(edges - centres[:, None, None], spreads[:, None])
        likelihood = np.log(np.diff(below, prepend=0, append=1).clip(0) + 1e-12) @ shares
        third, i, j = np.unravel_index(likelihood.argmax(), likelihood.shape)
        best = _Fit(float(likelihood.max()), float(centres[i]), float(spreads[j]), int(third))
    return best
