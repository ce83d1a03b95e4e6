"""The one pass over a fit's units that the diagnostics need before any unit can be judged."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, weighted_gram
from ...design.sample import id_hashes
from ...diagnostics.li_valliant import Clustering, clustering_of
from ...merging import Moments, Range, Top, merge
from ..design.piles import GroupSums, Pile, Room
from ..design.sample import Excerpt
from .estimation import PartitionedFit
from .fits import PartOfFit, Whole
from .solving import Problem, Solved, Triangle

# For each of three measures, the reduction takes one extreme unit for so many of the hash sample.
_SAMPLED_AN_EXTREME, _FEWEST_EXTREME = 200, 5


class _Psus(NamedTuple):
    """The `products` of some whole PSUs' scores, and the moments of their residuals."""

    products: Floats
    residuals: list[Moments]

    @classmethod
    def of(cls, sums: GroupSums) -> "_Psus":
        totals = sums.added_up(1)[0].values
        scores, (count, total, squares) = totals[:, :-3], totals[:, -3:].T.copy()
        return cls(
            scores.T @ scores, [Moments(count.astype(np.intp), total, np.maximum(squares - total**2 / count, 0))]
        )


class _Sums(NamedTuple):
    units_behind: Ints
    towards_separation: Top
    extremes: tuple[Top, ...]
    sampled: Top | None
    scores: Floats
    root_weights: Range
    strata: Range
    unweighted: Triangle
    psus: _Psus | None
    scattered: Pile | None


class Overview(NamedTuple):
    """What the pass found.

    Attributes:
        sampled: The rows of a sample by a hash of the id, which no split changes. It may hold rows that are left out.
        extreme: The rows of the largest residuals, leverages and distances.
        scores: The cross-products of the units' scores on the basis, and `products` those of the PSUs'.
        unweighted: The triangle of [x 1 y] without the survey weights.
        grouped: Whether a PSU holds several units, or there are several strata.
    """

    units_behind: Ints
    towards_separation: Ints
    sampled: Ints
    extreme: Ints
    scores: Floats
    products: Floats
    unweighted: Triangle
    clusters: Clustering | None
    equal_weights: bool
    grouped: bool

    @classmethod
    def of(cls, fit: PartitionedFit) -> "Overview":
        """The fit's own rows are those of the file's hash sample. A model that has few of those draws its own."""
        file, wanted = fit.sample.file, len(fit.sample.weight)
        draws = len(fit.y) < min(fit.n, wanted) and (fit.n <= wanted or 2 * len(fit.y) < wanted)
        most = max(wanted // _SAMPLED_AN_EXTREME, _FEWEST_EXTREME)
        work = partial(_sums, fit.whole, Room.of(file), most, wanted if draws else 0)
        found = fit.sample.gather(work, "surveying the residuals")
        assert found is not None
        scattered = found.scattered.settled(_Psus.of, file) if found.scattered else None
        psus, clusters = merge(found.psus, scattered), None
        several = psus is not None and sum(len(own.count) for own in psus.residuals) < fit.n
        if psus and several:
            columns = zip(*((own.count, own.total, own.squares) for own in psus.residuals), strict=True)
            clusters = clustering_of(Moments(*map(np.concatenate, columns)))
        return cls(
            found.units_behind,
            found.towards_separation.rows,
            np.sort(found.sampled.rows) if found.sampled else fit.rows,
            np.unique(np.concatenate([top.rows for top in found.extremes])),
            found.scores,
            psus.products if psus else found.scores,
            found.unweighted,
            clusters,
            bool(found.root_weights.least == found.root_weights.greatest),
            several or bool(found.strata.least < found.strata.greatest),
        )

    def ordinary(self, fit: PartitionedFit) -> Whole:
        """Return the fit with all survey weights set to 1."""
        triangle = self.unweighted.keeping(np.arange(fit.p))
        return Whole.of(Solved(fit.recipe, Problem(triangle, fit.n, 0, fit.n, np.nan)))


def _sums(whole: Whole, room: Room, most: int, drawn: int, part: Excerpt) -> _Sums | None:
    fit = whole.on(part)
    if not len(fit.y):
        return None
    rows, steps, root_variance = fit.rows, fit.towards_separation(), np.sqrt(fit.relative_variance)
    distance = (fit.deleted_residual * fit.root_weight) ** 2 * fit.leverage
    measures = np.abs(fit.residual) / root_variance, fit.leverage, distance
    sampled = Top.of(drawn, -1.0 * id_hashes(fit.unit_ids), rows) if drawn else None
    return _Sums(
        fit.units_behind(),
        Top(steps.count, steps.values, rows[steps.rows]),
        tuple(Top.of(most, values, rows) for values in measures),
        sampled,
        weighted_gram(fit.basis_rows, fit.weighted_residual**2),
        Range.of(fit.root_weight),
        Range.of(1.0 * part.stratum[fit.model.rows]),
        Triangle.of(np.vstack([fit.x.T, np.ones(len(rows))]).T, fit.y, 1 / root_variance),
        *_by_psu(fit, part, room, fit.residual / root_variance),
    )


def _by_psu(fit: PartOfFit, part: Excerpt, room: Room, residual: Floats) -> tuple[_Psus | None, Pile | None]:
    """Reduce the PSUs that lie wholly here, and pile up the others."""
    psus = part.binding.stages[0].clusters
    if psus is None or part.psu is None:
        return None, None
    values = np.vstack([fit.basis.T * fit.weighted_residual, np.ones(len(residual)), residual, residual**2]).T
    totals = GroupSums(part.psu[fit.model.rows], np.zeros(len(residual), dtype=np.intp), values).added_up(1)[0]
    waits = psus.scattered()[totals.group]
    return _Psus.of(totals.where(~waits)), room.pile(totals.where(waits), len(part.weight), psus.open, 1)
