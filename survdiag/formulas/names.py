"""Swapping column names and quoted text for placeholders, so that any name survives parsing."""

import ast
import re
from dataclasses import dataclass, field

from ..errors import refuse

MOST_CHARACTERS = 20_000
MOST_DEPTH = 50

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |Q\(\s*(?P<q>{_QUOTED})\s*\)
    |`(?P<backticked>[^`]+)`
    |(?P<text>{_QUOTED})
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
    |(?P<name>\w[\w.\u0300-\u036f]*)(?P<use>(?=\s*\(|\s*=(?!=)))?
    |(?P<symbol>&&|\|\||!=|.)""",
    re.VERBOSE | re.DOTALL,
)
_PLACEHOLDER = re.compile(r"'_t(\d+)_'|\b_c(\d+)_\b")
_RESPELLED = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_LANGUAGE = re.compile(r"not|True|False|contr\.\w+")


@dataclass
class Placeholders:
    """The column names and the texts that were taken out of an expression."""

    columns: list[str] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    _quoted: set[str] = field(default_factory=set)

    def substitute(self, source: str) -> str:
        """Return the source with `_c0_` for each column and `'_t0_'` for each text. R's `^ & | !` are respelled."""
        if len(source) > MOST_CHARACTERS:
            raise refuse(f"An expression may have at most {MOST_CHARACTERS:,} characters", "Shorten it.")
        parts, after_operand, depth = [], False, 0
        for token in _TOKEN.finditer(source):
            word = token[0]
            if token["space"]:
                parts.append(" ")
                continue
            is_operand = True
            if token["q"] or token["backticked"]:
                word = self._column(token["backticked"] or _unquote(token["q"]), quoted=True)
            elif token["text"]:
                word = f"'_t{_index(self.texts, _unquote(word))}_'"
            elif token["name"]:
                # `in` after a value is an operator. Anywhere else it is a column, like every other keyword.
                is_operand = not (word == "not" or (after_operand and word in ("and", "or", "in")))
                is_column = token["use"] is None and not _LANGUAGE.fullmatch(word)
                if (is_operand and is_column) or _PLACEHOLDER.search(word):
                    word = self._column(word, quoted=False)
            elif token["symbol"]:
                is_operand = word in ")]}"
                depth += (word in "([{") - is_operand
                word = _RESPELLED.get(word, word)
            if depth > MOST_DEPTH:
                raise refuse(f"An expression may nest at most {MOST_DEPTH} levels deep", "Simplify it.")
            parts.append(word)
            after_operand = is_operand or (after_operand and word == "not")
        return "".join(parts).strip()

    def restore(self, code: str) -> str:
        """Put the names and texts back, spelt as formulaic would spell them."""

        def original(match: re.Match[str]) -> str:
            if match[1] is not None:
                return repr(self.texts[int(match[1])])
            name = self.columns[int(match[2])]
            bare = name.isidentifier() or (match[0] == code and name != "1")
            return f"`{name}`" if name in self._quoted and not bare else name

        return _PLACEHOLDER.sub(original, code)

    def column(self, node: ast.AST) -> str | None:
        """Return the column that a node stands for, if it does."""
        match = _PLACEHOLDER.fullmatch(node.id) if isinstance(node, ast.Name) else None
        return self.columns[int(match[2])] if match else None

    def text(self, placeholder: str) -> str:
        return self.texts[int(placeholder[2:-1])]

    def _column(self, name: str, *, quoted: bool) -> str:
        if quoted:
            self._quoted.add(name)
        return f"_c{_index(self.columns, name)}_"


def _index(items: list[str], item: str) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


def _unquote(literal: str) -> str:
    return re.sub(r"""\\(['"\\])""", r"\1", literal[1:-1])
