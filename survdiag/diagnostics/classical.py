"""Ordinary least-squares diagnostics, for the analyst who ignores the survey weights.

Belsley, Kuh and Welsch (1980), "Regression Diagnostics"; Hadi (1992), "A new measure of overall potential
influence in linear regression".
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Bools, Floats, Selection, divide
from ..regression.fitting import Fit
from ..regression.pooling import Pooled
from ..regression.solution import Solution
from . import li_valliant
from .family import (
    SIZE,
    Check,
    DiagnosticOptions,
    Family,
    FamilyResult,
    Statistics,
    Table,
    by_term,
    largest_size,
    robust_cutoff,
)
from .joint_influence import OPTIMISTIC, refit_without

TOO_FEW = "There are too few units, or too little spread without the weights, to leave one out."
MOST_REFITTED = 50_000
NOTHING_LEFT = 1e-6
_EXACT = 1e-24
COUNTERPARTS = {
    "leverage": "hat_value",
    "std_residual": "studentized_residual",
    "dfbetas": "ols_dfbetas",
    "dffits": "ols_dffits",
    "modified_cook": "atkinson",
}


@dataclass(frozen=True)
class Deletion:
    """The ingredients of every classical statistic, on the rows scaled by root weight.

    Attributes:
        slack: 1 - h, or NaN for a unit of leverage 1.
        rss: The sum of all units' squared residuals.
        variance: s^2.
        deleted_variance: s^2(i), from the fit without the unit.
    """

    residual: Floats
    hat: Floats
    slack: Floats
    rss: float
    variance: float
    deleted_variance: Floats

    @classmethod
    def of(cls, solution: Solution) -> "Deletion":
        e, deleted = solution.weighted_residual, solution.deleted_residual * solution.root_weight
        rss, df = solution.rss, solution.n - solution.p
        remaining = rss - e * deleted
        # One unit can hold nearly all of the sum of squares, and subtracting it then leaves only rounding.
        for unit in np.flatnonzero(remaining < NOTHING_LEFT * rss)[: 2 * solution.p + 2]:
            left, total = solution.squares_without(unit)
            remaining[unit] = left * (left > _EXACT * total)
        slack = np.where(solution.indispensable, np.nan, np.maximum(1 - solution.leverage, np.finfo(np.float64).eps))
        return cls(e, solution.leverage, slack, rss, rss / df, divide(np.maximum(remaining, 0), df - 1))

    def take(self, rows: Selection) -> "Deletion":
        own = self.residual[rows], self.hat[rows], self.slack[rows]
        return Deletion(*own, self.rss, self.variance, self.deleted_variance[rows])

    @property
    def internal(self) -> Floats:
        return divide(self.residual, np.sqrt(self.variance * self.slack))

    @property
    def share(self) -> Floats:
        """Hadi's d^2 / (1 - d^2), where d^2 is the unit's share of the sum of squares."""
        return divide(self.residual**2, self.rss - self.residual**2)

    def hadi(self, p: int) -> Floats:
        return p * self.share / self.slack + self.hat / self.slack


def ordinary(fit: Fit) -> Solution:
    """Return the fit with all survey weights set to 1. Any v_i stays."""
    return Solution(fit.x, fit.y, np.ones(len(fit.y)), fit.relative_variance, fit.estimator, model_based=True)


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    ols = ordinary(fit)
    if ols.p < fit.p or fit.n - fit.p < 2:
        return FamilyResult(fit, not_applicable=TOO_FEW)
    d = Deletion.of(ols)
    return given(fit, options, ols, d, robust_cutoff(d.hadi(fit.p), options.z(fit)))


def given(fit: Fit, options: DiagnosticOptions, ols: Solution, d: Deletion, hadi_cutoff: float) -> FamilyResult:
    """Do the rest, in which each unit needs only its own row and the fits' sums."""
    n, p, z = fit.n, fit.p, options.z(fit)
    times, outlying = 2 if z < 2.5 else 3, -special.stdtrit(n - p - 1, options.alpha / (2 * n))
    checks = (
        Check("hat_value", "hat value", f"{times}p/n", times * p / n),
        Check("internal_residual", "internally studentized residual", "z", z),
        Check("studentized_residual", "studentized residual", "z", z),
        Check("bonferroni_p", "Bonferroni outlier test", "t quantile at alpha/2n", outlying),
        Check("ols_dfbetas", "OLS DFBETAS", "z/√n", z / np.sqrt(n)),
        Check("ols_dffits", "OLS DFFITS (Welsch-Kuh)", "z√(p/n)", z * np.sqrt(p / n)),
        Check("cooks_d", "Cook's D", "z²/(n - p)", z**2 / (n - p)),
        Check("atkinson", "Atkinson's D", "z", z),
        Check("covratio", "COVRATIO", "|c - 1| over (z² - 1)p/n", (z**2 - 1) * p / n),
        Check("welsch", "Welsch's distance", "3√p", 3 * np.sqrt(p)),
        Check("hadi", "Hadi's measure", "median + z² MAD", hadi_cutoff),
    )
    table = coefficient_table(fit, ols)
    return FamilyResult(fit, _statistics(fit, ols, d), checks, (), lambda result: _comparison(result, options, table))


def coefficient_table(fit: Fit, ols: Solution) -> Table:
    error = np.sqrt(ols.rss / (ols.n - ols.p)) * np.linalg.norm(ols.whitener, axis=1)
    both = {"ols_estimate": ols.beta, "ols_std_error": error}
    both |= {"survey_estimate": fit.beta, "survey_std_error": fit.std_error}
    return Table("Coefficients without and with the weights", pd.DataFrame(both, pd.Index(fit.terms, name="term")))


def _statistics(fit: Fit, ols: Solution, deletion: Deletion) -> Statistics:
    n, p, lengths = fit.n, fit.p, np.linalg.norm(ols.whitener, axis=1)

    def of(rows: Selection) -> dict[str, Floats]:
        d = deletion.take(rows)
        deleted_sigma, internal, odds = np.sqrt(d.deleted_variance), d.internal, d.hat / d.slack
        studentized = divide(d.residual, deleted_sigma * np.sqrt(d.slack))
        dffits = studentized * np.sqrt(odds)
        dfbetas = divide(ols.deletion_changes(rows), deleted_sigma[:, np.newaxis])
        dfbetas /= lengths
        covratio = (d.deleted_variance / d.variance) ** p / d.slack
        return {
            "hat_value": d.hat,
            "internal_residual": internal,
            "studentized_residual": studentized,
            "bonferroni_p": _bonferroni(studentized, n, n - p - 1),
            **by_term("ols_dfbetas", fit, dfbetas),
            "ols_dffits": dffits,
            "cooks_d": internal**2 * odds / p,
            "atkinson": np.abs(dffits) * np.sqrt((n - p) / p),
            "covratio": covratio,
            "welsch_kuh": np.abs(dffits),
            "welsch": np.abs(dffits) * np.sqrt((n - 1) / d.slack),
            "hadi": d.hadi(p),
            f"{SIZE}hat_value": np.where(np.isnan(d.slack), np.inf, d.hat),
            f"{SIZE}bonferroni_p": np.abs(studentized),
            f"{SIZE}ols_dfbetas": largest_size(dfbetas),
            f"{SIZE}covratio": np.abs(covratio - 1),
        }

    return of


def _bonferroni(studentized: Floats, n: int, df: int) -> Floats:
    """Return 2n P(t > |r|), at most 1. Only the few residuals that can give less are evaluated."""
    p_value = np.where(np.isnan(studentized), np.nan, 1.0)
    large = np.abs(studentized) > -special.stdtrit(df, 1 / (2 * n))
    p_value[large] = 2 * n * special.stdtr(df, -np.abs(studentized[large]))
    return p_value


def _comparison(result: FamilyResult, options: DiagnosticOptions, coefficients: Table) -> dict[str, Table]:
    """Set the two analysts' results side by side, as Li and Valliant do."""
    fit, ols, survey = result.fit, result.flags, li_valliant.compute(result.fit, options)
    labels = {check.name: check.label for check in survey.checks}
    counts, anywhere = {}, np.zeros((2, fit.n), dtype=bool)
    for name, counterpart in COUNTERPARTS.items():
        a, b = ols[counterpart], survey.flags[name]
        anywhere |= [a, b]
        row: dict[str, float] = {}
        for label, mask in (("ols_only", a & ~b), ("survey_only", b & ~a), ("both", a & b)):
            row[label] = int(mask.sum())
            row[f"{label}_median_weight"] = float(np.median(fit.weight[mask])) if mask.any() else np.nan
        counts[labels[name]] = row
    flagged = np.flatnonzero(anywhere.any(axis=0))
    flagged = flagged[np.argsort(-survey.statistics(flagged)["modified_cook"], kind="stable")]
    by = np.array(["", "OLS only", "survey only", "both"])[(anywhere[0] + 2 * anywhere[1])[flagged]]
    pairs = {labels[a]: (ols[b], survey.flags[a]) for a, b in COUNTERPARTS.items()}
    return {
        "coefficients": coefficients,
        "agreement": Table(
            "Units flagged by each analysis",
            pd.DataFrame.from_dict(counts, orient="index"),
            "Large weights draw survey-only flags, and small weights OLS-only flags.",
        ),
        **({"refits": _refits(fit, pairs)} if fit.n <= MOST_REFITTED else {}),
        "flagged_by": Table(
            "Who flags which unit",
            pd.DataFrame({"flagged_by": by, "weight": fit.weight[flagged]}, index=fit.unit_ids[flagged]),
        ),
    }


def _refits(fit: Fit, flags: Mapping[str, tuple[Bools, Bools]]) -> Table:
    """Let each analyst refit without the units that each statistic flags, as in Li and Valliant's Tables 3 to 6."""
    parts, solutions = {}, (ordinary(fit), fit)
    for label, pair in flags.items():
        columns: dict[str, object] = {}
        for name, solution, flagged in zip(("ols", "survey"), solutions, pair, strict=True):
            estimate, error = refit_without(Pooled((solution,), (fit.model.rows,)), np.flatnonzero(flagged))
            columns |= {f"{name}_deleted": int(flagged.sum()), f"{name}_estimate": estimate}
            columns |= {f"{name}_std_error": error, f"{name}_t": divide(estimate, error)}
        parts[label] = pd.DataFrame({"term": fit.terms, **columns})
    frame = pd.concat(parts, names=["statistic"]).droplevel(1)
    return Table("Refits without the units that each statistic flags", frame, OPTIMISTIC)


FAMILY = Family(
    "classical",
    "Classical diagnostics",
    "What an analyst who ignored the weights and the design would see.",
    compute,
    linear_only="These statistics assume normal errors of one variance",
    averaged=True,
)
