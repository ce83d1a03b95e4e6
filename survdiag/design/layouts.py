"""Splitting an imputed file into one complete frame for each imputation. It is stacked, or side by side."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints, compact
from ..columns import ID_SEPARATOR, as_text, blanks, crossed_codes, is_number, sorted_codes, unit_ids
from ..errors import InputError, Problem, Problems, counted, listed, refuse
from .declaration import Design, as_names, in_natural_order


@dataclass(frozen=True)
class Split:
    """Frames with the same units in the same order. They differ only in the `varying` columns.

    `rows` are those of the first frame's units in the file.
    """

    labels: list[str]
    frames: list[pd.DataFrame]
    varying: list[str]
    rows: Ints


def split(design: Design, frame: pd.DataFrame) -> Split:
    """Refuse a file unless every unit is in every imputation, once."""
    return _stacked(design, frame) if design.imputation else _side_by_side(design, frame)


def differs(one: pd.Series, other: pd.Series) -> Bools:
    """Mark the cells that differ. Two blanks are alike."""
    if one.equals(other):
        return np.zeros(len(one), dtype=bool)
    if not (is_number(one) and is_number(other)):
        one, other = as_text(one), as_text(other)
    unlike = (one != other).to_numpy(dtype=bool, na_value=True)
    return np.asarray(unlike & ~(one.isna() & other.isna()).to_numpy())


def _stacked(design: Design, frame: pd.DataFrame) -> Split:
    labels, rows = _rows(design, frame)
    frames = [_select(frame, own).reset_index(drop=True) for own in rows]
    names = [name for name in frame.columns[~frame.columns.duplicated(keep=False)] if name != design.imputation]
    varying = [name for name in names if not _alike([each[name] for each in frames])]
    problems = Problems()
    for name in (name for name in (*design.code_columns, *as_names(design.certainty)) if name in varying):
        moved = np.any([differs(frames[0][name], other[name]) for other in frames[1:]], axis=0)
        cause, remedy = "it differs between one unit's imputations", "Check that unit_id names the unit."
        problems.add(Problem.at(rows[0][moved], cause, remedy, name))
    problems.raise_any()
    return Split(labels, frames, varying, rows[0])


def _select(frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """An imputation is usually one block of the file, and then needs no copy."""
    return frame.iloc[rows[0] : rows[-1] + 1] if (np.diff(rows) == 1).all() else frame.take(rows)


def _alike(columns: list[pd.Series]) -> bool:
    first, *others = columns
    if isinstance(first.dtype, np.dtype) and is_number(first):
        # NumPy is much the faster, and blanks alone need a second look.
        others = [other for other in others if not np.array_equal(first.to_numpy(), other.to_numpy())]
        return not others or (first.hasnans and all(map(first.equals, others)))
    return all(map(first.equals, others))


def _rows(design: Design, frame: pd.DataFrame) -> tuple[list[str], Ints]:
    """Return the imputations' labels, and the row of each unit (m, n) in each. Units keep the first's order."""
    column, ids = str(design.imputation), as_names(design.unit_id)
    codes, distinct = sorted_codes(frame[column])
    found = as_text(pd.Series(distinct)).tolist()
    labels = in_natural_order(found)
    if len(labels) < 2:
        remedy = "Give the file all of its imputations, or take imputation out of the design."
        raise refuse("it has one value, so the file has only one imputation", remedy, column)
    imputation = pd.Index(labels).get_indexer(pd.Index(found))[codes]
    unit = (sorted_codes(frame[ids[0]]) if len(ids) == 1 else crossed_codes(frame, ids))[0]
    m, n, name = len(labels), int(unit.max()) + 1, ID_SEPARATOR.join(ids)

    def at(marks: Bools, cause: str, remedy: str) -> InputError:
        rows = np.flatnonzero(marks)
        return InputError(Problem.at(rows, cause, remedy, name, unit_ids(frame.take(rows[:100]), ids).unique()))

    place = compact(imputation * n + unit)[0]
    if place.max() + 1 < len(frame):
        repeated = np.bincount(place)[place] > 1
        remedy = "Remove the repeated rows, or list every column of the id in unit_id."
        raise at(repeated, f"a unit has several rows with one value of {column}", remedy)
    if n == len(frame):
        raise refuse("no two rows share an id", "Name the column that one unit's imputations have in common.", name)
    if len(frame) < m * n:
        counts = np.bincount(unit)
        short = [label for label, size in zip(labels, np.bincount(imputation), strict=True) if size < n]
        # A column that is no imputation's label holds units' values, which a cause must not quote.
        which = f" from imputation {listed(short, 3)}" * bool(counts.max() == m)
        cause = f"the imputations are uneven: of {counted(n, 'unit')}, {(counts < m).sum():,} missing{which}"
        raise at(counts[unit] < m, cause, f"Give every unit one row in each of the {m:,} imputations.")
    rows = np.empty(m * n, dtype=np.intp)
    rows[place] = np.arange(len(frame))
    return labels, rows.reshape(m, n).take(np.argsort(rows[:n], kind="stable"), axis=1)


def _side_by_side(design: Design, frame: pd.DataFrame) -> Split:
    sets, problems = design.plausible_columns(frame.columns), Problems()
    for name, columns in sets.items():
        blank = np.array([blanks(frame[column]) for column in columns])
        for column, own in zip(columns, blank & ~blank.all(axis=0), strict=True):
            if own.any():
                cause = f"a plausible value is missing, though the unit has others of {name}"
                problems.add(Problem.at(np.flatnonzero(own), cause, "Give a unit all of them, or none.", column))
    problems.raise_any()
    frames = [
        frame.assign(**{name: frame[column] for name, column in zip(sets, chosen, strict=True)})
        for chosen in zip(*sets.values(), strict=True)
    ]
    return Split([str(number + 1) for number in range(len(frames))], frames, list(sets), np.arange(len(frame)))
