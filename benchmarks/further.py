"""More cases that the gate was developed on, with other files and other kinds of error."""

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


def _living_standards(field: Path) -> pd.DataFrame:
    return pd.read_csv(field / "lsms_albania.csv.gz")  # INSTAT, Albania's LSMS 2012


def _interviews(field: Path) -> pd.DataFrame:
    people = pd.read_csv(field / "nhis2003.csv.gz")  # NCHS, NHIS 2003
    return people.rename(columns={"age.grp": "age"}).eval("uninsured = 2 - notcov")


def _custody(field: Path) -> pd.DataFrame:
    return pd.read_csv(field / "syc1987.csv")  # BJS, Survey of Youth in Custody 1987


def _examinations(field: Path) -> pd.DataFrame:
    people, body, blood = (pd.read_sas(field / name) for name in ("DEMO_I.XPT", "BMX_I.XPT", "pbcd_i.sas7bdat"))
    joined = people.merge(body, on="SEQN").merge(blood, on="SEQN", how="left")  # NCHS, NHANES 2015-16
    return joined.round(6)  # The transport format reads 0 as 5e-79.


def populations(field: Path) -> list[Population]:
    homes, exam = _living_standards(field), _examinations(field)
    residents = pd.read_csv(field / "acs2016_seattle_persons.csv")  # US Census Bureau, ACS PUMS 2016
    residents = residents.query("AGEP >= 16").eval("working = ESR <= 2")
    donors = r_data("wooldridge", "charity")  # Franses and Paap (2001)
    plans = r_data("wooldridge", "k401k")  # Papke (1995)
    savers = r_data("wooldridge", "k401ksubs")  # Abadie (2003), from the 1991 SIPP
    patients = r_data("Ecdat", "MedExp")  # RAND Health Insurance Experiment
    elderly = r_data("AER", "NMES1988")  # US National Medical Expenditure Survey
    workers = r_data("AER", "CPS1988")  # US Census Bureau, Current Population Survey
    return [
        from_file("schooling", "zero-inflated", homes, "reduexpp totcons capita", "weight"),
        from_file("medical bills", "zero-inflated", patients, "med age ndisease", None),
        from_file("gifts", "heaped", donors, "gift weekslast propresp", None),
        from_file("poverty ratio", "heaped", exam, "INDFMPIR RIDAGEYR DMDHHSIZ", "WTMEC2YR"),
        from_file("mercury", "skewed", exam, "LBXTHG RIDAGEYR BMXWT", "WTSH2YR"),
        from_file("net assets", "skewed", savers, "nettfa inc age", None),
        from_file("working", "binary", residents, "working AGEP SEX", "PWGTP"),
        from_file("arrests", "counts", _custody(field), "numarr agefirst age", "finalwt"),
        from_file("doctor visits", "counts", elderly, "visits school chronic", None, "health"),
        from_file("plan members", "business", plans, "totpart totemp", None),
        from_file("log wages", "logarithms", workers, "wage experience education", None).modelled_as(
            "log(y) ~ x1 + x2"
        ),
        from_file("log durables", "logarithms", homes, "rdurcons totcons", "weight").modelled_as("log1p(y) ~ log(x1)"),
    ]


def _first_digit_twice(values: pd.Series) -> pd.Series:
    size = values.abs()
    unit = 10 ** np.floor(np.log10(size.clip(lower=1)))
    return np.sign(values) * (size + size // unit * unit * 10)


def _run_together(first: pd.Series, second: pd.Series) -> pd.Series:
    """The digits of two neighbouring fields, read as one number."""
    tail = second.abs().round()
    return first.round() * 10 ** (np.floor(np.log10(tail.clip(lower=1))) + 1) + tail


def _largest(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return sample.y.nlargest(len(sample) // 50).index.to_numpy()


def _adjacent(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(len(sample) // 2) + np.arange(len(sample) // 25)


UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome holds a date": (0, lambda d: {"y": 20160314.0}),
    "one weight holds a serial number": (0, lambda d: {"w": 1_304_512.0}),
    "0.5% outcomes run into the predictor's digits": (0.005, lambda d: {"y": _run_together(d.y, d.x1)}),
    "1% predictors hold a year": (0.01, lambda d: {"x1": 1950 + d.x1.round() % 60}),
    "1% outcomes hold the weight": (0.01, lambda d: {"y": d.w.round()}),
    "1.5% outcomes yearly for weekly": (0.015, lambda d: {"y": d.y * 52}),
    "3% outcomes with the first digit twice": (0.03, lambda d: {"y": _first_digit_twice(d.y)}),
    "2% records shifted one field": (0.02, lambda d: {"y": d.x1, "x1": d.w}),
    "6% outcomes in the old currency": (0.06, lambda d: {"y": (d.y * 6.55957).round(2)}),
    "the top 2% of outcomes overflow 16 bits": (_largest, lambda d: {"y": 32767.0}),
    "a run of 4% filled down from its largest record": (
        _adjacent,
        lambda d: {"y": d.y.max(), "x1": d.x1[d.y.idxmax()]},
    ),
}


def surveys(field: Path) -> list[Survey]:
    homes = _living_standards(field)
    homes["town"] = homes.urban == homes.urban.min()
    exam = _examinations(field).eval("female = RIAGENDR == 2\narea = SDMVSTRA // 3")
    people = _interviews(field).eval("female = sex == 2\narea = stratum // 50")
    youths = _custody(field).eval("area = stratum // 3")
    workers = r_data("AER", "CPS1988").eval("city = smsa == 'yes'").assign(w=2500.0)
    visited = {"w": "weight", "region": "prefectu", "stratum": "strat", "psu": "psu"}
    examined = {"w": "WTMEC2YR", "region": "area", "stratum": "SDMVSTRA", "psu": "SDMVPSU"}
    asked = {"w": "svywt", "region": "area", "stratum": "stratum", "psu": "psu"}
    held = {"w": "finalwt", "region": "area", "stratum": "stratum"}
    return [
        survey("consumption", homes, 0.07, y="totcons", x="capita", b="town", **visited),
        survey("schooling", homes, 0.04, y="reduexpp", x="totcons", b="town", **visited),
        survey("waist", exam.query("RIDAGEYR >= 16"), 0.005, y="BMXWAIST", x="BMXWT", b="female", **examined),
        survey("uninsured", people, 0.0, y="uninsured", x="age", b="female", **asked),
        survey("arrests", youths, 0.0, y="numarr", x="agefirst", b="everviol", **held),
        survey("wages", workers, 0.03, y="wage", x="education", b="city", w="w", region="region"),
    ]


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


def _test_records(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Made-up records, spread evenly over each question's range, are left at the end of the file."""
    tests = wave[at_random(wave, rng, 0.04)]
    answers = {c: rng.uniform(wave[c].min(), wave[c].max(), len(tests)).round() for c in ("y", "x")}
    return pd.concat([wave, tests.assign(id=tests.id + "t", **answers)])


def _noisy_predictor(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Swapping for disclosure control runs on half of the records, not on a twentieth."""
    rows = at_random(wave, rng, 0.5)
    x = wave.x.to_numpy(copy=True)
    x[rows] = rng.permutation(x[rows])
    return wave.assign(x=x)


ACCIDENTS: dict[str, Accident] = {
    "the outcome column sorted alone": _sorted_alone,
    "one hot-deck donor a region": _one_donor,
    "leading digits cut off": _narrow_field,
    "test records left in": _test_records,
    "disclosure swapping overdone": _noisy_predictor,
    "the weight applied twice": lambda d, rng: d.assign(w=d.w**2 / d.w.mean()),
    "outcomes already weighted": lambda d, rng: d.assign(y=(d.y * d.w / d.w.mean()).round(2)),
    "one group's nonresponse adjustment skipped": lambda d, rng: changed(d, d.b == 2, w=0.7 * d.w),
    "one group's outcomes uprated by mistake": lambda d, rng: changed(d, d.b == 1, y=(1.25 * d.y).round(2)),
    "an inner join drops the lowest outcomes": lambda d, rng: d.loc[d.y > d.y.quantile(0.15)],
    "an analyst's filter left on": lambda d, rng: d.loc[d.x <= d.x.quantile(0.75)],
    "outcomes left in logarithms": lambda d, rng: d.assign(y=np.log1p(d.y).round(4)),
    "the predictor delivered as band numbers": lambda d, rng: d.assign(x=np.ceil(5 * d.x.rank(pct=True))),
    "the code defaults to 1 in half of the file": lambda d, rng: changed(d, stretch(d, 0.5, 1), b=1),
    "one batch has two columns exchanged": lambda d, rng: changed(d, stretch(d, 0.3, 0.36), y=d.x, x=d.y),
    "one batch holds running sums": lambda d, rng: changed(
        d, stretch(d, 0.6, 0.7), y=d.y.groupby(d.index // 5).cumsum()
    ),
    "the smallest region's outcomes offset": lambda d, rng: changed(d, region(d, -1), y=d.y + np.ceil(3 * d.y.std())),
}


def _industries() -> pd.DataFrame:
    """Jobs each March in the industries that have no published parts, with those of 2010 as a measure of size."""
    jobs = r_data("fpp3", "us_employment")  # US Bureau of Labor Statistics
    jobs = jobs[jobs.Month.str.endswith("Mar") & jobs.Series_ID.str.match(r"CEU\d\d(?!00)")].dropna()
    # After the prefix and two digits of sector, an id has an industry code that is padded with zeros.
    jobs["code"] = jobs.Series_ID.str[5:11].str.rstrip("0")
    jobs = jobs[jobs.code != "620001"]  # Health care as a whole, whose parts do not extend its code
    codes = set(jobs.code)
    jobs = jobs[~jobs.code.isin({code[:length] for code in codes for length in range(len(code))})]
    return jobs.assign(base=jobs.Series_ID.map(jobs[jobs.Month == "2010 Mar"].set_index("Series_ID").Employed))


def panels(field: Path) -> list[Panel]:
    firms = r_data("plm", "Snmesp").eval("output = exp(y)\nstaff = exp(n)")  # Alonso-Borrego and Arellano (1999)
    countries = r_data("gapminder", "gapminder").eval("gdp = gdpPercap * pop / 1e6")  # Gapminder
    men = r_data("plm", "Males").eval("pay = exp(wage)")  # Vella and Verbeek (1998), from the NLSY
    districts = r_data("wooldridge", "mathpnl").eval("spending = expp * enrol")  # Papke (2005)
    counties = r_data("wooldridge", "countymurders").query("year >= 1992")  # Compiled by J. Monroe Gamble
    inventors = r_data("Ecdat", "PatentsRD").eval("research = exp(rdexp)")  # Cincera (1997)
    towns = r_data("gt", "towny")  # Canada's censuses of 1996-2021, for Ontario
    censuses = [f"population_{year}" for year in range(1996, 2022, 5)]
    towns = towns.melt(["rownames", "land_area_km2"], censuses, "census", "residents")
    flights = r_data("nycflights13", "flights").dropna(subset="air_time")  # US Bureau of Transportation Statistics
    flights["route"] = flights.carrier + flights.origin + flights.dest
    routes = flights.groupby(["month", "route"], as_index=False).air_time.agg(minutes="sum", departures="size")
    # Countries whose names are spelt otherwise in this table drop out of the joins.
    people = r_data("gt", "countrypops").rename(columns={"country_name": "country"})  # World Bank
    coffee = r_data("stevedata", "coffee_imports")  # International Coffee Organization
    coffee = coffee.merge(people, on=["country", "year"]).round({"value": 3})
    vehicles = r_data("stevedata", "mvprod")  # Organisation Internationale des Constructeurs d'Automobiles
    vehicles = vehicles.merge(people, on=["country", "year"])
    aid = r_data("stevedata", "USFAHR").query("nomoblig > 0")  # The US Greenbook, for years some way apart
    roads = r_data("AER", "USSeatBelts")  # Cohen and Einav (2003)
    clubs = r_data("openintro", "mlb_teams").query("year <= 2019")  # Lahman's Baseball Database. 2020 had no crowds.
    return [
        panel("Spanish firms", firms, "year firm output staff"),
        panel("national product", countries, "year country gdp pop"),
        panel("road deaths", r_data("AER", "Fatalities"), "year state fatal pop"),  # Ruhm (1996)
        panel("earnings", r_data("AER", "PSID7682"), "year id wage education"),  # Cornwell and Rupert (1988)
        panel("young men's pay", men, "year nr pay school"),
        panel("school spending", districts, "year distid spending enrol"),
        panel("murders", counties, "year countyid murders popul"),
        panel("patents", inventors.query("year <= 1990"), "year fi patent research"),
        panel("Michigan firms", r_data("wooldridge", "jtrain"), "year fcode sales employ"),  # Holzer and others (1993)
        panel("town populations", towns, "census rownames residents land_area_km2"),
        panel("jobs by industry", _industries(), "Month Series_ID Employed base"),
        panel("flying time", routes, "month route minutes departures"),
        panel("coffee imports", coffee, "year country value population"),
        panel("vehicles built", vehicles, "year country value population"),
        panel("foreign aid", aid, "year country nomoblig pop"),
        panel("miles driven", roads, "year state miles fatalities"),
        panel("club attendance", clubs, "year team_name home_attendance wins"),
    ]


def _at(wave: pd.DataFrame, *ranks: int) -> np.ndarray:
    return wave.index.isin(wave.index[list(ranks)])


def _consolidated(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A parent reports for its whole group, whose members also report for themselves."""
    return wave.y.mask(_at(wave, len(wave) // 10), wave.y + wave.y[at_random(wave, rng, 0.12)].sum())


def _padded_on_the_right(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """A few answers are written from the left of the boxes, and up to three empty boxes are read as zeros."""
    digits = np.floor(np.log10(wave.y.clip(lower=1)))
    return wave.y.mask(at_random(wave, rng, 0.02), wave.y * 10 ** (digits.max() - digits).clip(upper=3))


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
    size = np.log1p(wave.x)
    line = np.polyfit(size[~absent], np.log1p(wave.y[~absent]), 1)
    return wave.y.mask(absent, np.expm1(np.polyval(line, size)).clip(min=0).round(2))


def _sites_missing(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Large units report site by site, and some are summed before all their sites are in."""
    partial = stretch(wave, 0, 0.15) & at_random(wave, rng, 0.4)
    return wave.y.mask(partial, (wave.y * rng.uniform(0.25, 0.8, len(wave))).round(2))


def _below_cut_off_unfilled(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The smallest units are not sent a form, and the step that fills them in from tax records does not run."""
    size = wave["last"].fillna(wave.y).sort_values(kind="stable")
    return wave.y.mask(size.cumsum() <= rng.uniform(0.06, 0.12) * size.sum(), 0.0)


def _long_accounting_period(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Two of the five largest units move their year's end, and their returns for 15 to 22 months are not adjusted."""
    moved = wave.index.isin(rng.choice(wave.index[:5], 2, replace=False))
    return wave.y.mask(moved, (wave.y * rng.integers(15, 23, len(wave)) / 12).round(2))


def _balanced_to_wrong_total(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """The gap to a control total of wider scope is shared equally among the units that may be adjusted."""
    adjustable = at_random(wave, rng, 0.12)
    return wave.y.mask(adjustable, (wave.y + rng.uniform(0.06, 0.25) * wave.y.sum() / adjustable.sum()).round(2))


PANEL_ERRORS: dict[str, PanelError] = {
    "a parent reports for its group": _consolidated,
    "a small unit holds the column's total": lambda d, rng: d.y.mask(_at(d, 3 * len(d) // 4), d.y.sum()),
    "three large units have the first digit twice": lambda d, rng: d.y.mask(_at(d, 6, 11, 17), _first_digit_twice(d.y)),
    "the top four report one quarter": lambda d, rng: d.y.mask(_at(d, 0, 1, 2, 3), d.y / 4),
    "a tenth add in their last return": lambda d, rng: d.y.mask(at_random(d, rng, 0.1), d.y + d["last"].fillna(0)),
    "3% in the old currency": lambda d, rng: d.y.mask(at_random(d, rng, 0.03), 6.55957 * d.y),
    "2% linked to the largest unit's return": lambda d, rng: d.y.mask(at_random(d, rng, 0.02), d.y.max()),
    "a unit's two answers run together": lambda d, rng: d.y.mask(_at(d, len(d) // 3), _run_together(d.y, d.x)),
    "2% padded with zeros on the right": _padded_on_the_right,
    "whole years annualised as part years": _annualised_again,
    "an outlier left in the imputation link": _contaminated_link,
    "imputed in logarithms without correction": _naive_back_transform,
    "large units summed with sites missing": _sites_missing,
    "units below the cut-off left unfilled": _below_cut_off_unfilled,
    "two large units report a long period": _long_accounting_period,
    "balanced to a wrong control total": _balanced_to_wrong_total,
}
