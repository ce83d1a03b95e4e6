"""Which files the watcher announces. No server is needed for that."""

import os
import time

import pytest

from prefect_survdiag.flows import inbox, run_gate
from prefect_survdiag.schemas.loading import load_spec
from support import project, schools


@pytest.fixture
def watch(tmp_path):
    (tmp_path / "inbox").mkdir()
    spec = project(
        tmp_path,
        "[diagnostics]\nskip = ['forward_search', 'influence', 'classical']\n"
        "[inbox]\npath = 'inbox'\nsettle_seconds = 0.05\n",
    )
    schools().to_csv(tmp_path / "inbox" / "q1.csv", index=False)
    return lambda: list(inbox.due_files(load_spec(spec)))


def test_temporary_files_and_copies_are_ignored(watch, tmp_path):
    for name in (".q2.csv", "~$q2.xlsx", "q2.csv.part", "q2.TMP", "q2.csv~"):
        (tmp_path / "inbox" / name).write_text("half")
    (tmp_path / "inbox" / "q1 copy.csv").write_bytes((tmp_path / "inbox" / "q1.csv").read_bytes())
    (tmp_path / "inbox" / "folder").mkdir()
    assert watch() == ["q1.csv"]


def test_a_file_that_is_still_growing_waits(watch, tmp_path, monkeypatch):
    sleep = time.sleep
    with monkeypatch.context() as patch, (tmp_path / "inbox" / "q1.csv").open("ab", buffering=0) as file:
        patch.setattr(time, "sleep", lambda seconds: (file.write(b"\n"), sleep(seconds)))
        assert watch() == []
    assert watch() == ["q1.csv"]


def test_a_marker_can_say_when_a_file_is_whole(watch, tmp_path):
    with (tmp_path / "spec.toml").open("a") as spec:
        spec.write("marker = '.done'")
    assert watch() == []
    (tmp_path / "inbox" / "q1.csv.done").touch()
    assert watch() == ["q1.csv"]
    time.sleep(0.05)
    (tmp_path / "inbox" / "q1.csv").write_text("half of a new file, with an old date")
    os.utime(tmp_path / "inbox" / "q1.csv", (0, 0))
    assert watch() == []


def test_a_wave_is_announced_until_it_has_a_run_and_again_when_anything_changes(watch, tmp_path, monkeypatch, cli):
    spec, wave = tmp_path / "spec.toml", tmp_path / "inbox" / "q1.csv"
    assert (watch(), watch()) == (["q1.csv"], [])
    monkeypatch.setattr(inbox, "REPEAT_SECONDS", 0)
    assert watch() == ["q1.csv"]
    changes = [
        lambda: schools(miskeyed=True).to_csv(wave, index=False),
        lambda: cli("review", "accept", spec, "1622", "--reason", "Checked"),
        lambda: spec.write_text("seed = 1\n" + spec.read_text()),
        lambda: wave.write_text("not a survey"),
    ]
    for change in changes:
        run_gate(spec, wave)
        (tmp_path / "survdiag-runs" / ".inbox" / "spec.json").write_text("damaged")
        assert watch() == []
        change()
        assert watch() == ["q1.csv"]
    assert run_gate(spec, wave).summary["status"] == "refused"
    assert watch() == []
