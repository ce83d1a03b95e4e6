"""What each design column must satisfy. The library and the pandera schema share these rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..columns import as_numbers, blanks, unit_ids
from ..errors import Problem, Problems
from .declaration import Design, as_names


@dataclass(frozen=True)
class Rule:
    """A condition on the cells of one column. `broken` marks the rows that fail it."""

    column: str
    cause: str
    remedy: str
    broken: Callable[[pd.DataFrame], Bools]

    def problem(self, frame: pd.DataFrame, broken: Bools) -> Problem:
        positions = np.flatnonzero(broken)
        return Problem.at(positions, self.cause, self.remedy, self.column, frame[self.column].iloc[positions].dropna())


def number_rule(column: str, cause: str, remedy: str, broken: Callable[[Floats], Bools]) -> Rule:
    return Rule(column, cause, remedy, lambda frame: broken(as_numbers(frame[column])))


def _blank_rule(column: str, what: str) -> Rule:
    return Rule(column, f"the {what} is blank", f"Give every row its {what}.", lambda frame: blanks(frame[column]))


def _id_rules(names: Sequence[str]) -> list[Rule]:
    def repeated(frame: pd.DataFrame) -> Bools:
        ids = pd.Index(frame[names[0]]) if len(names) == 1 else unit_ids(frame, names)
        if ids.dtype == object:
            ids = unit_ids(frame, names)
        return np.zeros(len(frame), dtype=bool) if ids.is_unique else ids.duplicated(keep=False) & ~blank(frame)

    def blank(frame: pd.DataFrame) -> Bools:
        return np.logical_and.reduce([blanks(frame[name]) for name in names])  # type: ignore[no-any-return]

    remedy = "Remove the repeated rows, or list every column of the id in unit_id."
    return [
        Rule(names[0], "the unit id is blank", "Give every row an id, or leave unit_id out to use row numbers.", blank),
        Rule(names[0], "the unit id is duplicated", remedy, repeated),
    ]


def design_rules(design: Design, replicate_columns: Sequence[str]) -> list[Rule]:
    """List the rules for every column that a design names."""
    rules = _id_rules(as_names(design.unit_id)) if design.unit_id else []
    if weight := design.weight:
        remedy = "Correct the weight, or set it to 0 to leave the unit out."
        rules.append(number_rule(weight, "the weight is missing", remedy, np.isnan))
        rules.append(number_rule(weight, "the weight is negative", remedy, lambda w: w < 0))
        rules.append(number_rule(weight, "the weight is infinite", remedy, np.isposinf))
    if design.probability:
        cause, remedy = "the probability is missing or outside (0, 1]", "Correct it; a weight belongs under weight."
        rules.append(number_rule(design.probability, cause, remedy, lambda pi: ~((pi > 0) & (pi <= 1))))
    if design.certainty:
        cause, remedy = "the certainty flag is not 0 or 1", "Mark certainty PSUs 1 and all others 0."
        rules.append(number_rule(design.certainty, cause, remedy, lambda flag: (flag != 0) & (flag != 1)))
    rules += [_blank_rule(name, "stratum") for name in as_names(design.strata)]
    rules += [_blank_rule(name, "PSU") for name in as_names(design.psu)]
    cause, remedy = "the fpc is missing or not positive", "Give the population count or the sampling fraction."
    rules += [number_rule(name, cause, remedy, lambda fpc: ~(fpc > 0)) for name in as_names(design.fpc)]
    cause, remedy = "the replicate weight is missing or infinite", "Use 0 for a unit that is not in the replicate."
    return rules + [number_rule(name, cause, remedy, lambda w: ~np.isfinite(w)) for name in replicate_columns]


def enforce(rules: Sequence[Rule], frame: pd.DataFrame) -> None:
    """Refuse a frame that breaks any rule, naming every fault."""
    problems = Problems()
    for rule in rules:
        with problems.collect():
            if (broken := rule.broken(frame)).any():
                problems.add(rule.problem(frame, broken))
    problems.raise_any()
