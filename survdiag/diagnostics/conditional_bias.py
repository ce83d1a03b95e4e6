"""Conditional bias: how much the estimator's design expectation changes, given that a unit is in the sample.

Jimenez-Gamero, Moreno-Rebollo, Munoz-Pichardo and Munoz-Reyes (2005), "Influence diagnostics in regression
with complex designs through conditional bias". On the orthonormal basis their T is the identity, and with
K_ik = 1 - pi_i pi_k / pi_ik their T|i is I - sum_k K_ik q_k q_k'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Selection, blocks, divide, is_large, product, row_dots, take_rows, weighted_gram
from ..design.joint import Block, JointProbabilities
from ..errors import InputError
from ..regression.fitting import Fit
from ..regression.solution import Solution
from .family import Check, DiagnosticOptions, Family, FamilyResult, by_term

_SMALL_PERTURBATION = 0.1
_BLOCK_CELLS = 2**20


@dataclass(frozen=True)
class _Piece:
    """Some units that share their blocks of K. Its arrays have a column for each unit, and so long rows.

    With z = (q, r), a unit's sum_k K_ik z_k z_k' is sum_m left[m] moments[m], and `gap` times its own z z'.
    """

    units: Ints
    q: Floats
    r: Floats
    gap: Floats
    left: Floats
    moments: Floats

    @property
    def pull(self) -> Floats:
        """Return sum_k K_ik q_k r_k."""
        return self.moments[:, :-1, -1].T @ self.left + self.q * (self.gap * self.r)

    @property
    def squares(self) -> Floats:
        """Return sum_k K_ik r_k^2."""
        return self.moments[:, -1, -1] @ self.left + self.gap * self.r**2

    def times(self, vectors: Floats) -> Floats:
        """Return T|i times each unit's vector."""
        own = self.q * (self.gap * _dots(self.q, vectors))
        return vectors - own - _summed(self.left, self.moments[:, :-1, :-1], vectors)

    def solver(self) -> Callable[[Floats], Floats]:
        """Return a function that gives T|i^-1 times each unit's vector."""
        left, moments = self.left, np.ascontiguousarray(self.moments[:, :-1, :-1])
        own = _solve(left, moments, self.q)
        # The unit's own term is of rank one, and comes in by Sherman and Morrison's formula.
        gain = own * (self.gap / (1 - self.gap * _dots(self.q, own)))

        def solve(vectors: Floats) -> Floats:
            solved = _solve(left, moments, vectors)
            return solved + gain * _dots(self.q, solved)

        return solve


@dataclass(frozen=True)
class _Conditional:
    """What takes a pass over the design.

    Attributes:
        bias: Each unit's (4.8), which is T|i^-1 times its beta - beta|i.
        forms: Its M1 and M2 for that vector, and then for its deletion form if it has one.
        c2: Its conditional residual variance.
        covariance: Horvitz and Thompson's, of the scores' total.
        pull: The sum of all the pulls' squares.
    """

    bias: Floats
    forms: Floats
    c2: Floats
    covariance: Floats
    pull: float

    @classmethod
    def of(cls, fit: Fit, joint: JointProbabilities, deletion: Callable[[Ints], Floats] | None) -> "_Conditional":
        n, p, rss = fit.n, fit.p, fit.rss
        bias, forms, c2 = np.empty((n, p)), np.empty((2 if deletion is None else 4, n)), np.empty(n)
        covariance, pulls = np.zeros((p, p)), 0.0
        for piece in _pieces(fit, joint):
            units, pull, solve = piece.units, piece.pull, piece.solver()
            change = solve(pull)
            own = solve(change)
            bias[units], forms[:2, units] = own.T, _forms(own, change)
            c2[units] = (rss - piece.squares - _dots(pull, change)) / (n - p)
            covariance += (piece.q * piece.r) @ pull.T
            pulls += float(np.vdot(pull, pull))
            if deletion is not None:
                vectors = np.linalg.solve(fit.whitener, deletion(units).T)
                forms[2:, units] = _forms(vectors, piece.times(vectors))
        return cls(bias, forms, c2, (covariance + covariance.T) / 2, pulls)


def compute(fit: Fit, options: DiagnosticOptions, seed: int = 0) -> FamilyResult:
    # A sample keeps its joint probabilities for its other groups. If there can be few, a copy lets go of them.
    sample = replace(fit.sample) if is_large(fit.x.shape) and 4 * fit.n > len(fit.sample.frame) else fit.sample
    try:
        joint = sample.joint.restrict(fit.model.rows)
    except InputError as error:
        return FamilyResult(fit, {"conditional_bias": np.full(fit.n, np.nan)}, not_applicable=error.redacted())
    n, p, r, deletion = fit.n, fit.p, fit.weighted_residual, _deletion_form(fit, joint)
    found, c1 = _Conditional.of(fit, joint, deletion), fit.rss / (n - p)
    covariance, notes = found.covariance, [f"Assumed design: {joint.assumption}."]
    values = np.linalg.eigvalsh(covariance)
    if values[0] <= 1e-10 * values[-1]:
        covariance = fit.model_basis_covariance
        notes.append("The Horvitz-Thompson covariance is not positive definite, so M4 uses the model-based one.")
    precision = np.linalg.inv(covariance)

    def norms(name: str, vector: Floats, forms: Floats, c2: Floats) -> dict[str, Floats]:
        """Return the seven norms of a vector on the basis, given the two forms that need T|i."""
        every = {"m1": forms[0], "m2": forms[1], "m3": row_dots(vector, vector)}
        scaled = {
            f"{name}_{m}_{c}": divide(form, scale) for m, form in every.items() for c, scale in (("c1", c1), ("c2", c2))
        }
        return scaled | {f"{name}_m4": row_dots(product(vector, precision), vector)}

    def statistics(rows: Selection) -> dict[str, Floats]:
        bias, forms, c2, q = found.bias[rows], found.forms[:, rows], found.c2[rows], fit.basis_rows[rows]
        own = norms("conditional_bias", bias, forms[:2], c2)
        columns = {
            "conditional_bias": own.pop("conditional_bias_m1_c1"),
            **own,
            **by_term("conditional_bias", fit, product(bias, fit.whitener.T)),
            "conditional_c2": c2,
            "design_residual": divide(r[rows], np.sqrt(row_dots(product(q, covariance), q))),
        }
        if deletion is not None:
            changes = deletion(rows)
            own = norms("deletion_bias", np.linalg.solve(fit.whitener, changes.T).T, forms[2:], c2)
            columns |= {
                "deletion_bias": own.pop("deletion_bias_m3_c1"),
                **own,
                **by_term("deletion_bias", fit, changes),
            }
        return columns

    if deletion is None:
        notes.append("The deletion form (4.2) is known only for simple random and Midzuno samples.")
    if certain := int((joint.probability == 1).sum()):
        notes.append(f"Units taken with certainty ({certain:,}) are in every sample, and have no conditional bias.")
    # A unit of a cluster sample brings its whole PSU with it, so its bias is that of many units.
    company = max(float(found.pull / (fit.leverage @ r**2)), 1) if joint.scheme in ("cluster", "matrix") else 1.0
    rule, cutoff = "z²p/(n - p)", options.z(fit) ** 2 * p / (n - p)
    if company > 1:
        notes.append(f"The cutoff allows for clustering: a unit brings the pull of k = {company:.3g} units with it.")
    check = Check("conditional_bias", "conditional bias", "k" * (company > 1) + rule, company * cutoff)
    return FamilyResult(fit, statistics, (check,), tuple(notes))


def _pieces(fit: Fit, joint: JointProbabilities) -> Iterator[_Piece]:
    step, gap = max(min(_BLOCK_CELLS // fit.p**2, 4096), 1), joint.diagonal_gap()
    for block in joint.blocks:
        z = np.empty((fit.p + 1, len(block.positions)))
        for part in blocks(len(block.positions)):
            units = block.positions[part]
            z[:-1, part], z[-1, part] = take_rows(fit.basis_rows, units).T, fit.weighted_residual[units]
        shared = _moments(block, z)
        for child in block.children or (None,):
            units, own, left, moments = block.positions, z, block.left, shared
            if child is not None:
                units, own = units[child.positions], z[:, child.positions]
                left = np.hstack([left[child.positions], child.left])
                moments = np.concatenate([shared, _moments(child, own)])
            for part in blocks(len(units), step):
                factors = np.ascontiguousarray(left[part].T)
                yield _Piece(units[part], own[:-1, part], own[-1, part], gap[units[part]], factors, moments)


def _moments(block: Block, z: Floats) -> Floats:
    if block.right.shape[1] <= len(z):
        return np.array([weighted_gram(z.T, np.ascontiguousarray(column)) for column in block.right.T])
    return np.array([(z * row) @ block.right for row in z]).transpose(2, 0, 1)


def _dots(left: Floats, right: Floats) -> Floats:
    return row_dots(left.T, right.T)


def _forms(vectors: Floats, conditional: Floats) -> tuple[Floats, Floats]:
    """Return M1 and M2 of each unit's vector, given its product with T|i."""
    return _dots(conditional, conditional), _dots(conditional, vectors)


def _summed(left: Floats, moments: Floats, vectors: Floats) -> Floats:
    """Return sum_m left[m, i] moments[m] times the vector of every unit i."""
    summed: Floats = np.einsum("mi,mji->ji", left, moments @ vectors)
    return summed


def _solve(left: Floats, moments: Floats, vectors: Floats) -> Floats:
    """Solve (I - sum_m left[m, i] moments[m]) x_i = vectors[:, i] for every unit i."""
    terms, p, _ = moments.shape
    sizes = np.abs(left).max(axis=1) * np.abs(moments).sum(axis=2).max(axis=1)
    if sizes.sum() > _SMALL_PERTURBATION or vectors.shape[1] < 16:
        matrices = np.eye(p) - (left.T @ moments.reshape(terms, -1)).reshape(-1, p, p)
        return np.linalg.solve(matrices, vectors.T[:, :, np.newaxis])[:, :, 0].T
    # In a large sample the sum is tiny, and Neumann's series reaches rounding error in a few products.
    result, term, size = vectors.copy(), vectors, 1.0
    while len(active := np.flatnonzero(size * sizes > 1e-17)):
        term = _summed(left[active], moments[active], term)
        result += term
        size *= sizes.sum()
    return result


def _deletion_form(fit: Fit, joint: JointProbabilities) -> Callable[[Selection], Floats] | None:
    """Return the estimator (4.2) as a function of rows, where the design gives its ratio of sample probabilities."""
    pi = joint.probability
    if joint.scheme == "srs" and len(fit.sample.stratum_labels) == 1:
        return lambda rows: (1 - pi[rows, np.newaxis]) * fit.deletion_changes(rows)
    if joint.scheme != "midzuno":
        return None
    everyone = fit.sample.joint.probability
    n, population = len(everyone), fit.sample.design.population_size or 0
    shares = (everyone * (population - 1) - (n - 1)) / (population - n)
    share = shares[fit.model.rows]
    ratio = (1 - share / shares.sum()) * (1 + (population - 1) * share / ((n - 1) * (1 - share)))
    smaller = (n - 2 + share * (population - n + 1)) / (population - 1)
    refit = Solution(fit.x, fit.y, 1 / smaller, fit.relative_variance, fit.estimator, fit.model_based)

    def of(rows: Selection) -> Floats:
        without = refit.beta - refit.deletion_changes(rows)
        return np.asarray((1 - pi[rows, np.newaxis]) * (fit.beta - ratio[rows, np.newaxis] * without))

    return of


FAMILY = Family(
    "conditional_bias",
    "Conditional bias",
    "How far the estimate is expected to move, over repeated samples, because a unit was drawn.",
    compute,
    linear_only="Conditional bias is derived for the linear estimator",
    averaged=True,
)
