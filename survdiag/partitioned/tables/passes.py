"""The passes that estimate any number of series in their cells. All share one, and quantiles take a few more."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ...arrays import Floats, Ints, divide
from ...design.variance import Cells
from ...merging import Range
from ...tables.completed import Part
from ...tables.definition import Statistic
from ...tables.series import Figures, Woodruff
from ..design.sample import Excerpt, PartitionedSample
from ..design.variances import Tallies
from .bins import Bins, Shares, Split, Splitting, ranges, reach_of
from .merged import Largest, Makeup, Merged, Precision, Sums

Key = TypeVar("Key", bound=Hashable)
PartsIn = Callable[[Excerpt], Iterable[tuple[Key, Part]]]
"""Gives the same series for every excerpt, with the same cells, though some have no unit. It goes to the workers."""

# What one pass may bring back for all quantiles, and how finely it cuts one bin.
PARTS_A_PASS, FEWEST_PARTS, MOST_PARTS = 2**18, 16, 2**13


class _Needs(NamedTuple):
    variances: bool
    lines: bool
    makeup: bool
    largest: int


class _Tally(NamedTuple):
    sums: Sums
    makeup: Makeup | None
    values: Range | None
    weights: Range | None
    of_design: dict[str, Any]


def measure(
    sample: PartitionedSample,
    parts_in: PartsIn[Key],
    doing: str,
    *,
    variances: bool = True,
    lines: bool = True,
    makeup: bool = True,
    largest: int = 1,
    effects: bool = False,
) -> dict[Key, Merged]:
    """Estimate some series, with as much beside as is asked for.

    Args:
        lines: With the variances, also what a table's lines need: each cell's PSUs, and a share's interval.
        makeup: The cells' sizes, with the `largest` units of each.
        effects: What it takes to give each unit's effect on a quantile.
    """
    tallies = sample.gather(partial(_tallies, parts_in, _Needs(variances, lines, makeup, largest)), doing)
    passes, found, of_design = Passes(sample, parts_in, doing), dict[Key, Merged](), {}
    heaviest: dict[Key, Floats] = {}
    for (key, statistic, q), tally in tallies.items():
        found[key], of_design[key] = Merged(statistic, q or np.nan, tally.sums, None, tally.makeup), tally.of_design
        if tally.values and tally.weights:
            cells = Cells(np.arange(len(tally.sums.n)), len(tally.sums.n))
            found[key] = replace(found[key], bins=Bins.of(cells, tally.values, tally.sums.below, tally.sums.n))
            heaviest[key] = tally.weights.greatest
        elif variances:
            found[key] = replace(found[key], known_precision=_precision(sample, found[key], tally.of_design))
    quantiles = {key: found[key] for key in heaviest}
    wanted = {key: [_near(own, heaviest[key])] for key, own in quantiles.items()}
    for key, shares in passes.of_heavy_units(quantiles, heaviest) if effects else ():
        wanted[key] += shares
    quantiles = passes.narrowed(quantiles, wanted)
    if variances and quantiles:
        quantiles = passes.with_intervals(quantiles, wanted, of_design)
    return found | {key: replace(own, bins=_bins(own).coarse_but_for(wanted[key])) for key, own in quantiles.items()}


def _tallies(
    parts_in: PartsIn[Key], needs: _Needs, excerpt: Excerpt
) -> dict[tuple[Key, Statistic, float | None], _Tally]:
    found = {}
    for key, part, design in _with_tallies(parts_in, excerpt):
        series, cells, is_quantile = part.series, part.cells, part.series.statistic == "quantile"
        values, weights = (ranges(cells, series.y), ranges(cells, series.weight)) if is_quantile else (None, None)
        makeup = _makeup(part, needs.largest) if needs.makeup else None
        tally = _Tally(
            Sums.of(series, cells), makeup, values, weights, _of_design(part, design, needs) if needs.variances else {}
        )
        found[key, series.statistic, series.q if is_quantile else None] = tally
    return found


def _with_tallies(parts_in: PartsIn[Key], excerpt: Excerpt) -> Iterator[tuple[Key, Part, Tallies]]:
    """The series of one variable have the same rows, and share the design's work on them."""
    tallies = None
    for key, part in parts_in(excerpt):
        if tallies is None or part.rows is not tallies.domain.rows:
            tallies = excerpt.tallies(part.rows)
        yield key, part, tallies


def _makeup(part: Part, largest: int) -> Makeup:
    series, cells, rows, sample = part
    amounts, uncertain = series.amounts, cells.sums(1.0 * ~sample.enumerated[rows])
    extent = series.extent(cells, sample.certain[rows])
    return Makeup(extent, uncertain, cells.sums(amounts), Largest.of(largest, cells.of, amounts))


def _of_design(part: Part, tallies: Tallies, needs: _Needs) -> dict[str, Any]:
    series, cells, weighted = part.series, part.cells, part.series.weight * part.series.y
    found: dict[str, Any] = {"psus": tallies.psus(cells)} if needs.lines else {}
    if series.statistic == "quantile" or (series.statistic == "proportion" and needs.lines):
        found["degrees"] = tallies.cell_degrees(cells)
    if series.statistic == "total":
        found["variance"] = tallies.of_cells(cells, weighted)
    elif series.statistic != "quantile":
        found["variance"] = tallies.of_cell_ratios(cells, weighted, series.weight * series.x)
    return found


def _precision(sample: PartitionedSample, merged: Merged, tallies: Mapping[str, Any]) -> Precision:
    design = sample.variances
    variance = (design.of_cells if merged.statistic == "total" else design.of_cell_ratios)(tallies["variance"])
    found = Precision(Figures.normal(merged.estimates, variance), _psus(sample, tallies), sample.has_later_stages)
    if "degrees" not in tallies:
        return found
    of_logit = design.of_cell_logits(tallies["variance"], found.figures.std_error**2)
    return found._replace(degrees=design.cell_degrees(tallies["degrees"]), logit_variance=of_logit)


def _psus(sample: PartitionedSample, tallies: Mapping[str, Any]) -> Ints | None:
    return sample.variances.psus(tallies["psus"]) if "psus" in tallies else None


def _bins(merged: Merged) -> Bins:
    assert merged.bins is not None
    return merged.bins


def _heavy(merged: Merged) -> Floats:
    """With this limit on a weight, a cell has few units above it, and few within the reach of any other."""
    return divide(merged.sums.below, np.sqrt(merged.sizes))


def _near(merged: Merged, heaviest: Floats) -> Shares:
    """Return the stretch in which a quantile stays, whatever becomes of any one unit that is not heavy."""
    share = divide(np.minimum(heaviest, _heavy(merged)), merged.sums.below)
    return Shares.of_cells(merged.q - share, merged.q + share)


@dataclass(frozen=True)
class Passes(Generic[Key]):
    """The further passes of some quantiles."""

    sample: PartitionedSample
    parts_in: PartsIn[Key]
    doing: str

    def _gather(self, work: Callable[[Any, Part, Tallies], Any], given: Mapping[Key, Any]) -> dict[Key, Any]:
        return self.sample.gather(partial(_of_some, self.parts_in, work, given), self.doing) if given else {}

    def narrowed(self, quantiles: Mapping[Key, Merged], wanted: Mapping[Key, list[Shares]]) -> dict[Key, Merged]:
        """Split bins until the wanted shares all lie in bins of no width."""
        bins = {key: _bins(own) for key, own in quantiles.items()}
        while wide := {key: places for key in bins if len(places := bins[key].too_wide(wanted[key]))}:
            parts = int(np.clip(PARTS_A_PASS // sum(map(len, wide.values())), FEWEST_PARTS, MOST_PARTS))
            splittings = {key: Splitting(bins[key].take(places), parts) for key, places in wide.items()}
            for key, split in self._gather(_split, splittings).items():
                others = np.delete(np.arange(len(bins[key].n)), wide[key])
                bins[key] = bins[key].take(others).united(splittings[key].result(split))
        return {key: replace(own, bins=bins[key]) for key, own in quantiles.items()}

    def of_heavy_units(
        self, quantiles: Mapping[Key, Merged], heaviest: Mapping[Key, Floats]
    ) -> Iterator[tuple[Key, list[Shares]]]:
        """Yield the shares that each quantile moves to without one of its heavy units."""
        limits = {key: _heavy(own) for key, own in quantiles.items() if (heaviest[key] > _heavy(own)).any()}
        for key, found in self._gather(_heavy_units, limits).items():
            cell, weight = map(np.concatenate, zip(*found, strict=True))
            reach = reach_of(weight / quantiles[key].sums.below[cell], quantiles[key].q)
            yield key, [Shares(cell, share, share) for share in reach]

    def with_intervals(
        self, quantiles: Mapping[Key, Merged], wanted: Mapping[Key, list[Shares]], tallies: Mapping[Key, Any]
    ) -> dict[Key, Merged]:
        design, known = self.sample.variances, dict[Key, tuple[Woodruff, Ints]]()
        estimates = {key: own.estimates for key, own in quantiles.items()}
        for key, (below, tally) in self._gather(_at_or_below, estimates).items():
            degrees, share = design.cell_degrees(tallies[key]["degrees"]), divide(below, quantiles[key].sums.below)
            known[key] = Woodruff.of(share, design.of_cell_ratios(tally), degrees), degrees
        ends = {key: [Shares.of_cells(end, end) for end in woodruff.ends] for key, (woodruff, _) in known.items()}
        found = self.narrowed(quantiles, {key: wanted[key] + ends[key] for key in ends})
        for key, (woodruff, degrees) in known.items():
            figures = woodruff.figures(_bins(found[key]).distribution, estimates[key])
            psus, later = _psus(self.sample, tallies[key]), self.sample.has_later_stages
            found[key] = replace(found[key], known_precision=Precision(figures, psus, later, degrees, None, woodruff))
        return found


def _of_some(
    parts_in: PartsIn[Key], work: Callable[[Any, Part, Tallies], Any], given: Mapping[Key, Any], excerpt: Excerpt
) -> dict[Key, Any]:
    parts = _with_tallies(parts_in, excerpt)
    return {key: work(given[key], part, tallies) for key, part, tallies in parts if key in given}


def _split(splitting: Splitting, part: Part, _: Tallies) -> Split:
    return splitting.of(part.cells, part.series.y, part.series.weight)


def _heavy_units(limit: Floats, part: Part, _: Tallies) -> list[tuple[Ints, Floats]]:
    heavy = part.series.weight > limit[part.cells.of]
    return [(part.cells.of[heavy], part.series.weight[heavy])]


def _at_or_below(quantiles: Floats, part: Part, tallies: Tallies) -> tuple[Floats, Any]:
    below = part.series.at_or_below(part.cells, quantiles)
    return part.cells.sums(below), tallies.of_cell_ratios(part.cells, below, part.series.weight)


def exchanged(
    sample: PartitionedSample,
    parts_in: PartsIn[Key],
    known: Mapping[Key, Merged],
    gone: Mapping[Key, Part],
    come: Mapping[Key, Part],
    doing: str,
) -> dict[Key, Merged]:
    """Estimate some series in a `sample` that differs from a `known` one by a few units. That seldom takes a pass."""
    found = {}
    for key, new in come.items():
        old, own = gone[key], known[key]
        sums, bins = own.sums.exchanged(Sums.of(old.series, old.cells), Sums.of(new.series, new.cells)), own.bins
        for part, sign in ((old, -1), (new, 1)):
            bins = bins and bins.with_units(part.cells, part.series.y, part.series.weight, sign)
        found[key] = Merged(own.statistic, own.q, sums, bins)
    quantiles = {key: own for key, own in found.items() if own.bins}
    wanted = {key: [Shares.of_cells(*np.full((2, len(own.sizes)), own.q))] for key, own in quantiles.items()}
    return found | Passes(sample, parts_in, doing).narrowed(quantiles, wanted)
