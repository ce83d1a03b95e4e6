"""Errors in some of the records of a sample, such as keying slips."""

import numpy as np
import pandas as pd
from cases import Rows, UnitError

from .digits import (
    currency_sign_as_digit,
    first_digit_twice,
    key_held_down,
    leading_place,
    nines,
    range_without_dash,
    run_together,
    second_digit_dropped,
    seven_for_one,
    stray_one,
    transposed,
    typed_twice,
)


def _largest(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose the 2% of rows with the largest outcomes."""
    return sample.y.nlargest(len(sample) // 50).index.to_numpy()


def _adjacent(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose a run of 4% of the rows, which starts in the first half."""
    return rng.integers(len(sample) // 2) + np.arange(len(sample) // 25)


def _large_outcomes(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 2% of the rows, all from the top tenth of outcomes."""
    return rng.choice(sample.y.nlargest(len(sample) // 10).index, len(sample) // 50, replace=False)


def _both_ends(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 1.5% of the rows from the top tenth of outcomes, and then as many from the bottom half."""
    order = sample.y.sort_values(kind="stable").index
    count = max(round(0.015 * len(sample)), 1)
    ends = (order[-len(order) // 10 :], order[: len(order) // 2])
    return np.concatenate([rng.choice(end, count, replace=False) for end in ends])


def _large_units(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 2.5% of the rows, all from the top eighth of the first predictor."""
    return rng.choice(sample.x1.nlargest(len(sample) // 8).index, len(sample) // 40, replace=False)


def _from_top(column: str, top: float, share: float) -> Rows:
    """Choose a share of the rows (at least one), all from those with the largest `top` of a column's values."""

    def choose(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        among = sample[column].nlargest(round(top * len(sample))).index
        return rng.choice(among, max(round(share * len(sample)), 1), replace=False)

    return choose


def _one_interviewer(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose a run of 5% of the rows."""
    count = len(sample) // 20
    return rng.integers(len(sample) - count + 1) + np.arange(count)


def _with_two_predictors(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 2% of the rows (at least one), or none if the sample has only one predictor."""
    count = max(round(0.02 * len(sample)), 1) if "x2" in sample else 0
    return rng.permutation(len(sample))[:count]


UNIT_ERRORS: dict[str, UnitError] = {
    # Outcomes in the wrong unit or for the wrong period
    "one outcome x100": (0, lambda d: {"y": d.y * 100}),
    "0.3% outcomes x1000": (0.003, lambda d: {"y": d.y * 1000}),
    "2% outcomes x10": (0.02, lambda d: {"y": d.y * 10}),
    "3% outcomes /100": (0.03, lambda d: {"y": d.y / 100}),
    "10% outcomes x10": (0.1, lambda d: {"y": d.y * 10}),
    "10% outcomes x1000": (0.1, lambda d: {"y": d.y * 1000}),
    "one PSU's outcomes x2.2": ("psu", lambda d: {"y": d.y * 2.2}),
    "1.5% outcomes yearly for weekly": (0.015, lambda d: {"y": d.y * 52}),
    "6% outcomes in the old currency": (0.06, lambda d: {"y": (d.y * 6.55957).round(2)}),
    "one outcome x1000": (0, lambda d: {"y": 1000 * d.y}),
    "0.7% outcomes in cents": (0.007, lambda d: {"y": 100 * d.y}),
    "4% outcomes quarterly for weekly": (0.04, lambda d: {"y": 13 * d.y}),
    "3% outcomes given for the whole group": (0.03, lambda d: {"y": d.y * (3 + d.index.to_numpy() % 5)}),
    "an interviewer enters monthly amounts as weekly": (_one_interviewer, lambda d: {"y": (d.y * 52 / 12).round(2)}),
    "large outcomes abbreviated with a k or an m": (
        _from_top("y", 0.1, 0.03),
        lambda d: {"y": d.y / leading_place(d.y)},
    ),
    # Outcomes with wrong digits or signs
    "1% outcomes negated": (0.01, lambda d: {"y": -d.y}),
    "0.5% outcomes run into the predictor's digits": (0.005, lambda d: {"y": run_together(d.y, d.x1)}),
    "3% outcomes with the first digit twice": (0.03, lambda d: {"y": first_digit_twice(d.y)}),
    "one outcome typed twice": (0, lambda d: {"y": typed_twice(d.y)}),
    "1% outcomes are ranges without the dash": (0.01, lambda d: {"y": range_without_dash(d.y)}),
    "3% outcomes with a stray leading 1": (0.03, lambda d: {"y": stray_one(d.y)}),
    "8% outcomes with two digits transposed": (0.08, lambda d: {"y": transposed(d.y)}),
    "10% outcomes scanned with a leading 7 for 1": (0.1, lambda d: {"y": seven_for_one(d.y)}),
    "large units' outcomes lose the second digit": (_large_units, lambda d: {"y": second_digit_dropped(d.y)}),
    "0.6% outcomes with a key held down": (0.006, lambda d: {"y": key_held_down(d.y)}),
    "1% outcomes with a currency sign read as a digit": (0.01, lambda d: {"y": currency_sign_as_digit(d.y)}),
    "large outcomes after a dash are read as negative": (_from_top("y", 0.2, 0.015), lambda d: {"y": -d.y}),
    # Outcomes replaced by a code or by another figure
    "2% outcomes coded 99999": (0.02, lambda d: {"y": 99999.0}),
    "3% outcomes zeroed": (0.03, lambda d: {"y": 0.0}),
    "one outcome holds a date": (0, lambda d: {"y": 20160314.0}),
    "1% outcomes hold the weight": (0.01, lambda d: {"y": d.w.round()}),
    "the top 2% of outcomes overflow 16 bits": (_largest, lambda d: {"y": 32767.0}),
    "2% missing codes uprated as if amounts": (0.02, lambda d: {"y": round(1.034 * nines(d.y), 2)}),
    "3% outcomes are their batch's subtotal": (
        0.03,
        lambda d: {"y": d.y.groupby(np.arange(len(d)) // 6).transform("sum")},
    ),
    "1% outcomes taken for a rate and multiplied out": (0.01, lambda d: {"y": d.y * d.x1}),
    "large and small units' outcomes exchanged": (_both_ends, lambda d: {"y": d.y.to_numpy()[::-1]}),
    "5% outcomes imputed with an outlying donor's ratio": (
        0.05,
        lambda d: {"y": (d.x1 * (d.y / d.x1.clip(lower=1)).max()).round(2)},
    ),
    "one outcome holds a postcode": (0, lambda d: {"y": 60614.0}),
    "1.5% refusals of -1 read from an unsigned field": (0.015, lambda d: {"y": 65535.0}),
    # Predictors
    "one predictor x100": (0, lambda d: {"x1": d.x1 * 100}),
    "2% predictors x10": (0.02, lambda d: {"x1": d.x1 * 10}),
    "3% predictors coded 999": (0.03, lambda d: {"x1": 999.0}),
    "3% predictors coded -9": (0.03, lambda d: {"x1": -9.0}),
    "30% predictors x1000": (0.3, lambda d: {"x1": d.x1 * 1000}),
    "1% predictors hold a year": (0.01, lambda d: {"x1": 1950 + d.x1.round() % 60}),
    "0.5% predictors typed twice": (0.005, lambda d: {"x1": typed_twice(d.x1)}),
    "1.5% predictors x100": (0.015, lambda d: {"x1": 100 * d.x1}),
    "1.2% predictors coded 9998": (0.012, lambda d: {"x1": 9998.0}),
    "2% predictors taken from the squared term": (0.02, lambda d: {"x1": d.x1**2}),
    "1% predictors in square feet for square metres": (0.01, lambda d: {"x1": (10.764 * d.x1).round(1)}),
    "large predictors lose their last two digits": (_from_top("x1", 0.15, 0.02), lambda d: {"x1": d.x1 // 100}),
    # Weights
    "one weight x100": (0, lambda d: {"w": d.w * 100}),
    "1% weights x30": (0.01, lambda d: {"w": d.w * 30}),
    "one weight holds a serial number": (0, lambda d: {"w": 1_304_512.0}),
    "large units keep a small unit's weight": (_large_outcomes, lambda d: {"w": 12 * d.w}),
    "0.5% weights lose the decimal point": (0.005, lambda d: {"w": (100 * d.w).round()}),
    "0.8% weights are their cell's whole population": (0.008, lambda d: {"w": d.w * (25 + d.index.to_numpy() % 50)}),
    "a sparse cell's nonresponse factor applied twice": (_from_top("y", 0.25, 0.03), lambda d: {"w": 6 * d.w}),
    # Several fields of a record
    "1% outcome and predictor swapped": (0.01, lambda d: {"y": d.x1, "x1": d.y}),
    "2% whole records x12": (0.02, lambda d: {"y": d.y * 12, "x1": d.x1 * 12}),
    "2% records shifted one field": (0.02, lambda d: {"y": d.x1, "x1": d.w}),
    "a run of 4% filled down from its largest record": (
        _adjacent,
        lambda d: {"y": d.y.max(), "x1": d.x1[d.y.idxmax()]},
    ),
    "2% records with the predictors exchanged": (_with_two_predictors, lambda d: {"x1": d.x2, "x2": d.x1}),
    "large units linked to an empty register entry": (
        _large_outcomes,
        lambda d: dict.fromkeys(d.filter(["x1", "x2"]), 0.0),
    ),
}
