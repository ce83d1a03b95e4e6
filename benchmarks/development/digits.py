"""What slips of keying and scanning do to the digits of a number."""

import numpy as np
import pandas as pd


def leading_place(values: pd.Series) -> pd.Series:
    """The place value of the leading digit, which is 1 for anything below 10."""
    return 10 ** np.floor(np.log10(values.abs().clip(lower=1)))


def second_place(values: pd.Series) -> pd.Series:
    """The place value of the second digit, which is 1 for anything below 100."""
    return 10 ** np.floor(np.log10(values.clip(lower=10) / 10))


def first_digit_twice(values: pd.Series) -> pd.Series:
    size, unit = values.abs(), leading_place(values)
    return np.sign(values) * (size + size // unit * unit * 10)


def run_together(first: pd.Series, second: pd.Series) -> pd.Series:
    """The digits of two neighbouring fields, read as one number."""
    tail = second.abs().round()
    return first.round() * (10 * leading_place(tail)) + tail


def typed_twice(values: pd.Series) -> pd.Series:
    """45 becomes 4545."""
    whole = values.round()
    return whole * (10 * leading_place(whole) + 1)


def range_without_dash(values: pd.Series) -> pd.Series:
    """An answer of 20-30 becomes 2030."""
    place = leading_place(values)
    low = values.abs() // place * place
    return low * 10 * leading_place(low + place) + low + place


def transposed(values: pd.Series) -> pd.Series:
    """The first two digits change places: 190 becomes 910, and 1.9 becomes 9.1."""
    size, place = values.abs(), leading_place(values)
    first, second = np.divmod((10 * size / place).round(6) // 1, 10)
    return (np.sign(values) * (size + 0.9 * place * (second - first))).round(6)


def seven_for_one(values: pd.Series) -> pd.Series:
    place = leading_place(values)
    return values.mask(values // place == 1, values + 6 * place)


def stray_one(values: pd.Series) -> pd.Series:
    """A scanner reads the left edge of the answer box as a 1."""
    return values + np.sign(values) * 10 * leading_place(values)


def nines(values: pd.Series) -> float:
    """The missing-value code of a field that is just wide enough for these values."""
    return float(10 * leading_place(values).max() - 1)


def second_digit_dropped(values: pd.Series) -> pd.Series:
    """4725 becomes 425, and 47 becomes 4."""
    place = second_place(values)
    return values.mask(values >= 10, values // (10 * place) * place + values % place)


def key_held_down(values: pd.Series) -> pd.Series:
    """47 becomes 4777."""
    whole = values.abs().round()
    return np.sign(values) * (100 * whole + 11 * (whole % 10))


def currency_sign_as_digit(values: pd.Series) -> pd.Series:
    """A scanner reads $47 as 847."""
    return values.abs() + 80 * leading_place(values)
