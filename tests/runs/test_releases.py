"""The register and the release folder, in the cases that random operations do not reach."""

import json
import os
import shutil

import pytest

from prefect_survdiag.flows import inbox
from prefect_survdiag.schemas.loading import load_spec
from prefect_survdiag.tasks import publishing
from prefect_survdiag.tasks.job import Job
from releasing import Survey, compared_with, incomes, sha256, without_pages
from survdiag import StoreError
from survdiag.store import history, places
from survdiag.store.runs import StoredRun

JOIN = "[[data.join]]\npath = 'hours.csv'\non = 'id'"
INBOX = "[inbox]\npath = 'inbox'\nsettle_seconds = 0"


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    without_pages(monkeypatch)


@pytest.fixture
def survey(tmp_path):
    return Survey(tmp_path)


@pytest.fixture
def meanwhile(monkeypatch):
    """Do something once, after the next run has read its files and before it is stored."""

    def arrange(action):
        def store(*arguments):
            monkeypatch.setattr(publishing, "_store", real)
            action()
            return real(*arguments)

        real = publishing._store
        monkeypatch.setattr(publishing, "_store", store)

    return arrange


def test_a_slow_run_does_not_overtake_its_correction_and_says_so(survey, meanwhile, cli):
    meanwhile(lambda: survey.gate("new/q1.csv", incomes(1, corrected=True)))
    status, out, errors = cli("run", survey.spec, "--data", survey.write("old/q1.csv", incomes(1)))
    assert (status, out, "not released: another file has been released" in errors) == (1, "", True)
    assert [(survey.stands(name), survey.offers(name)) for name in ("old/q1.csv", "new/q1.csv")] == [(0, 0), (1, 1)]


def test_a_run_does_not_release_on_an_acceptance_that_was_reopened_while_it_ran(survey, meanwhile, cli):
    survey.gate("q1.csv", incomes(1, miskeyed=True))
    cli("review", "accept", survey.spec, "1005", "--reason", "Confirmed")
    meanwhile(lambda: cli("review", "reopen", survey.spec, "1005", "--reason", "Another respondent"))
    run = survey.gate("q1.csv")
    assert (run.verdict, run.released, survey.stands("q1.csv"), survey.offered()) == ("pass", False, False, {})


def test_a_reopened_unit_ends_the_releases_that_needed_its_acceptance_and_no_others(survey, cli):
    def wave(number, **options):
        frame = incomes(1, **options)
        return survey.gate(f"q{number}.csv", frame.assign(income=frame.income + frame.id % (number + 2)))

    assert [wave(1).verdict, wave(2, miskeyed=True).verdict] == ["pass", "fail"]
    cli("review", "accept", survey.spec, "1005", "1009", "--reason", "Confirmed")
    assert all(run.released for run in (wave(1), wave(2, miskeyed=True), wave(3, miskeyed=True)))
    assert "no longer" not in cli("review", "reopen", survey.spec, "1009", "--reason", "It needed none")[1]
    out = cli("review", "reopen", survey.spec, "1005", "--reason", "Another respondent")[1]
    assert "The wave q2 is no longer released.\nThe wave q3 is no longer released." in out
    assert ([survey.stands(f"q{n}.csv") for n in (1, 2, 3)], list(survey.offered())) == ([True, False, False], ["q1"])
    assert (compared_with(run := wave(4, miskeyed=True)), run.verdict) == ("q1", "fail")


@pytest.mark.parametrize(
    ("more", "frame"),
    [
        ("[[controls]]\ntotal = 9000", incomes(1)),
        ("[[edits]]\nname = 'hours'\nrule = 'hours < 44'\nseverity = 'fail'", incomes(1)),
        ("", incomes(1).assign(w=lambda rows: rows.w.mask(rows.id == 1005, 50_000))),
    ],
    ids=["a finding about the file", "an edit rule", "a weight"],
)
def test_a_release_rests_on_every_kind_of_acceptance(tmp_path, cli, more, frame):
    survey = Survey(tmp_path, more)
    blocked = survey.gate("q1.csv", frame)
    cli("review", "accept", survey.spec, "--all", "--reason", "Confirmed")
    assert (blocked.verdict, survey.gate("q1.csv").released) == ("fail", True)
    cli("review", "reopen", blocked.folder, "--all", "--reason", "Doubtful after all")
    assert (survey.stands("q1.csv"), survey.offered()) == (False, {})


def test_a_wave_that_is_blocked_on_a_rerun_vouches_for_no_other(tmp_path):
    survey = Survey(tmp_path, "[waves]\norder = 'name'")
    verdicts = [survey.gate(f"q{n}.csv", incomes(n, weight=50 if n == 1 else 100)).verdict for n in (2, 1, 2, 3)]
    assert (verdicts, list(survey.offered())) == (["pass", "pass", "fail", "fail"], ["q1"])


def test_a_refusal_keeps_its_waves_place_and_its_history_but_a_file_that_never_came_has_no_place(survey):
    survey.gate("q1.csv", incomes(1))
    survey.gate("q4.csv")
    survey.gate("q2.csv", incomes(2).drop(columns="hours"))
    runs = [survey.gate(f"q{number}.csv", incomes(number)) for number in (3, 2, 4)]
    assert list(map(compared_with, runs)) == ["q1", "q1", "q3"]
    text = survey.spec.read_text()
    survey.spec.write_text(text.replace("~ hours", "~ huors"))
    assert survey.gate("q4.csv").state == "Refused"
    survey.spec.write_text(text)
    assert (survey.stands("q4.csv"), survey.offers("q4.csv")) == (False, False)
    assert compared_with(survey.gate("q5.csv", incomes(5))) == "q4"


def test_a_pruned_run_is_not_wanted_again_when_the_wave_is_withdrawn(survey, cli):
    survey.gate("q1.csv", incomes(1).drop(columns="hours"))
    blocked = survey.gate("q1.csv", incomes(1, miskeyed=True))
    survey.gate("q1.csv", incomes(1))
    cli("prune", survey.spec, "--older-than", "0")
    cli("withdraw", survey.spec, "--wave", "q1", "--reason", "Unsound")
    assert (blocked.folder.exists(), survey.gate("q2.csv", incomes(2)).summary["waves"]["baseline"]) == (False, None)


def test_bytes_that_were_blocked_as_a_later_wave_stand_only_as_the_earlier_one(survey):
    assert [survey.gate("delivery.csv", incomes(1), wave).verdict for wave in ("q1", "q2")] == ["pass", "fail"]
    assert [survey.stands("delivery.csv", wave) for wave in (None, "q1", "q2")] == [False, True, False]


def test_an_old_file_sent_again_is_blocked_under_one_name_and_beyond_the_waves_remembered(survey, monkeypatch):
    verdicts = [survey.gate("latest.csv", incomes(seed)).verdict for seed in (1, 2, 2, 1)]
    assert (verdicts, survey.stands("latest.csv"), survey.offers("latest.csv")) == ([*["pass"] * 3, "fail"], 0, 0)
    monkeypatch.setattr(history, "WAVES_REMEMBERED", 1)
    monkeypatch.setattr(history, "_MOST_REPLAYED", 1)
    survey.gate("q3.csv", incomes(3))
    assert "same records as the released wave latest" in survey.gate("q4.csv", incomes(2)).summary["headline"]


def test_the_manifest_names_a_joined_file_by_the_bytes_that_were_gated(tmp_path, monkeypatch):
    survey, read = Survey(tmp_path, JOIN), Job.read
    hours = survey.write("hours.csv", incomes(1)[["id", "hours"]]).read_bytes()

    def replaced_once_read(job, source):
        fetched = read(job, source)
        survey.write("hours.csv", incomes(1).assign(hours=1)[["id", "hours"]])
        return fetched

    monkeypatch.setattr(Job, "read", replaced_once_read)
    run, digest = survey.gate("q1.csv", incomes(1).drop(columns="hours")), survey.offered()["q1"]
    assert survey.manifest("q1") == {
        "format_version": 1,
        "spec": "labour",
        "wave": "q1",
        "run": run.folder.name,
        "verdict": "pass",
        "sha256": digest,
        "files": [{"name": "q1.csv", "sha256": digest}],
        "inputs": [{"name": "q1.csv", "sha256": digest}, {"name": "hours.csv", "sha256": sha256(hours)}],
    }
    assert not survey.stands("q1.csv")
    (tmp_path / "hours.csv").write_bytes(hours)
    assert survey.stands("q1.csv")


def test_two_specs_share_a_release_folder(tmp_path, cli):
    people, firms = Survey(tmp_path, name="people"), Survey(tmp_path, name="firms")
    people.gate("people.csv", incomes(1), "q1")
    firms.gate("firms.csv", incomes(2), "q1")
    people.gate("people.csv", incomes(1, corrected=True), "q1")
    assert [people.manifest(folder)["spec"] for folder in ("q1", "q1@firms")] == ["people", "firms"]
    assert (people.offers("people.csv"), firms.offers("firms.csv")) == (True, True)
    cli("withdraw", people.spec, "--wave", "q1", "--reason", "Unsound")
    assert (cli("reconcile", firms.spec)[0], list(firms.offered())) == (0, ["q1@firms"])


@pytest.mark.parametrize("by_spec", [True, False])
def test_a_withdrawal_in_a_copy_leaves_the_original_alone(tmp_path, cli, by_spec):
    live = Survey(tmp_path / "live")
    run = live.gate("q1.csv", incomes(1))
    copy = Survey(shutil.copytree(live.folder, tmp_path / "copy"))
    place = copy.spec if by_spec else copy.folder / run.folder.relative_to(live.folder)
    assert cli("withdraw", place, "--wave", "q1", "--reason", "A rehearsal")[0] == 0
    assert (live.offers("q1.csv"), copy.offers("q1.csv")) == (True, False)
    alone = shutil.copytree(live.folder / "runs", live.folder / "backup")
    assert "survdiag reconcile" in cli("withdraw", alone, "--wave", "q1", "--reason", "A rehearsal")[1]
    assert live.offers("q1.csv")


def test_a_correction_that_cannot_replace_the_old_file_changes_nothing(survey, monkeypatch, cli):
    def read_only(path, **options):
        if "release/q1" in str(path):
            raise PermissionError(13, "Permission denied")
        return unlink(path, **options)

    survey.gate("old/q1.csv", incomes(1))
    unlink = os.unlink
    monkeypatch.setattr(os, "unlink", read_only)
    assert cli("run", survey.spec, "--data", survey.write("new/q1.csv", incomes(1, corrected=True)))[0] == 3
    assert [(survey.stands(name), survey.offers(name)) for name in ("old/q1.csv", "new/q1.csv")] == [(1, 1), (0, 0)]
    assert len(json.loads(cli("history", survey.spec, "--json")[1])) == 1


def test_reconcile_makes_the_folder_again_from_the_store_alone(survey, cli):
    for number in (1, 2):
        survey.gate(f"q{number}.csv", incomes(number))
        (survey.folder / f"q{number}.csv").unlink()
    before, release = survey.offered(), survey.folder / "release"
    shutil.rmtree(release / "q1")
    (release / "q2" / "q2.csv").write_text("tampered with")
    assert cli("reconcile", survey.spec, "--dry-run")[1].count("would be handed over") == 2
    assert not (release / "q1").exists()
    assert (cli("reconcile", survey.spec)[0], survey.offered()) == (0, before)
    shutil.rmtree(release / "q1")
    shutil.rmtree(survey.folder / "runs" / "_released")
    status, out, _ = cli("reconcile", survey.spec)
    assert (status, "q1 stands released, but the store has no copy" in out) == (1, True)


def test_a_damaged_register_is_an_error_and_can_be_made_again_from_the_runs(survey):
    survey.gate("old/q1.csv", incomes(1))
    survey.gate("new/q1.csv", incomes(1, corrected=True))
    folder = Job(survey.spec, "any").register.folder
    (folder / "checkpoint").write_text("{")
    assert survey.stands("new/q1.csv")
    for content, message in (
        ("{", "Entry 2 .* is damaged"),
        ('{"format_version": 2}', "later survdiag"),
        (None, "missing"),
    ):
        (folder / "00000002.json").write_text(content) if content else (folder / "00000002.json").unlink()
        with pytest.raises(StoreError, match=message):
            survey.stands("new/q1.csv")
    shutil.rmtree(folder)
    assert (survey.stands("old/q1.csv"), survey.stands("new/q1.csv")) == (False, True)


def test_status_and_a_run_read_no_more_of_the_store_after_many_reruns(survey, monkeypatch):
    def reads():
        paths.clear()
        assert survey.gate("q2.csv").released
        assert survey.stands("q2.csv")
        return len(paths)

    first, paths, real = survey.gate("q1.csv", incomes(1)), [], places.Path.read_bytes
    survey.gate("q2.csv", incomes(2))
    monkeypatch.setattr(places.Path, "read_bytes", lambda path: paths.append(path) or real(path))
    few, job = reads(), Job(survey.spec, "q1.csv")
    event = publishing.register_event(job, StoredRun(first.folder))
    for _ in range(30):
        shutil.copytree(first.folder, first.folder.with_name(f"{first.folder.name}{_}"))
        job.register.append([event])
    assert reads() == few


def test_a_file_that_lies_in_the_inbox_undoes_neither_a_correction_nor_a_withdrawal(tmp_path, cli):
    survey = Survey(tmp_path, INBOX)
    survey.gate("inbox/q1.csv", incomes(1))
    survey.gate("inbox/q2.csv", incomes(2))
    survey.gate("inbox/q3.csv", incomes(3))
    survey.gate("mended/q1.csv", incomes(1, corrected=True))
    cli("withdraw", survey.spec, "--wave", "q2", "--reason", "Unsound")
    assert inbox.look(load_spec(survey.spec))[0] == ["q3.csv"]


@pytest.mark.parametrize("error", [PermissionError(13, "Forbidden"), OSError(16, "Slow down")])
@pytest.mark.parametrize("method", ["ls", "info", "open"])
def test_a_failure_in_the_inbox_is_an_error_unless_one_file_is_forbidden(tmp_path, monkeypatch, method, error):
    folder = places.place(f"memory://{tmp_path.name}/inbox")
    survey, real = Survey(tmp_path, INBOX.replace("'inbox'", f"'{folder}'")), getattr(folder.fs, method)
    for name in ("q1.csv", "q2.csv"):
        places.write(folder / name, name.encode())

    def failing(path, *arguments, **options):
        if method == "ls" or path.endswith("q1.csv"):
            raise error
        return real(path, *arguments, **options)

    monkeypatch.setattr(folder.fs, method, failing)
    if method != "ls" and isinstance(error, PermissionError):
        announced, (waiting,), _ = inbox.look(load_spec(survey.spec))
        assert (announced, waiting.name) == (["q2.csv"], "q1.csv")
        assert waiting.waits.startswith("it cannot be read")
    else:
        with pytest.raises(StoreError, match="inbox: " if method == "ls" else "q1.csv: "):
            inbox.look(load_spec(survey.spec))


def test_a_register_that_has_lost_its_last_entry_revives_nothing(survey):
    survey.gate("old/q1.csv", incomes(1))
    survey.gate("new/q1.csv", incomes(1, corrected=True))
    max(Job(survey.spec, "any").register.folder.glob("*.json")).unlink()
    with pytest.raises(StoreError, match=r"Entry 4 .* missing"):
        survey.stands("old/q1.csv")


def test_the_release_folder_follows_status_through_an_edit_of_the_spec(survey, cli):
    survey.gate("q1.csv", incomes(1))
    text = survey.spec.read_text()
    survey.spec.write_text(f"{text}[gate]\nfalse_alarm_rate = 0.02")
    assert "survdiag reconcile" in cli("status", survey.spec, survey.folder / "q1.csv")[1]
    assert "would be taken out" in cli("reconcile", survey.spec, "--dry-run")[1]
    assert survey.offers("q1.csv")
    # As in an old store, the folder holds the only copy.
    shutil.rmtree(survey.folder / "runs" / "_released")
    (survey.folder / "q1.csv").rename(survey.folder / "away.csv")
    assert cli("reconcile", survey.spec)[0] == 0
    assert (survey.stands("away.csv"), survey.offered()) == (False, {})
    cli("reconcile", survey.spec, "--keep-outdated")
    assert survey.offers("away.csv")
    cli("withdraw", survey.spec, "--wave", "q1", "--reason", "A doubt")
    assert "has changed since" in cli("withdraw", survey.spec, "--wave", "q1", "--reason", "Settled", "--undo")[1]
    assert survey.offered() == {}
    survey.spec.write_text(text)
    cli("reconcile", survey.spec)
    assert (survey.stands("away.csv"), survey.offers("away.csv")) == (True, True)


def test_a_joined_file_that_cannot_be_read_is_not_taken_for_a_changed_one(tmp_path, cli):
    survey = Survey(tmp_path, JOIN)
    joined = survey.write("hours.csv", incomes(1)[["id", "hours"]])
    survey.gate("q1.csv", incomes(1).drop(columns="hours"))
    joined.unlink()
    assert "which the spec names, cannot be read" in cli("status", survey.spec, tmp_path / "q1.csv")[1]
    assert cli("reconcile", survey.spec)[0] == 2
    assert survey.offers("q1.csv")


@pytest.mark.parametrize("damage", [None, {"files": None}, {"sha256": "0"}])
def test_a_damaged_manifest_neither_keeps_a_file_on_offer_nor_costs_the_wave_its_folder(survey, cli, damage):
    survey.gate("q1.csv", incomes(1))
    content = json.dumps(survey.manifest("q1") | damage) if damage else "{"
    (survey.folder / "release" / "q1" / "survdiag-manifest.json").write_text(content)
    assert cli("withdraw", survey.spec, "--wave", "q1", "--reason", "A doubt")[0] == 0
    assert survey.offered() == {}
    cli("withdraw", survey.spec, "--wave", "q1", "--reason", "Settled", "--undo")
    assert list(survey.offered()) == ["q1"]
