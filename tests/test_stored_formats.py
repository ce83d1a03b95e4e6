"""What each format version stored still opens. The folders under tests/stored are never regenerated."""

import json
import shutil

import pandas as pd
import pytest

from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks.job import Job
from support import ROOT
from survdiag import StoreError
from survdiag.report.spreadsheets import read_decisions
from survdiag.store.runs import RunStore


@pytest.fixture
def stored(tmp_path):
    """The first release's store. test_old_decisions.py opens those of the last release without rule names."""
    return shutil.copytree(ROOT / "tests" / "stored" / "v1", tmp_path / "stored")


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


def test_an_old_run_serves_as_history_and_its_settings_keep_their_digest(stored):
    """The stored run is marked as released. It has neither a profile nor a context."""
    (path,) = stored.rglob("summary.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"verdict": "warn"}))
    wave = pd.read_csv(stored / "wave1.csv")

    def verdict(frame):
        run = run_gate(stored / "spec.toml", frame, stored / "runs", "wave2")
        assert run.summary["basis"]["compared_with"] == "wave1"
        return run.verdict, run.summary["headline"]

    assert verdict(wave.assign(api00=wave.api00 + 5))[0] == "pass"
    assert "same records as the released wave wave1" in verdict(wave)[1]
    assert "weight total went" in verdict(wave.assign(pw=wave.pw * 10))[1]
    (stored / "runs" / "reviews.jsonl").unlink()
    assert Job(stored / "spec.toml").settings_sha256 == json.loads(path.read_text())["settings_sha256"]
