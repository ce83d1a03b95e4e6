"""The variance of totals under stratified sampling in one or several stages."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Bools, Floats, Ints, blocks, compact, group_sums, renumber, sums
from .declaration import LonelyPsu
from .stages import Stage
from .variance import Cells, Covariance, VarianceEstimator


@dataclass(frozen=True)
class StageTerm:
    """One stage's sum of `factor_h * sum_c (t_hc - mean_h)(t_hc - mean_h)'` over strata h and cluster totals t.

    Only the clusters and strata that hold a unit of the domain are stored. `sampled` still counts them all.
    A lonely cluster is measured from the mean of all clusters in those strata, as in R's survey 4.4 and later.
    Under calibration a domain reaches every stratum, so `whole` keeps the design's count of clusters and the sum of
    its lonely strata's factors.
    """

    cluster: Ints | None
    stratum: Ints
    sampled: Ints
    factor: Floats
    lonely: Bools
    whole: tuple[int, float] | None = None

    def restrict(self, positions: Ints) -> "StageTerm":
        cluster, kept = (None, positions) if self.cluster is None else renumber(self.cluster[positions])
        stratum, strata = renumber(self.stratum[kept])
        return StageTerm(cluster, stratum, self.sampled[strata], self.factor[strata], self.lonely[strata], self.whole)

    def covariance(self, weighted: Floats, lonely_psu: LonelyPsu, times: Floats | None = None) -> Floats:
        """Return the covariance of the columns' totals, with each row first multiplied by `times`."""
        totals = weighted
        if self.cluster is not None:
            totals, times = group_sums(self.cluster, weighted, len(self.stratum), times), None
        strata = len(self.sampled)
        means = group_sums(self.stratum, totals, strata, times).T / self.sampled
        overall = means @ self.sampled / (self.whole[0] if self.whole else max(self.sampled.sum(), 1))
        means[:, self.lonely] = overall[:, np.newaxis]
        empty = self.sampled - np.bincount(self.stratum, minlength=strata)
        result: Floats = (means * (empty * self.factor)) @ means.T
        if self.whole:
            result += (self.whole[1] - self.factor[self.lonely].sum()) * np.outer(overall, overall)
        root = np.sqrt(self.factor)
        for block in blocks(len(totals)):
            stratum = self.stratum[block]
            own = totals[block].T if times is None else totals[block].T * times[block]
            deviations = (own - means.take(stratum, axis=1)) * root[stratum]
            result += deviations @ deviations.T
        if lonely_psu == "average" and not self.lonely.all():
            result *= strata / np.count_nonzero(~self.lonely)
        return result

    @property
    def lonely_factor(self) -> Floats:
        """Each unit's `factor` if its cluster is lonely, and otherwise zero."""
        by_cluster: Floats = (self.factor * self.lonely)[self.stratum]
        return by_cluster if self.cluster is None else by_cluster[self.cluster]

    def cell_totals(self, cells: Cells, weighted: Floats) -> tuple[Ints, Ints, Floats]:
        """Return the cluster, the cell and the total of each pair of the two that holds a unit."""
        if self.cluster is None:
            return np.arange(len(weighted)), cells.of, weighted
        pair, keys = compact(self.cluster * cells.count + cells.of)
        return keys // cells.count, keys % cells.count, np.asarray(np.bincount(pair, weighted), dtype=np.float64)

    def cell_variances(self, cells: Cells, weighted: Floats, lonely_psu: LonelyPsu) -> Floats:
        cluster, cell, totals = self.cell_totals(cells, weighted)
        group, keys = compact(self.stratum[cluster] * cells.count + cell)
        stratum, cell = np.divmod(keys, cells.count)
        by_stratum, sampled = np.bincount(group, totals), self.sampled[stratum]
        reached = self.whole[0] if self.whole else np.maximum(np.bincount(cell, sampled, cells.count), 1)
        overall = np.bincount(cell, by_stratum, cells.count) / reached
        means = np.where(self.lonely[stratum], overall[cell], by_stratum / sampled)
        empty = sampled - np.bincount(group)
        squares = np.bincount(group, (totals - means[group]) ** 2) + empty * means**2
        result = sums(cell, self.factor[stratum] * squares, cells.count)
        if self.whole:
            result += (self.whole[1] - sums(cell, (self.factor * self.lonely)[stratum], cells.count)) * overall**2
        if lonely_psu == "average":
            informative = sums(cell, 1.0 * ~self.lonely[stratum], cells.count)
            result *= np.bincount(cell, minlength=cells.count) / np.maximum(informative, 1)
        return result


@dataclass(frozen=True)
class Linearization(VarianceEstimator):
    """The Taylor-series estimator. A later stage counts in proportion to the sampling fractions above it."""

    terms: tuple[StageTerm, ...]
    lonely_psu: LonelyPsu

    @classmethod
    def of(cls, stages: Sequence[Stage], lonely_psu: LonelyPsu) -> "Linearization":
        terms, reach = [], np.ones(len(stages[0].sampled))
        for depth, stage in enumerate(contributing(stages)):
            correction = stage.sampled / np.maximum(stage.sampled - 1, 1)
            factor = reach * np.where(stage.census, 0, 1 - stage.fraction) * correction
            # Below the first stage, a lonely unit is all that was drawn from its cluster, and so its own mean.
            if lonely_psu != "adjust" or depth:
                factor[stage.lonely] = 0
            terms.append(StageTerm(stage.cluster, stage.stratum, stage.sampled, factor, stage.lonely))
            reach = (reach * stage.fraction)[stage.stratum]
        return cls(tuple(terms), lonely_psu)

    def restrict(self, positions: Ints) -> "Linearization":
        return replace(self, terms=tuple(term.restrict(positions) for term in self.terms))

    def of_lonely_psus(self) -> "Linearization | None":
        """Return the part of the variance that comes from lonely PSUs, if they have one."""
        first = self.terms[0]
        factor = first.factor * first.lonely
        return replace(self, terms=(replace(first, factor=factor),)) if factor.any() else None

    def of_totals(self, weighted: Floats) -> Floats:
        total: Floats = np.sum([term.covariance(weighted, self.lonely_psu) for term in self.terms], axis=0)
        return total

    def of_coefficients(self, basis: Floats, residual: Floats) -> Covariance:
        return Covariance(np.sum([term.covariance(basis, self.lonely_psu, residual) for term in self.terms], axis=0))

    def of_cells(self, cells: Cells, weighted: Floats) -> Floats:
        total: Floats = np.sum([term.cell_variances(cells, weighted, self.lonely_psu) for term in self.terms], axis=0)
        return total

    def cell_degrees(self, cells: Cells) -> Ints:
        return self._cell_degrees(cells, np.ones(len(self.terms[0].sampled), dtype=bool))

    def resampled_cell_degrees(self, cells: Cells) -> Ints:
        return self._cell_degrees(cells, self.terms[0].factor > 0)

    def _cell_degrees(self, cells: Cells, counted: Bools) -> Ints:
        cluster, cell, _ = self.terms[0].cell_totals(cells, np.zeros(len(cells.of)))
        kept = counted[self.terms[0].stratum[cluster]]
        cluster, cell = cluster[kept], cell[kept]
        in_strata = compact(self.terms[0].stratum[cluster] * cells.count + cell)[1] % cells.count
        return np.bincount(cell, minlength=cells.count) - np.bincount(in_strata, minlength=cells.count)

    def degrees_of_freedom(self) -> int:
        """Count the PSUs less the strata that hold a unit of the domain, as R's survey package does."""
        return len(self.terms[0].stratum) - len(self.terms[0].sampled)

    def resampled_degrees_of_freedom(self) -> int:
        """Count likewise, but without certainty strata, which no replicate varies."""
        first = self.terms[0]
        return int((np.bincount(first.stratum) - 1)[first.factor > 0].sum())


def contributing(stages: Sequence[Stage]) -> Sequence[Stage]:
    """Drop the stages below one that was sampled with replacement: its variance already covers theirs."""
    for depth, stage in enumerate(stages):
        if not stage.fraction.any():
            return stages[: depth + 1]
    return stages
