"""Refusing, before any work, a file that this machine cannot hold. docs/performance.md gives the measurements."""

import os
from contextlib import suppress
from pathlib import Path

import pandas as pd

from survdiag.columns import is_number
from survdiag.diagnostics.registry import FAMILIES, enabled
from survdiag.errors import refuse

from ..schemas.spec import ModelSection, Spec
from .job import Job

MOST_ROWS = 20_000_000
LESS_MEMORY = "Skip families under [diagnostics], fit groups with by, or use a machine with more memory."
# Floats held for each row of a model: so many, and so many more for each coefficient. Both are on the low side.
_FOR_THE_GATE, _FOR_THE_FAMILIES = (25, 5), (45, 5)
# A column with more levels than this is refused for that.
_MOST_LEVELS = 1_000
_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int | None:
    """Return the bytes that this process may have: the machine's, or its container's."""
    found = []
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _LIMITS:
        with suppress(ValueError, OSError):
            found.append(int(Path(path).read_text()))
    return min(found, default=None)


def require_room(frame: pd.DataFrame, spec: Spec) -> None:
    if len(frame) > MOST_ROWS:
        cause = f"The file has {len(frame):,} rows, and the limit is {MOST_ROWS:,}"
        raise refuse(cause, "Gate it in parts that are whole strata, each with a spec of its own.")
    share = len(enabled(spec.diagnostics)) / len(FAMILIES)
    whole = [_coefficients(frame, model) for model in spec.models if model.by is None and model.domain is None]
    p = max(whole, default=0)
    floats = _FOR_THE_GATE[0] + _FOR_THE_GATE[1] * p
    floats += int(share * (_FOR_THE_FAMILIES[0] + _FOR_THE_FAMILIES[1] * p)) if p else 0
    needed = frame.memory_usage().sum() + 8 * floats * len(frame)
    if spec.execution.address is None and (available := memory()) is not None and needed > available:
        cause = f"This run needs at least {needed / 1e9:.1f} GB of memory, and there are {available / 1e9:.1f} GB"
        raise refuse(cause, LESS_MEMORY)


def _coefficients(frame: pd.DataFrame, model: ModelSection) -> int:
    """Count a model's columns, without its interactions."""
    factors = [(factor, frame.get(factor.value.column)) for factor in model.formulas[0].factors]
    return 1 + sum(
        min(column.nunique(), _MOST_LEVELS) - 1
        if column is not None and (factor.encoder == "C" or not is_number(column))
        else 1
        for factor, column in factors
    )


def partition_rows(job: Job) -> int | None:
    return job.spec.execution.partition_rows
