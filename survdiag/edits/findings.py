"""A wave's edit rules, checked and localised, as findings whose harm the tables and models can measure."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_numbers, is_number
from ..dates import as_amounts
from ..design.declaration import Design
from ..design.sample import Sample
from ..design.variance import Cells
from ..errors import listed
from ..formulas.expressions import parse_value
from ..formulas.formula import quoted
from ..gate.columns import By
from ..gate.constants import MOST_SINGLED_OUT
from ..gate.finding import WEIGHT, Edit, Finding, Undo
from ..gate.waves import Wave
from ..gate.wording import number, recorded
from .checking import Outcome, Outcomes, check, counts_of, digits_of, is_linear, only_rounding
from .derived import Derived, each_knock_on, knock_on, traced
from .expected import Digits, Evidence
from .localisation import localise
from .rules import EditRule

REPAIR, RIVAL, NOT_LOCALISED = "edit.repair", "edit.rival", "edit.not_localised"
# A repair of less than this share of every cell is measured only together with others.
_LEAST_SHARE = 1e-4
_RULES_NAMED = 3


class Checked(NamedTuple):
    """What checking shows of the whole file: the `counts` of outcomes, which rules are `linear`, and their `digits`."""

    counts: Ints
    linear: Sequence[bool]
    digits: Mapping[str, Digits]


@dataclass(frozen=True, eq=False)
class EditCheck:
    """Every record of a wave against every rule.

    Attributes:
        held: A part of the wave with the records that were localised. In memory it is all of it. The `row` of a line
            is a place in it.
        left_out: For each rule, the number of records that break it and are not among those.
        rounding: The held records whose breaks are all mere rounding differences.
        lines: Those of `localise`, with the `unit_id`, the fault in words as `reasons`, and the names of the broken
            rules as `edit`.
        doubts: Those for the other fields that it cannot rule out.
        derivations: The expression behind each derived column, in their order. The survey weight is the last.
    """

    wave: Wave
    held: Wave
    rules: Sequence[EditRule]
    checked: Checked
    left_out: Ints
    rounding: Bools
    lines: pd.DataFrame
    doubts: pd.DataFrame
    derivations: Derived
    _sizes: dict[str, dict[By, Floats]] = field(default_factory=dict)

    @classmethod
    def of(cls, rules: Sequence[EditRule], wave: Wave, derived: Derived | None = None) -> Self:
        frame, outcomes = _checked(rules, wave.sample)
        counts, linear = counts_of(outcomes), [is_linear(rule, frame) for rule in rules]
        checked = Checked(counts, linear, digits_of(rules, frame, counts))
        return cls.localised(rules, wave, derived, checked, wave, frame, outcomes)

    @classmethod
    def localised(
        cls,
        rules: Sequence[EditRule],
        wave: Wave,
        derived: Derived | None,
        checked: Checked,
        held: Wave,
        frame: pd.DataFrame,
        outcomes: Outcomes,
    ) -> Self:
        """The `frame` and the `outcomes` are those of the records that are `held`."""
        ids, left_out = held.sample.unit_ids, (checked.counts - counts_of(outcomes))[:, Outcome.FAILED]
        evidence = partial(_evidence, held)
        lines, doubts = localise(rules, frame, outcomes, ids, evidence, doubts=True, linear=checked.linear)
        lines, rounding = _described(lines, rules, ids, _fault), only_rounding(rules, frame, outcomes, checked.digits)
        derivations = {**(derived or {}), **_weight_of(wave.sample.design)}
        return cls(wave, held, rules, checked, left_out, rounding, lines, doubts, derivations)

    @property
    def reductions(self) -> list[str]:
        """A sentence, if not every broken record was localised."""
        return []

    def count(self, place: int, outcome: Outcome) -> int:
        return int(self.checked.counts[place, outcome])

    def file_rows(self, lines: pd.DataFrame) -> Ints:
        return self._positions[lines["row"].to_numpy()]

    @cached_property
    def _positions(self) -> Ints:
        return self.held.sample.positions

    @cached_property
    def suspects(self) -> pd.DataFrame:
        return self._suspects(self.lines)

    @cached_property
    def derived(self) -> pd.DataFrame:
        """Lines for the derived columns that change with the suspects."""
        suspects, sources = self.suspects, (self._frame, self.derivations)
        localised = suspects["not_localised"] == ""
        # To blank a weight would put all of a unit's answers in doubt.
        unknown = each_knock_on(suspects[~localised], self.held.sample.frame, self.derivations)
        lines = pd.concat([knock_on(suspects[localised], *sources), unknown], ignore_index=True)
        return _described(lines, self.rules, self.held.sample.unit_ids, _consequence)

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """Lines for what else may be wrong: the doubts, the sources of derived fields, and what follows from those."""
        sources = self._frame, self.derivations
        blamed = pd.concat([self.suspects.assign(rival=""), self.doubts], ignore_index=True)
        lines = pd.concat([self.doubts, traced(blamed, *sources)], ignore_index=True)
        lines = pd.concat([lines, each_knock_on(lines, *sources)], ignore_index=True)
        return _described(lines, self.rules, self.held.sample.unit_ids, _doubt)

    @cached_property
    def findings(self) -> list[Finding]:
        """The changes to published columns, unless each rule behind one has a severity of its own.

        The rivals are measured too. A figure must not pass because another field was blamed.
        """
        repairs, rivals = pd.concat([self.suspects, self._suspects(self.derived)]), self._suspects(self.rivals)
        shares = repairs.groupby(["row", "column"])["share"].max().rename("of_repair")
        covered = rivals["share"].round(12) <= rivals.join(shares.round(12), on=["row", "column"])["of_repair"]
        return [*self._findings(repairs, of_rivals=False), *self._findings(rivals[~covered], of_rivals=True)]

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.held.sample.frame.assign(**{WEIGHT: self.held.sample.weight})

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
        if unknown := [name for name in table["column"].unique() if name not in self._sizes]:
            self._sizes.update(self.wave.gather(partial(_cell_sizes, unknown), "weighing the repairs"))
        for name, places in table.groupby("column").indices.items():
            rows = table["row"].to_numpy()[places]
            if expectation := self.held.expectations.get(str(name)):
                guessed = np.isnan(likeliest[places]) & compared[places] & expectation.linked[rows]
                likeliest[places[guessed]] = expectation.expected[rows[guessed]]
            shares = _shares(self.held, str(name), self._sizes[str(name)], rows, likeliest[places])
            share[places] = shares * ~self.rounding[rows]
        return table.assign(likeliest=likeliest, share=share, published=table["column"].isin(list(self.wave.columns)))

    def _findings(self, suspects: pd.DataFrame, *, of_rivals: bool) -> Iterator[Finding]:
        by_harm = [any(self.rules[place].severity is None for place in own) for own in suspects["rules"]]
        table = suspects[suspects["published"] & np.array(by_harm, dtype=bool) & ~self.rounding[suspects["row"]]]
        table = table.sort_values(["share", "unit_id"], ascending=[False, True], kind="stable")
        for _, alike in table.groupby([table["column"], table["not_localised"] == "", table["likeliest"].isna()]):
            yield from (self._finding(part, of_rivals) for part in _measured_together(alike.drop_duplicates("row")))

    def _finding(self, lines: pd.DataFrame, of_rivals: bool) -> Finding:
        column, units, values = lines["column"].iloc[0], self.file_rows(lines), lines["likeliest"].to_numpy()
        places = sorted({place for own in lines["rules"] for place in own})
        rules = named([self.rules[place].name for place in places])
        side = "high" if _too_high(lines)[0] else "low"
        if lines["not_localised"].iloc[0]:
            rule, clause = NOT_LOCALISED, f"in doubt under {rules}"
            undo = Undo.DROP if np.isnan(values[0]) else Undo.EXPECTED
            if not is_number(self._frame[column]):
                labels = lines.reindex(columns=["label"])["label"]
                values = np.array([label if isinstance(label, str) else None for label in labels], dtype=object)
                undo = Undo.DROP if values[0] is None else Undo.REVERSE
        elif of_rivals:
            rule, clause, undo = RIVAL, f"perhaps too {side} for {rules}", Undo.REVERSE
        else:
            rule, clause, undo = REPAIR, f"too {side} for {rules}", Undo.REPAIR
        if column == WEIGHT:
            values = np.fmax(values, 0)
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
    reasons = [words(line, named(own)) for line, own in zip(lines.itertuples(), names, strict=True)]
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


def _weight_of(design: Design) -> Derived:
    if design.weight:
        return {WEIGHT: parse_value(quoted(design.weight))}
    return {WEIGHT: parse_value(f"1 / {quoted(design.probability)}")} if design.probability else {}


def _evidence(wave: Wave, name: str) -> Evidence:
    frame, column = wave.sample.frame, wave.columns.get(name)
    past = wave.panel.past(name)
    if not past and name in wave.rules.previous:
        past = [as_amounts(frame[wave.rules.previous[name]])]
    sizes = [other for other in (column.predictors if column else wave.rules.sizes) if other != name]
    cells = [wave.file.cells(by) for by in (column.crossings if column else ())]
    groups = [Cells(cell + 1, len(labels) + 1) for cell, labels in cells]
    return Evidence(past, groups, [as_numbers(frame[other]) for other in sizes if is_number(frame[other])])


def _weighed(wave: Wave, name: str) -> tuple[Floats, Floats, list[By]]:
    """Return the weights with which a column counts, its values, and the crossings that it is published in."""
    weight, crossings = wave.sample.weight, list[By]([()])
    if name == WEIGHT:
        weight, values = np.ones(len(weight)), weight
    elif is_number(column := wave.sample.frame[name]):
        values = np.nan_to_num(as_numbers(column), posinf=0, neginf=0)
    else:
        values = np.ones(len(weight))
    if name in wave.columns:
        weight, crossings = weight * wave.asked(name), [(), *filter(wave.is_published, wave.columns[name].crossings)]
    return weight, values, crossings


def _cell_sizes(names: Sequence[str], wave: Wave) -> dict[str, dict[By, Floats]]:
    columns = ((name, *_weighed(wave, name)) for name in names)
    return {name: {by: wave.file.cell_sizes(by, w * values) for by in own} for name, w, values, own in columns}


def _shares(wave: Wave, name: str, sizes: Mapping[By, Floats], rows: Ints, repaired: Floats) -> Floats:
    """Return the most that each repair adds to a cell or takes from it, as a share. Without one, the value goes.

    `sizes` are those of the cells in the whole file. A repair that makes a value larger adds to them.
    """
    weight, values, _ = _weighed(wave, name)
    repaired, growth = np.nan_to_num(repaired), np.zeros(len(values))
    growth[rows] = weight[rows] * np.maximum(np.abs(repaired) - np.abs(values[rows]), 0)
    grown = {by: own + wave.file.cell_sizes(by, growth) for by, own in sizes.items()}
    per_total = np.max([wave.file.per_total(by, own, rows) for by, own in grown.items()], axis=0)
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


def named(names: Sequence[str]) -> str:
    return f"the edit rule{'s' * (len(names) > 1)} {listed([repr(name) for name in names], _RULES_NAMED)}"


def _fault(line: Any, rules: str) -> str:
    if line.not_localised:
        return f"it breaks {rules}, and is not localised: {line.not_localised}"
    value = f"{line.column} is {'blank' if np.isnan(line.observed) else recorded(line.observed)}"
    repair = f"perhaps about {number(line.likeliest)}" if np.isnan(line.suggested) else recorded(line.suggested)
    rival = f"; changing {line.rival} instead is about as likely" * bool(line.rival)
    return f"{value}, and by {rules} it should be {repair}{rival}"


def _doubt(line: Any, rules: str) -> str:
    if np.isnan(line.likeliest):
        return f"{line.column} is in doubt under {rules}"
    value = "blank" if np.isnan(line.observed) else recorded(line.observed)
    repair = f"about {number(line.likeliest)}" if np.isnan(line.suggested) else recorded(line.suggested)
    unless = f"if the fault is not in {line.rival}" if line.rival else "if the fault is in it"
    return f"{line.column} is {value}, and by {rules} it should be {repair} {unless}"


def _consequence(line: Any, rules: str) -> str:
    if line.not_localised:
        return f"{line.column} comes from {line.source}, which is in doubt under {rules}"
    value = "blank" if np.isnan(line.observed) else recorded(line.observed)
    return f"{line.column} is {value}, and would be {recorded(line.likeliest)} with {line.source} put right by {rules}"
