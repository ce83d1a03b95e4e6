"""From rules and a file to the fields to blame."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, blocks
from ..columns import as_numbers
from ..design.sample import id_hashes
from ..errors import listed
from .checking import Outcome, Outcomes, check, is_linear
from .costs import Costs, Precision
from .expected import Evidence, expected_of, levels_of
from .mistakes import slip_name
from .moves import Repairs
from .rules import EditRule
from .search import Found, Search
from .system import System, systems

NOT_LINEAR = "the rule is not linear"
OUT_OF_TIME = "the time limit was reached"
NO_REPAIR = "no repair was found that meets all its rules"
COLUMNS = {
    "row": "int64",
    "column": "str",
    "observed": "float64",
    "suggested": "float64",
    "likeliest": "float64",
    "rules": "object",
    "likely_slip": "str",
    "rival": "str",
    "not_localised": "str",
}
# So many sound records teach what to expect, and so many failing ones are searched at once.
LEARNT_FROM, _AT_ONCE = 2_000, 500

EvidenceOf = Callable[[str], Evidence]


def localise(
    rules: Sequence[EditRule],
    frame: pd.DataFrame,
    outcomes: Outcomes,
    ids: pd.Index,
    evidence_of: EvidenceOf,
    *,
    doubts: bool = False,
    linear: Sequence[bool] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a line for each field to blame, and one with no column for each break that was not localised.

    With `doubts`, return the like for the other fields that cannot be ruled out. That takes a second, wider search.
    A part of a file gives the same lines, if it holds the records that each system is `LEARNT_FROM`, and is told which
    rules are `linear` in the whole.

    `row` is the record's position, and `rules` holds the numbers of the broken rules that the line answers for.
    `likeliest` is the value in the repair. It is also `suggested` if the rules or a known slip determine it.
    """
    linear = linear or [is_linear(rule, frame) for rule in rules]
    file = _File(rules, frame, outcomes, ids, systems_of(rules, linear))
    found = [pair for system in file.systems for pair in _Records(system, file).localised(evidence_of, doubts)]
    lines, rivals = _table([own for own, _ in found]), _table([other for _, other in found])
    others = (outcomes == Outcome.FAILED) & ~np.array(linear, dtype=bool)
    if others.any():
        lines = file.with_other_rules(lines, others)
    return lines.sort_values(["row", "column"], kind="stable", ignore_index=True), rivals


def systems_of(rules: Sequence[EditRule], linear: Sequence[bool]) -> list[System]:
    return systems({number: rule.constraints for number, rule in enumerate(rules) if linear[number]})


def breaking(system: System, outcomes: Outcomes) -> Bools:
    return np.asarray((outcomes[:, np.unique(system.rule)] == Outcome.FAILED).any(axis=1))


@dataclass(frozen=True, eq=False)
class _File:
    rules: Sequence[EditRule]
    frame: pd.DataFrame
    outcomes: Outcomes
    ids: pd.Index
    systems: Sequence[System]

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        return {name: as_numbers(self.frame[name]) for system in self.systems for name in system.fields}

    @cached_property
    def shuffled(self) -> Ints:
        """The rows by a hash of the id, so that their order in the file changes nothing."""
        return np.argsort(id_hashes(self.ids))

    def checked(self, numbers: Sequence[int], rows: Ints, repaired: dict[str, Floats]) -> Outcomes:
        """Hold some rows to some rules, with other values in some fields."""
        rules = [self.rules[number] for number in numbers]
        frame = self.frame[list({name: None for rule in rules for name in rule.columns})].iloc[rows]
        return check(rules, frame.assign(**{name: values for name, values in repaired.items() if name in frame}))

    def with_other_rules(self, lines: pd.DataFrame, failed: Bools) -> pd.DataFrame:
        """Add the breaks of rules that are not linear. A repair that mends one answers for it."""
        rows, numbers = np.flatnonzero(failed.any(axis=1)), np.flatnonzero(failed.any(axis=0)).tolist()
        blamed, repaired = lines[lines["row"].isin(rows) & lines["column"].notna()], {}
        for name, own in blamed.groupby("column"):
            repaired[str(name)] = self.numbers[str(name)][rows]
            repaired[str(name)][np.searchsorted(rows, own["row"])] = own["likeliest"]
        mended, answers = np.zeros_like(failed), lines["rules"].tolist()
        mended[np.ix_(rows, np.array(numbers))] = self.checked(numbers, rows, repaired) != Outcome.FAILED
        for place, row, name in blamed[["row", "column"]].itertuples():
            mends = np.flatnonzero(failed[row] & mended[row]).tolist()
            answers[place] = tuple(sorted([*answers[place], *(n for n in mends if name in self.rules[n].columns)]))
        rows = np.flatnonzero((left := failed & ~mended).any(axis=1))
        unmended = pd.DataFrame({"row": rows, "rules": _numbers(left[rows]), "not_localised": NOT_LINEAR})
        return _table([lines.assign(rules=pd.Series(answers, dtype=object)), unmended])


@dataclass(frozen=True, eq=False)
class _Records:
    """A file, as one system of rules sees it."""

    system: System
    file: _File

    def localised(self, evidence_of: EvidenceOf, doubts: bool) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        file, fields = self.file, self.system.fields
        fails = breaking(self.system, file.outcomes)
        if not len(failing := np.flatnonzero(fails)):
            return
        rows = np.concatenate([failing, file.shuffled[~fails[file.shuffled]][:LEARNT_FROM]])
        sound = ~fails[rows]
        # The fields of the other systems say how large a unit is, too.
        every = np.column_stack([file.numbers[name][rows] for name in dict.fromkeys([*fields, *file.numbers])])
        values, levels = every[:, : len(fields)], levels_of(every, sound)[:, : len(fields)]
        zeros = [name for rule in file.rules if rule.blanks == "zero" for name in rule.test.uses]
        counted = np.where(np.isnan(values) & np.isin(fields, zeros), 0, values)
        expected = expected_of(counted, [evidence_of(name).at(rows) for name in fields], levels, sound)
        applies, observed = self._applying(rows, values), np.where(np.isfinite(values), values, 0)
        inexact = self._cost_of_a_gap(observed[sound], applies[sound], expected.step[0])
        for part in blocks(len(failing), _AT_ONCE):
            costs, admissible = Costs(observed[part], expected.of_records(part)), partial(self._admissible, rows[part])
            search = Search(self.system, costs, applies[part], inexact, admissible)
            found = search.run()
            lines = self._blamed(found.best, found.rivals, rows[part], values[part])
            others = self._doubted(search.doubts(found), found.best, rows[part], values[part]) if doubts else lines[:0]
            yield _table([lines, self._given_up(found, rows[part])]), others

    def _applying(self, rows: Ints, values: Floats) -> Bools:
        """A constraint counts where its rule could be checked, and it has all its values."""
        system, stated = self.system, slice(len(self.system.rule))
        checked = self.file.outcomes[rows][:, system.rule] <= Outcome.FAILED
        zero = np.array([self.file.rules[number].blanks == "zero" for number in system.rule])
        return system.applying(checked & (zero | ~system.holding(np.isnan(values))[:, stated]))

    def _cost_of_a_gap(self, sound: Floats, applies: Bools, step: Floats) -> Floats:
        """A repair may leave a gap within the tolerance as often as sound records do, and of any size there."""
        system = self.system
        share = ((system.inexact(sound) & applies).sum(axis=0) + 0.5) / (applies.sum(axis=0) + 1)
        sizes = np.maximum(2 * system.tolerance / np.where(system.holds, step, 1).min(axis=1), 1)
        return np.asarray(np.log(sizes / share))

    def _admissible(self, rows: Ints, record: Ints, values: Floats) -> Bools:
        """A repair must not break a rule that the search cannot see, such as one that it makes apply."""
        file, fields, rows = self.file, self.system.fields, rows[record]
        unseen = [
            number
            for number, rule in enumerate(file.rules)
            if not set(fields).isdisjoint(rule.columns)
            if number not in self.system.rule or (file.outcomes[rows, number] > Outcome.FAILED).any()
        ]
        if not unseen or not len(rows):
            return np.ones(len(rows), dtype=bool)
        repaired = {
            name: np.where(np.isnan(file.numbers[name][rows]) & (column == 0), np.nan, column)
            for name, column in zip(fields, values.T, strict=True)
        }
        after, before = file.checked(unseen, rows, repaired), file.outcomes[rows][:, unseen]
        return np.asarray(~((after == Outcome.FAILED) & (before != Outcome.FAILED)).any(axis=1))

    def _failed(self, rows: Ints) -> Bools:
        own = np.isin(np.arange(len(self.file.rules)), self.system.rule)
        return np.asarray((self.file.outcomes[rows] == Outcome.FAILED) & own)

    def _blamed(self, repairs: Repairs, others: Repairs, rows: Ints, values: Floats) -> pd.DataFrame:
        fields = np.array(self.system.fields, dtype=object)
        place = repair, field = np.nonzero(repairs.changed)
        record, likeliest = repairs.record[repair], repairs.values[place]
        failed = self._failed(rows[record])
        own = failed & np.array([[name in rule.test.uses for rule in self.file.rules] for name in fields])[field]
        names = [listed(list(fields[changed]), len(fields)) for changed in others.changed]
        rivals = dict(zip(others.record.tolist(), names, strict=True))
        slips = zip(repairs.slip[place].tolist(), values[record, field].tolist(), likeliest.tolist(), strict=True)
        columns = {
            "row": rows[record],
            "column": pd.array(fields[field], dtype="str"),
            "observed": values[record, field],
            "suggested": np.where(repairs.precision[place] == Precision.LOOSE, np.nan, likeliest),
            "likeliest": likeliest,
            # A field that is in no broken rule had to change along with one that is.
            "rules": _numbers(np.where(own.any(axis=1, keepdims=True), own, failed)),
            "likely_slip": pd.array([slip_name(*slip) for slip in slips], dtype="str"),
            "rival": pd.array([rivals.get(number, "") for number in record.tolist()], dtype="str"),
        }
        return pd.DataFrame(columns)

    def _doubted(self, doubts: Repairs, best: Repairs, rows: Ints, values: Floats) -> pd.DataFrame:
        """Each field that the best repair spares gets its value in the likeliest repair that changes it."""
        spared = doubts.changed & ~best.changed[np.searchsorted(best.record, doubts.record)]
        return self._blamed(replace(doubts, changed=spared), best, rows, values).drop_duplicates(["row", "column"])

    def _given_up(self, found: Found, rows: Ints) -> pd.DataFrame:
        left = np.setdiff1d(np.arange(len(rows)), found.best.record[found.best.changed.any(axis=1)])
        why = pd.array(np.where(found.out_of_time[left], OUT_OF_TIME, NO_REPAIR), dtype="str")
        return pd.DataFrame({"row": rows[left], "rules": _numbers(self._failed(rows[left])), "not_localised": why})


def _table(pieces: Sequence[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat([piece for piece in pieces if len(piece)] or [pd.DataFrame()], ignore_index=True)
    table = table.reindex(columns=list(COLUMNS)).astype(COLUMNS)
    return table.fillna(dict.fromkeys(("likely_slip", "rival", "not_localised"), ""))


def _numbers(marks: Bools) -> pd.Series:
    """Return the places of each row's marks, as a tuple."""
    return pd.Series([tuple(row.nonzero()[0].tolist()) for row in marks], dtype=object)
