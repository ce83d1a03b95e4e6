"""The functions that choose among values, which may be text: where, coalesce and cut."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .. import whole
from ..arrays import Floats
from ..columns import as_numbers, as_text, is_number, parse_numbers
from ..errors import refuse

USAGE = {
    "where": "Write it as in where(x == 88, 0, x).",
    "coalesce": "Write it as in coalesce(x, 0).",
    "cut": "Write it as in cut(age, [18, 65]), or cut(age, [18, 65], ['child', 'adult', 'senior']).",
}


def band_labels(breaks: Any, labels: Any = None) -> list[Any]:
    """Return a label for each band. A break belongs to the band above it."""
    numbers = isinstance(breaks, list) and breaks and all(isinstance(value, int | float) for value in breaks)
    if not numbers or any(low >= high for low, high in pairwise(breaks)):
        raise refuse("cut needs a list of rising numbers", USAGE["cut"])
    if labels is None:
        inner = [f"{low} to under {high}" for low, high in pairwise(breaks)]
        return [f"under {breaks[0]}", *inner, f"{breaks[-1]} and over"]
    if not isinstance(labels, list) or len(labels) != len(breaks) + 1:
        raise refuse(f"cut makes {len(breaks) + 1} bands, and needs as many labels", USAGE["cut"])
    return labels


def cut(values: Floats, breaks: Sequence[float], labels: Sequence[Any]) -> pd.Series:
    bands = np.where(np.isnan(values), -1, np.searchsorted(np.array(breaks, dtype=float), values, side="right"))
    named = combined([constant(label, 1).set_axis([place]) for place, label in enumerate(labels)], len(labels))
    return named.reindex(bands).reset_index(drop=True)


def constant(value: str | float, rows: int) -> pd.Series:
    """The empty text is a blank."""
    if isinstance(value, str) and value:
        return pd.Series(pd.array([value], dtype="str").take(np.zeros(rows, dtype=np.intp)))
    return pd.Series(np.full(rows, np.nan if value == "" else value, dtype=np.float64))


def combined(pieces: Sequence[pd.Series], rows: int) -> pd.Series:
    """Put pieces, indexed by their rows, into one column. Beside numbers, texts that are all numbers become so."""
    filled = [piece for piece in pieces if whole.some(piece.notna())]
    if not filled:
        return constant("", rows)
    if any(map(is_number, filled)) and not whole.some([len(parse_numbers(piece)[1]) for piece in filled]):
        filled = [pd.Series(as_numbers(piece), index=piece.index) for piece in filled]
    else:
        filled = [as_text(piece) for piece in filled]
    column: pd.Series = pd.concat(filled)
    return column.reindex(range(rows))
