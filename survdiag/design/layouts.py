"""Splitting an imputed file into one complete frame for each imputation. It is stacked, or side by side."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints, compact
from ..columns import ID_SEPARATOR, as_text, blanks, crossed_codes, is_number, sorted_codes, unit_ids
from ..errors import InputError, Problem, Problems, counted, listed, refuse
from .declaration import Design, as_names, in_natural_order


@dataclass(frozen=True)
class Split:
    """Frames with the same units in the same order. They differ only in the `varying` columns.

    `rows` (m, n) are those of each frame's units in the file.
    """

    labels: list[str]
    frames: list[pd.DataFrame]
    varying: list[str]
    rows: Ints


def split(design: Design, frame: pd.DataFrame) -> Split:
    """Refuse a file unless every unit is in every imputation, once."""
    return _stacked(design, frame) if design.imputation else _side_by_side(design, frame)


@contextmanager
def located(label: str, rows: Ints, varying: Collection[str]) -> Iterator[None]:
    """Tell a fault in one imputation by its `rows` in the file, and by its label if the column is imputed."""
    try:
        yield
    except InputError as error:
        problems = (
            replace(
                problem,
                cause=problem.cause + f" in imputation {label}" * bool(problem.rows and problem.column in varying),
                rows=tuple(int(rows[row - 1]) + 1 for row in problem.rows),
            )
            for problem in error.problems
        )
        raise InputError(*problems) from None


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
    # An imputation is usually one block of the file, and then needs no copy.
    places = [slice(own[0], own[-1] + 1) if (np.diff(own) == 1).all() else own for own in rows]
    frames = [frame.iloc[own].reset_index(drop=True) for own in places]
    names = [name for name in frame.columns[~frame.columns.duplicated(keep=False)] if name != design.imputation]
    varying = [name for name in names if not _alike(frame[name], places)]
    problems = Problems()
    for name in (name for name in (*design.code_columns, *as_names(design.certainty)) if name in varying):
        moved = np.any([differs(frames[0][name], other[name]) for other in frames[1:]], axis=0)
        cause, remedy = "it differs between one unit's imputations", "Check that unit_id names the unit."
        problems.add(Problem.at(rows[0][moved], cause, remedy, name))
    problems.raise_any()
    return Split(labels, frames, varying, rows)


def _alike(column: pd.Series, rows: list[Ints | slice]) -> bool:
    if isinstance(column.dtype, np.dtype) and is_number(column):
        values = column.to_numpy()
        first = values[rows[0]]
        has_blanks = bool(np.isnan(first).any())
        return all(np.array_equal(first, values[other], equal_nan=has_blanks) for other in rows[1:])
    return all(column.array[rows[0]].equals(column.array[other]) for other in rows[1:])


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

    if len(frame) == m * n and _in_blocks(imputation, unit, m):
        return labels, np.arange(m * n).reshape(m, n)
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


def _in_blocks(imputation: Ints, unit: Ints, m: int) -> bool:
    """Say whether the imputations follow each other, with the same units in the same order."""
    imputations, units = imputation.reshape(m, -1), unit.reshape(m, -1)
    in_order = (imputations == np.arange(m)[:, np.newaxis]).all() and (units == units[0]).all()
    return bool(in_order)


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
    rows = np.broadcast_to(np.arange(len(frame)), (len(frames), len(frame)))
    return Split([str(number + 1) for number in range(len(frames))], frames, list(sets), rows)
