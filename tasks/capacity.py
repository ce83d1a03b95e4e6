"""Whether a file fits in memory, and else how long its partitions are. docs/performance.md gives the measurements."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from survdiag.columns import is_number
from survdiag.diagnostics.registry import FAMILIES, enabled
from survdiag.errors import InputError, SurvdiagError, refuse
from survdiag.io.database import count_rows, is_database, run_query
from survdiag.io.extent import (
    FLOATS_A_CELL,
    TEXT_COPIES,
    Extent,
    TooLargeError,
    extent_of,
    files_of,
    is_longer,
    memory,
    require_readable,
    sample_of,
)
from survdiag.io.headers import is_numeral
from survdiag.io.parts import MOST_ROWS_HELD, fetched_rows
from survdiag.io.reading import open_table
from survdiag.io.streaming import is_read_in_order
from survdiag.store.runs import StoredRun

from ..schemas.sources import secret
from ..schemas.spec import ModelSection, Spec
from .job import Job
from .reading import Wanted

LESS_MEMORY = "Skip families under [diagnostics], set a low partition_rows under [execution], or use a larger machine."
_NOT_IN_PARTITIONS = (
    "A file with imputations or joint probabilities cannot be gated in partitions. "
    "Skip families under [diagnostics], fit groups with by, or use a machine with more memory."
)
# Floats held for each row of a model: so many, and so many more for each coefficient. Both are on the low side.
_FOR_THE_GATE, _FOR_THE_FAMILIES = (25, 2), (30, 1)
# What the detectors and a table hold beyond that, as measured.
_FOR_THE_WAVE = 35
_SHARE_OF_MEMORY = 0.5
# No byte of a file takes more memory than this, and no row of a format that is read whole takes fewer bytes.
_MOST_FOR_A_BYTE, _FEWEST_BYTES_A_ROW = 10_000, 8
# Powers of two divide Parquet's usual row groups.
_ROWS_A_PARTITION, _CELLS_A_PARTITION = [1 << power for power in range(19, 13, -1)], 2**24
# A column with more levels than this is refused for that.
_MOST_LEVELS = 1_000


def can_be_partitioned(spec: Spec) -> bool:
    return not (spec.design.imputation or spec.design.plausible or spec.design.joint_probabilities)


def partition_rows(job: Job) -> int | None:
    """Return the most rows in a partition, or None if the job's file is to be gated in memory."""
    if not can_be_partitioned(job.spec):
        return None
    asked, room = job.spec.execution.partition_rows, _SHARE_OF_MEMORY * (memory() or float("inf"))
    try:
        extent = _extent(job, asked, room)
        # A file that was cut short is still compared with the whole of the last.
        needed = _needed(job.spec, replace(extent, rows=max(extent.rows, _rows_before(job))))
    except TooLargeError:
        raise
    except InputError:
        return None  # Reading it will say what is wrong.
    if asked and extent.rows > asked:
        return asked
    if needed <= room:
        return None
    width = _columns(job.spec, extent) + max((_coefficients(extent.sample, m) for m in job.spec.models), default=0)
    return next((rows for rows in _ROWS_A_PARTITION if rows * width <= _CELLS_A_PARTITION), _ROWS_A_PARTITION[-1])


def _rows_before(job: Job) -> int:
    with suppress(SurvdiagError):
        return max((rows_of(job.register.run(run)) for run in job.past("").recent[-1:]), default=0)
    return 0


def rows_of(run: StoredRun) -> int:
    return run.summary.basis.rows_read if run.summary.basis else 0


def require_rehearsal_room(spec: Spec, run: StoredRun) -> None:
    if _needed(spec, Extent(rows_of(run))) > (memory() or float("inf")):
        remedy = (
            "A rehearsal works in memory. Adopt a sample of each wave into another folder of runs, and rehearse that."
        )
        raise refuse(f"Its {rows_of(run):,} rows do not fit in memory", remedy)


def _extent(job: Job, asked: int | None, room: float) -> Extent:
    """The rows are exact as far as it takes to compare them with those `asked` for in a partition."""
    data, wanted = job.spec.data, list(job.spec.roles())
    if job.frame is not None:
        first = job.frame.head(MOST_ROWS_HELD // 100)
        return Extent(len(job.frame), 0, list(map(str, first)), {str(name): cells for name, cells in first.items()})
    if job.fetched and (job.fetched.opened or job.fetched.table is not None):
        return _read_whole(job)
    if is_database(data.path):
        return _of_query(job, asked)
    files, joined = files_of(data), sum(file.size for join in data.join for file in files_of(join).values())
    size = sum(file.size for file in files.values())
    if not asked and (size + joined) * _MOST_FOR_A_BYTE <= room:
        return Extent(0)
    if (extent := extent_of(files, data, wanted)) is None:
        extent = Extent(size / _FEWEST_BYTES_A_ROW, size * TEXT_COPIES)
        is_download = any(is_read_in_order(file.path) for file in files.values())
        if (asked or _needed(job.spec, extent) > room) and not (is_download and extent.bytes > room):
            extent = _read_whole(job)
    elif asked:
        longer = is_longer(files, data, asked)
        extent = replace(extent, rows=max(extent.rows, asked + 1) if longer else min(extent.rows, asked))
    return replace(extent, bytes=extent.bytes + TEXT_COPIES * joined)


def _read_whole(job: Job) -> Extent:
    """Only the reader knows the length of some formats. The job keeps their bytes for the run."""
    if not job.fetched:
        require_readable(
            job.spec.data, secret, "Only Parquet, delimited text and queries can be read in partitions.", ()
        )
    raw = open_table(job.spec.data, list(job.spec.roles()), job.read, job.fetch())
    return Extent(len(raw.load([0])[0]), 0, raw.header)


def _of_query(job: Job, asked: int | None) -> Extent:
    """A short result is kept for the run, so that its query runs once. A long one is counted by the database."""
    data, most = job.spec.data, min(asked or MOST_ROWS_HELD, MOST_ROWS_HELD)
    table = run_query(str(data.path), data.query, secret, most)
    rows: float = len(table)
    if rows <= most:
        job.take(fetched_rows(data, table))
    elif most != asked:
        rows = float("inf")
        with suppress(InputError):  # Not every statement can stand inside another.
            rows = count_rows(str(data.path), data.query or "", secret)
    return Extent(rows, TEXT_COPIES * rows * table.nbytes / len(table), table.column_names, sample_of(table))


def _columns(spec: Spec, extent: Extent) -> int:
    request = Wanted(spec, []).request()
    return len({*request.roles, *request.more(list(extent.header))})


def _needed(spec: Spec, extent: Extent) -> float:
    """Estimate a run's bytes in memory. Each worker holds a model of its own."""
    if not extent.rows:
        return extent.bytes
    each = sorted((_floats(spec, _coefficients(extent.sample, model)) for model in spec.models), reverse=True)
    floats = max(sum(each[: spec.execution.workers]), _floats(spec, 0)) + FLOATS_A_CELL * _columns(spec, extent)
    return extent.bytes + 8 * (_FOR_THE_WAVE + floats) * extent.rows


def _floats(spec: Spec, p: int) -> int:
    share = len(enabled(spec.diagnostics)) / len(FAMILIES)
    families = int(share * (_FOR_THE_FAMILIES[0] + _FOR_THE_FAMILIES[1] * p)) if p else 0
    return _FOR_THE_GATE[0] + _FOR_THE_GATE[1] * p + families


def require_room(frame: pd.DataFrame, spec: Spec) -> None:
    """Refuse a file that was read whole and cannot be gated so."""
    whole = [_coefficients(frame, model) for model in spec.models if model.by is None and model.domain is None]
    needed = frame.memory_usage().sum() + 8 * _floats(spec, max(whole, default=0)) * len(frame)
    if spec.execution.address is None and (available := memory()) is not None and needed > available:
        cause = f"This run needs at least {needed / 1e9:.1f} GB of memory, and there are {available / 1e9:.1f} GB"
        raise refuse(cause, LESS_MEMORY if can_be_partitioned(spec) else _NOT_IN_PARTITIONS)


def _coefficients(columns: pd.DataFrame | Mapping[str, pd.Series], model: ModelSection) -> int:
    """Count a model's columns, without its interactions. A sample of text has its numbers as text."""
    factors = [(factor, columns.get(factor.value.column or "")) for factor in model.formulas[0].factors]
    return 1 + sum(
        max(min(column.nunique(), _MOST_LEVELS) - 1, 1)
        if column is not None and (factor.encoder == "C" or not _holds_numbers(column))
        else 1
        for factor, column in factors
    )


def _holds_numbers(column: pd.Series) -> bool:
    return is_number(column) or any(is_numeral(str(cell)) for cell in column.head(_MOST_LEVELS))
