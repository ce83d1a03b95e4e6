"""A sixth set of panels and populations that the gate was developed on."""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import (
    Panel,
    PanelError,
    UnitError,
    at_random,
    panel,
    r_data,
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


def _pet_licences() -> pd.DataFrame:
    """The licences issued in each postal area in the months of 2018, with the number of breeds among them."""
    pets = r_data("openintro", "seattlepets")  # City of Seattle's Open Data Portal
    pets = pets.assign(month=pets.license_issue_date.str[:7], area=pets.zip_code.str[:5]).query("month >= '2018'")
    return pets.groupby(["month", "area"], as_index=False).primary_breed.agg(licences="size", breeds="nunique")


def _specimens() -> pd.DataFrame:
    """The specimens that each clinic or ward took in the whole weeks, with the number of days on which it took any."""
    tests = r_data("medicaldata", "covid_testing")  # Children's Hospital of Philadelphia, anonymised by Obstfeld
    tests = tests.eval("week = pan_day // 7").query("1 <= week <= 14")
    return tests.groupby(["week", "clinic_name"], as_index=False).pan_day.agg(specimens="size", days="nunique")


def _borough_murders() -> pd.DataFrame:
    """Each borough's count in 2007-10, with that of 2006 as a measure of size. The file ends part way through 2011."""
    victims = r_data("openintro", "london_murders")  # Metropolitan Police, by way of the Guardian
    counts = pd.crosstab(victims.borough, victims.year.astype(str)).drop(columns="2011")
    return counts.reset_index().melt(["borough", "2006"], var_name="year", value_name="murders")


def panels(field: Path) -> list[Panel]:
    incomes = r_data("Ecdat", "Cigarette")  # Jonathan Gruber, by way of Stock and Watson (2003)
    roads = r_data("wooldridge", "driving")  # Freeman (2007)
    economies = r_data("dslabs", "gapminder")  # World Bank, by way of Gapminder
    economies["product"] = (economies.gdp / 1e6).round(1)
    infections = r_data("causaldata", "abortion").query("bf15 == 1")  # Cunningham and Cornwell (2013)
    # The file has rates, which are multiplied out by its own figure for the population.
    infections["cases"] = (np.exp(infections.lnr) * infections.totpop / 1e5).round()
    pigs = r_data("geepack", "dietox")  # Lauridsen, Højsgaard and Sørensen (1999). The file's intake is cumulative.
    pigs["eaten"] = pigs.groupby("Pig").Feed.diff().round(1)
    batters = r_data("plyr", "baseball")  # Baseball Databank
    batters = batters.groupby(["year", "id"], as_index=False)[["h", "g"]].sum()
    men = r_data("DAAG", "cps2")  # LaLonde (1986), from the Current Population Survey
    men = men.melt(["rownames", "age"], ["re74", "re75", "re78"], "year", "earnings").round({"earnings": 0})
    outlets = r_data("wooldridge", "discrim")  # Graddy (1997), from the survey of Card and Krueger
    outlets = outlets.melt(["rownames", "hrsopen"], ["emp", "emp2"], "round", "staff")
    universities = r_data("wooldridge", "athlet1")  # Patrick Tulloch, from Peterson's Guide to Four Year Colleges
    cities = r_data("wooldridge", "crime2")  # David Dicicco, from the County and City Data Book
    cities["city"] = cities.groupby("year").cumcount()  # The cities have no names, and each has two adjacent rows.
    welfare = r_data("wooldridge", "lowbrth")  # Statistical Abstract of the United States
    return [
        panel("personal income", incomes, "year state income pop"),
        panel("weekend road deaths", roads, "year state wkndfat statepop"),
        panel("domestic product", economies, "year country product population"),
        panel("gonorrhoea", infections, "year fip cases totpop"),
        panel("pet licences", _pet_licences(), "month area licences breeds"),
        panel("specimens taken", _specimens(), "week clinic_name specimens days"),
        panel("feed eaten", pigs.round({"Weight": 1}), "Time Pig eaten Weight"),
        panel("batters' hits", batters, "year id h g"),
        panel("murders by borough", _borough_murders(), "year borough murders 2006"),
        panel("men's earnings", men, "year rownames earnings age"),
        panel("restaurant staff", outlets, "round rownames staff hrsopen"),
        panel("university applications", universities, "year school apps stufac"),
        panel("city crimes", cities, "year city crimes pop"),
        panel("welfare recipients", welfare, "year stateabb afdcprt popul"),
    ]


def _delivered(wave: pd.DataFrame, values: pd.Series, rows: pd.Series | np.ndarray | None = None) -> pd.Series:
    """Put the values in the chosen rows, or in all, with the wave's own decimals. A missing value changes nothing."""
    decimals = next((places for places in range(2) if np.allclose(wave.y, wave.y.round(places), rtol=0)), 2)
    written = values.reindex(wave.index).round(decimals).fillna(wave.y)
    return written if rows is None else wave.y.mask(rows, written)


def _few(wave: pd.DataFrame, rng: np.random.Generator, among: pd.Index, most: int) -> np.ndarray:
    """Choose from one to `most` of these units."""
    return wave.index.isin(rng.permutation(among)[: rng.integers(1, most + 1)])


def _total_to_date(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to three units copy the wrong line of their records, which has the total of the 6 to 40 periods so far."""
    usual = (wave.y + wave["last"].fillna(wave.y)) / 2
    return _delivered(wave, usual * rng.uniform(6, 40, len(wave)), _few(wave, rng, wave.index[wave.y > 0], 3))


def _default_unit(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Lines that are out of scope have no unit's code, and a look-up gives them all to a default unit."""
    return _delivered(wave, wave.y + rng.uniform(0.04, 0.25) * wave.y.sum(), _few(wave, rng, wave.index, 1))


def _footnote_as_digit(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some of the figures that moved most have a footnote, whose number is read as their last digit."""
    explained = (wave.y - wave["last"]).abs().nlargest(12).index
    return _delivered(wave, 10 * wave.y.round() + rng.integers(1, 4, len(wave)), _few(wave, rng, explained, 3))


def _overflow(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The outcome passes through a binary field that is too narrow for the largest figures, which wrap round."""
    limit = 2 ** np.floor(np.log2(wave.y.iloc[rng.integers(3)]))
    if (wave.y >= limit).mean() > 0.15:  # A field that so many outgrow would have been widened before.
        return wave.y
    return _delivered(wave, wave.y % limit)


def _running_sum(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A formula is filled down a few rows of the file, so that each holds the sum of itself and those above it."""
    count = rng.integers(4, 11)
    start = rng.integers(len(wave) - count + 1)
    return _delivered(wave, wave.y.sort_index().iloc[start : start + count].cumsum())


def _ratio_with_bad_base(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Up to four units are moved on by an auxiliary figure's growth, whose earlier value covered only a few days."""
    absent = _few(wave, rng, wave.index[wave["last"] > 0], 4)
    return _delivered(wave, wave["last"] * rng.lognormal(np.log(15), 0.7, len(wave)), absent)


def _early_extract(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The extract is taken before the period's records are all in. Most units lack a little, and slow ones much."""
    missing = rng.uniform(0.06, 0.2)
    return _delivered(wave, wave.y * (1 - rng.beta(0.8, 0.8 * (1 - missing) / missing, len(wave))))


def _targets_for_outturns(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Many units give their target for the period: the last return and some more, to two significant digits."""
    target = wave["last"] * rng.lognormal(np.log(rng.uniform(1.15, 1.45)), 0.1, len(wave))
    place = 10 ** np.floor(np.log10(target.clip(lower=10) / 10))
    return _delivered(wave, (target / place).round() * place, at_random(wave, rng, rng.uniform(0.25, 0.55)))


def _falls_unsigned(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Returns are stored as changes from the last, and an export drops the sign, so every fall becomes a rise."""
    return _delivered(wave, wave["last"] + (wave.y - wave["last"]).abs())


def _slipped_down_the_list(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Key units are listed by their last return. A line is keyed twice, and each one below it gets the one above's."""
    listed = wave.y[wave["last"].nlargest(max(len(wave) // 3, 15)).index]
    return _delivered(wave, listed.iloc[rng.integers(3) :].shift())


def _true_repeats_removed(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Lines are cleared of duplicates on too short a key. The more lines a unit has, the more true ones it loses."""
    crowding = rng.uniform(0.2, 0.7) * (wave.y / wave.y.quantile(0.95)).clip(1e-9, 2)
    return _delivered(wave, wave.y * -np.expm1(-crowding) / crowding)


def _adjusted_for_raw(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Figures adjusted for the season are delivered for raw ones. Each of five classes has a factor of its own."""
    factors = rng.lognormal(rng.choice([-0.1, 0.1]), 0.12, 5)
    return _delivered(wave, wave.y / factors[rng.integers(5, size=len(wave))])


PANEL_ERRORS: dict[str, PanelError] = {
    "the total to date given for the period": _total_to_date,
    "uncoded lines given to a default unit": _default_unit,
    "a footnote's number read as a digit": _footnote_as_digit,
    "the largest figures overflow": _overflow,
    "a running sum filled down": _running_sum,
    "imputed by a ratio with a bad base": _ratio_with_bad_base,
    "an extract taken too early": _early_extract,
    "targets given for outturns": _targets_for_outturns,
    "falls lose their sign": _falls_unsigned,
    "key units' returns slip down the list": _slipped_down_the_list,
    "true repeats removed as duplicates": _true_repeats_removed,
    "seasonally adjusted figures for raw ones": _adjusted_for_raw,
}
