"""An edit rule, as the spec or a caller gives it."""

import ast
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Literal

from ..errors import InputError, Problem, Problems, listed, refuse, require_choice
from ..formulas.expressions import Expression, called, parse_condition
from .consistency import contradictions
from .linear import Comparison, Constraint, clauses
from .scopes import Scope


@dataclass(frozen=True, kw_only=True)
class EditRule:
    """A condition that every record must meet.

    Attributes:
        name: What the report calls it. By default, its own text.
        where: The records that it applies to.
        tolerance: How far the two sides of a comparison may miss, in their own unit.
        severity: What a break counts as, whatever its harm. By default the harm decides.
        blanks: Whether a record with a blank number is skipped, or the blank counts as zero.
    """

    rule: str
    name: str = ""
    where: str | None = None
    tolerance: float = 0.0
    severity: Literal["fail", "warn", "note"] | None = None
    blanks: Literal["skip", "zero"] = "skip"

    def __post_init__(self) -> None:
        if not isinstance(self.rule, str) or not isinstance(self.where, str | None):
            raise refuse("An edit rule is not text", 'Write it as in "total == goods + services".')
        if not self.name:
            object.__setattr__(self, "name", self.rule + (f" where {self.where}" if self.where else ""))
        try:
            self._check()
        except InputError as error:
            raise self.blamed(error) from None

    def _check(self) -> None:
        if not isinstance(self.tolerance, Real) or not 0 <= self.tolerance < math.inf:
            raise refuse(f"the tolerance cannot be {self.tolerance!r}", "Give the difference to allow, such as 1.")
        if self.severity is not None:
            require_choice("severity", self.severity, ("fail", "warn", "note"))
        require_choice("blanks", self.blanks, ("skip", "zero"))
        _ = self.condition
        if not all(isinstance(clause, Comparison) or _is_condition(clause) for clause in clauses(self.test.node)):
            raise refuse(f"{self.rule!r} is not a condition", 'Write a comparison such as "cost >= 0".')

    def blamed(self, error: InputError) -> InputError:
        """Say that an error is this rule's."""
        return InputError(*(replace(p, cause=f"In the edit rule {self.name!r}: {p.cause}") for p in error.problems))

    @cached_property
    def test(self) -> Expression:
        return _parsed(self.rule)

    @cached_property
    def condition(self) -> Expression | None:
        return None if self.where is None else _parsed(self.where)

    @property
    def expressions(self) -> list[Expression]:
        return [self.test, *filter(None, [self.condition])]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expression in self.expressions for name in expression.uses))

    @cached_property
    def compares(self) -> bool:
        """Whether it only compares numbers, and demands no blank or code."""
        return all(isinstance(clause, Comparison) for clause in clauses(self.test.node))

    @cached_property
    def constraints(self) -> tuple[Constraint, ...]:
        """All that it demands, or nothing if any of that is not linear."""
        found = [
            clause.constraint(self.test.names, self.tolerance) if isinstance(clause, Comparison) else None
            for clause in clauses(self.test.node)
        ]
        return tuple(filter(None, found)) if all(found) else ()


def _parsed(text: str) -> Expression:
    try:
        return parse_condition(text)
    except InputError as error:
        raise InputError(*(replace(p, cause=p.cause.removeprefix("The domain ")) for p in error.problems)) from None


def _is_condition(node: ast.expr) -> bool:
    negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return negation or isinstance(node, ast.Compare | ast.BoolOp) or called(node) == "missing"


def require_consistent(rules: Sequence[EditRule]) -> None:
    """Refuse rules that share a name, or that no record could meet together."""
    problems = Problems()
    for name in (name for name, count in Counter(rule.name for rule in rules).items() if count > 1):
        problems.add(Problem(f"Two edit rules have the name {name!r}", "Give each a name of its own."))
    problems.raise_any()
    scopes = {rule.name: Scope.of(rule.condition) for rule in rules}
    meetings = (tuple(rule for rule in rules if own.within(scopes[rule.name])) for own in (Scope(), *scopes.values()))
    for meeting in dict.fromkeys(meetings):
        together = {rule.name: rule.constraints for rule in meeting}
        for problem in contradictions(together):
            problems.add(problem)
    problems.raise_any()


def naming_rules(problems: Sequence[Problem], rules: Sequence[EditRule], present: Sequence[object]) -> list[Problem]:
    """Say which rules name each column that a file lacks."""

    def named(problem: Problem) -> Problem:
        names = [repr(rule.name) for rule in rules if problem.column in rule.columns and problem.column not in present]
        rules_name = f"the edit rule{'s' * (len(names) > 1)} {listed(names)} name{'s' * (len(names) == 1)}"
        return replace(problem, cause=f"{problem.cause}, and {rules_name} it") if names else problem

    return list(map(named, problems))
