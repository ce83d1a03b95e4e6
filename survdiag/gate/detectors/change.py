"""Change: each summary against the last released wave's."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ..constants import MOST_OF_A_SERIES
from ..exhibits import AcrossWaves, Exhibit, Peers
from ..finding import Finding, Undo, log_chance_beyond, surprise
from ..slips import evidence, factor_slip
from ..summaries import KEY, from_angle
from ..versions import Where
from ..waves import Wave
from ..wording import number

# For each statistic, its name and the way back to its natural scale.
_MEASURES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "weight_total": ("the weight total", np.exp),
    "level": ("the typical {column}", np.exp),
    "growth": ("{column} in the same units", np.exp),
    "tail": ("the length of the upper tail of {column}", np.exp),
    "blank_share": ("the share of blanks in {column}", from_angle),
    "heap_share": ("the share of {column} on its commonest value", from_angle),
    "zero_share": ("the share of zeros in {column}", from_angle),
    "negative_share": ("the share of negative values in {column}", from_angle),
    "code_share": ("the share of {column} = {level}", from_angle),
    "moved_share": ("the share of units whose {column} has changed", from_angle),
    "unchanged_share": ("the share of units whose {column} has not changed", from_angle),
    "relation": ("the rank correlation of {column} with {level}", np.tanh),
    "agreement": ("the rank correlation of {column} with its own last value", np.tanh),
}
_RESCALED = ("weight_total", "level", "growth")
# Accidents make blanks, heaps and stale values, and break links. They do not do the reverse.
_HARMLESS_SIGN = {"blank_share": -1, "heap_share": -1, "moved_share": -1, "unchanged_share": -1, "agreement": 1}


def detect(wave: Wave, changes: pd.DataFrame, least: float) -> Iterator[Finding]:
    """The comparisons share the wave's chance: equally among the series, and within each among its cells and levels."""
    table = changes.reset_index()
    change, noise, movement = table[["unseasonal", "noise", "movement"]].to_numpy().T
    z = change / np.hypot(noise, movement)
    z[table["statistic"].map(_HARMLESS_SIGN) == np.sign(change)] = 0
    series = table.groupby(["statistic", "column", "by"])
    count = series.ngroups + wave.series_not_examined
    table["surprise"] = surprise(log_chance_beyond(z), count * series["value"].transform("size"))
    table["surprise"] += evidence(change, np.hypot(noise, movement)) * table["statistic"].isin(_RESCALED)
    ordered = table.sort_values("surprise", ascending=False, kind="stable", key=lambda column: column.round(9))
    chosen = ordered[ordered["surprise"] >= least]
    for row in chosen.groupby(["statistic", "column", "by"]).head(MOST_OF_A_SERIES).itertuples():
        yield _finding(wave, row, table)


def _finding(wave: Wave, row: Any, table: pd.DataFrame) -> Finding:
    assert wave.last is not None
    words, natural = _MEASURES[row.statistic]
    measure = words.format(column=row.column, level=row.level)
    name = f"{measure} where {row.by} is {row.cell}" if row.by else measure
    sentence = f"Since the wave {wave.last.name}, {name} {_move(row, natural)}."
    undo, edit, slip = Undo.UNKNOWN if row.statistic == "unchanged_share" else Undo.LAST_WAVE, None, ""
    if row.statistic in _RESCALED:
        rescaled = partial(_rescaled, row.column, wave.cell_named(row.by, row.cell), np.exp(-row.unseasonal))
        undo, edit, slip = Undo.REVERSE, wave.edit(row.column, rescaled), factor_slip(row.unseasonal)
    if row.statistic == "moved_share":
        undo, edit = Undo.REVERSE, wave.edit(row.column, partial(_moved_back, row.column))
    return Finding(
        rule=f"change.{row.statistic}",
        surprise=row.surprise,
        sentence=sentence,
        column=row.column,
        level=row.level,
        by=row.by,
        cell=row.cell,
        undo=undo,
        edit=edit,
        slips=(slip,),
        exhibit=_exhibit(wave, row, measure, table),
    )


def _rescaled(name: str, cell: Where, factor: float, wave: Wave) -> tuple[Ints, Floats]:
    values = wave.numbers[name][places := cell(wave.sample)]
    return places[~np.isnan(values)], values[~np.isnan(values)] * factor


def _moved_back(name: str, wave: Wave) -> tuple[Ints, np.ndarray]:
    places = np.flatnonzero(wave.panel.moved(name) == 1)
    return places, wave.panel.before(name, places).to_numpy()


def _move(row: Any, natural: Callable[[Any], Any]) -> str:
    """Give the change, and not the figures, which may be those of a small cell."""
    now, last = natural(row.value), natural(row.last)
    if natural is np.tanh:
        return f"went from {last:.2f} to {now:.2f}"
    if natural is from_angle:
        move = f"{'rose' if now > last else 'fell'} by {number(100 * abs(now - last), 2)} points"
    elif (ratio := np.exp(row.value - row.last)) < 1 / 2:
        move = f"is {number(1 / ratio)} times smaller than it was"
    else:
        move = f"is {number(ratio)} times what it was"
    return f"{move}, unlike other values of {row.by}" if row.by else move


def _exhibit(wave: Wave, row: Any, measure: str, table: pd.DataFrame) -> Exhibit:
    natural, key = _MEASURES[row.statistic][1], tuple(getattr(row, name) for name in KEY)
    if row.by:
        cells = table[(table[KEY[:-1]] == list(key[:-1])).all(axis=1)]
        change, limit = cells["unseasonal"].to_numpy(), 3 * np.hypot(*cells[["noise", "movement"]].to_numpy().T)
        labels, marked = list(cells["cell"]), np.flatnonzero(cells["cell"] == row.cell)
        return Peers.about_median(f"change in {measure}", row.by, labels, change, limit, marked, logs=natural is np.exp)
    past = {
        earlier.name: float(earlier.record["value"][key])
        for earlier in wave.released[:-1]
        if earlier.record is not None and key in earlier.record.index
    }
    names, values = [*past, wave.released[-1].name, wave.name], np.array([*past.values(), row.last, row.value])
    low, high = (natural(row.value - row.unseasonal + 3 * side * np.hypot(row.noise, row.movement)) for side in (-1, 1))
    return AcrossWaves(measure, names, natural(values), low, high)
