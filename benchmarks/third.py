"""A third set of cases that the gate was developed on."""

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


def _wives() -> pd.DataFrame:
    return r_data("Ecdat", "HI")  # Olson (1998)


def _companies() -> pd.DataFrame:
    return r_data("HSAUR", "Forbes2000")  # Forbes, the 2004 ranking


def _drinkers() -> pd.DataFrame:
    """The count of drinks is 99 where it is unknown, and blank for those who do not drink."""
    adults = r_data("stevedata", "nesarc_drinkspd")  # NESARC 2001-02
    return adults.assign(drinks=adults.s2aq8b.fillna(0).mask(adults.s2aq8b == 99))


def _pupils() -> Population:
    pupils = r_data("mlmRev", "Hsb82")  # High School and Beyond 1982
    table = pd.DataFrame({"y": pupils.mAch, "x1": pupils.ses, "x2": pupils.sx == "Female", "w": 10.0}, dtype=float)
    table["psu"] = pd.factorize(pupils.school)[0]

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        return table.sample(n, random_state=rng, ignore_index=True)

    return Population("mathematics", "clustered", draw, {"psu": "psu"}, len(table))


def populations(field: Path | None) -> list[Population]:
    budgets = r_data("Ecdat", "BudgetFood").eval("food = wfood * totexp").round({"food": 0})  # Delgado and Mora (1998)
    teenagers = r_data("openintro", "yrbss")  # CDC, Youth Risk Behavior Surveillance System
    claims = r_data("wooldridge", "injury")  # Meyer, Viscusi and Durbin (1995)
    earners = r_data("stevedata", "gss_wages").query("year >= 2014")  # NORC, General Social Survey
    smokers = r_data("Ecdat", "Tobacco")  # Belgium's National Institute of Statistics, 1995-96
    smokers = smokers.eval("spending = exp(lnx)\ntobacco = stobacco * spending").round({"spending": 0, "tobacco": 0})
    women = r_data("wooldridge", "fertil2")  # Botswana's Demographic and Health Survey 1988
    covered = r_data("AER", "HealthInsurance").eval("insured = insurance == 'yes'")  # Medical Expenditure Panel Survey
    houses = r_data("modeldata", "ames")  # De Cock (2011)
    workers = r_data("carData", "SLID")  # Statistics Canada, Survey of Labour and Income Dynamics 1994
    return [
        from_file("food spending", "household", budgets, "food totexp size", None),
        from_file("teenagers' weight", "household", teenagers, "weight height age", None),
        from_file("weeks on benefit", "skewed", claims, "durat prewage hosp", None),
        from_file("personal income", "skewed", earners, "realrinc age prestg10", None, "educcat"),
        from_file("tobacco", "zero-inflated", smokers, "tobacco spending nadults", None),
        from_file("wives' hours", "zero-inflated", _wives(), "whrswk experience kidslt6", "wght"),
        from_file("children born", "counts", women, "ceb age educ", None),
        from_file("drinks a day", "counts", _drinkers(), "drinks age sex", None),
        from_file("insured", "binary", covered, "insured age family", None),
        from_file("company sales", "business", _companies(), "sales assets marketvalue", None),
        from_file("house prices", "business", houses, "Sale_Price Gr_Liv_Area Lot_Area", None),
        from_file("log hourly pay", "logarithms", workers, "wages age education", None).modelled_as("log(y) ~ x1 + x2"),
        _pupils(),
    ]


def _place(values: pd.Series) -> pd.Series:
    """The place value of the leading digit, which is 1 for anything below 10."""
    return 10 ** np.floor(np.log10(values.abs().clip(lower=1)))


def _typed_twice(values: pd.Series) -> pd.Series:
    """45 becomes 4545."""
    whole = values.round()
    return whole * (10 * _place(whole) + 1)


def _range_without_dash(values: pd.Series) -> pd.Series:
    """An answer of 20-30 becomes 2030."""
    place = _place(values)
    low = values.abs() // place * place
    return low * 10 * _place(low + place) + low + place


def _transposed(values: pd.Series) -> pd.Series:
    """The first two digits change places: 190 becomes 910, and 1.9 becomes 9.1."""
    size, place = values.abs(), _place(values)
    first, second = np.divmod((10 * size / place).round(6) // 1, 10)
    return (np.sign(values) * (size + 0.9 * place * (second - first))).round(6)


def _seven_for_one(values: pd.Series) -> pd.Series:
    place = _place(values)
    return values.mask(values // place == 1, values + 6 * place)


def _stray_one(values: pd.Series) -> pd.Series:
    """A scanner reads the left edge of the answer box as a 1."""
    return values + np.sign(values) * 10 * _place(values)


def _nines(values: pd.Series) -> float:
    """The missing-value code of a field that is just wide enough for these values."""
    return float(10 * _place(values).max() - 1)


def _large_outcomes(sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Choose 2% of the rows, all from the top tenth of outcomes."""
    return rng.choice(sample.y.nlargest(len(sample) // 10).index, len(sample) // 50, replace=False)


UNIT_ERRORS: dict[str, UnitError] = {
    "one outcome typed twice": (0, lambda d: {"y": _typed_twice(d.y)}),
    "0.5% predictors typed twice": (0.005, lambda d: {"x1": _typed_twice(d.x1)}),
    "1% outcomes are ranges without the dash": (0.01, lambda d: {"y": _range_without_dash(d.y)}),
    "3% outcomes with a stray leading 1": (0.03, lambda d: {"y": _stray_one(d.y)}),
    "8% outcomes with two digits transposed": (0.08, lambda d: {"y": _transposed(d.y)}),
    "10% outcomes scanned with a leading 7 for 1": (0.1, lambda d: {"y": _seven_for_one(d.y)}),
    "2% missing codes uprated as if amounts": (0.02, lambda d: {"y": round(1.034 * _nines(d.y), 2)}),
    "2% records with the predictors exchanged": (0.02, lambda d: {"x1": d.x2, "x2": d.x1}),
    "3% outcomes are their batch's subtotal": (
        0.03,
        lambda d: {"y": d.y.groupby(np.arange(len(d)) // 6).transform("sum")},
    ),
    "large units keep a small unit's weight": (_large_outcomes, lambda d: {"w": 12 * d.w}),
    "large units linked to an empty register entry": (_large_outcomes, lambda d: {"x1": 0.0, "x2": 0.0}),
}


def surveys(field: Path) -> list[Survey]:
    homes = r_data("Ecdat", "VietNamH")  # World Bank, Vietnam Living Standards Survey 1997
    homes = homes.assign(spending=np.exp(homes.lntotal).round(), town=homes.urban == "yes", w=2500.0)
    homes["area"] = homes.commune // 28
    wives = _wives().eval("infants = kidslt6 > 0")
    workers = r_data("wooldridge", "census2000")  # US Census Bureau, by way of Alberto Abadie
    workers = workers.assign(pay=np.exp(workers.lweekinc).round(2), college=workers.educ > 12, w=2000.0)
    companies = _companies().eval("american = country == 'United States'").assign(w=1.0)
    # NHTSA, by way of Meyer and Finney (2005). A severity of 5 is unknown, and 6 is a death before the crash.
    crashes = r_data("DAAG", "nassCDS").query("injSeverity <= 4")
    crashes = crashes.eval("injured = injSeverity > 0\nbelted = seatbelt == 'belted'")
    crashes["site"] = crashes.caseid.str.split(":").str[0].astype(int)
    crashes["area"] = crashes.site // 20
    return [
        survey(
            "household spending", homes, 0.06, y="spending", x="hhsize", b="town", w="w", region="area", psu="commune"
        ),
        survey("wives' hours", wives, 0.0, y="whrswk", x="experience", b="infants", w="wght", region="region"),
        survey("weekly pay", workers, 0.035, y="pay", x="exper", b="college", w="w", region="state", stratum="state"),
        survey("company sales", companies, 0.05, y="sales", x="marketvalue", b="american", w="w", region="category"),
        survey(
            "crash injuries", crashes, 0.0, y="injured", x="ageOFocc", b="belted", w="weight", region="area", psu="site"
        ),
    ]


def _fanned_out(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """A join to a table of addresses repeats the large units that have several. The rows are then numbered anew."""
    several = (wave.y >= wave.y.quantile(0.75)) & at_random(wave, rng, 0.4)
    joined = wave.loc[wave.index.repeat(np.where(several, rng.integers(2, 5, len(wave)), 1))]
    return joined.assign(id=[f"j{row}" for row in range(len(joined))])


def _margins_exchanged(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    totals = wave.groupby("b").w.transform("sum")
    return wave.assign(w=wave.w * (wave.w.sum() - totals) / totals)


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
    width = _place(wave.y).median()
    return wave.assign(y=wave.y // (2 * width) * 2 * width)


ACCIDENTS: dict[str, Accident] = {
    "a join repeats large units": _fanned_out,
    "two groups' control totals exchanged": _margins_exchanged,
    "answers carried down in blocks": _carried_down,
    "a team's interviews fabricated": _fabricated,
    "low answers imputed away": _low_answers_imputed,
    "outcomes linked to strangers": _false_links,
    "biased disclosure noise": _biased_noise,
    "a batch cut at the thousands separator": _cut_at_separator,
    "outcomes floored to their bands": _floored,
    "weights trimmed and not redistributed": lambda d, rng: d.assign(w=d.w.clip(upper=d.w.quantile(0.6))),
    "late returns keep a weight of 1": lambda d, rng: changed(d, at_random(d, rng, 0.18), w=1.0),
    "a region's weights normalised to sum to 1": lambda d, rng: changed(
        d, region(d, 1), w=d.w / d.w[region(d, 1)].sum()
    ),
    "outcomes deflated to an old base year": lambda d, rng: d.assign(y=(d.y / 1.18).round(2)),
    "the ratio delivered for a third of the file": lambda d, rng: changed(
        d, stretch(d, 0, 0.33), y=(d.y / d.x.clip(lower=1)).round(2)
    ),
    "the code derived from the wrong question": lambda d, rng: d.assign(b=1 + (d.x > d.x.median())),
}


def panels(field: Path) -> list[Panel]:
    listed = r_data("sandwich", "InstInnovation")  # Aghion, Van Reenen and Zingales (2013)
    farms = r_data("plm", "RiceFarms")  # Feng and Horrace (2012)
    farms["season"] = farms.groupby("id").cumcount()  # The file has no date, so each farm's rows are taken in order.
    colleges = r_data("causaldata", "scorecard")  # College Scorecard, by way of the Urban Institute
    colleges = colleges.query("pred_degree_awarded_ipeds == 2 and year >= 2011")
    towns = r_data("AER", "Municipalities")  # Dahlberg and Johansson (2000), from Statistics Sweden
    towns[["expenditures", "grants"]] = (1e6 * towns[["expenditures", "grants"]]).round()
    states = r_data("AER", "Guns")  # Ayres and Donohue (2003)
    states["robberies"] = (10 * states.robbery * states.population).round()
    women = r_data("sampleSelection", "nlswork").query("year >= 82")  # US National Longitudinal Survey of Young Women
    women = women.assign(pay=(np.exp(women.ln_wage) * women.hours).round(2))
    faculty = r_data("wooldridge", "big9salary")  # Baser and Pema (2003)
    # The file's labels are out of step with its columns: the year's own log R&D spending is under logr5.
    firms = r_data("Ecdat", "PatentsHGH")  # Hall, Griliches and Hausman (1986)
    firms = firms.eval("research = exp(logr5)\ncapital = exp(logk)").round({"research": 3, "capital": 3})
    men = r_data("plm", "LaborSupply").eval("pay = exp(lnhr + lnwg)").round({"pay": 0})  # Ziliak (1997)
    adults = r_data("COUNT", "rwm5yr").query("id <= 2500")  # German health registry 1984-88, by way of Hilbe and Greene
    smokers = r_data("plm", "Cigar").eval("packs = sales * pop").round({"packs": 0})  # Baltagi and Levin (1992)
    # Only the last year has shares of 0, so they are taken as unknown.
    schools = r_data("wooldridge", "school93_98").query("lunch > 0")  # Papke (2005)
    schools["eligible"] = (schools.lunch * schools.enrol / 100).round()
    prisons = r_data("causaldata", "texas")  # Cunningham and Kang (2019)
    counties = r_data("wooldridge", "crime4")  # Cornwell and Trumbull (1994)
    countries = r_data("tidyr", "who").query("year <= 2012")  # WHO, Global Tuberculosis Report
    countries["cases"] = countries.filter(like="new_sp_").sum(axis="columns", min_count=1)
    countries = countries.merge(r_data("tidyr", "population"), on=["country", "year"])
    return [
        panel("listed firms", listed, "year company sales employment"),
        panel("rice harvests", farms, "season id goutput size"),
        panel("former students in work", colleges, "year unitid count_working count_not_working"),
        panel("municipal spending", towns, "year municipality expenditures grants"),
        panel("state product", r_data("plm", "Produc"), "year state gsp emp"),  # Munnell (1990)
        panel("robberies", states, "year state robberies population"),
        panel("women's weekly pay", women, "year idcode pay ttl_exp"),
        panel("faculty salaries", faculty, "year id salary pubindx"),
        panel("research spending", firms, "year obsno research capital"),
        panel("men's yearly pay", men, "year id pay age"),
        panel("household income", adults, "year id hhninc educ"),
        panel("cigarette sales", smokers, "year state packs pop16"),
        panel("free lunches", schools, "year schid eligible enrol"),
        panel("prisoners", prisons, "year statefip wmprison income"),
        panel("county tax revenue", counties, "year county taxpc density"),
        panel("tuberculosis", countries, "year country cases population"),
    ]


def _ranked(wave: pd.DataFrame, start: int, stop: int) -> np.ndarray:
    return wave.index.isin(wave.index[start:stop])


def _percent_as_factor(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Nonrespondents are imputed from their last return, with growth of 4% applied as 400%."""
    return wave.y.mask(at_random(wave, rng, 0.04) & wave["last"].notna(), 5 * wave["last"])


def _among_top(wave: pd.DataFrame, rng: np.random.Generator, share: float, count: int) -> np.ndarray:
    """Choose `count` units from the largest `share` of them."""
    return wave.index.isin(rng.choice(wave.index[: max(round(share * len(wave)), count)], count, replace=False))


def _reissued_ids(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Some large units' ids are given to small newcomers, whose returns take their place."""
    newcomers = rng.choice(wave.y.iloc[len(wave) // 2 :], len(wave))
    return wave.y.mask(_among_top(wave, rng, 0.15, max(len(wave) // 20, 3)), newcomers)


def _imputed_from_wrong_class(wave: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Small nonrespondents are given the mean of the top size class."""
    small = np.arange(len(wave)) >= len(wave) // 2
    return wave.y.mask(small & at_random(wave, rng, 0.1), round(wave.y.iloc[: len(wave) // 5].mean(), 2))


PANEL_ERRORS: dict[str, PanelError] = {
    "a small unit's answer typed twice": lambda d, rng: d.y.mask(d.index == d.index[-len(d) // 5], _typed_twice(d.y)),
    "the top three lose their leading digit": lambda d, rng: d.y.mask(_ranked(d, 0, 3), d.y % _place(d.y)),
    "large nonrespondents imputed with the median": lambda d, rng: d.y.mask(
        _ranked(d, 0, len(d) // 5) & at_random(d, rng, 0.3), d.y.median()
    ),
    "8% report the change and not the level": lambda d, rng: d.y.mask(
        at_random(d, rng, 0.08), d.y - d["last"].fillna(0)
    ),
    "growth in percent applied as a factor": _percent_as_factor,
    "2% with a stray leading 1": lambda d, rng: d.y.mask(at_random(d, rng, 0.02), _stray_one(d.y)),
    "a tenth scanned with a leading 7 for 1": lambda d, rng: d.y.mask(at_random(d, rng, 0.1), _seven_for_one(d.y)),
    "a refusal left as a field of nines": lambda d, rng: d.y.mask(at_random(d, rng, 0), _nines(d.y)),
    "any one unit x1000": lambda d, rng: d.y.mask(at_random(d, rng, 0), 1000 * d.y),
    "two of the top third x100": lambda d, rng: d.y.mask(_among_top(d, rng, 1 / 3, 2), 100 * d.y),
    "1.5% x12": lambda d, rng: d.y.mask(at_random(d, rng, 0.015), 12 * d.y),
    "one of the top three /100": lambda d, rng: d.y.mask(_among_top(d, rng, 3 / len(d), 1), d.y / 100),
    "large units' ids reissued": _reissued_ids,
    "small nonrespondents imputed from the top class": _imputed_from_wrong_class,
    "a third report gross of a 25% tax": lambda d, rng: d.y.mask(at_random(d, rng, 1 / 3), 1.25 * d.y),
    "suppressed large values left blank": lambda d, rng: d.y.mask(_among_top(d, rng, 0.1, max(len(d) // 30, 2))),
}
