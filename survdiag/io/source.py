"""What to read, what is wanted from it, and what a reader hands back."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

import pandas as pd

from ..dates import Spelling
from ..errors import refuse

Format = Literal["csv", "fixed", "parquet", "excel", "stata", "spss", "sas", "xpt", "por"]
BLANK, ABOVE_THE_HEADER = "blank", "above the header"
_LONGEST_LINE = 10**9


@dataclass(frozen=True, kw_only=True)
class FixedField:
    """A column of a fixed-width file: from character `start` to `end`, counting from 1, with implied `decimals`."""

    start: int
    end: int
    decimals: int = 0

    def __post_init__(self) -> None:
        if not (1 <= self.start <= self.end <= _LONGEST_LINE and 0 <= self.decimals <= 20):
            cause = f"A fixed-width field needs 1 <= start <= end <= {_LONGEST_LINE:,}, and 0 to 20 decimals"
            raise refuse(cause, "Correct the layout.")


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """A file, and whatever about it cannot be inferred. docs/files.md explains each option."""

    path: str | tuple[str, ...] = ""
    format: Format | None = None
    member: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: int | None = None
    footer_rows: int = 0
    skip_rows: int = 0
    layout: Mapping[str, FixedField] = field(default_factory=dict)
    record_type: Mapping[str, str | int] = field(default_factory=dict)
    dates: Spelling | None = None
    quotes: bool | None = None
    query: str | None = None
    catalog: str | None = None

    def __post_init__(self) -> None:
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise refuse(f"The delimiter cannot be {self.delimiter!r}", 'Give one plain character, such as ";".')
        if (self.header_row is not None and self.header_row < 1) or min(self.footer_rows, self.skip_rows) < 0:
            raise refuse("header_row counts from 1, and footer_rows and skip_rows cannot be negative", "Correct them.")
        if unknown := [name for name in self.record_type if name not in self.layout]:
            raise refuse(f"record_type names {unknown[0]!r}, which is not in the layout", "Add it to the layout.")


def header_key(name: str) -> str:
    """Reduce a name or a category to what is left when case and padding are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).strip("\ufeff").split()).casefold()


@dataclass(frozen=True)
class Labels:
    """A file's own descriptions of its variables and of their codes."""

    variables: dict[str, str] = field(default_factory=dict)
    values: dict[str, dict[str, str]] = field(default_factory=dict)


class Epoch(NamedTuple):
    """How a file stores a column of dates: as counts of so many seconds since an origin."""

    origin: datetime
    seconds_each: float


@dataclass(frozen=True)
class RawTable:
    """An opened file whose columns have not been loaded yet.

    Attributes:
        load: Takes places in `header`, and returns those columns as the file types them.
        notes, warnings: What was inferred, and what may have been misread. `load` may add to them.
        typed: Whether the format has blanks of its own, so that a text such as "NA" is a value.
        point_by_default: Whether "1.234" is a decimal when nothing in the file says otherwise.
        skipped: The rows that were not read, by reason. `load` may set more of them.
        merged: The columns in which merged cells were filled in. `load` adds to them.
        named: Whether the header is surely names, and no unit's record. Only then may a message quote it.
        preview: Cells from the first rows of all columns, as evidence of the numbers' notation.
    """

    header: list[str]
    load: Callable[[Sequence[int]], list[pd.Series]]
    notes: list[str] = field(default_factory=list)
    labels: Labels = field(default_factory=Labels)
    point_by_default: bool = True
    preview: Sequence[str] = ()
    warnings: list[str] = field(default_factory=list)
    typed: bool = False
    epochs: Mapping[str, Epoch] = field(default_factory=dict)
    skipped: dict[str, int] = field(default_factory=dict)
    merged: set[str] = field(default_factory=set)
    named: bool = True


def no_columns(places: Sequence[int]) -> list[pd.Series]:
    """The `load` of a table that serves only for what it says of its file."""
    return []
