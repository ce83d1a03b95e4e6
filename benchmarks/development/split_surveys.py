"""The surveys that are split into two waves with no unit in common."""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import Survey, r_data, survey

from .sources import companies, examinations, read_field, wives


def _health(field: Path) -> list[Survey]:
    exam = read_field(field, "exam")
    diet = read_field(field, "diet").eval("area = SDMVSTRA // 3")
    examined = {"w": "finalwgt", "region": "region", "stratum": "strata", "psu": "psu"}
    recalled = {"w": "WTDRD1", "region": "area", "stratum": "SDMVSTRA", "psu": "SDMVPSU"}
    measured = examinations(field).eval("female = RIAGENDR == 2\narea = SDMVSTRA // 3")
    invited = {"w": "WTMEC2YR", "region": "area", "stratum": "SDMVSTRA", "psu": "SDMVPSU"}
    return [
        survey("haemoglobin", exam, 0.0, y="hgb", x="age", b="female", **examined),
        survey("hypertension", exam, 0.0, y="highbp", x="bmi", b="female", **examined),
        survey("calories", diet, 0.02, y="DR1TKCAL", x="BMXWT", b="GENDER", **recalled),
        survey("waist", measured.query("RIDAGEYR >= 16"), 0.005, y="BMXWAIST", x="BMXWT", b="female", **invited),
    ]


def _households(field: Path) -> list[Survey]:
    homes = read_field(field, "homes").eval("rural = Urbanicity == 'Rural'")
    metered = {"w": "NWEIGHT", "region": "Division", "stratum": "Division"}
    albanians = read_field(field, "living standards")
    albanians["town"] = albanians.urban == albanians.urban.min()
    visited = {"w": "weight", "region": "prefectu", "stratum": "strat", "psu": "psu"}
    vietnamese = r_data("Ecdat", "VietNamH")  # World Bank, Vietnam Living Standards Survey 1997
    vietnamese = vietnamese.assign(spending=np.exp(vietnamese.lntotal).round(), town=vietnamese.urban == "yes")
    vietnamese = vietnamese.assign(area=vietnamese.commune // 28, w=2500.0)
    asked = {"w": "w", "region": "area", "psu": "commune"}
    return [
        survey("gas bill", homes, 0.08, y="DOLLARNG", x="TOTSQFT_EN", b="rural", **metered),
        survey("consumption", albanians, 0.07, y="totcons", x="capita", b="town", **visited),
        survey("schooling", albanians, 0.04, y="reduexpp", x="totcons", b="town", **visited),
        survey("household spending", vietnamese, 0.06, y="spending", x="hhsize", b="town", **asked),
    ]


def _people(field: Path) -> list[Survey]:
    people = read_field(field, "interviews").rename(columns={"age.grp": "age"}).eval("uninsured = 2 - notcov")
    people = people.eval("female = sex == 2\narea = stratum // 50")
    youths = read_field(field, "custody").eval("area = stratum // 3")
    workers = r_data("AER", "CPS1988").eval("city = smsa == 'yes'").assign(w=2500.0)
    asked = {"w": "svywt", "region": "area", "stratum": "stratum", "psu": "psu"}
    held = {"w": "finalwt", "region": "area", "stratum": "stratum"}
    women = wives().eval("infants = kidslt6 > 0")
    earners = r_data("wooldridge", "census2000")  # US Census Bureau, by way of Alberto Abadie
    earners = earners.assign(pay=np.exp(earners.lweekinc).round(2), college=earners.educ > 12, w=2000.0)
    # NHTSA, by way of Meyer and Finney (2005). A severity of 5 is unknown, and 6 is a death before the crash.
    crashes = r_data("DAAG", "nassCDS").query("injSeverity <= 4")
    crashes = crashes.eval("injured = injSeverity > 0\nbelted = seatbelt == 'belted'")
    crashes["site"] = crashes.caseid.str.split(":").str[0].astype(int)
    crashes["area"] = crashes.site // 20
    return [
        survey("uninsured", people, 0.0, y="uninsured", x="age", b="female", **asked),
        survey("arrests", youths, 0.0, y="numarr", x="agefirst", b="everviol", **held),
        survey("wages", workers, 0.03, y="wage", x="education", b="city", w="w", region="region"),
        survey("wives' hours", women, 0.0, y="whrswk", x="experience", b="infants", w="wght", region="region"),
        survey("weekly pay", earners, 0.035, y="pay", x="exper", b="college", w="w", region="state", stratum="state"),
        survey(
            "crash injuries", crashes, 0.0, y="injured", x="ageOFocc", b="belted", w="weight", region="area", psu="site"
        ),
    ]


def _businesses(field: Path) -> list[Survey]:
    firms = read_field(field, "enterprises").rename(columns={"emp.num": "staff"})
    firms["trade"] = firms["nace.macro"] == "Commerce"
    firms["cell"] = firms["emp.cl"] + firms.region
    services = read_field(field, "services").eval("exporter = exports > 0").assign(w=1.0)
    services["sector"] = pd.qcut(services.activity, 6, labels=False, duplicates="drop")
    registered = {"w": "weight", "region": "region", "stratum": "cell"}
    largest = companies().eval("american = country == 'United States'").assign(w=1.0)
    return [
        survey("value added", firms, 0.05, y="va.imp2", x="staff", b="trade", **registered),
        survey("service sales", services, 0.06, y="sales", x="staff", b="exporter", w="w", region="sector"),
        survey("company sales", largest, 0.05, y="sales", x="marketvalue", b="american", w="w", region="category"),
    ]


def surveys(field: Path) -> list[Survey]:
    return _health(field) + _households(field) + _people(field) + _businesses(field)
