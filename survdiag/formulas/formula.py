"""Parsing a formula into terms whose factors have all passed the allow-list."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from formulaic import Formula as ParsedFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from ..errors import InputError, refuse, require_choice
from .expressions import Expression, called, literal, parse
from .names import Placeholders

MOST_COLUMNS = 1_000
MOST_BASIS_SIZE = 50

_OFFSET = "offset"
_RESERVED = re.compile(r"not|and|or|in|True|False")
_ENCODERS = {_OFFSET: (), "C": ("contrasts", "levels"), "poly": ("degree", "raw"), "bs": ("df", "knots", "degree")}
_CONTRASTS = {"contr.treatment": "treatment", "Treatment": "treatment", "contr.sum": "sum", "Sum": "sum"}
_SHAPE = 'Write one outcome, a tilde and the predictors, as in "income ~ age + C(region)".'


@dataclass(frozen=True)
class Factor:
    """A value, and the encoder ("C", "poly" or "bs") that turns it into several columns, if any.

    `levels` are those of the whole file, where only some of its rows are at hand.
    """

    name: str
    value: Expression
    encoder: str | None
    options: dict[str, Any]
    levels: Any = None


@dataclass(frozen=True)
class Formula:
    """An outcome, terms and perhaps an offset. A term is a product of factors, and the intercept is the empty one."""

    text: str
    outcome: Factor
    terms: tuple[tuple[Factor, ...], ...]
    offset: Factor | None = None

    @property
    def _fixed(self) -> list[Factor]:
        """The values that have no coefficient."""
        return [self.outcome, *filter(None, [self.offset])]

    @property
    def factors(self) -> list[Factor]:
        return list({factor.name: factor for term in self.terms for factor in term}.values())

    @property
    def term_names(self) -> list[str]:
        return [":".join(factor.name for factor in term) or "Intercept" for term in self.terms]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in (*self._fixed, *self.factors) for name in factor.value.uses))

    @property
    def number_columns(self) -> list[str]:
        """The columns that must hold numbers."""
        whole = [*self._fixed, *(factor for factor in self.factors if factor.encoder in ("poly", "bs"))]
        inside = [name for f in (*self._fixed, *self.factors) for name, numeric in f.value.uses.items() if numeric]
        return list(dict.fromkeys([*(factor.value.column for factor in whole if factor.value.column), *inside]))

    @property
    def bare_columns(self) -> list[str]:
        """The columns that stand alone as predictors, and so are numbers or factors as their content decides."""
        return [factor.value.column for factor in self.factors if factor.encoder is None and factor.value.column]


@lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Parse a formula, and refuse anything in it that is not on the allow-list."""
    if not isinstance(text, str):
        raise refuse("The formula is not text", _SHAPE)
    names = Placeholders()
    code = _with_condition_wrapped(names.substitute(text))
    try:
        tree: Any = DefaultFormulaParser().get_ast(code)
        if not (isinstance(tree, ASTNode) and tree.operator.symbol == "~" and tree.operator.arity == 2):
            raise refuse(f"The formula {text[:200]!r} has no outcome", _SHAPE)
        _term_bound(tree)
        parsed: Any = ParsedFormula(code)
        outcome, terms = ([_term(term, names, text) for term in side] for side in (parsed.lhs, parsed.rhs))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, LookupError, RecursionError):
        remedy = f"{_SHAPE} Put arithmetic inside I(...), and `backticks` around unusual column names."
        raise refuse(f"Cannot read the formula {text[:200]!r}", remedy) from None
    if len(outcome) != 1 or len(outcome[0]) != 1 or outcome[0][0].encoder or not outcome[0][0].value.uses:
        raise refuse(f"The formula {text!r} needs exactly one numeric outcome", "Put any arithmetic inside I(...).")
    offsets = [term for term in terms if any(factor.encoder == _OFFSET for factor in term)]
    if sum(map(len, offsets)) > 1:
        raise refuse(f"The formula {text!r} has several offsets, or one in an interaction", "Add them up in one.")
    if len(terms) == len(offsets):
        raise refuse(f"The formula {text!r} has no terms", 'Write "y ~ 1" for a mean.')
    return Formula(text, outcome[0][0], tuple(t for t in terms if t not in offsets), offsets[0][0] if offsets else None)


def with_offset(formula: str, offset: str | None) -> str:
    """Write an offset into a formula, as R does."""
    if offset is None:
        return formula
    Expression.of(parse((names := Placeholders()).substitute(offset), names), names, offset)
    return f"{formula} + {_OFFSET}({offset})"


def quoted(column: str) -> str:
    """Write any column's name as a formula needs it."""
    return column if column.isidentifier() and not _RESERVED.fullmatch(column) else f"Q({as_literal(column)})"


def as_literal(text: str) -> str:
    return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"


def _with_condition_wrapped(code: str) -> str:
    """Let an outcome be a bare condition, as in "income > 0 ~ age"."""
    outcome, tilde, predictors = code.partition("~")
    bare = (
        tilde
        and re.search(r"[<>]|[=!]=| in ", outcome)
        and not re.fullmatch(r"\w+\([^()]*(\([^()]*\)[^()]*)*\) *", outcome)
    )
    return f"I({outcome}) ~{predictors}" if bare else code


def _term_bound(root: Any) -> int:
    """Bound the number of terms before formulaic expands them, which can take exponential time."""
    nodes, bound = [root], dict[int, int]()
    for node in nodes:
        nodes.extend(getattr(node, "args", ()))
    for node in reversed(nodes):
        size = 1
        if isinstance(node, ASTNode):
            arguments = list(node.args)
            a, b = bound[id(arguments[0])], bound[id(arguments[-1])] * (len(arguments) > 1)
            if node.operator.symbol == "**":
                power = int(arguments[1].token)
                size = a**power if power <= MOST_BASIS_SIZE else MOST_COLUMNS**2
            else:
                size = {":": a * b, "*": a * b + a + b}.get(node.operator.symbol, a + b)
        # Powers count each interaction several times over, hence the margin.
        if size > 20 * MOST_COLUMNS:
            raise too_many_columns("The formula expands into too many terms", "Use fewer interactions.")
        bound[id(node)] = size
    return bound[id(root)]


def too_many_columns(cause: str, remedy: str, column: str | None = None) -> InputError:
    return refuse(f"{cause}: a model may have at most {MOST_COLUMNS:,} columns", remedy, column)


def _term(term: Any, names: Placeholders, text: str) -> tuple[Factor, ...]:
    if any(factor.eval_method.value == "literal" and factor.expr != "1" for factor in term.factors):
        raise refuse(f"A number or text stands as a term in {text!r}", "Put arithmetic inside I(...).")
    return tuple(_factor(factor.expr, names) for factor in term.factors if factor.expr != "1")


def _factor(code: str, names: Placeholders) -> Factor:
    node, name = parse(code, names), names.restore(code)
    encoder = called(node)
    if not isinstance(node, ast.Call) or encoder not in _ENCODERS or not node.args:
        return Factor(name, Expression.of(node, names, name), None, {})
    keys = _ENCODERS[encoder]
    if len(node.args) > len(keys) + 1:
        raise refuse(f"{name} has too many arguments", f"{encoder} takes a value, then {', '.join(keys)}.")
    given = dict(zip(keys, node.args[1:], strict=False)) | {str(word.arg): word.value for word in node.keywords}
    options: dict[str, Any] = {}
    for key, value in given.items():
        require_choice(f"An option of {encoder}", key, keys)
        options[key] = _contrasts(value, names) if key == "contrasts" else literal(value, names)
        sizes = {"degree": options[key], "df": options[key], "knots": len(getattr(value, "elts", ()))}
        if key in sizes and not (isinstance(sizes[key], int) and 0 < sizes[key] <= MOST_BASIS_SIZE):
            raise refuse(f"{name} has an unusable {key}", f"Ask for 1 to {MOST_BASIS_SIZE}.")
    value_text = names.restore(ast.unparse(node.args[0]))
    return Factor(name, Expression.of(node.args[0], names, value_text), encoder, options)


def _contrasts(node: ast.expr, names: Placeholders) -> tuple[str, Any]:
    """Read `contr.treatment("H")` or `contr.sum` into the coding and its reference level."""
    name = called(node) or names.restore(ast.unparse(node))
    require_choice("The contrasts", name, tuple(_CONTRASTS))
    arguments = [*node.args, *(word.value for word in node.keywords)] if isinstance(node, ast.Call) else []
    return _CONTRASTS[name], literal(arguments[0], names) if arguments else None
