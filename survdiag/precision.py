"""Numbers that were stored with few bits, back as the decimals that were typed: 0.7, and not 0.699999988."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from .arrays import Bools, Floats, Ints

# A column of short SAS numbers has, under this key of its `attrs`, their length and whether they are hexadecimal.
CUT = "cut"
_EXACT_POWERS = 22
# Any decimal of six digits survives a 32-bit float, and nine tell all of them apart.
_SINGLE_DIGITS = range(6, 10)
_WIDEST_GAP = 2.0**-19


def narrow_type(column: pd.Series) -> np.dtype | None:
    """Return the type of a column of floats with fewer than 64 bits."""
    kind = getattr(column.dtype, "numpy_dtype", column.dtype)
    return kind if isinstance(kind, np.dtype) and kind.kind == "f" and kind.itemsize < 8 else None


def widened(column: pd.Series) -> pd.Series:
    """Give each narrow float as the shortest decimal that is stored as it. Any other column is returned as it is."""
    if CUT in column.attrs:
        length, hexadecimal = column.attrs[CUT]
        typed = uncut(column.to_numpy(dtype=np.float64), length, hexadecimal=hexadecimal)
        return pd.Series(typed, index=column.index, name=column.name)
    if (kind := narrow_type(column)) is None:
        return column
    stored = column.to_numpy(dtype=np.float64, na_value=np.nan)
    digits = _SINGLE_DIGITS if kind.itemsize == 4 else range(3, 6)
    typed = _shortest(stored, stored, digits, lambda decimals, rows: decimals.astype(kind) == stored[rows])
    return pd.Series(typed, index=column.index, name=column.name)


def uncut(stored: Floats, length: int, *, hexadecimal: bool) -> Floats:
    """Do the same for SAS, which keeps a number's first `length` bytes. A transport file counts in powers of 16."""
    size, exponent = np.abs(stored), np.frexp(stored)[1]
    gap = np.ldexp(1.0, 4 * -(-exponent // 4) - 8 * (length - 1) if hexadecimal else exponent - (8 * length - 11))

    def fits(decimals: Floats, rows: Ints) -> Bools:
        return np.asarray((size[rows] <= decimals) & (decimals < size[rows] + gap[rows]))

    return np.copysign(_shortest(size, size + gap / 2, range(1, 16), fits), stored)


def _shortest(stored: Floats, centre: Floats, digits: Iterable[int], fits: Callable[[Floats, Ints], Bools]) -> Floats:
    """Round each `centre` to ever more digits, until it `fits`. Whole numbers stay as they are."""
    result, rows = stored.copy(), np.flatnonzero(np.isfinite(stored) & (stored != np.floor(stored)))
    whole_digits = np.floor(np.log10(np.abs(stored[rows]))).astype(np.intp) + 1
    powers = np.array([float(10**power) for power in range(_EXACT_POWERS + 1)])
    for count in digits:
        # Dividing one exact number by another gives the very float that the decimal's text is read as.
        scale = powers[np.clip(count - whole_digits, 0, _EXACT_POWERS)]
        decimals = np.rint(centre[rows] * scale) / scale
        found = fits(decimals, rows)
        result[rows[found]] = decimals[found]
        rows, whole_digits = rows[~found], whole_digits[~found]
    return result


def nearly(numbers: Floats, typed: float) -> Bools:
    """Mark what a 32-bit float cannot tell from a fraction, such as the .69999999 that Stata exports for 0.7."""
    with np.errstate(over="ignore"):
        return np.asarray((numbers.astype(np.float32) == np.float32(typed)) & (typed % 1 > 0))


def is_stored_form(recorded: str | None, typed: str | None) -> bool:
    """Say whether a recorded number is what a narrow float makes of a typed one, as 0.699999988079071 is of 0.7."""
    try:
        one, other = float(recorded or "nan"), float(typed or "nan")
    except ValueError:
        return False
    few_bits = math.ldexp(math.frexp(one)[0], 45).is_integer()
    return few_bits and not one.is_integer() and math.isclose(one, other, rel_tol=_WIDEST_GAP)
