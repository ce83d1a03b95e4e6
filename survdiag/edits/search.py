"""The likeliest repair of each record, by branch and bound on many records at once.

A repair grows by one field at a time, taken from a rule that is still broken. The field gets the value that the rule
calls for, or one of its trial values. A branch ends when it meets every rule, or can no longer rival the best repair.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Bools, Floats, Ints
from .costs import Costs
from .linear import FLOAT_NOISE
from .moves import Moves, Repairs, called_for, exchanged, tried
from .system import System

# Another repair is about as likely if the best is at most this many times likelier.
RIVAL_ODDS = 3
# One cannot be ruled out if the best is at most this many times likelier.
DOUBT_ODDS = 100
# Of a record's branches with as many changes and as many broken rules, the likeliest are followed: so many over the
# number of fields, and at least so many.
BREADTH, LEAST_BREADTH = 400, 10
# A record's time is counted in moves, so that every machine gives the same result. After the first number only two
# branches are followed, and the second is its limit.
HURRY_AFTER, MOST_MOVES = 5_000, 50_000

Admissible = Callable[[Ints, Floats], Bools]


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
        every, out_of_time = self._within(RIVAL_ODDS)
        every = every[~out_of_time[every.record]]
        best = every.best()
        others = (every.changed != best.changed[np.searchsorted(best.record, every.record)]).any(axis=1)
        return Found(best, every[others].best(), out_of_time)

    def doubts(self, found: Found) -> Repairs:
        """Return the rivals, and the other repairs that cannot be ruled out, the likeliest first.

        One that only adds changes to the best is left to the gate's other detectors, since no rule calls for those.
        """
        every, best = self._within(DOUBT_ODDS)[0], found.best
        every = every[np.isin(every.record, best.record)]
        spares = (best.changed[np.searchsorted(best.record, every.record)] & ~every.changed).any(axis=1)
        every = Repairs.joined([found.rivals, every[spares]])
        return every[np.argsort(every.cost.round(9), kind="stable")]

    def _within(self, odds: float) -> tuple[Repairs, Bools]:
        """Return the repairs within some odds of their record's best, and mark the records that ran out of time."""
        system, costs, branches = self.system, self.costs, Repairs.none_of(self.costs.observed)
        broken, limit, spent = self._broken(branches), np.full(len(branches), np.inf), np.zeros(len(branches), np.intp)
        done, grown = list[Repairs](), [self._exchanges(broken)]
        while len(branches):
            next_up = system.first_to_mend(broken)
            moves = Moves.joined(called_for(system, costs, branches, next_up), tried(system, costs, branches, next_up))
            record, due = branches.record[moves.branch], self._due(branches, broken, moves)
            spent += np.bincount(record, minlength=len(spent))
            bound = (branches.cost + self._gain(branches))[moves.branch] + moves.changes.cost + due
            bound -= np.minimum(self.costs.least[record, moves.field], 0)
            # The moves that may finish a repair go first, since each repair rules out many other moves.
            grown.append(branches.after(moves.only((due == 0) & (bound < limit[record]))))
            nearly = Repairs.joined(grown)
            whole = ~self._broken(nearly).any(axis=1)
            done.append(self._finished(nearly[whole]))
            np.minimum.at(limit, done[-1].record, done[-1].cost + np.log(odds))
            others = branches.after(moves.only((due > 0) & (bound < limit[record])))
            branches, grown = Repairs.joined([nearly[~whole], others]), []
            branches, broken = self._followed(branches[spent[branches.record] <= MOST_MOVES], limit, spent)
        every = Repairs.joined(done)
        return every[every.cost <= limit[every.record]], spent > MOST_MOVES

    def _broken(self, branches: Repairs) -> Bools:
        return self.system.broken(branches.values) & self.applies[branches.record]

    def _exchanges(self, broken: Bools) -> Repairs:
        """Return the exchanges of two values that mend a rule and break none."""
        repairs = exchanged(self.system, self.costs, broken)
        after, before = self._broken(repairs), broken[repairs.record]
        return repairs[(after <= before).all(axis=1) & (after < before).any(axis=1)]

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

    def _due(self, branches: Repairs, broken: Bools, moves: Moves) -> Floats:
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

    def _followed(self, branches: Repairs, limit: Floats, spent: Ints) -> tuple[Repairs, Bools]:
        """Choose the branches to go on with. The same changes can be reached in several orders, and count once."""
        broken = self._broken(branches)
        bound = branches.cost + self._gain(branches) + np.where(broken, self._cheapest(branches)[0], 0).max(axis=1)
        group = branches.record * (broken.shape[1] + 1) + broken.sum(axis=1)
        rows = np.flatnonzero(bound < limit[branches.record])
        rows = rows[np.lexsort((bound[rows].round(9), group[rows]))]
        fresh = np.diff(group[rows], prepend=-1) > 0
        fresh[1:] |= (branches.values[rows[1:]] != branches.values[rows[:-1]]).any(axis=1)
        rows = rows[fresh]
        breadth = max(BREADTH // len(self.system.fields), LEAST_BREADTH)
        rows = rows[np.arange(len(rows)) - np.searchsorted(group[rows], group[rows]) < breadth]
        # In a hurry, the branch that has mended most goes on, and so does the likeliest.
        record = branches.record[rows]
        kept = (spent[record] <= HURRY_AFTER) | (np.diff(record, prepend=-1) > 0)
        kept[np.lexsort((bound[rows].round(9), record))[np.diff(record, prepend=-1) > 0]] = True
        rows = rows[kept]
        return branches[rows], broken[rows]
