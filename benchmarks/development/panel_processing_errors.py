"""Errors in a panel's wave that the office makes as it edits, imputes, compiles and adjusts the returns."""

import numpy as np
import pandas as pd
from cases import PanelError, at_random, stretch

from .wave_edits import among_top, batch, between_ranks, delivered, few_of, replaced, written_like


def _annualised_again(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Returns for the whole year have a wrong start date, and are scaled up as if they covered 3 to 10 months."""
    return wave.y.mask(at_random(wave, rng, 0.1), (12 * wave.y / rng.integers(3, 11, len(wave))).round(2))


def _contaminated_link(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Nonrespondents are moved on from their last return by a mean of growth ratios that includes an outlier."""
    absent = at_random(wave, rng, rng.uniform(0.15, 0.3)) & wave["last"].notna()
    return wave.y.mask(absent, (rng.uniform(1.3, 2.2) * wave["last"]).round(2))


def _naive_back_transform(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Nonrespondents of every size are imputed from a line in logarithms, with no correction for its bias."""
    absent = at_random(wave, rng, 0.25)
    size = np.log1p(wave.x.clip(lower=0))
    line = np.polyfit(size[~absent], np.log1p(wave.y[~absent].clip(lower=0)), 1)
    return wave.y.mask(absent, np.expm1(np.polyval(line, size)).clip(min=0).round(2))


def _below_cut_off_unfilled(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The smallest units are not sent a form, and the step that fills them in from tax records does not run."""
    size = wave["last"].fillna(wave.y).sort_values(kind="stable")
    return wave.y.mask(size.cumsum() <= rng.uniform(0.06, 0.12) * size.sum(), 0.0)


def _balanced_to_wrong_total(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The gap to a control total of wider scope is shared equally among the units that may be adjusted."""
    adjustable = at_random(wave, rng, 0.12)
    return wave.y.mask(adjustable, (wave.y + rng.uniform(0.06, 0.25) * wave.y.sum() / adjustable.sum()).round(2))


def _percent_as_factor(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Nonrespondents are imputed from their last return, with growth of 4% applied as 400%."""
    return wave.y.mask(at_random(wave, rng, 0.04) & wave["last"].notna(), 5 * wave["last"])


def _imputed_from_wrong_class(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Small nonrespondents are given the mean of the top size class."""
    small = np.arange(len(wave)) >= len(wave) // 2
    return wave.y.mask(small & at_random(wave, rng, 0.1), round(wave.y.iloc[: len(wave) // 5].mean(), 2))


def _take_all_winsorised(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The largest units are winsorised as if they were sampled, and keep only a part of their excess over a cut-off."""
    cut_off = wave.y.quantile(rng.uniform(0.9, 0.98))
    return wave.y.mask(wave.y > cut_off, written_like(wave, cut_off + (wave.y - cut_off) / rng.uniform(2, 8)))


def _register_substituted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Below the largest units, returns give way to a register's figure of wider definition, with no adjustment."""
    registered = wave.y * rng.lognormal(np.log(rng.uniform(1.15, 1.6)), 0.3, len(wave))
    return wave.y.mask(stretch(wave, rng.uniform(0.05, 0.2), 1), written_like(wave, registered))


def _bracket_ceilings(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Those who give no figure tick a bracket, bounded at 1, 5, 10, 50 and so on, and are given its upper limit."""
    decade = 10 ** np.floor(np.log10(wave.y.clip(lower=1)))
    ceiling = decade * np.where(wave.y < 5 * decade, 5, 10)
    return wave.y.mask(at_random(wave, rng, rng.uniform(0.08, 0.25)) & (wave.y > 0), ceiling)


def _rises_edited_out(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """An edit that should only query a steep rise puts the last return in its place. Falls are left alone."""
    return wave.y.mask(wave.y > rng.uniform(1.15, 1.6) * wave["last"], wave["last"])


def _donor_reused(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Late returns sort to the end of a sequential hot deck, so the last respondent is the donor for them all."""
    late = at_random(wave, rng, rng.uniform(0.1, 0.25))
    return wave.y.mask(late, rng.choice(wave.y[~late]))


def _ratio_with_bad_base(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to four units are moved on by an auxiliary figure's growth, whose earlier value covered only a few days."""
    absent = few_of(wave, rng, wave.index[wave["last"] > 0], 4)
    return delivered(wave, wave["last"] * rng.lognormal(np.log(15), 0.7, len(wave)), absent)


EDITING_ERRORS: dict[str, PanelError] = {
    "whole years annualised as part years": _annualised_again,
    "an outlier left in the imputation link": _contaminated_link,
    "imputed in logarithms without correction": _naive_back_transform,
    "units below the cut-off left unfilled": _below_cut_off_unfilled,
    "balanced to a wrong control total": _balanced_to_wrong_total,
    "large nonrespondents imputed with the median": lambda d, rng: d.y.mask(
        between_ranks(d, 0, len(d) // 5) & at_random(d, rng, 0.3), d.y.median()
    ),
    "growth in percent applied as a factor": _percent_as_factor,
    "small nonrespondents imputed from the top class": _imputed_from_wrong_class,
    "take-all units winsorised": _take_all_winsorised,
    "a register's wider figure substituted": _register_substituted,
    "brackets coded at their upper limits": _bracket_ceilings,
    "steep rises edited out": _rises_edited_out,
    "one donor for all late returns": _donor_reused,
    "imputed by a ratio with a bad base": _ratio_with_bad_base,
}


def _sites_missing(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Large units report site by site, and some are summed before all their sites are in."""
    partial = stretch(wave, 0, 0.15) & at_random(wave, rng, 0.4)
    return wave.y.mask(partial, (wave.y * rng.uniform(0.25, 0.8, len(wave))).round(2))


def _reissued_ids(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some large units' ids are given to small newcomers, whose returns take their place."""
    newcomers = rng.choice(wave.y.iloc[len(wave) // 2 :], len(wave))
    return wave.y.mask(among_top(wave, rng, 0.15, max(len(wave) // 20, 3)), newcomers)


def _amendments_added(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Units that were queried, mostly large, file once or twice more, and all their versions are summed."""
    queried = rng.random(len(wave)) < np.where(stretch(wave, 0, 0.2), 0.2, 0.04)
    superseded = rng.choice([1, 2], len(wave), p=[0.75, 0.25]) * rng.lognormal(0, 0.15, len(wave))
    return wave.y.mask(queried, written_like(wave, wave.y * (1 + superseded)))


def _component_dropped(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A new form renames one of the items that make up the outcome, so the sum omits it for those who use that form."""
    new_form = at_random(wave, rng, rng.uniform(0.25, 0.6))
    return wave.y.mask(new_form, written_like(wave, wave.y * (1 - rng.beta(2, 4, len(wave)))))


def _corrections_misplaced(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Confirmed values of two to six large units are written back by row number, after the file was sorted anew."""
    count = rng.integers(2, 7)
    confirmed = rng.choice(wave.y.iloc[: max(len(wave) // 10, count)], count, replace=False)
    outcomes = wave.y.copy()
    outcomes.loc[rng.choice(wave.index, count, replace=False)] = confirmed
    return outcomes


def _rate_inverted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some of the larger units report in another measure, and are converted with the reciprocal of the right rate."""
    converted = stretch(wave, 0, 0.4) & at_random(wave, rng, rng.uniform(0.1, 0.25))
    rate = rng.uniform(1.2, 2.2) ** rng.choice([-1, 1])
    return wave.y.mask(converted, written_like(wave, wave.y * rate**2))


def _already_grossed_up(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """One office delivers weighted outcomes. Its largest units have a weight of 1, and each smaller class more."""
    weight = np.select([stretch(wave, 0, 0.1), stretch(wave, 0.1, 0.4), stretch(wave, 0.4, 0.7)], [1, 2.5, 6], 12)
    return replaced(wave, batch(wave, rng, rng.uniform(0.05, 0.15)), wave.y * weight)


def _batch_not_loaded(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A batch of returns fails to load, and its units keep the 0 with which the table was set up."""
    return wave.y.mask(batch(wave, rng, rng.uniform(0.04, 0.15)), 0.0)


def _wrong_base_year(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Every outcome is adjusted by an index, whose new edition has another base year and is not linked to the old."""
    return replaced(wave, np.ones(len(wave), dtype=bool), wave.y * rng.uniform(1.06, 1.25) ** rng.choice([-1, 1]))


def _noise_on_wrong_scale(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Noise for confidentiality is scaled to the column's spread and not to each unit, and negatives are set to 0."""
    noise = rng.normal(0, rng.uniform(0.2, 0.6) * wave.y.std(), len(wave))
    return replaced(wave, np.ones(len(wave), dtype=bool), (wave.y + noise).clip(lower=0))


def _default_unit(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Lines that are out of scope have no unit's code, and a look-up gives them all to a default unit."""
    return delivered(wave, wave.y + rng.uniform(0.04, 0.25) * wave.y.sum(), few_of(wave, rng, wave.index, 1))


def _running_sum(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A formula is filled down a few rows of the file, so that each holds the sum of itself and those above it."""
    count = rng.integers(4, 11)
    start = rng.integers(len(wave) - count + 1)
    return delivered(wave, wave.y.sort_index().iloc[start : start + count].cumsum())


def _early_extract(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The extract is taken before the period's records are all in. Most units lack a little, and slow ones much."""
    missing = rng.uniform(0.06, 0.2)
    return delivered(wave, wave.y * (1 - rng.beta(0.8, 0.8 * (1 - missing) / missing, len(wave))))


def _falls_unsigned(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Returns are stored as changes from the last, and an export drops the sign, so every fall becomes a rise."""
    return delivered(wave, wave["last"] + (wave.y - wave["last"]).abs())


def _true_repeats_removed(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Lines are cleared of duplicates on too short a key. The more lines a unit has, the more true ones it loses."""
    crowding = rng.uniform(0.2, 0.7) * (wave.y / wave.y.quantile(0.95)).clip(1e-9, 2)
    return delivered(wave, wave.y * -np.expm1(-crowding) / crowding)


def _adjusted_for_raw(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Figures adjusted for the season are delivered for raw ones. Each of five classes has a factor of its own."""
    factors = rng.lognormal(rng.choice([-0.1, 0.1]), 0.12, 5)
    return delivered(wave, wave.y / factors[rng.integers(5, size=len(wave))])


COMPILATION_ERRORS: dict[str, PanelError] = {
    "2% linked to the largest unit's return": lambda d, rng: d.y.mask(at_random(d, rng, 0.02), d.y.max()),
    "large units summed with sites missing": _sites_missing,
    "large units' ids reissued": _reissued_ids,
    "suppressed large values left blank": lambda d, rng: d.y.mask(among_top(d, rng, 0.1, max(len(d) // 30, 2))),
    "amended returns added to the originals": _amendments_added,
    "a new form's item left out of the sum": _component_dropped,
    "corrections written to the wrong rows": _corrections_misplaced,
    "a conversion rate inverted": _rate_inverted,
    "an office delivers weighted outcomes": _already_grossed_up,
    "a batch fails to load": _batch_not_loaded,
    "an index with another base year": _wrong_base_year,
    "confidentiality noise on the wrong scale": _noise_on_wrong_scale,
    "uncoded lines given to a default unit": _default_unit,
    "a running sum filled down": _running_sum,
    "an extract taken too early": _early_extract,
    "falls lose their sign": _falls_unsigned,
    "true repeats removed as duplicates": _true_repeats_removed,
    "seasonally adjusted figures for raw ones": _adjusted_for_raw,
}
