"""The change in the coefficients without each PSU and without each stratum. It is exact for a linear model."""

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, blocks, largest, renumber
from ..regression.fitting import Fit
from ..regression.least_squares import least_squares
from ..regression.solution import Solution
from .family import DiagnosticOptions, Family, FamilyResult, Table, by_term
from .joint_influence import effect_table

NO_GROUPS = "The design has neither PSUs of several units nor strata."
REFITTED = 12
_BLOCK_CELLS = 2**20
_SAFELY_INVERTIBLE = 0.999


def group_changes(solution: Solution, groups: Ints) -> Floats:
    """Return beta - beta(g) for each group g, numbered without gaps. NaN where a term needs the group."""
    q, r, p = solution.basis_rows, solution.weighted_residual, solution.p
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    first = np.cumsum(sizes) - sizes
    changes = np.empty((len(sizes), solution.x.shape[1]))
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for block in blocks(len(alike), max(_BLOCK_CELLS // (p * max(size, p)), 1)):
            chosen = alike[block]
            units = order[first[chosen, np.newaxis] + np.arange(size)]
            rows = q[units.ravel()].reshape(*units.shape, p)
            gram, score = rows.mT @ rows, rows.mT @ r[units][:, :, np.newaxis]
            risky = np.trace(gram, axis1=1, axis2=2) > _SAFELY_INVERTIBLE
            risky[risky] = np.linalg.eigvalsh(gram[risky])[:, -1] > _SAFELY_INVERTIBLE
            gram[risky] = 0
            changes[chosen] = np.linalg.solve(np.eye(p) - gram, score)[:, :, 0] @ solution.whitener.T
            for group in chosen[risky]:
                rest = least_squares(solution.x, solution.y, solution.root_weight * (groups != group))
                changes[group] = np.where(rest.estimable, solution.beta - rest.beta, np.nan)
    return changes


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    stratum, present = renumber(fit.sample.stratum[fit.model.rows])
    if fit.psu is None and len(present) < 2:
        return FamilyResult(fit, not_applicable=NO_GROUPS)

    def tabulate(_: FamilyResult) -> dict[str, Table]:
        tables = {}
        if fit.psu is not None:
            labels = fit.sample.psu_labels(fit.model.rows[np.unique(fit.psu, return_index=True)[1]])
            tables["psu"] = _table(fit, "PSU", fit.psu, labels)
        if len(present) > 1:
            tables["stratum"] = _table(fit, "stratum", stratum, [fit.sample.stratum_labels[code] for code in present])
        return tables

    notes = (
        () if fit.response is None else (f"The {REFITTED} largest changes are refits. The rest are one Newton step.",)
    )
    return FamilyResult(fit, notes=notes, tabulate=tabulate)


def _table(fit: Fit, kind: str, groups: Ints, labels: list[str]) -> Table:
    changes = -group_changes(fit, groups)
    if fit.response is not None:
        for group in largest(np.nan_to_num(np.abs(changes) / fit.usable_std_error).max(axis=1), REFITTED):
            changes[group] = effect_table(fit, np.flatnonzero(groups == group))["change"]
    shifts = np.abs(changes) / fit.usable_std_error
    worst = np.where(np.isnan(shifts), np.inf, shifts).argmax(axis=1)
    table = {
        "units": np.bincount(groups),
        "weight_share": np.bincount(groups, fit.weight) / fit.weight.sum(),
        "most_moved": np.array(fit.terms)[worst],
        "shift": shifts[np.arange(len(worst)), worst],
        **by_term("change", fit, changes),
    }
    frame = pd.DataFrame(table, index=pd.Index(labels, name=kind.lower()))
    note = "The shift is in standard errors of the full fit. It is blank where a term cannot be estimated without it."
    return Table(f"The fit without each {kind}", frame.sort_values("shift", ascending=False, na_position="first"), note)


FAMILY = Family(
    "clusters",
    "PSUs and strata",
    "Whether one site, interviewer or stratum carries the estimates.",
    compute,
)
