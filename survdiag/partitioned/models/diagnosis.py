"""Every step on one model of a file in partitions: the fit, the families, the forward search and the gate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ...arrays import Bools, Ints, any_of
from ...design.sample import Sample
from ...diagnosis import Diagnosis, Progress
from ...diagnostics.family import DiagnosticOptions, FamilyResult
from ...diagnostics.joint_influence import estimates_of, side_by_side
from ...diagnostics.registry import FORWARD_SEARCH, family_named
from ...diagnostics.unit_table import UnitTable
from ...gate.assessment import blamed_rows
from ...gate.detection import Detection
from ...gate.finding import Choice
from ...gate.review_list import places_on_list
from ...gate.reviews import Acceptances
from ...gate.rules import GateRules, Verdict
from ...gate.rulings import Ruling, rule
from ...gate.targets.contrasts import Contrasts
from ...gate.targets.model import ByGroup
from ...gate.targets.model_assessment import Standouts, flag_names, with_a_fit, without_a_fit
from ...gate.targets.model_notes import Notes, Shifts
from ...regression.outcomes import NotAssessedError, Outcome
from ..design.sample import PartitionedSample
from .estimation import PartitionedFit
from .families import Counted, Families, OnRows, Prepared
from .fits import PartOfFit, Whole
from .overview import Overview
from .recipe import Recipe
from .reduction import Reduction
from .target import PartitionedModel, PartitionedModelTarget

_SPARED = (
    "A finding that could neither warn nor block was measured in the standard errors of the fit without it. "
    "In memory those of the fit with it serve where they are smaller."
)
_SEARCH_FLAG = f"flag:{FORWARD_SEARCH}"


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that gives the units of any rows their statistics. It goes to the workers.

    `entries` has the forward search's columns, by the file's row, for the units that it ran on.
    """

    recipe: Recipe
    whole: Whole | None = None
    families: Mapping[str, OnRows] = field(default_factory=dict)
    entries: pd.DataFrame | None = None

    def results(self, fit: PartOfFit) -> dict[str, FamilyResult]:
        return {name: on(fit) for name, on in self.families.items()}

    def flags(self, fit: PartOfFit, results: Mapping[str, FamilyResult]) -> dict[str, Bools]:
        flags = {name: own for result in results.values() for name, own in result.flags.items()}
        if self.entries is not None:
            flags[FORWARD_SEARCH] = np.isin(fit.rows, self.entries.index[self.entries[_SEARCH_FLAG]])
        return flags

    def table(self, part: Sample, flagged: pd.DataFrame) -> UnitTable:
        """Return some rows of the unit table, given the review list. Its `row` counts within these rows."""
        fit = self.whole and self.whole.on(part)
        model = fit.model if fit else self.recipe.model(part)
        rows, entries = part.positions[model.listed], dict[str, Any]()
        if fit and self.entries is not None:
            entries = {str(name): column.array for name, column in self.entries.reindex(fit.rows).items()}
        here = flagged[np.isin(flagged["row"] - 1, rows)]
        return UnitTable(model, list(self.results(fit).values()) if fit else [], entries, places_on_list(here, rows))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionedDiagnosis(Diagnosis):
    """Its fit and its families have the arrays of the reduction and of the listed units. `gate.aside` has file rows.

    Attributes:
        rows: The number of the model's rows by the reason for leaving them out, with "" for those assessed.
        rest: The fit without the findings.
        reductions: A sentence for each step that ran on a reduction, or did not run.
    """

    statistics: Statistics
    rows: Mapping[str, int]
    rest: PartitionedFit | None = None
    reduction: Reduction | None = None
    reductions: tuple[str, ...] = ()

    @cached_property
    def before_and_after(self) -> pd.DataFrame:
        return side_by_side(self.fit, *estimates_of(self.rest.pooled)) if self.fit and self.rest else pd.DataFrame()

    @cached_property
    def fragility(self) -> pd.DataFrame:
        return pd.DataFrame()

    @property
    def masked(self) -> list[str]:
        if self.search is None or self.fit is None or self.reduction is None:
            return []
        outliers = self.search.outside(self.search.clean_size)
        units = np.searchsorted(self.fit.rows, self.reduction.held.rows[outliers])
        single = [result.flagged[units] for name, result in self.families.items() if name != "robust"]
        return list(self.search.fit.unit_ids[outliers[~any_of(single, len(outliers))]])


def diagnose(
    detection: Detection,
    given: Recipe,
    rules: GateRules,
    options: DiagnosticOptions,
    seed: int,
    acceptances: Acceptances,
    *,
    stands_alone: bool,
) -> PartitionedDiagnosis:
    """Reach the verdict that the model has in memory, with the same units above the cut."""
    model = PartitionedModel.of(cast(PartitionedSample, detection.wave.sample), given)
    fit, outcome = _fitted(model)
    group = given.group and ByGroup(*given.group)
    target = PartitionedModelTarget(model, None if outcome else fit, rules, group, stands_alone, given=given)
    if fit and not outcome:
        return _assessed(detection, target, fit.with_refits(), options, seed, acceptances)
    assert outcome is not None
    gate = without_a_fit(detection, target, rule(detection, target, acceptances), outcome, acceptances)
    if fit is not None:
        fit = replace(fit, behind=fit.sample.gather(partial(_units_behind, fit.whole), "counting units"))
    statistics = Statistics(model.recipe, fit.whole if fit else None)
    return PartitionedDiagnosis(model, gate, fit, {}, None, statistics=statistics, rows=model.counts.rows, rest=fit)


def _units_behind(whole: Whole, part: Sample) -> Ints:
    return whole.on(part).units_behind()


def _fitted(model: PartitionedModel) -> tuple[PartitionedFit | None, Outcome | None]:
    try:
        fit = model.estimate()
    except NotAssessedError as error:
        return None, error.outcome
    return fit, None if fit.has_events else fit.outcomes[0]


def _assessed(
    detection: Detection,
    target: PartitionedModelTarget,
    fit: PartitionedFit,
    options: DiagnosticOptions,
    seed: int,
    acceptances: Acceptances,
) -> PartitionedDiagnosis:
    model, rulings = cast(PartitionedModel, target.model), rule(detection, target, acceptances)
    overview = Overview.of(fit)
    fit = replace(fit, behind=overview.units_behind)
    reduction = Reduction.of(fit, overview)
    prepared = Families(fit, overview, reduction, options, seed).prepared()
    searched, entries, of_search = _search(reduction, options, seed)
    statistics = Statistics(fit.recipe, fit.whole, {name: own.on for name, own in prepared.items()}, entries)

    blamed, terms = blamed_rows(detection, rulings), Contrasts.of(fit, target.rules.terms).terms
    rest = fit.refitted_without(blamed, _unlisted(detection, rulings))
    judge = partial(_judged, statistics, None if rest is fit else rest.whole, terms, target.rules.notes)
    shifts, counts = fit.sample.gather(judge, f"judging the units of {model.formula.outcome.name}")
    assert shifts is not None
    separating = [row for row in overview.towards_separation if fit.solved_without(np.array([row])).problem.separated]
    lone = _alone(fit, terms), np.array(separating, dtype=np.intp)
    standouts = Standouts(*lone, Notes.of(shifts, fit, rest.pooled), partial(_flags_of, statistics, fit))
    gate = with_a_fit(detection, target, rulings, standouts, acceptances)

    held = fit.holding(np.union1d(reduction.held.rows, listed_rows(gate.flagged)))
    families = {name: _counted(own, held, counts[name]) for name, own in prepared.items()}
    shortfalls = [f"{family_named(name).title} {own.shortfall}." for name, own in prepared.items() if own.shortfall]
    return PartitionedDiagnosis(
        model,
        gate if rest is fit else replace(gate, aside=blamed),
        held,
        families,
        searched.search,
        searched.fan,
        statistics=statistics,
        rows=model.counts.rows,
        rest=rest,
        reduction=reduction,
        reductions=(*of_search, *shortfalls, *[_SPARED] * bool(target.spared)),
    )


def _unlisted(detection: Detection, rulings: Sequence[Ruling]) -> tuple[Choice, ...]:
    """Return what finds the blamed units that are too many for `blamed_rows`."""
    causes = [detection.causes[ruling.cause] for ruling in rulings if ruling.severity != Verdict.PASS]
    edits = [f.edit for cause in causes for f in cause.findings if f.edit and f.unlisted and not f.absent]
    return tuple(more.find for edit in edits for more in edit.unlisted)


def listed_rows(flagged: pd.DataFrame) -> Ints:
    """Return the rows of the units on a list that are in the file."""
    return np.asarray(np.unique(flagged["row"][flagged["row"] > 0].to_numpy(dtype=np.intp)) - 1)


class _Searched(NamedTuple):
    progress: Progress
    entries: pd.DataFrame | None = None
    sentences: tuple[str, ...] = ()


def _search(reduction: Reduction, options: DiagnosticOptions, seed: int) -> _Searched:
    nothing = Progress(reduction.held.model)
    if FORWARD_SEARCH in options.skip:
        return _Searched(nothing)
    if reduction.fit is None:
        words = f"The forward search did not run, because the model cannot be fitted on {reduction.words}."
        return _Searched(nothing, None, (words,))
    done = Progress(reduction.fit.model, reduction.fit).diagnosed(FORWARD_SEARCH, options, seed, quietly=True)
    assert done.search is not None
    entries = pd.DataFrame(done.search.columns, index=reduction.held.rows).astype({_SEARCH_FLAG: "boolean"})
    words = f"The forward search ran on {reduction.words}. So it meets outliers more often than the file has them."
    return _Searched(done, entries, () if reduction.is_whole else (words,))


def _judged(
    statistics: Statistics, rest: Whole | None, terms: Bools, most: int, part: Sample
) -> tuple[Shifts | None, dict[str, dict[str | None, int]]]:
    """Find the largest shifts of the fit without the findings, and count each family's flags."""
    assert statistics.whole is not None
    fit = statistics.whole.on(part)
    if not len(fit.y):
        return None, {}
    results, others = statistics.results(fit), fit if rest is None else rest.on(part)
    flagged = any_of(statistics.flags(fit, results).values(), len(fit.y))[np.searchsorted(fit.rows, others.rows)]
    counts = {name: {check: own.count(check) for check in (None, *own.flags)} for name, own in results.items()}
    return Shifts.of(fit, others.pooled, others.rows, terms, flagged, most) if len(others.y) else None, counts


def _alone(fit: PartitionedFit, terms: Bools) -> Ints:
    """Return the rows of leverage 1 on which a watched term rests."""
    rows = np.array([row for row, refit in fit.whole.refits.items() if np.isnan(refit.beta).any()], dtype=np.intp)
    if terms.all():
        return rows
    rests = (fit.solved_without(np.array([row])).problem.triangle.solved() for row in rows)
    return rows[[not rest.estimable[terms].all() for rest in rests]]


def _flags_of(statistics: Statistics, fit: PartitionedFit, rows: Ints) -> list[str]:
    held = fit.holding(rows[rows >= 0])
    return flag_names(statistics.flags(held, statistics.results(held)), held.rows, rows)


def _counted(prepared: Prepared, held: PartitionedFit, counts: Mapping[str | None, int]) -> Counted:
    own = prepared.on(held)
    notes = (*own.notes, *prepared.notes)
    return Counted(held, own.columns, own.checks, notes, lambda _: prepared.tables, own.not_applicable, counts)
