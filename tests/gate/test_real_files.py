"""Verdicts on public-use files, untouched and spoilt."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import EVERY_DIAGNOSTIC, GATE_ONLY, changed, diagnose, failing_rows
from prefect_survdiag.flows import run_gate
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
        (0.3, np.negative, "fail"),
        (0.6, lambda v: v * 10, "warn"),
        (0.97, np.nan, "warn"),
    ],
)
def test_a_large_part_of_the_body_weights_spoilt(diet, share, change, least):
    assert body(diet).verdict == "pass"
    assert body(changed(diet, diet.u < share, BMXWT=change)).verdict in (least, "fail")


def test_body_weights_coded_999_are_the_ones_listed(diet):
    result = body(changed(diet, diet.u < 0.45, BMXWT=999))
    assert (result.verdict, failing_rows(result)) == ("fail", set(diet.index[(diet.u < 0.45) & (diet.WTDRD1 > 0)]))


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


def test_the_giants_of_a_services_survey_do_not_block():
    firms = pd.read_csv(field("colombia_services_2015.csv"))
    result = diagnose(firms, Design(), "sales ~ 1", rules=GateRules(previous={"sales": "sales_prev"}))
    assert result.verdict != "fail"


def test_no_untouched_county_mean_blocks():
    schools = pd.read_csv(field("../open/apipop.csv")).sample(1500, random_state=1)
    counties = survdiag.diagnose_by("api00 ~ 1", schools, by="cname", options=GATE_ONLY)
    assert (len(counties), "fail" in {result.verdict for result in counties.values()}) == (55, False)


@pytest.mark.parametrize("seed", range(1, 5))
def test_the_long_tail_of_times_on_probation_is_seldom_called_a_slip(seed):
    youths = pd.read_csv(field("syc1987.csv")).sample(1500, random_state=seed)
    result = diagnose(youths, Design(weight="finalwt"), "probtn ~ age + agefirst", family="poisson")
    assert result.flagged["likely_slip"].str.contains("power").sum() <= 1


def test_the_school_files_as_first_published_block_with_their_faults_named(tmp_path, cli):
    schools, spec = pd.read_parquet(field("pisa_schools_errata.parquet")), field("../series/pisa_schools.toml")
    (tmp_path / "spec.toml").write_text(f"{spec.read_text()}\n[diagnostics]\nskip = {list(EVERY_DIAGNOSTIC)}")

    def blocking(year):
        rows = schools[schools.wave.astype(int) == year]
        run = run_gate(tmp_path / "spec.toml", rows, wave=str(year))
        cli("review", "accept", run.folder, "--all", "--reason", "As published")
        assert run_gate(tmp_path / "spec.toml", rows, wave=str(year)).verdict != "fail"
        return " ".join(reason["message"] for reason in run.summary["reasons"] if reason["severity"] == "fail")

    words = {year: blocking(year) for year in (2000, 2003, 2012, 2015)}
    assert "997, 998 and 999" in words[2003]
    assert "school_size at 99997 and 99999" in words[2003]
    assert "fund_gov" in words[2015]
    assert "fund_fees" in words[2015]
