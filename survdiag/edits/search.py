"""The likeliest repair of each record, by branch and bound on many records at once.

A repair grows by one field at a time, taken from a rule that is still broken. The field gets the value that the rule
calls for, or one of its trial values. A branch ends when it meets every rule, or can no longer rival the best repair.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from .costs import Changes, Costs, Precision, on_grid
from .linear import FLOAT_NOISE
from .mistakes import Kinds, Slip
from .system import System

# Another repair is about as likely if the best is at most this many times likelier.
RIVAL_ODDS = 3
# Of a record's branches with as many changes and as many broken rules, only so many are followed.
MOST_BRANCHES = 12
# The time limit of a record. It is counted in values tried, so that every machine gives the same result.
MOST_TRIED = 200_000

Admissible = Callable[[Ints, Floats], Bools]


class _Moves(NamedTuple):
    """One more field changed in each of some branches."""

    branch: Ints
    field: Ints
    changes: Changes

    @classmethod
    def joined(cls, *parts: "_Moves") -> "_Moves":
        branch, field, changes = zip(*parts, strict=True)
        return cls(
            np.concatenate(branch), np.concatenate(field), Changes(*map(np.concatenate, zip(*changes, strict=True)))
        )

    def only(self, kept: Bools) -> "_Moves":
        return _Moves(self.branch[kept], self.field[kept], Changes(*(part[kept] for part in self.changes)))


@dataclass(frozen=True, eq=False)
class Repairs:
    """Records with some fields changed, one a row. The last four have a column for each field."""

    record: Ints
    cost: Floats
    values: Floats
    changed: Bools
    slip: Kinds
    precision: Kinds

    def __len__(self) -> int:
        return len(self.record)

    def __getitem__(self, rows: Ints | Bools) -> "Repairs":
        return Repairs(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["Repairs"]) -> "Repairs":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def after(self, moves: _Moves) -> "Repairs":
        grown, place, changes = self[moves.branch], (np.arange(len(moves.branch)), moves.field), moves.changes
        grown.cost[:] += changes.cost
        grown.values[place], grown.changed[place] = changes.value, True
        grown.slip[place], grown.precision[place] = changes.slip, changes.precision
        return grown

    def best(self) -> "Repairs":
        """Keep each record's cheapest. Of equals, the one that changes the first field in the alphabet wins."""
        order = np.lexsort((self.changed.argmax(axis=1), self.cost.round(9), self.record))
        return self[order[np.diff(self.record[order], prepend=-1) > 0]]


@dataclass(frozen=True, eq=False)
class Found:
    """The `best` repair of each record that has one, and the best `rivals` that blame other fields."""

    best: Repairs
    rivals: Repairs
    out_of_time: Bools


@dataclass(frozen=True, eq=False)
class Search:
    """A search among n records.

    Attributes:
        applies: (n, C), the constraints that count in each record.
        inexact: (C,), the cost of changing a constraint's fields and leaving a gap within its tolerance.
        admissible: The last word on some records' repaired values.
    """

    system: System
    costs: Costs
    applies: Bools
    inexact: Floats
    admissible: Admissible

    def run(self) -> Found:
        observed = self.costs.observed
        n, nothing = len(observed), np.zeros(observed.shape, dtype=np.int8)
        branches = Repairs(np.arange(n), np.zeros(n), observed, nothing > 0, nothing, nothing)
        broken, limit, tried = self._broken(branches), np.full(n, np.inf), np.zeros(n, dtype=np.intp)
        done, grown = list[Repairs](), [self._exchanges(branches, broken)]
        while len(branches):
            moves = _Moves.joined(self._called_for(branches, broken), self._tried(branches, broken))
            record, due = branches.record[moves.branch], self._due(branches, broken, moves)
            tried += np.bincount(record, minlength=n)
            bound = (branches.cost + self._gain(branches))[moves.branch] + moves.changes.cost + due
            bound -= np.minimum(self.costs.least[record, moves.field], 0)
            # The moves that may finish a repair go first, since each repair rules out many other moves.
            grown.append(branches.after(moves.only((due == 0) & (bound < limit[record]))))
            nearly = Repairs.joined(grown)
            whole = ~self._broken(nearly).any(axis=1)
            done.append(self._finished(nearly[whole]))
            np.minimum.at(limit, done[-1].record, done[-1].cost + np.log(RIVAL_ODDS))
            others = branches.after(moves.only((due > 0) & (bound < limit[record])))
            branches, grown = Repairs.joined([nearly[~whole], others]), []
            branches, broken = self._followed(branches[tried[branches.record] <= MOST_TRIED], limit)
        every, out_of_time = Repairs.joined(done), tried > MOST_TRIED
        every = every[(every.cost <= limit[every.record]) & ~out_of_time[every.record]]
        best = every.best()
        others = (every.changed != best.changed[np.searchsorted(best.record, every.record)]).any(axis=1)
        return Found(best, every[others].best(), out_of_time)

    def _broken(self, branches: Repairs) -> Bools:
        return self.system.broken(branches.values) & self.applies[branches.record]

    def _finished(self, repairs: Repairs) -> Repairs:
        repairs = repairs[self.admissible(repairs.record, repairs.values)]
        touched = self.system.holding(repairs.changed) & self.applies[repairs.record] & self.system.stated
        repairs.cost[:] += (touched & self.system.inexact(repairs.values)) @ self.inexact
        # The costs take fields to be independent, so amounts seem to add up by luck, and zeros need no luck.
        repair, emptied = np.nonzero(touched & self.system.equality & ~self.system.holding(repairs.values != 0))
        luck = (self.costs.luck[repairs.record[repair]] * self.system.holds[emptied]).max(axis=1, initial=0)
        np.add.at(repairs.cost, repair, luck)
        return repairs

    def _gain(self, branches: Repairs) -> Floats:
        """Return the most that the other fields can take off a cost. A value that is wrong on its face does that."""
        return np.asarray((np.minimum(self.costs.least, 0)[branches.record] * ~branches.changed).sum(axis=1))

    def _cheapest(self, branches: Repairs) -> tuple[Floats, Floats]:
        """Return the least and the next least that one more change costs in each constraint, apart from any gain."""
        least = np.where(branches.changed, np.inf, np.maximum(self.costs.least, 0)[branches.record]).T.copy()
        first, second = np.full((2, len(self.system.holds), len(branches)), np.inf)
        for constraint, field in np.argwhere(self.system.holds).tolist():
            np.minimum(second[constraint], np.maximum(first[constraint], least[field]), out=second[constraint])
            np.minimum(first[constraint], least[field], out=first[constraint])
        return first.T, second.T

    def _due(self, branches: Repairs, broken: Bools, moves: _Moves) -> Floats:
        """Return the least that is still to pay after each move, without making it. Most are not worth making.

        Each rule that a move leaves broken needs one more of its fields changed.
        """
        system, (branch, field, changes), (first, second) = self.system, moves, self._cheapest(branches)
        elsewhere = np.zeros(branches.values.shape)
        for constraint in np.flatnonzero(broken.any(axis=0)):
            rows = np.flatnonzero(broken[:, constraint])
            untouched = np.where(system.holds[constraint], 0, first[rows, constraint, np.newaxis])
            elsewhere[rows] = np.maximum(elsewhere[rows], untouched)
        due, least = elsewhere[branch, field], self.costs.least[branches.record[branch], field]
        gaps, step = system.tops(branches.values), changes.value - branches.values[branch, field]
        allowed = np.where(self.applies[branches.record], system.tolerance + 2 * system.noise(branches.values), np.inf)
        for equation in system.equations_of[field].T:
            move = np.flatnonzero(equation >= 0)
            place, shift = (branch[move], equation[move]), system.form[equation[move], field[move]] * step[move]
            left = np.abs(gaps[place] + shift) > allowed[place] + 2 * FLOAT_NOISE * np.abs(shift)
            another = np.where(least[move] <= first[place], second[place], first[place])
            due[move] = np.maximum(due[move], np.where(left, another, 0))
        return np.asarray(due)

    def _followed(self, branches: Repairs, limit: Floats) -> tuple[Repairs, Bools]:
        """Choose the branches to go on with. The same changes can be reached in several orders, and count once."""
        broken = self._broken(branches)
        bound = branches.cost + self._gain(branches) + np.where(broken, self._cheapest(branches)[0], 0).max(axis=1)
        group = branches.record * (broken.shape[1] + 1) + broken.sum(axis=1)
        rows = np.flatnonzero(bound < limit[branches.record])
        rows = rows[np.lexsort((bound[rows].round(9), group[rows]))]
        fresh = np.diff(group[rows], prepend=-1) > 0
        fresh[1:] |= (branches.values[rows[1:]] != branches.values[rows[:-1]]).any(axis=1)
        rows = rows[fresh]
        rows = rows[np.arange(len(rows)) - np.searchsorted(group[rows], group[rows]) < MOST_BRANCHES]
        return branches[rows], broken[rows]

    def _called_for(self, branches: Repairs, broken: Bools) -> _Moves:
        """Solve each broken rule for each of its fields. An inequality gives the nearest value that meets it."""
        system, (branch, constraint) = self.system, np.nonzero(broken)
        pair, field = np.nonzero((system.form[constraint, :-1] != 0) & ~branches.changed[branch])
        precision = (branches.precision[branch] * system.holds[constraint]).max(axis=1, initial=0)[pair]
        branch, constraint = branch[pair], constraint[pair]
        cell, now = branches.record[branch] * len(system.fields) + field, branches.values[branch, field]
        slope, step = system.form[constraint, field], self.costs.expected.step.take(cell)
        exact = now - system.tops(branches.values)[branch, constraint] / slope
        nearest, onwards = on_grid(exact, step), np.where(exact == now, -np.sign(slope), np.sign(exact - now))
        # What is this near the last digit differs from it by floating point alone.
        at_digit = np.abs(exact - nearest) <= np.minimum(
            system.noise(branches.values)[branch, constraint] / np.abs(slope), step / 2
        )
        short = np.where(at_digit, system.strict[constraint], onwards * (exact - nearest) > 0)
        inside, equality = on_grid(nearest + short * onwards * step, step), system.equality[constraint]
        value = np.where(equality & ~at_digit, exact, inside)
        return _Moves(branch, field, self.costs.of_result(cell, value, precision, ~equality))

    def _tried(self, branches: Repairs, broken: Bools) -> _Moves:
        trials, (branch, field) = self.costs.trials, np.nonzero(self.system.fields_in(broken) & ~branches.changed)
        pair, trial = np.nonzero(np.isfinite(trials.cost[branches.record[branch], field]))
        place = branches.record[branch[pair]], field[pair], trial
        return _Moves(branch[pair], field[pair], Changes(*(part[place] for part in trials)))

    def _exchanges(self, records: Repairs, broken: Bools) -> Repairs:
        """Return the exchanges of two values that mend a rule and break none."""
        values, suspect, count = records.values, self.system.fields_in(broken), len(self.system.fields)
        record, one = np.nonzero(suspect)
        pair, other = np.nonzero(suspect[record] & (np.arange(count) > one[:, np.newaxis]))
        record, one = record[pair], one[pair]
        cost = self.costs.of_exchange(record * count + one, record * count + other)
        how = [np.full(len(record), kind, dtype=np.int8) for kind in (Slip.EXCHANGED, Precision.EXACT)]
        half = records.after(_Moves(record, one, Changes(values[record, other], cost, *how)))
        both = half.after(
            _Moves(np.arange(len(record)), other, Changes(values[record, one], np.zeros(len(cost)), *how))
        )
        after, before = self._broken(both), broken[record]
        return both[(after <= before).all(axis=1) & (after < before).any(axis=1)]
