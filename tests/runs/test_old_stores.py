"""Stores that earlier releases wrote gain a register, and what stood released still stands."""

import json
import shutil
import tarfile

import pytest

from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks.job import Job
from releasing import incomes, without_pages
from support import ROOT
from survdiag.store import places

RELEASES = ("3f0d616", "a26c457", "bfb3893")


@pytest.fixture
def opened(tmp_path, monkeypatch):
    without_pages(monkeypatch)
    with tarfile.open(ROOT / "tests" / "stored" / "without_register" / "stores.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return lambda release: monkeypatch.chdir(tmp_path / release) or tmp_path / release


def released(folder, cli):
    files = sorted(path.relative_to(folder).as_posix() for path in folder.glob("?/*.csv"))
    return [name for name in files if cli("status", "spec.toml", name)[0] == 0]


@pytest.mark.parametrize("release", RELEASES)
def test_status_the_baseline_and_the_decisions_are_as_that_release_had_them(opened, cli, release):
    folder = opened(release)
    expected, before = json.loads((folder / "expected.json").read_text()), set(folder.rglob("*"))
    assert [run.summary.wave for run in Job("spec.toml", "any").released_runs()] == ["q1", "q2", "q3"]
    assert set(folder.rglob("*")) == before
    assert released(folder, cli) == expected["released"]
    assert len(list(folder.glob("runs/_register/*/0*.json"))) == 1
    incomes(6).to_csv("q6.csv", index=False)
    run = run_gate("spec.toml", "q6.csv")
    assert (run.verdict, run.summary["basis"]["compared_with"]) == ("pass", expected["baseline"])
    assert cli("review", "reopen", "spec.toml", "2005", "--wave", "q2", "--reason", "Wrong form")[0] == 0
    assert released(folder, cli) == ["a/q3.csv", "b/q1.csv"]
    assert not (folder / "release" / "q2").exists()


def test_an_old_release_folder_gains_manifests_and_can_then_be_made_again(opened, cli):
    folder = opened("bfb3893")
    status, out, _ = cli("reconcile", "spec.toml")
    # That release let q3's first file stand again when its correction was withdrawn, and did not hand it over.
    assert (status, "q3 stands released, but the store has no copy" in out) == (1, True)
    run_gate("spec.toml", "a/q3.csv")
    shutil.rmtree(folder / "release")
    assert cli("reconcile", "spec.toml")[0] == 0
    assert (folder / "release" / "q1" / "q1.csv").read_bytes() == (folder / "b" / "q1.csv").read_bytes()
    assert [path.parent.name for path in sorted(folder.glob("release/*/survdiag-manifest.json"))] == ["q1", "q2", "q3"]


def test_runs_that_an_earlier_release_stores_later_are_never_pruned_and_reconcile_takes_them_in(opened, cli):
    folder = opened("3f0d616")
    shutil.move(folder / "runs" / "q3", folder / "aside")
    assert "a/q3.csv" not in released(folder, cli)
    shutil.move(folder / "aside", folder / "runs" / "q3")
    cli("prune", "spec.toml", "--older-than", "0")
    assert "taken in 1 stored run" in cli("reconcile", "spec.toml")[1]
    assert "a/q3.csv" in released(folder, cli)


def test_status_answers_from_an_old_store_that_cannot_be_written(opened, cli, monkeypatch):
    def read_only(*arguments):
        raise OSError(30, "Read-only file system")

    opened("a26c457")
    monkeypatch.setattr(places, "write", read_only)
    assert [cli("status", "spec.toml", name)[0] for name in ("a/q1.csv", "b/q1.csv")] == [1, 0]
