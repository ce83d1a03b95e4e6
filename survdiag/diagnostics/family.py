"""What a diagnostic family takes and returns."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import ALL, Bools, Floats, Selection, any_of, by_blocks, is_large
from ..errors import refuse, require_choice
from ..regression.fitting import Fit

Cutoff = Literal[2, 3, "t", "bonferroni"]
MAD_TO_SIGMA = 1.4826
SIZE = "size:"

Statistics = Callable[[Selection], Mapping[str, Any]]
"""A function that gives the columns of some of a fit's units."""


@dataclass(frozen=True, kw_only=True)
class DiagnosticOptions:
    """Settings for the diagnostic families. None of them changes the gate's findings.

    Attributes:
        cutoff: The multiplier z in the papers' cutoffs: 2, 3, the "t" quantile, or its "bonferroni" adjustment.
        alpha: The level of those quantiles and of the outlier test.
        skip: Families to switch off, or "forward_search".
        robust: The weight function of the robust refit.
        fan_plot: Whether to test transformations of the outcome along the forward search.
    """

    cutoff: Cutoff = 3
    alpha: float = 0.05
    skip: tuple[str, ...] = ()
    robust: Literal["bisquare", "huber"] = "bisquare"
    fan_plot: bool = False

    def __post_init__(self) -> None:
        require_choice("cutoff", self.cutoff, get_args(Cutoff))
        require_choice("robust", self.robust, ("bisquare", "huber"))
        if not 0 < self.alpha < 1:
            raise refuse(f"alpha cannot be {self.alpha}", "Give a level between 0 and 1, such as 0.05.")

    def z(self, fit: Fit) -> float:
        if not isinstance(self.cutoff, str):
            return float(self.cutoff)
        tests = fit.n if self.cutoff == "bonferroni" else 1
        return float(-special.stdtrit(fit.n - fit.p, self.alpha / (2 * tests)))


@dataclass(frozen=True)
class Check:
    """A statistic held against its cutoff. A unit whose statistic is undefined is flagged.

    What is held to it is the family's column `size:<name>`, or else the absolute value of the column `<name>`.
    """

    name: str
    label: str
    rule: str
    cutoff: float

    def size(self, columns: Mapping[str, Any]) -> Floats:
        return np.asarray(columns[SIZE + self.name] if SIZE + self.name in columns else np.abs(columns[self.name]))

    def beyond(self, columns: Mapping[str, Any]) -> Bools:
        return ~(self.size(columns) <= self.cutoff)


@dataclass(frozen=True)
class Table:
    title: str
    frame: pd.DataFrame
    note: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class FamilyResult:
    """One family's findings. The public attributes are `units`, `cutoffs`, `tables`, `notes` and `not_applicable`.

    Attributes:
        columns: Statistics of the assessed units, or a function that gives them. Under such a function a large fit
            keeps only its flags, and the statistics are worked out again whenever they are read.
        tabulate: Builds this result's tables, which can cost refits, when they are first read.
        not_applicable: Why the family could not be computed, if it could not.
    """

    fit: Fit
    columns: Mapping[str, Any] | Statistics = field(default_factory=dict)
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    tabulate: Callable[["FamilyResult"], Mapping[str, Table]] = lambda _: {}
    not_applicable: str | None = None

    @cached_property
    def _kept(self) -> Mapping[str, Any] | Statistics:
        small = not is_large(self.fit.x.shape)
        return by_blocks(len(self.fit.y), self.columns) if callable(self.columns) and small else self.columns

    def statistics(self, units: Selection) -> Mapping[str, Any]:
        """Return the columns of some units, with any sizes among them."""
        kept = self._kept
        return kept(units) if callable(kept) else {name: values[units] for name, values in kept.items()}

    def named(self, names: Collection[str]) -> dict[str, Floats]:
        """Return some columns of every unit. The size of any check can be named."""

        def of(units: slice) -> dict[str, Floats]:
            columns = self.statistics(units)
            sizes = {SIZE + check.name: check.size(columns) for check in self.checks if SIZE + check.name in names}
            return {name: sizes[name] if name in sizes else columns[name] for name in names}

        return by_blocks(len(self.fit.y), of)

    def columns_and_flags(self, units: Selection) -> dict[str, Any]:
        """Return some units' part of the unit table."""
        columns = self.statistics(units)
        shown = {name: values for name, values in columns.items() if not name.startswith(SIZE)}
        return shown | {f"flag:{check.name}": check.beyond(columns) for check in self.checks}

    @property
    def whole(self) -> dict[str, Any]:
        """The columns and flags of every unit at once."""
        return (
            by_blocks(len(self.fit.y), self.columns_and_flags) if callable(self._kept) else self.columns_and_flags(ALL)
        )

    @cached_property
    def flags(self) -> dict[str, Bools]:
        """The units beyond each check's cutoff, by its name."""

        def of(units: slice) -> dict[str, Bools]:
            columns = self.statistics(units)
            return {check.name: check.beyond(columns) for check in self.checks}

        return by_blocks(len(self.fit.y), of) if self.checks else {}

    @property
    def flagged(self) -> Bools:
        return any_of(self.flags.values(), len(self.fit.y))

    def count(self, check: str | None = None) -> int:
        """Count the units that one check flags, or that any does."""
        return int((self.flagged if check is None else self.flags[check]).sum())

    @cached_property
    def units(self) -> pd.DataFrame:
        """One row a unit, in the frame's order, with a `flag:<name>` column for each cutoff."""
        return self.fit.model.unit_table(self.whole)

    @property
    def cutoffs(self) -> pd.DataFrame:
        rows = {c.name: (c.label, c.rule, c.cutoff, self.count(c.name)) for c in self.checks}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "rule", "cutoff", "flagged"])

    @cached_property
    def titled_tables(self) -> Mapping[str, Table]:
        return self.tabulate(self)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: table.frame for name, table in self.titled_tables.items()}

    def __repr__(self) -> str:
        shown = [self.cutoffs] if self.checks else list(self.tables.values())
        return self.not_applicable or "\n".join(map(str, [*shown, *self.notes]))

    def _repr_html_(self) -> str | None:
        return self.cutoffs.to_html() if self.checks else None


@dataclass(frozen=True)
class Family:
    """A family's entry in the registry. `compute` takes the fit, the options and the seed.

    `linear_only` says why it does not apply to logistic and Poisson models, if it does not. `averaged` says that
    it is run in every imputation, and not in the first alone.
    """

    name: str
    title: str
    purpose: str
    compute: Callable[[Fit, DiagnosticOptions, int], FamilyResult]
    linear_only: str | None = None
    averaged: bool = False

    def run(self, fit: Fit, options: DiagnosticOptions, seed: int) -> FamilyResult:
        if fit.response is not None and self.linear_only:
            return FamilyResult(fit, not_applicable=f"{self.linear_only}, and this is a {fit.family} model.")
        return self.compute(fit, options, seed)


def by_term(prefix: str, fit: Fit, values: Floats) -> dict[str, Floats]:
    return {f"{prefix}:{term}": values[:, j] for j, term in enumerate(fit.terms)}


def largest_size(values: Floats) -> Floats:
    """Return each row's largest absolute value, or NaN if it has one."""
    return np.asarray(np.maximum(values.max(axis=1), -values.min(axis=1)))


def robust_cutoff(values: Floats, z: float) -> float:
    """Return the median plus z^2 normalized MADs. The statistics that use it are on a squared scale."""
    finite = values[np.isfinite(values)]
    centre = np.median(finite) if len(finite) else np.nan
    return float(centre + z**2 * MAD_TO_SIGMA * np.median(np.abs(finite - centre))) if len(finite) else np.nan
