"""A database's values as typed columns, and one way of writing them that no order of the rows can change."""

import json
from collections.abc import Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pyarrow import compute

_TEXT = pa.large_string()
_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: _TEXT, date: pa.date32()}


def batch_columns(rows: Sequence[Sequence[Any]]) -> list[pa.Array]:
    return [_typed(values) for values in zip(*rows, strict=True)]


def _typed(values: Sequence[Any]) -> pa.Array:
    """Give a batch of one column its type. In SQLite each value has its own, and a mixture is text."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds <= _TYPES.keys():
        values = [_plain(value) for value in values]
        kinds = set(map(type, values)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        try:
            return pa.array(values, pa.float64() if len(kinds) > 1 else _TYPES.get(next(iter(kinds), str)))
        except (pa.ArrowInvalid, OverflowError):
            pass  # A whole number is too long for the type.
    return pa.array([value if value is None or type(value) is str else _as_text(value) for value in values], _TEXT)


def _plain(value: Any) -> Any:
    """Turn a decimal into the number that was typed, and what has no type here into text."""
    if value is None or type(value) in _TYPES:
        return value
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == value.to_integral_value() else float(value)
    if isinstance(value, datetime):
        # A session's time zone is the client's setting, and no part of the data.
        return value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value
    if isinstance(value, bytes | memoryview):
        return value.hex()
    return json.dumps(value, sort_keys=True, default=str) if isinstance(value, dict | list) else str(value)


def _as_text(value: Any) -> str:
    return str(pa.scalar(value).cast(_TEXT).as_py() if isinstance(value, float) else value)


def whole_column(pieces: Sequence[pa.Array]) -> pa.ChunkedArray:
    """Join a column's batches under the type that they would have had as one."""
    kinds = {piece.type for piece in pieces if piece.null_count < len(piece)}
    kind = pa.float64() if kinds == {pa.int64(), pa.float64()} else kinds.pop() if len(kinds) == 1 else _TEXT
    pieces = [piece if piece.null_count < len(piece) else pa.nulls(len(piece), kind) for piece in pieces]
    try:
        return pa.chunked_array([piece.cast(kind) for piece in pieces])
    except pa.ArrowInvalid:
        return pa.chunked_array([piece.cast(_TEXT) for piece in pieces])


def canonical_csv(table: pa.Table) -> bytes:
    """Write the header, and then the rows sorted as bytes. Text is always quoted, and a null is nothing.

    A run is named by the digest of these bytes, so they must never change.
    """
    lines = _joined([_cells(column) for column in table.columns], ",")
    ended = _joined([lines.take(compute.sort_indices(lines)), pa.scalar("", _TEXT)], "\n").combine_chunks()
    header = ",".join(_cells(pa.array(table.column_names, _TEXT)).to_pylist())
    length = compute.sum(compute.binary_length(ended)).as_py()
    return b"".join([header.encode(), b"\n", memoryview(ended.buffers()[2])[:length]])


def _cells(column: Any) -> Any:
    if column.type == _TEXT:
        quote = pa.scalar('"', _TEXT)
        column = _joined([quote, compute.replace_substring(column, '"', '""'), quote], "")
    return column.cast(_TEXT).fill_null("")


def _joined(parts: Sequence[Any], separator: str) -> Any:
    return compute.binary_join_element_wise(*parts, pa.scalar(separator, _TEXT))
