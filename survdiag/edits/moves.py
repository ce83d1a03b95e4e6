"""Repairs in the making, and the moves that change one more field of each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from .costs import Changes, Costs, Precision, on_grid
from .linear import FLOAT_NOISE
from .mistakes import Kinds, Slip
from .system import System

_FINEST = 1e-22


class Moves(NamedTuple):
    """One more `field` changed in each of some repairs, which are numbered by `branch`."""

    branch: Ints
    field: Ints
    changes: Changes

    @classmethod
    def joined(cls, *parts: "Moves") -> "Moves":
        branch, field, changes = zip(*parts, strict=True)
        joined = Changes(*map(np.concatenate, zip(*changes, strict=True)))
        return cls(np.concatenate(branch), np.concatenate(field), joined)

    def only(self, kept: Bools) -> "Moves":
        return Moves(self.branch[kept], self.field[kept], self.changes.at(kept))


@dataclass(frozen=True, eq=False)
class Repairs:
    """Records with some fields changed, one a row. The last four have a column for each field."""

    record: Ints
    cost: Floats
    values: Floats
    changed: Bools
    slip: Kinds
    precision: Kinds

    @classmethod
    def none_of(cls, observed: Floats) -> "Repairs":
        nothing = np.zeros(observed.shape, dtype=np.int8)
        return cls(np.arange(len(observed)), np.zeros(len(observed)), observed, nothing > 0, nothing, nothing)

    @classmethod
    def joined(cls, parts: Sequence["Repairs"]) -> "Repairs":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.record)

    def __getitem__(self, rows: Ints | Bools | np.bool) -> "Repairs":
        return Repairs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def after(self, moves: Moves) -> "Repairs":
        grown, place, changes = self[moves.branch], (np.arange(len(moves.branch)), moves.field), moves.changes
        grown.cost[:] += changes.cost
        grown.values[place], grown.changed[place] = changes.value, True
        grown.slip[place], grown.precision[place] = changes.slip, changes.precision
        return grown

    def best(self) -> "Repairs":
        """Keep each record's cheapest. Of equals, the one that changes the first field in the alphabet wins."""
        order = np.lexsort((self.changed.argmax(axis=1), self.cost.round(9), self.record))
        return self[order[np.diff(self.record[order], prepend=-1) > 0]]


def called_for(system: System, costs: Costs, branches: Repairs, broken: Bools) -> Moves:
    """Solve each broken constraint for each of its fields. An inequality gives the nearest value that meets it."""
    branch, constraint = np.nonzero(broken)
    form, constant = system.form[constraint, :-1], system.form[constraint, -1]
    terms, place = branches.values[branch] * form, np.nonzero((form != 0) & ~branches.changed[branch])
    precision = (branches.precision[branch] * system.holds[constraint]).max(axis=1, initial=0)
    finest = np.where(form != 0, costs.expected.step[branches.record[branch]], np.inf).min(axis=1, initial=np.inf)
    (pair, field), slope = place, form[place]
    exact = -(_of_the_others(terms)[place] + constant[pair]) / slope
    noise = FLOAT_NOISE * (_of_the_others(np.abs(terms))[place] + np.abs(constant[pair])) / np.abs(slope)
    branch, constraint = branch[pair], constraint[pair]
    cell, now = branches.record[branch] * len(system.fields) + field, branches.values[branch, field]
    step, equality = costs.expected.step.take(cell), system.equality[constraint]
    nearest, onwards = on_grid(exact, step), np.where(exact == now, -np.sign(slope), np.sign(exact - now))
    at_digit = np.abs(exact - nearest) <= noise / 2
    short = np.where(at_digit, system.strict[constraint], onwards * (exact - nearest) > 0)
    tidy = on_grid(exact, 10 ** np.floor(np.log10(np.clip(noise / 2, _FINEST, 1))))
    value = np.where(equality & ~at_digit, tidy, on_grid(nearest + short * onwards * step, step))
    # A whole number that takes on another field's cents is one of a hundred times as many values.
    digit = np.where(at_digit, step, finest[pair])
    return Moves(branch, field, costs.of_result(cell, value, precision[pair], ~equality, digit))


def _of_the_others(terms: Floats) -> Floats:
    """Add up each row without each term in turn. To subtract a grossly wrong one would lose the others' digits."""
    others = np.zeros(terms.shape)
    others[:, 1:] += terms[:, :-1].cumsum(axis=1)
    others[:, :-1] += terms[:, :0:-1].cumsum(axis=1)[:, ::-1]
    return others


def tried(system: System, costs: Costs, branches: Repairs, broken: Bools) -> Moves:
    """Put each field of a broken constraint at each of its trial values.

    A guess stands for many values, so it may not meet an equation by luck. `called_for` weighs the one that does.
    """
    branch, field = np.nonzero(system.fields_in(broken) & ~branches.changed)
    pair, trial = np.nonzero(np.isfinite(costs.trials.cost[branches.record[branch], field]))
    place = branches.record[branch[pair]], field[pair], trial
    moves = Moves(branch[pair], field[pair], costs.trials.at(place))
    lucky = moves.changes.precision == Precision.LOOSE
    guesses = moves.only(lucky)
    values = branches.values[guesses.branch]
    values[np.arange(len(values)), guesses.field] = guesses.changes.value
    lucky[lucky] = (broken[guesses.branch] & system.equality & ~system.broken(values)).any(axis=1)
    return moves.only(~lucky)


def exchanged(system: System, costs: Costs, broken: Bools) -> Repairs:
    """Exchange each two fields of a record's broken constraints."""
    values, suspect, count = costs.observed, system.fields_in(broken), len(system.fields)
    record, one = np.nonzero(suspect)
    pair, other = np.nonzero(suspect[record] & (np.arange(count) > one[:, np.newaxis]))
    record, one = record[pair], one[pair]
    cost = costs.of_exchange(record * count + one, record * count + other)
    how = [np.full(len(record), kind, dtype=np.int8) for kind in (Slip.EXCHANGED, Precision.EXACT)]
    half = Repairs.none_of(values).after(Moves(record, one, Changes(values[record, other], cost, *how)))
    return half.after(Moves(np.arange(len(record)), other, Changes(values[record, one], np.zeros(len(cost)), *how)))
