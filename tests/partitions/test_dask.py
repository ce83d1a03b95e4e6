"""A file in partitions on a Dask cluster that the test starts."""

import logging
import os
import signal

import pytest
from distributed import Client, LocalCluster

from builders import changed, households
from prefect_survdiag.flows import run_gate
from survdiag.partitioned import running

SPEC = """
[data]
unit_id = 'id'
[design]
weight = 'w'
strata = 'region'
[[estimates]]
statistic = 'total'
of = 'y'
by = 'region'
[execution]
partition_rows = 400
"""


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def gated(folder, frame, name, client=None):
    frame.to_parquet(folder / "wave.parquet", row_group_size=400)
    on_dask = f"runner = 'dask'\naddress = '{client.scheduler.address}'" if client else ""
    (folder / "spec.toml").write_text(SPEC + on_dask)
    return run_gate(folder / "spec.toml", folder / "wave.parquet", folder / name)


def test_a_refusal_reaches_no_log_of_the_cluster(client, tmp_path):
    frame = households(0, 1600).astype({"y": "str"})
    frame.loc[1234, "y"] = "a secret"
    run = gated(tmp_path, frame, "runs", client)
    assert (run.state, run.problems[0].rows, run.problems[0].values) == ("Refused", (1235,), ("a secret",))
    assert "secret" not in str([client.get_worker_logs(), client.get_scheduler_logs()])


def test_a_worker_that_is_killed_in_mid_run_changes_nothing(client, tmp_path, monkeypatch, caplog):
    frame = changed(households(0, 1600), [1234], y=lambda y: 1000 * y)
    expected, killed, tell = gated(tmp_path, frame, "threads"), [], running.Runner.tell

    def kill_a_worker(runner, news):
        if news.startswith("summarising the columns") and not killed:
            pids, busy = client.run(os.getpid), [worker for worker, tasks in client.processing().items() if tasks]
            killed.append((busy or list(pids))[0])
            os.kill(pids[killed[0]], signal.SIGKILL)
        tell(runner, news)

    monkeypatch.setattr(running.Runner, "tell", kill_a_worker)
    monkeypatch.setattr(running, "_SECONDS_BETWEEN_NEWS", 0)
    with caplog.at_level(logging.INFO, "survdiag.progress"):
        run = gated(tmp_path, frame, "dask", client)
    assert not run.private_errors, run.private_errors[0]
    assert killed[0] not in client.nthreads()
    assert (run.verdict, run.flagged["unit_id"][0]) == ("fail", "h0-1234")
    assert run.flagged.equals(expected.flagged)
    assert run.summary["estimates"] == expected.summary["estimates"]
    assert "wave: summarising the columns, partition 4 of 4" in caplog.messages
