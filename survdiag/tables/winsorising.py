"""Robust totals from the conditional bias, and the winsorised values that add up to them.

Beaumont, Haziza and Ruiz-Gazen (2013), "A unified approach to robust estimation in finite population sampling", and
Favre-Martinoz, Haziza and Beaumont (2015), "A method of determining the winsorization threshold, with an application
to domain estimation".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, blocks, compact, divide
from ..design.joint import JointProbabilities
from ..design.sample import Sample
from ..design.variance import Cells
from ..errors import InputError, refuse
from ..merging import Range
from .completed import Part
from .series import Series

_AT_ONCE = 2**22
_ROUNDING = 1e-12


class Winsorised(NamedTuple):
    """Each unit's value, and each cell's threshold on the weighted values. That is NaN where nothing changes."""

    values: Floats
    threshold: Floats


class Cut(NamedTuple):
    """How each cell is winsorised. Its weighted values times its `sign` are cut above its `threshold`.

    A total that is to rise has its lowest values raised, which mirrors the usual case.
    """

    sign: Floats
    threshold: Floats

    def excess(self, series: Series, cells: Cells) -> Floats:
        return np.fmax(self.sign[cells.of] * (series.weight * series.y) - self.threshold[cells.of], 0)

    def applied(self, series: Series, cells: Cells) -> Winsorised:
        change = self.sign[cells.of] * cut_parts(series) * self.excess(series, cells) / series.weight
        return Winsorised(series.y - change, self.sign * self.threshold)


def winsorised(part: Part, *, to_margin: bool) -> Winsorised:
    """Winsorise each cell to its robust total. With `to_margin`, they add up to the robust total of all cells."""
    series, cells, weighted = part.series, part.cells, part.series.weight * part.series.y
    if not len(weighted) or (part.sample.weight[part.sample.weight > 0] == 1).all():
        return Winsorised(series.y, np.full(cells.count, np.nan))
    whole = _extreme_biases(part, Cells(np.zeros(len(weighted), dtype=np.intp), 1), weighted) if to_margin else None
    sign, amount = robust_changes(_extreme_biases(part, cells, weighted), whole, cells.sums(np.abs(weighted)))
    threshold = thresholds(cells, sign[cells.of] * weighted, cut_parts(series), amount)
    return Cut(sign, threshold).applied(series, cells)


def robust_changes(biases: Range, whole: Range | None, size: Floats) -> tuple[Floats, Floats]:
    """Return each cell's sign and the amount to cut, from its extreme biases and perhaps those of the `whole`."""
    change: Floats = -(biases.least + biases.greatest) / 2
    if whole is not None:
        reach = np.maximum(biases.greatest, -biases.least)
        change = _adding_up(change, float(-(whole.least + whole.greatest)[0] / 2), reach)
    change[np.abs(change) <= _ROUNDING * size] = 0
    return np.where(change > 0, -1.0, 1.0), np.abs(change)


def cut_parts(series: Series) -> Floats:
    """No weight can stand for another value than 0, and a unit stands for itself whatever its value."""
    return np.where(series.y != 0, np.maximum(1 - 1 / series.weight, 0), 0)


def no_robust_total(error: InputError) -> InputError:
    cause, remedy = error.problems[0].cause, error.problems[0].remedy
    return refuse(f"A robust total needs joint inclusion probabilities. {cause}", remedy)


def _joint(sample: Sample) -> JointProbabilities:
    try:
        return sample.joint
    except InputError as error:
        raise no_robust_total(error) from None


def _extreme_biases(part: Part, cells: Cells, weighted: Floats) -> Range:
    """Return each cell's least and greatest conditional bias, over the whole sample.

    A unit outside a cell has one too: by being drawn, it took a place from those inside.
    """
    drawn = np.flatnonzero(part.sample.weight > 0)
    joint, units = _joint(part.sample).restrict(drawn), np.searchsorted(drawn, part.rows)
    cell, values = np.full(len(drawn), -1), np.zeros(len(drawn))
    cell[units], values[units] = cells.of, weighted
    least, greatest, strata = np.full(cells.count, np.inf), np.full(cells.count, -np.inf), np.zeros(cells.count)
    for block in joint.blocks:
        size, own = len(block.positions), cell[block.positions]
        alone = (replace(block, positions=np.arange(size)),)
        stratum = replace(joint, probability=joint.probability[block.positions], blocks=alone)
        present = compact(own[own >= 0])[1]
        strata[present] += 1
        for some in (present[chosen] for chosen in blocks(len(present), max(_AT_ONCE // size, 1))):
            bias = stratum.times((own[:, np.newaxis] == some) * values[block.positions, np.newaxis])
            least[some] = np.minimum(least[some], bias.min(axis=0))
            greatest[some] = np.maximum(greatest[some], bias.max(axis=0))
    elsewhere = strata < len(joint.blocks)
    return Range(np.where(elsewhere, np.minimum(least, 0), least), np.where(elsewhere, np.fmax(greatest, 0), greatest))


def _adding_up(change: Floats, wanted: float, reach: Floats) -> Floats:
    """Bring the cells' changes to a sum, by least squares with a weight for each cell.

    Cells are usually cut by more than their margin. Those that were then give back in proportion, as far as that
    goes. The rest is shared by each cell's `reach`, its largest bias, so a census cell never moves.
    """
    gap = wanted - change.sum()
    excess = np.where(change * gap < 0, change, 0)
    if excess.any():
        change = change - excess * min(-gap / excess.sum(), 1)
    return change + (wanted - change.sum()) * reach / reach.sum() if reach.any() else change


def thresholds(cells: Cells, values: Floats, part_cut: Floats, amount: Floats) -> Floats:
    """Solve sum(part_cut * max(values - K, 0)) = amount in each cell, as Dalén and Tambay's winsorising does.

    Cutting only the j largest gives a K that is too low, but for the right j. So K is the greatest of them.
    """
    threshold = np.full(cells.count, np.nan)
    units = np.flatnonzero((part_cut > 0) & (amount > 0)[cells.of])
    for cell, places in cells.take(units).occupied():
        own = units[places][np.argsort(-values[units[places]])]
        threshold[cell] = divide(np.cumsum(part_cut[own] * values[own]) - amount[cell], np.cumsum(part_cut[own])).max()
    return threshold
