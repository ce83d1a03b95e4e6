"""Evaluating a formula on complete rows. formulaic codes the factors, from values computed here."""

import difflib
import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term
from formulaic.transforms import C, basis_spline, poly
from formulaic.transforms.contrasts import SumContrasts, TreatmentContrasts

from ..arrays import Floats, Ints
from ..errors import EXAMPLES_SHOWN, InputError, Problem, Problems, examples, refuse
from ..formulas.formula import MOST_COLUMNS, Factor, Formula, too_many_columns
from ..formulas.values import factor_numbers, factor_values
from .outcomes import Degeneracy, Outcome

LARGEST_TERM = 1e110


@dataclass(frozen=True)
class ModelMatrix:
    """The outcome, the offset, the column-major model matrix, and each numeric predictor before any coding."""

    y: Floats
    offset: Floats
    x: Floats
    terms: tuple[str, ...]
    predictors: dict[str, tuple[Factor, Floats]]
    outcomes: tuple[Outcome, ...]


def build_matrix(formula: Formula, frame: pd.DataFrame, rows: Ints) -> ModelMatrix:
    """Build the matrix from `frame`, which has no blanks. `rows` gives its rows' positions in the file."""
    problems, values = Problems(), {}
    y = offset = cast(Floats, np.broadcast_to(0.0, len(frame)))
    with problems.collect():
        y = factor_numbers(formula.outcome, frame, rows)
    with problems.collect():
        offset = factor_numbers(formula.offset, frame, rows) if formula.offset else offset
    for factor in formula.factors:
        with problems.collect():
            values[factor.name] = factor_values(factor, frame, rows)
    problems.raise_any()
    _limit_width(formula, values)
    levels = {name: value for name, value in values.items() if isinstance(value, pd.Categorical)}
    outcomes = tuple(
        Outcome(Degeneracy.SINGLE_LEVEL, f"The factor {name} has one level here, so its effect cannot be estimated.")
        for name, value in levels.items()
        if len(value.categories) == 1
    )
    predictors = {f.value.text: (f, values[f.name]) for f in formula.factors if f.name not in levels}
    return ModelMatrix(y, offset, *_columns(formula, values, len(frame)), predictors, outcomes)


def _limit_width(formula: Formula, values: dict[str, Any]) -> None:
    def width(factor: Factor) -> int:
        if isinstance(value := values[factor.name], pd.Categorical):
            return len(value.categories)
        splines = 3 * (factor.encoder == "bs") + len(factor.options.get("knots", ()))
        return int(max(factor.options.get("df", 0), factor.options.get("degree", 1) + splines))

    if sum(math.prod(map(width, term)) for term in formula.terms) > MOST_COLUMNS:
        widest = max(formula.factors, key=width)
        remedy = "An id or a measurement is probably used as a factor. Leave it out, or group its levels."
        raise too_many_columns(f"{widest.name} has {width(widest):,} levels", remedy, widest.value.column)


def _encode(factor: Factor, value: Any) -> Any:
    if factor.encoder == "poly":
        return poly(value, **factor.options)
    if factor.encoder == "bs":
        return basis_spline(value, **factor.options)
    if not isinstance(value, pd.Categorical):
        return value
    levels = list(value.categories)
    if "levels" in factor.options:
        ordered = [level for level in dict.fromkeys(factor.options["levels"]) if level in levels]
        if len(ordered) < len(levels):
            raise refuse(f"The levels listed in {factor.name} leave out some that occur", "List every level.")
        value = value.reorder_categories(levels := ordered)
    coding, reference = factor.options.get("contrasts", ("treatment", None))
    if reference is not None and reference not in levels:
        cause = f"The reference level of {factor.name} does not occur"
        # A level can be one unit's value, so the levels go where logs do not see them.
        likeliest = difflib.get_close_matches(str(reference), list(map(str, levels)), n=EXAMPLES_SHOWN, cutoff=0)
        raise InputError(Problem(cause, "Name a level that does.", values=examples(likeliest)))
    base = levels[0] if reference is None else reference
    return C(pd.Series(value), SumContrasts() if coding == "sum" else TreatmentContrasts(base), levels=levels)


def _columns(formula: Formula, values: dict[str, Any], n: int) -> tuple[Floats, tuple[str, ...]]:
    if any(factor.encoder or isinstance(values[factor.name], pd.Categorical) for factor in formula.factors):
        x, names = _coded_columns(formula, values, n)
    else:
        # With nothing to code, writing each product straight into place spares two copies of the matrix.
        x, names = np.empty((n, len(formula.terms)), order="F"), tuple(formula.term_names)
        for column, term in zip(x.T, formula.terms, strict=True):
            column[:] = reduce(np.multiply, [values[factor.name] for factor in term] or [1])
    if len(set(names)) < len(names):
        raise refuse(f"Two terms of {formula.text!r} have the same name", "Rename the column that looks like a term.")
    if x.size and not -LARGEST_TERM < x.min() <= x.max() < LARGEST_TERM:
        raise refuse(f"A term of {formula.text!r} is undefined or too large", "Lower its degree, or rescale it.")
    return x, names


def _coded_columns(formula: Formula, values: dict[str, Any], n: int) -> tuple[Floats, tuple[str, ...]]:
    # Every factor is a plain look-up of a finished value, so formulaic evaluates no code.
    one = ParsedFactor("1", eval_method="literal")
    terms = [Term([ParsedFactor(f.name, eval_method="lookup") for f in term] or [one]) for term in formula.terms]
    try:
        context = {factor.name: _encode(factor, values[factor.name]) for factor in formula.factors}
        spec = ModelSpec(formula=SimpleFormula(terms, _ordering="none"), output="pandas", na_action="ignore")
        matrix = spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(n)), context=context)
    except InputError:
        raise
    except (FormulaicError, TypeError, ValueError):
        raise refuse(f"Cannot build the terms of {formula.text!r}", "Check the options of C, poly and bs.") from None
    return np.asfortranarray(matrix.to_numpy(dtype=np.float64)), tuple(matrix.model_spec.column_names)
