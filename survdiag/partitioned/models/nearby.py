"""The fit of a version that differs from a known one by a few rows. It takes those rows, and no pass."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ...arrays import Floats, weighted_gram
from ...design.sample import Sample
from ...formulas.formula import Factor
from ...formulas.values import factor_values
from ...regression.model import Model
from .estimation import PartitionedFit
from .fits import PartOfFit, Whole
from .solving import Problem, Triangle

# The rows that go may hold this much of what is known of any direction, and of the residuals.
_MOST_GONE = 0.5
# The error that one Newton step may leave in the linear predictor, at worst.
_LEFT = 1e-8


def nearby(known: PartitionedFit, gone: Sample, come: Sample) -> PartitionedFit | None:
    """Exchange some rows. The result has only the model's standard errors, and is None if it would not be exact."""
    whole, recipe = known.whole, known.recipe
    model = recipe.model(come)
    if recipe.earlier or recipe.kept is not None or any(_has_new_level(own, model) for own in recipe.formula.factors):
        return None
    old, new, problem = whole.on(gone), whole.on(come), whole.solved.problem
    upper = problem.triangle.upper
    leaving = linalg.solve_triangular(upper, np.column_stack([old.x, old.y]).T * old.root_weight, trans="T")
    staying = np.eye(len(upper)) - leaving @ leaving.T
    if not np.linalg.eigvalsh(staying)[0] > _MOST_GONE:
        return None
    exchanged = Problem(
        Triangle(np.linalg.cholesky(staying).T @ upper) + Triangle.of(new.x, new.y, new.root_weight),
        problem.n - len(old.y) + len(new.y),
        0,
        problem.total_weight - float(old.weight.sum() - new.weight.sum()),
        problem.total_working_weight - float((old.root_weight**2).sum() - (new.root_weight**2).sum()),
    )
    found = Whole.of(replace(whole.solved, problem=exchanged))
    if len(found.factorization.kept) < known.p or not _one_step_is_enough(known, new, found.factorization.beta):
        return None
    assert whole.sums is not None
    gram = whole.sums.weighted_gram - weighted_gram(old.basis, old.weight) + weighted_gram(new.basis, new.weight)
    turn = upper[:-1, :-1] @ found.factorization.whitener
    return replace(known, whole=replace(found, sums=whole.sums._replace(weighted_gram=turn.T @ gram @ turn)))


def _has_new_level(factor: Factor, model: Model) -> bool:
    return factor.levels is not None and bool(pd.isna(factor_values(factor, model.variables, model.rows)).any())


def _one_step_is_enough(known: PartitionedFit, new: PartOfFit, beta: Floats) -> bool:
    """What is left after a step is about the square of what it moves the linear predictors by."""
    if known.recipe.at is None:
        return True
    step, span = beta - known.recipe.at, known.column_range
    within_range = abs(step @ (span.greatest + span.least)) + np.abs(step) @ (span.greatest - span.least)
    longest = np.abs(new.x @ step).max(initial=within_range / 2)
    typical = np.linalg.norm(np.linalg.solve(known.whitener, step)) / np.sqrt(known.total_working_weight)
    return bool(longest * typical <= _LEFT)
