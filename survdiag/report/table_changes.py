"""Each cell's change since the last released wave, and the units that account for it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, divide
from ..design.variance import Cells
from ..errors import SurvdiagError
from ..gate.targets.table import crossing_of
from ..gate.waves import Wave
from ..tables.estimation import Block, Estimate
from ..tables.series import Series
from ..tables.variable import Variable


@dataclass(frozen=True)
class Earlier:
    """A block's series in the last wave, with its units in this wave's cells. Those of a lost cell are in the last."""

    block: Block
    series: Series
    cells: Cells
    ids: tuple[pd.Index, pd.Index]
    linked: bool
    variable: Variable
    estimates: Floats

    def contributions(self, chosen: Ints) -> pd.DataFrame:
        """Split the change in some cells among units. But for a quantile, a cell's parts add up to its change.

        Where units are not linked, each is set against the last wave's average, and the rest is left to no unit.
        """
        now, cells, old = self.block.series, self.block.cells, self.estimates
        centre, base = old, cells.sums(now.weight * now.x)
        if now.statistic == "total":
            average = divide(old, self.cells.sums(self.series.weight))
            centre, base = 0 * old if self.linked else average, np.ones(cells.count)
        parts = [(1, now, cells, self.ids[0]), *([(-1, self.series, self.cells, self.ids[1])] if self.linked else [])]
        frames = []
        for sign, series, own, ids in parts:
            units = np.flatnonzero(np.isin(own.of, chosen))
            cell = own.of[units]
            gap = series.y[units] - np.nan_to_num(centre)[cell] * series.x[units]
            frames.append(
                pd.DataFrame(
                    {"cell": cell, "unit_id": ids[units], "part": sign * divide(series.weight[units] * gap, base[cell])}
                )
            )
        return pd.concat(frames).groupby(["cell", "unit_id"], sort=False, as_index=False).sum()


def earlier_blocks(estimate: Estimate, wave: Wave) -> Iterator[Earlier]:
    """Estimate a table on the last wave, as far as its run kept the columns."""
    if (
        wave.last is None
        or (last := wave.last.file) is None
        or not set(estimate.crossings[0].by) <= set(last.sample.frame)
    ):
        return
    for variable in (variable for variable in estimate.variables if len(variable.model.rows)):
        with suppress(SurvdiagError):
            old = Variable.of(estimate.definition, variable.name, last.sample)
            ids, linked = (variable.model.unit_ids, old.model.unit_ids), wave.is_panel
            for block in estimate.blocks:
                if block.variable is variable and block.key in old.series and len(old.model.rows):
                    crossing = crossing_of(last, block.crossing.by).relabelled(block.crossing)
                    cells, estimates = crossing.cells(old.model.rows), old.completed(block.key, crossing).estimates
                    yield Earlier(block, old.series[block.key], cells, ids, linked, old, estimates)


def leading_units(earlier: Earlier, chosen: Ints, change: Floats, count: int) -> Sequence[list[tuple[str, float]]]:
    """For each chosen cell, return the units that do most in the direction of its change, with their parts of it."""
    if earlier.block.series.statistic == "quantile":
        return [[] for _ in chosen]
    parts = earlier.contributions(chosen)
    parts["share"] = divide(parts["part"], pd.Series(change, index=chosen)[parts["cell"]].to_numpy())
    top = parts[np.isfinite(parts["share"]) & (parts["share"] > 0)].sort_values("share", ascending=False, kind="stable")
    found: dict[int, list[tuple[str, float]]] = {cell: [] for cell in chosen.tolist()}
    for cell, unit, part in top.groupby("cell").head(count)[["cell", "unit_id", "part"]].itertuples(index=False):
        found[cell].append((unit, part))
    return list(found.values())
