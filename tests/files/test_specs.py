"""The spec, the survey-file schema, release expectations, and drafts."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from prefect_survdiag.flows import run_gate
from prefect_survdiag.schemas.expectations import load_expectations, run_expectations
from prefect_survdiag.schemas.loading import load_spec
from prefect_survdiag.schemas.spec import ExpectationsSection
from support import SPEC, project, schools
from survdiag import InputError


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("weight =", "wieght =", r"unknown key design\.wieght\. Did you mean 'weight'"),
        ("[design]", "[desing]", "Did you mean 'design'"),
        ("formula =", "formla =", r"lacks models\[1\]\.formula(.|\n)*Did you mean 'formula'"),
        ('strata = "stype"', 'unit_id = "x"', r"It belongs under \[data\]"),
        ('strata = "stype"', 'lonely_psu = "adjsut"', "Did you mean 'adjust'"),
        ('strata = "stype"', 'replicates = { method = "sdr", colums = "w" }', "Did you mean 'columns'"),
        ('strata = "stype"', "psu = 3", r"design\.psu cannot be 3"),
        ('unit_id = "snum"', "layout = { a = { strat = 1, end = 2 } }", "Did you mean 'start'"),
        ("[[models]]", "[models]", "two brackets"),
        ("[[models]]", "[gate]\nwarn_shift = 3\n[[models]]", "In gate: .*warn_shift <= fail_shift"),
        ("[[models]]", "[gate]\nfail_shift = nan\n[[models]]", "warn_shift <= fail_shift"),
        ("[[models]]", "[gate]\nterms = ['mealz']\n[[models]]", "Did you mean 'meals'"),
        ("[[models]]", "[diagnostics]\nskip = ['robst']\n[[models]]", "Did you mean 'robust'"),
        ("[[models]]", "[waves]\nweight_total = { warm = 1 }\n[[models]]", "Did you mean 'warn'"),
        ("[[models]]", "[[models]]\nname = 'score'\nformula = 'a ~ b'\n[[models]]", "same name"),
        ("~ ell", "~ system(ell)", "not allowed"),
        ("[data]", "format_version = 2\n[data]", "Upgrade"),
        ("[data]", "[data", "not valid TOML"),
    ],
)
def test_a_bad_spec_names_the_key_and_suggests_a_remedy(old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_spec(project(tmp_path, spec=SPEC.replace(old, new)))


def test_a_spec_saved_by_notepad_is_read_and_its_paths_are_its_own(tmp_path):
    (tmp_path / "my spec.toml").write_bytes(SPEC.replace("\n", "\r\n").encode("utf-16"))
    spec = load_spec(tmp_path / "my spec.toml")
    assert (spec.name, spec.data.path, spec.output.dir) == (
        "my spec",
        str(tmp_path / "wave1.csv"),
        str(tmp_path / "survdiag-runs"),
    )


def test_every_problem_in_a_file_is_reported_at_once_and_gets_a_report(tmp_path, cli):
    frame = schools().astype({"ell": object, "meals": float}).rename(columns={"mobility": "mobilty"})
    frame.loc[0, "pw"], frame.loc[1, "snum"], frame.loc[2, "stype"], frame.loc[3, "ell"], frame.loc[4, "meals"] = (
        -1,
        2077,
        None,
        "many",
        np.inf,
    )
    status, out, err = cli("run", project(tmp_path, frame=frame), "--json")
    assert status == 2
    assert sorted(line.split(".")[0] for line in err.splitlines()) == [
        "Column 'ell': text stands among numbers (row 4; 'many')",
        "Column 'meals': a value is infinite (row 5; 'inf')",
        "Column 'mobility': it is not in the file",
        "Column 'pw': the weight is negative (row 1; '-1')",
        "Column 'snum': the unit id is duplicated (rows 1, 2; '2077')",
        "Column 'stype': the stratum is blank (row 3)",
    ]
    assert "Did you mean 'mobilty'" in err
    summary = json.loads(out)
    assert (summary["verdict"], summary["status"]) == ("fail", "refused")
    assert "many" not in out
    assert "row 4; &#39;many&#39;" in next(tmp_path.glob("*/*/*/report.html")).read_text(encoding="utf-8")


def check(**arguments):
    return {"type": "expect_column_values_to_be_between", "column": "enroll", "max_value": 3000} | arguments


def results(*checks, frame=None, suite=None):
    return run_expectations(
        load_expectations(ExpectationsSection(checks=checks, suite=suite)), schools() if frame is None else frame
    )


@pytest.mark.parametrize(("severity", "verdict"), [("fail", "fail"), ("warn", "warn"), ("info", "pass")])
def test_a_broken_expectation_does_what_its_severity_says(severity, verdict, tmp_path):
    lines = "\n".join(f"{key} = {value!r}" for key, value in check(severity=severity).items())
    run = run_gate(project(tmp_path, f"[diagnostics]\nskip = ['forward_search']\n[[expectations.checks]]\n{lines}"))
    assert run.verdict == verdict
    assert run.summary["validation"]["expectations"][0]["detail"] == "Not met in 1 of 200 rows."
    assert "Found: 3156" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_suites_of_both_versions_run_with_their_row_conditions(tmp_path):
    import great_expectations as gx
    from great_expectations.expectations.row_conditions import Column

    gx.get_context(mode="ephemeral")
    between = gx.expectations.ExpectColumnValuesToBeBetween
    conditions = [Column("stype").is_in(["E"]) & Column("ell").is_not_null(), Column("stype") == "H"]
    suite = gx.ExpectationSuite(
        "s", [between(column="enroll", max_value=3000, row_condition=c, severity="warning") for c in conditions]
    ).to_json_dict()
    old = {
        "column": "enroll",
        "max_value": 3000,
        "row_condition": 'col("stype") != "H"',
        "condition_parser": "great_expectations",
    }
    suite["expectations"].append({"expectation_type": "expect_column_values_to_be_between", "kwargs": old})
    (tmp_path / "suite.json").write_text(json.dumps(suite))
    found = results(suite=str(tmp_path / "suite.json"))
    assert [(item.met, item.severity) for item in found] == [(True, "pass"), (False, "warn"), (True, "pass")]
    assert found[1].rows == (schools().enroll.idxmax() + 1,)


def test_an_expectation_that_cannot_be_evaluated_is_never_met():
    found = results(check(column="stype"), check(column="nothing"), check(column="stype", severity="info"))
    assert [(item.met, item.severity) for item in found] == [(False, "fail"), (False, "fail"), (False, "warn")]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"type": "expect_column_values_to_be_betwen"}, "Did you mean 'expect_column_values_to_be_between'"),
        ({"max_vlaue": 1}, "Did you mean 'max_value'"),
        ({"severity": "fatal"}, "severity"),
        ({"mostly": 7}, "set up wrongly"),
        ({"row_condition": "@pd.io.common.os.getcwd()"}, "Cannot read"),
        ({"type": None}, "malformed"),
        ({"column_list": 5}, "malformed"),
        ({"max_value": {"$PARAMETER": "top"}}, "suite parameter"),
    ],
)
def test_a_bad_expectation_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        results(check(**arguments))


def test_expectations_in_threads_each_see_their_own_frame():
    frames = [pd.DataFrame({"enroll": [1, 5000 * (k % 2)]}) for k in range(8)]
    with ThreadPoolExecutor(4) as pool:
        assert [found[0].met for found in pool.map(lambda frame: results(check(), frame=frame), frames)] == [
            True,
            False,
        ] * 4


def test_a_suite_drafted_from_a_wave_accepts_it_and_warns_of_a_changed_one(tmp_path, cli):
    spec = project(tmp_path, spec=SPEC.replace("~ ell", "~ awards + ell"))
    assert cli("run", spec)[0] == cli("expect", spec, tmp_path / "suite.json")[0] == 0
    assert all(item.met for item in results(suite=str(tmp_path / "suite.json")))
    changed = results(suite=str(tmp_path / "suite.json"), frame=schools().assign(awards="Maybe", ell=500)[:100])
    assert [item.severity for item in changed if not item.met] == ["warn"] * 3


def test_quoted_codes_match_a_numeric_column_and_an_empty_condition_warns():
    frame = schools().assign(code=lambda d: 1 + d.index % 2)
    kinds = ("expect_column_values_to_be_in_set", "expect_column_values_to_not_be_in_set")
    found = results(*({"type": kind, "column": "code", "value_set": ["1", "2"]} for kind in kinds), frame=frame)
    assert [item.met for item in found] == [True, False]
    found = results(check(row_condition="stype == 'h'"), check(row_condition="stype == 'X'"))
    assert [item.severity for item in found] == ["fail", "warn"]
