"""The flows, their deployments and their automations."""

import json
import os
import re
import runpy
import signal
import threading
import time
from base64 import b64decode
from pathlib import Path

import pandas as pd
import pytest
from prefect import flow, get_client
from prefect.flow_engine import run_flow
from prefect.states import Pending, Running
from prefect_server import BIN, INBOX, SECRET, background, wait_for

from builders import firms, table
from manual import run_page
from prefect_survdiag import tasks
from prefect_survdiag.deployments import automations
from prefect_survdiag.deployments.serving import deployments
from prefect_survdiag.flows import (
    ReleaseBlockedError,
    gate_back_waves,
    gate_new_wave,
    rehearse_gate,
    release_gate,
    run_gate,
    watch_inbox,
)
from prefect_survdiag.schemas.block import SurveySpec
from prefect_survdiag.schemas.loading import load_spec
from releasing import Survey, incomes
from support import QUICK, ROOT, project, redrawn, schools
from survdiag.io import opening
from survdiag.store.runs import RunStore

PASSWORD = "hunter-zq2"
MATERIALISED = "prefect.asset.materialization.succeeded"


def marks_in(text):
    """Digits count only on their own, since times and digests hold any six now and then."""
    return re.findall(rf"{SECRET}|{PASSWORD}|(?<![\w.-])(?:987,?65\d|51,?600)(?![\w-])", text)


def confidential_wave():
    return schools(miskeyed=True).assign(snum=lambda d: d.snum.astype(str).replace("1622", SECRET))


def assert_identical(a, b):
    assert a.summary["models"] == b.summary["models"]
    assert (a.folder / "flagged_units.csv").read_bytes() == (b.folder / "flagged_units.csv").read_bytes()
    for model in a.summary["models"]:
        pd.testing.assert_frame_equal(
            *(pd.read_parquet(run.folder / model["units_file"]) for run in (a, b)), check_exact=True
        )


def test_the_flow_has_a_task_a_step_and_equals_the_in_process_run(server, tmp_path):
    spec = project(tmp_path, "[[expectations.checks]]\ntype = 'expect_column_to_exist'\ncolumn = 'ell'")
    spec.write_text(spec.read_text() + "\n[[edits]]\nrule = 'ell <= meals'\nseverity = 'note'")
    state = release_gate(spec, return_state=True)
    assert (state.name, state.is_completed()) == ("Passed", True)
    assert_identical(state.result(), run_gate(spec))
    stored = server.everything_about(state)
    names = {run["name"].rsplit("-", 1)[0] for run in stored["task_runs"]}
    families = {name.replace("_", " ") for name in tasks.family_tasks}
    assert names == {
        "validate",
        "expectations",
        "edit rules",
        "score",
        "fit",
        *families,
        "forward search",
        "gate",
        "publish",
        "release",
        "artifacts",
    }
    assert {artifact["type"] for artifact in stored["artifacts"]} == {"markdown", "table"}
    made = wait_for(lambda: server.events(MATERIALISED, {"prefect.resource.id": "survdiag://spec/wave1"}))[0]
    assert f"file://{tmp_path}/wave1.csv" in [related["prefect.resource.id"] for related in made["related"]]
    assert made["payload"]["inputs"] == state.result().summary["inputs"]


def test_a_blocked_frame_leaves_no_unit_data_on_the_server_unless_the_spec_shares_it(server, tmp_path):
    spec = project(tmp_path)
    state = release_gate.with_options(description="Changed")(spec, confidential_wave(), return_state=True)
    assert (state.name, state.is_failed()) == ("Blocked", True)
    stored = server.everything_about(state)
    assert stored["flow_runs"][0]["run_count"] == 1
    assert "1 unit with api00" in json.dumps(stored["artifacts"])
    assert not [word for word in (SECRET, "51,600") if word in json.dumps(stored)]
    spec.write_text(spec.read_text() + "[output]\nshare_units = true")
    # The server is searched for the marks later, so what is shared on purpose has others.
    shared = confidential_wave().replace({"snum": {SECRET: "school-shared"}, "api00": {51_600: 43_210}})
    artifacts = json.dumps(server.everything_about(release_gate(spec, shared, return_state=True))["artifacts"])
    assert [word in artifacts for word in ("school-shared", "43,210")] == [True, True]


def test_refusals_and_faults_are_not_retried_and_quote_no_data(server, tmp_path, monkeypatch):
    spec = project(tmp_path, frame=pd.concat([confidential_wave()] * 2).query(f"snum == '{SECRET}'"))
    refused = release_gate(spec, return_state=True)
    monkeypatch.setattr("survdiag.diagnosis.assess_model", lambda *arguments: {}[SECRET])
    broken = release_gate(spec, schools(), return_state=True)
    assert [(state.name, state.is_failed()) for state in (refused, broken)] == [("Refused", True), ("Failed", True)]
    for state in (refused, broken):
        stored = server.everything_about(state)
        assert SECRET not in json.dumps(stored)
        assert {run["run_count"] for run in stored["task_runs"]} == {1}
        assert SECRET in (state.result(raise_on_failure=False).runs[0].folder / "report.html").read_text(
            encoding="utf-8"
        )


def test_passing_read_and_write_errors_are_retried(server, tmp_path, monkeypatch):
    spec, failed = project(tmp_path, QUICK + "[gate]\nfail_shift = 1000", frame=schools(miskeyed=True)), set()

    def flaky(name, real):
        def call(path, *arguments):
            if "wave1" in str([path, arguments]) and name not in failed:
                failed.add(name)
                raise OSError(5, "Input/output error")
            return real(path, *arguments)

        return call

    for name in ("read_bytes", "rename"):
        monkeypatch.setattr(opening.Path, name, flaky(name, getattr(Path, name)))
    assert release_gate(spec, return_state=True).name == "Warned"
    assert failed == {"read_bytes", "rename"}
    assert len(RunStore(tmp_path / "survdiag-runs").runs()) == 1


def test_the_etl_example_publishes_only_what_the_gate_lets_through(server, tmp_path):
    pipeline = runpy.run_path(str(ROOT / "deployments/examples/etl.py"))["quarterly_release"]
    spec, target = project(tmp_path, QUICK, frame=schools(miskeyed=True)), tmp_path / "released.parquet"
    with pytest.raises(ReleaseBlockedError):
        pipeline(str(tmp_path / "wave1.csv"), str(spec), str(target))
    assert not target.exists()
    pipeline(str(project(tmp_path, QUICK).with_name("wave1.csv")), str(spec), str(target))
    assert len(pd.read_parquet(target)) == 200


def test_the_examples_in_the_operations_page_run(server, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(ROOT / "docs" / "operations.md", cli)
    assert (tmp_path / "released.parquet").exists()


def test_a_rehearsal_shows_its_progress_and_leaves_an_artifact_without_unit_data(server, tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\n", design="")
    series.release("first", firms(n=60).assign(id=lambda d: SECRET + d.id))
    state = rehearse_gate(str(series.spec), return_state=True)
    assert (state.name, len(state.result().waves)) == ("Rehearsed", 1)
    run_id = state.state_details.flow_run_id
    wait_for(lambda: any("Page: " in line["message"] for line in server.of_run("logs", run_id)))
    logs, (artifact,) = server.of_run("logs", run_id), server.of_run("artifacts", run_id)
    assert "planting errors in y (1 of 1)" in [line["message"] for line in logs]
    assert (artifact["key"], "| y |" in artifact["data"]) == ("survdiag-spec-rehearsal", True)
    assert SECRET not in json.dumps([logs, artifact])
    assert (tmp_path / "spec-rehearsal.html").exists()


def test_each_task_works_on_its_own(server, tmp_path):
    @flow
    def own_pipeline(spec):
        survey = tasks.validate_survey(spec, schools(miskeyed=True))
        work = tasks.family_tasks["influence"](tasks.fit_model(survey))
        assert "modified_cook" in work.families["influence"].units
        with pytest.raises(tasks.StepError):
            tasks.publish_run(survey, [])
        return tasks.publish_run(
            survey, [tasks.gate_model(tasks.search_forward(work))], tasks.check_expectations(survey)
        )

    assert own_pipeline(project(tmp_path)).verdict == "fail"


def test_a_spec_in_a_block_gates_back_waves(server, tmp_path):
    SurveySpec.from_file(project(tmp_path, QUICK)).save("back")
    schools(miskeyed=True).to_csv(tmp_path / "wave2.csv", index=False)
    with pytest.raises(ReleaseBlockedError) as caught:
        gate_back_waves("block:back", [str(tmp_path / f"wave{k}.csv") for k in (1, 2)])
    assert [run.verdict for run in caught.value.runs] == ["pass", "fail"]
    assert release_gate("block:nothing", return_state=True).name == "Refused"


def test_dask_gives_identical_results_even_if_a_worker_is_lost(server, tmp_path):
    from distributed import Client, LocalCluster

    spec = project(tmp_path, "by = 'part'\n", frame=schools(miskeyed=True).assign(part=lambda d: d.index % 4))
    expected = run_gate(spec)
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        spec.write_text(spec.read_text() + f"[execution]\nrunner = 'dask'\naddress = '{cluster.scheduler_address}'")
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            busy = wait_for(lambda: [worker for worker, work in client.processing().items() if work])
            os.kill(pids[busy[0]], signal.SIGKILL)
            killed.append(busy[0])

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        state = release_gate(spec, return_state=True)
        assert (state.name, len(killed), client.list_datasets()) == ("Blocked", 1, ())
    assert_identical(state.result(raise_on_failure=False).runs[0], expected)


def test_the_flow_in_partitions_equals_the_in_process_run(server, tmp_path):
    spec = project(tmp_path, QUICK + "\n[execution]\npartition_rows = 80", frame=schools(miskeyed=True))
    expected, state = run_gate(spec), release_gate(spec, return_state=True)
    run = state.result(raise_on_failure=False).runs[0]
    assert (state.name, run.summary["basis"]["partitions"], run.flagged["unit_id"][0]) == ("Blocked", 3, "1622")
    assert run.summary["models"] == expected.summary["models"]


def test_an_event_cannot_lead_outside_the_inbox_or_gate_a_wave_twice(server, tmp_path):
    spec, inbox = project(tmp_path, QUICK + INBOX.replace("0.2", "0")), tmp_path / "inbox"
    inbox.mkdir()
    (inbox / "link.csv").symlink_to(tmp_path / "wave1.csv")
    for name in ("../wave1.csv", str(tmp_path / "wave1.csv"), "link.csv", "", "memory://wave1.csv"):
        assert gate_new_wave(spec, name, return_state=True).name == "Refused"
    assert not (tmp_path / "survdiag-runs").exists()
    schools().to_csv(inbox / "q1.csv", index=False)
    assert [gate_new_wave(spec, "q1.csv", return_state=True).name for _ in range(2)] == ["Passed", "Skipped"]


def test_waves_that_arrive_together_are_gated_in_order_whichever_event_is_served_first(server, tmp_path):
    spec = project(tmp_path, QUICK + INBOX.replace("0.2", "0") + "[waves]\norder = 'name'")
    (tmp_path / "inbox").mkdir()
    for number in (3, 1, 2):
        redrawn(number).to_csv(tmp_path / "inbox" / f"q{number}.csv", index=False)
    states = [gate_new_wave(spec, f"q{number}.csv", return_state=True) for number in (3, 2)]
    assert [state.name for state in states] == ["Passed", "Skipped"]
    runs = [run.summary for run in RunStore(tmp_path / "survdiag-runs").runs()]
    assert [(run.wave, run.basis.compared_with) for run in runs] == [("q1", None), ("q2", "q1"), ("q3", "q2")]
    assert server.everything_about(states[0])["flow_runs"][0]["name"] == "q3"
    events = wait_for(lambda: server.events("survdiag.verdict.passed", {"survdiag.sha256": runs[2].input_sha256}))
    assert events[0]["payload"]["wave"] == "q3"


def test_a_flow_that_runs_too_long_is_stopped_and_publishes_nothing(server, tmp_path, monkeypatch):
    assert all(flow.timeout_seconds for flow in (release_gate, gate_back_waves, gate_new_wave, watch_inbox))
    monkeypatch.setattr("prefect_survdiag.tasks.job.fetch_source", lambda path: time.sleep(60))
    assert release_gate.with_options(timeout_seconds=1)(project(tmp_path), return_state=True).name == "TimedOut"
    assert RunStore(tmp_path / "survdiag-runs").runs() == []


def test_two_surveys_whose_specs_have_one_name_are_served_side_by_side(server, tmp_path):
    def serve(folder):
        (tmp_path / folder).mkdir(exist_ok=True)
        spec = project(tmp_path / folder, INBOX).rename(tmp_path / folder / "twin.toml")
        return {built.apply() for built in deployments(str(spec), load_spec(spec), None, None)}

    ids = [serve(folder) for folder in "abab"]
    assert (ids[:2] == ids[2:], len(ids[0] | ids[1])) == (True, 6)
    for deployment in ids[0] | ids[1]:
        server.ask("DELETE", f"deployments/{deployment}")


def test_one_cause_is_told_once_and_again_if_it_comes_back(server, desk, tmp_path, cli):
    cli("notify", "custom-webhook/desk")
    (tmp_path / "inbox").mkdir()
    endings = []
    for typo in ("sttle", "sttle", "sttle", "settle", "sttle"):
        spec = project(tmp_path, INBOX.replace("settle", typo))
        endings.append(watch_inbox(spec, return_state=True).name)
    project(tmp_path, INBOX + "due = '* * * * * *'")
    time.sleep(2)
    endings.append(watch_inbox(spec, return_state=True).name)
    assert endings == ["Refused", "Refused", "Refused", "Completed", "Refused", "Overdue"]
    wait_for(lambda: [message for message in desk if "Overdue. No wave has come" in message])
    assert len([message for message in desk if "sttle" in message]) == 2
    assert {json.loads(message)["text"].rpartition("Survey: ")[2] for message in desk} == {str(spec), "spec"}


def test_a_schedule_does_not_undo_a_correction_with_a_file_that_has_not_changed(server, tmp_path):
    survey = Survey(tmp_path)
    survey.gate("q1.csv", incomes(1))
    survey.gate("mended/q1.csv", incomes(1, corrected=True))
    given = {"spec": str(survey.spec), "data": str(tmp_path / "q1.csv")}
    deployment = release_gate.to_deployment("daily", cron="0 6 * * *", parameters=given).apply()
    scheduled = wait_for(lambda: server.find("flow_runs", deployments={"id": {"any_": [str(deployment)]}}))[0]
    with get_client(sync_client=True) as client:
        client.set_flow_run_state(scheduled["id"], Pending(), force=True)
        run = client.read_flow_run(scheduled["id"])
    assert run_flow(release_gate, flow_run=run, parameters=given, return_type="state").name == "Skipped"
    server.ask("DELETE", f"deployments/{deployment}")
    assert survey.offers("mended/q1.csv")


def test_silence_raises_an_alarm(server, desk, tmp_path, monkeypatch):
    monkeypatch.setattr(automations, "GRACE_SECONDS", 10)
    monkeypatch.setattr(automations, "TIMEOUT_SECONDS", 0)
    (tmp_path / "inbox").mkdir()
    spec = project(tmp_path, INBOX.replace("20", "1"))
    automations.notify_when_unwatched("custom-webhook/desk", str(spec), load_spec(spec).inbox)
    automations.notify_when_stuck("custom-webhook/desk")
    watch_inbox(str(spec))
    assert release_gate("block:nothing", wave="ended", return_state=True).name == "Refused"
    with get_client(sync_client=True) as client:
        client.create_flow_run(release_gate, name="orphan", state=Running())
    wait_for(lambda: len(desk) >= 2)
    assert sorted(json.loads(message)["text"].split(".")[0] for message in desk) == ["Stuck", "Unwatched"]
    assert "orphan" in "".join(desk)


def test_serve_blocks_a_bad_wave_notifies_and_passes_the_corrected_one(server, desk, tmp_path):
    spec, inbox = project(tmp_path, INBOX), tmp_path / "inbox"
    inbox.mkdir()

    def ended(name):
        runs = server.find(
            "flow_runs", deployments={"name": {"any_": ["spec"]}}, flow_runs={"state": {"name": {"any_": [name]}}}
        )
        return runs and {artifact["type"]: artifact["data"] for artifact in server.of_run("artifacts", runs[0]["id"])}

    confidential_wave().to_csv(inbox / "2026q3.csv", index=False)
    command = [BIN / "survdiag", "serve", spec, "--cron", "0 6 1 1 *", "--notify", "custom-webhook/desk"]
    with (
        (tmp_path / "serve.log").open("w") as log,
        background(command, server.environment, cwd=tmp_path, stdout=log, stderr=log),
    ):
        blocked = wait_for(lambda: ended("Blocked"))
        schools().to_csv(inbox / "2026q3.csv", index=False)
        passed = wait_for(lambda: ended("Passed"))
        schedules = [schedule["schedule"] for found in server.find("deployments") for schedule in found["schedules"]]
    assert blocked["markdown"].startswith("# Blocked")
    assert passed["markdown"].startswith("# Passed")
    assert "mobility" in passed["table"]
    assert [run.summary.verdict for run in RunStore(tmp_path / "survdiag-runs").runs()] == ["fail", "pass"]
    assert any(schedule.get("cron") == "0 6 1 1 *" for schedule in schedules)
    (message,) = desk
    assert "Blocked. 2026q3: 1 unit with api00" in message
    assert "Survey: spec" in message
    output = (tmp_path / "serve.log").read_text()
    assert "Finished in state Blocked" in output
    assert [word for word in ("unexpected exception", "Traceback") if word in output] == []
    assert marks_in(message + output) == []


def test_marked_ids_values_and_passwords_are_nowhere_in_prefect(server, desk, tmp_path, cli, caplog, capsys):
    """This comes last in the folder, so it also searches what every other test has left on the server."""
    cli("notify", "custom-webhook/desk")
    pipeline = runpy.run_path(str(ROOT / "deployments/examples/etl.py"))["quarterly_release"]
    more = "[[models]]\nname = 'mean'\nformula = 'api00 ~ 1'\n"
    more += "[[estimates]]\nstatistic = 'total'\nof = 'api00'\nby = 'stype'"
    marked = confidential_wave().assign(api00=lambda d: d.api00.mask(d.snum == SECRET, 987_654))
    spec = project(tmp_path, more)
    for wave, frame in {"blocked": marked, "refused": pd.concat([marked, marked[marked.snum == SECRET]])}.items():
        frame.to_csv(tmp_path / "wave1.csv", index=False)
        with pytest.raises(ReleaseBlockedError):
            pipeline(str(tmp_path / "wave1.csv"), str(spec), str(tmp_path / "out.parquet"), wave)

    @flow
    def own_steps():
        tasks.validate_survey(spec)

    assert own_steps(return_state=True).is_failed()
    url = f"memory://me:{PASSWORD}@host/absent.csv?signature={PASSWORD}"
    for data in (url, [url], marked.to_dict("records"), marked.to_dict("list"), marked.to_csv()):
        assert release_gate(spec, data, return_state=True).name == "Refused"
    assert gate_back_waves(spec, [url], return_state=True).name == "Refused"
    last = release_gate(load_spec(spec), marked, wave="last", return_state=True)
    stored = json.dumps(server.everything_about(last))
    wait_for(lambda: [message for message in desk if "Blocked. last" in message])

    homes = [Path(environment["PREFECT_HOME"]) for environment in (os.environ, server.environment)]
    files = {path: path.read_bytes() for home in homes for path in home.rglob("*") if path.is_file()}
    results = [b64decode(content) for path, content in files.items() if path.parent.name == "storage"]
    assert any(b"ReleaseBlockedError" in result for result in results)
    assert any(b"1 unit with api00" in content for path, content in files.items() if "prefect.db" in path.name)
    everything = [stored, *desk, caplog.text, *capsys.readouterr()]
    everything += [content.decode("latin-1") for content in (*files.values(), *results)]
    assert marks_in("".join(everything)) == []
