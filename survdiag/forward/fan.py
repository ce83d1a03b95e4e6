"""The fan plot: the score test of a power transformation, along a forward search on each transformed outcome.

Atkinson and Riani, "Robust Diagnostic Regression Analysis". The score is minus the t statistic of the constructed
variable. Here the fit and the geometric mean are weighted, and the standard error follows the design.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats, Ints, divide
from ..errors import refuse
from ..regression.fitting import Fit
from .search import routine_search

POWERS = {-1.0: "1/{}", -0.5: "1/sqrt({})", 0.0: "log({})", 0.5: "sqrt({})", 1.0: "{}"}
LIMIT = float(special.ndtri(0.995))
_STEPS = 40


@dataclass(frozen=True)
class Fan:
    """`scores` has a row for each monitored subset size m, and a column for each power."""

    outcome: str
    scores: pd.DataFrame

    @property
    def power(self) -> float:
        """The power whose score is smallest over the last quarter of the search, so that no few units decide.

        If the whole sample accepts any power, only those compete.
        """
        late = self.scores.loc[0.75 * self.scores.index[-1] :].abs()
        accepted = late.iloc[-1] <= LIMIT
        late = late.loc[:, accepted] if accepted.any() else late
        return float(late.columns[int(late.median().fillna(np.inf).argmin())])

    @property
    def advice(self) -> str:
        fits = abs(self.scores[self.power].iloc[-1]) <= LIMIT
        if self.power == 1:
            return f"The fan plot {'supports' if fits else 'comes nearest to'} {self.outcome} as it is."
        name = POWERS[self.power].format(self.outcome)
        return (
            f"The fan plot supports {name}." if fits else f"The fan plot comes nearest to {name}, but rejects it too."
        )


def fan(fit: Fit, seed: int = 0) -> Fan:
    """Search under each power. An `InputError` says why a model has no fan plot."""
    if fit.response is not None or fit.y.min() <= 0 or fit.n <= fit.p + 3:
        cause = "A fan plot needs a linear model of a positive outcome, and four units to spare"
        raise refuse(cause, "Leave out zeros with a domain, or add a constant, as in I(y + 1).")
    scores = {}
    for power in POWERS:
        transformed = replace(fit, y=_normalized(fit.y, fit.weight, power)[0])
        path = routine_search(transformed, seed, progress=False).path
        sizes = path.spaced(max(fit.n // 2, fit.p + 3), _STEPS)
        scores[power] = pd.Series([_score(fit, np.flatnonzero(path.subset(m)), power) for m in sizes], index=sizes)
    return Fan(fit.model.formula.outcome.name, pd.DataFrame(scores).rename_axis(index="m", columns="power"))


def _normalized(y: Floats, weight: Floats, power: float) -> tuple[Floats, Floats]:
    """Return Box and Cox's transformation over its Jacobian, and its derivative in the power."""
    logarithm = np.log(y)
    centre = np.average(logarithm, weights=weight)
    if power == 0:
        return np.exp(centre) * logarithm, np.exp(centre) * logarithm * (logarithm / 2 - centre)
    scale = power * np.exp(centre * (power - 1))
    z = np.expm1(power * logarithm) / scale
    return z, y**power * logarithm / scale - z * (1 / power + centre)


def _score(fit: Fit, subset: Ints, power: float) -> float:
    part = fit.subset(subset)
    z, constructed = _normalized(part.y, part.weight, power)
    extended = replace(part, x=np.asfortranarray(np.column_stack([np.asarray(part.x), constructed])), y=z)
    if not extended.factorization.estimable[-1]:
        return np.nan
    # With no design to honour, the test is the published one.
    plain = fit.psu is None and not np.ptp(fit.weight)
    error = extended.model_std_error if plain else extended.usable_std_error
    return float(-divide(extended.beta[-1], error[-1]))
