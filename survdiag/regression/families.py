"""The families of outcome beside the Gaussian, each with its canonical link."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from ..arrays import Bools, Floats, Ints

FamilyName = Literal["gaussian", "binomial", "poisson"]
GAUSSIAN: FamilyName = "gaussian"
_LARGEST_EXPONENT = 200.0


@dataclass(frozen=True)
class Family:
    """A mean and its variance, as functions of the linear predictor.

    Attributes:
        scale, ratio: What a linear predictor is, and what the exponential of a coefficient is.
        moments: The mean and the variance together, which share an exponential.
        deviance: Each unit's deviance, from its outcome and its linear predictor.
        bound: For an outcome at the edge of its range, the side that it is on. 0 for any other.
    """

    name: FamilyName
    scale: str
    ratio: str
    moments: Callable[[Floats], tuple[Floats, Floats]]
    start: Callable[[Floats], Floats]
    deviance: Callable[[Floats, Floats], Floats]
    bound: Callable[[Floats], Floats]
    invalid: Callable[[Floats], Bools]
    refusal: tuple[str, str]

    def mean(self, eta: Floats) -> Floats:
        return self.moments(eta)[0]

    def variance(self, eta: Floats) -> Floats:
        return self.moments(eta)[1]


def _exp(eta: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(eta, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


def _binomial_moments(eta: Floats) -> tuple[Floats, Floats]:
    against = _exp(-eta)
    mean = 1 / (1 + against)
    return mean, against * mean * mean


def _poisson_moments(eta: Floats) -> tuple[Floats, Floats]:
    mean = _exp(eta)
    return mean, mean


def _binomial_deviance(y: Floats, eta: Floats) -> Floats:
    against = (1 - 2 * y) * eta
    return np.asarray(2 * (np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))))


BINOMIAL = Family(
    "binomial",
    "log-odds",
    "odds_ratio",
    moments=_binomial_moments,
    start=lambda y: (2 * y - 1) * np.log(3),
    deviance=_binomial_deviance,
    bound=lambda y: 2 * y - 1,
    invalid=lambda y: (y != 0) & (y != 1),
    refusal=(
        "a binomial outcome is neither 0 nor 1",
        "Correct it or declare it in missing_codes. For other codes, name the event, as in I(y == 1).",
    ),
)
POISSON = Family(
    "poisson",
    "log rate",
    "rate_ratio",
    moments=_poisson_moments,
    start=lambda y: np.log(y + 0.1),
    deviance=lambda y, eta: np.maximum(2 * (special.xlogy(y, y) - y * eta - y + _exp(eta)), 0),
    bound=lambda y: -1.0 * (y == 0),
    invalid=lambda y: y < 0,
    refusal=("a count is negative", "Correct it, or declare it in missing_codes."),
)
FAMILIES = {family.name: family for family in (BINOMIAL, POISSON)}


@dataclass(frozen=True)
class Response:
    """The outcome of a generalized linear model, as it was observed."""

    family: Family
    y: Floats
    offset: Floats

    def take(self, positions: Ints | slice) -> "Response":
        return replace(self, y=self.y[positions], offset=self.offset[positions])

    def deviance_residual(self, eta: Floats) -> Floats:
        return np.asarray(np.sign(self.y - self.family.mean(eta)) * np.sqrt(self.family.deviance(self.y, eta)))
