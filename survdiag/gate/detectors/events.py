"""Value, for what has no size: a panel's unit leaves, turns blank or zero, or is filed in another cell.

The units are ranked by their weight in a cell. It is surprising if more of the first ranks are hit than the rate among
the other units, and in earlier waves, accounts for. Arrays run over the rows of the last wave.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from ...columns import as_numbers, as_text
from ...design.sample import Sample
from ...merging import Top
from ..columns import By, ColumnKind
from ..constants import MOST_RANKED, PRIOR_EVENTS, RATE_DEGREES
from ..finding import NO_UNITS, WEIGHT, Edit, Finding, Memo, Undo, surprise
from ..slips import unit_slips
from ..versions import Version
from ..waves import Columns, Wave
from ..wording import recorded

Scope = tuple[str, By]


class Event(NamedTuple):
    """What happened to the units that are `hit`, of those `at_risk`."""

    rule: str
    column: str
    hit: Bools
    at_risk: Bools
    rankings: Sequence[Floats]


class _Peers(NamedTuple):
    """So many `units` were at risk, with so many `hits`. The `first` of each ranking carry whether they were hit."""

    hits: int
    units: int
    first: tuple[Top, ...]


def detect(wave: Wave, least: float) -> Iterator[Finding | Memo]:
    amounts = [name for name in wave.linked if wave.columns[name].kind == ColumnKind.AMOUNT]
    if not amounts:
        return
    last, register = _registered(wave, amounts)
    found: dict[tuple[str, str], dict[int, float]] = {}
    for (rule, column, label), peers in last.gather(
        partial(_ranked, register), "following the last wave's units"
    ).items():
        key, own = (rule, column, label, "", ""), found.setdefault((rule, column), {})
        yield Memo(key, peers.hits, peers.units)
        earlier = np.sum([(0, 0), *(memo[1:] for memo in wave.remembered(key))], axis=0)
        comparisons = len(peers.first) * (len(amounts) if column in amounts else 1)
        for first in peers.first:
            rows, log_chance = _among_the_first(peers, first, *earlier)
            surprises = surprise(log_chance, comparisons)
            for row, size in zip(rows[surprises >= least].tolist(), surprises[surprises >= least], strict=True):
                own[row] = max(own.get(row, -np.inf), size)
    yield from _findings(wave, last, register, {event: own for event, own in found.items() if own})


def _ranked(register: Callable[[Sample], "_Register"], last: Sample) -> dict[tuple[str, str, str], _Peers]:
    """Units that are always taken are peers of each other, since the rest of a sample may rotate."""
    found, positions = {}, last.positions
    for event in register(last).events():
        for label, peers in (("certain", last.certain), ("sampled", ~last.certain)):
            hit = event.hit[places := np.flatnonzero(peers & event.at_risk)]
            first = tuple(Top.of(MOST_RANKED, ranking[places], positions[places], hit) for ranking in event.rankings)
            found[event.rule, event.column, label] = _Peers(int(hit.sum()), len(places), first)
    return found


def _among_the_first(peers: _Peers, first: Top, past_hits: float, past_units: float) -> tuple[Ints, Floats]:
    """Return the units hit, heaviest first. Each has the least chance of any run of first ranks that holds it."""
    weight = first.values
    # Where the ranking is cut short, the rank of those that tie with its last is not known.
    units = np.flatnonzero(first.carried[0] & (weight > (weight[-1] if len(weight) < peers.units else 0)))
    ranks = np.searchsorted(-weight, -weight[units], side="right")
    units, ranks = units[2 * ranks <= peers.units], ranks[2 * ranks <= peers.units]
    count = np.arange(1, len(units) + 1)
    others, among = peers.hits - count + past_hits + PRIOR_EVENTS, peers.units - ranks + past_units
    # The rate is an estimate, which makes the count negative binomial. Trying every run costs a factor of k.
    degrees = np.minimum(others, RATE_DEGREES)
    chance = count * special.betainc(count, degrees, ranks / (ranks + among * degrees / others))
    return first.rows[units], np.minimum.accumulate(np.log(np.maximum(chance, 1e-300))[::-1])[::-1]


def _registered(wave: Wave, amounts: Sequence[str]) -> tuple[Sample, Callable[[Sample], "_Register"]]:
    """Return the last wave, and a function that says what became of any of its units."""
    file = wave.linked_waves[0]

    def crossings(name: str) -> list[By]:
        return [
            by for by in wave.columns[name].crossings if wave.is_published(by) and set(by) <= set(file.sample.frame)
        ]

    file.know_cells([(), *crossings(WEIGHT)])
    scopes = [(name, by) for name in amounts for by in ((), *crossings(name))]
    totals, counts = file.sample.gather(partial(_totals, scopes, crossings(WEIGHT)), "adding up the last wave")
    # The units of a cell that is lost whole are that cell's finding.
    lost = {by: ~np.isin(file.cells(by)[1], wave.file.cells(by)[1]) & (count > 1) for by, count in counts.items()}
    labelled = list(dict.fromkeys(name for _, by in scopes for name in by))
    last, now = wave.in_last_wave(partial(_fates, amounts, labelled))
    return last, partial(_Register.of, totals, lost, now)


def _sizes(last: Sample, name: str) -> Floats:
    return np.nan_to_num(last.weight * np.abs(as_numbers(last.frame[name])))


def _totals(
    scopes: Sequence[Scope], crossings: Sequence[By], last: Sample
) -> tuple[dict[Scope, Floats], dict[By, Floats]]:
    file = Version(last)
    counts = {by: file.cell_sizes(by, np.ones(len(last.weight)))[1:] for by in crossings}
    return {(name, by): file.cell_sizes(by, _sizes(last, name)) for name, by in scopes}, counts


def _fates(amounts: Sequence[str], labelled: Sequence[str], wave: Wave) -> Columns:
    """Give each unit its row, and for each event 1 if it was hit, 0 if not, and NaN if it could not be."""
    found = {"row": 1.0 * wave.sample.positions}
    for name in amounts:
        value, asked, predictor = wave.raw(name), wave.asked(name), wave.predictor(name)
        found[f"value.blank {name}"] = np.where(asked, np.isnan(value), np.nan)
        if predictor and predictor.scale.size is None:
            stopped = (value <= 0) & ~np.isin(value, [*wave.rules.declared_values(name), *wave.codes[name]])
            found[f"value.zero {name}"] = np.where(asked, stopped, np.nan)
    return found | {f"value.cell {name}": moved for name in labelled if (moved := wave.panel.moved(name)) is not None}


@dataclass(frozen=True, eq=False)
class _Register:
    """Some of the `last` wave's units, and their `fates`. `totals` and `lost` cells are the whole wave's."""

    totals: Mapping[Scope, Floats]
    lost: Mapping[By, Bools]
    fates: Columns
    last: Version

    @classmethod
    def of(
        cls, totals: Mapping[Scope, Floats], lost: Mapping[By, Bools], now: Callable[[Sample], Columns], last: Sample
    ) -> "_Register":
        return cls(totals, lost, now(last), Version(last))

    def before(self, name: str) -> Floats:
        return as_numbers(self.last.sample.frame[name])

    @cached_property
    def shares(self) -> dict[Scope, Floats]:
        """Each unit's share of each amount, in the whole file and in each of its cells."""
        return {
            (name, by): _sizes(self.last.sample, name) * self.last.per_total(by, own)
            for (name, by), own in self.totals.items()
        }

    def heaviest(self, chosen: Callable[[By], object]) -> list[Floats]:
        shares = [share for (_, by), share in self.shares.items() if chosen(by)]
        return [np.max(shares, axis=0)] if shares else []

    def events(self) -> Iterator[Event]:
        kept, fates = self.last.sample.weight > 0, dict(self.fates)
        for by, lost in self.lost.items():
            kept &= ~np.append(lost, False)[self.last.cells(by)[0]]
        rankings = [*self.heaviest(lambda by: not by), *self.heaviest(bool)]
        yield Event("value.exit", "", np.isnan(fates.pop("row")), kept, rankings)
        for event, fate in fates.items():
            (rule, name), at_risk = event.split(" ", 1), ~np.isnan(fate)
            if rule == "value.cell":
                rankings = self.heaviest(partial(_holds, name))
            else:
                rankings, before = [share for key, share in self.shares.items() if key[0] == name], self.before(name)
                at_risk &= (np.abs(before) if rule == "value.blank" else before) > 0
            yield Event(rule, name, fate == 1, at_risk, rankings)


def _holds(name: str, by: By) -> bool:
    return name in by


def _findings(
    wave: Wave,
    last: Sample,
    register: Callable[[Sample], _Register],
    found: Mapping[tuple[str, str], Mapping[int, float]],
) -> Iterator[Finding]:
    if not found:
        return
    rows = np.unique(np.concatenate([NO_UNITS, *map(list, found.values())]))
    sample, places = last.holding(rows)
    before = register(sample)
    now = np.nan_to_num(before.fates["row"][places]).astype(np.intp)
    part, there = wave.holding(now)
    for (rule, name), own in found.items():
        for row in sorted(own):
            k, finding = np.searchsorted(rows, [row]), Finding(rule=rule, column=name, surprise=own[row])
            if rule == "value.exit":
                yield _left(replace(finding, units=rows[k]), before, places[k])
            else:
                described = _refiled if rule == "value.cell" else _emptied
                yield described(replace(finding, units=now[k]), part, there[k], before, places[k])


def _left(found: Finding, register: _Register, place: Ints) -> Finding:
    name = max(register.shares, key=lambda key: register.shares[key][place[0]])[0]
    return replace(
        found,
        clause="that weighed heavily in the last wave, and left",
        undo=Undo.BRING_BACK,
        edit=Edit(WEIGHT, found.units, np.zeros(1)),
        absent=True,
        details=(
            f"{name} was {recorded(register.before(name)[place[0]])} in the last wave, and the unit is now absent",
        ),
    )


def _emptied(found: Finding, wave: Wave, now: Ints, register: _Register, then: Ints) -> Finding:
    name, was = found.column, register.before(found.column)[then]
    expected = wave.expectations[name].take(now).expected if name in wave.expectations else was
    expected, blank = np.where(expected * was > 0, expected, was), found.rule == "value.blank"
    return replace(
        found,
        clause=f"whose {name} was large in the last wave, and is now {'blank' if blank else 'zero or less'}",
        undo=Undo.EXPECTED,
        edit=Edit(name, found.units, expected),
        details=(f"{name} was {recorded(was[0])} in the last wave, and is now blank",) * blank,
        slips=() if blank else unit_slips(wave.numbers[name][now], expected),
    )


def _refiled(found: Finding, wave: Wave, now: Ints, register: _Register, then: Ints) -> Finding:
    name, was = found.column, register.last.sample.frame[found.column].take(then)
    codes, labels = wave.file.cells((name,))
    return replace(
        found,
        clause=f"that weighed heavily in a cell, and now has another {name}",
        undo=Undo.EXPECTED,
        edit=Edit(name, found.units, was.to_numpy()),
        details=(f"{name} is {labels[codes[now[0]]]}, and was {as_text(was).iloc[0]} in the last wave",),
    )
