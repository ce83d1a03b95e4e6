"""Each cell's change since the last released wave, and the units that account for it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide
from ..design.variance import Cells
from ..errors import SurvdiagError
from ..gate.targets.table import crossing_of
from ..gate.versions import Version
from ..gate.waves import Wave
from ..tables.estimation import Block, Estimate
from ..tables.series import Series
from ..tables.variable import Variable


class Before(Protocol):
    """A block as the last wave had it, in this wave's cells. The units of a lost cell are in the last."""

    @property
    def block(self) -> Block: ...
    @property
    def series(self) -> Series: ...
    @property
    def estimates(self) -> Floats: ...
    @property
    def whole(self) -> float:
        """The figure for the whole domain."""


class Asked(NamedTuple):
    """Some `cells` of a block, and their `change` since the last wave."""

    before: Any
    cells: Ints
    change: Floats


Leading = list[list[tuple[str, float]]]
"""For each of some cells, the units that do most in the direction of its change, with their parts of it."""


class Yardstick(NamedTuple):
    """Splits the change in each cell among units. But for a quantile, a cell's parts add up to its change.

    Where units are not linked, each is set against the last wave's average, and the rest is left to no unit.
    """

    centre: Floats
    base: Floats

    @classmethod
    def of(cls, before: Before, old_bases: Floats, bases: Floats, *, linked: bool) -> "Yardstick":
        old = before.estimates
        if before.series.statistic != "total":
            return cls(np.nan_to_num(old), bases)
        return cls(np.nan_to_num(0 * old if linked else divide(old, old_bases)), np.ones(len(old)))

    def parts(self, series: Series, cells: Cells, units: Ints) -> Floats:
        cell = cells.of[units]
        return divide(series.weight[units] * (series.y[units] - self.centre[cell] * series.x[units]), self.base[cell])


@dataclass(frozen=True)
class Earlier:
    """A block of a last wave that is in memory."""

    block: Block
    series: Series
    cells: Cells
    linked: bool
    variable: Variable
    estimates: Floats

    @property
    def whole(self) -> float:
        return float(self.variable.whole(self.block.key).estimates[0])

    def contributions(self, chosen: Ints) -> pd.DataFrame:
        now, cells, old = self.block.series, self.block.cells, self.series
        bases = self.cells.sums(old.weight * old.x), cells.sums(now.weight * now.x)
        yardstick, frames = Yardstick.of(self, *bases, linked=self.linked), []
        parts = [(1, now, cells, self.block.variable), *[(-1, old, self.cells, self.variable)] * self.linked]
        for sign, series, own, variable in parts:
            units = np.flatnonzero(np.isin(own.of, chosen))
            columns = {"cell": own.of[units], "unit_id": variable.model.unit_ids[units]}
            frames.append(pd.DataFrame(columns).assign(part=sign * yardstick.parts(series, own, units)))
        return pd.concat(frames).groupby(["cell", "unit_id"], sort=False, as_index=False).sum()


def last_file(estimate: Estimate, wave: Wave) -> Version | None:
    """Return the last wave, if its run kept the columns of a table's cells."""
    last = wave.last and wave.last.file
    return last if last and set(estimate.crossings[0].by) <= set(last.sample.frame) else None


def earlier_blocks(estimate: Estimate, wave: Wave) -> Iterator[Earlier]:
    """Estimate a table on the last wave, as far as its run kept the columns."""
    if (last := last_file(estimate, wave)) is None:
        return
    for variable in estimate.with_units:
        with suppress(SurvdiagError):
            old = Variable.of(estimate.definition, variable.name, last.sample)
            for block in estimate.blocks:
                if block.variable is variable and block.key in old.series and len(old.model.rows):
                    crossing = crossing_of(last, block.crossing.by).relabelled(block.crossing)
                    cells, estimates = crossing.cells(old.model.rows), old.completed(block.key, crossing).estimates
                    yield Earlier(block, old.series[block.key], cells, wave.is_panel, old, estimates)


def leading_units(asked: Sequence[Asked], count: int) -> list[Leading]:
    return [leading_among(before.contributions(chosen), chosen, change, count) for before, chosen, change in asked]


def leading_among(parts: pd.DataFrame, chosen: Ints, change: Floats, count: int) -> Leading:
    """`parts` has a row for each `cell` and `unit_id`. Of equal parts the earlier leads."""
    parts["share"] = divide(parts["part"], pd.Series(change, index=chosen)[parts["cell"]].to_numpy())
    top = parts[np.isfinite(parts["share"]) & (parts["share"] > 0)].sort_values("share", ascending=False, kind="stable")
    found: dict[int, list[tuple[str, float]]] = {cell: [] for cell in chosen.tolist()}
    for cell, unit, part in top.groupby("cell").head(count)[["cell", "unit_id", "part"]].itertuples(index=False):
        found[cell].append((unit, part))
    return list(found.values())
