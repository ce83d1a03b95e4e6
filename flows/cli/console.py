"""Exit statuses, and plain lines of output."""

import sys
from collections.abc import Iterable, Sequence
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


def write_new(path: Path, content: bytes) -> None:
    """Write a file that must not exist yet."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        raise refuse(f"{str(path)!r} exists already", "Remove it, or choose another place.") from None
