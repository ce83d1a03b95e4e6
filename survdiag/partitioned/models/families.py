"""The diagnostic families on a file in partitions. Each runs on every unit, or says that it did not run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...design.sample import Sample
from ...diagnostics import classical, clusters, collinearity, joint_influence, li_valliant, local_influence, robust
from ...diagnostics.classical import Deletion
from ...diagnostics.family import DiagnosticOptions, Family, FamilyResult, Table, robust_cutoff
from ...diagnostics.registry import enabled
from ...merging import Top
from .estimation import PartitionedFit, refitted
from .fits import PartOfFit, Whole
from .overview import Overview
from .reduction import Reduction

OnRows = Callable[[PartOfFit], FamilyResult]
"""Gives a family's statistics for any rows of the file. It goes to the workers."""

DID_NOT_RUN = "did not run, because the file is in partitions"


class Prepared(NamedTuple):
    """A family once the whole file's sums are known. `shortfall` says in what it differs from the one in memory."""

    on: OnRows
    tables: Mapping[str, Table] = {}
    notes: tuple[str, ...] = ()
    shortfall: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Counted(FamilyResult):
    """A family's result with the statistics of some rows, and the whole file's `counts` of flags."""

    counts: Mapping[str | None, int] = field(default_factory=dict)

    def count(self, check: str | None = None) -> int:
        return self.counts.get(check, 0)


@dataclass(frozen=True, eq=False)
class Families:
    """Prepares the families of one fit."""

    fit: PartitionedFit
    overview: Overview
    reduction: Reduction
    options: DiagnosticOptions
    seed: int

    def prepared(self) -> dict[str, Prepared]:
        return {family.name: self._of(family) for family in enabled(self.options)}

    def _of(self, family: Family) -> Prepared:
        if self.fit.response is not None and family.linear_only:
            return _not_applicable(str(family.run(self.fit, self.options, self.seed).not_applicable))
        ways = {
            li_valliant.FAMILY: self._influence,
            clusters.FAMILY: self._clusters,
            joint_influence.FAMILY: self._added_variables,
            robust.FAMILY: self._robust,
            classical.FAMILY: self._classical,
            local_influence.FAMILY: self._local_influence,
            collinearity.FAMILY: self._collinearity,
        }
        return ways[family]() if family in ways else _did_not_run(DID_NOT_RUN)

    def _influence(self) -> Prepared:
        found = self.overview.clusters
        shortfall = "is exact for every unit, but the model was not refitted without all those that it flags"
        on = partial(li_valliant.given, options=self.options, clusters=found)
        return Prepared(on, li_valliant.clustering_table(found), shortfall=shortfall)

    def _clusters(self) -> Prepared:
        return _did_not_run(DID_NOT_RUN) if self.overview.grouped else _not_applicable(clusters.NO_GROUPS)

    def _added_variables(self) -> Prepared:
        return Prepared(partial(joint_influence.compute, options=self.options))

    def _collinearity(self) -> Prepared:
        found = collinearity.given(self.fit, self.overview.unweighted.upper[:-1, :-1], self.overview.products)
        return Prepared(FamilyResult, found.titled_tables, found.notes)

    def _robust(self) -> Prepared:
        if self.reduction.fit is None:
            return _did_not_run(f"did not run, because the model cannot be fitted on {self.reduction.words}")
        found = robust.resistant_fit(self.reduction.fit, self.options, self.seed)
        on = partial(robust.given, options=self.options, found=found)
        tables = robust.coefficient_table(self.fit, robust_estimate=found.beta) if found else {}
        shortfall = "gives its coefficients no standard errors"
        if not self.reduction.is_whole:
            shortfall = f"ran on {self.reduction.words}. It weighs every unit, and {shortfall}"
        return Prepared(on, tables, shortfall=shortfall)

    def _classical(self) -> Prepared:
        fit, ordinary = self.fit, self.overview.ordinary(self.fit)
        if len(ordinary.factorization.kept) < fit.p or fit.n - fit.p < 2:
            return _not_applicable(classical.TOO_FEW)
        rows = fit.sample.gather(partial(_delicate, fit.whole, ordinary), "fitting without the weights")
        refits = refitted(fit.sample, partial(_unweighted, fit.whole, ordinary), rows, fit.p)
        ols = self.reduction.held.unweighted(ordinary := replace(ordinary, refits=refits))
        on = partial(_classical, self.options, ordinary, self._cutoff(Deletion.of(ols).hadi(fit.p)))
        caveat = self._from_the_sample("Hadi's measure")
        shortfall = f"are exact for every unit{caveat}. Their flags were not compared with the survey-weighted ones"
        return Prepared(on, {"coefficients": classical.coefficient_table(fit, ols)}, shortfall=shortfall)

    def _local_influence(self) -> Prepared:
        fit = self.fit
        if fit.n - fit.p < 2:
            return _not_applicable(local_influence.TOO_FEW)
        values, vectors = np.linalg.eigh(self.overview.scores)
        value, axis = float(values[-1]), vectors[:, -1]
        (signs,) = fit.sample.gather(partial(_furthest, fit.whole, value, axis), "finding the curvature").carried
        cutoff = self._cutoff(local_influence.bracket(Deletion.of(self.reduction.held), fit.p))
        on = partial(_local_influence, self.options, value, axis * signs[0], cutoff)
        notes = local_influence.curvature_notes(fit, value, weighted=not self.overview.equal_weights)
        caveat = self._from_the_sample("l*")
        return Prepared(on, notes=notes, shortfall=caveat and f"is exact for every unit{caveat}")

    def _cutoff(self, values: Floats) -> float:
        return robust_cutoff(values[self.reduction.sampled], self.options.z(self.fit))

    def _from_the_sample(self, name: str) -> str:
        count = len(self.reduction.sampled)
        caveat = f", but the cutoff for {name} is from {count:,} units chosen by a hash of the id"
        return "" if self.reduction.is_whole else caveat


def _not_applicable(reason: str) -> Prepared:
    return Prepared(partial(FamilyResult, not_applicable=reason))


def _did_not_run(words: str) -> Prepared:
    return _not_applicable(f"It {words}.")._replace(shortfall=words)


def _unweighted(whole: Whole, ordinary: Whole, part: Sample) -> PartOfFit:
    return whole.on(part).unweighted(ordinary)


def _delicate(whole: Whole, ordinary: Whole, part: Sample) -> list[int]:
    return _unweighted(whole, ordinary, part).delicate


def _classical(options: DiagnosticOptions, ordinary: Whole, hadi_cutoff: float, fit: PartOfFit) -> FamilyResult:
    ols = fit.unweighted(ordinary)
    return classical.given(fit, options, ols, Deletion.of(ols), hadi_cutoff)


def _furthest(whole: Whole, value: float, axis: Floats, part: Sample) -> Top:
    """The direction of maximum curvature has the sign that makes its largest element positive."""
    direction = local_influence.curvature_direction(fit := whole.on(part), value, axis)
    return Top.of(1, np.abs(direction), fit.rows, np.sign(direction))


def _local_influence(
    options: DiagnosticOptions, value: float, axis: Floats, cutoff: float, fit: PartOfFit
) -> FamilyResult:
    direction = local_influence.curvature_direction(fit, value, axis)
    return local_influence.given(fit, options, Deletion.of(fit), direction, cutoff)
