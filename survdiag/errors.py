"""The errors that users can cause. All derive from `SurvdiagError`."""

import difflib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

EXAMPLES_SHOWN = 10
_LONGEST_VALUE = 60


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong with the input.

    `cause` and `remedy` never quote the data. `rows` (1-based, the header not counted) and `values`
    do, so they are left out wherever confidentiality matters.
    """

    cause: str
    remedy: str
    column: str | None = None
    count: int = 0
    rows: tuple[int, ...] = ()
    values: tuple[str, ...] = ()

    @classmethod
    def at(
        cls, positions: Any, cause: str, remedy: str, column: str | None, values: Iterable[object] = ()
    ) -> "Problem":
        """Describe a problem in the rows at the given 0-based positions."""
        rows = tuple(int(position) + 1 for position in positions[:EXAMPLES_SHOWN])
        return cls(cause, remedy, column, len(positions), rows, examples(values))

    def describe(self, *, confidential: bool = True) -> str:
        """Put the problem in one line. With `confidential=False`, rows and values give way to a count."""
        details = []
        if confidential and self.rows:
            more = f" and {self.count - len(self.rows):,} more" if self.count > len(self.rows) else ""
            details.append(f"row{'s' if self.count > 1 else ''} {', '.join(map(str, self.rows))}{more}")
        elif self.count:
            details.append(counted(self.count, "row"))
        if confidential and self.values:
            details.append(", ".join(map(repr, self.values)))
        where = f"Column {self.column!r}: " if self.column is not None else ""
        which = f" ({'; '.join(details)})" if details else ""
        return f"{where}{self.cause}{which}. {self.remedy}"


class SurvdiagError(Exception):
    """The base of every error that input, settings or the environment can cause."""

    passing = False
    """Whether trying again may help."""

    def redacted(self) -> str:
        """Return the message without unit ids, rows or values, for logs."""
        return str(self)


class InputError(SurvdiagError, ValueError):
    """The spec, the file or an argument was refused. `problems` lists every fault found."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(problem.describe() for problem in self.problems)

    def redacted(self) -> str:
        return "\n".join(problem.describe(confidential=False) for problem in self.problems)


class ReadError(SurvdiagError):
    """A file could not be fetched, for a reason that may pass."""

    passing = True


class StoreError(SurvdiagError):
    """A run or a review decision could not be stored or read back."""


def refuse(cause: str, remedy: str, column: str | None = None) -> InputError:
    """Build the error for a single problem that is not tied to rows."""
    return InputError(Problem(cause, remedy, column))


class Problems:
    """Collects problems, so that users hear of all of them at once."""

    def __init__(self) -> None:
        self.found: list[Problem] = []

    def add(self, problem: Problem) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Keep the problems of an `InputError` raised in the block, and carry on after it."""
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def examples(values: Iterable[object]) -> tuple[str, ...]:
    """Return the first few values as short texts, without repeats."""
    return tuple(dict.fromkeys(str(value)[:_LONGEST_VALUE] for value in islice(values, EXAMPLES_SHOWN)))


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """Write "1 unit" or "1,200 units"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listed(names: Sequence[str], limit: int = EXAMPLES_SHOWN) -> str:
    """Write "a, b and c", cut short after `limit` names."""
    shown = [*names[:limit], *([f"{len(names) - limit:,} more"] if len(names) > limit else [])]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def nearest(name: str, choices: Iterable[object], otherwise: str = "") -> str:
    """Return a remedy that suggests the choice closest to a misspelt name, or else lists the choices."""
    by_key = {str(choice).casefold(): str(choice) for choice in choices}
    if close := difflib.get_close_matches(name.casefold(), by_key, n=1):
        return f"Did you mean {by_key[close[0]]!r}?"
    return otherwise or f"Choose from {listed([repr(choice) for choice in by_key.values()], 20)}."


def require_choice(setting: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a setting that is not one of its choices."""
    if value not in choices:
        raise refuse(f"{setting} cannot be {value!r}", nearest(str(value), choices))


def require_columns(wanted: Iterable[str], present: Iterable[object]) -> None:
    """Refuse names that are not columns, or that stand for more than one."""
    columns, problems = list(present), Problems()
    for name in wanted:
        if name not in columns:
            problems.add(Problem("it is not in the data", nearest(name, columns), name))
        elif columns.count(name) > 1:
            problems.add(Problem("several columns have this name", "Rename all but one.", name))
    problems.raise_any()


def printable(text: str) -> str:
    """Spell out control characters, so that text from a file cannot steer a terminal or forge a log line."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
