"""A plain reason for each listed unit: what drives it, what was expected, and the likely slip."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..arrays import Bools, Floats, Ints, divide, take_rows
from ..columns import as_numbers, looks_like_missing_code
from ..formulas.expressions import called
from ..regression.fitting import Fit
from .finding import WEIGHT
from .impact import Subset
from .inquiry import Inquiry
from .measures.slips import MISSING_CODE, WRONG_SIGN, power_of_ten
from .measures.steps import Step
from .wording import number, recorded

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
        # A logarithmic model's prediction for a wild predictor can be infinite.
        with np.errstate(invalid="ignore"):
            reach = np.where(self.values > self.expected, self.high, self.low) - self.expected
            return np.nan_to_num(divide(np.abs(self.values - self.expected), np.abs(reach)), posinf=1e9)


def explain(
    inquiry: Inquiry, rest: Subset, units: Ints, suspected: Bools, found_by: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return `driver`, `observed`, `expected`, `likely_slip` and `cause` for the given units.

    Expected values come from `rest`, the data without the findings. The driver is the column that a unit was
    `found_by`, or else one in which it jumped. A slip is named only for `suspected` units that are extreme in their
    own column.
    """
    fit = inquiry.fit
    spreads = {name: _spread(name, values, rest, units) for name, values in inquiry.numbers.items()}
    outcome, sigmas = _outcome(fit, rest, units)
    own = fit.model.formula.outcome.value.uses
    predictors = [spread for name, spread in spreads.items() if name not in own]
    weight = _weight(inquiry, rest, units)

    # A wrong predictor makes the outcome look wrong too, so one far outside its range is blamed first.
    oddness = np.array([variable.oddness for variable in (outcome, *predictors, weight)])
    if fit.family == "binomial":
        oddness[0] = 0
    if outcome.name in spreads:
        oddness[0] = np.minimum(oddness[0], np.maximum(spreads[outcome.name].oddness, 1.5))
        outcome = replace(outcome, unheard_of=spreads[outcome.name].unheard_of)
    variables = [outcome, *predictors, weight]
    places = {variable.name: place for place, variable in enumerate(variables)}
    known = np.array([places.get(column, -1) for column in found_by], dtype=np.intp)
    for name, movement in inquiry.wave.linkage.movements.items():
        known[(known < 0) & (movement.step[inquiry.rows[units]] > Step.MOVED)] = places.get(name, -1)
    oddest = np.where(oddness.max(axis=0) > _ODD, oddness.argmax(axis=0), 0)
    driver, listed = np.where(known >= 0, known, oddest), np.arange(len(units))
    table = {
        "driver": np.array([variable.name for variable in variables], dtype=object)[driver],
        "observed": np.array([variable.values for variable in variables])[driver, listed],
        "expected": np.array([variable.expected for variable in variables])[driver, listed],
    }
    slips = np.full(len(units), "", dtype=object)
    for index, variable in enumerate(variables):
        blamed = suspected & (driver == index) & variable.unheard_of
        slips[blamed] = _slips(variable, blamed, is_weight=variable is weight)
    for a, b in combinations(list(spreads.values())[:_MOST_SWAPPED_COLUMNS], 2):
        swapped = ~a.fits(a.values) & ~b.fits(b.values) & a.fits(b.values) & b.fits(a.values)
        slips[suspected & swapped & (a.unheard_of | b.unheard_of)] = f"{a.name} and {b.name} swapped"
    last = len(variables) - 1
    causes = [
        f"{name} is {recorded(observed)}, "
        + (
            f"where the model expects about {number(expected)} ({number(sigma, 2)} residual SDs away)"
            if index == 0
            else f"against a typical {number(expected)}"
            + (" in its stratum" if index == last and fit.sample.design.strata else "")
        )
        for name, observed, expected, index, sigma in zip(
            *(column.tolist() for column in (*table.values(), driver, sigmas)), strict=True
        )
    ]
    return table | {"likely_slip": slips, "cause": np.array(causes, dtype=object)}


def _outcome(fit: Fit, rest: Subset, units: Ints) -> tuple[_Variable, Floats]:
    """Return the outcome against its prediction, on the file's own scale where the transform can be undone."""
    solution = rest.solution if rest.solution.n > rest.solution.p else fit
    values = fit.observed[units]
    fitted: Floats = take_rows(fit.x, units) @ solution.beta
    variance = fit.relative_variance[units]
    if (response := fit.response) is not None:
        eta = fitted + response.offset[units]
        fitted, variance = response.family.moments(eta)
    sigma = np.sqrt(solution.sigma2 * variance)
    sigmas = np.nan_to_num(divide(np.abs(values - fitted), sigma), posinf=np.inf)
    bounds = [fitted, fitted - _PLAUSIBLE_SIGMAS * sigma, fitted + _PLAUSIBLE_SIGMAS * sigma]
    expression, name = fit.model.formula.outcome.value, fit.model.formula.outcome.name
    inverse = _INVERSES.get(called(expression.node) or "")
    if inverse and (column := expression.names.column(getattr(expression.node, "args")[0])):  # noqa: B009
        with np.errstate(over="ignore"):
            name, values, bounds = column, as_numbers(fit.model.variables[column])[units], list(map(inverse, bounds))
    expected, low, high = bounds
    return _Variable(name, values, expected, low, high, np.zeros(len(units), dtype=bool)), sigmas


def _spread(name: str, values: Floats, rest: Subset, units: Ints) -> _Variable:
    kept = values[rest.kept]
    low, centre, high = np.quantile(kept, [_USUAL[0], 0.5, _USUAL[1]])
    # A dummy or a count sits at its median for most units, and any other value would look infinitely odd.
    least = max(high - low, np.ptp(kept) * (high == low)) * (1.0 if len(np.unique(kept[:1000])) <= 2 else 0.25)
    expected, low, high = np.outer([centre, min(low, centre - least), max(high, centre + least)], np.ones(len(units)))
    listed, reach = values[units], _WELL_BEYOND * (np.array([kept.min(), kept.max()]) - centre)
    tiny = (listed > 0) & (_WELL_BEYOND * listed < kept.min())
    tiny |= (listed < 0) & (kept.min() >= 0)
    return _Variable(
        name, listed, expected, low, high, (listed < centre + reach[0]) | (listed > centre + reach[1]) | tiny
    )


def _weight(inquiry: Inquiry, rest: Subset, units: Ints) -> _Variable:
    fit, typical = inquiry.fit, inquiry.typical_weight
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
        shifted &= np.abs(expected) > 0.05 * (variable.high - variable.low)
        flipped = (values * expected < 0) & variable.fits(-values)
    slips = []
    for unit in np.flatnonzero(blamed):
        if is_weight:
            slips.append(f"an extreme weight, {number(values[unit] / expected[unit], 2)} times the typical one")
        elif looks_like_missing_code(values[unit]):
            slips.append(MISSING_CODE)
        elif flipped[unit]:
            slips.append(WRONG_SIGN)
        elif shifted[unit]:
            slips.append(power_of_ten(power[unit]))
        else:
            slips.append("")
    return slips
