"""Every step on one model: the fit, each family, the forward search and the gate."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from .arrays import Bools, any_of
from .design.declaration import Design, Names, as_names
from .design.sample import Sample, bind
from .diagnostics.family import DiagnosticOptions, FamilyResult
from .diagnostics.imputed import across_imputations
from .diagnostics.joint_influence import effect_table
from .diagnostics.registry import FORWARD_SEARCH, enabled, family_named
from .diagnostics.unit_table import UnitTable, not_assessed
from .errors import InputError
from .formulas.formula import parse_formula, with_offset
from .forward.fan import Fan, fan
from .forward.search import ForwardSearch, routine_search
from .gate.assessment import Assessment
from .gate.columns import Published
from .gate.detection import Detection, detect
from .gate.fragility import fragility
from .gate.review_list import places_on_list
from .gate.reviews import Acceptances
from .gate.rules import GateRules, Verdict
from .gate.targets.model import ByGroup, ModelTarget
from .gate.targets.model_assessment import assess_model, with_doubts
from .gate.versions import Version
from .gate.waves import Wave
from .regression.families import GAUSSIAN, FamilyName
from .regression.fitting import Fit, estimate
from .regression.model import Model, groups_of, specify
from .regression.outcomes import NotAssessedError, Outcome

State = TypeVar("State")


@dataclass(frozen=True, eq=False, repr=False)
class Progress:
    """One model on its way to a verdict. Each step returns a new one.

    `outcome` says why there is nothing to diagnose, if the model has no fit or its domain has no events.
    `fan` is the fan plot if one was asked for, or else why the model has none.
    """

    model: Model
    fit: Fit | None = None
    outcome: Outcome | None = None
    families: Mapping[str, FamilyResult] = field(default_factory=dict)
    search: ForwardSearch | None = None
    fan: Fan | str | None = None

    @classmethod
    def fitted(cls, model: Model) -> "Progress":
        try:
            fit = estimate(model)
        except NotAssessedError as error:
            return cls(model, outcome=error.outcome)
        return cls(model, fit, None if fit.has_events else fit.outcomes[0])

    def diagnosed(self, step: str, options: DiagnosticOptions, seed: int, *, quietly: bool = False) -> "Progress":
        """Run one family, or the forward search."""
        if self.fit is None or self.outcome is not None:
            return self
        if step == FORWARD_SEARCH:
            first = self.fit.completed[0]
            search = routine_search(first, seed, progress=False if quietly else None)
            return replace(self, search=search, fan=_fan(first, seed) if options.fan_plot else None)
        family = family_named(step)
        result = across_imputations(self.fit, lambda each: family.run(each, options, seed), averaged=family.averaged)
        _ = result.flags  # A family's work is done in its own step.
        return replace(self, families={**self.families, step: result})

    def gated(
        self,
        detection: Detection,
        rules: GateRules,
        group: ByGroup | None,
        acceptances: Acceptances,
        *,
        stands_alone: bool,
    ) -> "Diagnosis":
        """Reach the verdict. The diagnostics add notes to the review list, and play no part in it."""
        flags: dict[str, Bools] = {name: own for result in self.families.values() for name, own in result.flags.items()}
        if self.search is not None:
            flags[FORWARD_SEARCH] = np.asarray(self.search.columns["flag:forward_search"])
        target = ModelTarget(self.model, self.fit if self.outcome is None else None, rules, group, stands_alone)
        gate = assess_model(detection, target, self.outcome, flags, acceptances)
        return Diagnosis(self.model, gate, self.fit, self.families, self.search, self.fan)


def _fan(fit: Fit, seed: int) -> Fan | str:
    try:
        return fan(fit, seed)
    except InputError as error:
        return error.redacted()


def through_diagnostics(state: State, options: DiagnosticOptions, run: Callable[[State, str], State]) -> State:
    """Take a fitted model through each diagnostic that is switched on, in their one order."""
    steps = [family.name for family in enabled(options)]
    if FORWARD_SEARCH not in options.skip:
        steps.append(FORWARD_SEARCH)
    for step in steps:
        state = run(state, step)
    return state


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. docs/python.md lists the public attributes.

    `fit` and `search` are None if the model could not be assessed, and `outcomes` then says why.
    """

    model: Model
    gate: Assessment
    fit: Fit | None
    families: Mapping[str, FamilyResult]
    search: ForwardSearch | None
    fan: Fan | str | None = None

    @property
    def fan_scores(self) -> pd.DataFrame | None:
        """The fan plot's score for each power, by subset size, if the options asked for one."""
        return self.fan.scores.copy() if isinstance(self.fan, Fan) else None

    @property
    def notes_left_off(self) -> int:
        """The number of notes that `flagged` has no room for. `units` keeps their flags."""
        return self.gate.notes_left_off

    @property
    def verdict(self) -> Verdict:
        return self.gate.verdict

    @property
    def headline(self) -> str:
        """The reason for the verdict, with no unit's id or values in it."""
        return self.gate.headline

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        return self.gate.outcomes

    @property
    def flagged(self) -> pd.DataFrame:
        """The review list, in rank order."""
        return self.gate.flagged.copy()

    @property
    def findings(self) -> pd.DataFrame:
        """One row for each finding that is surprising and moves a figure."""
        return self.gate.findings(keyed=True)

    @cached_property
    def units(self) -> pd.DataFrame:
        """Every statistic of every unit, in the frame's order."""
        table = self.unit_table.whole()
        return not_assessed(table, self.outcomes[0]) if self.fit is None else table

    @cached_property
    def unit_table(self) -> UnitTable:
        """What `units` is made from, for those who cannot hold all of it."""
        model, entries = self.fit.model if self.fit else self.model, self.search.columns if self.search else {}
        return UnitTable(model, list(self.families.values()), entries, places_on_list(self.gate.flagged, model.listed))

    @cached_property
    def before_and_after(self) -> pd.DataFrame:
        """The coefficients with and without all findings. The standard errors without them are optimistic."""
        return effect_table(self.fit, self.gate.aside) if self.fit else pd.DataFrame()

    @cached_property
    def fragility(self) -> pd.DataFrame:
        """By term, the fewest units found whose removal flips its sign or its significance."""
        return fragility(self.fit) if self.fit else pd.DataFrame()

    @property
    def masked(self) -> list[str]:
        """The forward search's outliers that no single-unit diagnostic flags."""
        if self.search is None:
            return []
        outliers = self.search.outside(self.search.clean_size)
        single = [result.flagged[outliers] for name, result in self.families.items() if name != "robust"]
        return list(self.search.fit.unit_ids[outliers[~any_of(single, len(outliers))]])

    def __repr__(self) -> str:
        shown = self.flagged.head(10)
        lines = [f"{row.rank:>3}  {row.unit_id!r}  {row.severity}  {row.reasons}" for row in shown.itertuples()]
        if more := len(self.flagged) - len(shown):
            lines.append(f"... and {more:,} more in .flagged")
        return "\n".join([f"{self.verdict.upper()}: {self.headline}", *lines])

    def _repr_html_(self) -> str:
        headline = pd.DataFrame({"verdict": [self.verdict.value], "why": [self.headline]})
        with pd.option_context("display.max_colwidth", None):
            shown = self.flagged.head(10)[["rank", "unit_id", "severity", "reasons"]]
            return headline.to_html(index=False) + shown.to_html(index=False)


def diagnose(
    formula: str,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    domain: str | None = None,
    variance: str | None = None,
    family: FamilyName = GAUSSIAN,
    offset: str | None = None,
    rules: GateRules | None = None,
    options: DiagnosticOptions | None = None,
    batches: Names = (),
    accepted: Collection[str] = (),
    seed: int = 0,
) -> Diagnosis:
    """Fit a model, run every diagnostic family and the forward search, and gate the result.

    `formula`, `frame`, `design`, `domain`, `variance`, `family` and `offset` are as in `fit`.
    A model that cannot be assessed fails.

    Args:
        rules: When something in the file matters.
        options: Cutoffs, and families to switch off.
        batches: Columns that say how the file was put together, such as the interviewer.
        accepted: The ids of units confirmed as correct. They stay in the fit, and no longer block.
        seed: The seed of the robust start.

    Raises:
        InputError: If the data, the design or the formula is refused.

    Example:
        >>> frame = pd.DataFrame({"x": range(30), "y": [3 + x + (-1) ** x for x in range(30)]})
        >>> frame.loc[4, "y"] *= 100
        >>> result = diagnose("y ~ x", frame)
        >>> print(result.verdict, result.flagged["unit_id"][0])
        fail 5
    """
    formula = with_offset(formula, offset)
    model = specify(formula, bind(design or Design(), frame, [domain]), domain, variance, family=family)
    detection = _first_wave(Published(model.formula, (), domain), model.sample, rules, batches)
    return _diagnose(model, detection, None, options, accepted, seed, model.cautions())


def diagnose_by(
    formula: str,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    by: str,
    domain: str | None = None,
    variance: str | None = None,
    family: FamilyName = GAUSSIAN,
    offset: str | None = None,
    rules: GateRules | None = None,
    options: DiagnosticOptions | None = None,
    batches: Names = (),
    accepted: Collection[str] = (),
    seed: int = 0,
) -> dict[str, Diagnosis]:
    """Diagnose each value of the column `by` as a domain of one design. The rest is as in `diagnose`."""
    formula, sample = with_offset(formula, offset), bind(design or Design(), frame, [domain])
    groups = groups_of(sample, by)
    models = {
        label: specify(formula, sample, domain, variance, rows, family, (by, label)) for label, rows in groups.items()
    }
    detection = _first_wave(Published(parse_formula(formula), (by,), domain), sample, rules, batches)
    doubts = next(iter(models.values())).cautions([by])
    return {
        label: _diagnose(model, detection, ByGroup(by, label), options, accepted, seed, doubts)
        for label, model in models.items()
    }


def _first_wave(published: Published, sample: Sample, rules: GateRules | None, batches: Names) -> Detection:
    return detect(Wave(Version(sample), [published], rules or GateRules(), batches=as_names(batches)))


def _diagnose(
    model: Model,
    detection: Detection,
    group: ByGroup | None,
    options: DiagnosticOptions | None,
    accepted: Collection[str],
    seed: int,
    doubts: tuple[Outcome, ...],
) -> Diagnosis:
    chosen = options or DiagnosticOptions()
    done = through_diagnostics(Progress.fitted(model), chosen, lambda state, step: state.diagnosed(step, chosen, seed))
    units = [accepted] if isinstance(accepted, str) else list(map(str, accepted))
    acceptances = Acceptances({(unit, None): None for unit in units})
    result = done.gated(detection, detection.wave.rules, group, acceptances, stands_alone=True)
    return replace(result, gate=with_doubts(result.gate, doubts))
