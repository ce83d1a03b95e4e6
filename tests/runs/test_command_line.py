import hashlib
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import survdiag
from prefect_survdiag.flows import run_gate
from support import API, SPEC, STRATIFIED, close, project, schools
from survdiag import diagnosis
from survdiag.store.runs import RunStore, safe_name

COMMAND = [sys.executable, "-c", "import sys; from prefect_survdiag.flows.cli.main import main; sys.exit(main())"]


def test_a_run_writes_everything_and_agrees_with_the_library(tmp_path, cli):
    status, out, err = cli("run", project(tmp_path, frame=schools(miskeyed=True)), "--json", "--out", tmp_path / "out")
    summary, expected = json.loads(out), survdiag.diagnose(API, schools(miskeyed=True), STRATIFIED)
    folder = Path(summary.pop("run_dir"))
    assert (status, err, summary["verdict"], summary["format_version"]) == (1, "", "fail", 1)
    assert folder.parent == tmp_path / "out" / "wave1"
    files = {path.relative_to(folder).as_posix() for path in folder.rglob("*.*")}
    assert files == {
        "report.html",
        "flagged_units.csv",
        "flagged_units.xlsx",
        "units/score.parquet",
        "values.parquet",
        "context.parquet",
        "others.parquet",
        "release_summary.html",
        "summaries.parquet",
        "blamed.parquet",
        "spec_name.json",
        "summary.json",
    }
    assert summary == json.loads((folder / "summary.json").read_text())
    assert summary["input_sha256"] == hashlib.sha256((tmp_path / "wave1.csv").read_bytes()).hexdigest()
    (model,) = summary["models"]
    assert (model["name"], model["n"], model["design_df"]) == ("score", 200, 197)
    close([row["std_error"] for row in model["coefficients"]], expected.fit.std_error)
    close(pd.read_parquet(folder / "units/score.parquet")["modified_cook"], expected.units["modified_cook"])
    assert list(pd.read_csv(folder / "flagged_units.csv", dtype=str)["unit_id"]) == list(expected.flagged["unit_id"])
    assert '"1622"' not in out
    assert "51,600" not in out


def test_a_file_runs_without_a_spec_and_logs_name_no_unit_unless_asked(tmp_path, cli):
    project(tmp_path, frame=schools(miskeyed=True))
    arguments = [
        "run",
        tmp_path / "wave1.csv",
        "--formula",
        API,
        "--weight",
        "pw",
        "--strata",
        "stype",
        "--id",
        "snum",
        "--out",
        tmp_path,
    ]
    status, out, _ = cli(*arguments)
    assert (status, out.split(".")[0]) == (1, "BLOCKED")
    assert "51,600" not in out
    assert "51,600" in cli(*arguments, "--show-units")[1]
    assert len(RunStore(tmp_path).runs()) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nothing.toml"], "does not exist"),
        (["run", "wave1.csv"], "Add --formula"),
        (["run", "spec.toml", "--weight", "w"], "Put those in the spec"),
        (["run", "spec.toml", "--data", "nothing.csv"], "does not exist"),
        (["run", "wave1.csv", "--formula", "api00 ~ log(ell - 5)"], r"log(ell - 5) is undefined"),
        (["run", "wave1.csv", "--formula", "api00 ~ ell", "--domain", "__import__('os')"], "not allowed"),
        (["run", "spec.toml", "--data", ""], "empty"),
        (["run", "spec.toml", "--jsn"], "--jsn"),
        (["review", "accept", "spec.toml", "1", "--reason", "x"], "Run the gate first"),
        (["serve", "spec.toml"], "prefect server start"),
    ],
)
def test_refused_input_exits_2_without_a_traceback(arguments, message, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(project(tmp_path).parent)
    if arguments[0] == "serve":
        done = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True)
        status, err = done.returncode, done.stderr
    else:
        status, _, err = cli(*arguments)
    assert status == 2
    assert message in err
    assert "Traceback" not in err


def test_one_models_failure_keeps_the_others_and_never_passes(tmp_path, cli, monkeypatch):
    real = diagnosis.estimate

    def estimate(model):
        if len(model.rows) == 100:
            raise KeyError("secret value")
        return real(model)

    monkeypatch.setattr(diagnosis, "estimate", estimate)
    status, out, _ = cli("run", project(tmp_path, 'by = "stype"'), "--json")
    summary = json.loads(out)
    assert (status, summary["verdict"]) == (3, "fail")
    assert [(model["name"], model["status"]) for model in summary["models"]] == [
        ("score[stype=E]", "error"),
        ("score[stype=H]", "assessed"),
        ("score[stype=M]", "assessed"),
    ]
    assert "secret" not in out


def test_names_from_users_cannot_leave_the_store_or_clash(tmp_path):
    models = "".join(
        f"[[models]]\nname = '{name}'\nformula = 'api00 ~ 1'\ndomain = 'ell > 999'\n"
        for name in ("../../x", "a/b", "a_b", "A_B", "nul")
    )
    run = run_gate(project(tmp_path, spec=SPEC.split("[[models]]")[0] + models), wave="../up")
    assert run.folder.parent.parent == tmp_path / "survdiag-runs"
    assert len({path.name.lower() for path in (run.folder / "units").iterdir()}) == 5
    assert [safe_name(name).startswith(".") for name in ("", ".", "..", ".staging")] == [False] * 4


def test_credentials_in_a_url_are_not_stored(tmp_path):
    run = run_gate(project(tmp_path), "memory://user:hunter2@host/wave.csv?token=hunter2")
    assert run.summary["status"] == "refused"
    assert not [path for path in run.folder.iterdir() if b"hunter2" in path.read_bytes()]


def test_a_run_killed_while_publishing_leaves_no_run(tmp_path):
    die = "import os, signal; os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL); "
    done = subprocess.run([*COMMAND[:2], die + COMMAND[2], "run", project(tmp_path)], capture_output=True)
    store = RunStore(tmp_path / "survdiag-runs")
    assert (done.returncode, done.stdout) == (-signal.SIGKILL, b"")
    assert store.runs() == list(tmp_path.rglob("summary.json")) == []
    (abandoned,) = (store.root / ".staging").iterdir()
    os.utime(abandoned, (0, 0))
    assert run_gate(tmp_path / "spec.toml").verdict == "pass"
    assert not abandoned.exists()


def test_a_full_disk_publishes_nothing_and_reports_no_pass(tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = subprocess.run([*COMMAND, "run", project(tmp_path)], capture_output=True, text=True, preexec_fn=fill)
    assert (done.returncode, done.stdout) == (3, "")
    assert "Nothing was published" in done.stderr
    assert "Traceback" not in done.stderr
    assert not [path for path in (tmp_path / "survdiag-runs").glob("[!_]*/**/*") if path.is_file()]


def test_a_read_only_store_publishes_nothing_and_reports_no_pass(tmp_path, cli, monkeypatch):
    spec = project(tmp_path)

    def refuse(*arguments, **options):
        raise OSError(30, "Read-only file system")

    # Permissions do not stop root, so the file system's answer is played here.
    monkeypatch.setattr(os, "mkdir", refuse)
    status, out, err = cli("run", spec)
    assert (status, out) == (3, "")
    assert "Read-only file system. Nothing was published" in err


def test_two_runs_at_once_both_land_whole(tmp_path):
    spec = project(tmp_path)
    processes = [subprocess.Popen([*COMMAND, "run", spec], stdout=subprocess.DEVNULL) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    runs = RunStore(tmp_path / "survdiag-runs").runs()
    assert [(run.folder / "report.html").exists() and len(run.values()) for run in runs] == [200, 200]


def test_an_unreachable_server_is_an_error_and_no_pass(tmp_path):
    import socket

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        environment = os.environ | {"PREFECT_API_URL": f"http://127.0.0.1:{closed.getsockname()[1]}/api"}
        done = subprocess.run(
            [*COMMAND, "run", project(tmp_path), "--prefect"], capture_output=True, text=True, env=environment
        )
    assert (done.returncode, done.stdout) == (3, "")
    assert "does not answer" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_run_opens_no_connection(tmp_path):
    events = ("socket.connect", "socket.getaddrinfo")
    watch = f"import sys, os; sys.addaudithook(lambda event, _: event in {events} and os._exit(9)); "
    spec = project(tmp_path, "[[expectations.checks]]\ntype = 'expect_column_to_exist'\ncolumn = 'ell'")
    environment = {
        name: value for name, value in os.environ.items() if name not in ("DO_NOT_TRACK", "GX_ANALYTICS_ENABLED")
    }
    script = f"{watch}from prefect_survdiag.flows import run_gate; sys.exit(run_gate({str(spec)!r}).verdict != 'pass')"
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0
