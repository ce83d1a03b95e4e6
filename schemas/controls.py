"""Control totals, as a spec gives them or from a file."""

import math
import re
from dataclasses import dataclass, replace
from decimal import Decimal

from survdiag.columns import ID_SEPARATOR, as_numbers, as_text, unit_ids
from survdiag.design.declaration import as_names
from survdiag.design.sample import Sample
from survdiag.errors import InputError, refuse
from survdiag.gate.detectors.controls import WHOLE_FILE
from survdiag.gate.rules import Control
from survdiag.io.reading import Fetch, Request, read_survey
from survdiag.io.source import FileOptions, header_key
from survdiag.io.tidying import Role

from .sources import fetch_source

TOTAL = "total"
_DECIMAL = re.compile(r"-?[0-9]{1,20}(\.[0-9]{1,8})?")


@dataclass(frozen=True, kw_only=True)
class ControlSection(FileOptions):
    by: str | tuple[str, ...] | None = None
    total: float | None = None
    totals: dict[str, float] | None = None
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        given = [key for key in ("total", "totals", "path") if getattr(self, key) not in (None, {}, "", ())]
        if given not in ([["totals"], ["path"]] if self.by else [["total"]]):
            remedy = "Give total alone, for the whole file, or by with either totals or path."
            raise refuse("A control needs one source of totals", remedy)
        if not 0 <= self.tolerance < 1:
            raise refuse(f"The tolerance cannot be {self.tolerance}", "Give a share below 1, such as 0.01 for 1%.")
        if not self.path:
            self.load()

    def load(self, fetch: Fetch = fetch_source) -> Control:
        by = as_names(self.by)
        try:
            totals = _read_totals(self, by, fetch) if self.path else self.totals or {WHOLE_FILE: self.total or 0.0}
        except InputError as error:
            raise InputError(*(replace(p, cause=f"In the control totals: {p.cause}") for p in error.problems)) from None
        if not all(0 <= total < math.inf for total in totals.values()) or not any(totals.values()):
            raise refuse("A control total is blank or negative, or all are zero", "Give the population's counts.")
        return Control(by=by, totals=totals, tolerance=self.tolerance)


def spelt_as(control: Control, sample: Sample) -> Control:
    """Name a control's cells as the file does, where only zeros tell them apart: 01 for 1, or 0.70 for 0.7."""
    if not control.by:
        return control
    cells = sample.cells(control.by)[1]
    spelling = {_without_spare_zeros(cell): cell for cell in cells}
    totals = {spelling.get(_without_spare_zeros(key), key): total for key, total in control.totals.items()}
    unambiguous = len(spelling) == len(cells) and len(totals) == len(control.totals)
    return replace(control, totals=totals) if unambiguous else control


def _without_spare_zeros(cell: str) -> str:
    parts = cell.split(ID_SEPARATOR)
    return ID_SEPARATOR.join(f"{Decimal(part).normalize():f}" if _DECIMAL.fullmatch(part) else part for part in parts)


def _read_totals(file: FileOptions, by: tuple[str, ...], fetch: Fetch) -> dict[str, float]:
    """Read one row a cell. The totals are in the column `total`, or in the only column besides those of `by`."""
    others: list[str] = []

    def total_column(header: list[str]) -> dict[str, Role]:
        others.extend([name for name in header if header_key(name) == TOTAL] or header)
        return dict.fromkeys(others[:1], Role.NUMBER)

    frame = read_survey(file, Request(dict.fromkeys(by, Role.CATEGORY), total_column), fetch=fetch).frame
    if len(others) != 1 or not set(by) <= set(frame.columns):
        remedy = f"Give it the columns {', '.join(by)} and {TOTAL}, and one row for each cell."
        raise refuse("The file lacks a column", remedy)
    cells = unit_ids(frame, by)
    if cells.has_duplicates or any(as_text(frame[name]).isna().any() for name in by):
        raise refuse("A cell is blank or repeated", "Give each cell one row.")
    return dict(zip(cells, as_numbers(frame[others[0]]).tolist(), strict=True))
