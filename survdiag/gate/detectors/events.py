"""Value, for what has no size: a panel's unit leaves, turns blank or zero, or is filed in another cell.

The units are ranked by their weight in a cell. It is surprising if more of the first ranks are hit than the rate among
the other units, and in earlier waves, accounts for. Arrays run over the rows of the last wave.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...columns import as_numbers
from ..columns import By, ColumnKind
from ..constants import PRIOR_EVENTS, RATE_DEGREES
from ..finding import WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import unit_slips
from ..versions import Version
from ..waves import Wave
from ..wording import recorded


@dataclass(frozen=True)
class Event:
    """What happened to the units that are `hit`, of those `at_risk`. `described` completes one unit's finding."""

    rule: str
    column: str
    hit: Bools
    at_risk: Bools
    rankings: Sequence[Floats]
    described: Callable[[Finding], Finding]


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    """Units that are always taken are peers of each other, since the rest of a sample may rotate."""
    amounts = [name for name in wave.linked if wave.columns[name].kind == ColumnKind.AMOUNT]
    for event in _Register(wave, wave.panel.earlier[0], amounts).events() if amounts else ():
        certain, found = wave.panel.earlier[0].sample.certain, np.full(len(event.hit), -np.inf)
        comparisons = len(event.rankings) * (len(amounts) if event.column in amounts else 1)
        for label, peers in (("certain", certain), ("sampled", ~certain)):
            key, rows = (event.rule, event.column, label, "", ""), np.flatnonzero(peers & event.at_risk)
            yield Memo(key, event.hit[rows].sum(), len(rows))
            earlier = np.sum([(0, 0), *(memo[1:] for memo in wave.remembered(key))], axis=0)
            for ranking in event.rankings:
                units, log_chance = _among_the_first(event.hit[rows], ranking[rows], *earlier)
                found[rows[units]] = np.maximum(found[rows[units]], surprise(log_chance, comparisons))
        for row in np.flatnonzero(found >= least):
            yield event.described(
                Finding(rule=event.rule, column=event.column, surprise=found[row], units=np.array([row]))
            )


def _holds(name: str, by: By) -> bool:
    return name in by


def _among_the_first(hit: Bools, weight: Floats, past_hits: float, past_units: float) -> tuple[Ints, Floats]:
    """Return the units hit, heaviest first. Each has the least chance of any run of first ranks that holds it."""
    units = np.flatnonzero(hit & (weight > 0))
    units = units[np.argsort(-weight[units], kind="stable")]
    ranks = len(weight) - np.searchsorted(np.sort(weight), weight[units])
    units, ranks = units[2 * ranks <= len(weight)], ranks[2 * ranks <= len(weight)]
    count = np.arange(1, len(units) + 1)
    others, among = hit.sum() - count + past_hits + PRIOR_EVENTS, len(weight) - ranks + past_units
    # The rate is an estimate, which makes the count negative binomial. Trying every run costs a factor of k.
    degrees = np.minimum(others, RATE_DEGREES)
    chance = count * special.betainc(count, degrees, ranks / (ranks + among * degrees / others))
    return units, np.minimum.accumulate(np.log(np.maximum(chance, 1e-300))[::-1])[::-1]


@dataclass(frozen=True, eq=False)
class _Register:
    """The `last` wave's units, and what became of them. `amounts` are the linked columns."""

    wave: Wave
    last: Version
    amounts: Sequence[str]

    @cached_property
    def now(self) -> Ints:
        """Each unit's row in this wave, or -1."""
        return self.wave.sample.unit_ids.get_indexer(self.last.sample.unit_ids)

    def before(self, name: str) -> Floats:
        return as_numbers(self.last.sample.frame[name])

    def crossings(self, name: str) -> list[By]:
        kept = set(self.last.sample.frame)
        return [by for by in self.wave.columns[name].crossings if self.wave.is_published(by) and set(by) <= kept]

    @cached_property
    def shares(self) -> dict[tuple[str, By], Floats]:
        """Each unit's share of each amount, in the whole file and in each of its cells."""
        sizes = {name: np.nan_to_num(self.last.sample.weight * np.abs(self.before(name))) for name in self.amounts}
        scopes = [(name, by) for name in self.amounts for by in ((), *self.crossings(name))]
        return {(name, by): sizes[name] * self.last.per_cell_total(by, sizes[name]) for name, by in scopes}

    def heaviest(self, chosen: Callable[[By], object]) -> list[Floats]:
        shares = [share for (_, by), share in self.shares.items() if chosen(by)]
        return [np.max(shares, axis=0)] if shares else []

    def events(self) -> Iterator[Event]:
        wave, now = self.wave, self.now
        rankings = [*self.heaviest(lambda by: not by), *self.heaviest(bool)]
        yield Event("value.exit", "", now < 0, self.in_kept_cells(), rankings, self.left)
        for name in self.amounts:
            value, asked = (np.append(values, np.nan)[now] for values in (wave.raw(name), wave.asked(name)))
            before, rankings = self.before(name), [share for key, share in self.shares.items() if key[0] == name]
            yield Event(
                "value.blank", name, np.isnan(value), (asked == 1) & (np.abs(before) > 0), rankings, self.emptied
            )
            if name in wave.expectations and wave.expectations[name].scale.size is None:
                stopped = (value <= 0) & ~np.isin(value, [*wave.rules.declared_values(name), *wave.codes[name]])
                yield Event("value.zero", name, stopped, (asked == 1) & (before > 0), rankings, self.emptied)
        for name in dict.fromkeys(name for _, by in self.shares for name in by):
            if (moved := wave.panel.moved(name)) is not None:
                moved, rankings = np.append(moved, np.nan)[now], self.heaviest(partial(_holds, name))
                yield Event("value.cell", name, moved == 1, ~np.isnan(moved), rankings, self.refiled)

    def in_kept_cells(self) -> Bools:
        """The units of a cell that is lost whole are that cell's finding."""
        kept = self.last.sample.weight > 0
        for by in self.crossings(WEIGHT):
            cell, labels = self.last.cells(by)
            lost = ~np.isin(labels, self.wave.file.cells(by)[1]) & (
                np.bincount(cell[cell >= 0], minlength=len(labels)) > 1
            )
            kept &= ~np.append(lost, False)[cell]
        return kept

    def left(self, found: Finding) -> Finding:
        name = max(self.shares, key=lambda key: self.shares[key][found.units[0]])[0]
        was = recorded(self.before(name)[found.units[0]])
        return replace(
            found,
            clause="that weighed heavily in the last wave, and left",
            undo=Undo.BRING_BACK,
            edit=Edit(WEIGHT, found.units, np.zeros(1)),
            absent=True,
            details=(f"{name} was {was} in the last wave, and the unit is now absent",),
        )

    def emptied(self, found: Finding) -> Finding:
        name, units, was = found.column, self.now[found.units], self.before(found.column)[found.units]
        expected = self.wave.expectations[name].expected[units] if name in self.wave.expectations else was
        expected, blank = np.where(expected * was > 0, expected, was), found.rule == "value.blank"
        return replace(
            found,
            clause=f"whose {name} was large in the last wave, and is now {'blank' if blank else 'zero or less'}",
            undo=Undo.EXPECTED,
            edit=Edit(name, units, expected),
            units=units,
            details=(f"{name} was {recorded(was[0])} in the last wave, and is now blank",) * blank,
            slips=() if blank else unit_slips(self.wave.numbers[name][units], expected),
        )

    def refiled(self, found: Finding) -> Finding:
        name, units = found.column, self.now[found.units]
        (codes, labels), (old_codes, old_labels) = self.wave.file.cells((name,)), self.last.cells((name,))
        was = old_labels[old_codes[found.units[0]]]
        return replace(
            found,
            clause=f"that weighed heavily in a cell, and now has another {name}",
            undo=Undo.EXPECTED,
            edit=Edit(name, units, self.last.values(name, found.units)),
            units=units,
            details=(f"{name} is {labels[codes[units[0]]]}, and was {was} in the last wave",),
        )
