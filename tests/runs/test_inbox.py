"""Which files the watcher announces. No server is needed for that."""

import os
import time
from datetime import UTC, datetime

import pytest

from prefect_survdiag.flows import inbox, run_gate
from prefect_survdiag.flows.deadlines import missed
from prefect_survdiag.schemas.loading import load_spec
from support import QUICK, project, schools


@pytest.fixture
def look(tmp_path):
    (tmp_path / "inbox").mkdir()
    spec = project(tmp_path, QUICK + "[inbox]\npath = 'inbox'\nsettle_seconds = 0.05\n")
    schools().to_csv(tmp_path / "inbox" / "q1.csv", index=False)
    return lambda: inbox.look(load_spec(spec))


@pytest.fixture
def watch(look):
    return lambda: look()[0]


def add_to_spec(folder, text):
    with (folder / "spec.toml").open("a") as spec:
        spec.write(text)


def waiting(look):
    return {arrival.name: arrival.waits for arrival in look()[1]}


def test_temporary_files_are_ignored_and_a_copy_waits_its_turn(watch, tmp_path):
    for name in (".q2.csv", "~$q2.xlsx", "q2.csv.part", "q2.TMP", "q2.csv~"):
        (tmp_path / "inbox" / name).write_text("half")
    (tmp_path / "inbox" / "q1 copy.csv").write_bytes((tmp_path / "inbox" / "q1.csv").read_bytes())
    (tmp_path / "inbox" / "folder").mkdir()
    assert watch() == ["q1.csv"]
    run_gate(tmp_path / "spec.toml", tmp_path / "inbox" / "q1.csv")
    assert watch() == ["q1 copy.csv"]


def test_a_file_that_is_still_growing_waits(watch, tmp_path, monkeypatch):
    sleep = time.sleep
    with monkeypatch.context() as patch, (tmp_path / "inbox" / "q1.csv").open("ab", buffering=0) as file:
        patch.setattr(time, "sleep", lambda seconds: (file.write(b"\n"), sleep(seconds)))
        assert watch() == []
    assert watch() == ["q1.csv"]


def test_a_marker_can_say_when_a_file_is_whole(watch, look, tmp_path):
    add_to_spec(tmp_path, "marker = '.done'")
    assert watch() == []
    (tmp_path / "inbox" / "q1.csv.done").touch()
    assert watch() == ["q1.csv"]
    time.sleep(0.05)
    (tmp_path / "inbox" / "q1.csv").write_text("half of a new file, with an old date")
    os.utime(tmp_path / "inbox" / "q1.csv", (0, 0))
    time.sleep(0.1)
    assert waiting(look) == {"q1.csv": "it was written after its marker, which must be written again"}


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


def test_a_bad_file_that_comes_back_after_its_correction_is_gated_again(watch, tmp_path):
    spec, wave = tmp_path / "spec.toml", tmp_path / "inbox" / "q1.csv"
    verdicts = []
    for miskeyed in (True, False, True):
        schools(miskeyed=miskeyed).to_csv(wave, index=False)
        assert watch() == ["q1.csv"]
        verdicts.append(run_gate(spec, wave).verdict)
    assert (verdicts, watch()) == (["fail", "pass", "fail"], [])


def test_two_files_of_one_wave_do_not_keep_each_other_going(watch, tmp_path):
    schools(miskeyed=True).to_parquet(tmp_path / "inbox" / "q1.parquet")
    for name in watch():
        run_gate(tmp_path / "spec.toml", tmp_path / "inbox" / name)
    (tmp_path / "survdiag-runs" / ".inbox" / "spec.json").unlink()
    assert watch() == []


def test_a_refusal_before_the_file_is_parsed_still_counts_as_its_verdict(watch, tmp_path):
    add_to_spec(tmp_path, "[expectations]\nsuite = 'lost.json'")
    assert run_gate(tmp_path / "spec.toml", tmp_path / "inbox" / "q1.csv").summary["status"] == "refused"
    assert watch() == []


@pytest.mark.parametrize("marker", ["", "marker = '.done'"])
def test_a_date_in_the_future_or_a_new_mode_does_not_hold_a_file_back(watch, tmp_path, marker):
    add_to_spec(tmp_path, marker)
    wave = tmp_path / "inbox" / "q1.csv"
    os.utime(wave, (time.time() + 86_400,) * 2)
    if marker:
        (tmp_path / "inbox" / "q1.csv.done").touch()
    time.sleep(0.02)
    wave.chmod(0o440)
    time.sleep(0.1)
    assert watch() == ["q1.csv"]


def test_waiting_files_are_named_with_the_reason(look, tmp_path, cli):
    add_to_spec(tmp_path, "marker = '.done'\n[waves]\norder = 'name'")
    schools(miskeyed=True).to_csv(tmp_path / "inbox" / "q2.csv", index=False)
    (tmp_path / "inbox" / "q2.csv.done").touch()
    assert waiting(look) == {"q1.csv": "its marker q1.csv.done has not come", "q2.csv": "q1.csv goes first"}
    status, out, _ = cli("status", tmp_path / "spec.toml", tmp_path / "inbox" / "q2.csv")
    assert (status, "It waits in the inbox: q1.csv goes first." in out) == (1, True)


@pytest.mark.parametrize(("order", "expected"), [("arrival", ["q1", "q10", "q9"]), ("name", ["q1", "q9", "q10"])])
def test_waves_are_announced_in_their_order(watch, tmp_path, order, expected):
    add_to_spec(tmp_path, f"[waves]\norder = '{order}'")
    for name in ("q10", "q9"):
        time.sleep(0.02)
        (tmp_path / "inbox" / f"{name}.csv").write_text(name)
    assert watch() == [f"{name}.csv" for name in expected]


def day(month, number):
    return datetime(2026, month, number, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("arrivals", "overdue"),
    [
        ([day(2, 10), day(3, 10), day(4, 10)], False),
        ([day(2, 10), day(3, 10), day(3, 17)], False),
        ([day(2, 10), day(3, 10), day(4, 16)], False),
        ([day(2, 10), day(3, 10)], True),
        ([day(2, 10), day(3, 17)], True),
        ([day(2, 10), day(3, 17), day(3, 20)], False),
        ([day(2, 10), day(4, 10)], False),
        ([], True),
    ],
    ids=["on time", "early", "just come", "missing", "missing after a late one", "both", "one skipped", "never"],
)
def test_a_wave_is_overdue_if_none_has_come_for_the_last_due_time(arrivals, overdue):
    found = missed("0 12 15 * *", day(4, 17), arrivals, watched_since=day(1, 1))
    assert found == (day(4, 15) if overdue else None)


def test_a_due_time_from_before_anyone_watched_is_not_missed():
    assert missed("0 12 15 * *", day(4, 17), [], watched_since=day(4, 16)) is None
