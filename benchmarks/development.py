"""The cases to tune the gate on. They share no source file and no kind of error with the held-out cases."""

from pathlib import Path

import numpy as np
import original
import pandas as pd
from cases import Accident, Panel, PanelError, Survey, at_random, changed, panel, r_data, region, stretch, survey
from populations import Population, from_file

FILES = {
    "colleges": "ipeds_admissions.csv.gz",  # NCES, IPEDS admissions 2014-18
    "counties": "agpop.csv",  # US Census of Agriculture 1982-92
    "diet": "nhanes2007.csv",  # NCHS, NHANES 2007-08
    "enterprises": "istat_sbs.csv.gz",  # ISTAT's artificial business sample, from ReGenesees
    "exam": "nhanes2.dta",  # NCHS, NHANES II
    "homes": "recs2015.csv.gz",  # EIA, Residential Energy Consumption Survey 2015
    "housing": "acs2015_wa_housing.csv.gz",  # US Census Bureau, ACS PUMS 2015
    "plants": "chile_plants.csv",  # Chilean manufacturing plants, from prodest
    "services": "colombia_services_2015.csv",  # DANE, EDIT services survey
    "utilities": "eia_utilities_1996.csv",  # EIA, utilities by month in 1996
}


def _read(field: Path, name: str) -> pd.DataFrame:
    path = field / FILES[name]
    if path.suffix == ".dta":
        return pd.read_stata(path, convert_categoricals=False)
    return pd.read_csv(path, usecols=lambda column: not column.startswith(("wgtp", "BRRWT")))


def _clustered(exam: pd.DataFrame) -> Population:
    """A tight measurement, with the examination sites as PSUs."""
    columns = {"y": exam.hct, "x1": exam.age, "x2": exam.female, "w": exam.finalwgt}
    table = pd.DataFrame(columns, dtype=float).assign(psu=pd.factorize(exam.location)[0]).dropna()

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        return table.sample(n, random_state=rng, ignore_index=True)

    return Population("haematocrit", "clustered", draw, {"psu": "psu"}, len(table))


def populations(field: Path) -> list[Population]:
    homes, diet, exam = _read(field, "homes"), _read(field, "diet"), _read(field, "exam")
    housing = _read(field, "housing").query("HINCP > 0")
    services = _read(field, "services")
    trading = services.query("sales > 0 and staff > 0")
    colleges = _read(field, "colleges").query("year == 2017")
    return [
        from_file("propane", "zero-inflated", homes, "DOLLARLP TOTSQFT_EN HDD65", "NWEIGHT"),
        from_file("plain water", "zero-inflated", diet, "DR1_320Z BMXWT RIDAGEYR", "WTDRD1"),
        from_file("exports", "zero-inflated", services, "exports staff", None),
        from_file("thermostat", "heaped", homes, "WinterTempNight HDD65 TOTSQFT_EN", "NWEIGHT"),
        _clustered(exam),
        from_file("diabetes", "binary", exam, "diabetes age bmi", "finalwgt"),
        from_file("household size", "counts", housing, "NP HINCP", "WGTP", "TEN"),
        from_file("small farms", "counts", _read(field, "counties"), "smallf92 farms92", None, "region"),
        from_file("service sales", "business", services, "sales staff", None),
        from_file("value added", "business", _read(field, "enterprises"), "va.imp2 emp.num", "weight"),
        from_file("applications", "business", colleges, "true_APPLCN true_ENRLT", None),
        from_file("log sales", "logarithms", trading, "sales staff", None).modelled_as("log(y) ~ log(x1)"),
        from_file("log income", "logarithms", housing, "HINCP NP", "WGTP").modelled_as("log(y) ~ x1"),
        from_file("log gas", "logarithms", homes, "DOLLARNG HDD65", "NWEIGHT").modelled_as("log1p(y) ~ x1"),
    ]


UNIT_ERRORS = original.UNIT_ERRORS


def surveys(field: Path) -> list[Survey]:
    exam = _read(field, "exam")
    homes = _read(field, "homes").eval("rural = Urbanicity == 'Rural'")
    diet = _read(field, "diet").eval("area = SDMVSTRA // 3")
    firms = _read(field, "enterprises").rename(columns={"emp.num": "staff"})
    firms["trade"] = firms["nace.macro"] == "Commerce"
    firms["cell"] = firms["emp.cl"] + firms.region
    services = _read(field, "services").eval("exporter = exports > 0").assign(w=1.0)
    services["sector"] = pd.qcut(services.activity, 6, labels=False, duplicates="drop")
    examined = {"w": "finalwgt", "region": "region", "stratum": "strata", "psu": "psu"}
    recalled = {"w": "WTDRD1", "region": "area", "stratum": "SDMVSTRA", "psu": "SDMVPSU"}
    metered = {"w": "NWEIGHT", "region": "Division", "stratum": "Division"}
    registered = {"w": "weight", "region": "region", "stratum": "cell"}
    return [
        survey("haemoglobin", exam, 0.0, y="hgb", x="age", b="female", **examined),
        survey("hypertension", exam, 0.0, y="highbp", x="bmi", b="female", **examined),
        survey("calories", diet, 0.02, y="DR1TKCAL", x="BMXWT", b="GENDER", **recalled),
        survey("gas bill", homes, 0.08, y="DOLLARNG", x="TOTSQFT_EN", b="rural", **metered),
        survey("value added", firms, 0.05, y="va.imp2", x="staff", b="trade", **registered),
        survey("service sales", services, 0.06, y="sales", x="staff", b="exporter", w="w", region="sector"),
    ]


def _loaded_twice(wave: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    again = wave[stretch(wave, 0.8, 1)]
    return pd.concat([wave, again.assign(id=again.id + "b")])


ACCIDENTS: dict[str, Accident] = {
    "outcomes slip by a row": lambda d, rng: d.assign(y=d.y.shift(fill_value=d.y.iloc[-1])),
    "all outcomes /1000": lambda d, rng: d.assign(y=d.y * 0.001),
    "all weights x100": lambda d, rng: d.assign(w=100 * d.w),
    "codes reversed": lambda d, rng: d.assign(b=d.b.map({1: 2, 2: 1})),
    "a region's outcomes x2.2": lambda d, rng: changed(d, region(d, 0), y=2.2 * d.y),
    "a region's weights x10": lambda d, rng: changed(d, region(d, 0), w=10 * d.w),
    "a region is missing": lambda d, rng: d.loc[~region(d, 0)],
    "a fifth of the file repeated with new ids": _loaded_twice,
    "the top 30% of outcomes blanked": lambda d, rng: changed(d, d.y > d.y.quantile(0.7), y=np.nan),
    "20% of outcomes zero-filled": lambda d, rng: changed(d, at_random(d, rng, 0.2), y=0.0),
    "40% of outcomes mean-filled": lambda d, rng: changed(d, at_random(d, rng, 0.4), y=round(d.y.mean(), 2)),
    "outcomes top-coded too low": lambda d, rng: d.assign(y=d.y.clip(upper=d.y.quantile(0.8))),
    "the transfer stops at 70%": lambda d, rng: d.loc[stretch(d, 0, 0.7)],
    "a region's predictor x2.54": lambda d, rng: changed(d, region(d, 1), x=2.54 * d.x),
    "a batch of outcomes coded -9": lambda d, rng: changed(d, stretch(d, 0.4, 0.55), y=-9.0),
    "weights replaced by their mean": lambda d, rng: d.assign(w=d.w.mean()),
}


def panels(field: Path) -> list[Panel]:
    utilities, colleges = _read(field, "utilities"), _read(field, "colleges")
    counties = _read(field, "counties")
    censuses = pd.concat(
        counties.rename(columns=lambda column, year=year: column.removesuffix(year)).assign(year=year)
        for year in ("82", "87", "92")
    )
    plants = _read(field, "plants").eval("output = exp(Y)\ninvestment = exp(inv)\ncapital = exp(sX)")
    services = _read(field, "services")
    before = services.eval("sales = sales_prev\nstaff = staff_prev")
    services = pd.concat([before.assign(year=2014), services.assign(year=2015)])
    cities = r_data("ggplot2", "txhousing").query("year == 2014")  # Real Estate Center at Texas A&M University
    # Arellano and Bond (1991). Most of the firms leave the panel after 1982.
    employers = r_data("plm", "EmplUK").query("1977 <= year <= 1982")
    return [
        panel("residential revenue", utilities, "MONTH unit RESREVENUE RESSALES"),
        panel("industrial revenue", utilities.query("MONTH <= 6"), "MONTH unit INDREVENUE INDSALES"),
        panel("admissions", colleges, "year UNITID true_ADMSSN true_APPLCN"),
        panel("farmland", censuses.query("acres >= 0"), "year unit acres farms"),
        panel("small farms", censuses, "year unit smallf farms"),
        panel("plant output", plants, "timevar idvar output capital"),
        panel("plant investment", plants.query("timevar <= 2000"), "timevar idvar investment capital"),
        panel("service sales", services, "year id sales staff"),
        panel("home sales", cities, "date city volume listings"),
        panel("UK employment", employers, "year firm emp capital"),
        panel("air passengers", r_data("wooldridge", "airfare"), "year id passen fare"),  # US Dept. of Transportation
    ]


def _scaled(ranks: slice, factor: float) -> PanelError:
    """Multiply the outcomes of the units with these ranks, where 0 is the largest."""
    return lambda d, rng: d.y.mask(d.index.isin(d.index[ranks]), factor * d.y)


PANEL_ERRORS: dict[str, PanelError] = {
    "the median unit x1000": lambda d, rng: d.y.mask(d.index == d.index[len(d) // 2], 1000 * d.y),
    "the fifth unit x10": _scaled(slice(4, 5), 10),
    "the top three /1000": _scaled(slice(3), 0.001),
    "one unit in forty x10": _scaled(slice(20, None, 40), 10),
    "the second unit negated": _scaled(slice(1, 2), -1),
    "the top two zeroed": _scaled(slice(2), 0),
}
