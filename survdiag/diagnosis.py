"""Every step on one model: the fit, each family, the forward search and the gate."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Bools, any_of
from .design.declaration import Design
from .design.sample import bind
from .diagnostics.family import DiagnosticOptions, FamilyResult
from .diagnostics.joint_influence import effect_table
from .diagnostics.registry import FORWARD_SEARCH, enabled
from .forward.search import ForwardSearch, routine_search
from .gate.assessment import FINDING_COLUMNS, Assessment, assess
from .gate.fragility import fragility
from .gate.review_list import empty_list
from .gate.rules import GateRules, Verdict
from .regression.fitting import Fit, estimate
from .regression.model import NOT_ASSESSED, Model, groups_of, specify
from .regression.outcomes import NotAssessedError, Outcome


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. docs/python.md lists the public attributes.

    `fit`, `search` and `gate` are None if the model could not be assessed, and `outcomes` then says why.
    """

    model: Model
    outcomes: tuple[Outcome, ...]
    fit: Fit | None = None
    families: Mapping[str, FamilyResult] = field(default_factory=dict)
    search: ForwardSearch | None = None
    gate: Assessment | None = None

    @property
    def verdict(self) -> Verdict:
        return self.gate.verdict if self.gate else Verdict.FAIL

    @property
    def headline(self) -> str:
        """The reason for the verdict, with no unit's id or values in it."""
        return self.gate.headline if self.gate else f"Not assessed. {self.outcomes[0].message}"

    @property
    def flagged(self) -> pd.DataFrame:
        """The review list, in rank order."""
        return self.gate.flagged.copy() if self.gate else empty_list()

    @property
    def findings(self) -> pd.DataFrame:
        """One row for each unit, group or PSU that moves a coefficient by more than `warn_shift`."""
        return self.gate.findings.copy() if self.gate else pd.DataFrame(columns=list(FINDING_COLUMNS))

    @cached_property
    def units(self) -> pd.DataFrame:
        """Every statistic of every unit, in the frame's order."""
        if self.gate is None:
            table = self.model.unit_table({})
            reason = table["exclusion"].astype("str").replace("", f"model not assessed: {self.outcomes[0].kind}")
            return table.assign(status=NOT_ASSESSED, exclusion=reason)
        return self.model.unit_table(self.unit_columns)

    @cached_property
    def unit_columns(self) -> dict[str, Any]:
        columns = {
            name: values for result in self.families.values() for name, values in result.columns_and_flags.items()
        }
        columns |= self.search.columns if self.search else {}
        listed = np.searchsorted(self.model.rows, self.flagged["row"] - 1)
        place = np.full(len(self.model.rows), -1)
        place[listed] = np.arange(len(listed))
        flagged = self.flagged.astype({"rank": "Int64"})
        return columns | {
            name: flagged[name].array.take(place, allow_fill=True) for name in ("rank", "severity", "finding")
        }

    @cached_property
    def before_and_after(self) -> pd.DataFrame:
        """The coefficients with and without all findings. The standard errors without them are optimistic."""
        if self.fit is None or self.gate is None:
            return pd.DataFrame()
        return effect_table(self.fit, np.flatnonzero(~self.gate.survey.rest.kept))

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
        return list(self.model.unit_ids[outliers[~any_of(single, len(outliers))]])

    def __repr__(self) -> str:
        shown = self.flagged.head(10)
        lines = [f"{row.rank:>3}  {row.unit_id!r}  {row.severity}  {row.reasons}" for row in shown.itertuples()]
        more = [f"... and {len(self.flagged) - len(shown):,} more in .flagged"] * (len(self.flagged) > len(shown))
        return "\n".join([f"{self.verdict.upper()}: {self.headline}", *lines, *more])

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
    rules: GateRules | None = None,
    options: DiagnosticOptions | None = None,
    accepted: Collection[str] = (),
    seed: int = 0,
) -> Diagnosis:
    """Fit a model, run every diagnostic family and the forward search, and gate the result.

    `formula`, `frame`, `design`, `domain` and `variance` are as in `fit`. A model that cannot be assessed fails.

    Args:
        rules: When a unit or a group matters.
        options: Cutoffs, and families to switch off.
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
    model = specify(formula, bind(design or Design(), frame), domain, variance)
    return diagnose_model(model, rules or GateRules(), options or DiagnosticOptions(), accepted, seed)


def diagnose_by(
    formula: str,
    frame: pd.DataFrame,
    design: Design | None = None,
    *,
    by: str,
    domain: str | None = None,
    variance: str | None = None,
    rules: GateRules | None = None,
    options: DiagnosticOptions | None = None,
    accepted: Collection[str] = (),
    seed: int = 0,
) -> dict[str, Diagnosis]:
    """Diagnose each value of the column `by` as a domain of one design. The rest is as in `diagnose`."""
    sample, settings = bind(design or Design(), frame), (rules or GateRules(), options or DiagnosticOptions())
    models = {label: specify(formula, sample, domain, variance, rows) for label, rows in groups_of(sample, by).items()}
    return {label: diagnose_model(model, *settings, accepted, seed) for label, model in models.items()}


def diagnose_model(
    model: Model, rules: GateRules, options: DiagnosticOptions, accepted: Collection[str], seed: int
) -> Diagnosis:
    families = enabled(options)
    try:
        fit = estimate(model)
    except NotAssessedError as error:
        return Diagnosis(model, (error.outcome,))
    results = {family.name: family.compute(fit, options, seed) for family in families}
    search = None if FORWARD_SEARCH in options.skip else routine_search(fit, seed)
    return conclude(fit, results, search, rules, accepted, seed)


def conclude(
    fit: Fit,
    families: Mapping[str, FamilyResult],
    search: ForwardSearch | None,
    rules: GateRules,
    accepted: Collection[str],
    seed: int,
) -> Diagnosis:
    """Gate a model whose diagnostics are done."""
    flags: dict[str, Bools] = {check.name: check.flagged for result in families.values() for check in result.checks}
    if search is not None:
        flags[FORWARD_SEARCH] = np.asarray(search.columns["flag:forward_search"])
    gate = assess(
        fit, rules, flags, search, [accepted] if isinstance(accepted, str) else list(map(str, accepted)), seed
    )
    return Diagnosis(fit.model, gate.outcomes, fit, families, search, gate)
