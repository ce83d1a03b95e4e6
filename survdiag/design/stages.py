"""The strata and clusters of each stage of sampling, numbered on all rows of the file."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, compact
from ..columns import as_numbers, crossed_codes, sorted_codes
from ..errors import InputError, Problem, examples, refuse
from .declaration import Design, as_names

_CENSUS = 1 - 1e-7
_FPC_ROUNDING = 1e-6

Fault = Callable[[Ints, str, str, str], Problem]
"""Describes a problem in some rows of a frame, given those, the cause, the remedy and the column."""


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. The strata of a later stage are the clusters of the one before.

    Attributes:
        cluster: Each row's cluster, or None where every row is its own.
        stratum: Each cluster's stratum.
        sampled: The number of clusters sampled in each stratum.
        fraction: Each stratum's sampling fraction; 0 without an fpc.
    """

    cluster: Ints | None
    stratum: Ints
    sampled: Ints
    fraction: Floats

    @property
    def row_stratum(self) -> Ints:
        return self.stratum if self.cluster is None else self.stratum[self.cluster]

    @property
    def census(self) -> Bools:
        return self.fraction >= _CENSUS

    @property
    def lonely(self) -> Bools:
        """Mark the strata whose one cluster was not a certainty, so that they say nothing of their variance."""
        return np.asarray((self.sampled == 1) & ~self.census)


def build_stages(
    design: Design, frame: pd.DataFrame, counts: Ints | None = None, fault: Fault = Problem.at
) -> tuple[tuple[Stage, ...], list[str]]:
    """Return the stages, and a label for each first-stage stratum.

    With `counts`, each row stands for so many units. They are the clusters of a stage whose column the frame lacks.
    """
    stratum, labels = crossed_codes(frame, as_names(design.strata))
    psus, fpcs = as_names(design.psu), as_names(design.fpc)
    certain = np.zeros(len(frame), dtype=bool)
    if design.certainty:
        certain = as_numbers(frame[design.certainty]) == 1
        if psus:
            cause, remedy = "the certainty flag varies within a PSU", "Mark all of a PSU's rows alike."
            if len(odd := _common(certain.astype(np.float64), _nest(stratum, frame[psus[0]]))[1]):
                raise InputError(fault(odd, cause, remedy, design.certainty))
        stratum, kept = pd.factorize(2 * stratum + certain, sort=True)
        labels = [labels[code // 2] + (" (certainty)" if code % 2 else "") for code in kept]
    stages = []
    for depth in range(max(len(psus), 1)):
        cluster = _nest(stratum, frame[psus[depth]]) if psus and psus[depth] in frame else None
        parent = stratum if cluster is None else _last_in_group(stratum, cluster)
        sampled = np.bincount(parent, counts if cluster is None else None).astype(np.intp, copy=False)
        take_all = certain if depth == 0 else np.zeros_like(certain)
        fraction: Floats = np.zeros(len(sampled))
        if depth < len(fpcs):
            fraction = _fractions(frame[fpcs[depth]], stratum, sampled, take_all, fault)
        fraction[stratum[take_all]] = 1
        stages.append(Stage(cluster, parent, sampled, fraction))
        stratum = stratum if cluster is None else cluster
    return tuple(stages), labels


def _nest(parent: Ints, column: pd.Series) -> Ints:
    """Number clusters within their parents, since cluster numbers often restart in each."""
    codes, distinct = sorted_codes(column)
    return compact(parent * len(distinct) + codes)[0]


def _last_in_group(values: Ints, groups: Ints) -> Ints:
    result = np.empty(groups.max() + 1, dtype=np.intp)
    result[groups] = values
    return result


def _common(values: Floats, groups: Ints) -> tuple[Floats, Ints]:
    """Return each group's last value, and the rows that differ from it."""
    common = values[_last_in_group(np.arange(len(values)), groups)]
    return common, np.flatnonzero(~np.isclose(values, common[groups], rtol=_FPC_ROUNDING, atol=0))


def _fractions(column: pd.Series, stratum: Ints, sampled: Ints, take_all: Bools, fault: Fault) -> Floats:
    """Turn an fpc column, of counts or of fractions, into each stratum's sampling fraction."""
    name, given = str(column.name), as_numbers(column)
    counts = (given[~take_all] > 1).any()
    if counts and (given[~take_all] < 1).any():
        raise refuse("the fpc mixes counts and fractions", "Give population counts, or fractions, throughout.", name)
    by_row = np.where(take_all, 1.0, sampled[stratum] / given if counts else given)
    if len(over := np.flatnonzero(by_row > 1 + _FPC_ROUNDING)):
        cause, remedy = "the population count is below the number sampled", "Count the stratum's population of PSUs."
        raise InputError(fault(over, cause, remedy, name))
    common, odd = _common(by_row, stratum)
    if len(odd):
        cause, remedy = "the fpc varies within a stratum", "Give a stratum one value, or declare the strata."
        raise InputError(fault(odd, cause, remedy, name))
    return np.minimum(common, 1.0)


def refuse_lonely(stage: Stage, depth: int, column: str | None, labels: list[str]) -> None:
    """Refuse a stage with a stratum of one cluster."""
    if not len(lonely := np.flatnonzero(stage.lonely)):
        return
    which = "1 stratum has" if len(lonely) == 1 else f"{len(lonely):,} strata have"
    cause = f"{which} only one PSU" if depth == 0 else f"{which} only one sampled unit at stage {depth + 1}"
    remedy = 'Collapse strata, or set lonely_psu to "remove", "certainty", "adjust" or "average".'
    raise InputError(Problem(cause, remedy, column, values=examples(labels[code] for code in lonely)))
