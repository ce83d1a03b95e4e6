"""Dates in any usual spelling, as ISO text, which sorts and compares as dates do."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Literal
from unicodedata import normalize

import numpy as np
import pandas as pd

from . import whole
from .arrays import Floats, Ints
from .columns import as_numbers, as_text, blanks, is_number
from .errors import InputError, Problem

Spelling = Literal["day_first", "month_first", "excel", "sas"]
DAY_ZERO = datetime(1960, 1, 1)
EXCEL_ZERO = datetime(1899, 12, 30)
SECONDS_A_DAY = 86_400
# As a count from 1960 this would be 2042, and as Excel's it is 1982.
_SURELY_EXCEL = 30_000
_LAST_SERIAL = 80_000
_EXCELS_LAST_DAY = 2_958_465
_PIVOT = 69
_SAMPLED = 20
_LONGEST = 100

# The starts of the months' names in English, German, French, Spanish, Italian, Portuguese, Dutch and Scandinavian.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|maer|mrz|mrt|maa", "apr|avr|abr", "may|mai|mag|mei|maj", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic|des",
)  # fmt: skip
_TIME = re.compile(r"(?:[t ,:]+|^)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?(?:z|utc|[+-]\d\d:?\d\d)?$")
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? |(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b")
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_NAMED = re.compile(r"(\d{1,4})[-/. ]*([a-z]{3,10})[-/., ]*(\d{1,4})|([a-z]{3,10})[-/. ]+(\d\d?)[-/., ]+(\d{2,4})")
_ISO_MONTH = re.compile(r"[12][0-9]{3}-(?:0[1-9]|1[0-2])")
_NO_USUAL_YEAR = r"(?!19|2[01]|9999|0001)\d{4}"
_CODE_LIKE = re.compile(
    rf"\d\d?([-.])\d\d?\1(\d\d|{_NO_USUAL_YEAR})\.?|\d{{4}}\.\d\d?\.\d\d?|\d\d?[A-Za-z]{{3,10}}(\d\d|{_NO_USUAL_YEAR})"
)

Readings = dict[str, datetime]


def readings(text: str) -> Readings:
    """Return what a text can mean, under "day_first" and under "month_first". It is empty if it is no date."""
    if len(text) > _LONGEST:
        return {}
    plain = normalize("NFKD", text).encode("ascii", "ignore").decode().lower().strip()
    clock = timedelta()
    if time := _TIME.search(plain):
        hour = int(time[1]) % 12 + 12 * (time[4] == "pm") if time[4] else int(time[1])
        plain, clock = plain[: time.start()], timedelta(hours=hour, minutes=int(time[2]), seconds=int(time[3] or 0))
    found = {}
    for order, (year, month, day) in _fields(_FILLER.sub("", plain).strip()).items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
        with suppress(ValueError, OverflowError):
            if len(year) in (2, 4) and len(day) <= 2:
                found[order] = datetime(int(year) + century, month, int(day)) + clock
    return found


def _fields(text: str) -> dict[str, tuple[str, int, str]]:
    """Return the year, month and day under each order."""
    fields = None
    if re.fullmatch(r"(19\d\d|2\d{3}|9999|0001)\d{4}", text):
        fields = text[:4], int(text[4:6]), text[6:]
    elif numeric := _NUMERIC.fullmatch(text):
        first, _, middle, last = numeric.groups()
        if len(first) < 4:
            return {"day_first": (last, int(middle), first), "month_first": (last, int(first), middle)}
        fields = first, int(middle), last
    elif named := _NAMED.fullmatch(text):
        day, name, year = named.group(1, 2, 3) if named[1] else named.group(5, 4, 6)
        if month := next((k for k, starts in enumerate(_MONTHS, 1) if re.match(starts, name)), 0):
            fields = (day, month, year) if len(day) == 4 else (year, month, day)
    return dict.fromkeys(("day_first", "month_first"), fields) if fields else {}


def written(moment: datetime) -> str:
    return moment.isoformat(" ", "seconds").removesuffix(" 00:00:00")


def date_literal(text: str) -> str | None:
    """Return a text of a formula or domain as ISO, if it can only be one date, or is a month such as 2026-03."""
    meanings = set() if text.isdigit() else set(readings(text).values())
    return written(meanings.pop()) if len(meanings) == 1 else text if _ISO_MONTH.fullmatch(text) else None


def looks_like_dates(column: pd.Series) -> bool:
    """Say whether a column's first cells are dates. Bare digits count only where they are used as dates."""
    if is_number(column):
        return False
    first = _first_cells(column)
    return whole.agreed(len(first) > 0 and all(not text.strip().isdigit() and readings(text) for text in first))


def _first_cells(column: pd.Series) -> pd.Series:
    return whole.head(as_text(column.dropna().head(_SAMPLED)), _SAMPLED)


def could_be_a_code(text: str) -> bool:
    """Say whether a text that reads as a date is also written as products are numbered, as 10.11.12 and 2009.11.11."""
    return bool(_CODE_LIKE.fullmatch(text.strip()))


def surely_dates(column: pd.Series) -> bool:
    """Say whether a column is dates even where nothing uses it as such."""
    return looks_like_dates(column) and not whole.agreed(any(map(could_be_a_code, _first_cells(column))))


def as_dates(column: pd.Series, spelling: Spelling | None = None) -> pd.Series:
    """Return a column as ISO text. It is refused if a cell is no date, or if day and month cannot be told apart."""
    codes, distinct = pd.factorize(as_text(column).mask(blanks(column)))
    if whole.every(distinct.str.fullmatch(_ISO_MONTH.pattern)):
        return as_text(column)
    if whole.every(distinct.str.fullmatch(r"-?[0-9]{1,7}(\.[0-9]+)?")):
        return _from_serials(column, spelling)
    meanings = [readings(text) for text in distinct]
    orders = [spelling] if spelling in ("day_first", "month_first") else ["day_first", "month_first"]
    telling = {order: distinct[[list(meaning) == [order] for meaning in meanings]].to_series() for order in orders}
    order = whole.agreed(max(orders, key=lambda order: len(whole.distinct(telling[order]))))
    remedy = "Correct it, or declare it in missing_codes. All cells must put day and month in one order."
    stray = [code for code, meaning in enumerate(meanings) if order not in meaning]
    _refuse_any(column, codes, stray, "a cell is not a date like the others", remedy)
    if whole.every(all(other in meaning for meaning in meanings for other in orders)):
        unclear = [code for code, meaning in enumerate(meanings) if len({meaning[other] for other in orders}) > 1]
        remedy = 'Set dates = "day_first" or dates = "month_first", or write them as in 2026-03-01.'
        _refuse_any(column, codes, unclear, "day and month cannot be told apart", remedy)
    texts = pd.array([written(meaning[order]) for meaning in meanings], dtype="str")
    return pd.Series(texts.take(codes, allow_fill=True), index=column.index, name=column.name)


def _refuse_any(column: pd.Series, codes: np.ndarray, faulty: Iterable[int], cause: str, remedy: str) -> None:
    rows = np.flatnonzero(np.isin(codes, list(faulty)))
    whole.refuse_any(rows, cause, remedy, str(column.name), as_text(column.iloc[rows]))


def _from_serials(column: pd.Series, spelling: Spelling | None) -> pd.Series:
    days = as_numbers(column)
    known = days[~np.isnan(days)]
    usual = ((known >= _SURELY_EXCEL) & (known <= _LAST_SERIAL)) | (np.floor(known) == _EXCELS_LAST_DAY)
    if spelling not in ("excel", "sas") and not whole.every(usual):
        remedy = 'Set dates = "excel" for days since 1900, or dates = "sas" for days since 1960, as in Stata.'
        raise InputError(Problem("it is used as a date, and holds numbers", remedy, str(column.name)))
    return from_counts(column, DAY_ZERO if spelling == "sas" else EXCEL_ZERO, SECONDS_A_DAY)


def from_counts(column: pd.Series, origin: datetime, seconds_each: float) -> pd.Series:
    """Return counts of days, seconds or milliseconds since an origin as ISO text."""
    with np.errstate(over="ignore"):
        seconds = np.round(as_numbers(column) * seconds_each)
    earliest, latest = ((end - origin).total_seconds() for end in (datetime.min, datetime.max.replace(microsecond=0)))
    # The calendar's last millisecond, a usual way to say "still open", rounds to the second after it.
    rows = np.flatnonzero((seconds < earliest) | (seconds > latest + 1))
    remedy = "Correct it, or declare it in missing_codes."
    whole.refuse_any(rows, "a date is outside the calendar", remedy, str(column.name), column.iloc[rows])
    codes, distinct = pd.factorize(np.minimum(seconds, latest))
    texts = pd.array([written(origin + timedelta(seconds=value)) for value in distinct], dtype="str")
    return pd.Series(texts.take(codes, allow_fill=True), index=column.index, name=column.name)


def as_amounts(column: pd.Series, rows: Ints | None = None) -> Floats:
    """Return a column as numbers, with dates as their days."""
    return as_days(as_dates(column)) if looks_like_dates(column) else as_numbers(column, rows)


def as_days(dates: pd.Series) -> Floats:
    """Return ISO text as days since 1960, which is how Stata and SAS hold a date."""
    codes, distinct = pd.factorize(dates)
    days = [(datetime.fromisoformat(text) - DAY_ZERO).total_seconds() / SECONDS_A_DAY for text in distinct]
    return np.append(days, np.nan)[codes]
