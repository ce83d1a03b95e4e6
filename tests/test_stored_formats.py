"""What each format version stored still opens. The folders under tests/stored are never regenerated."""

import json
import shutil

import pytest

from prefect_survdiag.flows import run_gate
from support import ROOT
from survdiag import StoreError
from survdiag.report.spreadsheets import read_decisions
from survdiag.store.runs import RunStore


@pytest.fixture(params=sorted((ROOT / "tests" / "stored").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_the_spec_the_run_and_the_ledger_still_serve(stored, cli):
    (old,) = RunStore(stored / "runs").runs()
    assert [run["verdict"] for run in json.loads(cli("history", stored / "runs", "--json")[1])] == ["fail"]
    assert read_decisions(old.folder / "flagged_units.xlsx") == (old.summary.run, [])
    new = run_gate(stored / "spec.toml", out=stored / "runs", wave="wave2")
    assert (new.verdict, new.summary["models"][0]["accepted"]) == ("pass", 1)
    assert new.summary["waves"]["turnover"]["score"].keys() == {"recurring"}
    written = json.loads((old.folder / "summary.json").read_text())
    assert old.summary.model_dump(mode="json", exclude_unset=True) == written
    assert written.keys() <= new.summary.keys()
    assert written["models"][0].keys() <= new.summary["models"][0].keys()
    assert cli("review", "reopen", old.folder, "--finding", "1", "--reason", "Again")[0] == 0
    assert run_gate(stored / "spec.toml", out=stored / "runs", wave="wave2").verdict == "fail"


def test_a_later_version_is_refused(stored):
    (path,) = stored.rglob("summary.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 999}))
    with pytest.raises(StoreError, match="later survdiag"):
        RunStore(stored / "runs").runs("spec")
