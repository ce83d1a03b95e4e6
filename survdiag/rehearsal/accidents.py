"""The errors that a rehearsal plants. Each comes in rising sizes, so that its smallest stopped can be searched for."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..columns import ID_SEPARATOR, as_numbers, as_text
from ..design.declaration import as_names
from ..gate.columns import By
from ..gate.constants import FEW_UNITS, FEWEST_UNITS
from ..gate.finding import WEIGHT, Edit
from ..gate.waves import Wave

# No factor is a power of ten. The gate knows that slip, so a limit there would not hold for the factors just above.
OF_A_UNIT = (1.1, 1.25, 1.5, 2, 3, 5, 8, 15, 30, 60, 200, 500, 3_000, 30_000, 3_000_000)
OF_MANY = (1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.4, 1.5, 1.75, 2, 2.5, 3, 5, 30, 3_000)
SHARES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.9)
_MOST_CROSSINGS = 2


class Kind(StrEnum):
    """The first five are out by a factor. The size of the others is a share."""

    UNIT = "unit"
    HEAVIEST_UNIT = "heaviest_unit"
    CELL = "cell"
    COLUMN = "column"
    COLUMN_DIVIDED = "column_divided"
    BLANKS = "blanks"
    COPIES = "copies"
    LOST_CELL = "lost_cell"


BY_A_FACTOR = tuple(Kind)[:5]


@dataclass(frozen=True)
class Accident:
    """One kind of error in one place.

    Attributes:
        column: As the file names it, or "" for whole records. `watched` is the gate's name for it.
        planted: Given a place among the `sizes`, an edit of the file or another frame in its place.
        by, cell: The cell that it strikes, if one.
    """

    kind: Kind
    column: str
    watched: str
    sizes: Sequence[float]
    planted: Callable[[int], Edit | pd.DataFrame]
    by: str = ""
    cell: str = ""


def published_columns(wave: Wave) -> list[str]:
    """Return the columns whose values enter a figure, the outcomes first and the weight last."""
    outcomes = [name for item in wave.published for name in item.formula.outcome.value.uses]
    others = [name for item in wave.published for name in item.formula.columns]
    return list(dict.fromkeys([*outcomes, *others, *[WEIGHT] * bool(wave.sample.design.weight)]))


def in_column(wave: Wave, name: str, spared: Collection[int] = ()) -> Iterator[Accident]:
    """Yield the errors of one column. The rows that are `spared` block already, so none is chosen as the one unit."""
    if name in wave.numbers:
        yield from _by_a_factor(wave, name, spared)
    if name != WEIGHT and len(rows := _to_blank(wave, name)):
        yield Accident(Kind.BLANKS, name, name, SHARES, partial(_blanked, wave, name, rows))


def of_records(wave: Wave, seed: int) -> Iterator[Accident]:
    order = np.random.default_rng(seed).permutation(len(wave.sample.weight))
    yield Accident(Kind.COPIES, "", WEIGHT, SHARES, partial(_with_copies, wave, order))
    for by in _cells_of(wave, WEIGHT)[:_MOST_CROSSINGS]:
        cell, labels = wave.file.cells(by)
        shares = np.bincount(cell + 1, wave.sample.weight, len(labels) + 1)[1:] / wave.sample.weight.sum()
        # To lose a cell of a few units is to lose those units.
        shares *= np.bincount(cell + 1, minlength=len(labels) + 1)[1:] >= FEWEST_UNITS
        ranked = np.flatnonzero(shares)[np.argsort(shares[shares > 0], kind="stable")]
        if len(ranked) > 1:
            lost = ranked[np.unique(np.linspace(0, len(ranked) - 1, len(SHARES)).round().astype(np.intp))]
            without = partial(_without, _records(wave), cell, lost)
            yield Accident(Kind.LOST_CELL, "", WEIGHT, shares[lost].tolist(), without, ID_SEPARATOR.join(by))


def _by_a_factor(wave: Wave, name: str, spared: Collection[int]) -> Iterator[Accident]:
    values = np.nan_to_num(np.where(wave.declared(name), np.nan, wave.numbers[name]))
    parts = np.abs(values) * (1 if name == WEIGHT else wave.sample.weight)
    column = str(wave.sample.design.weight) if name == WEIGHT else name

    def accident(kind: Kind, rows: Ints, factors: Sequence[float], by: By = (), cell: str = "") -> Accident:
        power = -1 if kind == Kind.COLUMN_DIVIDED else 1
        scaled = partial(_scaled, wave, name, rows, np.array(factors, dtype=np.float64) ** power)
        return Accident(kind, column, name, factors, scaled, ID_SEPARATOR.join(by), cell)

    if len(units := np.setdiff1d(np.flatnonzero(parts), list(spared))):
        ranked = units[np.argsort(parts[units], kind="stable")]
        yield accident(Kind.UNIT, ranked[[len(ranked) // 2]], OF_A_UNIT)
        yield accident(Kind.HEAVIEST_UNIT, units[[_shares_of_cells(wave, name, parts)[units].argmax()]], OF_A_UNIT)
    if not parts.any():
        return
    for by in _cells_of(wave, name)[:1]:
        cell, labels = wave.file.cells(by)
        sizes = np.bincount(cell[parts > 0] + 1, minlength=len(labels) + 1)[1:]
        ranked = np.flatnonzero(sizes)[np.argsort(sizes[sizes > 0], kind="stable")]
        if len(ranked) > 1:
            middle = int(ranked[len(ranked) // 2])
            yield accident(Kind.CELL, np.flatnonzero(cell == middle), OF_MANY, by, labels[middle])
    for kind in (Kind.COLUMN, Kind.COLUMN_DIVIDED):
        yield accident(kind, np.arange(len(values)), OF_MANY)


def _cells_of(wave: Wave, name: str) -> list[By]:
    """Return the single columns that cut a column into cells: those of its tables in the spec's order, then others."""
    own = [by for by in wave.columns[name].crossings if len(by) == 1]
    named = [(column,) for item in wave.published if name in (WEIGHT, *item.formula.columns) for column in item.by]
    return list(dict.fromkeys(by for by in (*named, *own) if by in own))


def _shares_of_cells(wave: Wave, name: str, parts: Floats) -> Floats:
    """Return each unit's largest share of a published cell. In a tiny cell any unit is heavy, so those do not count."""
    shares = parts / parts.sum()
    for by in filter(wave.is_published, wave.columns[name].crossings):
        cell = wave.file.cells(by)[0] + 1
        sizeable = np.bincount(cell, parts > 0)[cell] >= FEW_UNITS
        shares = np.maximum(shares, parts * wave.file.per_cell_total(by, parts) * sizeable)
    return np.asarray(shares)


def _records(wave: Wave) -> pd.DataFrame:
    """Return a row for each unit, with its imputations side by side if it has any."""
    return wave.sample.frame.assign(**wave.sample.imputed_columns(wave.sample.frame.columns))


def _scaled(wave: Wave, name: str, rows: Ints, factors: Floats, place: int) -> Edit | pd.DataFrame:
    """Another weight makes another design, so that takes a frame."""
    if name != WEIGHT:
        return Edit(name, rows, as_numbers(wave.sample.frame[name])[rows] * factors[place])
    frame, multiple = _records(wave), np.ones(len(wave.sample.weight))
    multiple[rows] = factors[place]
    weights = frame.filter(regex=rf"^({re.escape(str(wave.sample.design.weight))}|{WEIGHT})( \(imputation \d+\))?$")
    return frame.assign(**{column: as_numbers(frame[column]) * multiple for column in weights.columns})


def _to_blank(wave: Wave, name: str) -> Ints:
    """Blanks at random leave a mean as it was. So the highest amounts go first, or the commonest code."""
    rows = np.flatnonzero(wave.answered(name))
    if name in wave.numbers:
        sizes: Floats | Ints = wave.numbers[name][rows]
    else:
        codes = wave.file.cells((name,))[0][rows]
        sizes = np.bincount(codes)[codes]
    return rows[np.lexsort((np.random.default_rng(0).random(len(rows)), -sizes))]


def _blanked(wave: Wave, name: str, ranked: Ints, place: int) -> Edit:
    rows = np.sort(ranked[: max(round(SHARES[place] * len(ranked)), 1)])
    return Edit(name, rows, np.full(len(rows), np.nan if name in wave.numbers else None))


def _with_copies(wave: Wave, order: Ints, place: int) -> pd.DataFrame:
    frame = _records(wave)
    copies = frame.iloc[np.sort(order[: max(round(SHARES[place] * len(order)), 1)])]
    for name in as_names(wave.sample.design.unit_id)[-1:]:
        frame, copies = (
            part.assign(**{name: as_text(part[name]) + ending}) for part, ending in ((frame, ""), (copies, " (copy)"))
        )
    return pd.concat([frame, copies], ignore_index=True)


def _without(frame: pd.DataFrame, cell: Ints, lost: Ints, place: int) -> pd.DataFrame:
    return frame.iloc[np.flatnonzero(cell != lost[place])]
