"""Setting each unit's row of another wave beside it, by shuffles."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...design.sample import id_hashes
from ...gate.panel import Link
from ..design.sample import Excerpt, PartitionedSample
from ..frames import TO, Partition, PartitionedFrame
from .versions import range_of

Source = TypeVar("Source")

ROW, _THEIR_ROW, _ID, _WEIGHT = "row (linked)", "earlier row (linked)", "unit id (linked)", "weight (linked)"
_DOING = "linking the waves"


def partners(sample: PartitionedSample, earlier: PartitionedSample) -> PartitionedFrame:
    """Return a table with a row for each of the sample's, which holds its unit's in an earlier wave, or blanks."""
    count = max(len(sample.file.partitions), len(earlier.file.partitions))
    ours = sample.mapped(partial(_by_id, count, False), _DOING).shuffled(count, _DOING)
    theirs = earlier.mapped(partial(_by_id, count, True), _DOING).shuffled(count, _DOING)
    return placed(sample.file, ours.with_beside("theirs", theirs).mapped, _matched)


def _by_id(count: int, whole: bool, part: Excerpt) -> pd.DataFrame:
    columns = {_ID: part.unit_ids.array, TO: range_of(id_hashes(part.unit_ids), count)}
    if not whole:
        return pd.DataFrame({ROW: part.positions, **columns})
    kept = part.frame.drop(columns=part.design.unit_id or [])
    # A unit with no partner gets blanks, which NumPy's integers and truth values cannot hold.
    nullable = {name: {"int64": "Int64", "bool": "boolean"}.get(str(kind), kind) for name, kind in kept.dtypes.items()}
    return kept.astype(nullable).assign(**{_WEIGHT: part.weight, _THEIR_ROW: 1.0 * part.positions}, **columns)


def _matched(ours: Partition) -> pd.DataFrame:
    return ours.load(None).merge(ours.beside["theirs"](None), on=_ID).drop(columns=_ID)


def placed(
    file: PartitionedFrame,
    mapped: Callable[[Callable[[Source], pd.DataFrame], str], PartitionedFrame],
    lines: Callable[[Source], pd.DataFrame],
) -> PartitionedFrame:
    """Move lines to the rows of a file that their column `ROW` names. Its other rows get blanks."""
    starts = np.array([partition.rows[0] for partition in file.partitions])
    moved = mapped(partial(_addressed, starts, lines), _DOING).shuffled(len(starts), _DOING)
    return file.with_beside("lines", moved).mapped(_in_order, _DOING)


def _addressed(starts: Ints, lines: Callable[[Source], pd.DataFrame], source: Source) -> pd.DataFrame:
    found = lines(source)
    return found.assign(**{TO: np.searchsorted(starts, found[ROW], side="right") - 1})


def _in_order(partition: Partition) -> pd.DataFrame:
    return partition.beside["lines"](None).set_index(ROW).reindex(partition.positions).reset_index(drop=True)


def link_in(table: pd.DataFrame) -> Link:
    """Read some rows of the table that `partners` makes."""
    places = np.where(table[_THEIR_ROW].notna(), np.arange(len(table)), -1)
    return Link(table.drop(columns=[_WEIGHT, _THEIR_ROW]), table[_WEIGHT].to_numpy(), places)


def for_the_earlier(table: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """Address some columns to the rows that their units had in the wave of that table."""
    known = table[_THEIR_ROW].notna().to_numpy()
    return columns[known].assign(**{ROW: table[_THEIR_ROW].to_numpy()[known].astype(np.intp)})
