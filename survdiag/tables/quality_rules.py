"""The rules that a cell must meet to be published."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from ..errors import refuse, require_choice


@dataclass(frozen=True, kw_only=True)
class Quality:
    """A rule that is left out is not applied.

    Attributes:
        cv: The coefficients of variation above which a cell is marked for caution, and suppressed.
        min_n: The fewest units in a cell that is published.
        dominance: The (n, k) rule: a cell is suppressed if its n largest units make up more than k of it.
    """

    cv: tuple[float, float] | None = None
    min_n: int | None = None
    dominance: tuple[int, float] | None = None

    def __post_init__(self) -> None:
        if self.cv is None and self.min_n is None and self.dominance is None:
            raise refuse("quality has no rule", "Give it cv, min_n or dominance.")
        if self.cv is not None and not (_is_pair(self.cv) and 0 < self.cv[0] <= self.cv[1]):
            remedy = "Give the limits for caution and for suppression, in that order, as in [0.165, 0.333]."
            raise refuse(f"cv cannot be {self.cv}", remedy)
        if self.cv is not None and self.cv[0] > 1:
            raise refuse(f"cv cannot be {self.cv}", "Give shares and not percentages, as in [0.165, 0.333].")
        if self.min_n is not None and not (isinstance(self.min_n, Integral) and self.min_n >= 1):
            raise refuse(f"min_n cannot be {self.min_n!r}", "Give a number of units, such as 30.")
        rule = self.dominance
        if rule is not None and not (_is_pair(rule) and rule[0] >= 1 and rule[0] % 1 == 0 and 0 < rule[1] < 1):
            raise refuse(f"dominance cannot be {rule}", "Give a number of units and a share below 1, as in [2, 0.85].")

    @classmethod
    def of(cls, rules: Any) -> "Quality":
        if not isinstance(rules, Mapping):
            raise refuse(f"quality cannot be {rules!r}", 'Give its rules, as in {"cv": [0.165, 0.333], "min_n": 30}.')
        for key in rules:
            require_choice("A key of quality", key, [field.name for field in fields(cls)])
        return cls(**rules)


def _is_pair(value: object) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2 and all(isinstance(each, Real) for each in value)
