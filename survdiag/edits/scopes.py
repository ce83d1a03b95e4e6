"""Whether one rule applies wherever another does, as far as their conditions show it."""

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass

from ..formulas.expressions import Expression

_BELOW, _ABOVE = (ast.Lt, ast.LtE), (ast.Gt, ast.GtE)


@dataclass(frozen=True)
class _Demand:
    """The `subject` is one of some `values`, or else on one `side` of a limit. A greater `bound` allows less."""

    subject: str
    values: frozenset[object] = frozenset()
    side: int = 0
    bound: tuple[float, bool] = (-math.inf, False)

    def implies(self, other: "_Demand") -> bool:
        alike = (self.subject, self.side) == (other.subject, other.side)
        return alike and self.values <= other.values and self.bound >= other.bound


@dataclass(frozen=True)
class Scope:
    """All that a condition demands. With no demands, it takes in every record."""

    demands: tuple[_Demand, ...] = ()

    @classmethod
    def of(cls, condition: Expression | None) -> "Scope":
        return cls(tuple(_demands(condition)) if condition else ())

    def within(self, other: "Scope") -> bool:
        return all(any(own.implies(demand) for own in self.demands) for demand in other.demands)


def _demands(condition: Expression) -> Iterator[_Demand]:
    node, names = condition.node, condition.names
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        for part in node.values:
            yield from _demands(Expression(condition.text, part, names, {}))
        return
    plain = isinstance(node, ast.Compare) and len(node.ops) == 1 and names.column(node.left) is not None
    match list(condition.comparisons()) if plain else []:
        case [(column, ast.Eq() | ast.In(), _), *_] as found:
            yield _Demand(column, frozenset(value for _, _, value in found))
        case [(column, op, int() | float() as limit)] if isinstance(op, _BELOW + _ABOVE):
            side = 1 if isinstance(op, _ABOVE) else -1
            yield _Demand(column, side=side, bound=(side * limit, isinstance(op, ast.Lt | ast.Gt)))
        case _:
            yield _Demand(f"({names.restore(ast.unparse(node))})")
