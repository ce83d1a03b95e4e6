"""The cases that the gate is never tuned on. Reading this file, or a breakdown of its results, spends them."""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    Accident,
    Panel,
    PanelError,
    Survey,
    UnitError,
    at_random,
    changed,
    panel,
    r_data,
    region,
    stretch,
    survey,
)
from populations import Population, from_file


def _borrowers() -> pd.DataFrame:
    return r_data("openintro", "loans_full_schema")  # Lending Club


def _couples() -> pd.DataFrame:
    return r_data("stevedata", "mm_nhis")  # National Health Interview Survey 2009


def _schools() -> pd.DataFrame:
    return r_data("wooldridge", "meap01")  # Michigan Department of Education


def _stays() -> Population:
    stays = r_data("COUNT", "azpro")  # Arizona Medpar files 1991, by way of Hilbe
    table = pd.DataFrame({"y": stays.los, "x1": stays.procedure, "x2": stays.admit, "w": 10.0}, dtype=float)
    table["psu"] = stays.groupby("hospital").ngroup()

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        return table.sample(n, random_state=rng, ignore_index=True)

    return Population("days in hospital", "clustered", draw, {"psu": "psu"}, len(table))


def populations(field: Path | None) -> list[Population]:
    budgets = r_data("Ecdat", "BudgetUK")  # Blundell, Duncan and Pendakur (1998)
    births = r_data("wooldridge", "bwght2")  # Zhehui Luo, from birth certificates and NCHS files
    assays = r_data("survival", "flchain")  # Dispenzieri and others (2012)
    applicants = r_data("modeldata", "credit_data")  # Lluís Belanche, by way of Gaston Sanchez
    mothers = r_data("wooldridge", "labsup")  # Angrist and Evans (1998)
    mothers["earnings"] = (1000 * mothers.labinc).round()
    patients = r_data("AER", "DoctorVisits")  # Australian Health Survey 1977-78
    films = r_data("ggplot2movies", "movies").query("budget > 0")  # IMDb. A budget of 0 is taken as unknown.
    houses = r_data("mosaicData", "SaratogaHouses")  # Collected by Candice Corvetti
    return [
        from_file("weekly spending", "household", budgets, "totexp income age", None),
        from_file("birth weight", "household", births, "bwght mage npvis", None),
        from_file(
            "borrowers' income", "skewed", _borrowers(), "annual_income total_credit_limit", None, "homeownership"
        ),
        from_file("light chains", "skewed", assays, "kappa creatinine age", None),
        from_file("applicants' assets", "zero-inflated", applicants, "Assets Income Age", None),
        from_file("mothers' earnings", "zero-inflated", mothers, "earnings educ age", None),
        from_file("consultations", "counts", patients, "visits illness reduced", None),
        _stays(),
        from_file("employed", "binary", _couples(), "empl age yedu", "perweight"),
        from_file("school budgets", "business", _schools(), "expend enroll lunch", None),
        from_file("film budgets", "business", films, "budget votes length", None),
        from_file("log land value", "logarithms", houses, "landValue livingArea age", None).modelled_as(
            "log(y) ~ log(x1) + x2"
        ),
    ]


def _second_digit_dropped(values: pd.Series) -> pd.Series:
    """4725 becomes 425, and 47 becomes 4."""
    place = 10 ** np.floor(np.log10(values.clip(lower=10) / 10))
    return values.mask(values >= 10, values // (10 * place) * place + values % place)


def _both_ends(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 1.5% of the rows from the top tenth of outcomes, and then as many from the bottom half."""
    order = sample.y.sort_values(kind="stable").index
    count = max(round(0.015 * len(sample)), 1)
    ends = (order[-len(order) // 10 :], order[: len(order) // 2])
    return np.concatenate([rng.choice(end, count, replace=False) for end in ends])


def _large_units(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 2.5% of the rows, all from the top eighth of the first predictor."""
    return rng.choice(sample.x1.nlargest(len(sample) // 8).index, len(sample) // 40, replace=False)


UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome x1000": (0, lambda d: {"y": 1000 * d.y}),
    "0.7% outcomes in cents": (0.007, lambda d: {"y": 100 * d.y}),
    "4% outcomes quarterly for weekly": (0.04, lambda d: {"y": 13 * d.y}),
    "1.5% predictors x100": (0.015, lambda d: {"x1": 100 * d.x1}),
    "1.2% predictors coded 9998": (0.012, lambda d: {"x1": 9998.0}),
    "0.5% weights lose the decimal point": (0.005, lambda d: {"w": (100 * d.w).round()}),
    "1% outcomes taken for a rate and multiplied out": (0.01, lambda d: {"y": d.y * d.x1}),
    "large and small units' outcomes exchanged": (_both_ends, lambda d: {"y": d.y.to_numpy()[::-1]}),
    "large units' outcomes lose the second digit": (_large_units, lambda d: {"y": _second_digit_dropped(d.y)}),
    "2% predictors taken from the squared term": (0.02, lambda d: {"x1": d.x1**2}),
    "5% outcomes imputed with an outlying donor's ratio": (
        0.05,
        lambda d: {"y": (d.x1 * (d.y / d.x1.clip(lower=1)).max()).round(2)},
    ),
}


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


def _births() -> pd.DataFrame:
    """Each state's births in the months of 1988, with those of the same month a year before."""
    days = r_data("mosaicData", "Birthdays")  # US births of 1969-88, by way of Project MOSAIC
    months = days.query("year >= 1987").pivot_table("births", ["month", "state"], "year", aggfunc="sum")
    return months.rename(columns={1987: "before", 1988: "births"}).reset_index()


def _urban_residents() -> pd.DataFrame:
    figures = r_data("tidyr", "world_bank_pop").drop(columns="rownames")  # World Bank
    figures = figures[
        figures.country.isin(r_data("gt", "countrypops").country_code_3)
    ]  # Leaves out groups of countries
    figures = figures.melt(["country", "indicator"], var_name="year")
    return figures.pivot_table("value", ["year", "country"], "indicator").reset_index()


def _agents() -> pd.DataFrame:
    """A hotel's takings from each travel agent, in the four whole quarters."""
    stays = r_data("modeldata", "hotel_rates")  # Antonio, de Almeida and Nunes (2019)
    stays = stays.query("agent != 'not_applicable' and arrival_date < '2017-07'")
    stays = stays.eval("takings = avg_price_per_room * (stays_in_weekend_nights + stays_in_week_nights)")
    stays["quarter"] = pd.to_datetime(stays.arrival_date).dt.to_period("Q")
    agents = stays.groupby(["quarter", "agent"], as_index=False).takings.agg(takings="sum", bookings="size")
    return agents.round({"takings": 2})


def panels(field: Path) -> list[Panel]:
    illness = r_data("dslabs", "us_contagious_diseases")  # Project Tycho, van Panhuis and others (2013)
    illness = illness.query("disease == 'Hepatitis A' and weeks_reporting > 0 and year <= 2005")
    nations = r_data("plm", "SumHes").query("sr > 0")  # Summers and Heston (1991)
    nations["saving"] = (nations.sr / 100 * nations.gdp * nations["pop"] / 1000).round(1)
    migrants = r_data("stevedata", "usa_migration").query("area != 'Total'")  # United Nations Population Division
    migrants = migrants.pivot_table("count", ["year", "area"], "category").reset_index()
    strikes = r_data("openintro", "birds")  # US Federal Aviation Administration. The years after 1997 are incomplete.
    strikes["year"] = strikes.date.str.extract(r"(\d{4})", expand=False).astype(int)
    operators = strikes.query("year <= 1997").groupby(["year", "opid"], as_index=False)
    operators = operators.atype.agg(strikes="size", models="nunique")
    stops = r_data("carData", "MplsStops").query("date < '2018'")  # Minneapolis Police Department, 2017
    stops = stops.assign(month=stops.date.str[:7]).groupby(["month", "neighborhood"], as_index=False).size()
    stops = stops.merge(r_data("carData", "MplsDemo"), on="neighborhood")  # American Community Survey 2015
    return [
        panel("births", _births(), "month state births before"),
        panel("hepatitis", illness, "year state count population"),
        panel("national saving", nations, "year country saving pop"),
        panel("urban residents", _urban_residents(), "year country SP.URB.TOTL SP.POP.TOTL"),
        panel("immigrants by origin", migrants, "year area Inbound Outbound"),
        panel("wildlife strikes", operators, "year opid strikes models"),
        panel("takings by agent", _agents(), "quarter agent takings bookings"),
        panel("police stops", stops, "month neighborhood size population"),
    ]


def _written_like(wave: pd.DataFrame, values: pd.Series) -> pd.Series:
    """Round to whole numbers if the wave's outcomes are whole, and otherwise to two decimals."""
    return values.round(0 if (wave.y % 1 == 0).all() else 2)


def _amendments_added(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Units that were queried, mostly large, file once or twice more, and all their versions are summed."""
    queried = rng.random(len(wave)) < np.where(stretch(wave, 0, 0.2), 0.2, 0.04)
    superseded = rng.choice([1, 2], len(wave), p=[0.75, 0.25]) * rng.lognormal(0, 0.15, len(wave))
    return wave.y.mask(queried, _written_like(wave, wave.y * (1 + superseded)))


def _component_dropped(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A new form renames one of the items that make up the outcome, so the sum omits it for those who use that form."""
    new_form = at_random(wave, rng, rng.uniform(0.25, 0.6))
    return wave.y.mask(new_form, _written_like(wave, wave.y * (1 - rng.beta(2, 4, len(wave)))))


def _take_all_winsorised(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The largest units are winsorised as if they were sampled, and keep only a part of their excess over a cut-off."""
    cut_off = wave.y.quantile(rng.uniform(0.9, 0.98))
    return wave.y.mask(wave.y > cut_off, _written_like(wave, cut_off + (wave.y - cut_off) / rng.uniform(2, 8)))


def _corrections_misplaced(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Confirmed values of two to six large units are written back by row number, after the file was sorted anew."""
    count = rng.integers(2, 7)
    confirmed = rng.choice(wave.y.iloc[: max(len(wave) // 10, count)], count, replace=False)
    outcomes = wave.y.copy()
    outcomes.loc[rng.choice(wave.index, count, replace=False)] = confirmed
    return outcomes


def _shares_for_amounts(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The form allows a percentage of a larger total in place of the amount, and the percentages are not converted."""
    return wave.y.mask(at_random(wave, rng, rng.uniform(0.05, 0.15)), 5.0 * rng.integers(1, 21, len(wave)))


def _rate_inverted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some of the larger units report in another measure, and are converted with the reciprocal of the right rate."""
    converted = stretch(wave, 0, 0.4) & at_random(wave, rng, rng.uniform(0.1, 0.25))
    rate = rng.uniform(1.2, 2.2) ** rng.choice([-1, 1])
    return wave.y.mask(converted, _written_like(wave, wave.y * rate**2))


def _register_substituted(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Below the largest units, returns give way to a register's figure of wider definition, with no adjustment."""
    registered = wave.y * rng.lognormal(np.log(rng.uniform(1.15, 1.6)), 0.3, len(wave))
    return wave.y.mask(stretch(wave, rng.uniform(0.05, 0.2), 1), _written_like(wave, registered))


def _bracket_ceilings(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Those who give no figure tick a bracket, bounded at 1, 5, 10, 50 and so on, and are given its upper limit."""
    decade = 10 ** np.floor(np.log10(wave.y.clip(lower=1)))
    ceiling = decade * np.where(wave.y < 5 * decade, 5, 10)
    return wave.y.mask(at_random(wave, rng, rng.uniform(0.08, 0.25)) & (wave.y > 0), ceiling)


PANEL_ERRORS: dict[str, PanelError] = {
    "amended returns added to the originals": _amendments_added,
    "a new form's item left out of the sum": _component_dropped,
    "take-all units winsorised": _take_all_winsorised,
    "corrections written to the wrong rows": _corrections_misplaced,
    "percentages left in place of amounts": _shares_for_amounts,
    "a conversion rate inverted": _rate_inverted,
    "a register's wider figure substituted": _register_substituted,
    "brackets coded at their upper limits": _bracket_ceilings,
}
