"""The gate's settings and its vocabulary."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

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
    """When a unit or a group matters.

    Attributes:
        warn_shift: Warn when leaving it out moves a coefficient by more than this many standard errors.
        fail_shift: Fail above this many.
        terms: The terms that matter. A factor's name stands for all its levels. By default, all terms.
        tolerance: A change of at most this share of a coefficient can warn, but never fails. By default a
            change is spared if it is under 1% and would not have failed in a sample of 10,000.
        top_codes: For each top-coded column, its code. Units at that value are not errors.
    """

    warn_shift: float = 1.0
    fail_shift: float = 2.0
    terms: tuple[str, ...] = ()
    tolerance: float | None = None
    top_codes: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 < self.warn_shift <= self.fail_shift < math.inf:
            cause = f"warn_shift = {self.warn_shift} and fail_shift = {self.fail_shift} do not fit together"
            raise refuse(cause, "Keep 0 < warn_shift <= fail_shift.")
        if self.tolerance is not None and not 0 <= self.tolerance < 1:
            raise refuse(f"The tolerance cannot be {self.tolerance}", "Give a share below 1, such as 0.01 for 1%.")
        if isinstance(self.terms, str):
            object.__setattr__(self, "terms", (self.terms,))
