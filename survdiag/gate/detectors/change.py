"""Change: each summary against the last released wave's."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..constants import FEWEST_UNITS, MOST_LEVELS, SWAP_EVIDENCE
from ..exhibits import AcrossWaves, Exhibit, Peers
from ..finding import Edit, Finding, Undo, log_chance_beyond, surprise
from ..slips import SWAPPED, evidence, factor_slip
from ..summaries import KEY, from_angle
from ..waves import Wave
from ..wording import number

# For each statistic, its name and the way back to its natural scale.
_MEASURES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "weight_total": ("the weight total", np.exp),
    "level": ("the typical {column}", np.exp),
    "growth": ("the {column} of the same units", np.exp),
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
_MOST_OF_A_SERIES = 5
_RESTORED = 0.01


def detect(wave: Wave, changes: pd.DataFrame, least: float) -> Iterator[Finding]:
    """The comparisons share the wave's chance: equally among the series, and within each among its cells and levels."""
    table = changes.reset_index()
    change, noise, movement = table[["unseasonal", "noise", "movement"]].to_numpy().T
    z = change / np.hypot(noise, movement)
    z[table["statistic"].map(_HARMLESS_SIGN) == np.sign(change)] = 0
    series = table.groupby(["statistic", "column", "by"])
    table["surprise"] = surprise(log_chance_beyond(z), series.ngroups * series["value"].transform("size"))
    table["surprise"] += evidence(change, np.hypot(noise, movement)) * table["statistic"].isin(_RESCALED)
    ordered = table.sort_values("surprise", ascending=False, kind="stable")
    chosen = ordered[ordered["surprise"] >= least]
    for row in chosen.groupby(["statistic", "column", "by"]).head(_MOST_OF_A_SERIES).itertuples():
        yield _finding(wave, row, table)
    yield from _swaps(wave, table)


def _finding(wave: Wave, row: Any, table: pd.DataFrame) -> Finding:
    assert wave.last is not None
    words, natural = _MEASURES[row.statistic]
    measure = words.format(column=row.column, level=row.level)
    name = f"{measure} where {row.by} is {row.cell}" if row.by else measure
    sentence = f"Since the wave {wave.last.name}, {name} {_move(row, natural)}."
    undo, edit, slip = Undo.UNKNOWN if row.statistic == "unchanged_share" else Undo.LAST_WAVE, None, ""
    if row.statistic in _RESCALED:
        rows = wave.rows_of(row.by, row.cell)
        values = wave.numbers[row.column][rows]
        known = ~np.isnan(values)
        undo, edit = Undo.REVERSE, Edit(row.column, rows[known], values[known] * np.exp(-row.unseasonal))
        slip = factor_slip(row.unseasonal)
    if row.statistic == "moved_share" and (moved := wave.panel.moved(row.column)) is not None:
        rows = np.intersect1d(np.flatnonzero(moved == 1), wave.rows_of(row.by, row.cell))
        labels = wave.panel.earlier[0].values(row.column, wave.panel.places[0][rows])
        undo, edit = Undo.REVERSE, Edit(row.column, rows, labels)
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


def _move(row: Any, natural: Callable[[Any], Any]) -> str:
    """Give the change, and not the figures, which may be those of a small cell."""
    now, last = natural(row.value), natural(row.last)
    if natural is np.tanh:
        return f"went from {last:.2f} to {now:.2f}"
    if natural is from_angle:
        move = f"{'rose' if now > last else 'fell'} by {number(100 * abs(now - last), 2)} points"
    else:
        move = f"is {number(np.exp(row.value - row.last))} times what it was"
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


def _swaps(wave: Wave, table: pd.DataFrame) -> Iterator[Finding]:
    """Look in each code for the two labels whose exchange would best restore everything that is known of them."""
    assert wave.last is not None
    own = table[(table["statistic"] == "code_share") & (table["by"] == "")]
    cells = table[(table["by"] != "") & (table["statistic"] != "growth")]
    # A label's share is compared as it stands. Anything else about it is compared about the other cells.
    described = pd.concat([own.assign(by=own["column"], cell=own["level"], level=""), cells])
    described = described[described["by"].isin(list(wave.columns)) & (described["n"] >= FEWEST_UNITS)]
    for column, rows in described.groupby("by"):
        wide = rows.assign(now=rows["last"] + rows["change"]).pivot(
            index="cell", columns=KEY[:3], values=["now", "last", "noise", "movement"]
        )
        if not 2 <= len(wide) <= MOST_LEVELS:
            continue
        now, last, noise, movement = (wide[name].to_numpy() for name in ("now", "last", "noise", "movement"))
        variance = noise**2 + (movement / SWAP_EVIDENCE) ** 2
        as_it_is = np.nansum((now - last) ** 2 / variance, axis=1)
        a = int(as_it_is.argmax())
        # Either label may be the one whose statistics are better known.
        shared = np.fmax(variance, variance[a]) + 0 * (now + now[a])
        before = np.nansum(((now - last) ** 2 + (now[a] - last[a]) ** 2) / shared, axis=1)
        after = np.nansum(((now - last[a]) ** 2 + (now[a] - last) ** 2) / shared, axis=1)
        b = int((before - after).argmax())
        # The exchange must restore the whole column, and not just bring two of its labels nearer.
        left = (
            np.nansum(as_it_is)
            - as_it_is[[a, b]].sum()
            + np.nansum(((now[b] - last[a]) ** 2 / variance[b]) + ((now[a] - last[b]) ** 2 / variance[a]))
        )
        if after[b] < before[b] / SWAP_EVIDENCE and special.chdtrc(np.isfinite(now).sum(), left) > _RESTORED:
            # Both labels tell the same story, so it counts once.
            pairs = len(wide) * (len(wide) - 1) / 2 * described["by"].nunique()
            chance = log_chance_beyond(np.sqrt((before[b] - after[b]) / 2))
            yield _swap(wave, str(column), sorted(wide.index[[a, b]]), surprise(chance, pairs))


def _swap(wave: Wave, column: str, pair: list[str], found: float) -> Finding:
    assert wave.last is not None
    codes, labels = wave.file.cells((column,))
    one, other = (np.flatnonzero(codes == labels.index(label)) for label in pair)
    rows = np.concatenate([one, other])
    exchanged = wave.file.values(column, np.repeat([other[0], one[0]], [len(one), len(other)]))
    looks = f"Where {column} is {pair[0]}, the file looks as {pair[1]} did"
    return Finding(
        rule="change.swapped_codes",
        surprise=found,
        sentence=f"{looks} in the wave {wave.last.name}, and the reverse.",
        column=column,
        undo=Undo.REVERSE,
        edit=Edit(column, rows, exchanged),
        slips=(SWAPPED,),
    )
