"""Joint inclusion probabilities in a form whose cost is linear in n, and the Horvitz-Thompson variance.

Everything that needs them needs only K_ik = 1 - pi_i pi_k / pi_ik, with K_ii = 1 - pi_i. K is zero between
strata. Within one it is a short sum of products, exact to rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, compact, divide, group_sums, members, row_dots, sums
from ..errors import refuse
from .linearization import Linearization, StageTerm
from .variance import Cells, VarianceEstimator

MOST_MATRIX_UNITS = 5_000
_EQUAL = 1e-9
_ROUNDING = 1e-12
_MOST_SERIES_TERMS = 2_000


@dataclass(frozen=True)
class Block:
    """Units among which K_ik is `left[i] @ right[k]`, plus the same for a child block that holds both.

    A child's `positions` index its parent's units. Children, if any, cover the parent.
    """

    positions: Ints
    left: Floats
    right: Floats
    children: tuple["Block", ...] = ()

    def restrict(self, renumbered: Ints) -> "Block":
        """Keep the units whose new position is not negative."""
        kept = renumbered[self.positions] >= 0
        local = np.where(kept, np.cumsum(kept) - 1, -1)
        children = tuple(part for child in self.children if len((part := child.restrict(local)).positions))
        return Block(renumbered[self.positions][kept], self.left[kept], self.right[kept], children)


@dataclass(frozen=True)
class JointProbabilities:
    """K for the units of a domain, with the sampling `scheme` and the `assumption` behind it in words."""

    probability: Floats
    blocks: tuple[Block, ...]
    scheme: str
    assumption: str

    def restrict(self, positions: Ints) -> "JointProbabilities":
        if len(positions) == len(self.probability):
            return self
        renumbered = np.full(len(self.probability), -1)
        renumbered[positions] = np.arange(len(positions))
        kept = tuple(part for block in self.blocks if len((part := block.restrict(renumbered)).positions))
        return replace(self, probability=self.probability[positions], blocks=kept)

    def flattened(self) -> Iterator[Block]:
        """Yield every block and child block, with positions in the whole domain."""
        for block in self.blocks:
            yield block
            for child in block.children:
                yield replace(child, positions=block.positions[child.positions])

    def diagonal_gap(self) -> Floats:
        """Return what must be added to the blocks' own diagonal to make it 1 - pi."""
        gap = 1 - self.probability
        for block in self.flattened():
            gap[block.positions] -= row_dots(block.left, block.right)
        return gap

    def times(self, values: Floats) -> Floats:
        """Return K @ values."""
        result = values * self.diagonal_gap()[:, np.newaxis]
        for block in self.flattened():
            result[block.positions] += block.left @ (block.right.T @ values[block.positions])
        return result

    def times_within(self, cells: Cells, values: Floats) -> Floats:
        """Return K @ values for each unit, with the values outside its own cell taken as zero."""
        result = values * self.diagonal_gap()
        for block in self.flattened():
            cell, present = compact(cells.of[block.positions])
            totals = group_sums(cell, block.right * values[block.positions, np.newaxis], len(present))
            result[block.positions] += row_dots(block.left, totals[cell])
        return result


@dataclass(frozen=True)
class HorvitzThompson(VarianceEstimator):
    """The double sum of `K_ik u_i u_k'` over weighted values u. It can come out negative.

    It measures a stratum's only PSU from zero. Those that are `adjusted` are measured as the linearization does.
    """

    joint: JointProbabilities
    source: Linearization
    adjusted: StageTerm | None = None

    def restrict(self, positions: Ints) -> "HorvitzThompson":
        adjusted = self.adjusted.restrict(positions) if self.adjusted else None
        return HorvitzThompson(self.joint.restrict(positions), self.source.restrict(positions), adjusted)

    def of_totals(self, weighted: Floats) -> Floats:
        matrix = weighted.T @ self.joint.times(weighted)
        if term := self.adjusted:
            totals = weighted if term.cluster is None else group_sums(term.cluster, weighted, len(term.stratum))
            matrix += term.covariance(weighted, "adjust") - (totals.T * term.factor[term.stratum]) @ totals
        return (matrix + matrix.T) / 2

    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        variances = cells.sums(weighted * self.joint.times_within(cells, weighted))
        if term := self.adjusted:
            cluster, cell, totals = term.cell_totals(cells, weighted)
            from_zero = sums(cell, term.factor[term.stratum[cluster]] * totals**2, cells.count)
            variances = without(variances, from_zero) + term.cell_variances(cells, weighted, "adjust")
        return variances

    def cell_degrees(self, cells: Cells) -> Ints:
        return self.source.cell_degrees(cells)

    def degrees_of_freedom(self) -> int:
        return self.source.degrees_of_freedom()


def without(variances: Floats, part: Floats) -> Floats:
    """Take a part out of some variances. If it was all of one, no rounding is left."""
    rest = variances - part
    return np.where(np.abs(rest) <= _ROUNDING * part, 0, rest)


def all_equal(probability: Floats) -> bool:
    """Say whether the units that are not certainties share one probability."""
    drawn = probability[probability < 1]
    return len(drawn) == 0 or bool(are_equal(drawn.min(), drawn.max()))


def are_equal(least: Any, greatest: Any) -> Any:
    return greatest - least <= _EQUAL * least


def within_psu(probability: Floats, chosen: Floats) -> Floats:
    """Return the units' probabilities given that their PSUs were chosen."""
    within = divide(probability, chosen)
    return np.where(within > 1 - 1e-6, 1, within)


def fixed_size(probability: Floats, *, hajek: bool = False) -> tuple[Floats, Floats]:
    """Factor K for one stratum: exactly for simple random sampling, by Hajek's approximation otherwise.

    With a = 1 - pi and d = sum(a), Hajek's pi_ik = pi_i pi_k (1 - a_i a_k / d) gives
    K_ik = -sum_m (a_i a_k / d)^m over m >= 1. The ratio of that series is at most a half.
    """
    slack = 1 - probability
    drawn = np.count_nonzero(slack)
    if drawn < 2:
        return np.zeros((len(slack), 1)), np.zeros((len(slack), 1))
    if not hajek and all_equal(probability):
        return -slack[:, np.newaxis] / (drawn - 1), (slack > 0).astype(np.float64)[:, np.newaxis]
    scaled = slack / np.sqrt(slack.sum())
    powers = _powers(scaled, series_terms(float(np.prod(np.partition(scaled, -2)[-2:]))))[:, 1:]
    return -powers, powers


class Midzuno(NamedTuple):
    """The scheme with pi_ik = (n - 1)/(N - 2) (s_i + s_k), where s = pi - `shift`, and shift = n / (2 (N - 1)).

    With u = (s - c)/(s + c) for any `centre` c > 0, 1/(s_i + s_k) is (1 - u_i)(1 - u_k)/(2c) sum_m (u_i u_k)^m.
    So K_ik is 1 less `scale` times a geometric series of so many `terms`.
    """

    shift: float
    centre: float
    scale: float
    terms: int

    @classmethod
    def of(cls, probability: Floats, n: int, population: int) -> "Midzuno":
        """Only the least and the greatest probability count."""
        shift = n / (2 * (population - 1)) if population > n > 2 else np.inf
        least, greatest = probability.min() - shift, probability.max() - shift
        if least <= 0:
            cause = f"The weights do not fit a Midzuno sample of {n:,} from {population:,}"
            raise refuse(cause, "Check population_size: no weight can be above (N - 1)/(n - 1).")
        centre = np.sqrt(least * greatest)
        terms = series_terms(((greatest - centre) / (greatest + centre)) ** 2)
        return cls(shift, centre, (population - 2) / (2 * centre * (n - 1)), terms)

    def series(self, probability: Floats) -> tuple[Floats, Floats]:
        """Return each unit's first term, and the ratio u of one term to the one before."""
        u = (probability - self.shift - self.centre) / (probability - self.shift + self.centre)
        return probability * (1 - u), u


def midzuno(probability: Floats, population: int) -> tuple[Floats, Floats]:
    """Factor K for Midzuno sampling."""
    scheme, ones = Midzuno.of(probability, len(probability), population), np.ones((len(probability), 1))
    first, u = scheme.series(probability)
    series = _powers(u, scheme.terms) * first[:, np.newaxis]
    return np.hstack([ones, -series * scheme.scale]), np.hstack([ones, series])


def series_terms(ratio: float) -> int:
    """Count the terms that a geometric series with this ratio needs in double precision."""
    return min(2 + int(np.log(np.finfo(np.float64).eps) / np.log(max(ratio, 1e-17))), _MOST_SERIES_TERMS)


def _powers(base: Floats, count: int) -> Floats:
    """Return base^0, base^1 and so on."""
    return np.vander(base, count, increasing=True).astype(np.float64, copy=False)


def clustered(positions: Ints, cluster: Ints, first_stage: Floats, probability: Floats) -> Block:
    """Build the block of one stratum of a cluster sample, from each unit's first-stage and overall probability."""
    groups = members(cluster)
    left, right = fixed_size(first_stage[[group[0] for group in groups]])
    children, code = [], np.empty(len(cluster), dtype=np.intp)
    for number, group in enumerate(groups):
        code[group] = number
        chosen = first_stage[group[0]]
        inner_left, inner_right = fixed_size(within_psu(probability[group], chosen))
        ones = np.ones((len(group), 1))
        shared = 1 - chosen - left[number] @ right[number]
        children.append(Block(group, np.hstack([shared * ones, chosen * inner_left]), np.hstack([ones, inner_right])))
    return Block(positions, left[code], right[code], tuple(children))


def from_matrix(matrix: object, probability: Floats) -> Block:
    """Check a matrix of joint probabilities from the user, and wrap it as one dense block."""
    n = len(probability)
    if n > MOST_MATRIX_UNITS:
        cause = f"A matrix of joint probabilities is accepted for at most {MOST_MATRIX_UNITS:,} units"
        raise refuse(cause, 'Use sampling = "hajek", which is accurate in large samples.')
    remedy = "Give a symmetric matrix of probabilities in the file's row order, with 1/weight on its diagonal."
    try:
        joint = np.asarray(matrix, dtype=np.float64)
    except (TypeError, ValueError):
        raise refuse("The joint probabilities are not a matrix of numbers", remedy) from None
    if joint.shape != (n, n):
        raise refuse(f"The joint probabilities have shape {joint.shape}, and the data {n:,} rows", remedy)
    if not (((joint > 0) & (joint <= 1)).all() and np.allclose(joint, joint.T, atol=0)):
        raise refuse("The joint probabilities are not symmetric and in (0, 1]", remedy)
    if not np.allclose(joint.diagonal(), probability, rtol=1e-3, atol=0):
        raise refuse("The diagonal of the joint probabilities does not match the weights", remedy)
    return Block(np.arange(n), 1 - np.outer(probability, probability) / joint, np.eye(n))
