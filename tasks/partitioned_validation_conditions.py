"""A domain, an edit rule or a row condition is evaluated on any rows at hand, so it must judge each row alone."""

import ast
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from survdiag.columns import as_text, is_number
from survdiag.dates import could_be_a_code, date_literal, readings
from survdiag.errors import Problem, Problems
from survdiag.formulas.expressions import Expression, called, is_ordered, literal, parse_condition
from survdiag.partitioned.frames import Partition, PartitionedFrame

from .reading import Wanted

_REMEDY = "In partitions only [data.derive] can do that. Derive a column there, and use it here."
_AS_READ = r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?"


def require_by_row(wanted: Wanted, empty: pd.DataFrame, file: PartitionedFrame) -> None:
    spec, problems = wanted.spec, Problems()
    domains = [parse_condition(part.domain) for part in spec.parts if part.domain]
    others = [expression for edit in spec.edits for expression in edit.expressions]
    others += filter(None, (expectation.condition for expectation in wanted.expectations))
    conditions = [*domains, *others]
    # A domain's `center` and `scale` are written out with the whole file's numbers.
    faults = [(own, what) for own in others for what in _centrings(own)]
    faults += [(own, what) for own in conditions for what in _texts_made(own, empty)]
    for condition, what in faults:
        problems.add(Problem(f"{condition.text!r} {what}, which depends on the whole column", _REMEDY))
    terms = [factor.value for formula in spec.formulas for factor in (formula.outcome, *formula.factors)]
    compared = [
        (name, op, word)
        for own in (*conditions, *terms)
        for name, op, word in own.comparisons()
        if isinstance(word, str) and name in empty and not is_number(empty[name])
    ]
    words = list(dict.fromkeys((name, word) for name, _, word in compared))
    for (name, word), found in file.gather(partial(_spellings, words), "validating").items() if words else ():
        if len(found) > 1:
            problems.add(Problem(f"it is compared with {word!r}, which it spells in several ways", _REMEDY, name))
    dated = [(name, word, is_ordered(op)) for name, op, word in compared if is_ordered(op) or date_literal(word)]
    for (name, word), (like, unlike) in file.gather(partial(_dates, dated), "validating").items() if dated else ():
        if like and unlike:
            cause = f"it is compared with {word!r}, and only some of its cells are dates"
            problems.add(Problem(cause, _REMEDY, name))
    problems.raise_any()


def _centrings(condition: Expression) -> Iterator[str]:
    return (f"uses {name}" for name in map(called, ast.walk(condition.node)) if name in ("center", "scale"))


def _texts_made(condition: Expression, empty: pd.DataFrame) -> Iterator[str]:
    """Whether a choice among texts is text depends on the texts that are chosen."""

    def is_text(node: ast.AST) -> bool:
        if (name := condition.names.column(node)) is not None:
            return name in empty and not is_number(empty[name])
        if not isinstance(node, ast.Constant | ast.List | ast.Tuple):
            return False
        value = literal(node, condition.names)
        return any(isinstance(item, str) and item for item in (value if isinstance(value, list) else [value]))

    for node in (node for node in ast.walk(condition.node) if isinstance(node, ast.Call)):
        choices = {"where": node.args[1:], "coalesce": node.args, "cut": node.args[2:]}.get(name := called(node) or "")
        if choices is not None and (not choices or any(map(is_text, choices))):
            yield f"makes text with {name}"


def _dates(compared: Sequence[tuple[str, str, bool]], partition: Partition) -> dict[tuple[str, str], tuple[bool, bool]]:
    """Say whether some rows could be taken for a column of dates, and whether any show that it is none."""
    found = {}
    for name, word, ordered in compared:
        levels = as_text(partition.load([name])[name].drop_duplicates().dropna())
        others = levels[~(written := levels.str.fullmatch(_AS_READ))]
        codes_count = ordered or not could_be_a_code(word)
        like = (readings(text) and not text.isdigit() and (codes_count or not could_be_a_code(text)) for text in others)
        found[name, word] = bool(written.any()) or any(like), not others.empty
    return found


def _spellings(words: Sequence[tuple[str, str]], partition: Partition) -> dict[tuple[str, str], set[str]]:
    frame = partition.load(list(dict(words)))
    levels = {name: as_text(frame[name].drop_duplicates().dropna()).tolist() for name in dict(words)}
    return {
        (name, word): {level for level in levels[name] if level.casefold().split() == word.casefold().split()}
        for name, word in words
    }
