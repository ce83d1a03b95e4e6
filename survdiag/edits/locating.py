"""`locate_errors`: error localisation on a frame, outside the gate."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..columns import as_numbers, is_number, unit_ids
from ..design.declaration import Names, as_names
from ..errors import InputError, Problem, nearest, refuse, require_columns
from ..precision import widened
from .checking import check, require_their_columns
from .expected import Evidence
from .localisation import localise
from .rules import EditRule, require_consistent

Rule = str | Mapping[str, Any]
_KEYS = ("name", "rule", "where", "tolerance", "severity", "blanks")


def locate_errors(
    rules: str | Iterable[Rule] | Mapping[str, str],
    frame: pd.DataFrame,
    *,
    unit_id: Names | None = None,
    previous: pd.DataFrame | None = None,
    tolerance: float = 0.0,
    blanks: Literal["skip", "zero"] = "skip",
) -> pd.DataFrame:
    """Say which fields are likeliest to be wrong in the records that break edit rules, and what they should be.

    Args:
        rules: Each is a condition, or a mapping with the keys of `[[edits]]`. A mapping of names to conditions
            serves too.
        frame: The records. They are not altered.
        unit_id: The column or columns that name a unit. Without it, ids are row numbers from 1.
        previous: The same units in the last wave. It needs `unit_id`, and may lack units and columns.
        tolerance: How far the two sides of a rule may miss, unless the rule has its own.
        blanks: Whether a rule skips a record with a blank or counts the blank as zero, unless the rule says.

    Returns:
        A row for each field to blame, in the frame's order: `unit_id` as text, `column`, `observed`, and `suggested`,
        which is NaN where the rules leave a choice. Then come the `likeliest` value, the broken rules in `edit`, the
        `likely_slip`, and in `rival` the fields of another repair that is about as likely. A break that could not be
        localised has no column, and the reason in `not_localised`.

    Raises:
        InputError: If the rules contradict each other or name an unknown column, or ids are repeated.

    Example:
        >>> last = pd.DataFrame({"id": ["a"], "goods": [410], "services": [95], "total": [505]})
        >>> now = pd.DataFrame({"id": ["a"], "goods": [432], "services": [980], "total": [530]})
        >>> found = locate_errors(["total == goods + services"], now, unit_id="id", previous=last)
        >>> print(found[["unit_id", "column", "observed", "suggested"]])
          unit_id    column  observed  suggested
        0       a  services     980.0       98.0
    """
    edits, key = _edit_rules(rules, {"tolerance": tolerance, "blanks": blanks}), as_names(unit_id)
    require_consistent(edits)
    ids = _ids(frame, key, "The data")
    require_their_columns(edits, list(frame.columns))
    frame = pd.DataFrame({name: widened(frame[name]) for rule in edits for name in rule.columns}, frame.index)
    _require_finite(edits, frame)
    if previous is not None and not key:
        raise refuse("previous is given without unit_id", "Name the column that links the two waves.")
    places = None if previous is None else _ids(previous, key, "The previous data").get_indexer(ids)

    def evidence_of(name: str) -> Evidence:
        if previous is None or name not in previous:
            return Evidence()
        require_columns([name], previous.columns)
        return Evidence([np.append(as_numbers(widened(previous[name])), np.nan)[places]])

    found, _ = localise(edits, frame, check(edits, frame), ids, evidence_of)
    names = pd.array(["; ".join(edits[number].name for number in numbers) for numbers in found["rules"]], dtype="str")
    found = found.assign(row=ids[found["row"]], rules=names)
    return found.rename(columns={"row": "unit_id", "rules": "edit"})


def _edit_rules(rules: str | Iterable[Rule] | Mapping[str, str], defaults: Mapping[str, Any]) -> list[EditRule]:
    if isinstance(rules, Mapping):
        rules = [rules] if "rule" in rules else [{"name": name, "rule": rule} for name, rule in rules.items()]
    found = []
    for rule in rules if isinstance(rules, Iterable) and not isinstance(rules, str) else [rules]:
        given = rule if isinstance(rule, Mapping) else {"rule": rule}
        for key in given.keys() - set(_KEYS):
            raise refuse(f"An edit rule has the unknown key {key!r}", nearest(str(key), _KEYS))
        found.append(EditRule(**{"rule": None, **defaults, **given}))
    return list(dict.fromkeys(found))


def _require_finite(rules: Iterable[EditRule], frame: pd.DataFrame) -> None:
    for name in (name for rule in rules for name in rule.test.uses if is_number(frame[name])):
        if len(rows := np.flatnonzero(np.isinf(as_numbers(frame[name])))):
            raise InputError(Problem.at(rows, "a value is infinite", "Correct it, or make it missing.", name))


def _ids(frame: pd.DataFrame, key: tuple[str, ...], subject: str) -> pd.Index:
    if not isinstance(frame, pd.DataFrame):
        raise refuse(f"{subject} are a {type(frame).__name__}", "Pass a pandas DataFrame.")
    require_columns(key, frame.columns)
    ids = unit_ids(frame, key)
    if ids.has_duplicates:
        rows = np.flatnonzero(ids.duplicated(keep=False))
        raise InputError(Problem.at(rows, f"{subject} repeat an id", "Give each unit one row.", key[0], ids[rows]))
    return ids
