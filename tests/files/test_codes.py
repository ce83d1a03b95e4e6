"""Codes that were damaged, or that are easy to misread, and designs that contradict themselves."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from files.surveys import REGIONS, TOTAL, N, cycle, gate, read, survey, write

from support import ROOT, load
from survdiag import InputError

BY_X, SHARES = TOTAL | {"by": "x"}, {"name": "t", "statistic": "proportion", "of": "x"}
TEXT_FORMS = ["csv", "dat", "xlsx", "parquet", "dta", "db"]


def levels(found):
    return found.wave.file.cells(("x",))[1]


@pytest.mark.parametrize("form", ["csv", "xlsx", "sav"])
@pytest.mark.parametrize("role", ["id", "psu", "strata"])
def test_a_code_in_scientific_notation_is_refused_as_such(role, form, tmp_path):
    frame = survey(**{role: cycle("1.23457E+11", "1.23458E+11", "1,23459E+11")})
    with pytest.raises(InputError, match=f"'{role}': a code is in scientific notation"):
        read(tmp_path, write(frame, tmp_path, form), design={} if role == "id" else {role: role})


@pytest.mark.parametrize("ids", [["1e+05", "1.2e+07"], ["12E34", "1E5"]])
def test_ids_that_only_look_like_it_are_kept(ids, tmp_path):
    frame = survey(id=[*ids, *map(str, range(N - 2))])
    assert list(read(tmp_path, write(frame, tmp_path, "csv")).sample.unit_ids) == list(frame.id)


def test_long_ids_whose_last_digits_are_all_zero_warn(tmp_path):
    for last, warns in (("000", True), ("007", False)):
        frame = survey(id=[f"{10**14 + 37 * row}{last}" for row in range(N)])
        assert bool(read(tmp_path, write(frame, tmp_path, "csv")).doubts) == warns


def test_ids_that_lost_their_zeros_since_the_last_wave_warn(tmp_path):
    padded = survey(id=lambda frame: frame.id.map("{:03}".format))
    gate(tmp_path, write(padded, tmp_path, "csv", "w1"))
    assert "99 ids match those of the wave w1" in read(tmp_path, write(survey(), tmp_path, "xlsx", "w2")).doubts[0]
    assert read(tmp_path, write(padded, tmp_path, "xlsx", "w2")).doubts == []


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_product_codes_are_not_taken_for_dates(form, tmp_path):
    codes = ["10.11.11", "10.12.10", "10.13.14"]
    found = read(tmp_path, write(survey(x=cycle(*codes)), tmp_path, form), BY_X | {"domain": "x != '10.13.14'"})
    assert (levels(found), found.rows.parts[0].in_cell, found.doubts) == (codes, 80, [])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["2009.11.11", "2009.12.19"], None),
        (["01-02-03", "13-02-04"], None),
        (["10.11.1130", "13.11.1250"], None),
        (["01.02.2026", "31.01.2026"], ["2026-01-31", "2026-02-01"]),
    ],
)
def test_only_what_is_surely_a_date_is_respelt_for_a_cell(written, expected, tmp_path):
    assert levels(read(tmp_path, write(survey(x=cycle(*written)), tmp_path, "csv"), BY_X)) == (expected or written)


@pytest.mark.parametrize(("form", "made"), [("csv", "Oct-19"), ("csv", "04-Jan"), ("xlsx", pd.Timestamp("2019-10-01"))])
def test_size_classes_that_a_spreadsheet_made_dates_warn(form, made, tmp_path):
    found = read(tmp_path, write(survey(x=cycle(made, "20-49", "50+")), tmp_path, form), BY_X)
    assert "turned 1 code into dates" in found.doubts[0]


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_none_among_counts_is_an_answer(form, tmp_path):
    data = write(survey(x=cycle("None", "1", "2", "3")), tmp_path, form)
    found = read(tmp_path, data, SHARES)
    assert (levels(found), bool(found.doubts)) == (["1", "2", "3", "None"], form in ("csv", "dat", "xlsx"))
    assert "None was read as missing in 30 rows" in read(tmp_path, data, TOTAL | {"of": "x"}).doubts[0]
    mended = read(tmp_path, data | {"derive": {"x": "where(x == 'None', 0, x)"}}, TOTAL | {"of": "x"})
    assert (list(mended.sample.frame.x), mended.doubts) == (cycle(0, 1, 2, 3), [])


@pytest.mark.parametrize(
    ("written", "option", "expected"),
    [
        (("None", "0", "1"), {}, ["0", "1"]),
        (("None", "1", "2"), {"missing_codes": {"x": ["None"]}}, ["1", "2"]),
        (("None", "1", "2"), {"missing_text": ["NA"]}, ["1", "2", "None"]),
        (("None", "Some", "All"), {}, ["All", "None", "Some"]),
    ],
)
def test_none_raises_no_doubt_where_the_file_or_the_spec_settles_it(written, option, expected, tmp_path):
    found = read(tmp_path, write(survey(x=cycle(*written)), tmp_path, "csv") | option, SHARES)
    assert (levels(found), found.doubts) == (expected, [])


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_the_markers_of_survey_software_are_missing(form, tmp_path):
    found = read(
        tmp_path, write(survey(x=cycle("farm", "##N/A##", "shop", "---", "\\N", ".a")), tmp_path, form), SHARES
    )
    assert (levels(found), any("missing in 80 rows" in note for note in found.table.notes)) == (["farm", "shop"], True)


@pytest.mark.parametrize(
    ("form", "codes", "warns"),
    [
        ("tab", (1, 2, -999999999), True),
        ("dta", (1, 2, -99), True),
        ("csv", ("farm", "shop", "-77"), True),
        ("parquet", (11, 12, 99999), True),
        ("csv", (-1, 0, 1), False),
        ("csv", (11, 53, 99), False),
        ("csv", tuple(range(-10, 10)), False),
    ],
)
def test_a_code_for_no_answer_warns_among_cells(form, codes, warns, tmp_path):
    data = write(survey(x=cycle(*codes)), tmp_path, form)
    assert bool(read(tmp_path, data, BY_X).doubts) == warns
    assert read(tmp_path, data | {"missing_codes": {"x": [codes[-1]]}}, BY_X).doubts == []


@pytest.mark.parametrize("form", ["dta", "sav"])
def test_a_code_whose_label_changed_since_the_last_wave_warns(form, tmp_path):
    def wave(name, labels):
        writer = pyreadstat.write_dta if form == "dta" else pyreadstat.write_sav
        writer(
            survey(x=cycle(1, 2, 3, 4)),
            tmp_path / f"{name}.{form}",
            variable_value_labels={"x": dict(enumerate(labels, 1))},
        )
        return f"{name}.{form}"

    gate(tmp_path, wave("w1", REGIONS), BY_X)
    assert "the codes 1 and 2" in read(tmp_path, wave("w2", ["East", "North", "South", "West"]), BY_X).doubts[0]
    assert read(tmp_path, wave("w2", ["1. NORTH", "East ", "Sóuth", "West", "Abroad"]), BY_X).doubts == []


def test_a_sas_catalog_gives_the_labels(tmp_path):
    """ReadStat wrote these two files. The catalog's offsets were then corrected, since its writer miscounts them."""
    folder, table = ROOT / "tests" / "files" / "cases" / "sas-catalog", TOTAL | {"of": "hours", "by": ["region", "sex"]}
    data = {"path": str(folder / "d.sas7bdat"), "catalog": str(folder / "formats.sas7bcat")}
    run = gate(tmp_path, data, table, design={})
    assert "hours: 88 (3 rows) is labelled 'Refused'" in run.summary["validation"]["warnings"][0]
    assert all(words in (run.folder / "report.html").read_text("utf-8") for words in ("2 = East", "F = Female"))
    with pytest.raises(InputError, match="no SAS catalog"):
        read(tmp_path, data | {"catalog": data["path"]}, table, design={})


STRATIFIED = {"weight": "w", "strata": "region", "fpc": "size"}
MEAN = TOTAL | {"statistic": "mean"}


@pytest.mark.parametrize(
    ("columns", "design", "table", "words"),
    [
        (
            {"size": 35},
            STRATIFIED,
            MEAN,
            "In 4 strata of 4, the weights imply a population of 6,022, and the fpc one of 140",
        ),
        ({"size": 40, "w": 3.0}, STRATIFIED, MEAN, "standard errors are too small"),
        ({"size": 30, "w": 1.6}, STRATIFIED, TOTAL, None),
        ({"size": 0.86}, STRATIFIED, MEAN, "standard errors are too small"),
        ({"size": np.repeat([1500, 1500, 1500, 35], 30)}, STRATIFIED, MEAN, "In 1 stratum of 4"),
        ({"size": 1500, "w": 1.0}, STRATIFIED, TOTAL, "totals are too small"),
        ({"all": np.repeat([0, 1], 60)}, {"weight": "w", "certainty": "all"}, MEAN, "and certainty one of 60"),
        ({}, {"weight": "w", "population_size": 200}, MEAN, "population_size is 200"),
        ({"w": 0.02}, {"weight": "w"}, TOTAL, "inclusion probabilities"),
        ({"size": 1500, "w": 1.0}, STRATIFIED, MEAN, None),
        ({"size": 900}, STRATIFIED, TOTAL, None),
        ({"size": 8, "psu": cycle(1, 2, 3, 4, 5)}, STRATIFIED | {"psu": "psu"}, TOTAL, None),
    ],
)
def test_a_design_that_contradicts_itself_warns(columns, design, table, words, tmp_path):
    doubts = read(tmp_path, write(survey(**columns), tmp_path, "parquet"), table, design=design).doubts
    assert [words in doubt for doubt in doubts] == [True] * bool(words), doubts


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("apistrat", {"strata": "stype", "fpc": "fpc"}),
        ("apiclus1", {"psu": "dnum", "fpc": "fpc"}),
        ("apiclus2", {"psu": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]}),
        ("apiclus2", {"psu": "dnum", "fpc": "fpc1"}),
    ],
)
def test_real_designs_do_not(name, design, tmp_path):
    data = write(load(name), tmp_path, "csv") | {"unit_id": "snum"}
    assert read(tmp_path, data, TOTAL | {"of": "api00"}, design={"weight": "pw", **design}).doubts == []
