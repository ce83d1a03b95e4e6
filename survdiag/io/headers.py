"""Finding the header row among title rows, in text files and spreadsheets alike."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from ..errors import InputError, refuse
from .source import FileOptions, header_key

PREVIEW_ROWS = 100
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale):?")


def filled_width(row: Sequence[str]) -> int:
    """Count a row's cells, up to the last that holds anything."""
    return next((place + 1 for place in range(len(row) - 1, -1, -1) if row[place].strip()), 0)


def find_header(
    rows: Sequence[Sequence[str]], wanted: Collection[str], options: FileOptions
) -> tuple[int, tuple[int, int]]:
    """Return the header's place among the first rows, and a score by which rival readings can be compared.

    The header is the row that holds the most wanted names. Failing that, it is the first row as wide as the data.
    """
    if not rows or (options.header_row or 1) > len(rows):
        return 0, (-1, 0)
    keys = {header_key(name) for name in wanted}
    widths = Counter(width for row in rows if (width := filled_width(row)))
    usual = max(widths, key=lambda width: (widths[width], width), default=0)

    def score(place: int) -> tuple[int, int]:
        cells = [header_key(cell) for cell in rows[place]]
        return len(keys & set(cells)), min(sum(map(bool, cells)), max(usual - 1, min(usual, 2)))

    best = options.header_row - 1 if options.header_row else max(range(len(rows)), key=score)
    return best, (score(best)[0], usual * widths[usual])


def check_last_row(row: Sequence[str], earlier: Sequence[Sequence[str]], name: str) -> None:
    """Refuse a closing row of totals, which would pass for an enormous unit."""
    for place, cell in enumerate(row):
        label = header_key(cell)
        if label:
            if _TOTAL.fullmatch(label) and not any(header_key("".join(r[place : place + 1])) == label for r in earlier):
                raise refuse(f"The last row of {name!r} looks like a total", "Remove it, or set footer_rows = 1.")
            return


def no_rows(name: str) -> InputError:
    return refuse(f"{name!r} has no rows of data", "Check that it was written completely, and check header_row.")
