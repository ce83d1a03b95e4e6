"""Each record against each rule."""

import ast
from collections.abc import Mapping, Sequence
from enum import IntEnum

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..arrays import Bools, Floats, Ints, any_of
from ..columns import as_numbers, blanks, is_number, parse_numbers
from ..errors import InputError, Problems, refuse, require_columns
from ..formulas.expressions import Expression
from .expected import Digits
from .linear import FLOAT_NOISE, ROUNDING, Comparison, clauses, met
from .rules import EditRule, naming_rules

Outcomes = NDArray[np.int8]
# Two roundings of one number never differ by a whole digit.
_NEARLY_HALF = 0.499


class Outcome(IntEnum):
    PASSED = 0
    FAILED = 1
    NOT_APPLICABLE = 2
    BLANK = 3  # A value that it needs is blank.
    BLANK_CONDITION = 4  # A blank leaves it unknown whether it applies.
    UNDEFINED = 5  # As for 0 / 0, or the logarithm of a negative number.


def require_their_columns(rules: Sequence[EditRule], present: Sequence[object]) -> None:
    try:
        require_columns({name: None for rule in rules for name in rule.columns}, present)
    except InputError as error:
        raise InputError(*naming_rules(error.problems, rules, present)) from None


def check(rules: Sequence[EditRule], frame: pd.DataFrame, linear: Sequence[bool] | None = None) -> Outcomes:
    """Return an `Outcome` for each record (row) and rule (column).

    Where the frame is only a part of the file, `linear` says which rules are so in the whole.
    """
    outcomes, problems = np.zeros((len(frame), len(rules)), dtype=np.int8, order="F"), Problems()
    for place, rule in enumerate(rules):
        with problems.collect():
            try:
                outcomes[:, place] = _outcomes(
                    rule, frame, {}, linear=linear[place] if linear else is_linear(rule, frame)
                )
            except InputError as error:
                raise rule.blamed(error) from None
    problems.raise_any()
    return outcomes


def counts_of(outcomes: Outcomes) -> Ints:
    """Count the records (rules, outcomes) that have each `Outcome`."""
    return np.array([np.bincount(own, minlength=len(Outcome)) for own in outcomes.T]).reshape(-1, len(Outcome))


def digits_of(rules: Sequence[EditRule], frame: pd.DataFrame, counts: Ints) -> dict[str, Digits]:
    """Describe the columns of numbers in the rules that the file breaks."""
    names = {name for rule, own in zip(rules, counts, strict=True) if own[Outcome.FAILED] for name in rule.test.uses}
    return {name: Digits.of(as_numbers(frame[name])) for name in names if is_number(frame[name])}


def only_rounding(
    rules: Sequence[EditRule], frame: pd.DataFrame, outcomes: Outcomes, digits: Mapping[str, Digits]
) -> Bools:
    """Mark the records that break rules, but each by no more than rounding its fields to their last digit could."""
    failed = outcomes == Outcome.FAILED
    marks = failed.any(axis=1)
    for place, rule in enumerate(rules):
        if len(rows := np.flatnonzero(failed[:, place] & marks)):
            steps = {name: digits[name].last for name in rule.test.uses if name in digits}
            records = frame[rule.columns].iloc[rows]
            marks[rows] = _outcomes(rule, records, steps, linear=is_linear(rule, records)) == Outcome.PASSED
    return np.asarray(marks)


def is_linear(rule: EditRule, frame: pd.DataFrame) -> bool:
    """Two columns of text or of dates can be compared too, but no sum repairs them."""
    return any(c.fields for c in rule.constraints) and all(_holds_numbers(frame[name]) for name in rule.test.uses)


def _holds_numbers(column: pd.Series) -> bool:
    return is_number(column) or (column.dtype.kind not in "mM" and not len(parse_numbers(column)[1]))


def _outcomes(rule: EditRule, frame: pd.DataFrame, steps: Mapping[str, float], *, linear: bool) -> Outcomes:
    """The fields in `steps` are allowed their rounding to that last digit."""
    own = frame[list(rule.test.uses)]
    if linear:
        own = own.assign(**{str(name): as_numbers(column) for name, column in own.items()})
    if rule.blanks == "zero":
        own = own.assign(**{str(n): c.astype(float).fillna(0) for n, c in own.items() if is_number(c)})
    truths = np.array([_truth(rule, clause, own, steps) for clause in clauses(rule.test.node)])
    outcomes = np.where((truths == 0).any(axis=0), Outcome.FAILED, Outcome.PASSED).astype(np.int8)
    if (unknown := np.isnan(truths).any(axis=0) & (outcomes == Outcome.PASSED)).any():
        outcomes[unknown] = np.where(_any_blank(own)[unknown], Outcome.BLANK, Outcome.UNDEFINED)
    if rule.condition is not None:
        applies = rule.condition.numbers(frame)
        if not np.isin(applies[~np.isnan(applies)], (0, 1)).all():
            raise refuse(f"{rule.where!r} is not a condition", 'Write a comparison such as "age >= 18".')
        outcomes[applies == 0] = Outcome.NOT_APPLICABLE
        if (unknown := np.isnan(applies)).any():
            blank = _any_blank(frame[list(rule.condition.uses)])[unknown]
            outcomes[unknown] = np.where(blank, Outcome.BLANK_CONDITION, Outcome.UNDEFINED)
    return outcomes


def _any_blank(frame: pd.DataFrame) -> Bools:
    return any_of((blanks(column) for _, column in frame.items()), len(frame))


def _truth(rule: EditRule, clause: Comparison | ast.expr, frame: pd.DataFrame, steps: Mapping[str, float]) -> Floats:
    """Return 1 where a clause holds, 0 where it does not, and NaN where that is unknown."""
    names = rule.test.names

    def value(node: ast.expr, records: pd.DataFrame = frame) -> Floats:
        return Expression(rule.rule, node, names, {}).numbers(records)

    if not isinstance(clause, Comparison):
        return value(clause)
    sides = [names.column(side) for side in (clause.left, clause.right)]
    if clause.equality and all(name is not None and not is_number(frame[name]) for name in sides):
        return value(ast.Compare(clause.left, [ast.Eq()], [clause.right]))
    with np.errstate(all="ignore"):
        gap = value(clause.left) - value(clause.right)
        sizes = [np.abs(value(term)) for side in (clause.left, clause.right) for term in _terms(side)]
        allowed: Floats | float = rule.tolerance
        if steps:
            moved = (frame.assign(**{name: frame[name] + _NEARLY_HALF * step}) for name, step in steps.items())
            rounding = sum(np.abs(value(clause.left, own) - value(clause.right, own) - gap) for own in moved)
            allowed = np.fmax(allowed, np.minimum(rounding, ROUNDING * np.max(sizes, axis=0)))
        holds = met(gap, FLOAT_NOISE * np.asarray(sum(sizes)), clause.equality, clause.strict, allowed)
    return np.where(np.isnan(gap), np.nan, holds)


def _terms(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return [*_terms(node.left), *_terms(node.right)]
    return [node]
