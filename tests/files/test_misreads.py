"""Small invented files that are easy to misread. Each gives its right result, or is refused with its cause."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import survdiag
from prefect_survdiag.flows import run_gate
from prefect_survdiag.schemas.loading import parse_spec
from support import QUICK, ROOT, close
from survdiag.io.codebook import no_answers

CASES = ROOT / "tests" / "files" / "cases"


@pytest.fixture
def gate(tmp_path):
    """Run a case's spec, or a spec's own text, after some replacements."""

    def run(case, *changes, folder=None):
        path = CASES / (case if "/" in case else f"{case}/spec.toml")
        text = case if folder else path.read_text(encoding="utf-8")
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        out = tmp_path / f"runs{len(list(tmp_path.glob('runs*')))}"
        return run_gate(parse_spec(text + "\n" + QUICK, folder=folder or path.parent, name="case"), out=out)

    return run


def said(run):
    validation = run.summary["validation"]
    return " ".join([*(r["message"] for r in run.summary["reasons"]), *validation["inferred"], *run.summary["design"]])


def failing_rows(run):
    return sorted(run.flagged.query("severity == 'fail'")["row"])


def estimates(run):
    return [[row["estimate"], row["std_error"]] for row in run.summary["models"][0]["coefficients"]]


@pytest.mark.parametrize(
    ("case", "state", "assessed", "words"),
    [
        ("blank-subsample-weight", "Passed", 36, ""),
        ("cport-and-por", "Refused", None, "is a SAS CPORT file"),
        ("cport-and-por/por.toml", "Passed", 60, ""),
        ("date-spelling", "Passed", 60, ""),
        ("domain-absent-level", "Warned", 81, "No row has g = 'suoth'.*Did you mean 'south'"),
        ("file-in-parts", "Passed", 60, "Stacked 3 parts"),
        ("file-in-parts/zip.toml", "Passed", 60, "Stacked 2 parts"),
        ("float32-id", "Refused", None, "its last digits are lost"),
        ("hierarchical-fixed", "Refused", None, "several record types.*record_type"),
        ("label-rows-under-header", "Refused", None, "skip_rows = 1"),
        ("mostly-unassessed", "Warned", 48, "192 rows of 240 unassessed"),
        ("nominal-as-number", "Passed", 60, r"write C\(reg\)"),
        ("replicate-report", "Refused", None, "also matches rep, with no number"),
        ("two-strata-columns", "Passed", 120, "6 strata"),
        ("xpt-nul-padding", "Passed", 62, ""),
        ("yes-no-currency", "Refused", None, r"I\(y == 'Yes'\)"),
        ("yes-no-currency/money.toml", "Passed", 60, ""),
    ],
)
def test_each_case_gives_its_right_result(gate, case, state, assessed, words):
    run = gate(case)
    assert (run.state, run.record.basis and run.record.basis.rows_assessed) == (state, assessed)
    assert pd.Series([" ".join([said(run), *run.private_errors])]).str.contains(words).all()


@pytest.mark.parametrize(
    ("case", "read", "wrong"),
    [
        ("binary-minus-one", pd.read_csv, "y == -1"),
        ("code-in-most-rows", pd.read_csv, "y == 99999999"),
        ("label-inapplicable", lambda path: pyreadstat.read_dta(path)[0], "y == -1"),
        ("na-category", pd.read_csv, "y > 1000"),
        ("utf8-old-dta", lambda path: pyreadstat.read_dta(path)[0], "y > 1000"),
    ],
)
def test_what_once_hid_an_error_now_lists_its_rows(gate, case, read, wrong):
    run, frame = gate(case), read(min((CASES / case).glob("d.*")))
    assert (run.state, failing_rows(run)) == ("Blocked", list(frame.query(wrong).index + 1))


@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("hierarchical-fixed", ("[design]", 'record_type = { rt = "P" }\n[design]')),
        ("label-rows-under-header", ("[design]", "skip_rows = 1\n[design]")),
        ("yes-no-currency", ('"y ~ x"', "\"I(y == 'Yes') ~ x\"")),
    ],
)
def test_the_remedy_that_a_refusal_names_works(gate, case, changes):
    assert gate(case, *changes).record.basis.rows_assessed == 60


def test_na_among_other_codes_in_a_text_file_warns(gate):
    assert "missing_text = []" in said(gate("na-category", "d.parquet", "d.csv"))
    assert gate("na-category", '"d.parquet"', '"d.csv"\nmissing_text = []').state == "Blocked"


def test_replicates_are_counted_and_described(gate):
    run = gate("replicate-report", "rep.*", r"rep\d+")
    assert ("12 sdr replicate weights" in said(run), "2 negative" in said(run)) == (True, True)
    assert "11" in gate("replicate-report", "rep.*", r"rep\d+", "count = 12", "count = 11").summary["headline"]
    listed = str(["rep", *(f"rep{k}" for k in range(1, 12))])
    assert gate("replicate-report", "'rep.*'", listed).state == "Refused"


def test_signs_that_every_cell_has_are_dropped(gate):
    frame = pd.read_csv(CASES / "yes-no-currency" / "d.csv")
    spend = frame.spend.str.replace("[$,]", "", regex=True).astype(float)
    fit = survdiag.fit("spend ~ x", frame.assign(spend=spend), survdiag.Design(weight="w"))
    close(estimates(gate("yes-no-currency/money.toml")), fit.coefficients[["estimate", "std_error"]])


def test_a_blank_weight_inside_the_domain_is_refused_unless_it_is_declared(gate):
    everyone = ('domain = "not missing(w)"', "")
    assert "blank_weight" in gate("blank-subsample-weight", *everyone).summary["headline"]
    declared = gate("blank-subsample-weight", *everyone, "[design]", '[design]\nblank_weight = "zero"')
    close(estimates(declared), estimates(gate("blank-subsample-weight")))


RNG = np.random.default_rng(5)
SURVEY = pd.DataFrame(
    {"id": np.arange(60), "psu": 1 + np.arange(60) % 6, "x": RNG.normal(9, 2, 60).round(2), "w": 25.0}
)
SURVEY["y"] = (3 * SURVEY.x + RNG.normal(size=60)).round(2)
DAYS = pd.Series(pd.date_range("2026-01-02", periods=60, freq="3D"))
TEXT = "[data]\npath = 'd.csv'\nunit_id = 'id'\n[design]\nweight = 'w'\n[[models]]\nformula = 'y ~ x'\n"


def spelt(pattern):
    return lambda path: SURVEY.assign(visit=DAYS.dt.strftime(pattern)).to_csv(path, index=False)


def typed(write, days=DAYS, **options):
    return lambda path: write(SURVEY.assign(visit=days), path, **options)


SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d %B %Y", "%d-%b-%y"]
SPELLINGS += ["%b %d, %Y", "%d%b%Y", "%Y-%m-%dT00:00:00", "%m/%d/%Y 12:00 AM"]
DATED = {
    **{pattern: ("csv", spelt(pattern)) for pattern in SPELLINGS},
    "Excel's serials": ("csv", typed(pd.DataFrame.to_csv, (DAYS - pd.Timestamp("1899-12-30")).dt.days, index=False)),
    "Parquet timestamps": ("parquet", typed(pd.DataFrame.to_parquet)),
    "Parquet dates": ("parquet", typed(pd.DataFrame.to_parquet, DAYS.dt.date)),
    "Excel": ("xlsx", typed(pd.DataFrame.to_excel, index=False)),
    "Stata days": ("dta", typed(pd.DataFrame.to_stata, convert_dates={"visit": "td"})),
    "Stata clock": ("dta", typed(pd.DataFrame.to_stata, convert_dates={"visit": "tc"})),
    "SPSS": ("sav", typed(pyreadstat.write_sav, DAYS.dt.date)),
    "SAS": ("xpt", typed(pyreadstat.write_xport, DAYS.dt.date)),
}


@pytest.mark.parametrize("form", DATED)
def test_dates_give_one_result_in_every_spelling_and_format(gate, tmp_path, form):
    suffix, write = DATED[form]
    write(tmp_path / f"d.{suffix}")
    run = gate(
        TEXT + "domain = \"visit >= '2026-03-04'\"", "d.csv", f"d.{suffix}", "~ x", "~ I(visit)", folder=tmp_path
    )
    frame = SURVEY.assign(day=(DAYS - pd.Timestamp("1960-01-01")).dt.days, late=DAYS >= "2026-03-04")
    expected = survdiag.fit("y ~ day", frame, survdiag.Design(weight="w"), domain="late")
    assert run.record.basis.rows_assessed == 39
    close(estimates(run), expected.coefficients[["estimate", "std_error"]])


def test_dates_whose_day_and_month_could_be_either_are_refused_until_the_spec_says(gate, tmp_path):
    SURVEY.assign(visit=[f"0{1 + k % 2}/0{1 + k % 6}/2026" for k in range(60)]).to_csv(tmp_path / "d.csv", index=False)
    spec = TEXT + "domain = \"visit >= '2026-02-01'\""
    assert "day and month cannot be told apart" in gate(spec, folder=tmp_path).summary["headline"]
    runs = [gate(spec, "[design]", f"dates = '{first}_first'\n[design]", folder=tmp_path) for first in ("day", "month")]
    assert [run.record.basis.rows_assessed for run in runs] == [50, 30]


def test_parts_give_the_result_of_the_whole_however_they_come(gate, tmp_path):
    SURVEY.to_csv(tmp_path / "d.csv", index=False)
    SURVEY.assign(half=SURVEY.id // 30).to_parquet(tmp_path / "folder", partition_cols=["half"])
    SURVEY[:30].to_csv(tmp_path / "p9.csv", index=False)
    (tmp_path / "p10.csv.gz").write_bytes(gzip.compress(SURVEY[30:].iloc[:, ::-1].to_csv(index=False).encode()))
    with zipfile.ZipFile(tmp_path / "d.zip", "w") as archive:
        archive.writestr("a.csv", SURVEY[:30].to_csv(index=False))
        archive.writestr("b.csv", SURVEY[30:].to_csv(index=False, sep=";"))
    whole = estimates(gate(TEXT, folder=tmp_path))
    for path in ("'folder'", "'p*.csv*'", "['p9.csv', 'p10.csv.gz']", "'d.zip'"):
        close(estimates(gate(TEXT, "'d.csv'", path, folder=tmp_path)), whole, 1e-12)
    SURVEY[30:].drop(columns="psu").to_csv(tmp_path / "p11.csv", index=False)
    assert "differ: psu" in gate(TEXT, "'d.csv'", "'p*.csv'", folder=tmp_path).summary["headline"]


def test_a_part_serves_as_a_batch(gate, tmp_path):
    for part in range(6):
        rows = SURVEY[10 * part : 10 * part + 10]
        rows.assign(y=rows.y * (10 if part == 4 else 1)).to_csv(tmp_path / f"p{part}.csv", index=False)
    run = gate(TEXT, "'d.csv'", "'p*.csv'\nbatches = 'part'", folder=tmp_path)
    assert failing_rows(run) == list(range(41, 51))
    assert "one part" in run.summary["headline"], run.summary["headline"]


@pytest.mark.parametrize(
    "use", [("[[models]]", "psu = 'psu'\n[[models]]"), ("[[models]]", "strata = 'psu'\n[[models]]")]
)
def test_codes_that_differ_only_by_leading_zeros_never_count_twice_in_silence(gate, tmp_path, use):
    padded = SURVEY.psu.astype(str).mask(SURVEY.id >= 30, "0" + SURVEY.psu.astype(str))
    SURVEY.assign(psu=padded).to_csv(tmp_path / "d.csv", index=False)
    run = gate(TEXT, *use, folder=tmp_path)
    assert (run.verdict, "psu has 6 codes written in a second way" in said(run)) == ("warn", True)


def test_a_join_that_matches_few_rows_warns(gate, tmp_path):
    SURVEY.drop(columns="x").to_csv(tmp_path / "d.csv", index=False)
    SURVEY[["id", "x"]].assign(id=SURVEY.id + 45).to_csv(tmp_path / "more.csv", index=False)
    run = gate(TEXT + "[[data.join]]\npath = 'more.csv'\non = 'id'", folder=tmp_path)
    assert (run.verdict, "matches only 25% of the main file's rows" in said(run)) == ("warn", True)


def test_labels_that_mean_no_answer_are_told_from_answers():
    none = [
        "Inapplicable",
        "IAP",
        "NIU",
        "Not asked",
        "Don't know",
        "Weiß nicht",
        "Keine Angabe",
        "Ne sait pas",
        "Refus",
    ]
    none += ["No contesta", "Non risponde", "Não sabe", "Weet niet", "Vet ikke", "-8. Refused"]
    answers = ["No", "None", "Never", "Not at all", "Refuse collector", "Diapers", "Neither agree nor disagree", "Nein"]
    assert list(no_answers({str(code): label for code, label in enumerate(none + answers)}).values()) == none


def test_a_labelled_code_next_to_the_valid_range_does_not_pass(gate, tmp_path):
    frame = SURVEY.assign(x=(1 + SURVEY.id % 5).mask(SURVEY.id % 12 == 0, 6))
    pyreadstat.write_sav(frame, tmp_path / "d.sav", variable_value_labels={"x": {6: "Weiß nicht"}})
    run = gate(TEXT, "d.csv", "d.sav", folder=tmp_path)
    assert (run.verdict != "pass", "Weiß nicht" in " ".join(run.summary["validation"]["warnings"])) == (True, True)
