"""Errors in a panel's wave that arise as units answer, and as their answers are keyed or read."""

import numpy as np
import pandas as pd
from cases import PanelError, at_random

from .digits import (
    first_digit_twice,
    leading_place,
    nines,
    run_together,
    second_place,
    seven_for_one,
    stray_one,
    typed_twice,
)
from .wave_edits import among_top, at_ranks, between_ranks, delivered, few_of, replaced, some_of_largest


def _scaled(ranks: slice, factor: float) -> PanelError:
    """Multiply the outcomes of the units with these ranks, where 0 is the largest."""
    return lambda d, rng: d.y.mask(d.index.isin(d.index[ranks]), factor * d.y)


GROSS_PANEL_ERRORS: dict[str, PanelError] = {
    "the median unit x1000": lambda d, rng: d.y.mask(d.index == d.index[len(d) // 2], 1000 * d.y),
    "the fifth unit x10": _scaled(slice(4, 5), 10),
    "the top three /1000": _scaled(slice(3), 0.001),
    "one unit in forty x10": _scaled(slice(20, None, 40), 10),
    "the second unit negated": _scaled(slice(1, 2), -1),
    "the top two zeroed": _scaled(slice(2), 0),
}


def _consolidated(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A parent reports for its whole group, whose members also report for themselves."""
    return wave.y.mask(at_ranks(wave, len(wave) // 10), wave.y + wave.y[at_random(wave, rng, 0.12)].sum())


def _long_accounting_period(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Two of the five largest units move their year's end, and their returns for 15 to 22 months are not adjusted."""
    moved = wave.index.isin(rng.choice(wave.index[:5], 2, replace=False))
    return wave.y.mask(moved, (wave.y * rng.integers(15, 23, len(wave)) / 12).round(2))


def _shares_for_amounts(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The form allows a percentage of a larger total in place of the amount, and the percentages are not converted."""
    return wave.y.mask(at_random(wave, rng, rng.uniform(0.05, 0.15)), 5.0 * rng.integers(1, 21, len(wave)))


def _joint_returns_unshared(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Groups of two to five units file one return, and each member is given the whole of it in place of its share."""
    members = wave.y[at_random(wave, rng, rng.uniform(0.04, 0.1))].sample(frac=1, random_state=rng)
    group = np.repeat(np.arange(len(members)), rng.integers(2, 6, len(members)))[: len(members)]
    return replaced(wave, wave.index.isin(members.index), members.groupby(group).transform("sum"))


def _outside_territory_included(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """At up to three of the largest units, a new contact also counts what takes place outside the territory."""
    return replaced(wave, some_of_largest(wave, rng, 3, 8), wave.y * (1 + rng.lognormal(0.3, 0.7, len(wave))))


def _total_to_date(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to three units copy the wrong line of their records, which has the total of the 6 to 40 periods so far."""
    usual = (wave.y + wave["last"].fillna(wave.y)) / 2
    return delivered(wave, usual * rng.uniform(6, 40, len(wave)), few_of(wave, rng, wave.index[wave.y > 0], 3))


def _targets_for_outturns(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Many units give their target for the period: the last return and some more, to two significant digits."""
    target = wave["last"] * rng.lognormal(np.log(rng.uniform(1.15, 1.45)), 0.1, len(wave))
    place = second_place(target)
    return delivered(wave, (target / place).round() * place, at_random(wave, rng, rng.uniform(0.25, 0.55)))


REPORTING_ERRORS: dict[str, PanelError] = {
    "a parent reports for its group": _consolidated,
    "the top four report one quarter": lambda d, rng: d.y.mask(at_ranks(d, 0, 1, 2, 3), d.y / 4),
    "a tenth add in their last return": lambda d, rng: d.y.mask(at_random(d, rng, 0.1), d.y + d["last"].fillna(0)),
    "3% in the old currency": lambda d, rng: d.y.mask(at_random(d, rng, 0.03), 6.55957 * d.y),
    "two large units report a long period": _long_accounting_period,
    "8% report the change and not the level": lambda d, rng: d.y.mask(
        at_random(d, rng, 0.08), d.y - d["last"].fillna(0)
    ),
    "1.5% x12": lambda d, rng: d.y.mask(at_random(d, rng, 0.015), 12 * d.y),
    "a third report gross of a 25% tax": lambda d, rng: d.y.mask(at_random(d, rng, 1 / 3), 1.25 * d.y),
    "percentages left in place of amounts": _shares_for_amounts,
    "joint returns given whole to each member": _joint_returns_unshared,
    "activity outside the territory included": _outside_territory_included,
    "the total to date given for the period": _total_to_date,
    "targets given for outturns": _targets_for_outturns,
}


def _padded_on_the_right(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A few answers are written from the left of the boxes, and up to three empty boxes are read as zeros."""
    digits = np.floor(np.log10(wave.y.clip(lower=1)))
    return wave.y.mask(at_random(wave, rng, 0.02), wave.y * 10 ** (digits.max() - digits).clip(upper=3))


def _next_field_read(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A stray delimiter shifts the fields of a few records, so that the predictor is read as the outcome."""
    return replaced(wave, at_random(wave, rng, rng.uniform(0.01, 0.06)), wave.x)


def _date_for_amount(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """One to three returns have a date in the answer's cell: a year, a spreadsheet's day number, or year and month."""
    date = rng.choice([2019.0, 43646.0, 201906.0])
    return wave.y.mask(some_of_largest(wave, rng, 3, len(wave)), date)


def _cut_at_separator(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some respondents write thousands separators, and the reader stops at the first: 12,345,678 becomes 12."""
    groups = np.floor(np.log10(wave.y.clip(lower=1)) / 3)
    return wave.y.mask(at_random(wave, rng, rng.uniform(0.1, 0.3)) & (groups > 0), wave.y // 1000**groups)


def _digits_transposed(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to four large units' figures are keyed again after a query, with the first two digits exchanged."""
    place = second_place(wave.y)
    first, second = wave.y // (10 * place), wave.y // place % 10
    return replaced(wave, some_of_largest(wave, rng, 4, 10) & (wave.y >= 10), wave.y + 9 * place * (second - first))


def _footnote_as_digit(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some of the figures that moved most have a footnote, whose number is read as their last digit."""
    explained = (wave.y - wave["last"]).abs().nlargest(12).index
    return delivered(wave, 10 * wave.y.round() + rng.integers(1, 4, len(wave)), few_of(wave, rng, explained, 3))


def _overflow(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The outcome passes through a binary field that is too narrow for the largest figures, which wrap round."""
    limit = 2 ** np.floor(np.log2(wave.y.iloc[rng.integers(3)]))
    if (wave.y >= limit).mean() > 0.15:  # A field that so many outgrow would have been widened before.
        return wave.y
    return delivered(wave, wave.y % limit)


def _slipped_down_the_list(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Key units are listed by their last return. A line is keyed twice, and each one below it gets the one above's."""
    listed = wave.y[wave["last"].nlargest(max(len(wave) // 3, 15)).index]
    return delivered(wave, listed.iloc[rng.integers(3) :].shift())


CAPTURE_ERRORS: dict[str, PanelError] = {
    "a small unit holds the column's total": lambda d, rng: d.y.mask(at_ranks(d, 3 * len(d) // 4), d.y.sum()),
    "three large units have the first digit twice": lambda d, rng: d.y.mask(
        at_ranks(d, 6, 11, 17), first_digit_twice(d.y)
    ),
    "a unit's two answers run together": lambda d, rng: d.y.mask(at_ranks(d, len(d) // 3), run_together(d.y, d.x)),
    "2% padded with zeros on the right": _padded_on_the_right,
    "a small unit's answer typed twice": lambda d, rng: d.y.mask(d.index == d.index[-len(d) // 5], typed_twice(d.y)),
    "the top three lose their leading digit": lambda d, rng: d.y.mask(between_ranks(d, 0, 3), d.y % leading_place(d.y)),
    "2% with a stray leading 1": lambda d, rng: d.y.mask(at_random(d, rng, 0.02), stray_one(d.y)),
    "a tenth scanned with a leading 7 for 1": lambda d, rng: d.y.mask(at_random(d, rng, 0.1), seven_for_one(d.y)),
    "a refusal left as a field of nines": lambda d, rng: d.y.mask(at_random(d, rng, 0), nines(d.y)),
    "any one unit x1000": lambda d, rng: d.y.mask(at_random(d, rng, 0), 1000 * d.y),
    "two of the top third x100": lambda d, rng: d.y.mask(among_top(d, rng, 1 / 3, 2), 100 * d.y),
    "one of the top three /100": lambda d, rng: d.y.mask(among_top(d, rng, 3 / len(d), 1), d.y / 100),
    "the next field read as the outcome": _next_field_read,
    "a date in the answer's cell": _date_for_amount,
    "figures cut at the thousands separator": _cut_at_separator,
    "large units' first digits transposed": _digits_transposed,
    "a footnote's number read as a digit": _footnote_as_digit,
    "the largest figures overflow": _overflow,
    "key units' returns slip down the list": _slipped_down_the_list,
}
