"""The forward search of a generalized linear model, which orders units by their deviance residuals.

It follows Atkinson and Riani, "Robust Diagnostic Regression Analysis". Each step is a full refit, so a large sample
is searched in steps of several units.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints, take_rows
from ..regression.fitting import Fit
from ..regression.least_squares import least_squares
from ..regression.newton import working_problem
from ..regression.solution import Solution
from .path import Path, next_subset, spaced_steps
from .start import Rows, robust_start, trimmed_fit

MOST_STEPS, FEWEST_STEPS = 500, 40
_ROWS_REFITTED = 2_000_000


def deviance_search(fit: Fit, start: Ints | None, seed: int, progress: Callable[[int], object] | None) -> Path:
    """Search from the given units, or from the half that a robust fit suits best."""
    response, n = fit.response, fit.n
    assert response is not None
    ones, family = np.ones(n), response.family
    # On the link's scale a count is nearly a measurement. Zeros and ones have no robust fit.
    linear = Solution(fit.x, family.start(response.y) - response.offset, fit.weight, ones, fit.estimator, True)
    rows = Rows.of(linear)
    beta = trimmed_fit(robust_start(linear, seed)) if family.name == "poisson" else fit.beta

    def deviances(beta: Floats) -> Floats:
        return family.deviance(response.y, fit.x @ beta + response.offset)

    if start is None:
        start = np.flatnonzero(next_subset(np.sqrt(deviances(beta)), (n + fit.p + 1) // 2, rows))
    sizes = spaced_steps(len(start), n, int(np.clip(_ROWS_REFITTED // n, FEWEST_STEPS, MOST_STEPS + 1)))
    inside, steps, moves = np.isin(np.arange(n), start), [], [np.empty((3, 0), dtype=np.intp)]
    for place, size in enumerate(sizes):
        beta = _refit(fit, np.flatnonzero(inside), beta)
        deviance, weight = deviances(beta), fit.weight[inside]
        nearest = np.sqrt(deviance[~inside].min()) if size < n else np.nan
        steps.append((beta, weight @ deviance[inside], weight.sum(), nearest))
        if size < n:
            following = next_subset(np.sqrt(deviance), sizes[place + 1], rows)
            moved, inside = np.flatnonzero(following != inside), following
            moves.append(np.array([np.full(len(moved), sizes[place + 1]), moved, following[moved]]))
        if progress:
            progress(int(size))
    step, unit, enters = np.hstack(moves)
    betas, rss, weights, nearests = map(np.array, zip(*steps, strict=True))
    return Path(start, sizes, betas, rss, weights, nearests, step, unit, enters == 1)


def _refit(fit: Fit, subset: Ints, beta: Floats) -> Floats:
    """A subset that is separated has no estimate, so the last one goes on ordering the units."""
    assert fit.response is not None
    x, response, weight = take_rows(fit.x, subset), fit.response.take(subset), fit.weight[subset]
    side = response.family.bound(response.y)
    # The best-fitting zeros and ones are at first split by the present fit itself, which is quick to see.
    if side.all() and ((side * (x @ beta) > 0).all() or (fit.has_constant and not np.ptp(side))):
        return beta
    working = working_problem(x, response, weight, beta)
    if working.separated.any() or not working.converged:
        return beta
    return least_squares(x, working.y, np.sqrt(weight / working.relative_variance)).beta
