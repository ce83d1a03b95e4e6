"""Running one function on every partition, on threads or on a Dask cluster."""

import logging
import pickle
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, NoReturn, TypeVar

import cloudpickle

from ..errors import ReadError, SurvdiagError

Item = TypeVar("Item")
Result = TypeVar("Result")

PROGRESS = logging.getLogger("survdiag.progress")
_SECONDS_BETWEEN_NEWS = 2.0
# So many tasks for each worker may wait for the driver to take their results.
_AHEAD = 3


class Failure(NamedTuple):
    """An error as a result. Dask would write a raised one into its logs, and a refusal quotes the data."""

    error: Exception


def guarded(work: Callable[[Item], Result], item: Item) -> Result | Failure:
    try:
        return work(item)
    except Exception as error:
        return Failure(error)


def _remotely(work: bytes, item: bytes) -> bytes:
    """Dask would take a named tuple for a plain one, and look through every argument. So all goes as bytes."""
    result = guarded(pickle.loads(work), pickle.loads(item))
    if isinstance(result, Failure) and not isinstance(result.error, SurvdiagError):
        result.error.add_note("".join(["On a worker:\n", *traceback.format_tb(result.error.__traceback__)]))
    return bytes(cloudpickle.dumps(result))


@dataclass(eq=False)
class Runner:
    """Where the partitions are worked on.

    Attributes:
        remote: Whether that is in other processes.
        client: That of a Dask cluster.
        name: What heads the progress.
    """

    executor: Executor
    workers: int
    remote: bool = False
    client: Any = None
    name: str = ""
    _told: float = field(default=0.0, init=False)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A task refers to the whole file. Give it only the plain values that it needs.")

    def each(self, work: Callable[[Item], Result], items: Sequence[Item], doing: str) -> Iterator[Result | Failure]:
        """Yield each item's result, in order. `doing` names the pass in the progress."""
        task: Callable[[Any], Any] = partial(guarded, work)
        left: Iterator[Any] = iter(items)
        if self.remote:
            task, left = partial(_remotely, cloudpickle.dumps(work)), map(cloudpickle.dumps, items)
        if self.client:  # A cluster may grow while the file is gated.
            self.workers = max(sum(self.client.nthreads().values()), 1)
        waiting = deque[Future[Any]]()
        try:
            for done in range(1, len(items) + 1):
                room = _AHEAD * self.workers - len(waiting)
                waiting.extend(self.executor.submit(task, item) for item in islice(left, room))
                with surviving():
                    result = waiting.popleft().result()
                self.tell(f"{doing}, partition {done:,} of {len(items):,}")
                yield pickle.loads(result) if self.remote else result
        finally:
            for future in waiting:
                future.cancel()

    def tell(self, news: str) -> None:
        if time.monotonic() - self._told >= _SECONDS_BETWEEN_NEWS:
            self._told = time.monotonic()
            PROGRESS.info("%s%s", f"{self.name}: " if self.name else "", news)


@contextmanager
def surviving() -> Iterator[None]:
    """Dask gives a task up once it has killed several workers."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ != "KilledWorker":
            raise
        remedy = "Give the workers more memory, or lower partition_rows under [execution]."
        raise ReadError(f"Several workers died on one partition. {remedy}") from None


@contextmanager
def on_threads(workers: int, name: str = "") -> Iterator[Runner]:
    pool = ThreadPoolExecutor(workers)
    try:
        yield Runner(pool, workers, name=name)
    finally:
        pool.shutdown(cancel_futures=True)


def on_dask(client: Any, name: str = "") -> Runner:
    """Tasks read their partitions from files, so the scheduler repeats only those that a lost worker was running."""
    return Runner(client.get_executor(pure=False), 1, remote=True, client=client, name=name)
