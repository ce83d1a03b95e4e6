"""Runs, ledgers and workbooks from before findings had rule names. stored/keyed_findings/write.py describes them."""

import json
import shutil
import tarfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks.job import Job
from support import ROOT
from survdiag.store.runs import LEDGER, RunStore

ACCEPTED = [
    *("unit", "left", "copies", "codes", "batch", "blanks", "zeros", "level", "level_of_a_cell", "shuffled", "stale"),
    *("weight_total", "lost_cell", "new_cell", "swapped_labels", "blank_batch", "repeated", "limits", "control"),
    *("level_and_unit", "level_and_codes", "level_and_batch", "weights_and_copies", "two_columns", "two_cells"),
    *("first_codes", "first_group", "first_weights", "first_blanks_and_unit"),
]


@dataclass(frozen=True)
class Case:
    folder: Path

    @property
    def spec(self):
        return self.folder / "spec.toml"

    @property
    def data(self):
        return self.folder / "wave4.csv"

    @property
    def runs(self):
        return self.folder / "runs"

    @property
    def old_run(self):
        return next(run for run in RunStore(self.runs).runs() if run.summary.wave == "wave4")

    def rerun(self):
        return run_gate(self.spec, self.data, self.runs)

    def keep_decisions(self, *, units=False, saying=None):
        """Leave in the ledger only those on `units`, and those on findings whose sentence is `saying` something."""
        sentences = {name: finding.summary for name, (_, finding) in self.old_run.summary.whole_findings.items()}

        def is_kept(line):
            sentence = sentences.get(json.loads(line)["finding"])
            return units if sentence is None else saying is not None and saying in sentence

        ledger = self.runs / LEDGER
        ledger.write_text("".join(filter(is_kept, ledger.read_text().splitlines(keepends=True))))


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores")
    with tarfile.open(ROOT / "tests" / "stored" / "keyed_findings" / "stores.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def opened(stores, tmp_path):
    def open_case(name):
        case = Case(shutil.copytree(stores / name, tmp_path / name))
        if not name.startswith("first"):
            shutil.copytree(stores / "history", case.runs, dirs_exist_ok=True)
        return case

    return open_case


def blocking_columns(run):
    findings = [*run.record.findings, *(finding for part in run.record.parts for finding in part.findings)]
    return {finding.column for finding in findings if finding.is_open and finding.severity == "fail"}


def units_to_check(run):
    return set(run.flagged["unit_id"][run.flagged["above_cut"]])


@pytest.mark.parametrize("name", ACCEPTED)
def test_a_file_whose_findings_were_all_accepted_passes_again(opened, name):
    run = opened(name).rerun()
    assert run.verdict == "pass", run.summary["headline"]


@pytest.mark.parametrize("name", ["unit", "level", "blanks", "weight_total", "lost_cell", "limits", "first_codes"])
def test_it_is_the_ledger_that_lets_the_file_through(opened, name):
    case = opened(name)
    case.keep_decisions()
    assert case.rerun().verdict == "fail"


def test_an_accepted_finding_does_not_hold_for_another_file(opened):
    case = opened("level")
    pd.read_csv(case.data).iloc[1:].to_csv(case.data, index=False)
    assert blocking_columns(case.rerun()) == {"sales"}


@pytest.mark.parametrize("name", ["level_and_unit", "first_blanks_and_unit"])
def test_a_unit_that_was_not_accepted_still_blocks_and_is_listed(opened, name):
    case = opened(name)
    case.keep_decisions(saying="sales")
    run = case.rerun()
    assert run.verdict == "fail"
    assert units_to_check(run) == {"17"}
    assert not any(finding.is_open for finding in run.record.findings)


@pytest.mark.parametrize(
    ("name", "accepted", "column"),
    [
        ("level_and_unit", None, "sales"),
        ("two_columns", "sales", "wages"),
        ("two_columns", "wages", "sales"),
        ("two_columns", "slope of staff", "sales"),
        ("two_cells", "wages", "survey weight"),
    ],
)
def test_a_finding_that_was_not_accepted_still_blocks(opened, name, accepted, column):
    case = opened(name)
    case.keep_decisions(units=True, saying=accepted)
    assert column in blocking_columns(case.rerun())


def test_each_limit_needs_its_own_decision(opened):
    case = opened("limits")
    case.keep_decisions(saying="Missing values")
    run = case.rerun()
    assert run.verdict == "fail"
    assert "weight total" in run.summary["headline"]


def test_an_old_decision_can_be_reopened(opened, cli):
    case = opened("level")
    assert cli("review", "reopen", case.old_run.folder, "--finding", "F1", "--reason", "Again")[0] == 0
    assert case.rerun().verdict == "fail"


def test_what_stood_released_still_stands(opened, cli):
    case = opened("level")
    assert cli("status", case.spec, case.data, "--out", case.runs)[0] == 0
    released = RunStore(case.runs).runs()[-1]
    assert Job(case.spec, case.data, case.runs).settings_sha256 == released.summary.settings_sha256


def test_old_runs_serve_as_history(opened):
    case = opened("weight_total")
    honest = pd.read_csv(case.data).assign(w=lambda rows: rows.w / 2)
    run = run_gate(case.spec, honest, case.runs, "wave5")
    basis = run.record.basis
    assert run.verdict == "pass"
    assert (basis.compared_with, basis.released_waves, basis.units_linked) == ("wave3", 3, True)
    typical = (honest.sales - honest.sales.median()).abs().idxmin()
    slipped = honest.assign(sales=honest.sales * np.where(honest.index == typical, 10, 1))
    run = run_gate(case.spec, slipped, case.runs, "wave5")
    assert units_to_check(run) == {str(honest.id[typical])}


def test_an_old_workbook_imports(opened, cli):
    case = opened("level_and_unit")
    case.keep_decisions()
    path = case.old_run.folder / "flagged_units.xlsx"
    workbook = openpyxl.load_workbook(path)
    for sheet in workbook:
        headings = [cell.value for cell in sheet[1]]
        if "decision" in headings:
            sheet.cell(2, headings.index("decision") + 1, "accept")
            sheet.cell(2, headings.index("decision_reason") + 1, "Confirmed")
    workbook.save(path)
    assert cli("review", "import", path, "--out", case.runs)[0] == 0
    assert case.rerun().verdict == "pass"


@pytest.mark.parametrize(
    ("name", "accepted"),
    [("level_and_codes", "sales"), ("level_and_batch", "sales"), ("weights_and_copies", "weight total")],
)
def test_units_that_were_not_accepted_still_block_within_an_accepted_column(opened, name, accepted):
    case = opened(name)
    case.keep_decisions(saying=accepted)
    run = case.rerun()
    assert run.verdict == "fail"
    assert units_to_check(run) & set(case.old_run.blamed["unit_id"])
