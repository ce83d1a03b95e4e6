"""New columns from expressions, each of which may use the file's columns and those derived before it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from .. import whole
from ..arrays import Bools, any_of
from ..columns import as_text, blanks
from ..errors import InputError, Problem, counted, nearest, refuse
from ..formulas.expressions import Expression, parse_value
from .reading import SurveyTable
from .tidying import Role, narrowest


@dataclass(frozen=True)
class Derivations:
    expressions: Mapping[str, Expression]

    @classmethod
    def of(cls, texts: Mapping[str, str]) -> "Derivations":
        expressions = {}
        for name, text in texts.items():
            try:
                expressions[name] = parse_value(text)
            except InputError as error:
                raise InputError(*(_within(name, problem) for problem in error.problems)) from None
        for place, (name, expression) in enumerate(expressions.items()):
            for later in (later for later in list(expressions)[place + 1 :] if later in expression.uses):
                if later not in expressions[later].uses:
                    raise refuse(f"data.derive.{name} uses {later!r}, which is derived after it", "Reorder them.")
        return cls(expressions)

    def to_read(self, roles: Mapping[str, Role]) -> dict[str, Role]:
        """Replace each derived column with those that it is made from."""
        wanted = dict(roles)
        for name, expression in reversed(list(self.expressions.items())):
            role = wanted.pop(name, Role.OTHER)
            worded = {column for column, _, value in expression.comparisons() if isinstance(value, str)}
            compared = {column for column, _, _ in expression.comparisons()}
            for column, as_number in expression.uses.items():
                # A column that is only passed on is read as the derived one would be.
                own = role if role != Role.OTHER and column not in compared else Role.CATEGORY
                own = Role.CATEGORY if column in worded else Role.NUMBER if as_number else own
                own = Role.DATE if column in expression.dated else own
                if wanted.get(column, Role.OTHER) == Role.OTHER:
                    wanted[column] = own
        return wanted

    def applied(self, table: SurveyTable, coded: Collection[str]) -> SurveyTable:
        """Add the columns. `coded` are those that the spec gives missing codes, which only a file's columns have."""
        frame, notes, unmatched = table.frame, list(table.notes), dict(table.unmatched)
        labels = replace(table.labels, values=dict(table.labels.values))
        for name, expression in self.expressions.items():
            if name in coded and name not in expression.uses:
                remedy = f"Give them to the columns that it is made from, or write where({name} == 99, '', {name})."
                raise refuse("it is derived, and has missing_codes", remedy, name)
            for column in (column for column in expression.uses if column not in frame):
                cause = f"data.derive.{name} uses it, and it is not in the file"
                raise refuse(cause, nearest(column, table.names, "Check its spelling."), column)
            try:
                with whole.about(name):
                    derived = narrowest(expression.values(frame))
            except InputError as error:
                raise InputError(*(_within(name, problem) for problem in error.problems)) from None
            notes.append(_note(name, expression, frame.get(name), derived, name in table.header))
            lost = _unmatched(expression, unmatched, blanks(derived))
            unmatched.pop(name, None)
            unmatched |= {name: lost} if lost else {}
            labels.values.pop(name, None)
            frame = frame.assign(**{name: derived})
        return replace(table, frame=frame, notes=notes, labels=labels, unmatched=unmatched)


def _within(name: str, problem: Problem) -> Problem:
    return replace(problem, cause=f"In data.derive.{name}: {problem.cause}")


def _note(name: str, expression: Expression, before: pd.Series | None, after: pd.Series, in_file: bool) -> str:
    note = f"{name}: derived as {expression.text}"
    if before is None:
        return f"{note}, in place of the file's column." if in_file else f"{note}."
    changed = whole.total(int((as_text(before).fillna("") != as_text(after).fillna("")).sum()))
    return f"{note}, which changed {counted(changed, 'value')}."


def _unmatched(
    expression: Expression, unmatched: Mapping[str, tuple[str, Bools]], blank: Bools
) -> tuple[str, Bools] | None:
    """A row with no partner is still lost if the derived column is blank for want of one."""
    found = [unmatched[column] for column in expression.uses if column in unmatched]
    return (found[0][0], blank & any_of([lost for _, lost in found], len(blank))) if found else None
