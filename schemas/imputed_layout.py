"""Recognising an imputed file, for a drafted spec: imputations that are stacked, or plausible values side by side."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import pandas as pd

from survdiag.columns import FEW_VALUES, is_number, sorted_codes
from survdiag.design.declaration import in_natural_order
from survdiag.io.reading import SurveyTable

from .guessing import Guess, Guesser, words

# These are matched against a name cut into words, and against a label. The last of each are those of Stata's mi,
# the euro area's household finance survey, TIMSS, PIRLS and NAEP.
_IMPUTATION = r"implicate|imputation|^(imp|mi|mult)( ?(no|nr|num\w*|id))?$|^(mi m|mj|im 0100)$"
_PLAUSIBLE = r"^pv|\bpv\b|plausible|\bimp(ut\w*|licate)?\b|^[ab]s[msr][a-z]{3} 0\d$|^[mrsw]rp(cm|s) \d+$"
_NOT_IMPUTED = r"flag|weight|wgt"
_TIME = r"year|wave|round|month|quarter|period|time|visit|date"
_MOST_IMPUTATIONS = 200
# Two columns are as likely to be the results of two methods.
_FEWEST_PLAUSIBLE = 3
# So many of the units are whole, and in a file that names no imputation, so many of their amounts never differ.
_MOST_UNITS, _MOST_AMOUNTS = 0.9, 0.6


@dataclass(frozen=True)
class Layout:
    """A file as one row a unit, with one column for each set of plausible values, and the lines that declare that."""

    table: SurveyTable
    unit_id: Guess | None = None
    design: tuple[str, ...] = ()


def imputed_layout(table: SurveyTable) -> Layout:
    guesser = Guesser(table.frame, table.labels)
    return _stacked(table, guesser) or _side_by_side(table, guesser) or Layout(table)


def _stacked(table: SurveyTable, guesser: Guesser) -> Layout | None:
    """A balanced panel has the same shape. So the column must be named for it, or most answers must repeat."""
    frame = table.frame
    for name in sorted(_counters(frame), key=lambda name: -guesser.says(name, _IMPUTATION)):
        named = bool(guesser.says(name, _IMPUTATION))
        if not named and guesser.says(name, _TIME):
            continue
        codes = sorted_codes(frame[name])[0]
        first = frame[codes == 0].drop(columns=name).reset_index(drop=True)
        unit = _unit(frame, name, Guesser(first, table.labels))
        if not unit or not (named or _repeats(frame, unit)):
            continue
        lines = [
            f"imputation = {json.dumps(name)}  # GUESS: each unit has a row in each of {codes.max() + 1} imputations"
        ]
        if first.isna().sum(axis=None) > 2 * frame[codes == 1].isna().sum(axis=None):
            lines.append(
                "# The first has more blanks. If it is the data before imputing, remove its rows from the file."
            )
        return Layout(replace(table, frame=first), Guess(unit, "its having one row in each imputation"), tuple(lines))
    return None


def _counters(frame: pd.DataFrame) -> Iterator[str]:
    """Yield the columns that cut the file into a few parts of about one size."""
    for name, column in frame.items():
        if column.head(10_000).nunique() <= _MOST_IMPUTATIONS and column.notna().all():
            sizes = column.value_counts()
            if 1 < len(sizes) <= _MOST_IMPUTATIONS and sizes.min() >= max(_MOST_UNITS * sizes.max(), FEW_VALUES):
                yield str(name)


def _unit(frame: pd.DataFrame, imputation: str, first: Guesser) -> list[str]:
    """Find what tells the rows of one imputation apart, and recurs in all the others."""
    whole = [str(name) for name, kind in first.frame.dtypes.items() if not pd.api.types.is_float_dtype(kind)]
    unique = [[name] for name in whole if first.frame[name].is_unique]
    count = frame[imputation].nunique()
    for names in [list(first.unit_id.columns), *unique] if unique or first.id_like else ():
        once = names and not frame.duplicated([*names, imputation]).any()
        if once and (frame.groupby(names).size() == count).mean() >= _MOST_UNITS:
            return names
    return []


def _repeats(frame: pd.DataFrame, unit: list[str]) -> bool:
    """Say whether most units have one value of each amount, though not all do."""
    amounts = [n for n in frame if n not in unit and is_number(frame[n]) and frame[n].nunique() > 2 * FEW_VALUES]
    same = (frame.groupby(unit)[amounts].nunique() <= 1).mean() if amounts else pd.Series(dtype=float)
    varying = same[(same > 0) & (same < 1)]
    return bool(len(varying) >= (same == 0).sum() and varying.mean() >= _MOST_AMOUNTS)


def _side_by_side(table: SurveyTable, guesser: Guesser) -> Layout | None:
    runs = {stems: run for stems, run in _numbered(table.frame).items() if _are_plausible(run, guesser)}
    if not runs:
        return None
    count = Counter(map(len, runs.values())).most_common(1)[0][0]
    columns, lines, used = dict[str, pd.Series](), list[str](), set[str]()
    for (before, after), run in runs.items():
        if len(run) == count and used.isdisjoint(run):
            stem = re.sub(r"^pv|\bpv\b|\b(plausible( value)?|imp(ut\w*|licate)?)\b", " ", words(f"{before} {after}"))
            name = "_".join(stem.split()) or "score"
            while name in columns or name in map(str.lower, table.frame.columns) or not name.isidentifier():
                name = f"pv_{name}"
            columns[name], pattern = table.frame[run[0]], rf"{re.escape(before)}\d+{re.escape(after)}"
            written = f"'{pattern}'" if "'" not in pattern and pattern.isprintable() else json.dumps(pattern)
            lines.append(
                f"plausible.{name} = {written}  # GUESS: {count} imputations side by side, to be used as {name}"
            )
            used.update(run)
    frame = pd.concat([pd.DataFrame(columns), table.frame.drop(columns=list(used))], axis=1)
    return Layout(replace(table, frame=frame), None, tuple(lines))


def _numbered(frame: pd.DataFrame) -> dict[tuple[str, str], list[str]]:
    """Group the columns whose names differ only in a number that runs from 1, by what stands around it."""
    runs: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for name in frame.columns:
        for number in re.finditer(r"\d+", name):
            runs[name[: number.start()], name[number.end() :]][name] = int(number[0])
    counted = {stems: run for stems, run in runs.items() if sorted(run.values()) == list(range(1, len(run) + 1))}
    return {stems: in_natural_order(run) for stems, run in counted.items() if len(run) >= _FEWEST_PLAUSIBLE}


def _are_plausible(run: list[str], guesser: Guesser) -> bool:
    """They are named for it, and are alike in their blanks and their level. A battery of questions is not."""
    if not all(guesser.says(name, _PLAUSIBLE) or re.match(r"_\d+_", name) for name in run):
        return False
    values = guesser.frame[run]
    if guesser.says(run[0], _NOT_IMPUTED) or not all(is_number(values[name]) for name in run):
        return False
    values = values.astype(float)
    alike = (values.mean().max() - values.mean().min()) <= values.std().min() / 2
    return bool(alike and values.count().nunique() == 1 and values.corr("spearman").to_numpy().min() > 0.5)
