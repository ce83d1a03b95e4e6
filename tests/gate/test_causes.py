"""One entry for each cause, and decisions by unit and column."""

import json

import numpy as np
import openpyxl
import pytest

from builders import changed, failing_rows, findings, firms, households, table
from survdiag.gate.causes import Cause
from survdiag.gate.finding import Finding

BOTH = "statistic = 'total'\nof = 'y'\n[[estimates]]\nname = 'staff'\nstatistic = 'total'\nof = 'x'"
WRONG = changed(firms(year=1), 7, y=lambda v: v * 200, x=lambda v: v * 20)


@pytest.fixture
def blocked(tmp_path):
    """A series, and its run in which one firm is wrong in two columns."""
    series = table(tmp_path, BOTH)
    series.release("y0", firms())
    return series, series.gate("y1", WRONG)


def open_columns(run):
    return sorted(run.flagged.query("above_cut")["driver"])


def test_accepting_a_firm_s_sales_does_not_accept_its_staff(blocked, cli):
    series, run = blocked
    assert (open_columns(run), run.summary["to_check"]) == (["x", "y"], 1)
    assert "Did you mean 'y'" in cli("review", "accept", run.folder, "f7", "--column", "Y", "--reason", "Typo")[2]
    assert "goes with unit ids" in cli("review", "accept", run.folder, "--all", "--column", "y", "--reason", "No")[2]
    for decision, column, left in [("accept", "y", ["x"]), ("accept", "x", []), ("reopen", "y", ["y"])]:
        assert cli("review", decision, run.folder, "f7", "--column", column, "--reason", "Phoned")[0] == 0
        assert open_columns(series.gate("y1", WRONG)) == left
    cli("review", "reopen", run.folder, "f7", "--reason", "The wrong firm")
    assert open_columns(series.gate("y1", WRONG)) == ["x", "y"]


def test_accepting_a_unit_accepts_what_it_was_blamed_for_and_no_later_error(blocked, cli):
    series, sales_alone = blocked[0], changed(firms(year=1), 7, y=lambda v: v * 200)
    cli("review", "accept", series.gate("y1", sales_alone).folder, "f7", "--reason", "A large order")
    (line,) = (series.spec.parent / "survdiag-runs" / "reviews.jsonl").read_text().splitlines()
    assert json.loads(line)["column"] == "y"
    assert open_columns(series.gate("y1", WRONG)) == ["x"]


def test_a_line_of_the_workbook_decides_its_own_column(blocked, cli, tmp_path):
    series, run = blocked
    book = openpyxl.load_workbook(run.folder / "flagged_units.xlsx")
    sheet = book["Review list"]
    place = {cell.value: cell.column for cell in sheet[1]}
    line = next(row for row in (2, 3) if sheet.cell(row, place["driver"]).value == "x")
    sheet.cell(line, place["decision"], "accept"), sheet.cell(line, place["decision_reason"], "They hired")
    book.save(tmp_path / "filled.xlsx")
    assert cli("review", "import", tmp_path / "filled.xlsx", series.spec)[0] == 0
    assert open_columns(series.gate("y1", WRONG)) == ["y"]


@pytest.mark.parametrize("factor", [0, 12, np.nan], ids=["zero", "dozens", "blank"])
def test_a_fault_of_one_cell_is_one_decision_however_many_tables_it_moves(factor, tmp_path, cli):
    def census(year):
        return firms(year=year).assign(sector=lambda d: [f"s{k % 8}" for k in d.index])

    tables = (f"name = '{kind}'\nstatistic = '{kind}'\nof = 'y'\nby = 'sector'" for kind in ("mean", "total"))
    series = table(tmp_path, "\n[[estimates]]\n".join(["statistic = 'total'\nof = 'y'", *tables]))
    series.release("y0", census(0))
    wrong = changed(census(1), range(3, 600, 8), y=lambda v: v * factor)
    run = series.gate("y1", wrong)
    assert ([found["finding"] for found in findings(run)], len(run.summary["reasons"])) == (["F1"], 1)
    assert (run.summary["to_check"] <= 5, failing_rows(run) <= set(range(3, 600, 8))) == (True, True)
    assert "Recorded 1 decision." in cli("review", "accept", run.folder, "--all", "--reason", "A strike")[1]
    assert series.gate("y1", wrong).verdict == "pass"


def test_accepting_the_examples_of_a_fault_of_the_file_does_not_accept_it(tmp_path, cli):
    series, coded = table(tmp_path, "statistic = 'mean'\nof = 'y'"), changed(households(0), range(0, 3000, 9), y=99_999)
    run = series.gate("w", coded)
    assert (run.summary["to_check"], failing_rows(run)) == (5, set(range(0, 3000, 9)))
    cli("review", "accept", run.folder, *run.flagged.query("above_cut").unit_id, "--reason", "Seen")
    assert series.gate("w", coded).verdict == "fail"
    assert "Recorded 1 decision." in cli("review", "accept", run.folder, "--finding", "1", "--reason", "Real")[1]
    assert series.gate("w", coded).verdict == "pass"


def test_a_key_is_a_rule_and_what_it_is_about_whatever_the_words():
    def key(**keys):
        return Cause((Finding(**{"rule": "change.blank_share", "column": "pay"} | keys),)).key

    # Ledgers hold this very key.
    assert key(sentence="One wording.") == key(sentence="Another.", surprise=3) == "change.blank_share-7beabc16261f"
    assert len({key(), key(column="tax"), key(by="region", cell="North"), key(rule="change.level")}) == 4


def test_a_lost_cell_and_the_shares_that_it_shifts_are_one_cause(tmp_path):
    series = table(tmp_path, "statistic = 'total'\nof = 'y'\nby = 'region'")
    series.release("y0", households(0))
    run = series.gate("y1", households(1).query("region != 'r3'"))
    assert [(found["rule"], found["severity"]) for found in findings(run)] == [("fact.lost_cell", "fail")]
