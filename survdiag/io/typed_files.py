"""Tables whose columns carry their own types: Parquet, a query's rows, and a frame that is already in memory."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import refuse
from .opening import Opened, damaged
from .parquet_rows import parquet_reader
from .source import RawTable


def open_frame(frame: pd.DataFrame) -> RawTable:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [str(name) for name in frame.columns]
    return RawTable(names, lambda places: [frame.iloc[:, place].reset_index(drop=True) for place in places], typed=True)


def open_rows(table: pa.Table) -> RawTable:
    return RawTable(list(table.column_names), partial(_columns_of, table), typed=True)


def _columns_of(table: pa.Table, places: Sequence[int]) -> list[pd.Series]:
    return [from_arrow(table.column(place), table.field(place).name) for place in places]


def open_parquet(opened: Opened) -> RawTable:
    try:
        file = parquet_reader(pa.BufferReader(opened.content))
    except (pa.ArrowException, OSError):
        raise damaged(opened.name, "Parquet") from None
    header = list(file.schema_arrow.names)

    def load(places: Sequence[int]) -> list[pd.Series]:
        try:
            table = file.read(columns=[header[place] for place in places])
        except (pa.ArrowException, OSError):
            raise damaged(opened.name, "Parquet") from None
        return [from_arrow(table[header[place]], header[place]) for place in places]

    return RawTable(header, load, typed=True)


def from_arrow(column: Any, name: str) -> pd.Series:
    if pa.types.is_nested(column.type):
        raise refuse("it holds lists or records", "Flatten it into plain columns.", name)
    if pa.types.is_decimal(column.type):
        # Only by way of its text does a decimal become the nearest float.
        whole, column = column.type.scale == 0, column.cast(pa.string())
        column = column if whole else column.cast(pa.float64())
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("s"))
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:
            raise refuse("its text is not valid UTF-8", "Store it as UTF-8 text.", name) from None
        return pd.Series(pd.array(column.cast(pa.large_string()), dtype="str"))
    # Without a nullable type, one blank would turn long whole numbers into rounded floats.
    nullable = pd.UInt64Dtype() if pa.types.is_uint64(column.type) else pd.Int64Dtype()
    return pd.Series(column.to_pandas(types_mapper=lambda kind: nullable if pa.types.is_integer(kind) else None))
