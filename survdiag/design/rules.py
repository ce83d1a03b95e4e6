"""What each design column must satisfy. The library and the pandera schema share these rules."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import whole
from ..arrays import Bools, Floats, any_of
from ..columns import ID_SEPARATOR, STRAY_TEXT, as_text, blanks, is_number, parse_numbers, stray_text, unit_ids
from ..errors import InputError, Problem, Problems
from ..formulas.expressions import holds, parse_condition
from .declaration import Design, as_names


@dataclass(frozen=True)
class Rule:
    """A condition on the cells of one column. `broken` marks the rows that fail it."""

    column: str
    cause: str
    remedy: str
    broken: Callable[[pd.Series], Bools]

    def problem(self, column: pd.Series, broken: Bools) -> Problem:
        positions = np.flatnonzero(broken)
        words = stray_text(column, positions) if self.broken is _stray else (self.cause, self.remedy)
        return whole.problem(positions, *words, self.column, as_text(column.iloc[positions]).dropna())


def _stray(column: pd.Series) -> Bools:
    stray = np.zeros(len(column), dtype=bool)
    if not is_number(column):
        stray[parse_numbers(column)[1]] = True
    return stray


def numbers_only(column: str) -> Rule:
    return Rule(column, *STRAY_TEXT, _stray)


def number_rule(column: str, cause: str, remedy: str, broken: Callable[[Floats], Bools]) -> Rule:
    """Build a rule on a column's numbers. Stray text is left to `numbers_only`, so that it is reported once."""
    return Rule(column, cause, remedy, lambda cells: broken(parse_numbers(cells)[0]) & ~_stray(cells))


def _repeated(column: pd.Series) -> Bools:
    ids = pd.Index(as_text(column) if column.dtype == object else column)
    return np.zeros(len(ids), dtype=bool) if ids.is_unique else ids.duplicated(keep=False) & ~blanks(column)


def with_id_column(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Add the column that the id rules read, if the id spans several."""
    names = as_names(design.unit_id)
    if len(names) < 2 or not set(names) <= set(frame.columns):
        return frame
    ids = pd.Series(unit_ids(frame, names), index=frame.index)
    return frame.assign(**{ID_SEPARATOR.join(names): ids.mask(np.all([blanks(frame[n]) for n in names], axis=0))})


def weightless(design: Design, frame: pd.DataFrame, domains: Sequence[str | None]) -> Bools:
    """Mark the rows whose blank weight counts as zero: by choice, or because they are in none of the domains."""
    if design.weight not in frame or not whole.some(blank := blanks(frame[design.weight])):
        return np.zeros(len(frame), dtype=bool)
    if design.blank_weight == "zero":
        return blank
    inside, asked = [], domains or [None]
    for domain in asked:
        with suppress(InputError):
            inside.append(holds(parse_condition(domain), frame) if domain else blank)
    if whole.some(len(inside) < len(asked)):
        return np.zeros(len(frame), dtype=bool)  # The domain's own fault is reported when it is applied.
    return blank & ~any_of(inside, len(frame))


def design_rules(design: Design, replicate_columns: Sequence[str], unweighted: Bools) -> list[Rule]:
    """List the rules for every column that a design names. The `unweighted` rows need no weight of any kind."""
    rules = [numbers_only(name) for name in (*design.number_columns, *replicate_columns)]
    if ids := ID_SEPARATOR.join(as_names(design.unit_id)):
        remedy = "Give every row an id, or leave unit_id out to use row numbers."
        rules.append(Rule(ids, "the unit id is blank", remedy, blanks))
        remedy = "Remove the repeated rows, list every column of the id in unit_id, or declare their imputation."
        rules += [Rule(ids, "the unit id is duplicated", remedy, _repeated)] if design.imputation is None else []
    if design.imputation:
        rules.append(Rule(design.imputation, "the imputation is blank", "Give every row its imputation.", blanks))
    if weight := design.weight:
        remedy = "Correct the weight, or set it to 0 to leave the unit out."
        blank = 'Correct it, or set blank_weight = "zero" to leave out the rows that have none.'
        rules.append(number_rule(weight, "the weight is missing", blank, lambda w: np.isnan(w) & ~unweighted))
        rules.append(number_rule(weight, "the weight is negative", remedy, lambda w: w < 0))
        rules.append(number_rule(weight, "the weight is infinite", remedy, lambda w: w > 1e75))
    if design.probability:
        cause, remedy = "the probability is missing or outside (0, 1]", "Correct it; a weight belongs under weight."
        rules.append(number_rule(design.probability, cause, remedy, lambda pi: ~((pi > 1e-75) & (pi <= 1))))
    if design.certainty:
        cause, remedy = "the certainty flag is not 0 or 1", "Mark certainty PSUs 1 and all others 0."
        rules.append(number_rule(design.certainty, cause, remedy, lambda flag: (flag != 0) & (flag != 1)))
    for what, names in (("stratum", design.strata), ("PSU", design.psu)):
        rules += [Rule(name, f"the {what} is blank", f"Give every row its {what}.", blanks) for name in as_names(names)]
    cause, remedy = "the fpc is missing or not positive", "Give the population count or the sampling fraction."
    rules += [number_rule(name, cause, remedy, lambda fpc: ~(fpc > 0)) for name in as_names(design.fpc)]
    return rules + replicate_rules(replicate_columns, unweighted)


def replicate_rules(columns: Sequence[str], unweighted: Bools) -> list[Rule]:
    cause, remedy = "the replicate weight is missing or infinite", "Use 0 for a unit that is not in the replicate."
    return [number_rule(name, cause, remedy, lambda w: ~np.isfinite(w) & ~unweighted) for name in columns]


def enforce(rules: Sequence[Rule], frame: pd.DataFrame) -> None:
    """Refuse a frame that breaks any rule, naming every fault."""
    problems, columns = Problems(), {name: frame[name] for name in {rule.column for rule in rules}}
    for rule in rules:
        if (broken := rule.broken(columns[rule.column])).any():
            problems.add(rule.problem(columns[rule.column], broken))
    problems.raise_any()
