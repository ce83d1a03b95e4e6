"""Fits against R's survey package. tests/reference/survey.R wrote the expected values."""

import json

import pandas as pd
import pytest

import survdiag
from prefect_survdiag.schemas.loading import build_spec
from prefect_survdiag.tasks import steps
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.validation import validate
from support import DATA, close, field, load_json

CASES, FIELD_CASES = load_json("survey"), load_json("field")


def check(fit, case):
    close(fit.coefficients["estimate"], case["estimate"])
    close(fit.coefficients["std_error"], case["std_error"])
    assert (fit.n, fit.residual_df) == (case["n"], case["residual_df"])
    if "p_value" in case:
        close(fit.coefficients["p_value"], case["p_value"])
    if "r_squared" in case:
        close(fit.r_squared, case["r_squared"])


def arguments(case):
    frame, design = pd.read_csv(DATA / case["data"]), survdiag.Design(**case["design"])
    return (case["formula"], frame, design), {"domain": case.get("domain"), "variance": case.get("variance")}


@pytest.mark.parametrize("name", CASES)
def test_fit_matches_r(name):
    positional, keywords = arguments(CASES[name])
    check(survdiag.fit(*positional, **keywords), CASES[name])


@pytest.mark.parametrize("name", CASES)
def test_every_family_and_the_gate_work_under_every_design(name):
    (formula, frame, design), keywords = arguments(CASES[name])
    unit = survdiag.fit(formula, frame, design, **keywords).model.rows[7]
    outcome = formula.split(" ~")[0].removeprefix("log(").removesuffix(")")
    frame[outcome] = frame[outcome] * 1.0
    frame.loc[unit, outcome] *= 1e4
    result = survdiag.diagnose(formula, frame, design, **keywords)
    assert (result.verdict, result.flagged["row"][0]) == ("fail", unit + 1)
    assessed = result.units.query("status == 'assessed'")
    assert assessed[["leverage", "dffits", "modified_cook", "cooks_d", "local_welsch"]].notna().all(axis=None)
    unit_id = result.flagged["unit_id"][0]
    for name in ("influence", "classical", "local_influence", "robust"):
        assert result.families[name].units.filter(like="flag:").loc[unit_id].any()
    assert result.search.moves["unit_id"].iloc[-1] == unit_id
    close(result.search.monitored.filter(like="t:").iloc[-1], result.fit.coefficients["t"], 1e-6)


def test_by_groups_are_domains_of_one_design():
    (formula, frame, design), _ = arguments(CASES["group a"])
    results = survdiag.diagnose_by(formula, frame, design, by="group")
    assert list(results) == ["a", "b", "c"]
    for level, result in results.items():
        check(result.fit, CASES[f"group {level}"])
        assert len(result.units) == (frame.group == level).sum()


def from_original_files(case, folder):
    first, *others = [str(field(name)) for name in ([case["data"]] if isinstance(case["data"], str) else case["data"])]
    content = {
        "data": {"path": first, "join": [{"path": path, "on": "SEQN"} for path in others]},
        "design": case["design"],
        "models": [{"formula": case["formula"], "domain": case.get("domain")}],
    }
    return validate(Job(build_spec(content, folder)))


@pytest.mark.parametrize("name", FIELD_CASES)
def test_field_files_match_r_from_their_original_formats(name, tmp_path):
    check(steps.fit(from_original_files(FIELD_CASES[name], tmp_path)).fit, FIELD_CASES[name])


def test_nhanes_join_keeps_its_zero_weights_and_reports_unmatched_rows(tmp_path):
    survey = from_original_files(FIELD_CASES["NHANES 2015"], tmp_path)
    assert (survey.sample.weight == 0).sum() == 427
    assert "Unmatched: 427 rows of the main file" in json.dumps(survey.table.notes)
    assert survey.table.labels.variables["RIDAGEYR"] == "Age in years at screening"


def test_replicate_variance_reproduces_the_census_bureaus_standard_errors():
    from survdiag.design.sample import bind

    frame, published = (
        pd.read_csv(field("acs2015_wa_housing.csv.gz")),
        pd.read_csv(field("acs2015_wa_verification.csv")),
    )
    sample = bind(survdiag.Design(weight="WGTP", replicates={"columns": r"wgtp\d+", "method": "sdr"}), frame)
    tenure, vacancy = frame.TEN, frame.VACS
    groups = [
        frame.WGTP > 0,
        tenure.notna(),
        tenure.isin([1, 2]),
        tenure.isin([3, 4]),
        *(tenure == k for k in (1, 2, 3, 4)),
    ]
    groups += [vacancy.notna(), vacancy == 1, vacancy == 3, vacancy.isin([2, 4, 5, 6, 7])]
    weighted = pd.concat(groups, axis=1).to_numpy() * sample.weight[:, None]
    assert list(weighted.sum(axis=0)) == list(published.pums_est_15)
    assert list((sample.estimator.of_totals(weighted).diagonal() ** 0.5).round()) == list(published.pums_se_15)
