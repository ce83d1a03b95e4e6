"""A wave's edit rules, checked and localised, as findings whose harm the tables and models can measure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_numbers, is_number
from ..dates import as_amounts
from ..design.sample import Sample
from ..design.variance import Cells
from ..errors import listed
from ..formulas.expressions import Expression
from ..gate.columns import By
from ..gate.constants import MOST_SINGLED_OUT
from ..gate.finding import Edit, Finding, Undo
from ..gate.waves import Wave
from ..gate.wording import number, recorded
from .checking import Outcome, Outcomes, check, is_linear
from .derived import knock_on
from .expected import Evidence
from .localisation import localise
from .rules import EditRule

REPAIR, RIVAL, NOT_LOCALISED = "edit.repair", "edit.rival", "edit.not_localised"
# A repair of less than this share of every cell is measured only together with others.
_LEAST_SHARE = 1e-4
_RULES_NAMED = 3


@dataclass(frozen=True, eq=False)
class EditCheck:
    """Every record of a wave against every rule.

    Attributes:
        lines: Those of `localise`, with the `unit_id`, the fault in words as `reasons`, and the names of the broken
            rules as `edit`.
        rivals: The same for the fields that only a rival repair would change.
        derived: The same for the derived columns that change with the repairs.
    """

    wave: Wave
    rules: Sequence[EditRule]
    outcomes: Outcomes
    linear: Sequence[bool]
    lines: pd.DataFrame
    rivals: pd.DataFrame
    derived: pd.DataFrame

    @classmethod
    def of(cls, rules: Sequence[EditRule], wave: Wave, derived: Mapping[str, Expression] | None = None) -> "EditCheck":
        """`derived` holds the expression behind each derived column, in their order."""
        (frame, outcomes), ids = _checked(rules, wave.sample), wave.sample.unit_ids
        lines, rivals = localise(rules, frame, outcomes, ids, partial(_evidence, wave))
        followed = knock_on(
            lines, wave.sample.frame, derived or {}, [name for rule in rules for name in rule.test.uses]
        )
        worded = ((lines, _fault), (rivals, _doubt), (followed, _consequence))
        tables = [_described(table, rules, ids, words) for table, words in worded]
        return cls(wave, rules, outcomes, [is_linear(rule, frame) for rule in rules], *tables)

    def count(self, place: int, outcome: Outcome) -> int:
        return int((self.outcomes[:, place] == outcome).sum())

    @cached_property
    def suspects(self) -> pd.DataFrame:
        return self._suspects(self.lines)

    @cached_property
    def findings(self) -> list[Finding]:
        """The changes to published columns, unless each rule behind one has a severity of its own.

        A rival repair is measured too. A figure must not pass because a coin toss blamed another field.
        """
        rivals = self._findings(self._suspects(self.rivals), of_rivals=True)
        repairs = pd.concat([self.suspects, self._suspects(self.derived)])
        return [*self._findings(repairs, of_rivals=False), *rivals]

    def _suspects(self, lines: pd.DataFrame) -> pd.DataFrame:
        """Repeat each line, under its own index, for each field that it puts in doubt, and add that field's `share`.

        Where a break was not localised, every field of the rule is in doubt. An amount that the rules only compare is
        then `likeliest` to be what its own past leads one to expect. Any other is in doubt altogether.
        """
        fields = [
            [column] if isinstance(column, str) else list({n: 0 for p in numbers for n in self.rules[p].test.uses})
            for column, numbers in zip(lines["column"], lines["rules"], strict=True)
        ]
        table = lines.loc[lines.index.repeat([len(own) for own in fields])]
        table = table.assign(column=pd.array([name for own in fields for name in own], dtype="str"))
        share, likeliest = np.zeros(len(table)), table["likeliest"].to_numpy(copy=True)
        compared = np.array([all(self.rules[place].compares for place in own) for own in table["rules"]], dtype=bool)
        for name, places in table.groupby("column").indices.items():
            rows = table["row"].to_numpy()[places]
            if expectation := self.wave.expectations.get(str(name)):
                guessed = np.isnan(likeliest[places]) & compared[places] & expectation.linked[rows]
                likeliest[places[guessed]] = expectation.expected[rows[guessed]]
            share[places] = _shares(self.wave, str(name), rows, likeliest[places])
        return table.assign(likeliest=likeliest, share=share, published=table["column"].isin(list(self.wave.columns)))

    def _findings(self, suspects: pd.DataFrame, *, of_rivals: bool) -> Iterator[Finding]:
        by_harm = [any(self.rules[place].severity is None for place in own) for own in suspects["rules"]]
        table = suspects[suspects["published"] & np.array(by_harm, dtype=bool)]
        table = table.sort_values(["share", "unit_id"], ascending=[False, True], kind="stable")
        for _, alike in table.groupby([table["column"], table["not_localised"] == "", table["likeliest"].isna()]):
            yield from (self._finding(part, of_rivals) for part in _measured_together(alike.drop_duplicates("row")))

    def _finding(self, lines: pd.DataFrame, of_rivals: bool) -> Finding:
        column, units, values = lines["column"].iloc[0], lines["row"].to_numpy(), lines["likeliest"].to_numpy()
        places = sorted({place for own in lines["rules"] for place in own})
        rules = _named([self.rules[place].name for place in places])
        side = "high" if _too_high(lines)[0] else "low"
        if lines["not_localised"].iloc[0]:
            rule, clause = NOT_LOCALISED, f"in doubt under {rules}"
            undo = Undo.DROP if np.isnan(values[0]) else Undo.EXPECTED
            values = values if is_number(self.wave.sample.frame[column]) else np.full(len(units), None)
        elif of_rivals:
            rule, clause, undo = RIVAL, f"perhaps too {side} for {rules}", Undo.REVERSE
        else:
            rule, clause, undo = REPAIR, f"too {side} for {rules}", Undo.REPAIR
        return Finding(
            rule=rule,
            clause=f"with {column} {clause}",
            column=column,
            undo=undo,
            edit=Edit(column, units, values),
            units=units,
            details=tuple(lines["reasons"]),
            slips=tuple(lines["likely_slip"]),
        )


def _described(
    lines: pd.DataFrame, rules: Sequence[EditRule], ids: pd.Index, words: Callable[[Any, str], str]
) -> pd.DataFrame:
    names = [[rules[place].name for place in numbers] for numbers in lines["rules"]]
    reasons = [words(line, _named(own)) for line, own in zip(lines.itertuples(), names, strict=True)]
    lines = lines.assign(unit_id=ids[lines["row"]], reasons=reasons, edit=["; ".join(own) for own in names])
    return lines.astype(dict.fromkeys(("unit_id", "reasons", "edit"), "str"))


def _checked(rules: Sequence[EditRule], sample: Sample) -> tuple[pd.DataFrame, Outcomes]:
    """A unit with several imputations is judged by the one that breaks most rules."""
    columns = list({name: None for rule in rules for name in rule.columns})
    frames = [each.frame[columns] for each in sample.completed]
    outcomes = np.stack([check(rules, frame) for frame in frames])
    if len(frames) == 1:
        return frames[0], outcomes[0]
    chosen, rows = (outcomes == Outcome.FAILED).sum(axis=2).argmax(axis=0), np.arange(len(frames[0]))
    return pd.concat(frames).iloc[chosen * len(rows) + rows].reset_index(drop=True), outcomes[chosen, rows]


def _evidence(wave: Wave, name: str) -> Evidence:
    frame, column = wave.sample.frame, wave.columns.get(name)
    past = wave.panel.past(name)
    if not past and name in wave.rules.previous:
        past = [as_amounts(frame[wave.rules.previous[name]])]
    sizes = [other for other in (column.predictors if column else wave.rules.sizes) if other != name]
    cells = [wave.file.cells(by) for by in (column.crossings if column else ())]
    groups = [Cells(cell + 1, len(labels) + 1) for cell, labels in cells]
    return Evidence(past, groups, [as_numbers(frame[other]) for other in sizes if is_number(frame[other])])


def _shares(wave: Wave, name: str, rows: Ints, repaired: Floats) -> Floats:
    """Return the most that each repair adds to a cell or takes from it, as a share. Without one, the value goes."""
    column, weight, crossings = wave.sample.frame[name], wave.sample.weight, list[By]([()])
    values = np.nan_to_num(as_numbers(column), posinf=0, neginf=0) if is_number(column) else np.ones(len(column))
    if name in wave.columns:
        weight, crossings = weight * wave.asked(name), [(), *filter(wave.is_published, wave.columns[name].crossings)]
    repaired, sizes = np.nan_to_num(repaired), np.abs(values)
    sizes[rows] = np.maximum(sizes[rows], np.abs(repaired))
    per_total = np.max([wave.file.per_cell_total(by, weight * sizes)[rows] for by in crossings], axis=0)
    return np.asarray(weight[rows] * np.abs(repaired - values[rows]) * per_total)


def _measured_together(lines: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Each finding costs a refit, so only the first lines stand alone.

    The others go by direction and by order of magnitude. Then errors do not cancel, and a rounding difference does
    not share the blame for a large error.
    """
    alone = min(int((lines["share"] >= _LEAST_SHARE).sum()), MOST_SINGLED_OUT)
    yield from (lines.iloc[[place]] for place in range(alone))
    rest = lines.iloc[alone:]
    magnitude = np.floor(np.log10(np.maximum(rest["share"].to_numpy(), _LEAST_SHARE / 1_000)))
    yield from (part for _, part in rest.groupby([-magnitude, _too_high(rest)]))


def _too_high(lines: pd.DataFrame) -> Bools:
    return np.asarray(lines["observed"].fillna(0) > lines["likeliest"])


def _named(names: Sequence[str]) -> str:
    return f"the edit rule{'s' * (len(names) > 1)} {listed([repr(name) for name in names], _RULES_NAMED)}"


def _fault(line: Any, rules: str) -> str:
    if line.not_localised:
        return f"it breaks {rules}, and is not localised: {line.not_localised}"
    value = f"{line.column} is {'blank' if np.isnan(line.observed) else recorded(line.observed)}"
    repair = f"perhaps about {number(line.likeliest)}" if np.isnan(line.suggested) else recorded(line.suggested)
    rival = f"; changing {line.rival} instead is about as likely" * bool(line.rival)
    return f"{value}, and by {rules} it should be {repair}{rival}"


def _doubt(line: Any, rules: str) -> str:
    value = "blank" if np.isnan(line.observed) else recorded(line.observed)
    repair = f"about {number(line.likeliest)}" if np.isnan(line.suggested) else recorded(line.suggested)
    return f"{line.column} is {value}, and by {rules} it should be {repair} if the fault is not in {line.rival}"


def _consequence(line: Any, rules: str) -> str:
    value = "blank" if np.isnan(line.observed) else recorded(line.observed)
    return f"{line.column} is {value}, and would be {recorded(line.likeliest)} with {line.source} put right by {rules}"
