"""A seventh set, of populations and errors in first waves only, that the gate was developed on."""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import Rows, UnitError, r_data
from held_out_sources import from_r
from populations import Population, clustered, from_file


def _households() -> list[Population]:
    norwegians = r_data("stevedata", "ESS10NO")  # European Social Survey, round 10
    voters = r_data("carData", "CES11")  # Canadian National Election Study 2011
    voters["graduate"] = voters.education.isin(["bachelors", "higher"])
    voters["religion"] = voters.importance.map({"not": 1, "notvery": 2, "somewhat": 3, "very": 4})
    voters["town"] = voters.urban == "urban"
    examined = from_r("survey", "nhanes")  # NCHS, NHANES 2009-10
    examined["age"] = examined.agecat.map({"(0,19]": 10, "(19,39]": 30, "(39,59]": 50, "(59,Inf]": 70})
    examined["site"] = 10 * examined.SDMVSTRA + examined.SDMVPSU
    couples = r_data("wooldridge", "cps91")  # Daniel Hamermesh, from the Current Population Survey of May 1991
    families = r_data("Ecdat", "Workinghours")  # Lee (1995), from the Panel Study of Income Dynamics
    residents = r_data("openintro", "acs12")  # American Community Survey 2012
    chileans = r_data("carData", "Chile")  # FLACSO/Chile, 1988
    cardholders = r_data("AER", "CreditCard")  # Greene (2003)
    debtors = r_data("causaldata", "credit_cards")  # UCI Machine Learning Repository, by way of Huntington-Klein
    patients = r_data("Ecdat", "VietNamI")  # World Bank, Vietnam Living Standards Survey 1997
    men = r_data("wooldridge", "crime1")  # Grogger (1991)
    return [
        from_file("years of schooling", "household", norwegians, "eduyrs agea female", "pspwght"),
        from_file("graduates", "binary", voters, "graduate religion town", "weight"),
        clustered("high cholesterol", examined, "HI_CHOL age RIAGENDR", "WTMEC2YR", "site"),
        from_file("husbands' hours", "heaped", couples, "hushrs husage huseduc", None),
        from_file("income in brackets", "heaped", chileans, "income age", None, "region"),
        from_file("other family income", "skewed", families, "income age education", None),
        from_file("card balances", "skewed", debtors, "BillApril AGE", None),
        from_file("residents' income", "zero-inflated", residents, "income age", None, "gender"),
        from_file("card spending", "zero-inflated", cardholders, "expenditure income age", None),
        from_file("pharmacy visits", "counts", patients, "pharvis illdays lnhhexp", None),
        from_file("arrests in a year", "counts", men, "narr86 inc86 pcnv", None),
    ]


def _establishments() -> list[Population]:
    farms = r_data("causaldata", "social_insure")  # Cai, de Janvry and Sadoulet (2015)
    communes = from_r("sampling", "swissmunicipalities")  # Swiss Federal Statistical Office, by way of Tillé and Matei
    counties = from_r("survey", "election")  # The US presidential election of 2004, by way of Lumley
    schools = from_r("survey", "api", "apipop")  # California Department of Education
    staff = r_data("wooldridge", "elem94_95")  # Michigan Department of Education, by way of Leslie Papke
    staff["payroll"] = (staff.avgsal * staff.staff * staff.enrol / 1000).round()  # Staff is given per 1,000 pupils.
    loans = r_data("wooldridge", "loanapp")  # Federal Reserve Bank of Boston, by way of Hunter and Walker (1996)
    stays = r_data("COUNT", "medpar")  # Arizona's Medicare patients of 1991, by way of Hilbe
    houses = from_r("spData", "house", "house@data")  # Lucas County, Ohio, by way of LeSage
    developers = r_data("modeldata", "stackoverflow").round({"Salary": 0})  # Stack Overflow, by Julia Silge
    return [
        from_file("area under rice", "business", farms, "ricearea_2010 agpop age", None),
        from_file("industrial land", "business", communes, "Airind POPTOT HApoly", None),
        from_file("votes cast", "business", counties, "votes TotPrecincts", None),
        from_file("school payrolls", "business", staff, "payroll enrol lunch", None),
        from_file("mortgages applied for", "business", loans, "loanamt appinc price", None),
        clustered("pupils tested", schools, "api.stu enroll meals", None, "cnum"),
        clustered("length of stay", stays, "los type age80", None, "provnum"),
        from_file("log sale price", "logarithms", houses, "price TLA yrbuilt", None).modelled_as(
            "log(y) ~ log(x1) + x2"
        ),
        from_file("log salary", "logarithms", developers, "Salary YearsCodedJob", None, "Country").modelled_as(
            "log(y) ~ x1 + g"
        ),
    ]


def populations(field: Path | None) -> list[Population]:
    return [*_households(), *_establishments()]


def _place(values: pd.Series) -> pd.Series:
    """The place value of the leading digit, which is 1 for anything below 10."""
    return 10 ** np.floor(np.log10(values.abs().clip(lower=1)))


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
