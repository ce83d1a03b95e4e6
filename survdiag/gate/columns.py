"""The watched columns. Each has one kind, however many tables and models use it."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import numpy as np

from ..columns import FEW_VALUES, as_numbers, few_among, is_number
from ..design.declaration import as_names
from ..design.sample import Sample
from ..formulas.expressions import parse_condition
from ..formulas.formula import Formula
from .finding import WEIGHT

By = tuple[str, ...]


class ColumnKind(StrEnum):
    AMOUNT = "amount"
    SCORE = "score"
    CODE = "code"
    WEIGHT = "weight"


@dataclass(frozen=True)
class Published:
    """What one model, or one variable of a table, reads of the file."""

    formula: Formula
    by: By = ()
    domain: str | None = None
    predictors: tuple[str, ...] = ()

    @property
    def selectors(self) -> dict[str, bool]:
        """The columns that choose its rows and cells, and whether each is used as a number."""
        return dict.fromkeys(self.by, False) | (parse_condition(self.domain).uses if self.domain else {})


@dataclass(frozen=True)
class Column:
    """A column is watched where any of its `domains` holds, or everywhere if it has none.

    Attributes:
        crossings: The sets of columns that make its cells, its strata among them.
        predictors: The columns that the spec says to expect it by.
        conditions: Its domains as any part of the file can apply them.
    """

    name: str
    kind: ColumnKind
    crossings: tuple[By, ...] = ()
    domains: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()


def watch(sample: Sample, published: Sequence[Published], sizes: Sequence[str] = ()) -> dict[str, Column]:
    """Gather what is published by column. The weight comes last, with the cells of all the others."""
    frame, strata = sample.frame, as_names(sample.design.strata)
    numeric = {name for item in published for name in _used_as_numbers(item) if is_number(frame[name])}
    seen = sample.gather(partial(_few_values, sorted(numeric)), "telling amounts from scores")
    crossings: dict[str, list[By]] = {}
    domains: dict[str, list[str | None]] = {}
    predictors: dict[str, list[str]] = {}
    for item in published:
        cells = [*((name,) for name in item.by), item.by]
        factors = [(factor.value.column,) for factor in item.formula.factors if factor.value.column]
        for name in item.formula.columns:
            own = name in item.formula.outcome.value.uses
            crossings.setdefault(name, []).extend([*cells, *(by for by in factors if own and by[0] not in numeric)])
            domains.setdefault(name, []).append(item.domain)
            predictors.setdefault(name, []).extend([*sizes, *(item.predictors if own else ())])
        for name in item.selectors:
            crossings.setdefault(name, [])
            domains.setdefault(name, []).append(None)
    columns = {
        name: Column(
            name,
            _kind(*seen[name]) if name in numeric else ColumnKind.CODE,
            tuple(sorted({by for by in (*crossings[name], strata) if by and name not in by})),
            () if None in domains[name] else tuple(sorted(set(filter(None, domains[name])))),
            tuple(other for other in dict.fromkeys(predictors.get(name, ())) if other != name and other in frame),
        )
        for name in crossings
    }
    every = {by for found in crossings.values() for by in (*found, strata) if by}
    return columns | {WEIGHT: Column(WEIGHT, ColumnKind.WEIGHT, tuple(sorted(every)))}


def _used_as_numbers(item: Published) -> list[str]:
    in_domain = [name for name, as_number in item.selectors.items() if as_number]
    return [*item.formula.number_columns, *item.formula.bare_columns, *in_domain]


def _few_values(names: Sequence[str], sample: Sample) -> dict[str, tuple[set[float], int]]:
    """Return some distinct values of each column, enough to show that it has many, and how many values it has.

    Zeros are left out, since a few amounts among zeros are still amounts.
    """
    found = {}
    for name in names:
        values = as_numbers(sample.frame[name])
        values = values[np.abs(values) > 0]
        distinct = first if len(first := np.unique(values[:1000])) > FEW_VALUES else np.unique(values)
        found[name] = set(distinct[: FEW_VALUES + 1].tolist()), len(values)
    return found


def _kind(distinct: set[float], count: int) -> ColumnKind:
    return ColumnKind.SCORE if len(distinct) <= few_among(count) else ColumnKind.AMOUNT
