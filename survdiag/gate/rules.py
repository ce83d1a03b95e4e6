"""The gate's settings and its vocabulary."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from numbers import Integral, Real
from typing import Literal

from ..errors import refuse


class Verdict(StrEnum):
    """Whether a file may be released: "pass" and "warn" let it through, and "fail" blocks it."""

    PASS = "pass"
    WARN = "warn"
    FAIL = "fail"

    @property
    def level(self) -> int:
        return list(Verdict).index(self)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=lambda verdict: verdict.level, default=Verdict.PASS)


@dataclass(frozen=True, kw_only=True)
class GateRules:
    """When something in a file matters.

    Attributes:
        false_alarm_rate: The share of honest waves that may be blocked. It is an aim, and no guarantee.
        warn_shift: Warn when undoing it moves a published figure by more than this many standard errors.
        fail_shift: Fail above this many.
        terms: The terms that matter. A factor's name stands for all its levels. By default, all terms.
        tolerance: A change of at most this share of a figure can warn, but never fails. By default a
            change is spared if it is under 1% and would not have failed in a sample of 10,000.
        top_codes: For each top-coded column, its code. Units at that value are not errors.
        legitimate: For each column, values that are no error, however many units hold them.
        sizes: Columns that measure a unit's size, such as its staff. They can speak for a large value, or against it.
        previous: For each column, the column that holds its value in the last period.
        notes: The most notes on a review list.
    """

    false_alarm_rate: float = 0.05
    warn_shift: float = 1.0
    fail_shift: float = 2.0
    terms: tuple[str, ...] = ()
    tolerance: float | None = None
    top_codes: Mapping[str, float] = field(default_factory=dict)
    legitimate: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    sizes: tuple[str, ...] = ()
    previous: Mapping[str, str] = field(default_factory=dict)
    notes: int = 200

    def __post_init__(self) -> None:
        if not isinstance(self.false_alarm_rate, Real) or not 0 < self.false_alarm_rate <= 0.5:
            cause = f"false_alarm_rate cannot be {self.false_alarm_rate!r}"
            raise refuse(cause, "Give a share above 0 and up to 0.5, such as 0.02 for one honest wave in fifty.")
        if not 0 < self.warn_shift <= self.fail_shift < math.inf:
            cause = f"warn_shift = {self.warn_shift} and fail_shift = {self.fail_shift} do not fit together"
            raise refuse(cause, "Keep 0 < warn_shift <= fail_shift.")
        if self.tolerance is not None and not 0 <= self.tolerance < 1:
            raise refuse(f"The tolerance cannot be {self.tolerance}", "Give a share below 1, such as 0.01 for 1%.")
        if not isinstance(self.notes, Integral) or self.notes < 0:
            raise refuse(f"notes cannot be {self.notes!r}", "Give the number of notes to list, such as 200.")
        for key in ("terms", "sizes"):
            if isinstance(names := getattr(self, key), str):
                object.__setattr__(self, key, (names,))
        for name, values in self.legitimate.items():
            if not isinstance(values, list | tuple) or not all(isinstance(value, Real) for value in values):
                raise refuse("its legitimate values are not a list of numbers", "Write them as in [0, 999].", name)
        for name, earlier in self.previous.items():
            if name == earlier:
                raise refuse("it is named as its own previous value", "Name last period's column.", name)

    @property
    def auxiliary_columns(self) -> list[str]:
        """The columns that are read only as evidence about others."""
        return list(dict.fromkeys([*self.sizes, *self.previous, *self.previous.values()]))

    def declared_values(self, column: str) -> list[float]:
        """Return the values of a column that the rules declare to be no error."""
        top_code = [self.top_codes[column]] if column in self.top_codes else []
        return [*top_code, *self.legitimate.get(column, ())]


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The sizes above which a change warns and fails. They replace the automatic comparison."""

    warn: float | None = None
    fail: float | None = None

    def __post_init__(self) -> None:
        given = [limit for limit in (self.warn, self.fail) if limit is not None]
        if not all(limit >= 0 for limit in given) or given != sorted(given):
            raise refuse("A change's limits do not fit together", "Keep 0 <= warn <= fail.")

    @property
    def given(self) -> bool:
        return self.warn is not None or self.fail is not None

    @property
    def unchecked(self) -> Verdict:
        """The severity of a change that could not be measured. A limit that was not applied has not been met."""
        return Verdict.WARN if self.given else Verdict.PASS

    def severity(self, size: float) -> Verdict:
        for limit, verdict in ((self.fail, Verdict.FAIL), (self.warn, Verdict.WARN)):
            if limit is not None and not abs(size) <= limit:
                return verdict
        return Verdict.PASS


@dataclass(frozen=True, kw_only=True)
class WaveRules:
    """Which wave to compare with, and which changes matter. docs/spec.md gives each one's unit."""

    baseline: str | None = None
    order: Literal["arrival", "name"] = "arrival"
    automatic: bool = True
    period: int | None = None
    coefficient_shift: Limits = Limits()
    weight_total: Limits = Limits()
    design_effect: Limits = Limits()
    missing_share: Limits = Limits()
    level_changes: Limits = Limits()
    panel_jumps: Limits = Limits()
    jump_width: float = 10.0

    def __post_init__(self) -> None:
        if self.period is not None and not 2 <= self.period <= 366:
            raise refuse(f"period cannot be {self.period}", "Give the number of waves in a year, such as 4 or 12.")
        if not self.jump_width > 0:
            raise refuse("jump_width must be positive", "Try 10, and lower it to find smaller jumps.")


@dataclass(frozen=True, kw_only=True)
class Control:
    """Population totals that the weights must meet: one for each cell of `by`, or one for the whole file."""

    by: tuple[str, ...]
    totals: Mapping[str, float]
    tolerance: float


@dataclass(frozen=True)
class ExpectationResult:
    """One release expectation. `rows` and `values` are confidential; the rest is not."""

    description: str
    met: bool
    severity: Verdict
    detail: str
    rows: tuple[int, ...] = ()
    values: tuple[str, ...] = ()
