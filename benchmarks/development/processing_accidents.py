"""Accidents of processing, which spoil a batch or a whole file."""

import numpy as np
import pandas as pd
from cases import Accident, at_random, changed, region, stretch

from .digits import leading_place


def _loaded_twice(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    again = wave[stretch(wave, 0.8, 1)]
    return pd.concat([wave, again.assign(id=again.id + "b")])


def _test_records(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Made-up records, spread evenly over each question's range, are left at the end of the file."""
    tests = wave[at_random(wave, rng, 0.04)]
    answers = {c: rng.uniform(wave[c].min(), wave[c].max(), len(tests)).round() for c in ("y", "x")}
    return pd.concat([wave, tests.assign(id=tests.id + "t", **answers)])


def _fanned_out(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A join to a table of addresses repeats the large units that have several. The rows are then numbered anew."""
    several = (wave.y >= wave.y.quantile(0.75)) & at_random(wave, rng, 0.4)
    joined = wave.loc[wave.index.repeat(np.where(several, rng.integers(2, 5, len(wave)), 1))]
    return joined.assign(id=[f"j{row}" for row in range(len(joined))])


def _margins_exchanged(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    totals = wave.groupby("b").w.transform("sum")
    return wave.assign(w=wave.w * (wave.w.sum() - totals) / totals)


def _noisy_predictor(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Swapping for disclosure control runs on half of the records, not on a twentieth."""
    rows = at_random(wave, rng, 0.5)
    x = wave.x.to_numpy(copy=True)
    x[rows] = rng.permutation(x[rows])
    return wave.assign(x=x)


def _sorted_alone(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Each region's sheet has its outcome column sorted, and the others left as they were."""
    return wave.assign(y=wave.groupby("region").y.transform(np.sort))


def _one_donor(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A hot deck gives every gap in a region the same, rather large, donor."""
    donor = wave.groupby("region").y.transform("quantile", 0.9, interpolation="higher")
    return changed(wave, at_random(wave, rng, 0.15), y=donor)


def _narrow_field(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The outcome's field is too narrow for the largest values, which lose their leading digits."""
    return wave.assign(y=wave.y % 10 ** np.floor(np.log10(wave.y.quantile(0.98))))


def _carried_down(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Only the first of each ten records has its answers in the second half of the file, and the rest inherit them."""
    first = wave.groupby(wave.index // 10)[["y", "x"]].transform("first")
    return changed(wave, stretch(wave, 0.5, 1), y=first.y, x=first.x)


def _fabricated(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A field team makes up its interviews, with answers that are plausible, alike and rather high."""
    usual = wave.y[wave.y.between(*wave.y.quantile([0.75, 0.92]))]
    return changed(wave, stretch(wave, 0.15, 0.4), y=rng.choice(usual, len(wave)))


def _low_answers_imputed(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """An edit rule's floor is too high, so true answers are replaced by those of donors who pass it."""
    failed = wave.y <= wave.y.quantile(0.2)
    return changed(wave, failed, y=rng.choice(wave.y[~failed], len(wave)))


def _false_links(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The outcome is joined on a key that was cut short, so 45% of the records get a stranger's."""
    return changed(wave, at_random(wave, rng, 0.45), y=rng.permutation(wave.y))


def _biased_noise(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Noise for disclosure control is centred on the log scale, which raises the mean."""
    return wave.assign(y=(wave.y * rng.lognormal(0, 0.55, len(wave))).round(2))


def _cut_at_separator(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """One batch is written with thousands separators, and the reader stops at the first."""
    return changed(wave, stretch(wave, 0.55, 0.9) & (wave.y >= 1000), y=wave.y // 1000)


def _floored(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The outcome is delivered as the lower bound of its publication band."""
    width = leading_place(wave.y).median()
    return wave.assign(y=wave.y // (2 * width) * 2 * width)


ACCIDENTS: dict[str, Accident] = {
    # Records lost or added
    "a region is missing": lambda d, rng: d.loc[~region(d, 0)],
    "a fifth of the file repeated with new ids": _loaded_twice,
    "the transfer stops at 70%": lambda d, rng: d.loc[stretch(d, 0, 0.7)],
    "test records left in": _test_records,
    "an inner join drops the lowest outcomes": lambda d, rng: d.loc[d.y > d.y.quantile(0.15)],
    "an analyst's filter left on": lambda d, rng: d.loc[d.x <= d.x.quantile(0.75)],
    "a join repeats large units": _fanned_out,
    # Weights
    "all weights x100": lambda d, rng: d.assign(w=100 * d.w),
    "a region's weights x10": lambda d, rng: changed(d, region(d, 0), w=10 * d.w),
    "weights replaced by their mean": lambda d, rng: d.assign(w=d.w.mean()),
    "the weight applied twice": lambda d, rng: d.assign(w=d.w**2 / d.w.mean()),
    "one group's nonresponse adjustment skipped": lambda d, rng: changed(d, d.b == 2, w=0.7 * d.w),
    "two groups' control totals exchanged": _margins_exchanged,
    "weights trimmed and not redistributed": lambda d, rng: d.assign(w=d.w.clip(upper=d.w.quantile(0.6))),
    "late returns keep a weight of 1": lambda d, rng: changed(d, at_random(d, rng, 0.18), w=1.0),
    "a region's weights normalised to sum to 1": lambda d, rng: changed(
        d, region(d, 1), w=d.w / d.w[region(d, 1)].sum()
    ),
    # Predictors and codes
    "codes reversed": lambda d, rng: d.assign(b=d.b.map({1: 2, 2: 1})),
    "a region's predictor x2.54": lambda d, rng: changed(d, region(d, 1), x=2.54 * d.x),
    "disclosure swapping overdone": _noisy_predictor,
    "the predictor delivered as band numbers": lambda d, rng: d.assign(x=np.ceil(5 * d.x.rank(pct=True))),
    "the code defaults to 1 in half of the file": lambda d, rng: changed(d, stretch(d, 0.5, 1), b=1),
    "the code derived from the wrong question": lambda d, rng: d.assign(b=1 + (d.x > d.x.median())),
    # Outcomes
    "outcomes slip by a row": lambda d, rng: d.assign(y=d.y.shift(fill_value=d.y.iloc[-1])),
    "all outcomes /1000": lambda d, rng: d.assign(y=d.y * 0.001),
    "a region's outcomes x2.2": lambda d, rng: changed(d, region(d, 0), y=2.2 * d.y),
    "the top 30% of outcomes blanked": lambda d, rng: changed(d, d.y > d.y.quantile(0.7), y=np.nan),
    "20% of outcomes zero-filled": lambda d, rng: changed(d, at_random(d, rng, 0.2), y=0.0),
    "40% of outcomes mean-filled": lambda d, rng: changed(d, at_random(d, rng, 0.4), y=round(d.y.mean(), 2)),
    "outcomes top-coded too low": lambda d, rng: d.assign(y=d.y.clip(upper=d.y.quantile(0.8))),
    "a batch of outcomes coded -9": lambda d, rng: changed(d, stretch(d, 0.4, 0.55), y=-9.0),
    "the outcome column sorted alone": _sorted_alone,
    "one hot-deck donor a region": _one_donor,
    "leading digits cut off": _narrow_field,
    "outcomes already weighted": lambda d, rng: d.assign(y=(d.y * d.w / d.w.mean()).round(2)),
    "one group's outcomes uprated by mistake": lambda d, rng: changed(d, d.b == 1, y=(1.25 * d.y).round(2)),
    "outcomes left in logarithms": lambda d, rng: d.assign(y=np.log1p(d.y).round(4)),
    "one batch has two columns exchanged": lambda d, rng: changed(d, stretch(d, 0.3, 0.36), y=d.x, x=d.y),
    "one batch holds running sums": lambda d, rng: changed(
        d, stretch(d, 0.6, 0.7), y=d.y.groupby(d.index // 5).cumsum()
    ),
    "the smallest region's outcomes offset": lambda d, rng: changed(d, region(d, -1), y=d.y + np.ceil(3 * d.y.std())),
    "answers carried down in blocks": _carried_down,
    "a team's interviews fabricated": _fabricated,
    "low answers imputed away": _low_answers_imputed,
    "outcomes linked to strangers": _false_links,
    "biased disclosure noise": _biased_noise,
    "a batch cut at the thousands separator": _cut_at_separator,
    "outcomes floored to their bands": _floored,
    "outcomes deflated to an old base year": lambda d, rng: d.assign(y=(d.y / 1.18).round(2)),
    "the ratio delivered for a third of the file": lambda d, rng: changed(
        d, stretch(d, 0, 0.33), y=(d.y / d.x.clip(lower=1)).round(2)
    ),
}
