"""The small language of formulas and domains. It is interpreted here, and never handed to `eval`.

A value is a float array or a column of the frame. Truth is 1.0 or 0.0, and NaN where a blank leaves it unknown.
"""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .. import whole
from ..arrays import Bools, Floats, Ints
from ..columns import as_text, blanks, is_number
from ..dates import as_amounts, as_dates, could_be_a_code, date_literal, looks_like_dates, readings, surely_dates
from ..errors import InputError, Problem, nearest, refuse, require_columns
from ..precision import widened
from . import recoding
from .names import Placeholders

MOST_TREE_DEPTH = 200


def _centered(x: Any) -> Any:
    count, total = whole.total((np.sum(~np.isnan(x)), np.nansum(x)))
    return x - _agreed(total / count if count else 0)


def _scaled(x: Any) -> Any:
    count, squares = whole.total((np.sum(~np.isnan(x)), np.nansum(np.square(centered := _centered(x)))))
    return centered / _agreed((np.sqrt(squares / (count - 1)) or 1) if count > 1 else 1)


def _agreed(number: float) -> float:
    """NaN would never equal itself."""
    return float.fromhex(whole.agreed(float(number).hex()))


FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "I": (1, np.asarray),
    **{name: (1, getattr(np, name)) for name in ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "cbrt")},
    **{name: (1, getattr(np, name)) for name in ("abs", "sign", "floor", "ceil", "square", "sin", "cos", "arcsinh")},
    **{name: (2, getattr(np, name)) for name in ("minimum", "maximum", "power")},
    "clip": (3, np.clip),
    "center": (1, _centered),
    "scale": (1, _scaled),
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ALLOWED = "Use columns, numbers, arithmetic, comparisons, and/or/not, and the documented functions."


def parse(code: str, names: Placeholders) -> ast.expr:
    """Parse text in which the placeholders have been substituted."""
    try:
        with warnings.catch_warnings(action="ignore", category=SyntaxWarning):
            return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        remedy = "Compare with ==, close every bracket and quote, and put `backticks` around unusual column names."
        raise refuse(f"Cannot read the expression {names.restore(code)[:200]!r}", remedy) from None


def called(node: ast.AST) -> str | None:
    """Return the name of the function that a node calls, without any `np.` prefix."""
    if not isinstance(node, ast.Call):
        return None
    function = node.func
    if isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
        return f"{function.value.id}.{function.attr}".removeprefix("np.").removeprefix("numpy.")
    return function.id if isinstance(function, ast.Name) else ""


def literal(node: ast.AST, names: Placeholders) -> Any:
    """Return the number, text, truth value or list of them that a node spells out."""
    match node:
        case ast.Constant(value=str() as text) if text.startswith("_t"):
            return names.text(text)
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()) as operand):
            return -literal(operand, names)
        case ast.List(elts=items) | ast.Tuple(elts=items) if not any(
            isinstance(i, ast.List | ast.Tuple) for i in items
        ):
            return [literal(item, names) for item in items]
    raise refuse("A plain number, text or list of them is needed here", _ALLOWED)


@dataclass(frozen=True)
class Expression:
    """A checked expression. `uses` maps each of its columns to whether it is used as a number."""

    text: str
    node: ast.expr
    names: Placeholders
    uses: dict[str, bool]

    @classmethod
    def of(cls, node: ast.expr, names: Placeholders, text: str, *, condition: bool = False) -> "Expression":
        uses: dict[str, bool] = {}
        _check(node, names, uses, text, condition, as_number=condition, depth=0)
        return cls(text, node, names, uses)

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing more."""
        return self.names.column(self.node)

    @property
    def is_condition(self) -> bool:
        return isinstance(self.node, ast.Compare | ast.BoolOp)

    def comparisons(self) -> Iterator[tuple[str, ast.cmpop, object]]:
        """Yield each column that is compared with a plain number or text, with the operator and that value."""
        for node in (node for node in ast.walk(self.node) if isinstance(node, ast.Compare)):
            for op, *sides in zip(node.ops, (node.left, *node.comparators), node.comparators, strict=False):
                for side, other in (sides, sides[::-1]):
                    if (column := self.names.column(side)) is not None:
                        with suppress(InputError):
                            values = literal(other, self.names)
                            yield from ((column, op, v) for v in (values if isinstance(values, list) else [values]))

    @property
    def indirectly_compared(self) -> set[str]:
        """The columns that are compared with other columns, or within a larger value."""
        found = set[str]()
        for node in (node for node in ast.walk(self.node) if isinstance(node, ast.Compare)):
            sides = [side for side in (node.left, *node.comparators) if any(map(self.names.column, ast.walk(side)))]
            if len(sides) != 1 or self.names.column(sides[0]) is None:
                found.update(filter(None, map(self.names.column, ast.walk(node))))
        return found

    @property
    def dated(self) -> set[str]:
        """The columns that are compared with a date. Equality with 10.13.14 may be with a code."""
        return {
            column
            for column, op, value in self.comparisons()
            if isinstance(value, str) and date_literal(value) and (is_ordered(op) or not could_be_a_code(value))
        }

    def numbers(self, frame: pd.DataFrame, rows: Ints | None = None) -> Floats:
        """Evaluate to one float a row. `rows` gives the rows' positions in the file, for messages."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(_Evaluator(self.names, frame, rows).number(self.node), len(frame))

    def values(self, frame: pd.DataFrame) -> pd.Series:
        """Evaluate to a column of numbers or of text."""
        require_columns(self.uses, frame.columns)
        with np.errstate(all="ignore"):
            return _Evaluator(self.names, frame, None).value(self.node).set_axis(frame.index)

    def undefined(self, frame: pd.DataFrame, broken: Bools, rows: Ints) -> InputError:
        """Build the error for rows on which the expression has no finite value."""
        column = next(iter(self.uses)) if len(self.uses) == 1 else None
        remedy = "Correct the values, declare them in missing_codes, leave them out with a domain, or change the term."
        values = frame[column][broken] if column else ()
        return InputError(Problem.at(rows[broken], f"{self.text} is undefined or infinite", remedy, column, values))


def parse_condition(text: str) -> Expression:
    """Parse a domain such as "age >= 70 and female == 1"."""
    names = Placeholders()
    expression = Expression.of(parse(names.substitute(text), names), names, text, condition=True)
    if not expression.uses:
        raise refuse(f"The domain {text!r} names no column", 'Write a condition such as "age >= 18".')
    return expression


def parse_value(text: str) -> Expression:
    """Parse the definition of a new column, such as "where(hours == 88, 0, hours)"."""
    names, uses = Placeholders(), dict[str, bool]()
    node = parse(names.substitute(text), names)
    _check(node, names, uses, text, condition=True, as_number=False, depth=0)
    return Expression(text, node, names, uses)


def holds(condition: Expression, frame: pd.DataFrame) -> Bools:
    """Mark the rows on which a condition is known to be true."""
    return np.asarray(truth_of(condition, frame) == 1)


def truth_of(condition: Expression, frame: pd.DataFrame) -> Floats:
    """Return 1 where a condition holds, 0 where it does not, and NaN where a blank leaves it unknown."""
    require_columns(condition.uses, frame.columns)
    truth = condition.numbers(frame)
    unknown = np.isnan(truth)
    if not np.isin(truth[~unknown], (0, 1)).all():
        raise refuse(f"The domain {condition.text!r} is not a condition", 'Write a comparison such as "age >= 18".')
    if unknown.any():
        for column in condition.uses:
            unknown = unknown & ~blanks(frame[column])
        if unknown.any():
            raise condition.undefined(frame, unknown, np.arange(len(frame)))
    return truth


def _check(
    node: ast.AST, names: Placeholders, uses: dict[str, bool], text: str, condition: bool, as_number: bool, depth: int
) -> None:
    """Refuse everything outside the allow-list, and record the columns used."""
    if depth > MOST_TREE_DEPTH:
        raise refuse(f"An expression may chain at most {MOST_TREE_DEPTH} operations", "Compute it beforehand.")
    if (column := names.column(node)) is not None:
        uses[column] = uses.get(column, False) or as_number
        return
    children: list[ast.expr]
    match node:
        case ast.Constant(value=int() | float()):
            literal(node, names)
            return
        case ast.BinOp() if type(node.op) in _ARITHMETIC:
            children, as_number = [node.left, node.right], True
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not()):
            children, as_number = [node.operand], True
        case ast.BoolOp():
            children, as_number = node.values, True
        case ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[ast.List() | ast.Tuple() as choices]):
            literal(choices, names)
            children, as_number = [node.left], False
        case ast.Compare() if all(type(op) in _COMPARISONS for op in node.ops):
            children = [side for side in (node.left, *node.comparators) if not _is_text(side)]
            as_number = len(children) > len(node.ops) and not any(type(op) in (ast.Eq, ast.NotEq) for op in node.ops)
        case ast.Call(args=[ast.Name()], keywords=[]) if condition and called(node) == "missing":
            children, as_number = node.args, False
        case ast.Call() if condition and called(node) in recoding.USAGE:
            numbers, children = _recoded(node, names, text)
            for child in numbers:
                _check(child, names, uses, text, condition, True, depth + 1)
            as_number = as_number or any(map(_is_numeric, children))
            children = [child for child in children if not _is_text(child)]
        case ast.Call() if name := called(node):
            if name not in FUNCTIONS:
                known = [*FUNCTIONS, *(recoding.USAGE if condition else ())]
                raise refuse(f"The function {name!r} is not allowed in {text!r}", nearest(name, known))
            if node.keywords or len(node.args) != FUNCTIONS[name][0]:
                raise refuse(f"{name} is called wrongly in {text!r}", f"Give it {FUNCTIONS[name][0]} unnamed value(s).")
            children, as_number = node.args, True
        case _:
            raise refuse(f"{text[:200]!r} holds something that is not allowed", _ALLOWED)
    for child in children:
        _check(child, names, uses, text, condition, as_number, depth + 1)


def _recoded(node: ast.Call, names: Placeholders, text: str) -> tuple[list[ast.expr], list[ast.expr]]:
    """Return the arguments of where, coalesce or cut that must be numbers, and those that it chooses among."""
    match called(node), node.args, node.keywords:
        case "where", [test, one, other], []:
            return [test], [one, other]
        case "coalesce", [_, _, *_], []:
            return [], node.args
        case "cut", [value, *lists], [] if len(lists) in (1, 2):
            recoding.band_labels(*(literal(each, names) for each in lists))
            return [value], []
    raise refuse(f"{called(node)} is called wrongly in {text!r}", recoding.USAGE[called(node) or ""])


def _is_numeric(node: ast.AST) -> bool:
    return not (isinstance(node, ast.Name) or _is_text(node) or called(node) in recoding.USAGE)


def is_ordered(op: ast.cmpop) -> bool:
    return isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE)


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.startswith("_t")


def _as_spelt(text: Any, other: Any) -> Any:
    """Respell a literal that a column holds only in another case, as it may once its spellings have been merged."""
    if not isinstance(text, str) or isinstance(other, str):
        return text
    levels = other.dropna().unique()
    alike = whole.total({level for level in levels if level.casefold().split() == text.casefold().split()})
    return whole.agreed(min(alike) if len(alike) == 1 else text)


def may_be_dates(column: pd.Series) -> bool:
    """A label such as "2026-03", among others that are no dates, is compared as the text that it is."""
    return is_number(column) or looks_like_dates(column)


def _both(left: Any, right: Any) -> Any:
    return np.where((left == 0) | (right == 0), 0.0, np.minimum(left, right))


@dataclass(frozen=True)
class _Evaluator:
    names: Placeholders
    frame: pd.DataFrame
    rows: Ints | None
    # A comparison asks for a side more than once, which nesting would multiply.
    _known: dict[ast.AST, pd.Series] = field(default_factory=dict)
    _compared: dict[ast.AST, Any] = field(default_factory=dict)

    def number(self, node: ast.AST) -> Any:
        if (column := self.names.column(node)) is not None:
            return as_amounts(self.frame[column], self.rows)
        match node:
            case ast.BinOp():
                return _ARITHMETIC[type(node.op)](self.number(node.left), self.number(node.right))
            case ast.UnaryOp(op=ast.Not()):
                return 1 - self._truth(node.operand)
            case ast.UnaryOp():
                return self.number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
            case ast.BoolOp(op=ast.And()):
                return reduce(_both, map(self._truth, node.values))
            case ast.BoolOp():
                return 1 - reduce(_both, (1 - self._truth(value) for value in node.values))
            case ast.Compare(ops=[ast.In() | ast.NotIn() as op], comparators=[ast.List(items) | ast.Tuple(items)]):
                absent = reduce(_both, (self._compare(ast.NotEq(), node.left, item) for item in items), 1.0)
                return absent if isinstance(op, ast.NotIn) else 1 - absent
            case ast.Compare():
                return reduce(_both, map(self._compare, node.ops, (node.left, *node.comparators), node.comparators))
            case ast.Call() if called(node) == "missing":
                return blanks(self.frame[self.names.column(node.args[0])]).astype(np.float64)
            case ast.Call() if called(node) in recoding.USAGE:
                return as_amounts(self._recoded(node).rename(self.names.restore(ast.unparse(node))), self.rows)
            case ast.Call():
                return FUNCTIONS[called(node) or ""][1](*map(self.number, node.args))
        return np.float64(literal(node, self.names))

    def value(self, node: ast.AST) -> pd.Series:
        """Evaluate to numbers or text. Each choice is evaluated only on the rows that take it."""
        rows = len(self.frame)
        if (column := self.names.column(node)) is not None:
            return widened(self.frame[column]).reset_index(drop=True)
        if _is_text(node):
            return recoding.constant(literal(node, self.names), rows)
        match called(node), getattr(node, "args", ()):
            case "where", [test, one, other]:
                truth = np.broadcast_to(self._truth(test), rows)
                return recoding.combined([self._value_on(one, truth == 1), self._value_on(other, truth == 0)], rows)
            case "coalesce", choices:
                left, pieces = np.ones(rows, dtype=bool), []
                for choice in choices:
                    piece = self._value_on(choice, left)
                    pieces.append(piece[~blanks(piece)])
                    left[pieces[-1].index] = False
                return recoding.combined(pieces, rows)
            case "cut", [value, *lists]:
                breaks, *labels = (literal(each, self.names) for each in lists)
                return recoding.cut(self._defined(value), breaks, recoding.band_labels(breaks, *labels))
        return pd.Series(self._defined(node))

    def _recoded(self, node: ast.AST) -> pd.Series:
        if node not in self._known:
            self._known[node] = self.value(node)
        return self._known[node]

    def _value_on(self, node: ast.AST, chosen: Bools) -> pd.Series:
        places = np.flatnonzero(chosen)
        if not whole.some(len(places)):
            return recoding.constant("", 0)
        rows = places if self.rows is None else self.rows[places]
        return _Evaluator(self.names, self.frame[self._columns(node)].iloc[places], rows).value(node).set_axis(places)

    def _columns(self, node: ast.AST) -> list[str]:
        found = (self.names.column(inner) for inner in ast.walk(node))
        return list(dict.fromkeys(name for name in found if name is not None))

    def _defined(self, node: ast.AST) -> Floats:
        """Refuse a number that is infinite, or that is lost although nothing that it is made from is blank."""
        numbers: Floats = np.broadcast_to(self.number(node), len(self.frame)).astype(np.float64)
        lost = np.isnan(numbers) & (not any(called(inner) in recoding.USAGE for inner in ast.walk(node)))
        for column in self._columns(node) if lost.any() else ():
            lost &= ~blanks(self.frame[column])
        if len(broken := np.flatnonzero(lost | np.isinf(numbers))):
            cause = f"{self.names.restore(ast.unparse(node))[:200]} is undefined or infinite"
            remedy = "Correct the values, or say what those rows get, as in where(x == 0, '', y / x)."
            raise InputError(Problem.at(broken if self.rows is None else self.rows[broken], cause, remedy, None))
        return numbers

    def _truth(self, node: ast.AST) -> Any:
        return np.abs(np.sign(self.number(node)))

    def _compare(self, op: ast.cmpop, left: ast.AST, right: ast.AST) -> Any:
        """Compare as dates if one side spells a date, as text if both sides are text, and as numbers otherwise."""
        compare = _COMPARISONS[type(op)]
        texts = self._dates(op, left, right) or [self._text(side) for side in (left, right)]
        if texts[0] is not None and texts[1] is not None:
            unknown = np.any([blanks(side) for side in texts if isinstance(side, pd.Series)], axis=0)
            return np.where(unknown, np.nan, compare(_as_spelt(*texts), _as_spelt(*texts[::-1])))
        a, b = (self._comparable(side) for side in (left, right))
        return np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))

    def _dates(self, op: ast.cmpop, left: ast.AST, right: ast.AST) -> list[Any] | None:
        for side, other, order in ((left, right, 1), (right, left, -1)):
            if (name := self.names.column(side)) is None or not _is_text(other):
                continue
            text, ordered = literal(other, self.names), is_ordered(op)
            holds_dates = surely_dates if could_be_a_code(text) else may_be_dates
            if (date := date_literal(text)) and (ordered or holds_dates(self.frame[name])):
                return [as_dates(self.frame[name]), date][::order]
            if ordered and looks_like_dates(self.frame[name]):
                if not re.fullmatch(r"\d{4}", text):
                    why = "could be either of two dates" if readings(text) and not text.isdigit() else "is not a date"
                    raise refuse(f"it holds dates, and {text!r} {why}", "Write it as in '2026-03-01'.", name)
                return [as_dates(self.frame[name]), text][::order]
        return None

    def _text(self, node: ast.AST) -> Any:
        if _is_text(node):
            return literal(node, self.names)
        if called(node) in recoding.USAGE:
            return None if is_number(value := self._recoded(node)) else value.set_axis(self.frame.index)
        if (name := self.names.column(node)) is None or is_number(column := self.frame[name]):
            return None
        return None if types.infer_dtype(column) == "boolean" else as_text(column)

    def _comparable(self, node: ast.AST) -> Any:
        if (name := self.names.column(node)) is not None:
            return as_amounts(widened(self.frame[name]), self.rows)
        if not _is_text(node):
            if node not in self._compared:
                self._compared[node] = self.number(node)
            return self._compared[node]
        text = literal(node, self.names)
        try:
            return np.float64({"true": 1, "false": 0}.get(text.casefold(), text))
        except ValueError:
            raise refuse(f"The text {text!r} is compared with numbers", "Compare with the numeric code.") from None
