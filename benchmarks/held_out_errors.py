"""The held-out errors in panels and in first waves. Reading this file spends them."""

import numpy as np
import pandas as pd
from cases import PanelError, Rows, UnitError, at_random


def _place(values: pd.Series) -> pd.Series:
    """The place value of the leading digit, which is 1 for anything below 10."""
    return 10 ** np.floor(np.log10(values.abs().clip(lower=1)))


def _written(wave: pd.DataFrame, values: pd.Series, rows: pd.Series | np.ndarray | bool = True) -> pd.Series:
    """Put the values in the chosen rows, with the wave's own decimals. A missing value changes nothing."""
    decimals = next((places for places in range(2) if np.allclose(wave.y, wave.y.round(places), rtol=0)), 2)
    return wave.y.mask(values.notna() & (values != wave.y) & rows, values.round(decimals))


def _some(wave: pd.DataFrame, rng: np.random.Generator, most: int, top: float = 1) -> np.ndarray:
    """Choose from one to `most` of the units with a positive outcome, among the largest `top` of them."""
    active = wave.index[wave.y > 0]
    among = active[: max(round(top * len(active)), most)]
    return wave.index.isin(rng.permutation(among)[: rng.integers(1, most + 1)])


def _typed_after_prefill(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A web form opens with the last return in the box, and one or two units type after it: 48 and 52 become 4852."""
    whole = wave.y.round()
    return _written(wave, wave["last"].round() * 10 * _place(whole) + whole, _some(wave, rng, 2))


def _standing_correction(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to three units that used to report in hundreds or thousands no longer do, and are still corrected for it."""
    return _written(wave, wave.y * rng.choice([100, 1000]), _some(wave, rng, 3))


def _lines_repeated_by_site(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A join to the list of sites repeats up to four larger units' returns once a site, and the copies are summed."""
    return _written(wave, wave.y * (4 + rng.geometric(0.2, len(wave))), _some(wave, rng, 4, 0.3))


def _exponent_lost(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A narrow column is exported as shown, so the longest figures read 1.23E+07, and the reader stops at the E."""
    longest = _place(wave.y) == _place(wave.y).max()
    return _written(wave, wave.y / _place(wave.y), longest & _some(wave, rng, 6, 0.05))


def _closed_by_mistake(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Units that changed their legal form, more often large ones, are marked as closed and their outcomes set to 0."""
    chance = rng.uniform(0.03, 0.1) * 2 * wave.y.rank(pct=True)
    return wave.y.mask(rng.random(len(wave)) < chance, 0.0)


def _differenced_needlessly(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some returns are taken for totals to date, and three to eight earlier periods are subtracted from them."""
    rows = at_random(wave, rng, rng.uniform(0.01, 0.05))
    return _written(wave, wave.y - rng.integers(3, 9) * wave["last"], rows)


def _daily_average(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """One supplier's software gives the average a day for the period's total, for every unit that uses it."""
    return _written(wave, wave.y / rng.choice([30, 91, 365]), at_random(wave, rng, rng.uniform(0.06, 0.2)))


def _stale_partition(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The load stops part way through the file, and the rest of the table keeps the last wave's figures."""
    return _written(wave, wave["last"], wave.index >= rng.uniform(0.2, 0.6) * len(wave))


def _keypad_row(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A finger lands a row off on the keypad, so the first digit of up to five large figures is out by three."""
    first = wave.y // _place(wave.y)
    step = np.select([first <= 3, first >= 7], [3, -3], rng.choice([-3, 3], len(wave)))
    return _written(wave, wave.y + step * _place(wave.y), _some(wave, rng, 5, 0.1))


def _one_digit_kept(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some figures come from a copy that was coarsened for confidentiality, with every digit but the first set to 0."""
    coarse = np.trunc(wave.y / _place(wave.y)) * _place(wave.y)
    return _written(wave, coarse, at_random(wave, rng, rng.uniform(0.4, 0.9)))


def _overlapping_extracts(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The wave is put together from two extracts whose dates overlap, so the records of those days count twice."""
    overlap = rng.uniform(0.06, 0.2)
    return _written(wave, wave.y * (1 + rng.beta(15 * overlap, 15 * (1 - overlap), len(wave))))


def _larger_of_two_sources(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Where a return and a register disagree, a merge keeps the larger figure in place of the return."""
    registered = wave["last"] * rng.lognormal(0, rng.uniform(0.2, 0.5), len(wave))
    return _written(wave, registered, registered > wave.y)


def _forced_into_ratio_bounds(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A ratio edit has another class's upper bound, and an automatic correction moves the outcomes down to it."""
    ratio = (wave.y / wave.x).where((wave.x > 0) & (wave.y > 0))
    bound = ratio.quantile(rng.uniform(0.4, 0.75))
    return _written(wave, bound * wave.x, ratio > bound)


def _small_returns_imputed(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Nil and very small returns are taken for nonresponse, and many are filled from the others' lower half."""
    small = wave.y <= wave.y.quantile(rng.uniform(0.15, 0.35))
    donors = wave.y[~small & (wave.y <= wave.y[~small].median())]
    if donors.empty:
        return wave.y
    filled = pd.Series(rng.choice(donors, len(wave)), wave.index)
    return _written(wave, filled, small & at_random(wave, rng, 0.7))


# The wrong values are typically out by a factor of five or more, zeroed or of the wrong sign.
GROSS_PANEL_ERRORS: dict[str, PanelError] = {
    "typed after the prefilled figure": _typed_after_prefill,
    "a standing correction of scale left on": _standing_correction,
    "returns repeated once a site": _lines_repeated_by_site,
    "the exponent lost": _exponent_lost,
    "closed by mistake": _closed_by_mistake,
    "period figures differenced as totals to date": _differenced_needlessly,
    "daily averages for totals": _daily_average,
}
PANEL_ERRORS: dict[str, PanelError] = GROSS_PANEL_ERRORS | {
    "part of the table left stale": _stale_partition,
    "first digits a keypad row off": _keypad_row,
    "figures from a coarsened copy": _one_digit_kept,
    "overlapping extracts": _overlapping_extracts,
    "the larger of two sources kept": _larger_of_two_sources,
    "forced into another class's ratio bound": _forced_into_ratio_bounds,
    "small returns imputed as nonresponse": _small_returns_imputed,
}


def _ranked(column: str, low: float, high: float, share: float) -> Rows:
    """Choose a share of the rows (at least one), from those between two shares of a column's ranking."""

    def choose(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        order = np.argsort(sample[column].to_numpy(), kind="stable")
        among = order[round(low * len(sample)) : round(high * len(sample))]
        return rng.choice(among, max(round(share * len(sample)), 1), replace=False)

    return choose


def _batch(share: float) -> Rows:
    """Choose a run of adjacent rows."""

    def choose(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        count = max(round(share * len(sample)), 1)
        return rng.integers(len(sample) - count + 1) + np.arange(count)

    return choose


def _field_boundary_moved(rows: pd.DataFrame) -> dict[str, object]:
    """A fixed-width line loses a character, so the outcome takes the predictor's first digit: 47|35 becomes 473|5."""
    first, rest = divmod(rows.x1.abs(), _place(rows.x1))
    return {"y": 10 * rows.y.round() + first, "x1": rest}


def _eights(values: pd.Series) -> float:
    """The code for "don't know", in a field one digit wider than the longest of these values."""
    return float(8 * (100 * _place(values).max() - 1) / 9)


UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome turned into a spreadsheet's day number": (0, lambda d: {"y": 45_292 + d.y.round() % 366}),
    "1.2% outcomes with the box's edge scanned as a last 1": (0.012, lambda d: {"y": 10 * d.y.round() + 1}),
    "2.5% don't-knows left as a field of eights": (0.025, lambda d: {"y": _eights(d.y)}),
    "a batch uprated by an index that is not divided by 100": (_batch(0.02), lambda d: {"y": (104.7 * d.y).round(2)}),
    "a batch's returns added up over three loads": (_batch(0.07), lambda d: {"y": 3 * d.y}),
    "large outcomes lose the first digit to a narrow field": (
        _ranked("y", 0.92, 1, 0.04),
        lambda d: {"y": d.y % _place(d.y)},
    ),
    "6% imputed outcomes left on the log scale": (0.06, lambda d: {"y": np.log1p(d.y.abs()).round(2)}),
    "1.5% fixed-width lines read a character off": (0.015, _field_boundary_moved),
    "2% predictors in months for years": (0.02, lambda d: {"x1": 12 * d.x1}),
    "0.6% predictors hold the form's number": (0.006, lambda d: {"x1": 7001.0 + d.index.to_numpy()}),
    "one large unit's weight keyed with two extra zeros": (_ranked("y", 0.9, 1, 0), lambda d: {"w": 100 * d.w}),
    "small units get a subsample's factor without being in it": (
        _ranked("y", 0, 0.3, 0.025),
        lambda d: {"w": 15 * d.w},
    ),
}
