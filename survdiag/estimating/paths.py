"""Estimates from a file that is read in partitions, on threads."""

import os
import tempfile
from functools import partial
from numbers import Integral
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from ..columns import is_number
from ..design.declaration import Design, as_names
from ..errors import refuse
from ..formulas.cautions import cautions
from ..formulas.expressions import parse_condition
from ..io.scanning import scan
from ..partitioned.design.sample import COUNT, Excerpt, PartitionedSample, bind_partitions
from ..partitioned.running import on_threads
from ..partitioned.scratch import Scratch
from ..partitioned.tables.estimation import MergedEstimate, MergedTable
from ..tables.definition import Definition

_ROWS, _ROWS_WITH_REPLICATES = 2**19, 2**17
_MOST_THREADS = 8
# A caution needs to know only whether a column has few numbers, and whether a level has few rows.
_NUMBERS_SEEN, _ROWS_SEEN = 100, 10


def threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def estimate_path(
    definition: Definition, path: str | os.PathLike[str], design: Design, rows: int | None
) -> tuple[MergedEstimate, list[str]]:
    """Return a table, and what is probably not meant in it. It needs neither the file nor the threads afterwards."""
    if rows is not None and (isinstance(rows, bool) or not isinstance(rows, Integral) or rows < 1):
        raise refuse(f"partition_rows cannot be {rows!r}", "Give a number of rows, such as 500000.")
    if design.is_imputed or design.joint_probabilities is not None:
        what = "Imputations are" if design.is_imputed else "A matrix of joint probabilities is"
        raise refuse(f"{what} not estimated from a path", "Read the file with pandas, and pass the frame.")
    usual = _ROWS_WITH_REPLICATES if design.replication and design.replication.columns else _ROWS
    with (
        tempfile.TemporaryDirectory(prefix="survdiag-") as folder,
        threadpool_limits(1, "blas"),
        on_threads(threads()) as runner,
    ):
        wanted, size = partial(_columns, definition, design), int(rows or usual)
        file = scan(os.fspath(path), wanted, size, runner, Scratch(Path(folder)))
        sample = bind_partitions(design, file, 0, unchecked_domains=[definition.domain])
        table = MergedTable.of(definition, sample, gated=False)
        return table.on(sample.opener(sample.partition)), _cautions(definition, sample)


def _in_domain(definition: Definition) -> list[str]:
    return list(parse_condition(definition.domain).uses) if definition.domain else []


def _columns(definition: Definition, design: Design, header: list[str]) -> list[str]:
    replicates = design.replication.select(header, design.columns) if design.replication else []
    variables = definition.variables(
        header, [*as_names(design.unit_id), *design.number_columns, *design.code_columns, *replicates]
    )
    others = *as_names(definition.by), *as_names(definition.per), *_in_domain(definition)
    return [*design.columns, *replicates, *variables, *others]


def _cautions(definition: Definition, sample: PartitionedSample) -> list[str]:
    """Judge the domain and the cells by a small frame that has each of their columns' values."""
    by, names = as_names(definition.by), _in_domain(definition)
    counts = sample.gather(partial(_counts, names), "reading the domain") if names else {}
    (levels,) = sample.levels(by)
    counts = {name: levels.groupby(name)[COUNT].sum() for name in by} | counts
    columns = {name: pd.Series(own.index.repeat(own.clip(upper=_ROWS_SEEN).to_numpy())) for name, own in counts.items()}
    return cautions(pd.DataFrame(columns), [], [definition.domain], by)


def _counts(names: list[str], excerpt: Excerpt) -> dict[str, pd.Series]:
    columns = {name: excerpt.frame[name] for name in names}
    return {name: own.value_counts().iloc[: _NUMBERS_SEEN if is_number(own) else None] for name, own in columns.items()}
