"""What `status` and a run cost as the store grows: files opened in it, processor time and peak memory.

    python benchmarks/register.py

A store is filled with copies of one run, as daily reruns of a wave or as a wave each, and gains its register on first
use. Only public names are used, so the script also measures an earlier release.
"""

import hashlib
import io
import json
import os
import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd

from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.cli.main import main

STORES = [(30, 15), (3_000, 15), (3_000, 300), (3_000, 3_000)]
REPEATS = 7
SPEC = """\
[data]
unit_id = "id"
[design]
weight = "w"
[[estimates]]
statistic = "mean"
of = "income"
[output]
dir = "runs"
release = "release"
"""
opened: list[str] = []


def write_wave(path: Path, seed: int) -> Path:
    income = np.random.default_rng(seed).lognormal(8, 0.3, 200).round()
    pd.DataFrame({"id": 1000 * seed + np.arange(200), "w": 50, "income": income}).to_csv(path, index=False)
    return path


def fill(folder: Path, runs: int, waves: int) -> None:
    (folder / "spec.toml").write_text(SPEC)
    model = run_gate(folder / "spec.toml", write_wave(folder / "model.csv", 1), folder / "model").folder
    summary = json.loads((model / "summary.json").read_bytes())
    for number in range(runs):
        wave, run = f"w{number * waves // runs}", f"20200101T000000.{number:06d}Z-000000"
        (copy := folder / "runs" / wave / run).mkdir(parents=True)
        for path in (path for path in model.rglob("*") if path.suffix == ".parquet" or path.name == "spec_name.json"):
            (copy / path.relative_to(model)).parent.mkdir(exist_ok=True)
            os.link(path, copy / path.relative_to(model))
        digest = hashlib.sha256(wave.encode()).hexdigest()
        own = {"wave": wave, "run": run, "input_sha256": digest, "records_sha256": digest}
        (copy / "summary.json").write_text(json.dumps(summary | own))


def measure(action: Callable[[], object], store: Path) -> str:
    seconds = []
    for _ in range(REPEATS):
        opened.clear()
        start = time.process_time()
        action()
        seconds.append(time.process_time() - start)
    files = sum(path.startswith(str(store)) for path in opened)
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{files:>6,} {1000 * statistics.median(seconds):>7,.0f} {peak / 2**20:>6.1f}"


def row(runs: int, waves: int) -> str:
    with tempfile.TemporaryDirectory() as name, redirect_stdout(io.StringIO()):
        fill(folder := Path(name), runs, waves)
        spec, wave = str(folder / "spec.toml"), str(write_wave(folder / "latest.csv", 2))
        start = time.process_time()
        assert run_gate(spec, wave).verdict != "fail"
        first = time.process_time() - start
        assert main(["status", spec, wave]) == 0
        status = measure(lambda: main(["status", spec, wave]), folder / "runs")
        run = measure(lambda: run_gate(spec, wave), folder / "runs")
        return f"{runs:>6,} {waves:>6,} | {status} | {run} | {first:>6.1f}"


if __name__ == "__main__":
    sys.addaudithook(lambda event, details: opened.append(str(details[0])) if event == "open" else None)
    print(f"{'':13} | {'status':^21} | {'a run':^21} | first use")
    print(f"{'runs':>6} {'waves':>6} | {' files      ms     MB'} | {' files      ms     MB'} | {'s':>6}")
    for size in STORES:
        print(row(*size), flush=True)
