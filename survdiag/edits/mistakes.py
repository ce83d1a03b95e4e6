"""How a true value becomes a wrong one. All values here are counted in their column's last digit.

The typing errors are those of Scholtus, "Automatic correction of simple typing errors in numerical data with balance
edits" (2009).
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from ..arrays import Bools, Floats, divide
from ..gate.slips import CONVERSIONS, WRONG_SIGN, factor_slip

Kinds = NDArray[np.int8]


class Slip(IntEnum):
    NONE = 0
    POWER_OF_TEN = 1
    CONVERSION = 2
    SIGN = 3
    TRANSPOSED = 4
    ADDED = 5
    DROPPED = 6
    MISTYPED = 7
    LEFT_OUT = 8
    CARRIED_OVER = 9
    EXCHANGED = 10


# Half of all errors follow no known pattern. The known slips share the other half equally.
UNEXPLAINED = 0.5
EACH_SLIP = (1 - UNEXPLAINED) / (len(Slip) - 1)

_POWERS, _UNITS = (10.0, 100.0, 1e3, 1e6), tuple(CONVERSIONS)
_KINDS = dict.fromkeys(_POWERS, Slip.POWER_OF_TEN) | dict.fromkeys(_UNITS, Slip.CONVERSION)
FACTORS = np.array(sorted(factor**power for factor in _KINDS for power in (1, -1)))
_FACTOR_KINDS = np.array([_KINDS[round(max(factor, 1 / factor), 6)] for factor in FACTORS], dtype=np.int8)
_FACTOR_CHANCES = EACH_SLIP / (2 * np.where(_FACTOR_KINDS == Slip.POWER_OF_TEN, len(_POWERS), len(_UNITS)))
_BETWEEN_FACTORS = np.sqrt(FACTORS[1:] * FACTORS[:-1])
_TENS = 10 ** np.arange(19, dtype=np.int64)
_MOST_EXACT = 2.0**53
_WORDS = {
    Slip.NONE: "",
    Slip.SIGN: WRONG_SIGN,
    Slip.TRANSPOSED: "two digits transposed",
    Slip.ADDED: "a digit too many",
    Slip.DROPPED: "a digit left out",
    Slip.MISTYPED: "one wrong digit",
    Slip.LEFT_OUT: "an amount left out",
    Slip.CARRIED_OVER: "the last wave's value, carried over",
    Slip.EXCHANGED: "two fields exchanged",
}


def slip_name(kind: int, observed: float, true: float) -> str:
    if kind in _WORDS:
        return _WORDS[Slip(kind)]
    return factor_slip(np.log(FACTORS[np.searchsorted(_BETWEEN_FACTORS, observed / true)]))


def undone(observed: Floats) -> Floats:
    """Return the values (n, k) that a factor, a sign, a transposition or one digit too many would have turned into
    these. Where a slip does not apply, that is the value itself."""
    size = np.minimum(np.abs(np.rint(observed)), _MOST_EXACT).astype(np.int64)[:, np.newaxis]
    tens = _TENS[: max(int(_digits(size).max(initial=0)) - 1, 0)]
    above, digit, next_digit = size // (10 * tens), size // tens % 10, size // (10 * tens) % 10
    transposed = size + 9 * tens * (digit - next_digit)
    # Of the digits that could be one too many, a doubled one is by far the likeliest.
    undoubled = np.where(digit == next_digit, above * tens + size % tens, size)
    typed = np.where(np.hstack([above, above]) > 0, np.hstack([transposed, undoubled]), size)
    column = observed[:, np.newaxis]
    return np.hstack([column / FACTORS, -column, np.sign(column) * typed])


def explain(observed: Floats, true: Floats) -> tuple[Floats, Floats, Kinds]:
    """Return the chance that a wrong value is exactly `observed` through a known slip, how many true values that
    slip would have turned into the same, and its kind. Neither value is zero."""
    place = np.searchsorted(_BETWEEN_FACTORS, observed / true)
    factor = FACTORS[place]
    miss = np.abs(observed - factor * true)
    # A value in the wrong unit is the true one with zeros added, or it has digits that the true one lost by rounding.
    rounded = np.where(miss < np.maximum(factor / 2, 1), np.minimum(1 / factor, 1) / 2, 0)
    chance = _FACTOR_CHANCES[place] * (rounded + (miss <= 0.5) / 2) * (observed * true > 0)
    kind = np.where(chance > 0, _FACTOR_KINDS[place], Slip.NONE).astype(np.int8)
    merged = np.where(chance > 0, 1 / factor, 1)
    sign = np.abs(observed + true) <= 0.5
    chance[sign], kind[sign] = EACH_SLIP, Slip.SIGN
    near = np.flatnonzero(_may_be_typed(observed, true))
    typed, how = _typing(*(np.rint(np.abs(values[near])).astype(np.int64) for values in (observed, true)))
    kind[near] = np.where(kind[near] == Slip.NONE, how, kind[near])
    chance[near] += typed
    return chance, merged, kind


def _may_be_typed(observed: Floats, true: Floats) -> Bools:
    whole = (np.abs(true) >= 1) & (np.maximum(np.abs(observed), np.abs(true)) < _MOST_EXACT)
    return np.asarray(whole & (observed * true > 0) & (np.abs(observed - true) > 0.5))


def _digits(size: NDArray[np.int64]) -> NDArray[np.intp]:
    return np.searchsorted(_TENS, size, side="right")


def _typing(typed: NDArray[np.int64], true: NDArray[np.int64]) -> tuple[Floats, Kinds]:
    """Compare two whole numbers from the last digit on. What follows the first difference tells the slip."""
    digits, longer = _digits(true), _digits(typed) - _digits(true)
    typed, true, same = typed.copy(), true.copy(), np.flatnonzero(((typed - true) % 10 == 0) & (typed != true))
    while len(same):
        typed[same], true[same] = typed[same] // 10, true[same] // 10
        same = same[(typed[same] - true[same]) % 10 == 0]
    (typed_rest, typed_last), (true_rest, true_last) = np.divmod(typed, 10), np.divmod(true, 10)
    added = (longer == 1) & (typed_rest == true)
    crossed = (typed_rest // 10 == true_rest // 10) & (typed_rest % 10 == true_last) & (true_rest % 10 == typed_last)
    ways = {
        Slip.TRANSPOSED: (crossed & (true_rest > 0), digits - 1),
        Slip.ADDED: (added, 10 * (digits + 1)),
        Slip.DROPPED: ((longer == -1) & (true_rest == typed), digits),
        Slip.MISTYPED: (typed_rest == true_rest, 9 * digits),
    }
    found = [marks for marks, _ in ways.values()]
    chance = np.select(found, [divide(EACH_SLIP, count) for _, count in ways.values()], 0)
    return chance, np.select(found, list(ways), Slip.NONE).astype(np.int8)
