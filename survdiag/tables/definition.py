"""What a table estimates, in column names and choices, with no data."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Literal, get_args

from ..design.declaration import as_names
from ..errors import nearest, refuse, require_choice
from ..formulas.expressions import parse_condition
from .quality_rules import Quality

Statistic = Literal["total", "mean", "proportion", "ratio", "quantile"]
Interval = Literal["logit", "beta", "normal"]
Names = str | tuple[str, ...]
MOST_CROSSED_WITH_MARGINS = 5
_REGULAR = re.compile(r"[\\^$+(|{]|\.[*?]")
_PATTERN = re.compile(rf"{_REGULAR.pattern}|[*?\[]")


@dataclass(frozen=True, kw_only=True)
class Definition:
    """One table. docs/spec.md describes each key."""

    statistic: Statistic
    of: Names
    by: Names = ()
    per: str | None = None
    q: float | tuple[float, ...] | None = None
    domain: str | None = None
    margins: bool = False
    predictors: Names = ()
    tolerance: float | None = None
    robust: bool = False
    interval: Interval | None = None
    quality: Quality | None = None

    def __post_init__(self) -> None:
        require_choice("The statistic", self.statistic, get_args(Statistic))
        for key in ("of", "by", "predictors"):
            names = as_names(getattr(self, key))
            if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
                raise refuse(f"{key} is not a list of distinct column names", "Name each column once.")
        if not self.of:
            raise refuse("The table is of no column", "Give of a column, a list or a pattern.")
        if (self.statistic == "ratio") != (self.per is not None):
            raise refuse("per goes with a ratio, and only with one", "Name the ratio's denominator under per.")
        if (self.statistic == "quantile") != bool(self.shares):
            raise refuse("q goes with a quantile, and only with one", "Write q = 0.5 for the median.")
        if not all(isinstance(q, Real) and 0 < q < 1 for q in self.shares):
            raise refuse(f"q cannot be {self.q}", "Give a share between 0 and 1, such as 0.5 for the median.")
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise refuse(f"The tolerance cannot be {self.tolerance}", "Give a share below 1, such as 0.01 for 1%.")
        if self.margins and len(as_names(self.by)) > MOST_CROSSED_WITH_MARGINS:
            raise refuse(f"Margins are made for at most {MOST_CROSSED_WITH_MARGINS} columns", "Cross fewer.")
        if self.robust and self.statistic != "total":
            raise refuse("robust goes with a total, and only with one", "Remove it, or estimate the total.")
        if self.interval is not None:
            require_choice("The interval", self.interval, get_args(Interval))
            if self.statistic != "proportion":
                raise refuse("interval goes with a proportion, and only with one", "Remove it.")
        if self.domain is not None:
            parse_condition(self.domain)

    @property
    def shares(self) -> tuple[float, ...]:
        return () if self.q is None else tuple(self.q) if isinstance(self.q, tuple | list) else (self.q,)

    @property
    def named_columns(self) -> list[str]:
        """The columns under `of`. Only a lone text can be a pattern: a list holds names."""
        return [] if isinstance(self.of, str) and _PATTERN.search(self.of) else list(as_names(self.of))

    def variables(self, header: Iterable[object], reserved: Iterable[str]) -> list[str]:
        """Return the columns that `of` stands for. A pattern never matches `per`, `by` or a `reserved` column."""
        names = [name for name in header if isinstance(name, str)]
        if self.named_columns or self.of in names:
            return list(as_names(self.of))
        taken = {*reserved, *as_names(self.by), *as_names(self.per)}
        if matched := _matches(str(self.of), [name for name in names if name not in taken]):
            return matched
        remedy = r"A pattern must match whole names, as 'sales_*' or 'q\d+' do."
        raise refuse(f"{self.of!r} matches no column", nearest(str(self.of), names, remedy))


def _matches(pattern: str, names: list[str]) -> list[str]:
    """Read a pattern as a regular expression if it has that syntax, and otherwise as the shell would."""
    if _REGULAR.search(pattern):
        with suppress(re.error):
            if found := [name for name in names if re.fullmatch(pattern, name)]:
                return found
    return [name for name in names if fnmatchcase(name, pattern)]
