"""Conditional bias: how much the estimator's design expectation changes, given that a unit is in the sample.

Jimenez-Gamero, Moreno-Rebollo, Munoz-Pichardo and Munoz-Reyes (2005), "Influence diagnostics in regression
with complex designs through conditional bias". On the orthonormal basis their T is the identity, and with
K_ik = 1 - pi_i pi_k / pi_ik their T|i is I - sum_k K_ik q_k q_k'.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Floats, Ints, blocks, divide, product, row_dots
from ..design.joint import Block, JointProbabilities
from ..errors import InputError
from ..regression.fitting import Fit
from ..regression.solution import Solution
from .family import Check, DiagnosticOptions, Family, FamilyResult, by_term

_SMALL_PERTURBATION = 0.1
_BLOCK_CELLS = 2**20


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    try:
        joint = fit.sample.joint.restrict(fit.model.rows)
    except InputError as error:
        return FamilyResult(fit, {"conditional_bias": np.full(fit.n, np.nan)}, not_applicable=error.redacted())
    # Rows are picked out stratum by stratum, which is quickest where each row lies in one place.
    n, p, q, r = fit.n, fit.p, np.ascontiguousarray(fit.basis), fit.weighted_residual
    scores = q * r[:, np.newaxis]
    pull = joint.times(scores)
    change, bias = _solve_conditional(joint, q, pull)

    c1 = float(r @ r) / (n - p)
    c2 = (r @ r - joint.times((r**2)[:, np.newaxis])[:, 0] - row_dots(pull, change)) / (n - p)
    covariance: Floats = (scores.T @ pull + pull.T @ scores) / 2
    notes = [f"Assumed design: {joint.assumption}."]
    values = np.linalg.eigvalsh(covariance)
    if values[0] <= 1e-10 * values[-1]:
        covariance = fit.model_basis_covariance
        notes.append("The Horvitz-Thompson covariance is not positive definite, so M4 uses the model-based one.")

    def norms(name: str, vector: Floats, conditional: Floats) -> dict[str, Floats]:
        """Return the seven norms of a vector on the basis, given its product with T|i."""
        forms = {
            "m1": row_dots(conditional, conditional),
            "m2": row_dots(conditional, vector),
            "m3": row_dots(vector, vector),
        }
        scaled = {
            f"{name}_{m}_{c}": divide(form, scale) for m, form in forms.items() for c, scale in (("c1", c1), ("c2", c2))
        }
        return scaled | {f"{name}_m4": _quadratic_forms(vector, np.linalg.inv(covariance))}

    columns = norms("conditional_bias", bias, change)
    columns = {
        "conditional_bias": columns.pop("conditional_bias_m1_c1"),
        **columns,
        **by_term("conditional_bias", fit, bias @ fit.whitener.T),
        "conditional_c2": c2,
        "design_residual": divide(r, np.sqrt(_quadratic_forms(q, covariance))),
    }
    if (deletion := _deletion_form(fit, joint)) is not None:
        on_basis = np.linalg.solve(fit.whitener, deletion.T).T
        others = norms("deletion_bias", on_basis, _times_conditional(joint, q, on_basis))
        columns |= {
            "deletion_bias": others.pop("deletion_bias_m3_c1"),
            **others,
            **by_term("deletion_bias", fit, deletion),
        }
    else:
        notes.append("The deletion form (4.2) is known only for simple random and Midzuno samples.")
    if certain := int((joint.probability == 1).sum()):
        notes.append(f"Units taken with certainty ({certain:,}) are in every sample, and have no conditional bias.")
    # A unit of a cluster sample brings its whole PSU with it, so its bias is that of many units.
    company = 1.0
    if joint.scheme in ("cluster", "matrix"):
        company = max(float(row_dots(pull, pull).sum() / row_dots(scores, scores).sum()), 1)
    rule, cutoff = "z²p/(n - p)", options.z(fit) ** 2 * p / (n - p)
    if company > 1:
        notes.append(f"The cutoff allows for clustering: a unit brings the pull of k = {company:.3g} units with it.")
    check = Check(
        "conditional_bias",
        "conditional bias",
        "k" * (company > 1) + rule,
        company * cutoff,
        columns["conditional_bias"],
    )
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


def _times_conditional(joint: JointProbabilities, q: Floats, vectors: Floats) -> Floats:
    """Return T|i times each unit's vector."""
    result = vectors - q * (joint.diagonal_gap() * row_dots(q, vectors))[:, np.newaxis]
    for units, left, moments in _pieces(joint, q):
        result[units] -= np.einsum("im,mij->ij", left, vectors[units] @ moments)
    return result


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


def _quadratic_forms(basis: Floats, matrix: Floats) -> Floats:
    """Return q' M q for each row q."""
    return np.concatenate([row_dots(product(basis[block], matrix), basis[block]) for block in blocks(len(basis))])


FAMILY = Family(
    "conditional_bias",
    "Conditional bias",
    "How far the estimate is expected to move, over repeated samples, because a unit was drawn.",
    compute,
    linear_only="Conditional bias is derived for the linear estimator",
    averaged=True,
)
