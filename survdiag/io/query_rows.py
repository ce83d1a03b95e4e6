"""A database's values as typed columns, and one way of writing them that no order of the rows can change."""

import json
from collections.abc import Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import pyarrow as pa
from pyarrow import compute

_TEXT, _LONG = pa.large_string(), "long"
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
    kind = common_type(set().union(*map(types_in, pieces)))
    return pa.chunked_array([as_type(piece, kind) for piece in pieces])


def types_in(piece: pa.Array) -> set[Any]:
    """Return a batch's type, if it holds anything. Whole numbers that no float can hold are marked."""
    if piece.null_count == len(piece):
        return set()
    is_long = piece.type == pa.int64() and max(abs(end.as_py()) for end in compute.min_max(piece).values()) > 2**53
    return {piece.type, _LONG} if is_long else {piece.type}


def common_type(kinds: set[Any]) -> Any:
    if kinds == {pa.int64(), pa.float64()}:
        return pa.float64()
    return own.pop() if len(own := kinds - {_LONG}) == 1 else _TEXT


def as_type(piece: Any, kind: Any) -> Any:
    return piece.cast(kind) if piece.null_count < len(piece) else pa.nulls(len(piece), kind)


def canonical_csv(table: pa.Table) -> bytes:
    """Write the header, and then the rows sorted as bytes. Text is always quoted, and a null is nothing.

    A run is named by the digest of these bytes, so they must never change.
    """
    ended = _joined([sorted_lines(table), pa.scalar("", _TEXT)], "\n").combine_chunks()
    length = compute.sum(compute.binary_length(ended)).as_py()
    return b"".join([header_line(table.column_names), memoryview(ended.buffers()[2])[:length]])


def sorted_lines(table: pa.Table) -> Any:
    lines = _joined([_cells(column) for column in table.columns], ",")
    return lines.take(compute.sort_indices(lines))


def header_line(names: Sequence[str]) -> bytes:
    return ",".join(_cells(pa.array(names, _TEXT)).to_pylist()).encode() + b"\n"


def _cells(column: Any) -> Any:
    if column.type == _TEXT:
        quote = pa.scalar('"', _TEXT)
        column = _joined([quote, compute.replace_substring(column, '"', '""'), quote], "")
    return column.cast(_TEXT).fill_null("")


def _joined(parts: Sequence[Any], separator: str) -> Any:
    return compute.binary_join_element_wise(*parts, pa.scalar(separator, _TEXT))
