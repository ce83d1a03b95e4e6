"""The cases that the gate is never tuned on. Reading this file, or a breakdown of its results, spends them."""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    Accident,
    Survey,
    at_random,
    changed,
    r_data,
    region,
    stretch,
    survey,
)
from held_out_errors import GROSS_PANEL_ERRORS, PANEL_ERRORS, UNIT_ERRORS
from held_out_panels import panels
from held_out_populations import populations

__all__ = ["ACCIDENTS", "GROSS_PANEL_ERRORS", "PANEL_ERRORS", "UNIT_ERRORS", "panels", "populations", "surveys"]


def _borrowers() -> pd.DataFrame:
    return r_data("openintro", "loans_full_schema")  # Lending Club


def _couples() -> pd.DataFrame:
    return r_data("stevedata", "mm_nhis")  # National Health Interview Survey 2009


def _schools() -> pd.DataFrame:
    return r_data("wooldridge", "meap01")  # Michigan Department of Education


def surveys(field: Path) -> list[Survey]:
    workers = r_data("AER", "CPSSW8")  # Stock and Watson (2007), from the Current Population Survey
    workers = workers.eval("female = gender == 'female'").round({"earnings": 2}).assign(w=1600.0)
    couples = _couples().eval("cohort = age // 7").round({"inc": 0})
    voters = r_data("carData", "CES11")  # Canadian National Election Study 2011
    voters = voters.eval("ban = abortion == 'Yes'\ntown = urban == 'urban'")
    voters["religion"] = voters.importance.map({"not": 1, "notvery": 2, "somewhat": 3, "very": 4})
    borrowers = _borrowers().eval("tenant = homeownership == 'RENT'").assign(w=12.0)
    schools = _schools().eval("poor = lunch > 50\narea = dcode // 15000").assign(w=1.0)
    polled = {"w": "weight", "region": "province", "stratum": "province"}
    lent = {"w": "w", "region": "state"}
    return [
        survey("hourly earnings", workers, 0.025, y="earnings", x="age", b="female", w="w", region="region"),
        survey("family income", couples, 0.03, y="inc", x="yedu", b="nwhite", w="perweight", region="cohort"),
        survey("opinion", voters, 0.0, y="ban", x="religion", b="town", **polled),
        survey("credit in use", borrowers, 0.045, y="total_credit_utilized", x="annual_income", b="tenant", **lent),
        survey("school budgets", schools, 0.04, y="expend", x="enroll", b="poor", w="w", region="area"),
    ]


def _resubmitted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The largest region sends its file again, and the second copy is given ids of its own."""
    again = wave[region(wave, 0)]
    return pd.concat([wave, again.assign(id="s" + again.id)])


def _unbounded_calibration(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Raking to a wrong mean of the predictor tilts the weights, and keeps their sum."""
    tilted = wave.w * np.exp(0.7 * ((wave.x - wave.x.mean()) / wave.x.std()).clip(-3, 3))
    return wave.assign(w=tilted * wave.w.sum() / tilted.sum())


def _fitted_values(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The imputation flag is read the wrong way round, so a model that omits the predictor overwrites good answers."""
    fitted = wave.groupby(["region", "b"]).y.transform("mean").round(2)
    return changed(wave, at_random(wave, rng, 0.85), y=fitted)


def _out_of_scope(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Units that failed the screening stay in the file, with their weights, a small predictor and no activity."""
    extra = wave[wave.x <= wave.x.quantile(0.3)].sample(frac=0.45, random_state=rng)
    return pd.concat([wave, extra.assign(id=extra.id + "0", y=0.0)]).sort_index(kind="stable")


def _items_summed_twice(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The derived total adds an "of which" item to the item that contains it, for the half who have one."""
    return changed(wave, at_random(wave, rng, 0.5), y=(wave.y * (1 + rng.beta(3, 2, len(wave)))).round())


def _misrouted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The questionnaire skips the outcome for part of one group."""
    return changed(wave, (wave.b == 1) & (wave.x > wave.x.quantile(0.6)), y=np.nan)


def _neighbouring_totals(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The regions are renumbered and the table of population totals is not, so each is grossed up to the next one's."""
    totals = wave.groupby("region").w.sum()
    return wave.assign(w=wave.w * wave.region.map(np.roll(totals, -1) / totals))


ACCIDENTS: dict[str, Accident] = {
    "the third region's outcomes x1000": lambda d, rng: changed(d, region(d, 2), y=1000 * d.y),
    "a batch of outcomes /100": lambda d, rng: changed(d, stretch(d, 0.62, 0.84), y=d.y / 100),
    "the predictor x12 throughout": lambda d, rng: d.assign(x=12 * d.x),
    "3% of outcomes coded 999998": lambda d, rng: changed(d, at_random(d, rng, 0.03), y=999998.0),
    "25% of predictors zero-filled": lambda d, rng: changed(d, at_random(d, rng, 0.25), x=0.0),
    "the second and third regions are missing": lambda d, rng: d.loc[~(region(d, 1) | region(d, 2))],
    "a region is loaded twice": _resubmitted,
    "codes reversed in the first 40% of the file": lambda d, rng: changed(d, stretch(d, 0, 0.4), b=3 - d.b),
    "selection probabilities delivered as weights": lambda d, rng: d.assign(w=1 / d.w),
    "calibration to a wrong mean": _unbounded_calibration,
    "regions grossed up to their neighbours' totals": _neighbouring_totals,
    "the imputation flag inverted": _fitted_values,
    "out-of-scope units left in": _out_of_scope,
    "an item counted twice in the total": _items_summed_twice,
    "a routing error skips the outcome": _misrouted,
}
