"""Joining a file to a survey in partitions. Every worker loads a small one, and a long one meets it in a shuffle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints
from ..columns import unit_ids
from ..partitioned.agreeing import agree, results
from ..partitioned.frames import TO, Loader, Partition, PartitionedFrame
from ..partitioned.scratch import Scratch
from . import joining
from .joining import Matches
from .partitioned_columns import Columns
from .partitioned_sources import Workplace
from .source import RawTable, no_columns

LOST = "lost"
_ROW, _WRITTEN, _PLAIN = "row", "written", "plain"
_FEWEST_ROWS_A_BUCKET = 100_000

Parts = list[tuple[int, Loader]]


@dataclass(frozen=True)
class _Join:
    """The file with this `name` is joined `on` some keys. Its other columns, which are `carried`, go by numbers."""

    name: str
    on: Sequence[str]
    fold_case: bool
    carried: Sequence[str]

    def key_names(self) -> list[str]:
        return [f"key {place}" for place in range(len(self.on))]

    def written(self, keys: pd.DataFrame) -> pd.Index:
        return unit_ids(keys, self.key_names())

    def plain(self, keys: pd.DataFrame) -> pd.Index:
        return joining.plain(keys, self.key_names(), self.fold_case)

    def added(self, theirs: pd.DataFrame, places: Ints) -> pd.DataFrame:
        return joining.extend(pd.DataFrame({LOST: places < 0}), theirs[list(self.carried)], places)


def join_in_partitions(
    ours: Sequence[Columns],
    theirs: Sequence[Columns],
    on: Sequence[str],
    name: str,
    raw: RawTable,
    fold_case: bool,
    at: Workplace,
) -> tuple[list[Columns], Columns, Matches]:
    """Extend a survey's columns and its keys with a joined file's. Also mark the unmatched rows, and count them."""
    joining.require_keys(ours[1].empty, theirs[1].empty, on, name)
    new = [
        {f"{k} {column}": column for column in other.columns if column not in own.columns}
        for k, (own, other) in enumerate(zip(ours, theirs, strict=True))
    ]
    join = _Join(name, on, fold_case, [*new[0], *new[1]])
    keys = dict(zip(join.key_names(), on, strict=True))
    other = theirs[0].chosen(new[0]).with_columns(theirs[1].chosen(new[1] | keys)).as_stored()
    tables = ours[1].chosen(keys).frame(at), other.frame(at)
    found = _by_loading(join, *tables) if len(other) <= at.rows else None
    parts, matches = found or _by_shuffling(join, *tables, other.empty, raw, at)
    joining.report(matches, on, name, raw)
    extended = []
    for own, its, names in zip(ours, theirs, new, strict=True):
        empty = joining.extend(own.empty, its.empty, np.empty(0, np.intp))[list(names.values())]
        extended.append(own.with_columns(Columns.of(empty, parts, {column: k for k, column in names.items()})))
    return extended, Columns.of(pd.DataFrame({LOST: np.empty(0, bool)}), parts), matches


def _by_loading(join: _Join, ours: PartitionedFrame, theirs: PartitionedFrame) -> tuple[Parts, Matches] | None:
    """Return None if some keys match only in their plain forms, since then both whole files decide."""
    loaders = [partition.load for partition in theirs.partitions]
    results(ours.runner, partial(_require_unique, join), [loaders], "joining")
    parts, unmatched, used, is_loose = ours.gather(partial(_looked_up, join, loaders, ours.scratch.within()), "joining")
    matches = Matches(len(ours), unmatched, len(theirs), int((~used).sum()))
    return None if is_loose and matches.unused else (parts, matches)


def _stacked(loaders: Sequence[Loader], columns: Sequence[str] | None) -> pd.DataFrame:
    return pd.concat([load(columns) for load in loaders], ignore_index=True)


def _require_unique(join: _Join, loaders: Sequence[Loader]) -> None:
    joining.require_unique(pd.Series(join.written(_stacked(loaders, join.key_names()))), join.on, join.name)


def _looked_up(
    join: _Join, loaders: Sequence[Loader], folder: Scratch, partition: Partition
) -> tuple[Parts, int, Bools, bool]:
    ours, theirs = partition.load(None), _stacked(loaders, None)
    places = join.written(theirs).get_indexer(join.written(ours))
    lost, used = places < 0, np.bincount(places[places >= 0], minlength=len(theirs)) > 0
    is_loose = bool(lost.any() and (join.plain(theirs).unique().get_indexer(join.plain(ours[lost])) >= 0).any())
    written = folder.file(partition.number).write(join.added(theirs, places))
    return [(len(ours), written)], int(lost.sum()), used, is_loose


def buckets_for(*tables: PartitionedFrame) -> int:
    """Say among how many partitions the rows of some tables are shuffled, so that they are as long as before."""
    longest = max(len(partition.rows) for table in tables for partition in table.partitions)
    return max(-(-sum(map(len, tables)) // max(longest, _FEWEST_ROWS_A_BUCKET)), 2)


def bucket_of(keys: pd.DataFrame, count: int) -> Ints:
    """Give equal rows the same number. Adding 0 makes -0.0 and 0.0 one."""
    keys = keys.apply(lambda column: column + 0.0 if column.dtype == np.float64 else column) if len(keys) else keys
    return (pd.util.hash_pandas_object(keys, index=False, categorize=False).to_numpy() % count).astype(np.int64)


def _by_shuffling(
    join: _Join, ours: PartitionedFrame, theirs: PartitionedFrame, empty: pd.DataFrame, raw: RawTable, at: Workplace
) -> tuple[Parts, Matches]:
    """Keys meet by the hash of their plain form. The partners' columns then go to the survey's own partitions."""
    count = buckets_for(ours, theirs)
    sent = [
        table.mapped(partial(_keyed, join, count), "joining").shuffled(count, "joining") for table in (ours, theirs)
    ]
    pairs = zip(sent[0].partitions, sent[1].partitions, strict=True)
    buckets = replace(sent[0], partitions=[replace(own, beside={"theirs": its.load}) for own, its in pairs])
    ends = np.array([partition.rows[-1] for partition in ours.partitions])

    def on_no_rows() -> tuple[Matches, RawTable]:
        own, none = replace(raw, notes=[], warnings=[]), _with_keys(join, empty, np.empty(0, np.intp))
        return _paired(join, none, none, own)[1], own

    met = agree(buckets, partial(_met, join, ends), on_no_rows, "joining", by_index=True)
    matches, told = met.result
    raw.notes.extend(told.notes)
    raw.warnings.extend(told.warnings)
    back = PartitionedFrame.of(met.parts, at.runner, at.scratch).shuffled(len(ends), "joining")
    return [(len(own.rows), own.load) for own in back.mapped(_in_order, "joining").partitions], matches


def _with_keys(join: _Join, frame: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    keys = {_ROW: rows, _WRITTEN: join.written(frame).array, _PLAIN: join.plain(frame).array}
    return frame.drop(columns=join.key_names()).assign(**keys)


def _keyed(join: _Join, count: int, partition: Partition) -> pd.DataFrame:
    """Blank keys match nothing, and there may be many. So they are spread out."""
    keyed = _with_keys(join, partition.load(None), partition.positions)
    return keyed.assign(**{TO: np.where(keyed[_PLAIN] == "", keyed[_ROW] % count, bucket_of(keyed[[_PLAIN]], count))})


def _met(join: _Join, ends: Ints, bucket: Partition) -> pd.DataFrame:
    ours, theirs = bucket.load(None), bucket.beside["theirs"](None).sort_values(_ROW, ignore_index=True)
    places, _ = _paired(join, ours, theirs, RawTable([], no_columns))
    rows = ours[_ROW].to_numpy()
    return join.added(theirs, places).assign(**{_ROW: rows, TO: np.searchsorted(ends, rows)})


def _paired(join: _Join, ours: pd.DataFrame, theirs: pd.DataFrame, raw: RawTable) -> tuple[Ints, Matches]:
    joining.require_unique(theirs[_WRITTEN].set_axis(theirs[_ROW].to_numpy()), join.on, join.name)
    written, plain = ((pd.Index(ours[key]), pd.Index(theirs[key])) for key in (_WRITTEN, _PLAIN))
    return joining.paired(*written, lambda: plain, join.name, raw)


def _in_order(partition: Partition) -> pd.DataFrame:
    return partition.load(None).sort_values(_ROW, ignore_index=True).drop(columns=_ROW)
