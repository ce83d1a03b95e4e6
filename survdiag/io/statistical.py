"""Stata, SPSS and SAS files, with their labels and their declared missing values."""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import pandas as pd

from ..columns import as_text
from ..dates import DAY_ZERO, SECONDS_A_DAY
from ..errors import counted, refuse
from ..precision import CUT
from .decoding import ASSUMED_CODE_PAGE, unmangled
from .opening import Opened, damaged
from .source import Epoch, FileOptions, Labels, RawTable
from .workbook import cell_text

_KINDS = {"stata": "Stata", "spss": "SPSS", "sas": "SAS", "xpt": "SAS transport", "por": "SPSS portable"}
_RECORD = 80
_SPSS_ZERO = datetime(1582, 10, 14)
_SAS_FORMATS = {
    r"(DATETIME|DATEAMPM|[EB]8601D[TZN]|IS8601DT|NLDATM\D*|MDYAMPM)": Epoch(DAY_ZERO, 1),
    r"(DATE|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|[EB]8601DA|IS8601DA|NLDATE\D*|W(EEK|ORD)DAT[EX]|MONYY|JULIAN)": Epoch(
        DAY_ZERO, SECONDS_A_DAY
    ),
}
_SPSS_FORMATS = {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)": Epoch(_SPSS_ZERO, 1)}
_DATE_FORMATS = {
    "stata": {r"%-?t?d.*": Epoch(DAY_ZERO, SECONDS_A_DAY), r"%-?t[cC].*": Epoch(DAY_ZERO, 0.001)},
    "spss": _SPSS_FORMATS,
    "por": _SPSS_FORMATS,
    "sas": _SAS_FORMATS,
    "xpt": _SAS_FORMATS,
}

Formats = Mapping[str, Mapping[Any, str]]


def open_statistical(opened: Opened, options: FileOptions, catalog: Formats) -> RawTable:
    notes: list[str] = []
    _, meta = _read(opened, options, notes, metadataonly=True)
    header = list(meta.column_names)
    shown = {name: _format_name(written or "") for name, written in meta.original_variable_types.items()}
    formats = {name: catalog[own] for name, own in shown.items() if own in catalog}
    labels = Labels(
        {name: unmangled([label])[0] for name, label in meta.column_names_to_labels.items() if label},
        {
            name: dict(
                zip(
                    as_text(pd.Series(list(codes), dtype=object).map(cell_text)),
                    unmangled(list(map(str, codes.values()))),
                    strict=True,
                )
            )
            for name, codes in (meta.variable_value_labels | formats).items()
        },
    )

    def load(places: Sequence[int]) -> list[pd.Series]:
        names = [header[place] for place in places]
        frame, full = _read(opened, options, notes, usecols=names)
        if opened.format == "xpt":
            frame = frame.head(_transport_rows(opened, sum(meta.variable_storage_width.values()), len(frame)))
        elif meta.number_rows not in (None, -1, len(frame)):
            raise damaged(opened.name, _KINDS[opened.format])
        columns = [_without_declared_missing(frame[name], full, notes) for name in names]
        return [_as_stored(column, opened, full, options, notes) for column in columns]

    epochs = {
        name: epoch
        for name, shown in meta.original_variable_types.items()
        for pattern, epoch in _DATE_FORMATS[opened.format].items()
        if re.fullmatch(pattern + r"[\d.]*", shown or "")
    }
    return RawTable(header, load, notes, labels, typed=True, epochs=epochs)


def read_catalog(content: bytes, name: str, encoding: str | None) -> Formats:
    """Return the labels of each format in a SAS catalog."""
    import pyreadstat

    for chosen in [encoding] if encoding else [None, ASSUMED_CODE_PAGE]:
        with suppress(pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            found = pyreadstat.read_sas7bcat(io.BytesIO(content), encoding=chosen)[1].value_labels
            if found:
                return {_format_name(own): codes for own, codes in found.items()}
    raise refuse(f"{name!r} is no SAS catalog of formats, or is damaged", "Give the survey's .sas7bcat file.")


def _format_name(written: str) -> str:
    """A variable's format can carry a width, as in REGION8. A format's own name never ends in a digit."""
    return written.upper().rstrip("0123456789.")


def _as_stored(column: pd.Series, opened: Opened, meta: Any, options: FileOptions, notes: list[str]) -> pd.Series:
    """Keep single precision, which tells how many digits were lost, and mend UTF-8 that the file calls a code page."""
    kind = meta.readstat_variable_types[column.name]
    if kind == "float":
        return column.astype("float32")
    if (
        kind == "double"
        and opened.format in ("sas", "xpt")
        and (length := meta.variable_storage_width[column.name]) < 8
    ):
        column.attrs[CUT] = length, opened.format == "xpt"
    if kind != "string" or options.encoding:
        return column
    levels = [level for level in column.dropna().unique() if not level.isascii()]
    if (mended := unmangled(levels)) == levels:
        return column
    notes.append(f"{column.name}: the text is UTF-8, though the file's format implies a code page.")
    return column.replace(levels, mended)


def _read(opened: Opened, options: FileOptions, notes: list[str], **arguments: Any) -> tuple[pd.DataFrame, Any]:
    """Read as the file declares itself, and failing that in a code page: old files seldom say which they use."""
    import pyreadstat

    readers: dict[str, Any] = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_sas7bdat,
        "xpt": pyreadstat.read_xport,
        "por": _read_portable,
    }
    arguments |= {"disable_datetime_conversion": True} | (
        {} if opened.format in ("xpt", "por") else {"user_missing": True}
    )
    for encoding in [options.encoding] if options.encoding else [None, ASSUMED_CODE_PAGE, "latin1"]:
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                frame, meta = readers[opened.format](io.BytesIO(opened.content), encoding=encoding, **arguments)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
            continue
        note = f"Some text is not in the file's declared encoding, so it was read as {encoding}."
        if encoding != options.encoding and note not in notes:
            notes.append(note)
        return frame, meta
    if options.encoding:
        raise refuse(f"Cannot read {opened.name!r} as {options.encoding}", "Check the encoding, and the file.")
    raise damaged(opened.name, _KINDS[opened.format])


def _read_portable(file: io.BytesIO, encoding: str | None, **arguments: Any) -> Any:
    """A portable file carries its own table of characters."""
    import pyreadstat

    return pyreadstat.read_por(file, **arguments)


def _transport_rows(opened: Opened, width: int, rows: int) -> int:
    """A transport file does not state its number of rows. It is whole if only padding follows its last one.

    The standard pads with blanks. Some writers pad with zero bytes, which can be long enough to read as rows of zeros.
    """
    content = opened.content
    start = content.find(b"HEADER RECORD*******OBS") + _RECORD
    rest = content[start + rows * width :]
    if len(content) % _RECORD or (rest.strip(b" ") and rest.strip(b"\0")):
        raise damaged(opened.name, "SAS transport")
    while rows and len(padding := content[start + (rows - 1) * width :]) < _RECORD and not padding.strip(b"\0"):
        rows -= 1
    return rows


def _without_declared_missing(column: pd.Series, meta: Any, notes: list[str]) -> pd.Series:
    name = column.name
    missing = column.isin(meta.missing_user_values.get(name, ()))
    lettered = missing.any() and meta.readstat_variable_types[name] != "string"
    for bounds in meta.missing_ranges.get(name, ()):
        missing |= column.between(bounds["lo"], bounds["hi"])
    if missing.any():
        notes.append(f"{name}: the file declares {counted(int(missing.sum()), 'value')} missing.")
    column = column.mask(missing)
    return column.astype("float64") if lettered else column.infer_objects()
