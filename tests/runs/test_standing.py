"""What stands released: status, the release folder, withdrawing, pruning, and the order of waves."""

import hashlib
import json
import pickle
import shutil

import pytest

from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks.confidential import redacted
from support import QUICK, ROOT, SPEC, project, redrawn, schools
from survdiag.errors import InputError, Problem, StoreError
from survdiag.io.opening import file_name, without_credentials
from survdiag.report.markdown import coefficient_rows
from survdiag.store import release
from survdiag.store.runs import RunStore

RELEASE = QUICK + "[output]\nrelease = 'released'\n"


def gate(spec, name, frame):
    frame.to_csv(spec.parent / f"{name}.csv", index=False)
    return run_gate(spec, spec.parent / f"{name}.csv")


def compared_with(run):
    return run.summary["basis"]["compared_with"]


def released(folder):
    files = (
        path for path in (folder / "released").rglob("*") if path.is_file() and path.name != "survdiag-manifest.json"
    )
    return {path.relative_to(folder / "released").as_posix(): path.read_bytes() for path in files}


def test_status_is_zero_only_for_the_bytes_that_stand_released(tmp_path, cli):
    spec, wave, copy = project(tmp_path, QUICK), tmp_path / "wave1.csv", tmp_path / "copy.csv"
    shutil.copy(wave, copy)

    def status(file, *options):
        return cli("status", spec, file, *options)[0]

    assert (status(wave), status(tmp_path / "absent.csv")) == (1, 1)
    run_gate(spec)
    assert (status(wave), status(copy), status(copy, "--wave", "wave2")) == (0, 0, 1)
    assert gate(spec, "wave1", schools(miskeyed=True)).verdict == "fail"
    assert (status(wave), status(copy)) == (1, 0)
    cli("review", "accept", spec, "--all", "--reason", "Checked")
    assert (status(wave), status(copy)) == (1, 0)
    run_gate(spec)
    assert (status(wave), status(copy)) == (0, 1)
    assert "another file has been released" in cli("status", spec, copy)[1]
    spec.write_text(spec.read_text().replace("+ mobility", ""))
    assert status(wave) == 1
    project(tmp_path, QUICK, frame=schools(miskeyed=True))
    assert status(wave) == 0
    cli("review", "reopen", spec, "1622", "--reason", "Wrong form")
    assert status(wave) == 1


def test_a_released_file_sent_again_as_the_next_wave_does_not_stand_as_that(tmp_path, cli):
    spec = project(tmp_path, QUICK)
    assert [gate(spec, name, schools()).verdict for name in ("q1", "q2")] == ["pass", "fail"]
    assert [cli("status", spec, tmp_path / f"{name}.csv")[0] for name in ("q1", "q2")] == [0, 1]


def test_the_release_folder_holds_the_bytes_that_passed_even_if_the_file_changes_meanwhile(tmp_path, monkeypatch):
    spec, wave = project(tmp_path, RELEASE), tmp_path / "wave1.csv"
    passed, staged = wave.read_bytes(), release.ReleaseFolder.keep

    def overwritten_first(*arguments):
        wave.write_text("something else")
        return staged(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(release.ReleaseFolder, "keep", overwritten_first)
        run_gate(spec)
    digests = f"{hashlib.sha256(passed).hexdigest()}  wave1.csv\n".encode()
    expected = {"wave1/wave1.csv": passed, "wave1/SHA256SUMS": digests}
    assert released(tmp_path) == expected
    assert run_gate(spec).summary["status"] == "refused"
    assert gate(spec, "wave2", schools(miskeyed=True)).verdict == "fail"
    assert released(tmp_path) == expected
    with pytest.raises(InputError, match="no bytes to hand over"):
        run_gate(spec, schools())


def test_a_correction_replaces_the_parts_that_were_released_and_a_block_recalls_them(tmp_path, cli):
    spec, frame = project(tmp_path, RELEASE), schools(miskeyed=True)
    run_gate(spec)
    (tmp_path / "released" / "wave1" / "notes.txt").write_text("ours")
    (parts := tmp_path / "parts").mkdir()
    frame[::2].to_csv(parts / "a.csv", index=False)
    frame[1::2].to_csv(parts / "b.csv", index=False)
    run_gate(spec, parts, wave="wave1")
    cli("review", "accept", spec, "--all", "--reason", "Checked")
    run_gate(spec, parts, wave="wave1")
    assert set(released(tmp_path)) == {f"wave1/{name}" for name in ("a.csv", "b.csv", "SHA256SUMS", "notes.txt")}
    cli("review", "reopen", spec, "1622", "--reason", "Wrong form")
    assert run_gate(spec, parts, wave="wave1").verdict == "fail"
    assert set(released(tmp_path)) == {"wave1/notes.txt"}


def test_nothing_passes_if_it_cannot_be_handed_over_and_nothing_is_handed_over_unrecorded(tmp_path, cli):
    spec = project(tmp_path, RELEASE)
    (tmp_path / "released").write_text("a file")
    assert (cli("run", spec)[0], RunStore(tmp_path / "survdiag-runs").runs()) == (3, [])
    (tmp_path / "released").unlink()
    shutil.rmtree(tmp_path / "survdiag-runs")
    (tmp_path / "survdiag-runs").write_text("a file")
    assert (cli("run", spec)[0], released(tmp_path)) == (3, {})


def test_a_withdrawn_file_is_no_baseline_and_cannot_pass_again_until_it_is_restored(tmp_path, cli):
    spec = project(tmp_path, RELEASE)
    gate(spec, "q1", redrawn(1))
    wrong = [gate(spec, "q2", redrawn(2)) for _ in range(2)][-1]
    assert cli("withdraw", spec, "--reason", "Which?")[0] == 2
    assert cli("withdraw", wrong.folder, "--reason", "The pilot's file")[0] == 0
    assert "The pilot's file" in (tmp_path / "survdiag-runs" / "reviews.jsonl").read_text()
    assert [run["withdrawn"] for run in json.loads(cli("history", spec, "--json")[1])] == [False, True, True]
    assert (cli("status", spec, tmp_path / "q2.csv")[0], "q2/q2.csv" in released(tmp_path)) == (1, False)
    assert compared_with(gate(spec, "q3", redrawn(3))) == "q1"
    assert "withdrawn" in gate(spec, "q2", redrawn(2)).summary["headline"]
    assert cli("withdraw", spec, "--wave", "q2", "--undo", "--reason", "It was the right one")[0] == 0
    assert gate(spec, "q2", redrawn(2)).verdict == "pass"
    assert compared_with(gate(spec, "q3", redrawn(3))) == "q2"


def test_waves_can_be_ordered_by_name(tmp_path):
    spec = project(tmp_path, QUICK + "[waves]\norder = 'name'")
    runs = [gate(spec, f"m{number}", redrawn(number)) for number in (10, 2, 9, 10)]
    assert list(map(compared_with, runs)) == [None, None, "m2", "m9"]


def test_a_rerun_under_a_reused_name_keeps_its_baseline(tmp_path):
    spec = project(tmp_path, QUICK + "[waves]\nweight_total = { warn = 0.01 }")
    grown = redrawn(2).assign(pw=lambda frame: frame.pw * 1.03)
    assert [gate(spec, "latest", frame).verdict for frame in (redrawn(1), grown, grown)] == ["pass", "warn", "warn"]


def test_an_acceptance_never_guesses_between_two_waves_and_says_what_it_accepted(tmp_path, cli):
    spec = project(tmp_path, QUICK)
    gate(spec, "q1", schools(miskeyed=True))
    gate(spec, "q2", redrawn(2).assign(api00=lambda d: d.api00.mask(d.snum == 2077, 84_000)))
    status, _, errors = cli("review", "accept", spec, "--finding", "1", "--reason", "Checked")
    assert (status, "'q1' and 'q2'" in errors) == (2, True)
    assert not (tmp_path / "survdiag-runs" / "reviews.jsonl").exists()
    assert gate(spec, "q2", redrawn(2)).verdict == "pass"
    status, out, _ = cli("review", "accept", spec, "--finding", "1", "--reason", "Checked")
    assert (status, "of the wave q1" in out, "Finding 1 of score: 1 unit with api00" in out) == (0, True, True)
    assert json.loads((tmp_path / "survdiag-runs" / "reviews.jsonl").read_text())["unit_id"] == "1622"


def test_pruning_changes_no_history_status_or_decision(tmp_path, cli):
    spec = project(tmp_path, QUICK)
    bad = [redrawn(2).assign(api00=lambda d, unit=unit: d.api00.mask(d.snum == unit, 60_000)) for unit in (2077, 2236)]
    first = gate(spec, "q1", schools(miskeyed=True))
    gate(spec, "q2", bad[0])
    cited, spare = gate(spec, "q2", bad[1]), [gate(spec, "q2", bad[0])]
    cli("review", "accept", cited.folder, "2236", "--reason", "Checked")
    spare.append([gate(spec, "q1", redrawn(1)) for _ in range(3)][1])
    gate(spec, "q2", redrawn(2))
    store = RunStore(tmp_path / "survdiag-runs")
    before = set(store.folders())
    assert "Deleted 0 of 8 runs" in cli("prune", spec)[1]
    assert "Would delete 2 of 8" in cli("prune", spec, "--older-than", "0", "--dry-run")[1]
    cli("prune", spec, "--older-than", "0")
    assert before - set(store.folders()) == {run.folder for run in spare}
    assert (first.folder.exists(), spare[0].folder.exists()) == (True, False)
    assert [cli("status", spec, tmp_path / f"{name}.csv")[0] for name in ("q1", "q2")] == [0, 0]
    assert gate(spec, "q3", redrawn(3)).summary["basis"]["released_waves"] == 2


def test_a_damaged_run_stops_only_what_needs_it_until_its_wave_is_gated_again_or_withdrawn(tmp_path, cli):
    spec, other = project(tmp_path, QUICK), tmp_path / "other.toml"
    other.write_text(SPEC + QUICK)
    (run_gate(other).folder / "summary.json").write_text("{")
    assert run_gate(spec).verdict == "pass"
    with pytest.raises(StoreError, match="Cannot read the run"):
        gate(other, "wave2", redrawn(2))
    assert cli("withdraw", other, "--wave", "wave1", "--reason", "Its run is lost")[0] == 0
    assert compared_with(gate(other, "wave2", redrawn(2))) is None


def test_an_old_run_that_may_be_anyones_is_warned_of_until_it_is_reconciled(tmp_path, cli):
    shutil.copytree(ROOT / "tests" / "stored" / "v1" / "runs", tmp_path / "survdiag-runs")
    (summary,) = (tmp_path / "survdiag-runs").rglob("summary.json")
    summary.write_text("{")
    spec = project(tmp_path, QUICK, spec="name = 'another'" + SPEC)
    run = run_gate(spec)
    assert (run.verdict, "may be one of this spec's" in run.summary["headline"]) == ("warn", True)
    shutil.rmtree(summary.parent)
    assert (cli("reconcile", spec)[0], run_gate(spec).verdict) == (0, "pass")


def test_a_truncated_run_of_the_first_format_still_says_whose_it_is(tmp_path):
    shutil.copytree(ROOT / "tests" / "stored" / "v1" / "runs", tmp_path / "survdiag-runs")
    (summary,) = (tmp_path / "survdiag-runs").rglob("summary.json")
    summary.write_bytes(summary.read_bytes()[:-2000])
    assert run_gate(project(tmp_path, QUICK, spec="name = 'another'" + SPEC)).verdict == "pass"


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:zq@host/a.csv", "https://host/a.csv"),
        ("s3://key:z/q+@bucket/a.csv", "s3://bucket/a.csv"),
        ("sftp://me:z@q@host:22/a.csv", "sftp://host:22/a.csv"),
        ("https://zq@host:8080/a@b.csv?mail=a@b&sig=zq", "https://host:8080/a@b.csv"),
        ("https://host:8080/a@b.csv", "https://host:8080/a@b.csv"),
        ("zip://a.csv::https://me:zq@host/a.zip?sig=zq", "zip://a.csv::https://host/a.zip"),
    ],
)
def test_credentials_are_taken_out_of_a_url(url, shown):
    assert (without_credentials(url), file_name(url)) == (shown, shown.rpartition("/")[2])


def test_a_pickled_error_leaves_the_data_behind():
    error = redacted(InputError(Problem("it repeats", "Mend it.", "id", 1, (7,), ("school-zq",))))
    assert "school-zq" in str(error.original)
    assert b"school-zq" not in pickle.dumps(error)
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_no_estimate_that_would_give_a_unit_away_is_shared_unless_the_spec_says_so(tmp_path, cli):
    spec = project(tmp_path, QUICK, frame=schools(miskeyed=True))
    run = run_gate(spec)
    finding, out = run.record.models[0].findings[0], cli("run", spec)[1]
    assert [value for value in (finding.estimate, finding.estimate_without) if f"{value:.3g}" in out] == []
    assert coefficient_rows(run.record) == []
    project(tmp_path, QUICK + "[output]\nshare_estimates = true", frame=schools(miskeyed=True))
    assert "estimate_without" in coefficient_rows(run_gate(spec).record)[0]
