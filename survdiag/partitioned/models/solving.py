"""Least squares from triangles that merge, and Newton's method at a pass a step."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, Tall
from ...design.sample import Sample
from ...merging import Range
from ...regression import newton
from ...regression.families import GAUSSIAN
from ...regression.least_squares import Factorization, least_squares, triangle
from ...regression.solution import Solution
from .recipe import Recipe, Runaway, Units

# Newton's method squares its error, so the linear predictor is right to about ten places after a step this short.
_SHORT = 1e-5


@dataclass(frozen=True)
class Triangle:
    """The R of [x y] with its rows scaled. Its few rows pose the same least-squares problem as all of those."""

    upper: Floats

    @classmethod
    def of(cls, x: Tall, y: Floats, root_weight: Floats) -> "Triangle":
        return cls(triangle(x, y, root_weight) if len(y) else np.zeros((x.shape[1] + 1,) * 2))

    def __add__(self, other: "Triangle") -> "Triangle":
        rows = np.vstack([self.upper, other.upper])
        return Triangle.of(rows[:, :-1], rows[:, -1], np.ones(len(rows)))

    def solved(self) -> Factorization:
        return least_squares(self.upper[:, :-1], self.upper[:, -1], np.ones(len(self.upper)))

    def rss(self, beta: Floats) -> float:
        return float(np.sum((self.upper[:, -1] - self.upper[:, :-1] @ beta) ** 2))

    def keeping(self, columns: Ints) -> "Triangle":
        return Triangle.of(self.upper[:, columns], self.upper[:, -1], np.ones(len(self.upper)))


class Problem(NamedTuple):
    """A weighted least-squares problem of `n` units, of which some may be `separated`."""

    triangle: Triangle
    n: int
    separated: int
    total_weight: float
    total_working_weight: float

    @classmethod
    def of(cls, units: Units) -> "Problem":
        (y, relative_variance), weight = units.working, units.model.weight
        working = weight / relative_variance
        found = Triangle.of(units.matrix.x, y, np.sqrt(working))
        return cls(found, len(y), int(units.separated.sum()), float(weight.sum()), float(working.sum()))


@dataclass(frozen=True)
class Solved:
    """The last least-squares problem of a fit, and the recipe that poses it."""

    recipe: Recipe
    problem: Problem
    converged: bool = True

    def keeping(self, columns: Ints) -> "Solved":
        """Drop the aliased columns, without moving the linear predictor."""
        at, upper = self.recipe.at, self.problem.triangle.upper[:, :-1]
        if at is not None:
            at = least_squares(upper[:, columns], upper @ at, np.ones(len(upper))).beta
        problem = self.problem._replace(triangle=self.problem.triangle.keeping(columns))
        return replace(self, recipe=replace(self.recipe, kept=columns, at=at), problem=problem)


def solve(sample: Sample, recipe: Recipe) -> Solved:
    """Do as `working_problem`. Any coefficients of the recipe are a guess."""
    if recipe.family == GAUSSIAN:
        return Solved(recipe, sample.gather(partial(_problem, recipe), _fitting(recipe)))
    own = recipe.units(sample)
    if recipe.at is None and (solved := _from_the_sample(sample, own)):
        return solved
    recipe, here = _start(sample, recipe, len(own.matrix.terms))
    while True:
        known = len(recipe.runaways)
        solved = _climb(sample, recipe, here)
        if len((recipe := solved.recipe).runaways) == known:
            return solved
        here = _reached(sample, recipe)


def unseparated(sample: Sample, recipe: Recipe, *, weighted: bool) -> Factorization:
    """Regress the linear predictor on the columns, in the units that are not separated."""
    return sample.gather(partial(_unseparated, recipe, weighted), _fitting(recipe)).solved()


def _unseparated(recipe: Recipe, weighted: bool, part: Sample) -> Triangle:
    units = recipe.units(part)
    weight = (units.model.weight if weighted else 1.0) * ~units.separated
    return Triangle.of(units.matrix.x, units.eta - units.matrix.offset, np.sqrt(weight))


def _fitting(recipe: Recipe) -> str:
    return f"fitting {recipe.formula.outcome.name}"


def _problem(recipe: Recipe, part: Sample) -> Problem:
    return Problem.of(recipe.units(part))


class _Point(NamedTuple):
    """The likelihood at some coefficients.

    `moves` has the most that the step to them moved a linear predictor: as a share of any that is over 1, as it is,
    and away from its outcome's bound.
    """

    problem: Problem
    information: Triangle
    score: Floats
    deviance: float
    moves: Range

    @property
    def step(self) -> Floats:
        whitener = self.information.solved().whitener
        return whitener @ (self.score @ whitener)

    @property
    def has_settled(self) -> bool:
        relative, longest, _ = self.moves.greatest
        return bool(relative <= newton.SETTLED or longest <= _SHORT)


def _reached(sample: Sample, recipe: Recipe, step: Floats | None = None) -> _Point:
    return sample.gather(partial(_point, recipe, step), _fitting(recipe))


def _point(recipe: Recipe, step: Floats | None, part: Sample) -> _Point:
    units = recipe.units(part)
    assert units.response is not None
    x, y, eta, family = units.matrix.x, units.response.y, units.eta, units.response.family
    weight, (mean, variance), problem = units.model.weight * ~units.separated, family.moments(eta), Problem.of(units)
    # The working problem gives more weight than the likelihood does only to a unit with a gross residual.
    capped = (units.working[1] < 1 / variance).any()
    information = Triangle.of(x, eta, np.sqrt(weight * variance)) if capped else problem.triangle
    move = np.zeros(len(y)) if step is None else x @ step * ~units.separated
    sizes = np.abs(move)
    kinds = sizes / np.maximum(np.abs(eta - move), 1), sizes, sizes[family.bound(y) != np.sign(move)]
    moves = np.array([kind.max(initial=0) for kind in kinds])
    deviance = float(weight @ family.deviance(y, eta))
    return _Point(problem, information, (weight * (y - mean)) @ x, deviance, Range(moves, moves))


def _from_the_sample(sample: Sample, own: Units) -> Solved | None:
    """Start from the hash sample's fit, and give up at any sign of trouble.

    Near separation the end can depend on the path, so a troubled model takes the one that it takes in memory.
    """
    x, response = own.matrix.x, own.response
    if response is None or len(x) <= x.shape[1]:
        return None
    rough = Solution.generalized(x, response, own.model.weight, sample.estimator, model_based=True)
    if not rough.converged or rough.separated.any():
        return None
    here = _reached(sample, recipe := replace(own.recipe, at=(at := rough.beta)))
    for _ in range(newton.FIRST_SIGN_OF_SEPARATION):
        step = here.step
        there = _reached(sample, recipe := replace(recipe, at=(at := at + step)), step)
        if there.has_settled:
            return Solved(recipe, there.problem)
        if not there.deviance <= here.deviance:
            break
        here = there
    return None


def _start(sample: Sample, recipe: Recipe, p: int) -> tuple[Recipe, _Point]:
    """A guess from other data can be far out for one unit, and is then worse than none."""
    if recipe.at is not None:
        here, null = sample.gather(partial(_beside_null, recipe), _fitting(recipe))
        if here.deviance <= null:
            return recipe, here
    at: Floats = np.zeros(p)
    if recipe.family != "binomial":
        at = sample.gather(partial(_from_outcomes, recipe), _fitting(recipe)).solved().beta
    return (recipe := replace(recipe, at=at)), _reached(sample, recipe)


def _beside_null(recipe: Recipe, part: Sample) -> tuple[_Point, float]:
    return _point(recipe, None, part), deviance(replace(recipe.constant_only, at=np.zeros(1)), part)


def deviance(recipe: Recipe, part: Sample) -> float:
    units = recipe.units(part)
    assert units.response is not None
    return float(units.model.weight @ units.response.family.deviance(units.response.y, units.eta))


def _from_outcomes(recipe: Recipe, part: Sample) -> Triangle:
    units = recipe.units(part)
    response = units.response
    assert response is not None
    guess = response.family.start(response.y)
    root_weight = np.sqrt(units.model.weight * response.family.variance(guess))
    return Triangle.of(units.matrix.x, guess - response.offset, root_weight)


def _climb(sample: Sample, recipe: Recipe, here: _Point) -> Solved:
    """Climb until the coefficients settle, or until a direction is found that separates some units."""
    for number in range(newton.MOST_STEPS):
        assert recipe.at is not None
        at, step = recipe.at, here.step
        there = _reached(sample, moved := replace(recipe, at=at + step), step)
        _, longest, wrong_way = there.moves.greatest
        if there.has_settled:
            return Solved(moved, there.problem)
        if number >= newton.FIRST_SIGN_OF_SEPARATION and wrong_way <= newton.STILL * min(longest, 1):
            fewer = replace(recipe, runaways=(*recipe.runaways, Runaway(step, np.sqrt(newton.STILL) * min(longest, 1))))
            # Beside one gross value the others only seem to stand still.
            if len((others := unseparated(sample, fewer, weighted=True)).kept) < len(here.information.solved().kept):
                # Coefficients that have run away would cancel in the others' linear predictors.
                return Solved(replace(fewer, at=others.beta), here.problem)
        for _ in range(newton.MOST_HALVINGS):
            if there.deviance <= here.deviance * (1 + 1e-12):
                break
            there = _reached(sample, moved := replace(recipe, at=at + (step := step / 2)))
        recipe, here = moved, there
    return Solved(recipe, here.problem, converged=False)
