"""The joint probabilities of a file in partitions, from a few numbers for each stratum or PSU.

Off its diagonal, every scheme's K is a sum of terms `sign * f_i f_k` over the pairs of units in one group. The factors
f form geometric series, so a task works them out for its own rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints, compact, divide, sums
from ...design.declaration import Design
from ...design.joint import Midzuno, are_equal, series_terms, within_psu
from ...design.schemes import (
    draws_psus,
    inclusion_probabilities,
    lonely_factors,
    require_inverse_probabilities,
    scheme_of,
)
from ...design.stages import Stage
from ...errors import refuse
from ..frames import PartitionedFrame
from ..scratch import Scratch
from .excerpt import Binding, on_rows
from .pairs import Level, Pairs, Series
from .shelf import Shelf
from .stages import Groups
from .variances import BoundRows

Probabilities = Callable[[BoundRows], tuple[Ints, Floats]]
"""Gives each row's group, and its probability there."""


class _Draws(NamedTuple):
    """Of the probabilities below 1 in each group: their count, the sum of their distances from 1, and their range."""

    drawn: Floats
    slack: Floats
    least: Floats
    greatest: Floats

    @classmethod
    def of(cls, group: Ints, probability: Floats, count: int) -> "_Draws":
        group, probability = group[probability < 1], probability[probability < 1]
        least, greatest = np.ones(count), np.zeros(count)
        np.minimum.at(least, group, probability)
        np.maximum.at(greatest, group, probability)
        return cls(1.0 * np.bincount(group, minlength=count), sums(group, 1 - probability, count), least, greatest)

    @classmethod
    def in_file(cls, binding: Binding, file: PartitionedFrame, read: Probabilities, count: int) -> "_Draws":
        whole = cls.of(np.empty(0, dtype=np.intp), np.empty(0), count)
        for groups, own in file.each(partial(on_rows, binding, partial(_own_draws, read)), "reading probabilities"):
            for join, all_groups, these in zip((np.add, np.add, np.minimum, np.maximum), whole, own, strict=True):
                all_groups[groups] = join(all_groups[groups], these)
        return whole


def _own_draws(read: Probabilities, bound: BoundRows) -> tuple[Ints, _Draws]:
    group, probability = read(bound)
    codes, present = compact(group)
    return present, _Draws.of(codes, probability, len(present))


@dataclass(frozen=True, eq=False)
class _FixedSize:
    """The factors of `joint.fixed_size` in every group. One that is `unequal` takes Hajek's series."""

    scale: Shelf
    unequal: Shelf
    terms: int

    @classmethod
    def of(cls, draws: _Draws, scratch: Scratch, *, hajek: bool = False) -> "_FixedSize":
        unequal = (draws.drawn > 1) & (hajek | ~are_equal(draws.least, draws.greatest))
        scale = np.where(draws.drawn > 1, divide(1, np.where(unequal, draws.slack, draws.drawn - 1)), 0)
        ratio = min(((1 - draws.least) ** 2 * scale)[unequal].max(initial=0), 0.5)
        terms = series_terms(ratio) - 1 if scale.any() else 0
        return cls(Shelf.of(np.sqrt(scale), scratch), Shelf.of(unequal, scratch), terms)

    def series(self, group: Ints, probability: Floats) -> Series:
        slack, scale, unequal = 1 - probability, self.scale()[group], self.unequal()[group]
        return Series(-1.0, np.where(unequal, slack, np.sqrt(slack)) * scale, unequal * slack * scale, self.terms)


def pairs_of(binding: Binding, file: PartitionedFrame) -> Pairs:
    """Do as `joint_probabilities` does, in one pass, or two for a sample in two stages."""
    design, first, scratch = binding.design, binding.stages[0], file.scratch
    if design.joint_probabilities is not None:
        raise refuse("A matrix of joint probabilities needs the file in memory", "Leave partition_rows out.")
    require_inverse_probabilities(binding.weighting.least)
    stage = first.at(np.empty(0, dtype=np.intp))
    by_psu = draws_psus(design, stage)
    count = len(stage.stratum if by_psu else stage.sampled)
    draws = _Draws.in_file(binding, file, partial(_in_psus if by_psu else _in_strata, design), count)
    # Two stand-ins for each group have its extremes, which are all that the choice of a scheme depends on.
    extremes, twice = np.maximum(draws.least, [draws.least, draws.greatest]).ravel(), np.tile(np.arange(count), 2)
    stand_ins = replace(stage, cluster=twice) if by_psu else replace(stage, cluster=None, stratum=twice)
    scheme = scheme_of(design, [stand_ins] * len(binding.stages), extremes)
    levels: Callable[[BoundRows], Iterator[Level]] = _independent
    if scheme.name == "midzuno":
        everyone = Groups(Shelf.of(np.ones(1, dtype=bool), scratch), 1)
        # The greatest may be 1, of a unit that was not drawn or was certain.
        known = np.append(extremes[extremes < 1], [1.0] * int(draws.drawn.sum() < binding.size))
        levels = partial(_midzuno, design, everyone, Midzuno.of(known, binding.size, design.population_size or 0))
    elif scheme.first_stage is not None:
        levels = _Clustered.of(binding, file, stage, scheme.first_stage[:count], draws.least).levels
    elif scheme.name != "poisson":
        levels = partial(
            _stratified, design, first.strata, _FixedSize.of(draws, scratch, hajek=design.sampling == "hajek")
        )
    lonely = lonely_factors(design, stand_ins, scheme, extremes)
    adjusted = None if lonely is None else Shelf.of(lonely, scratch)
    return Pairs(scheme.name, scheme.assumption, design, levels, adjusted, scratch)


def _in_strata(design: Design, bound: BoundRows) -> tuple[Ints, Floats]:
    return bound.stages[0].row_stratum, inclusion_probabilities(design, bound.stages[0], bound.weight)


def _in_psus(design: Design, bound: BoundRows) -> tuple[Ints, Floats]:
    assert bound.stages[0].cluster is not None
    return bound.stages[0].cluster, inclusion_probabilities(design, bound.stages[0], bound.weight)


def _within_psus(design: Design, chosen: Shelf, bound: BoundRows) -> tuple[Ints, Floats]:
    psu, probability = _in_psus(design, bound)
    return psu, within_psu(probability, chosen()[psu])


def _independent(bound: BoundRows) -> Iterator[Level]:
    yield from ()


def _midzuno(design: Design, everyone: Groups, scheme: Midzuno, bound: BoundRows) -> Iterator[Level]:
    (first, ratio), ones = scheme.series(_in_strata(design, bound)[1]), np.ones(len(bound.weight))
    series = Series(1.0, ones, ones, 1), Series(-1.0, first * np.sqrt(scheme.scale), ratio, scheme.terms)
    yield Level(everyone, np.zeros(len(ones), dtype=np.intp), series)


def _stratified(design: Design, strata: Groups, draws: _FixedSize, bound: BoundRows) -> Iterator[Level]:
    stratum, probability = _in_strata(design, bound)
    if draws.terms:
        yield Level(strata, stratum, (draws.series(stratum, probability),))


@dataclass(frozen=True, eq=False)
class _Clustered:
    """The factors of `joint.clustered`: the draw of `psus`, `chosen` with these probabilities, and then of units."""

    binding: Binding
    chosen: Shelf
    psus: _FixedSize
    units: _FixedSize | None

    @classmethod
    def of(
        cls, binding: Binding, file: PartitionedFrame, stage: Stage, first_stage: Floats, least: Floats
    ) -> "_Clustered":
        """`least` is the least probability of a unit in each PSU."""
        chosen = Shelf.of(first_stage, file.scratch)
        psus = _FixedSize.of(_Draws.of(stage.stratum, first_stage, len(stage.sampled)), file.scratch)
        if (within_psu(least, first_stage) == 1).all():
            return cls(binding, chosen, psus, None)
        within = _Draws.in_file(binding, file, partial(_within_psus, binding.design, chosen), len(first_stage))
        return cls(binding, chosen, psus, _FixedSize.of(within, file.scratch))

    def levels(self, bound: BoundRows) -> Iterator[Level]:
        first, stratum = self.binding.stages[0], bound.stages[0].row_stratum
        psu, within = _within_psus(self.binding.design, self.chosen, bound)
        chosen = self.chosen()[psu]
        between = self.psus.series(stratum, chosen)
        if between.terms:
            yield Level(first.strata, stratum, (between,))
        shared = np.sqrt(1 - chosen - between.diagonal)
        inner = [self.units.series(psu, within)] if self.units else []
        scaled = (series._replace(first=series.first * np.sqrt(chosen)) for series in inner)
        assert first.clusters is not None
        yield Level(first.clusters, psu, (Series(1.0, shared, shared, 1), *scaled))
