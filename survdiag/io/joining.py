"""Matching the rows of a joined file to those of the main one."""

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import whole
from ..arrays import Ints
from ..columns import as_text, unit_ids, without_zeros
from ..errors import counted, listed, refuse
from .source import RawTable

_FEWEST_MATCHED, _MOST_UNMATCHED = 0.1, 0.2
_WRITTEN_BY_R = r"[1-9](\.[0-9]+)?e\+[01][0-9]"


class Matches(NamedTuple):
    """The main file's `rows` and those that are `unmatched`, and the joined file's `own` and those `unused`."""

    rows: int
    unmatched: int
    own: int
    unused: int

    @classmethod
    def of(cls, places: Ints, own: int) -> "Matches":
        return cls(len(places), int((places < 0).sum()), own, own - len(np.unique(places[places >= 0])))


def match(
    links: pd.DataFrame, own: pd.DataFrame, on: Sequence[str], name: str, raw: RawTable, *, fold_case: bool
) -> tuple[Ints, Matches]:
    """Return, for each row of the main file, the place of its row in a joined file, or -1."""
    require_keys(links, own, on, name)
    written = unit_ids(links, on), unit_ids(own, on)
    require_unique(written[1].to_series(pd.RangeIndex(len(own))), on, name)
    places, matches = paired(*written, lambda: (plain(links, on, fold_case), plain(own, on, fold_case)), name, raw)
    report(matches, on, name, raw)
    return places, matches


def require_keys(links: pd.DataFrame, own: pd.DataFrame, on: Sequence[str], name: str) -> None:
    if not on:
        raise refuse(f"The join of {name!r} has no key", "Name its column under on.")
    for key in on:
        if key not in own or key not in links:
            where = repr(name) if key not in own else "the main file"
            raise refuse(f"this join key is not in {where}", "Both files need it, under one name.", key)


def require_unique(keys: pd.Series, on: Sequence[str], name: str) -> None:
    """`keys` are a joined file's, under their rows."""
    repeated = keys[keys.duplicated(keep=False) | (keys == "")]
    remedy = "A joined file needs one row a key. Make the file with the most rows the main one."
    whole.refuse_any(repeated.index, f"the join key is blank or duplicated in {name!r}", remedy, on[0], repeated)


def paired(
    ours: pd.Index, theirs: pd.Index, plainly: Callable[[], tuple[pd.Index, pd.Index]], name: str, raw: RawTable
) -> tuple[Ints, Matches]:
    """Match keys as they are written, or else in their plain forms. Of any plain form, all keys must be here."""
    places = theirs.get_indexer(ours)
    matches = whole.total(Matches.of(places, len(theirs)))
    if not whole.agreed(matches.unmatched > 0 and matches.unused > 0):
        return places, matches
    places = _respelt(places, ours, *plainly(), name, raw)
    return places, whole.total(Matches.of(places, len(theirs)))


def report(matches: Matches, on: Sequence[str], name: str, raw: RawTable) -> None:
    if matches.unmatched == matches.rows:
        raise refuse(f"no row of {name!r} matches", "Keys must be written alike in both files.", on[0])
    raw.notes.append(
        f"Joined on {listed(on)}. Unmatched: {counted(matches.unmatched, 'row')} of the main file, which get "
        f"missing values, and {counted(matches.unused, 'row')} of this one, which are left out."
    )
    # A subsample leaves rows of the main file over, and a register its own. Keys that differ leave both.
    matched, left = (matches.rows - matches.unmatched) / matches.rows, matches.unused / matches.own
    if matched < _FEWEST_MATCHED or min(1 - matched, left) > _MOST_UNMATCHED:
        raw.warnings.append(
            f"The join of {name!r} matches only {matched:.0%} of the main file's rows, "
            f"and {1 - left:.0%} of its own. Check that {listed(on)} is written alike in both."
        )


def _respelt(places: Ints, written: pd.Index, ours: pd.Index, theirs: pd.Index, name: str, raw: RawTable) -> Ints:
    """Match the keys that are left by their plain forms, unless only spelling tells some keys of a file apart."""
    distinct = np.flatnonzero(~theirs.duplicated())
    loose = np.append(distinct, -1)[theirs[distinct].get_indexer(ours)]
    if not whole.agreed((count := whole.total(int(((places < 0) & (loose >= 0)).sum()))) > 0):
        return places
    differ = f"{counted(count, 'row')} whose keys differ only in leading zeros, case or the way a number is written"
    if whole.every(theirs.is_unique and ours.nunique() == written.nunique()):
        raw.notes.append(f"Matched {differ}.")
        return loose
    raw.warnings.append(
        f"The join of {name!r} does not match {differ}, since one file has such keys side by side. Write them alike."
    )
    return places


def plain(keys: pd.DataFrame, on: Sequence[str], fold_case: bool) -> pd.Index:
    """Write keys without leading zeros, exponents and case."""
    parts = {name: keys[name] for name in on}
    for name in (name for name in on if not pd.api.types.is_integer_dtype(keys[name].dtype)):
        text = as_text(keys[name])
        text = text if text.dropna().str.isascii().all() else text.str.normalize("NFKC")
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
