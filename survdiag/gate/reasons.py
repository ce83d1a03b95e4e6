"""A plain reason for each listed unit: what drives it, what was expected, and the likely slip."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, divide, take_rows
from ..columns import as_numbers, looks_like_missing_code
from ..regression.expressions import called
from ..regression.fitting import Fit
from .groups import numeric_columns, typical_weight
from .impact import Impact, Part

WEIGHT = "survey weight"
_USUAL = 0.01, 0.99
_ODD = 1.0
_WELL_BEYOND = 1.25
_PLAUSIBLE_SIGMAS = 3.0
_EXTREME_WEIGHT = 3.0
_MOST_SWAPPED_COLUMNS = 15
_INVERSES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log10": lambda v: 10**v,
    "log2": np.exp2,
    "sqrt": np.square,
}


def number(value: float, digits: int = 3) -> str:
    """Write a number to a few significant digits, with no exponent at everyday sizes."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else "infinite" if value > 0 else "-infinite"
    if not 1e-4 <= abs(value) < 1e13:
        return f"{value + 0.0:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def recorded(value: float) -> str:
    """Write a value as the file holds it."""
    return f"{value:,.0f}" if 1e7 <= abs(value) < 1e16 else f"{value:,.7g}"


def describe_change(fit: Fit, term: int, before: float, after: float, shift: float) -> str:
    """Write, for example, "the slope of beds falls from 81.2 to 62.0 (4.1 SE)"."""
    name = fit.terms[term]
    subject = f"the {'slope' if name in fit.predictors else 'coefficient'} of {name}"
    if name == "Intercept":
        subject = "the mean" if fit.p == 1 else "the intercept"
    digits = next((d for d in range(3, 9) if number(before, d) != number(after, d)), 3)
    size = "the rest fit exactly" if np.isinf(shift) else f"{shift:,.1f} SE" if shift >= 0.95 else f"{shift:.2f} SE"
    verb = "falls" if after < before else "rises"
    return f"{subject} {verb} from {number(before, digits)} to {number(after, digits)} ({size})"


def describe_impact(fit: Fit, impact: Impact) -> str:
    return describe_change(fit, impact.term, impact.before[impact.term], impact.after[impact.term], impact.shift)


@dataclass(frozen=True)
class _Variable:
    """One column's values for the listed units, what was expected of each, and the range that would not surprise.

    A value is `unheard_of` if it lies well beyond every unit that is not a finding.
    """

    name: str
    values: Floats
    expected: Floats
    low: Floats
    high: Floats
    unheard_of: Bools

    def fits(self, values: Floats) -> Bools:
        return (values >= self.low) & (values <= self.high)

    @property
    def oddness(self) -> Floats:
        """The distance from the expected value, as a multiple of the distance to that end of the range."""
        reach = np.where(self.values > self.expected, self.high, self.low) - self.expected
        return np.nan_to_num(divide(np.abs(self.values - self.expected), np.abs(reach)), posinf=1e9)


def explain(fit: Fit, rest: Part, units: Ints, serious: Bools) -> pd.DataFrame:
    """Return `driver`, `observed`, `expected`, `likely_slip` and `cause` for the given units.

    Expected values come from `rest`, the data without the findings. A slip is named only for `serious` units.
    """
    outcome, sigmas = _outcome(fit, rest, units)
    own = fit.model.formula.outcome.value.uses
    spreads = {name: _spread(name, as_numbers(fit.model.variables[name]), rest, units) for name in numeric_columns(fit)}
    predictors = [spread for name, spread in spreads.items() if name not in own]
    weight = _weight(fit, rest, units)
    variables = [outcome, *predictors, weight]

    # A wrong predictor makes the outcome look wrong too, so one far outside its range is blamed first.
    oddness = np.array([variable.oddness for variable in variables])
    if outcome.name in spreads:
        oddness[0] = np.minimum(oddness[0], np.maximum(spreads[outcome.name].oddness, 1.5))
    driver, listed = np.where(oddness.max(axis=0) > _ODD, oddness.argmax(axis=0), 0), np.arange(len(units))
    table = pd.DataFrame(
        {
            "driver": np.array([variable.name for variable in variables])[driver],
            "observed": np.array([variable.values for variable in variables])[driver, listed],
            "expected": np.array([variable.expected for variable in variables])[driver, listed],
        }
    )
    slips = np.full(len(units), "", dtype=object)
    for index, variable in enumerate(variables):
        blamed = serious & (driver == index) & (variable.oddness > _ODD)
        slips[blamed] = _slips(variable, blamed, is_weight=variable is weight)
    for a, b in combinations(list(spreads.values())[:_MOST_SWAPPED_COLUMNS], 2):
        swapped = serious & ~a.fits(a.values) & ~b.fits(b.values) & a.fits(b.values) & b.fits(a.values)
        slips[swapped] = f"{a.name} and {b.name} swapped"
    last = len(variables) - 1
    causes = [
        f"{name} is {recorded(observed)}, "
        + (
            f"where the model expects about {number(expected)} ({number(sigma, 2)} residual SDs away)"
            if index == 0
            else f"against a typical {number(expected)}"
            + (" in its stratum" if index == last and fit.sample.design.strata else "")
        )
        for (name, observed, expected), index, sigma in zip(
            table.to_numpy(), driver.tolist(), sigmas.tolist(), strict=True
        )
    ]
    return table.assign(likely_slip=pd.array(slips, dtype="str"), cause=pd.array(causes, dtype="str"))


def _outcome(fit: Fit, rest: Part, units: Ints) -> tuple[_Variable, Floats]:
    """Return the outcome against its prediction, on the file's own scale where the transform can be undone."""
    solution = rest.solution if rest.solution.n > rest.solution.p else fit
    sigma = np.sqrt(solution.sigma2 * fit.relative_variance[units])
    values, fitted = fit.y[units], take_rows(fit.x, units) @ solution.beta
    sigmas = np.nan_to_num(divide(np.abs(values - fitted), sigma), posinf=np.inf)
    bounds = [fitted, fitted - _PLAUSIBLE_SIGMAS * sigma, fitted + _PLAUSIBLE_SIGMAS * sigma]
    expression, name = fit.model.formula.outcome.value, fit.model.formula.outcome.name
    inverse = _INVERSES.get(called(expression.node) or "")
    if inverse and (column := expression.names.column(getattr(expression.node, "args")[0])):  # noqa: B009
        with np.errstate(over="ignore"):
            name, values, bounds = column, as_numbers(fit.model.variables[column])[units], list(map(inverse, bounds))
    widest = np.abs(solution.residual / np.sqrt(solution.sigma2 * solution.relative_variance + 1e-300)).max()
    expected, low, high = bounds
    return _Variable(name, values, expected, low, high, sigmas > _WELL_BEYOND * widest), sigmas


def _spread(name: str, values: Floats, rest: Part, units: Ints) -> _Variable:
    kept = values[rest.kept]
    low, centre, high = np.quantile(kept, [_USUAL[0], 0.5, _USUAL[1]])
    # A dummy or a count sits at its median for most units, and any other value would look infinitely odd.
    least = max(high - low, np.ptp(kept) * (high == low)) * (1.0 if len(np.unique(kept[:1000])) <= 2 else 0.25)
    expected, low, high = np.outer([centre, min(low, centre - least), max(high, centre + least)], np.ones(len(units)))
    listed, reach = values[units], _WELL_BEYOND * (np.array([kept.min(), kept.max()]) - centre)
    tiny = (listed > 0) & (_WELL_BEYOND * listed < kept.min())
    return _Variable(
        name, listed, expected, low, high, (listed < centre + reach[0]) | (listed > centre + reach[1]) | tiny
    )


def _weight(fit: Fit, rest: Part, units: Ints) -> _Variable:
    typical = typical_weight(fit)
    limit = max(np.quantile((fit.weight / typical)[rest.kept], _USUAL[1]), _EXTREME_WEIGHT)
    weight, high = fit.weight[units], limit * typical[units]
    return _Variable(WEIGHT, weight, typical[units], np.full(len(units), -np.inf), high, weight > high)


def _slips(variable: _Variable, blamed: Bools, *, is_weight: bool) -> list[str]:
    """Name the slip that would bring each value back into its range, if there is one."""
    values, expected = variable.values, variable.expected
    with np.errstate(all="ignore"):
        size = np.log10(np.abs(values / expected))
        power = np.nan_to_num(np.round(size), posinf=0, neginf=0)
        shifted = (
            (power != 0) & (np.abs(size - power) < 0.4) & (values * expected > 0) & variable.fits(values / 10**power)
        )
    # Where the usual values straddle zero, their centre says nothing about a value's order of magnitude.
    shifted &= variable.unheard_of & (np.abs(expected) > 0.05 * (variable.high - variable.low))
    flipped = (values * expected < 0) & variable.fits(-values)
    slips = []
    for unit in np.flatnonzero(blamed):
        if is_weight:
            slips.append(f"an extreme weight, {number(values[unit] / expected[unit], 2)} times the typical one")
        elif looks_like_missing_code(values[unit]):
            slips.append("an undeclared missing-value code")
        elif flipped[unit]:
            slips.append("a wrong sign")
        elif shifted[unit]:
            factor = recorded(10 ** abs(power[unit]))
            slips.append(f"a power of ten, {factor} times too {'large' if power[unit] > 0 else 'small'}")
        else:
            slips.append("")
    return slips
