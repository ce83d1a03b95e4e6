"""A digest of a file's records, whatever their ids, their order and the file's format."""

import hashlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns import as_numbers, as_text, is_number
from ..design.sample import Sample
from .columns import Published
from .versions import KEY, Version

_WEIGHT = "survey weight (stored)"


class Content(NamedTuple):
    """`repeats` says whether any two records are alike in their weight and in all that is published from them."""

    digest: str
    repeats: bool


def content_of(file: Version, published: Sequence[Published]) -> Content:
    columns = sorted({name for item in published for name in item.formula.columns})
    digest, repeats = hashlib.sha256(), False
    for hashes, repeated in file.by_key(partial(_hashes, columns), _in_order, "hashing the records"):
        digest.update(hashes.tobytes())
        repeats |= repeated
    return Content(digest.hexdigest(), repeats)


def _hashes(columns: Sequence[str], sample: Sample) -> pd.DataFrame:
    frame = sample.frame
    cells = {
        name: np.round(as_numbers(frame[name]), 9) if is_number(frame[name]) else as_text(frame[name]).to_numpy()
        for name in columns
    }
    with np.errstate(over="ignore"):
        table = pd.DataFrame({**cells, _WEIGHT: sample.weight.astype(np.float32)}, copy=False)
    return pd.DataFrame({KEY: pd.util.hash_pandas_object(table, index=False), _WEIGHT: sample.weight})


def _in_order(lines: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """A hash has its weight in 32 bits, and among millions of records some agree in that by chance."""
    hashes = np.sort(lines[KEY].to_numpy())
    alike = hashes[1:][hashes[1:] == hashes[:-1]]
    return hashes, bool(len(alike) and lines[lines[KEY].isin(alike)].duplicated().any())
