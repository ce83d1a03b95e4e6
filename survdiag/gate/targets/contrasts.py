"""The estimates that the gate watches in a fit. Unless the rules name terms, they do not depend on the coding."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...errors import nearest, refuse
from ...formulas.formula import Formula
from ...regression.fitting import Fit
from ..constants import ROUNDING

MOST_LEVELS_PAIRED = 30
_LEVEL = re.compile(r"\[.*?\](?=:|$)")


@dataclass(frozen=True)
class Contrasts:
    """Linear combinations of the coefficients, one a row of `matrix`, and the `terms` that are reported."""

    names: list[str]
    matrix: Floats
    terms: Bools

    @classmethod
    def of(cls, fit: Fit, named: Sequence[str]) -> "Contrasts":
        terms = _named_terms(fit, named)
        if named:
            return cls([coefficient_name(fit, j) for j in np.flatnonzero(terms).tolist()], np.eye(fit.p)[terms], terms)
        found = dict(_contrasts(fit))
        return cls(list(found), np.array(list(found.values())).reshape(-1, fit.p), terms)


def involving(fit: Fit, matrix: Floats, column: str) -> Bools:
    """Mark the contrasts in which a column takes part, or all of them if it is in none."""
    uses = _columns_by_term(fit.model.formula)
    own = np.array([column in uses.get(_LEVEL.sub("", term), ()) for term in fit.terms])
    marks = (np.abs(matrix[:, own]) > ROUNDING).any(axis=1)
    return np.asarray(marks if marks.any() else ~marks)


def _columns_by_term(formula: Formula) -> dict[str, set[str]]:
    terms = zip(formula.term_names, formula.terms, strict=True)
    return {name: {column for factor in term for column in factor.value.uses} for name, term in terms}


def coefficient_name(fit: Fit, term: int) -> str:
    name = fit.terms[term]
    if name == "Intercept":
        return "the mean" if fit.p == 1 and fit.response is None else "the intercept"
    return f"the {'slope' if name in fit.predictors else 'coefficient'} of {name}"


def _contrasts(fit: Fit) -> Iterator[tuple[str, Floats]]:
    """Yield each slope, and the difference between each two levels of a factor."""
    owners = np.array([_LEVEL.sub("", term) for term in fit.terms])
    centred = _at_the_means(fit, owners)
    for owner in dict.fromkeys(owners[owners != "Intercept"]):
        columns = np.flatnonzero(owners == owner)
        for name, contrast in _within_term(fit, columns):
            yield name, contrast @ centred[columns]


def _within_term(fit: Fit, columns: Ints) -> Iterator[tuple[str, Floats]]:
    names, each = [fit.terms[j] for j in columns], np.eye(len(columns))
    pairable = len(columns) < MOST_LEVELS_PAIRED
    by_sums, by_reference = (pairable and mark in names[0] for mark in ("[S.", "[T."))
    in_full = pairable and len(columns) > 1 and fit.has_constant and "Intercept" not in fit.terms and columns[0] == 0
    if by_sums:
        # Under sum coding the last level has no column, and its effect is minus the sum of the others.
        yield from (
            (f"the gap between {name} and the last level", row + 1) for name, row in zip(names, each, strict=True)
        )
    elif not in_full:
        yield from ((coefficient_name(fit, j), row) for j, row in zip(columns, each, strict=True))
    if by_sums or by_reference or in_full:
        for a, b in combinations(range(len(columns)), 2):
            yield f"the gap between {names[b]} and {names[a]}", each[b] - each[a]


def _at_the_means(fit: Fit, owners: np.ndarray) -> Floats:
    """Return the map to the coefficients that the model has once each term is centred on the terms inside it.

    Beside x:z or I(x^2), the coefficient of x is its slope where the others are zero. This moves it to the data.
    """
    uses = _columns_by_term(fit.model.formula)
    triangle, centring = np.linalg.inv(fit.whitener), np.eye(fit.p)
    for owner in dict.fromkeys(owners):
        own = np.flatnonzero(owners == owner)
        inside = [j for j in range(own[0]) if uses.get(owners[j], {owners[j]}) <= uses.get(owner, set())]
        if any(owners[j] != "Intercept" for j in inside):
            lengths = np.linalg.norm(triangle[:, inside], axis=0)
            projection = np.linalg.lstsq(triangle[:, inside] / lengths, triangle[:, own])[0]
            centring[np.ix_(np.array(inside), own)] = -projection / lengths[:, np.newaxis]
    return np.asarray(np.linalg.inv(centring))


def in_formula(name: str, formula: Formula) -> bool:
    """Say whether a name is one of a formula's terms, or one level of one."""
    return bool({_LEVEL.sub("", name), f"C({name})"} & set(formula.term_names))


def _named_terms(fit: Fit, names: Sequence[str]) -> Bools:
    """Mark the coefficients that the rules name."""
    watched, formula = np.full(fit.p, not names), fit.model.formula
    for name in names:
        if not in_formula(name, formula):
            raise refuse(
                f"The gate's term {name!r} is not in the model", nearest(name, [*fit.terms, *formula.term_names])
            )
        named = np.array([name == term or _LEVEL.sub("", term) in (name, f"C({name})") for term in fit.terms])
        # A level that does not occur here must not leave its factor unwatched.
        watched |= named if named.any() else [_LEVEL.sub("", term) == _LEVEL.sub("", name) for term in fit.terms]
    return watched if watched.any() else ~watched
