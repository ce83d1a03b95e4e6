"""Tables as the bytes that a run stores."""

import io

import pandas as pd


def parquet_bytes(frame: pd.DataFrame) -> bytes:
    """Only text is worth a dictionary. Trying one for each column of floats takes most of the time."""
    file = io.BytesIO()
    words = [str(name) for name, kind in frame.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
    frame.to_parquet(file, index=False, use_dictionary=words)
    return file.getvalue()
