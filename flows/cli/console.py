"""Exit statuses, and plain lines of output."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from survdiag.errors import printable, refuse

BLOCKED, REFUSED, INTERNAL_ERROR = 1, 2, 3


def say(text: str) -> None:
    print(printable(text), flush=True)


def say_table(headings: Sequence[str], rows: Sequence[Iterable[object]], otherwise: str) -> None:
    from rich.console import Console

    from survdiag.report.terminal import print_table

    if rows:
        print_table(Console(highlight=False), headings, map(list, rows))
    else:
        say(otherwise)


def complain(text: str) -> None:
    for line in text.splitlines():
        print(printable(line), file=sys.stderr)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Print the steps of a long run, with their times, as errors are printed."""
    logger, handler = logging.getLogger("survdiag.progress"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    level, logger.propagate = logger.level, False
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = True


def write_new(path: Path, content: bytes) -> None:
    """Write a file that must not exist yet."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise refuse(f"{str(path)!r} exists already", "Remove it, or choose another place.") from None
