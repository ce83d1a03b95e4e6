"""Fixing all that a formula takes from the data, so that every partition builds the same terms."""

import ast
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...columns import as_numbers, mostly_numbers, parse_numbers
from ...design.sample import Sample
from ...design.variance import Cells
from ...errors import Problems
from ...formulas.expressions import Expression, called, parse_condition
from ...formulas.formula import MOST_COLUMNS, Factor, Formula
from ...formulas.values import factor_numbers, factor_values
from ...merging import Moments, Range
from ...tables.completed import Part
from ...tables.series import Series
from ..design.sample import PartitionedSample
from ..tables.passes import measure
from .recipe import Recipe

_FROM_THE_DATA = ("center", "scale")
_SPLINE_DEGREE = 3
# A factor with this many levels in one partition is refused, whatever the rest are.
_MOST_LEVELS = 20 * MOST_COLUMNS
_ROWS_JUDGED = 100_000

Rows = Callable[[Sample], tuple[pd.DataFrame, Ints | None]]


def settled_domain(sample: Sample, domain: str | None) -> str | None:
    """Write out any `center` or `scale` in a condition, with the whole file's numbers."""
    if domain is None or not any(_innermost((condition := parse_condition(domain)).node)):
        return domain
    (settled,) = _settled(sample, [condition], _every_row)
    return settled.names.restore(ast.unparse(settled.node))


def centred(sample: Sample, recipe: Recipe) -> Recipe:
    """Do the same in a model's domain and formula. The formula's numbers are those of the assessed units."""
    factors = _every_factor(recipe.formula)
    recipe = replace(recipe, domain=settled_domain(sample, recipe.domain))
    values = _settled(sample, [factor.value for factor in factors], partial(_assessed, recipe))
    settled = [replace(factor, value=value) for factor, value in zip(factors, values, strict=True)]
    return replace(recipe, formula=_with_factors(recipe.formula, settled))


def takes_from_the_data(given: Recipe) -> bool:
    """Say whether one unit's values can change the terms of others, or who is in the domain."""
    factors = _every_factor(given.formula)
    values = [*(factor.value for factor in factors), *([parse_condition(given.domain)] if given.domain else ())]
    built = (factor.encoder in ("poly", "bs") and not factor.options.get("raw") for factor in factors)
    return any(built) or any(any(_innermost(value.node)) for value in values)


def _every_factor(formula: Formula) -> list[Factor]:
    return [formula.outcome, *filter(None, [formula.offset]), *formula.factors]


def _every_row(part: Sample) -> tuple[pd.DataFrame, None]:
    return part.frame, None


def _assessed(recipe: Recipe, part: Sample) -> tuple[pd.DataFrame, Ints]:
    model = recipe.model(part)
    return model.variables, model.rows


def _with_factors(formula: Formula, factors: Sequence[Factor]) -> Formula:
    new = {factor.name: factor for factor in factors}
    terms = tuple(tuple(new.get(factor.name, factor) for factor in term) for term in formula.terms)
    outcome, offset = (factor and new.get(factor.name, factor) for factor in (formula.outcome, formula.offset))
    return replace(formula, outcome=outcome or formula.outcome, terms=terms, offset=offset)


def _innermost(root: ast.AST) -> Iterator[ast.Call]:
    """Yield the calls of `center` and `scale` that hold no other."""
    for node in ast.walk(root):
        outer = isinstance(node, ast.Call) and called(node) in _FROM_THE_DATA
        if outer and sum(called(inner) in _FROM_THE_DATA for inner in ast.walk(node)) == 1:
            yield node  # type: ignore[misc]


def _settled(sample: Sample, expressions: Sequence[Expression], rows: Rows) -> list[Expression]:
    """Take a pass for each depth at which they nest. `center(x)` becomes `I(x - mean)`."""
    expressions = [replace(each, node=copy.deepcopy(each.node)) for each in expressions]
    while calls := [(each, call) for each in expressions for call in _innermost(each.node)]:
        inner = [replace(each, node=call.args[0]) for each, call in calls]
        for (_, call), found in zip(calls, sample.gather(partial(_moments, inner, rows), "centring"), strict=True):
            count = int(found.count[0])
            mean, spread = np.nan_to_num(found.mean[0]), np.sqrt(found.squares[0] / max(count - 1, 1))
            # An undefined value stays so, and is refused with its row.
            spread = spread if called(call) == "scale" and 0 < spread < np.inf else 1
            less_mean = ast.BinOp(call.args[0], ast.Sub(), ast.Constant(float(mean)))
            call.func, call.args = ast.Name("I"), [ast.BinOp(less_mean, ast.Div(), ast.Constant(float(spread)))]
    return expressions


def _moments(values: Sequence[Expression], rows: Rows, part: Sample) -> tuple[Moments, ...]:
    frame, places = rows(part)
    known = [numbers[np.isfinite(numbers)] for value in values for numbers in [value.numbers(frame, places)]]
    return tuple(Moments.of(np.zeros(len(numbers), np.intp), numbers, 1) for numbers in known)


@dataclass(frozen=True)
class Levels:
    """A row of a factor's columns for each of its levels, and how many units each row stands for."""

    rows: pd.DataFrame
    counts: Ints

    @classmethod
    def of(cls, factor: Factor, frame: pd.DataFrame, codes: Ints) -> "Levels":
        counts = np.bincount(codes)
        example = np.zeros(len(counts), dtype=np.intp)
        example[codes] = np.arange(len(codes))
        return cls(frame[list(factor.value.uses)].take(example[:_MOST_LEVELS]), counts[:_MOST_LEVELS])

    def __add__(self, other: "Levels") -> "Levels":
        return Levels(pd.concat([self.rows, other.rows], ignore_index=True), np.append(self.counts, other.counts))


class Counts(NamedTuple):
    """What the first pass finds.

    Attributes:
        rows: The number of listed rows by the reason for leaving them out. "" counts the assessed units.
        sampled: Whether any of those has a sampling error.
        values: For each factor, its levels or else its range.
    """

    rows: dict[str, int]
    sampled: bool
    outcome: Range
    values: dict[str, Any]


def count(sample: Sample, recipe: Recipe) -> Counts:
    """Count a model's units, and refuse any value that it cannot use."""
    return sample.gather(partial(_count, recipe), f"reading {recipe.formula.outcome.name}")


def _count(recipe: Recipe, part: Sample) -> Counts:
    model, problems, values = recipe.model(part), Problems(), dict[str, Any]()
    reasons, bare = model.exclusion.categories, replace(model, formula=recipe.constant_only.formula)
    with problems.collect():
        matrix = bare.matrix()
    for factor in model.formula.factors if len(model.rows) else ():
        with problems.collect():
            own = replace(factor, encoder="C") if _is_bare_text(factor, part.frame) else factor
            value = factor_values(own, model.variables, model.rows)
            coded = isinstance(value, pd.Categorical)
            values[factor.name] = Levels.of(factor, model.variables, value.codes) if coded else Range.of(value)
    problems.raise_any()
    model.response(matrix)
    rows = dict(zip(reasons, np.bincount(model.exclusion.codes, minlength=len(reasons)).tolist(), strict=True))
    return Counts(rows, not part.certain[model.rows].all(), Range.of(matrix.y), values)


def _is_bare_text(factor: Factor, frame: pd.DataFrame) -> bool:
    """Whether such a column is a factor, or numbers with stray text, is for all the model's units to say."""
    name = factor.value.column
    return factor.encoder is None and name is not None and isinstance(frame[name].dtype, pd.StringDtype)


def coded(sample: PartitionedSample, recipe: Recipe, counts: Counts) -> Recipe:
    """Give each factor its levels, each polynomial its recurrence and each spline its knots."""
    factors = []
    for factor in recipe.formula.factors:
        found = counts.values[factor.name]
        if isinstance(found, Levels):
            _refuse_stray_text(sample, recipe, factor, found)
            levels = factor_values(replace(factor, encoder="C"), found.rows, np.arange(len(found.rows))).categories
            factors.append(replace(factor, levels=levels))
        elif factor.encoder == "poly" and not factor.options.get("raw"):
            state = _recurrence(sample, partial(_numbers, recipe, factor), factor.options.get("degree", 1))
            factors.append(replace(factor, options=factor.options | {"_state": state}))
        elif factor.encoder == "bs":
            factors.append(replace(factor, options=_spline(sample, recipe, factor, found, counts.rows[""])))
    return replace(recipe, formula=_with_factors(recipe.formula, factors))


def _numbers(recipe: Recipe, factor: Factor, part: Sample) -> Floats:
    return factor_numbers(factor, *_assessed(recipe, part))


def _refuse_stray_text(sample: Sample, recipe: Recipe, factor: Factor, levels: Levels) -> None:
    if not _is_bare_text(factor, levels.rows):
        return
    times = np.ceil(levels.counts / max(levels.counts.sum() / _ROWS_JUDGED, 1)).astype(np.intp)
    column = levels.rows.iloc[:, 0].repeat(times.tolist())
    numbers, stray = parse_numbers(column)
    if len(stray) and mostly_numbers(column, ~np.isnan(numbers)):
        sample.gather(partial(_as_numbers, recipe, str(column.name)), f"reading {column.name}")


def _as_numbers(recipe: Recipe, name: str, part: Sample) -> None:
    frame, rows = _assessed(recipe, part)
    as_numbers(frame[name], rows)


def _recurrence(sample: Sample, numbers: Callable[[Sample], Floats], degree: int) -> dict[str, dict[int, float]]:
    """Find the orthogonal polynomials by Stieltjes' procedure, in a pass for each, as formulaic stores them."""
    alpha, norms = list[float](), list[float]()
    for _ in range(degree + 1):
        norm, moment = sample.gather(partial(_next_polynomial, numbers, alpha, norms), "building a polynomial")
        alpha, norms = [*alpha, moment / norm if norm else np.nan], [*norms, norm]
    return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}


def _next_polynomial(
    numbers: Callable[[Sample], Floats], alpha: Sequence[float], norms: Sequence[float], part: Sample
) -> tuple[float, float]:
    x = numbers(part)
    before, last = np.zeros(len(x)), np.ones(len(x))
    for k, centre in enumerate(alpha):
        before, last = last, (x - centre) * last - (norms[k] / norms[k - 1] if k else 0) * before
    return np.sum(last**2), np.sum(x * last**2)


def _spline(sample: PartitionedSample, recipe: Recipe, factor: Factor, bounds: Range, n: int) -> dict[str, Any]:
    """Knots that are not given lie at quantiles, which NumPy interpolates between two of the ordered values."""
    options = factor.options | {"lower_bound": float(bounds.least), "upper_bound": float(bounds.greatest)}
    inner = options.get("df", 0) - options.get("degree", _SPLINE_DEGREE)
    if inner > 0 and "knots" not in options:
        places = np.linspace(0, n - 1, int(inner) + 2)[1:-1]
        ranks = np.union1d(np.floor(places), np.ceil(places)).tolist()
        found = measure(
            sample, partial(_ranked, recipe, factor, ranks, n), "placing knots", variances=False, makeup=False
        )
        options["knots"] = np.interp(places, ranks, [found[rank].estimates[0] for rank in ranks]).tolist()
        del options["df"]
    return options


def _ranked(
    recipe: Recipe, factor: Factor, ranks: Sequence[float], n: int, part: Sample
) -> Iterator[tuple[float, Part]]:
    """Ask for the values of some ranks, as quantiles without weights."""
    frame, rows = _assessed(recipe, part)
    numbers, ones = factor_numbers(factor, frame, rows), np.ones(len(rows))
    for rank in ranks:
        series = Series("quantile", numbers, ones, ones, part.estimator, (rank + 0.5) / n)
        yield rank, Part(series, Cells(np.zeros(len(rows), dtype=np.intp), 1), rows, part)
