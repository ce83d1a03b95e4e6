"""Recognising a file that holds several waves, so that a spec is drafted for one of them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import pandas as pd

from survdiag.columns import FEW_VALUES, as_text
from survdiag.io.opening import natural_key
from survdiag.io.reading import SurveyTable

from .guessing import Guess, Guesser, words
from .imputed_layout import Layout, imputed_layout

# These are matched against a name cut into words, and against a label.
_ROUND = r"wave|round|cycle|sweep|welle|vague|\bonda\b|\bola\b"
_YEAR = r"year|yr|jahr|annee|\ban[ni]?o\b"
_TIME = rf"{_ROUND}|{_YEAR}|month|quarter|qtr|period|time|date|week|trimestre|quartal|monat|\bmois\b|\bmes\b"
_OF_THE_SURVEY = r"((survey|svy|data|ref|reference|reporting|fiscal|ess) ?)?"
# A year, alone or within a date, a month or a quarter.
_CALENDAR = r"(.*\D)?(19|20)\d\d(\d\d?|\d{4})?(\D.*)?"
_MOST_WAVES, _MOST_TRIED = 1_000, 5
# The smallest wave has this share of the rows of the usual one. Years of birth thin out further.
_SMALLEST_WAVE = 0.2
# The share of a wave's units that other waves hold, if it is a panel's.
_RECURRING = 0.2
# An archive may hold a few units twice.
_DOUBLED = 0.01


@dataclass(frozen=True)
class Stack:
    """The columns that name the wave, the number of waves, and the layout of the one whose name sorts last."""

    columns: Sequence[str]
    count: int
    layout: Layout


def stacked_waves(table: SurveyTable) -> Stack | None:
    """A panel shows by its units, which come once a wave. Fresh samples show only by the column's name."""
    times = list(_times(Guesser(table.frame, table.labels)))[:_MOST_TRIED]
    fresh = None
    for columns in ([*names] for size in (1, 2) for names in combinations(times, size)):
        waves = table.frame.groupby(columns, observed=True).ngroup()
        layout = _last_wave(table, columns)
        stack = Stack(columns, waves.nunique(), layout)
        for unit in _possible_ids(layout):
            if set(unit.columns).isdisjoint(times) and _recurs(table.frame, waves, unit.columns, layout):
                return replace(stack, layout=replace(layout, unit_id=unit))
        if fresh is None and len(columns) == 1 and _names_a_wave(table.frame[columns[0]]):
            fresh = stack
    return fresh


def _times(guesser: Guesser) -> Iterator[str]:
    """Yield the columns that cut the file into sizeable parts, and by name or content tell a time."""
    for name in guesser.frame.columns:
        column = guesser.frame[name]
        if column.head(10_000).nunique() > _MOST_WAVES or column.isna().any():
            continue
        sizes = column.value_counts()
        sizeable = 1 < len(sizes) <= _MOST_WAVES and sizes.min() >= _SMALLEST_WAVE * sizes.median()
        if sizeable and sizes.median() >= FEW_VALUES and (guesser.says(name, _TIME) or _is_calendar(column)):
            yield name


def _is_calendar(column: pd.Series) -> bool:
    return all(re.fullmatch(_CALENDAR, text) for text in as_text(column.drop_duplicates()))


def _names_a_wave(column: pd.Series) -> bool:
    """A pupil's year is no wave, nor is the year in which a firm was founded."""
    name = words(str(column.name))
    if re.fullmatch(rf"{_OF_THE_SURVEY}({_ROUND})( (no|nr|id|number))?", name):
        return True
    return bool(re.fullmatch(rf"{_OF_THE_SURVEY}({_YEAR}|period|quarter|month)", name)) and _is_calendar(column)


def _last_wave(table: SurveyTable, columns: Sequence[str]) -> Layout:
    frame = table.frame
    for name in columns:
        last = max(frame[name].unique(), key=lambda wave: natural_key(str(wave)))
        frame = frame[frame[name] == last]
    return imputed_layout(replace(table, frame=frame.drop(columns=list(columns)).reset_index(drop=True)))


def _possible_ids(layout: Layout) -> Iterator[Guess]:
    """The best guess may only number the file's rows, and a unit's id may have any name."""
    frame = layout.table.frame
    guess = layout.unit_id or Guesser(frame, layout.table.labels).unit_id
    if guess.columns:
        yield guess
    leading = frame.select_dtypes(exclude="float").columns[:_MOST_TRIED]
    for name in dict.fromkeys([*guess.rivals, *leading]):
        if frame[name].notna().all() and frame[name].nunique() >= (1 - _DOUBLED) * len(frame):
            yield Guess([name], "its coming once in each wave")


def _recurs(frame: pd.DataFrame, waves: pd.Series, unit: Sequence[str], last: Layout) -> bool:
    """Say whether units come in several waves, and in each once, or once for each imputation."""
    units = frame.groupby(list(unit), observed=True, dropna=False).ngroup()
    rows = units.groupby([units, waves]).size()
    usual = rows.median() if last.unit_id else 1
    waves_of_a_unit = rows.groupby(level=0).transform("size")
    return bool((rows > usual).mean() <= _DOUBLED and (waves_of_a_unit > 1).mean() >= _RECURRING)
