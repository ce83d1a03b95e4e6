"""A pass over code that judges whole columns through `survdiag.whole`.

Each partition guesses what will be agreed, from its own rows or from the pass before, and reports its summaries. The
driver then runs the same code on no rows, with the merged summaries. If it concludes just what every partition had
guessed, all have done what one pass over the whole file would have. If not, the pass is repeated with its conclusions.
"""

import inspect
import traceback
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from .. import whole
from ..errors import InputError, ReadError, StoreError
from ..merging import merge
from .frames import Loader, Partition, PartitionedFrame
from .running import Failure, Runner
from .scratch import Scratch

Item = TypeVar("Item")
Result = TypeVar("Result")
Question = tuple[Hashable, ...]
"""A topic, then the place in the code and the outcome of each question on it so far, and last this one's place."""
Tallies = dict[Question, tuple[int, Any]]
"""How many partitions asked each question, and their merged summaries or the set of their guesses."""

# Every pass settles at least one more question, and nearly always all.
_MOST_PASSES = 100


@dataclass(frozen=True)
class Agreement(Generic[Result]):
    """The driver's `result`, what each partition made, and the topics whose distinct values were too many to count."""

    result: Result
    parts: list[tuple[int, Loader]]
    cut: list[str]


class _Asking(whole.Asked):
    def __init__(self) -> None:
        self._so_far = defaultdict[str, Question](tuple)

    def _question(self) -> Question:
        caller = inspect.currentframe()
        while caller and caller.f_globals["__name__"] in (__name__, whole.__name__):
            caller = caller.f_back
        assert caller is not None
        self._so_far[self.topic] += (f"{caller.f_code.co_qualname}:{caller.f_lineno}",)
        return self.topic, *self._so_far[self.topic]

    def _answered(self, conclusion: Any) -> Any:
        self._so_far[self.topic] += (conclusion,)
        return conclusion


class _InPartition(_Asking):
    def __init__(self, start: int, guesses: Mapping[Question, Hashable]) -> None:
        super().__init__()
        self.start, self._guesses, self.tallies = start, guesses, Tallies()

    def total(self, summary: Any) -> Any:
        self.tallies[self._question()] = 1, summary
        return summary

    def agreed(self, conclusion: Any) -> Any:
        guess = self._guesses.get(question := self._question(), conclusion)
        self.tallies[question] = 1, {guess}
        return self._answered(guess)


class _OnDriver(_Asking):
    """A guess was `wrong`, or the tallies are `incomplete` since a partition stopped or went another way."""

    def __init__(self, tallies: Tallies, partitions: int) -> None:
        super().__init__()
        self._tallies, self._partitions = tallies, partitions
        self.conclusions, self.cut = dict[Question, Hashable](), list[str]()
        self.wrong = self.incomplete = False

    def _tally(self, question: Question) -> Any:
        count, tally = self._tallies.get(question, (0, None))
        self.incomplete |= count < self._partitions
        return tally

    def total(self, summary: Any) -> Any:
        merged = self._tally(self._question())
        self.cut += [self.topic] * (isinstance(merged, whole.Distinct) and merged.cut)
        return summary if merged is None else merged

    def agreed(self, conclusion: Any) -> Any:
        if guesses := self._tally(question := self._question()):
            self.conclusions[question] = conclusion
            self.wrong |= guesses != {conclusion}
        return self._answered(conclusion)


def results(runner: Runner, work: Callable[[Item], Result], items: Sequence[Item], doing: str) -> list[Result]:
    """Run a task for each of some things that are no partitions yet. The first error is raised."""
    found = []
    for result in runner.each(work, items, doing):
        if isinstance(result, Failure):
            raise result.error
        found.append(result)
    return found


def agree(
    table: PartitionedFrame,
    work: Callable[[Partition], pd.DataFrame | None],
    on_no_rows: Callable[[], Result],
    doing: str,
    *,
    by_index: bool = False,
) -> Agreement[Result]:
    """Run `work` on each partition, and keep the tables that it makes. `on_no_rows` must ask the same questions.

    With `by_index`, the cells in the summaries stand under their rows in the file already, as after a shuffle.
    """
    guesses, folder = dict[Question, Hashable](), table.scratch.within()
    for attempt in range(_MOST_PASSES):
        tallies, parts, errors = Tallies(), [], dict[int | None, Exception]()
        task = partial(_guessed, work, guesses, Scratch(folder.folder / str(attempt)), by_index)
        for partition, (own, made) in zip(table.partitions, table.each(task, doing), strict=True):
            tallies = merge(tallies, own)
            if isinstance(made, Exception):
                errors[partition.number] = made
            elif made:
                parts.append(made)
        driver = _OnDriver(tallies, len(table.partitions))
        try:
            with whole.answered_by(driver):
                result = on_no_rows()
        except Exception:
            if not driver.wrong and not driver.incomplete:
                raise
        if not (driver.wrong or driver.incomplete or errors):
            return Agreement(result, parts, list(dict.fromkeys(driver.cut)))
        if not driver.wrong:
            # No wrong guess is to blame. Raised in a pass, the partitions' refusals become one.
            list(table.each(partial(_raise, errors), doing, [p for p in table.partitions if p.number in errors]))
            break
        guesses = driver.conclusions
        _discard(folder.folder / str(attempt))
    raise RuntimeError(f"The partitions did not agree while {doing}.")


def _guessed(
    work: Callable[[Partition], pd.DataFrame | None],
    guesses: Mapping[Question, Hashable],
    folder: Scratch,
    by_index: bool,
    partition: Partition,
) -> tuple[Tallies, tuple[int, Loader] | Exception | None]:
    asked = _InPartition(0 if by_index else int(partition.rows[0]), guesses)
    try:
        # On a wrong guess, a blank may be cast to a whole number.
        with whole.answered_by(asked), np.errstate(invalid="ignore"):
            made = work(partition)
    except (ReadError, StoreError, MemoryError):
        raise
    except Exception as error:  # It may come of a wrong guess. Its traceback would keep the rows in memory.
        if not isinstance(error, InputError):
            error.add_note("".join(traceback.format_tb(error.__traceback__)))
        error.__context__ = None
        return asked.tallies, error.with_traceback(None)
    return asked.tallies, None if made is None else (len(made), folder.file(partition.number).write(made))


def _raise(errors: Mapping[int | None, Exception], partition: Partition) -> None:
    raise errors[partition.number]


def _discard(folder: Any) -> None:
    """Free the room of a pass that was in vain. What is left goes with the scratch folder."""
    with suppress(OSError):
        for file in list(folder.iterdir()):
            file.unlink()
