"""What every variance estimator offers a regression."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints


@dataclass(frozen=True)
class Covariance:
    """The covariance of coefficients on an orthonormal basis.

    `lost` maps each replicate that could not estimate them to a direction that it could not see.
    """

    matrix: Floats
    lost: tuple[tuple[str, Floats], ...] = ()


class VarianceEstimator(ABC):
    """A variance estimator for the units of one domain. Units outside it contribute zero."""

    @abstractmethod
    def restrict(self, positions: Ints) -> "VarianceEstimator":
        """Return the estimator for the subdomain at these ascending positions, under the same design."""

    @abstractmethod
    def of_totals(self, weighted: Floats) -> Floats:
        """Return the (k, k) covariance of the column totals of `weighted` (n, k), which carries the weights."""

    @abstractmethod
    def degrees_of_freedom(self) -> int: ...

    def of_coefficients(self, basis: Floats, residual: Floats) -> Covariance:
        """Return Binder's sandwich. On an orthonormal basis its bread is the identity.

        Both `basis` (n, p) and `residual` (n) carry the root of the weights.
        """
        return Covariance(self.of_totals(basis * residual[:, np.newaxis]))
