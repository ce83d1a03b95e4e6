"""Matching the rows of a joined file to those of the main one."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..columns import as_text, unit_ids, without_zeros
from ..errors import InputError, Problem, counted, listed, refuse
from .source import RawTable

_FEWEST_MATCHED, _MOST_UNMATCHED = 0.1, 0.2
_WRITTEN_BY_R = r"[1-9](\.[0-9]+)?e\+[01][0-9]"


def match(
    links: pd.DataFrame, own: pd.DataFrame, on: Sequence[str], name: str, raw: RawTable, *, fold_case: bool
) -> Ints:
    """Return, for each row of the main file, the place of its row in a joined file, or -1."""
    if not on:
        raise refuse(f"The join of {name!r} has no key", "Name its column under on.")
    for key in on:
        if key not in own or key not in links:
            where = repr(name) if key not in own else "the main file"
            raise refuse(f"this join key is not in {where}", "Both files need it, under one name.", key)
    ours, theirs = unit_ids(links, on), unit_ids(own, on)
    if len(repeated := np.flatnonzero(theirs.duplicated(keep=False) | (theirs == ""))):
        cause = f"the join key is blank or duplicated in {name!r}"
        remedy = "A joined file needs one row a key. Make the file with the most rows the main one."
        raise InputError(Problem.at(repeated, cause, remedy, on[0], theirs[repeated]))
    places = theirs.get_indexer(ours)
    if (places < 0).any() and unused(places, len(theirs)):
        places = _respelt(places, ours, _plain(links, on, fold_case), _plain(own, on, fold_case), name, raw)
    if (places < 0).all():
        raise refuse(f"no row of {name!r} matches", "Keys must be written alike in both files.", on[0])
    left = unused(places, len(theirs))
    raw.notes.append(
        f"Joined on {listed(on)}. Unmatched: {counted(int((places < 0).sum()), 'row')} of the main file, which get "
        f"missing values, and {counted(left, 'row')} of this one, which are left out."
    )
    # A subsample leaves rows of the main file over, and a register its own. Keys that differ leave both.
    matched = float((places >= 0).mean())
    if matched < _FEWEST_MATCHED or min(1 - matched, left / len(theirs)) > _MOST_UNMATCHED:
        raw.warnings.append(
            f"The join of {name!r} matches only {matched:.0%} of the main file's rows, "
            f"and {1 - left / len(theirs):.0%} of its own. Check that {listed(on)} is written alike in both."
        )
    return places


def unused(places: Ints, rows: int) -> int:
    """Count the rows of a joined file that no row of the main one is matched to."""
    return rows - len(np.unique(places[places >= 0]))


def _respelt(places: Ints, written: pd.Index, ours: pd.Index, theirs: pd.Index, name: str, raw: RawTable) -> Ints:
    """Match the keys that are left by their plain forms, unless only spelling tells some keys of a file apart."""
    distinct = np.flatnonzero(~theirs.duplicated())
    loose = np.append(distinct, -1)[theirs[distinct].get_indexer(ours)]
    if not (count := int(((places < 0) & (loose >= 0)).sum())):
        return places
    differ = f"{counted(count, 'row')} whose keys differ only in leading zeros, case or the way a number is written"
    if theirs.is_unique and ours.nunique() == written.nunique():
        raw.notes.append(f"Matched {differ}.")
        return loose
    raw.warnings.append(
        f"The join of {name!r} does not match {differ}, since one file has such keys side by side. Write them alike."
    )
    return places


def _plain(keys: pd.DataFrame, on: Sequence[str], fold_case: bool) -> pd.Index:
    parts = {}
    for name in on:
        text = as_text(keys[name]).str.normalize("NFKC")
        exponential = text.str.fullmatch(_WRITTEN_BY_R)
        text = without_zeros(text.mask(exponential, text[exponential].map(lambda key: f"{Decimal(key):f}")))
        parts[name] = text.str.lower() if fold_case else text
    return unit_ids(pd.DataFrame(parts), on)


def extend(frame: pd.DataFrame, part: pd.DataFrame, matched: Ints) -> pd.DataFrame:
    """Add a joined file's new columns. Rows are never added, dropped or repeated."""
    # Unmatched rows are missing, which NumPy's integers and truth values cannot be.
    nullable = {name: {"int64": "Int64", "bool": "boolean"}.get(str(kind), kind) for name, kind in part.dtypes.items()}
    added = part.astype(nullable).drop(columns=frame.columns, errors="ignore")
    return pd.concat([frame, added.reindex(matched).reset_index(drop=True)], axis=1)
