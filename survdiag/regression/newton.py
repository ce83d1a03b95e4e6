"""Newton's method for a generalized linear model, which ends in a weighted least-squares problem."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Bools, Floats, Ints, blocks, by_blocks, product, weighted_gram
from .families import Response
from .least_squares import MANY_ROWS, least_squares
from .plain_newton import plain_newton

MOST_STEPS = 100
# The least-squares fit that follows is one more step, which squares what is left.
SETTLED = 1e-7
MOST_HALVINGS = 40
FIRST_SIGN_OF_SEPARATION = 6
STILL = 1e-6
# A larger working residual would swamp the others in the last factorization. Capping it leaves the score as it is.
_LARGEST_PEARSON = 1e5
_SINGULAR = 1e-10
_PAIRS_HELD = 2**22


@dataclass(frozen=True)
class Working:
    """The working response, less the offset, and its relative variance.

    The likelihood of the `separated` units rises without end. They get an infinite variance, and so no weight.
    """

    y: Floats
    relative_variance: Floats
    separated: Bools
    converged: bool


def working_problem(x: Floats, response: Response, weight: Floats, start: Floats | None = None) -> Working:
    """Maximize the weighted likelihood. `start` is a guess at the coefficients."""
    separated, converged = np.zeros(len(weight), dtype=bool), True
    eta = plain_newton(x, response, weight, start) if len(weight) >= MANY_ROWS else None
    if eta is None:
        eta = _first_guess(x, response, weight, start)
        while True:
            eta, converged, runaway = _climb(x, response, weight * ~separated, eta)
            separated |= runaway
            if not runaway.any() or separated.all():
                break
    y, relative_variance = by_blocks(len(weight), partial(linearized, response, eta)).values()
    y[separated], relative_variance[separated] = 0, np.inf
    return Working(y, relative_variance, separated, converged)


def linearized(response: Response, eta: Floats, rows: slice) -> dict[str, Floats]:
    mean, variance = response.family.moments(eta[rows])
    residual = response.y[rows] - mean
    inverse = 1 / np.maximum(variance, (residual / _LARGEST_PEARSON) ** 2)
    return {"y": eta[rows] - response.offset[rows] + residual * inverse, "relative_variance": inverse}


def _first_guess(x: Floats, response: Response, weight: Floats, start: Floats | None) -> Floats:
    """A guess from other data can be far out for one unit, and is then worse than none."""
    family = response.family
    if start is not None:
        eta = x @ start + response.offset
        if weight @ family.deviance(response.y, eta) <= weight @ family.deviance(response.y, response.offset):
            return np.asarray(eta)
    if family.name == "binomial":
        return response.offset.copy()
    guess = family.start(response.y)
    beta = least_squares(x, guess - response.offset, np.sqrt(weight * family.variance(guess))).beta
    return np.asarray(x @ beta + response.offset)


def _climb(x: Floats, response: Response, weight: Floats, eta: Floats) -> tuple[Floats, bool, Bools]:
    """Return the linear predictor, whether it has settled, and the units that it runs away with."""
    family, y, nobody = response.family, response.y, np.zeros(len(eta), dtype=bool)
    deviance, whitened = weight @ family.deviance(y, eta), None
    for number in range(MOST_STEPS):
        mean, variance = family.moments(eta)
        working, score = weight * variance, weight * (y - mean)
        gram = None if whitened is None else weighted_gram(whitened, working)
        # The normal equations are cheap, and accurate while the last whitening still suits the working weights.
        if whitened is None or gram is None or (len(gram) and np.linalg.cond(gram) > 1e6):
            whitened = product(x, least_squares(x, eta, np.sqrt(working)).whitener)
            gram = np.eye(whitened.shape[1])
        step = whitened @ np.linalg.solve(gram, score @ whitened)
        sizes = np.abs(step) * (weight > 0)
        if (sizes <= SETTLED * np.maximum(np.abs(eta), 1)).all():
            return eta + step, True, nobody
        if number >= FIRST_SIGN_OF_SEPARATION:
            # A direction that improves some units and moves no others can be followed for ever.
            moving = sizes > STILL * min(sizes.max(), 1)
            if (family.bound(y)[moving] == np.sign(step[moving])).all():
                moving &= sizes > np.sqrt(STILL) * min(sizes.max(), 1)
                # Beside one gross value the others only seem to stand still.
                if len(least_squares(x, eta, np.sqrt(weight * ~moving)).kept) < whitened.shape[1]:
                    return eta, True, moving
        for _ in range(MOST_HALVINGS):
            if (reached := weight @ family.deviance(y, eta + step)) <= deviance * (1 + 1e-12):
                break
            step /= 2
        eta, deviance = eta + step, reached
    return eta, False, nobody


def replicate_changes(
    whitened: Floats, response: Response, weight: Floats, eta: Floats, ratios: Floats
) -> tuple[Floats, Floats]:
    """Refit under each row of `ratios`, from the full fit's `eta`, as `Replication.of_refits` asks."""
    units = Reweighted(whitened, response, ratios * weight, eta)
    return replicate_steps(len(ratios), whitened.shape[1], units.derivatives, units.reach)


@dataclass(frozen=True)
class Reweighted:
    """Some units of a fit, with their `weights` in each replicate. `going` numbers those that have yet to settle."""

    whitened: Floats
    response: Response
    weights: Floats
    eta: Floats

    def derivatives(self, going: Ints, changes: Floats) -> tuple[Floats, Floats]:
        """Return each one's information and score, once its coefficients have moved by these changes."""
        whitened, weights, (n, p) = self.whitened, self.weights[going], self.whitened.shape
        mean, variance = self.response.family.moments(self.eta + changes @ whitened.T)
        working, gram, (left, right) = weights * variance, np.zeros((len(going), p, p)), np.triu_indices(p)
        for block in blocks(n, max(_PAIRS_HELD // len(left), 1)):
            gram[:, left, right] += working[:, block] @ (whitened[block, left] * whitened[block, right])
        gram[:, right, left] = gram[:, left, right]
        return gram, (weights * (self.response.y - mean)) @ whitened

    def reach(self, going: Ints, step: Floats) -> Floats:
        """Return the most that each one's step moves a linear predictor, as a share of any that is over 1."""
        moves = np.abs(step @ self.whitened.T) * (self.weights[going] != 0) / np.maximum(np.abs(self.eta), 1)
        return np.asarray(moves.max(axis=1, initial=0))


def replicate_steps(
    count: int,
    p: int,
    derivatives: Callable[[Ints, Floats], tuple[Floats, Floats]],
    reach_of: Callable[[Ints, Floats], Floats],
) -> tuple[Floats, Floats]:
    """Climb in all replicates at once, given the two methods of `Reweighted` over all units."""
    going, (changes, unseen) = np.arange(count), np.zeros((2, count, p))
    for _ in range(MOST_STEPS // 3):
        gram, score = derivatives(going, changes[going])
        values, vectors = np.linalg.eigh(gram)
        unseen[going] = vectors[np.arange(len(going)), :, np.abs(values).argmin(axis=1)]
        usable = np.abs(values).min(axis=1) > _SINGULAR
        changes[going[~usable]] = np.nan
        step, going = np.linalg.solve(gram[usable], score[usable][:, :, np.newaxis])[:, :, 0], going[usable]
        reach = reach_of(going, step)
        changes[going] += step / np.maximum(reach / 2, 1)[:, np.newaxis]
        if not len(going := going[reach > SETTLED]):
            break
    changes[going] = np.nan
    return changes, unseen
