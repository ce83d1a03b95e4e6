"""Moving rows between partitions, by Dask's shuffle."""

import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd

from .running import Failure, Runner, surviving
from .scratch import Scratch

TO = "to partition"
# On threads a shuffle is held in memory, and on a cluster it starts again if a worker is lost. So it goes in rounds.
_CELLS_A_ROUND = 16_000_000
_CONFIGURING = threading.Lock()

Load = Callable[[Sequence[str] | None], pd.DataFrame]


def shuffle(
    parts: Sequence[tuple[int, Load]], count: int, runner: Runner, folder: Scratch, doing: str
) -> list[tuple[int, Load]]:
    """Return the length and the loader of each of `count` new partitions, given those of the old."""
    if count == 1:
        return [(sum(length for length, _ in parts), partial(_stacked, [load for _, load in parts]))]
    (empty,) = runner.each(_without_rows, [parts[0][1]], doing)
    if isinstance(empty, Failure):
        raise empty.error
    lengths, loads, done = [0] * count, [list[Load]() for _ in range(count)], 0
    for batch in _rounds(parts, _CELLS_A_ROUND * runner.workers // len(empty.columns)):
        written = _round(batch, empty, count, runner, own := folder.within())
        for number, length in enumerate(written):
            lengths[number] += length
            loads[number].append(own.file(number))
        runner.tell(f"{doing}, partition {(done := done + len(batch)):,} of {len(parts):,}")
    return [(length, partial(_stacked, own)) for length, own in zip(lengths, loads, strict=True)]


def _rounds(parts: Sequence[tuple[int, Load]], most_rows: int) -> Iterator[list[Load]]:
    batch, rows = list[Load](), 0
    for length, load in parts:
        if batch and rows + length > most_rows:
            yield batch
            batch, rows = [], 0
        batch, rows = [*batch, load], rows + length
    yield batch


def _round(loads: Sequence[Load], empty: pd.DataFrame, count: int, runner: Runner, folder: Scratch) -> list[int]:
    from dask import config, dataframe
    from dask.base import compute
    from dask.delayed import delayed

    method, where = ("p2p", {"scheduler": runner.client}) if runner.client else ("tasks", _on(runner))
    with _CONFIGURING, config.set({"dataframe.convert-string": False}):
        rows: Any = dataframe.from_map(_loaded, list(loads), meta=empty, enforce_metadata=False)
        moved = rows.set_index(TO, divisions=[*range(count), count], shuffle_method=method)
        tasks = [delayed(_kept)(part, folder, k, empty) for k, part in enumerate(moved.to_delayed())]
    with surviving():
        return list(compute(*tasks, **where))


def _on(runner: Runner) -> dict[str, object]:
    return {"scheduler": "threads", "num_workers": runner.workers}


def _without_rows(load: Load) -> pd.DataFrame:
    return load(None).iloc[:0].copy()


def _loaded(load: Load) -> pd.DataFrame:
    return load(None)


def _kept(rows: pd.DataFrame, folder: Scratch, number: int, empty: pd.DataFrame) -> int:
    folder.file(number).write(rows.astype(empty.dtypes.drop(TO).to_dict()))
    return len(rows)


def _stacked(loads: Sequence[Load], columns: Sequence[str] | None = None) -> pd.DataFrame:
    return pd.concat([load(columns) for load in loads], ignore_index=True).drop(columns=TO, errors="ignore")
