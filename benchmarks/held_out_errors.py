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


def _key_held_down(values: pd.Series) -> pd.Series:
    """47 becomes 4777."""
    whole = values.abs().round()
    return np.sign(values) * (100 * whole + 11 * (whole % 10))


def _currency_sign_as_digit(values: pd.Series) -> pd.Series:
    """A scanner reads $47 as 847."""
    return values.abs() + 80 * _place(values)


UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome holds a postcode": (0, lambda d: {"y": 60614.0}),
    "0.6% outcomes with a key held down": (0.006, lambda d: {"y": _key_held_down(d.y)}),
    "1% outcomes with a currency sign read as a digit": (0.01, lambda d: {"y": _currency_sign_as_digit(d.y)}),
    "1.5% refusals of -1 read from an unsigned field": (0.015, lambda d: {"y": 65535.0}),
    "3% outcomes given for the whole group": (0.03, lambda d: {"y": d.y * (3 + d.index.to_numpy() % 5)}),
    "an interviewer enters monthly amounts as weekly": (_one_interviewer, lambda d: {"y": (d.y * 52 / 12).round(2)}),
    "large outcomes after a dash are read as negative": (_from_top("y", 0.2, 0.015), lambda d: {"y": -d.y}),
    "large outcomes abbreviated with a k or an m": (_from_top("y", 0.1, 0.03), lambda d: {"y": d.y / _place(d.y)}),
    "1% predictors in square feet for square metres": (0.01, lambda d: {"x1": (10.764 * d.x1).round(1)}),
    "large predictors lose their last two digits": (_from_top("x1", 0.15, 0.02), lambda d: {"x1": d.x1 // 100}),
    "0.8% weights are their cell's whole population": (0.008, lambda d: {"w": d.w * (25 + d.index.to_numpy() % 50)}),
    "a sparse cell's nonresponse factor applied twice": (_from_top("y", 0.25, 0.03), lambda d: {"w": 6 * d.w}),
}
