"""The run store, the inbox and the release folder in S3, as moto serves it on this machine."""

import json
import secrets
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError
from s3fs.errors import translate_boto_error

from prefect_survdiag.flows import inbox, run_gate
from prefect_survdiag.schemas.loading import load_spec
from releasing import served_s3
from support import QUICK, ROOT, project, redrawn, schools
from survdiag.errors import InputError, StoreError
from survdiag.gate.reviews import Decision
from survdiag.store import locks, places, pruning, runs
from survdiag.store.events import Received
from survdiag.store.ledger import Ledger
from survdiag.store.register import Register


@pytest.fixture(scope="module")
def s3():
    with served_s3() as system:
        yield system


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := f"b{secrets.token_hex(4)}")
    return f"s3://{name}"


def test_workers_that_share_only_a_bucket_share_the_history_and_the_decisions(s3, bucket, tmp_path, cli, monkeypatch):
    monkeypatch.setattr("survdiag.store.files._MOST_CELLS_HELD", 1000)

    def worker(frame, wave):
        (folder := tmp_path / secrets.token_hex(4)).mkdir()
        spec = project(folder, QUICK + f"[output]\ndir = '{bucket}/runs'\nrelease = '{bucket}/out'", frame=frame)
        return spec, run_gate(spec, wave=wave)

    worker(redrawn(1), "q1")
    spec, blocked = worker(schools(miskeyed=True), "q2")
    assert (blocked.verdict, blocked.summary["basis"]["compared_with"]) == ("fail", "q1")
    assert json.loads((blocked.folder / "summary.json").read_bytes()) == blocked.summary
    assert cli("review", "accept", blocked.folder, "--all", "--reason", "Checked")[0] == 0
    assert worker(schools(miskeyed=True), "q2")[1].verdict == "pass"
    assert s3.cat_file(f"{bucket}/out/q2/wave1.csv") == (spec.parent / "wave1.csv").read_bytes()
    assert cli("status", spec, f"{bucket}/out/q2/wave1.csv")[0] == 0
    assert cli("withdraw", spec, "--wave", "q2", "--reason", "A slip after all")[0] == 0
    assert [path.partition("/out/")[2] for path in s3.find(f"{bucket}/out")] == [
        f"q1/{name}" for name in ("SHA256SUMS", "survdiag-manifest.json", "wave1.csv")
    ]
    listed = json.loads(cli("history", "--out", f"{bucket}/runs", "--json")[1])
    assert [(run["verdict"], run["withdrawn"]) for run in listed] == [("pass", False), ("fail", True), ("pass", True)]


def test_a_run_that_is_cut_off_never_appears_and_is_pruned_later(s3, bucket, tmp_path, monkeypatch, cli):
    spec, store = project(tmp_path, QUICK), runs.RunStore(places.place(bucket + "/runs"))

    def killed_at_the_end(path, content):
        if path.name == runs.SUMMARY:
            raise KeyboardInterrupt
        places.write(path, content)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(runs, "write", killed_at_the_end)
        run_gate(spec, out=bucket + "/runs")
    assert (store.runs(), len(s3.find(bucket)) > 3, pruning.abandoned(store)) == ([], True, [])
    monkeypatch.setattr(pruning, "ABANDONED_SECONDS", 0)
    cli("prune", bucket + "/runs")
    assert [path for path in s3.find(bucket) if "/_register/" not in path] == []


def test_no_decision_is_lost_when_many_are_made_at_once(bucket):
    ledger = Ledger(places.place(bucket) / runs.LEDGER)

    def decide(unit):
        about = dict.fromkeys(("time", "reviewer", "reason", "spec", "wave", "run"), "x")
        ledger.append([Decision(decision="accept", unit_id=str(unit), values={}, **about)])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(decide, range(24)))
    decide("last")
    assert sorted(int(decision.unit_id) for decision in ledger.read()[:-1]) == list(range(24))


def test_a_store_of_the_first_format_works_when_copied_into_a_bucket_and_back(s3, bucket, tmp_path, cli):
    stored = ROOT / "tests" / "stored" / "v1"
    s3.put(str(stored / "runs"), bucket + "/runs", recursive=True)
    (run,) = runs.RunStore(places.place(bucket + "/runs")).runs()
    assert cli("review", "reopen", run.folder, "1622", "--reason", "Looked again")[0] == 0
    s3.get(bucket + "/runs", str(tmp_path / "back"), recursive=True)
    assert [decision.decision for decision in Ledger(tmp_path / "back" / runs.LEDGER).read()] == ["accept", "reopen"]


def test_a_lease_has_one_holder_whatever_the_workers_clocks_say(bucket, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    monkeypatch.setattr(locks, "_POLL_SECONDS", 0.1)
    lock, order, now = places.place(bucket) / "gate.lock", [], time.time

    def second():
        with locks.locked(lock):
            order.append("second")

    with locks.locked(lock):
        monkeypatch.setattr(locks, "time", SimpleNamespace(sleep=time.sleep, time=lambda: now() + 86_400))
        (thread := threading.Thread(target=second)).start()
        time.sleep(3.2)
        assert locks.is_locked(lock)
        order.append("first")
    thread.join()
    assert (order, locks.is_locked(lock)) == (["first", "second"], False)


def test_of_several_workers_one_at_a_time_takes_over_from_a_holder_that_has_stalled(bucket, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 2.0)
    monkeypatch.setattr(locks, "_POLL_SECONDS", 0.1)
    lock, inside, most = places.place(bucket) / "gate.lock", [], []

    def work(worker):
        with locks.locked(lock):
            inside.append(worker)
            time.sleep(0.1)
            most.append(len(inside))
            inside.remove(worker)

    with monkeypatch.context() as patch, ExitStack() as stalled:
        patch.setattr(locks, "_renew", lambda *arguments: None)
        still_held = stalled.enter_context(locks.locked(lock))
        patch.undo()
        still_held()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(work, range(3)))
        with pytest.raises(StoreError, match="another has taken its lease"):
            still_held()
    assert most == [1, 1, 1]


@pytest.mark.parametrize(("status", "code"), [(409, "ConditionalRequestConflict"), (412, "PreconditionFailed")])
@pytest.mark.parametrize(("winner", "created"), [(None, True), (b"ours", True), (b"theirs", False)])
def test_a_contended_write_is_settled_by_what_the_bucket_holds(bucket, monkeypatch, status, code, winner, created):
    """moto never answers 409, so the answer is put through s3fs's own translation. Our own first try may have won."""
    path = places.place(bucket) / "entry"
    reply = {"Error": {"Code": code}, "ResponseMetadata": {"HTTPStatusCode": status}}

    def contended(name, content, mode):
        monkeypatch.undo()
        if winner:
            places.write(path, winner)
        raise translate_boto_error(ClientError(reply, "PutObject"))

    monkeypatch.setattr(path.fs, "pipe_file", contended)
    assert (places.create(path, b"ours"), places.read(path)) == (created, winner or b"ours")


@pytest.mark.parametrize("remote", [False, True])
def test_runs_that_start_at_once_each_get_a_place_of_their_own(bucket, tmp_path, remote):
    register = Register(runs.RunStore(places.place(bucket if remote else tmp_path)), "survey")
    with ThreadPoolExecutor(4) as pool:
        taken = list(pool.map(lambda wave: register.append([Received(wave=wave)]).standing.events, "abcdefghijkl"))
    assert list(register.read().standing.waves) == [wave for _, wave in sorted(zip(taken, "abcdefghijkl", strict=True))]
    assert len(set(taken)) == 12


def test_an_inbox_in_a_bucket_announces_each_new_content_once(s3, bucket, tmp_path):
    settings = f"[output]\ndir = '{bucket}/runs'\n[inbox]\npath = '{bucket}/in'\nmarker = '.done'"
    spec = project(tmp_path, QUICK + settings)

    def watch():
        return inbox.look(load_spec(spec))[0]

    assert watch() == []
    for miskeyed in (True, False):
        s3.pipe_file(f"{bucket}/in/q1.csv", schools(miskeyed=miskeyed).to_csv(index=False).encode())
        assert not miskeyed or watch() == []
        s3.pipe_file(f"{bucket}/in/q1.csv.done", str(miskeyed).encode())
        assert watch() == ["q1.csv"]
        run_gate(spec, f"{bucket}/in/q1.csv")
        s3.rm(f"{bucket}/runs/.inbox/spec.json")
        assert watch() == []


def test_a_bucket_that_is_not_there_or_a_password_in_its_url_passes_nothing(s3, tmp_path):
    spec = project(tmp_path, QUICK)
    with pytest.raises(StoreError, match="s3://absent"):
        run_gate(spec, out="s3://absent/runs")
    with pytest.raises(InputError, match="holds a password") as caught:
        run_gate(spec, out="s3://key:zq9@absent/runs")
    assert "zq9" not in str(caught.value)
