"""Verdicts on public-use files, untouched and spoilt."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import GATE_ONLY, changed, diagnose, listed_rows
from support import field
from survdiag import Design, DiagnosticOptions, GateRules

CLUSTERED = Design(weight="WTDRD1", strata="SDMVSTRA", psu="SDMVPSU")


@pytest.fixture(scope="module")
def diet():
    frame = pd.read_csv(field("nhanes2007.csv")).dropna(subset=["BMXWT"]).reset_index(drop=True)
    return frame.assign(u=np.random.default_rng(0).random(len(frame)))


def body(frame, **keys):
    return diagnose(frame, CLUSTERED, "BMXWT ~ RIDAGEYR + GENDER", **keys)


@pytest.mark.parametrize(
    ("share", "change", "least"),
    [
        (0.24, 0, "warn"),
        (0.27, 0, "warn"),
        (0.3, np.negative, "fail"),
        (0.3, lambda v: v * 2.2046, "warn"),
        (0.6, lambda v: v * 10, "warn"),
        (0.97, np.nan, "warn"),
    ],
)
def test_a_large_part_of_the_body_weights_spoilt(diet, share, change, least):
    assert body(diet).verdict == "pass"
    assert body(changed(diet, diet.u < share, BMXWT=change)).verdict in (least, "fail")


def test_body_weights_coded_999_are_the_ones_listed(diet):
    result = body(changed(diet, diet.u < 0.45, BMXWT=999))
    assert (result.verdict, listed_rows(result)) == ("fail", set(diet.index[(diet.u < 0.45) & (diet.WTDRD1 > 0)]))


@pytest.mark.parametrize("skip", [(), ("forward_search",)])
def test_yes_or_no_coded_9_blocks_with_or_without_the_search(diet, skip):
    frame = changed(diet.assign(BMXWT=1.0 + (diet.BMXWT > 85)), diet.u < 0.3, BMXWT=9)
    result = body(frame, options=DiagnosticOptions(skip=skip))
    assert (result.verdict, set(result.flagged.query("above_cut")["observed"])) == ("fail", {9})


def test_a_rare_diet_does_not_block(diet):
    assert diagnose(diet, CLUSTERED, "CARBDIET ~ RIDAGEYR + BMXBMI").verdict != "fail"


def test_untouched_homes_do_not_block_and_no_bill_is_called_a_slip():
    homes, design = pd.read_csv(field("recs2015.csv.gz")), Design(weight="NWEIGHT")
    for formula in ("log1p(TOTCSQFT) ~ CDD65", "log(TOTALDOL) ~ log1p(TOTHSQFT)"):
        result = diagnose(homes, design, formula, options=DiagnosticOptions())
        assert result.verdict != "fail"
        assert not result.flagged["likely_slip"].str.contains("power|code").any()


def test_an_untouched_business_sample_does_not_block():
    design = Design(weight="weight", strata="strata", lonely_psu="adjust")
    assert diagnose(pd.read_csv(field("istat_sbs.csv.gz")), design, "va.imp2 ~ emp.num").verdict != "fail"


@pytest.mark.parametrize("formula", ["sales ~ staff", "sales ~ 1"])
def test_the_giants_of_a_services_survey_do_not_block(formula):
    firms = pd.read_csv(field("colombia_services_2015.csv"))
    for rules in (GateRules(sizes="staff"), GateRules(previous={"sales": "sales_prev"})):
        assert diagnose(firms, Design(), formula, rules=rules).verdict != "fail"


def test_no_untouched_county_mean_blocks():
    schools = pd.read_csv(field("../open/apipop.csv")).sample(1500, random_state=1)
    counties = survdiag.diagnose_by("api00 ~ 1", schools, by="cname", options=GATE_ONLY)
    assert (len(counties), "fail" in {result.verdict for result in counties.values()}) == (55, False)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_long_tail_of_times_on_probation_is_not_called_a_slip(seed):
    youths = pd.read_csv(field("syc1987.csv")).sample(1500, random_state=seed)
    result = diagnose(youths, Design(weight="finalwt"), "probtn ~ age + agefirst", family="poisson")
    assert result.verdict != "fail"
    assert not result.findings["summary"].str.contains("slip").any()
