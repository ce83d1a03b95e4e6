"""Conditional bias: how much the estimator's design expectation changes, given that a unit is in the sample.

Jimenez-Gamero, Moreno-Rebollo, Munoz-Pichardo and Munoz-Reyes (2005), "Influence diagnostics in regression
with complex designs through conditional bias". On the orthonormal basis their T is the identity, and with
K_ik = 1 - pi_i pi_k / pi_ik their T|i is I - sum_k K_ik q_k q_k'.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, blocks, divide, row_dots
from ..design.joint import Block, JointProbabilities
from ..errors import InputError
from ..regression.fitting import Fit
from ..regression.solution import Solution
from .family import Check, DiagnosticOptions, Family, FamilyResult, by_term
from .li_valliant import quadratic_forms

_SMALL_PERTURBATION = 0.1
_BLOCK_CELLS = 2**20
_NORMS = ("m1_c2", "m2_c1", "m2_c2", "m3_c1", "m3_c2", "m4")


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    try:
        joint = fit.sample.joint.restrict(fit.model.rows)
    except InputError as error:
        return FamilyResult(fit, {"conditional_bias": np.full(fit.n, np.nan)}, not_applicable=error.redacted())
    n, p, q, r = fit.n, fit.p, fit.basis, fit.weighted_residual
    scores = q * r[:, np.newaxis]
    pull = joint.times(scores)
    change, bias = _solve_conditional(joint, q, pull)

    c1 = float(r @ r) / (n - p)
    c2 = (r @ r - joint.times((r**2)[:, np.newaxis])[:, 0] - row_dots(pull, change)) / (n - p)
    m1, m2, m3 = row_dots(change, change), row_dots(change, bias), row_dots(bias, bias)
    covariance: Floats = (scores.T @ pull + pull.T @ scores) / 2
    notes = [f"Assumed design: {joint.assumption}."]
    values = np.linalg.eigvalsh(covariance)
    if values[0] <= 1e-10 * values[-1]:
        covariance = fit.model_basis_covariance
        notes.append("The Horvitz-Thompson covariance is not positive definite, so M4 uses the model-based one.")
    norms = (
        divide(m1, c2),
        m2 / c1,
        divide(m2, c2),
        m3 / c1,
        divide(m3, c2),
        quadratic_forms(bias, np.linalg.inv(covariance)),
    )
    columns = {
        "conditional_bias": m1 / c1,
        **{f"conditional_bias_{name}": norm for name, norm in zip(_NORMS, norms, strict=True)},
        **by_term("conditional_bias", fit, bias @ fit.whitener.T),
        "design_residual": divide(r, np.sqrt(quadratic_forms(q, covariance))),
    }
    if (deletion := _deletion_form(fit, joint)) is not None:
        on_basis = np.linalg.solve(fit.whitener, deletion.T).T
        columns |= {"deletion_bias": row_dots(on_basis, on_basis) / c1, **by_term("deletion_bias", fit, deletion)}
    else:
        notes.append("The deletion form (4.2) is known only for simple random and Midzuno samples.")
    if certain := int((joint.probability == 1).sum()):
        notes.append(f"Units taken with certainty ({certain:,}) are in every sample, and have no conditional bias.")
    z = options.z(fit)
    check = Check("conditional_bias", "conditional bias", "z²p/(n - p)", z**2 * p / (n - p), m1 / c1)
    return FamilyResult(fit, columns, (check,), tuple(notes))


def _solve_conditional(joint: JointProbabilities, q: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """Return each unit's beta - beta|i, which is T|i^-1 times its pull, and (4.8), which is T|i^-1 times that."""
    change, bias = np.empty(q.shape), np.empty(q.shape)
    gap = joint.diagonal_gap()
    for units, left, moments in _pieces(joint, q):
        rows = q[units]
        own = _solve(left, moments, rows)
        # The unit's own term is of rank one, and comes in by Sherman and Morrison's formula.
        gain = own * (gap[units] / (1 - gap[units] * row_dots(rows, own)))[:, np.newaxis]
        vector = pull[units]
        for result in (change, bias):
            vector = _solve(left, moments, vector)
            result[units] = vector = vector + gain * row_dots(rows, vector)[:, np.newaxis]
    return change, bias


def _pieces(joint: JointProbabilities, q: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield units whose T|i is, but for their own term, I - sum_m left[i, m] moments[m]."""
    step = max(min(_BLOCK_CELLS // q.shape[1] ** 2, 4096), 1)
    for block in joint.blocks:
        rows = q[block.positions]
        shared = _moments(block, rows)
        for child in block.children or (None,):
            units, left, moments = block.positions, block.left, shared
            if child is not None:
                units, left = units[child.positions], np.hstack([left[child.positions], child.left])
                moments = np.concatenate([shared, _moments(child, rows[child.positions])])
            for part in blocks(len(units), step):
                yield units[part], left[part], moments


def _moments(block: Block, rows: Floats) -> Floats:
    p = rows.shape[1]
    if block.right.shape[1] <= p:
        return np.array([(rows.T * column) @ rows for column in block.right.T])
    return np.array([block.right.T @ (rows * column[:, np.newaxis]) for column in rows.T]).transpose(1, 0, 2)


def _solve(left: Floats, moments: Floats, vectors: Floats) -> Floats:
    """Solve (I - sum_m left[i, m] moments[m]) x_i = vectors[i] for every unit i."""
    terms, p, _ = moments.shape
    sizes = np.abs(left).max(axis=0) * np.abs(moments).sum(axis=2).max(axis=1)
    if sizes.sum() > _SMALL_PERTURBATION or len(vectors) < 16:
        matrices = np.eye(p) - (left @ moments.reshape(terms, -1)).reshape(-1, p, p)
        return np.linalg.solve(matrices, vectors[:, :, np.newaxis])[:, :, 0]
    # In a large sample the sum is tiny, and Neumann's series reaches rounding error in a few products.
    result, term, size = vectors.copy(), vectors, 1.0
    while len(active := np.flatnonzero(size * sizes > 1e-17)):
        term = sum((left[:, [m]] * (term @ moments[m]) for m in active), np.zeros_like(term))
        result += term
        size *= sizes.sum()
    return result


def _deletion_form(fit: Fit, joint: JointProbabilities) -> Floats | None:
    """Return the estimator (4.2) for each unit, where the design gives its ratio of sample probabilities."""
    pi = joint.probability
    if joint.scheme == "srs" and len(fit.sample.stratum_labels) == 1:
        return (1 - pi)[:, np.newaxis] * fit.dfbeta
    if joint.scheme != "midzuno":
        return None
    everyone = fit.sample.joint.probability
    n, population = len(everyone), fit.sample.design.population_size or 0
    shares = (everyone * (population - 1) - (n - 1)) / (population - n)
    share = shares[fit.model.rows]
    ratio = (1 - share / shares.sum()) * (1 + (population - 1) * share / ((n - 1) * (1 - share)))
    smaller = (n - 2 + share * (population - n + 1)) / (population - 1)
    refit = Solution(fit.x, fit.y, 1 / smaller, fit.relative_variance, fit.estimator, fit.model_based)
    return np.asarray((1 - pi)[:, np.newaxis] * (fit.beta - ratio[:, np.newaxis] * (refit.beta - refit.dfbeta)))


FAMILY = Family(
    "conditional_bias",
    "Conditional bias",
    "How far the estimate is expected to move, over repeated samples, because a unit was drawn.",
    compute,
)
