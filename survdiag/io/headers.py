"""Finding the header row among title rows, in text files and spreadsheets alike."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from ..errors import InputError, refuse
from .markers import MISSING_TEXT
from .source import FileOptions, header_key

PREVIEW_ROWS = 100
_NUMERAL, _YEAR = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*"), re.compile(r"(19|20)\d\d")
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


def check_header(header: Sequence[str], rows: Sequence[Sequence[str]], wanted: Collection[str], name: str) -> bool:
    """Refuse a header that is a unit's record. Return whether it is surely none: it has words over the numbers."""
    matches = len(
        {header_key(cell) for cell in header if len(cell) > 1 or cell in wanted} & set(map(header_key, wanted))
    )
    over_numbers = [
        header_key(cell)
        for place, cell in enumerate(header)
        for below in [[row[place].strip() for row in rows if place < len(row) and row[place].strip()]]
        if 2 * sum(map(is_numeral, below)) > len(below)
    ]
    words = [cell for cell in over_numbers if not is_numeral(cell) and cell not in MISSING_TEXT]
    numbers = [cell for cell in over_numbers if is_numeral(cell) and not _YEAR.fullmatch(cell)]
    if numbers and not words and not matches:
        raise refuse(f"The first row of {name!r} holds numbers, and no names", "Check that it has a header row.")
    return matches > 1 or len(words) > len(numbers)


def is_numeral(cell: str) -> bool:
    return bool(_NUMERAL.fullmatch(cell))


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
