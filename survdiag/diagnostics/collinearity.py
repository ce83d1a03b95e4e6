"""Variance inflation, condition indexes and variance decomposition under a survey design.

Valliant, Li and Liao, "Regression diagnostics for survey data". Every quadratic form is taken on the
orthonormal basis, so nothing here is larger than p x p.
"""

import numpy as np
import pandas as pd

from ..arrays import Floats, divide, group_sums, weighted_gram
from ..errors import listed
from ..regression.fitting import Fit
from ..regression.least_squares import triangle
from .family import DiagnosticOptions, Family, FamilyResult, Table

CONDITION_LIMIT = 30
PROPORTION_LIMIT = 0.5


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    return given(fit, triangle(fit.x, np.ones(fit.n), 1 / np.sqrt(fit.relative_variance)), _products(fit))


def given(fit: Fit, plain: Floats, products: Floats) -> FamilyResult:
    """V on the basis is the model's sigma^2 v, or the `products` of the residuals within PSUs, or whatever the design's
    variance estimator implies.
    """
    tables = {}
    routes = {"model": fit.model_basis_covariance, "residual": products, "design": fit.basis_covariance.matrix}
    for centred in (True, False) if fit.has_constant else (False,):
        kind = "centred" if centred else "uncentred"
        if len(frame := _inflation(fit, plain, routes, centred)):
            note = (
                "Each survey VIF is zeta times eta times the weighted VIF. Values above 10 are commonly thought high."
            )
            tables[f"vif_{kind}"] = Table(f"Variance inflation factors, {kind}", frame, note)
    indexes, components = decomposition(fit)
    proportions = divide(components, components.sum(axis=1, keepdims=True))
    frame = pd.DataFrame(proportions.T, columns=list(fit.terms), index=pd.Index(indexes, name="condition_index"))
    note = "Each column adds up to 1. Under a survey design a proportion can be negative."
    tables["decomposition"] = Table("Condition indexes and variance proportions", frame, note)
    return FamilyResult(fit, notes=_dependencies(fit, indexes, proportions), tabulate=lambda _: tables)


def _products(fit: Fit) -> Floats:
    if fit.psu is None:
        return weighted_gram(fit.basis_rows, fit.weighted_residual**2)
    totals = group_sums(fit.psu, fit.basis, int(fit.psu.max()) + 1, fit.weighted_residual)
    return totals.T @ totals


def _inflation(fit: Fit, plain: Floats, routes: dict[str, Floats], centred: bool) -> pd.DataFrame:
    """Return the VIFs of the terms that are not constant. For a column x with residual e on the others,
    zeta = e'WVWe / e'We and eta = x'Wx / x'WVWx. `plain` is the triangle of [x 1] without the survey weights.
    """
    columns = np.linalg.inv(fit.whitener)
    varying = (span := fit.column_range).greatest > span.least
    plain_columns = plain[:-1, :-1]
    plain_inverse = (np.linalg.pinv(plain_columns / (scale := np.linalg.norm(plain_columns, axis=0))) ** 2).sum(axis=1)
    if centred:
        columns = _centre(columns, fit.constant_on_basis)
        plain_columns = _centre(plain_columns, plain[:-1, -1])
    spread, inverse = (columns**2).sum(axis=0), (fit.whitener**2).sum(axis=1)
    table = {"ols_vif": (plain_columns**2).sum(axis=0) * plain_inverse / scale**2, "weighted_vif": spread * inverse}
    for route, middle in routes.items():
        zeta = ((fit.whitener @ middle) * fit.whitener).sum(axis=1) / inverse
        eta = divide(spread, ((middle @ columns) * columns).sum(axis=0))
        with np.errstate(invalid="ignore"):
            table |= {f"{route}_zeta": zeta, f"{route}_eta": eta, f"{route}_vif": zeta * eta * spread * inverse}
    return pd.DataFrame(table, index=pd.Index(fit.terms, name="term")).iloc[np.flatnonzero(varying)]


def _centre(columns: Floats, constant: Floats) -> Floats:
    return columns - np.outer(constant, constant @ columns) / (constant @ constant)


def decomposition(fit: Fit) -> tuple[Floats, Floats]:
    """Return the scaled condition indexes, and each coefficient's variance components (terms, indexes).

    With Z = U D V' the weighted matrix with columns of unit length, and G = Z'Z v(beta) on that scale, the
    components are (V D^-2) times (V'G)' elementwise. That reduces to V times v(beta) V.
    """
    columns = np.linalg.inv(fit.whitener)
    lengths = np.linalg.norm(columns, axis=0)
    _, singular, rotation = np.linalg.svd(columns / lengths)
    covariance = fit.covariance * np.outer(lengths, lengths)
    return singular[0] / singular, rotation.T * (covariance @ rotation.T) / lengths[:, np.newaxis] ** 2


def _dependencies(fit: Fit, indexes: Floats, proportions: Floats) -> tuple[str, ...]:
    sentences = []
    for column in np.flatnonzero(indexes > CONDITION_LIMIT)[::-1]:
        share = np.nan_to_num(np.abs(proportions[:, column]), posinf=0)
        # Two dependencies of like strength split a term's variance, so one always names its two largest.
        involved = share >= min(PROPORTION_LIMIT, np.sort(share)[-2])
        terms = listed([term for term, chosen in zip(fit.terms, involved, strict=True) if chosen])
        sentences.append(
            f"{terms} are nearly dependent (condition index {indexes[column]:,.0f}): "
            "the data can hardly tell their effects apart."
        )
    return tuple(sentences) or (f"No near-dependency: the largest condition index is {indexes[-1]:.1f}.",)


FAMILY = Family(
    "collinearity",
    "Collinearity",
    "Whether predictors overlap so much that their coefficients are unstable.",
    compute,
)
