"""Tables as the files that a run stores."""

import io
from typing import IO

import pandas as pd

File = bytes | pd.DataFrame
"""A file's content, or a table too large to be held twice, which is written as Parquet straight into the store."""

_MOST_CELLS_HELD = 2_000_000
_ROWS_AT_ONCE = 2**17


def write_parquet(frame: pd.DataFrame, file: IO[bytes]) -> None:
    """Only text is worth a dictionary, and floats do not compress. Trying either takes most of the time."""
    words = [str(name) for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    packing = {str(name): "none" if kind == "float64" else "snappy" for name, kind in frame.dtypes.items()}
    options = {"use_dictionary": words, "write_statistics": False, "row_group_size": _ROWS_AT_ONCE}
    frame.to_parquet(file, index=False, compression=packing, **options)  # type: ignore[call-overload]


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    write_parquet(frame, file)
    return file.getvalue()


def parquet_file(frame: pd.DataFrame) -> File:
    return frame if frame.size > _MOST_CELLS_HELD else parquet_bytes(frame)


def unit_file(units: pd.DataFrame, only_listed: bool) -> File:
    return parquet_file(units[units["rank"].notna().to_numpy()] if only_listed else units)
