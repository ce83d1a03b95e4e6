"""`survdiag init` finds the design by names, labels and contents, and its draft runs unedited."""

import shlex
import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from prefect_survdiag.schemas.drafting import draft, draft_spec
from support import ROOT, field, schools

CASES = ROOT / "tests" / "files" / "cases"
SDR = {"method": "sdr"}


def drafted(path):
    return tomllib.loads(draft_spec(str(path), "wave"))


def variables(spec):
    formulas = " ".join(model["formula"] for model in spec.get("models", []))
    return {*formulas.split(), *(name for table in spec["estimates"] for name in np.atleast_1d(table["of"]))}


def test_a_draft_has_a_table_and_a_model_runs_and_marks_its_guesses(tmp_path, cli):
    schools().to_csv(tmp_path / "wave.csv", index=False)
    assert cli("init", tmp_path / "wave.csv", "--out", tmp_path / "specs" / "spec.toml")[0] == 0
    text = (tmp_path / "specs" / "spec.toml").read_text()
    spec = tomllib.loads(text)
    assert spec["design"] == {"weight": "pw", "strata": "stype", "fpc": "fpc"}
    assert all("# GUESS" in line for line in text.splitlines() if line.startswith(("weight", "strata", "formula")))
    assert "api00" in spec["estimates"][0]["of"]
    assert variables(spec).isdisjoint({"snum", "dnum", "pw", "fpc"})
    assert cli("run", tmp_path / "specs" / "spec.toml")[0] == 0
    assert cli("init", tmp_path / "wave.csv", "--out", tmp_path / "specs" / "spec.toml")[0] == 2


@pytest.mark.parametrize(
    ("unit_id", "design", "others"),
    [
        ("SEQN", {"weight": "WTMEC2YR", "strata": "SDMVSTRA", "psu": "SDMVPSU"}, "WTINT2YR"),
        (["_STATE", "SEQNO"], {"weight": "_LLCPWT", "strata": "_STSTR", "psu": "_PSU"}, ""),
        ("caseid", {"weight": "v005", "strata": "v022", "psu": "v021"}, ""),
        (
            "PERIDNUM",
            {"weight": "MARSUPWT", "replicates": {"columns": r"PWWGT[1-9]\d*", **SDR}},
            "PWWGT0 PWWGT1 PWWGT2",
        ),
        (["SERIALNO", "SPORDER"], {"weight": "PWGTP", "replicates": {"columns": r"PWGTP\d+", **SDR}}, "PWGTP1 PWGTP2"),
        (["SERIAL", "PERNUM"], {"weight": "PERWT", "strata": "STRATA", "psu": "CLUSTER"}, "HHWT"),
        ("id", {"weight": "wtssps", "strata": "vstrat", "psu": "vpsu"}, "wtssall"),
        ("V200001", {"weight": "V200010a", "strata": "V200010d", "psu": "V200010c"}, "V200010b"),
        ("IDSTUD", {"weight": "TOTWGT", "strata": "JKZONE", "psu": "JKREP"}, "SENWGT"),
    ],
    ids=["NHANES", "BRFSS", "DHS", "CPS", "ACS", "IPUMS", "GSS", "ANES", "TIMSS"],
)
def test_the_big_surveys_conventions_are_known(unit_id, design, others, tmp_path):
    rows, rng = np.arange(24), np.random.default_rng(0)
    columns = dict.fromkeys(np.atleast_1d(unit_id), rows) | dict.fromkeys([*others.split(), design["weight"]], 9 + rows)
    columns |= {design[role]: codes for role, codes in (("strata", rows % 3), ("psu", rows % 2)) if role in design}
    pd.DataFrame(columns | {"income": rng.normal(50, 9, 24)}).to_csv(tmp_path / "wave.csv", index=False)
    spec = drafted(tmp_path / "wave.csv")
    assert (spec["data"]["unit_id"], spec["design"]) == (unit_id, design)
    assert variables(spec) - {"~", "1"} == {"income"}


@pytest.mark.parametrize("case", ["init-ess-pweight/d.csv", "init-ignores-labels/d.dta", "init-text-question/d.csv"])
def test_the_draft_has_the_design_that_a_person_would_write(case, tmp_path, cli):
    spec, wanted = drafted(CASES / case), tomllib.loads((CASES / case).with_name("spec.toml").read_text())
    assert spec["data"]["unit_id"] == wanted["data"]["unit_id"]
    assert {key: value for key, value in spec["design"].items() if key != "lonely_psu"} == wanted["design"]
    assert variables(spec).isdisjoint([*wanted["design"].values(), *np.atleast_1d(wanted["data"]["unit_id"])])
    cli("init", CASES / case, "--out", tmp_path / "spec.toml")
    assert cli("run", tmp_path / "spec.toml")[0] == 0


@pytest.mark.parametrize("weight", ["PERWT", "W_FSTUWT", "pspwght", "withinwt_hh", "wtssall"])
def test_the_usual_names_of_a_weight_are_found(weight):
    assert drafted(CASES / "init-usual-names" / f"{weight}.csv")["design"]["weight"] == weight


def test_neither_a_bodys_weight_nor_a_remark_on_it_is_the_survey_weight(tmp_path):
    rng = np.random.default_rng(0)
    height, remark = rng.normal(170, 9, 300), np.where(np.arange(300) < 20, rng.choice([1, 3, 4], 300), np.nan)
    frame = pd.DataFrame({"height": height, "weight": height - 100 + rng.normal(0, 10, 300), "weight_note": remark})
    frame.to_csv(tmp_path / "bodies.csv", index=False)
    assert "weight" not in drafted(tmp_path / "bodies.csv").get("design", {})
    frame.assign(weight=rng.uniform(50, 90, 300)).to_csv(tmp_path / "bodies.csv", index=False)
    assert drafted(tmp_path / "bodies.csv")["design"]["weight"] == "weight"


def test_rivals_are_listed_codes_are_drafted_from_labels_and_nominal_codes_are_factors(tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {
            "hoursPaid": rng.permutation(60) + 20,
            "pay": np.where(np.arange(60) % 9, rng.normal(900, 90, 60), -8),
            "party": 1 + np.arange(60) % 4,
            "final_weight": rng.uniform(5, 9, 60),
            "design_weight": rng.uniform(5, 9, 60),
        }
    )
    labels = {"pay": {-8: "Ne sait pas"}, "party": dict(enumerate(["Red", "Blue", "Green", "Other"], 1))}
    pyreadstat.write_sav(frame, tmp_path / "wave.sav", variable_value_labels=labels)
    text = draft_spec(str(tmp_path / "wave.sav"), "wave")
    spec = tomllib.loads(text)
    assert (spec["design"]["weight"], "design_weight" in text) == ("final_weight", True)
    assert ("unit_id" in spec["data"], spec["data"]["missing_codes"]) == (False, {"pay": [-8]})
    assert "C(party)" in spec["models"][0]["formula"]
    assert "design_weight" not in variables(spec)


def test_fays_coefficient_is_guessed_from_the_weights():
    replicates = {"columns": r"BRRWT\d+", "method": "fay", "rho": 0.5}
    assert drafted(field("recs2015.csv.gz"))["design"] == {"weight": "NWEIGHT", "replicates": replicates}


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (
            "HH1 HH2 LN WMINT WM6D WB4",
            ["Cluster", "Household", "Line", "Interviewer number", "Day of interview", "Age"],
        ),
        ("q1 q2 q3 q4 q5 q6", ["Cluster number", "Household no.", "Line number", "Enumerator", "Team code", "Age"]),
        ("cluster hh_no line_no interviewer interview_day household_size", None),
        ("cluster household line enumerator supervisor rooms", None),
        ("HH1 HH2 LN WMINT WM6D WB4", None),
        ("ea hhseq pline iwer intnr rooms", None),
    ],
)
def test_a_nested_id_is_found_and_no_fieldwork_number_is_an_outcome(names, labels, tmp_path):
    rng, row, names = np.random.default_rng(1), np.arange(200), names.split()
    columns = [row // 20 + 1, row % 20 // 2 + 1, row % 2 + 1, *rng.integers(11, 70, (3, 200))]
    frame = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(wmweight=rng.uniform(0.5, 1.5, 200))
    pyreadstat.write_sav(frame, tmp_path / "wave.sav", column_labels=labels and [*labels, "Sample weight"])
    spec = drafted(tmp_path / "wave.sav")
    assert (spec["data"]["unit_id"], variables(spec) - {"~", "1"}) == (names[:3], {names[-1]})


@pytest.mark.parametrize(
    ("weight", "size", "scaled", "normalised"),
    [("v005", 1e6, True, True), ("hv005", 1e6, True, True), ("v005", 1, False, True), ("weight", 40, False, False)],
)
def test_a_draft_says_what_a_weights_scale_does_to_totals(weight, size, scaled, normalised, tmp_path):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({weight: size * rng.uniform(0.6, 1.4, 60), "pay": rng.normal(50, 9, 60)})
    frame.to_csv(tmp_path / "wave.csv", index=False)
    text = draft_spec(str(tmp_path / "wave.csv"), "wave")
    assert (f'"{weight} / 1000000"' in text, "on the sample's scale" in text) == (scaled, normalised)


def firms(wave, panel=True, unit="firm_id"):
    rng, rows = np.random.default_rng(wave), np.arange(40)
    ids = 7 * rows + (0 if panel else 1_000 * wave)
    return pd.DataFrame({unit: ids, "weight": 5 + rows % 4 / 2, "sales": rng.normal(50, 9, 40)})


@pytest.mark.parametrize(
    ("waves", "panel", "unit"),
    [
        ({"year": [2021, 2020]}, True, "firm_id"),
        ({"wave": [9, 10]}, True, "firm"),
        ({"ref": ["2020Q4", "2021Q1"]}, True, "firm_id"),
        ({"t": ["2020-12-31", "2021-01-31"]}, True, "firm_id"),
        ({"year": [2020, 2020, 2021, 2021], "quarter": [1, 2, 1, 2]}, True, "firm_id"),
        ({"survey_year": [2020, 2021]}, False, "firm_id"),
        ({"round": [1, 2]}, False, "firm_id"),
    ],
)
def test_a_stacked_file_gets_the_spec_of_one_wave(waves, panel, unit, tmp_path):
    names = pd.DataFrame(waves).to_dict("records")
    past = pd.concat([firms(wave, panel, unit).assign(**name) for wave, name in enumerate(names)], ignore_index=True)
    past.to_csv(tmp_path / "past.csv", index=panel, index_label="record_id")
    found = draft(str(tmp_path / "past.csv"), "past.csv")
    spec = tomllib.loads(found.text)
    assert (found.wave_columns, spec["data"]["unit_id"]) == (list(waves), unit)
    assert variables(spec) - {"~", "1"} == {"sales"}


@pytest.mark.parametrize(("name", "values"), [("year", [7, 8]), ("year_founded", [1990, 2005]), ("month", [1, 2])])
def test_a_time_that_describes_a_unit_is_no_wave(name, values, tmp_path):
    firms(0).assign(**{name: np.repeat(values, 20)}).to_csv(tmp_path / "wave.csv", index=False)
    assert not draft(str(tmp_path / "wave.csv"), "wave.csv").wave_columns


def test_the_command_that_init_gives_for_a_stacked_file_adopts_it(tmp_path, cli):
    pd.concat([firms(year).assign(year=year) for year in (2000, 2001)]).to_csv(tmp_path / "the past.csv", index=False)
    said = cli("init", tmp_path / "the past.csv", "--out", tmp_path / "spec.toml")[1]
    status, said, *_ = cli(*shlex.split(said.split("then: survdiag ")[1]))
    assert (status, "Adopted 2 waves" in said) == (0, True)
