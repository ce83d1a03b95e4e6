"""A rule as comparisons, and a comparison as a linear constraint where it is one."""

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Bools, Floats
from ..formulas.names import Placeholders

# Sums of decimal fractions are off by far less than this share of their terms.
FLOAT_NOISE = 1e-13
# A gap of more than this share of the largest term is no rounding difference, as when a count of three is off by one.
ROUNDING = 0.01


@dataclass(frozen=True)
class Form:
    """A constant plus multiples of columns."""

    terms: Mapping[str, float] = field(default_factory=dict)
    constant: float = 0.0

    def plus(self, other: "Form", times: float = 1.0) -> "Form":
        terms = {
            name: self.terms.get(name, 0) + times * other.terms.get(name, 0) for name in {**self.terms, **other.terms}
        }
        return Form({name: value for name, value in terms.items() if value}, self.constant + times * other.constant)

    def times(self, factor: float) -> "Form":
        return Form().plus(self, factor)


ONE = Form(constant=1.0)


@dataclass(frozen=True)
class Constraint:
    """The gap, `form` over `per`, must be zero if it is an `equality`, and otherwise at most zero, or below it."""

    form: Form
    per: Form
    equality: bool
    strict: bool
    tolerance: float

    @property
    def fields(self) -> list[str]:
        return list({**self.form.terms, **self.per.terms})


@dataclass(frozen=True)
class Comparison:
    """`left` is equal to `right`, or at most that, or `strict`ly below it."""

    left: ast.expr
    right: ast.expr
    equality: bool
    strict: bool

    def constraint(self, names: Placeholders, tolerance: float) -> Constraint | None:
        """Return it as a linear constraint, or as a bound on a ratio of two linear forms, if it is either."""
        left, right = _ratio(self.left, names), _ratio(self.right, names)
        if left is None or right is None:
            return None
        (top, per), (other_top, other_per) = left, right
        if per == other_per:
            form = top.plus(other_top, -1)
        elif other_per == ONE and not other_top.terms:
            form = top.plus(per, -other_top.constant)
        elif per == ONE and not top.terms:
            form, per = other_per.times(top.constant).plus(other_top, -1), other_per
        else:
            return None
        finite = all(map(math.isfinite, [form.constant, *form.terms.values()]))
        return Constraint(form, per, self.equality, self.strict, tolerance) if finite else None


def met(gap: Floats, noise: Floats, equality: Bools | bool, strict: Bools | bool, tolerance: Floats | float) -> Bools:
    """Mark the gaps that a comparison allows. An undefined gap is not among them."""
    excess = np.where(equality, np.abs(gap), gap) - tolerance
    noise = np.where(np.isfinite(noise), noise, 0)
    return np.where(strict, excess < -noise, excess <= noise)


def clauses(node: ast.expr) -> Iterator[Comparison | ast.expr]:
    """Split a condition into all that must hold: comparisons by order or equality, and whatever else."""
    if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
        for value in node.values:
            yield from clauses(value)
    elif isinstance(node, ast.Compare):
        for op, left, right in zip(node.ops, (node.left, *node.comparators), node.comparators, strict=False):
            if isinstance(op, ast.NotEq | ast.In | ast.NotIn) or _is_text(left) or _is_text(right):
                yield ast.Compare(left, [op], [right])
            else:
                low, high = (right, left) if isinstance(op, ast.Gt | ast.GtE) else (left, right)
                yield Comparison(low, high, isinstance(op, ast.Eq), isinstance(op, ast.Lt | ast.Gt))
    else:
        yield node


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _ratio(node: ast.expr, names: Placeholders) -> tuple[Form, Form] | None:
    """Return an expression's numerator and denominator, if both are linear. Most have the denominator `ONE`."""
    if (column := names.column(node)) is not None:
        return Form({column: 1.0}), ONE
    match node:
        case ast.Constant(value=int() | float() as number):
            return Form(constant=float(number)), ONE
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()) if inner := _ratio(node.operand, names):
            return inner[0].times(-1 if isinstance(node.op, ast.USub) else 1), inner[1]
        case ast.BinOp() if (left := _ratio(node.left, names)) and (right := _ratio(node.right, names)):
            return _combined(node.op, left, right)
    return None


def _combined(op: ast.operator, left: tuple[Form, Form], right: tuple[Form, Form]) -> tuple[Form, Form] | None:
    (top, per), (other_top, other_per) = left, right
    factor = other_top.constant if other_per == ONE and not other_top.terms else None
    match op:
        case ast.Add() | ast.Sub() if per == other_per:
            return top.plus(other_top, 1 if isinstance(op, ast.Add) else -1), per
        case ast.Mult() if factor is not None:
            return top.times(factor), per
        case ast.Mult() if per == ONE and not top.terms:
            return other_top.times(top.constant), other_per
        case ast.Div() if factor:
            return top.times(1 / factor), per
        case ast.Div() if factor is None and per == other_per == ONE:
            return top, other_top
    return None
