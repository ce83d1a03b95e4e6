"""A blocked wave that waits for a reviewer's answer."""

import threading
from contextlib import suppress

import pytest
from prefect import get_client, resume_flow_run
from prefect.exceptions import Pause
from prefect.flow_engine import run_flow
from prefect_server import INBOX, SECRET, wait_for

from prefect_survdiag.deployments import automations
from prefect_survdiag.flows import (
    ReleaseBlockedError,
    gate_new_wave,
    release_gate,
    watch_inbox,
)
from releasing import Survey, incomes
from survdiag.store.ledger import Ledger


@pytest.mark.parametrize(("decision", "ending"), [("accept", "Passed"), ("reject", "Blocked")])
def test_a_blocked_deployment_is_suspended_until_a_reviewer_decides(server, desk, tmp_path, decision, ending):
    survey = Survey(tmp_path, "[approval]\n" + INBOX.replace("0.2", "0"), name=decision)
    survey.write("inbox/q1.csv", incomes(1, miskeyed=True).replace({"id": {1005: SECRET}}))
    automations.notify_when_waiting("custom-webhook/desk")
    deployment = gate_new_wave.to_deployment(decision, parameters={"spec": str(survey.spec), "file": "q1.csv"}).apply()

    def serve(run_id):
        """Do what a worker does with a scheduled run."""
        with suppress(Pause):
            run_flow(
                gate_new_wave,
                flow_run=(run := client.read_flow_run(run_id)),
                parameters=run.parameters,
                return_type="state",
            )
        return client.read_flow_run(run_id).state

    with get_client(sync_client=True) as client:
        run_id = client.create_flow_run_from_deployment(deployment).id
        assert (serve(run_id).name, survey.offered()) == ("Suspended", {})
        form = server.ask("POST", f"flow_runs/{run_id}/input/filter", json={"prefix": "suspended", "limit": 9}).text
        assert ("1 unit with income" in form, SECRET in form) == (True, False)
        wait_for(lambda: [message for message in desk if "Waiting. The wave q1" in message and decision in message])
        with pytest.raises(RuntimeError, match="reason"):
            resume_flow_run(run_id, {"decision": decision, "reason": " ", "reviewer": "editor"})
        resume_flow_run(run_id, {"decision": decision, "reason": "Saw the form", "reviewer": "editor"})
        assert serve(run_id).name == ending
        (entry,) = Ledger(tmp_path / "runs" / "reviews.jsonl").read()
        assert (entry.decision, entry.reason, entry.reviewer) == (decision, "Saw the form", "editor")
        assert survey.stands("inbox/q1.csv") == survey.offers("inbox/q1.csv") == (decision == "accept")
        assert watch_inbox(survey.spec) == []
        assert release_gate(survey.spec, tmp_path / "inbox" / "q1.csv", return_state=True).name == ending
    server.ask("DELETE", f"deployments/{deployment}")


def test_any_other_run_is_paused_and_stays_blocked_if_nobody_answers_or_a_correction_comes_first(
    server, tmp_path, monkeypatch
):
    monkeypatch.setattr("prefect_survdiag.flows.approval.POLL_SECONDS", 0.2)
    survey = Survey(tmp_path, "[approval]\ntimeout_hours = 0.0002")
    wave = survey.write("q1.csv", incomes(1, miskeyed=True))
    with pytest.raises(ReleaseBlockedError, match="No reviewer answered in time"):
        release_gate(survey.spec, wave)

    def correct_and_accept():
        (paused,) = wait_for(lambda: server.find("flow_runs", flow_runs={"state": {"name": {"any_": ["Paused"]}}}))
        survey.gate("mended/q1.csv", incomes(1))
        answer = {"run_input": {"decision": "accept", "reason": "Too late", "reviewer": "editor"}}
        server.ask("POST", f"flow_runs/{paused['id']}/resume", json=answer)

    Survey(tmp_path, "[approval]\ntimeout_hours = 0.05")
    threading.Thread(target=correct_and_accept, daemon=True).start()
    with pytest.raises(ReleaseBlockedError, match="corrected while it waited"):
        release_gate(survey.spec, wave)
    assert (survey.offers("mended/q1.csv"), (tmp_path / "runs" / "reviews.jsonl").exists()) == (True, False)
