"""Time `survdiag run` on files in partitions. docs/performance.md holds the results.

python benchmarks/partitions.py [--only NAME ...] [--scale SHARE] [--folder FOLDER]

The largest file and its run need about 15 GB of disk. `--scale 0.1` makes every file a tenth as long.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from speed import FORMULA, PREDICTORS, Row

PART = 1_000_000
IN_PARTS = f"partition_rows = {2**19}"
DESIGN = "[data]\npath = 'wave'\nunit_id = 'id'\n[design]\nweight = 'w'\nstrata = 'stratum'\n"
TABLE = "[[estimates]]\nstatistic = 'mean'\nof = 'income'\nby = 'cell'\n"
MODEL = f"[[models]]\nformula = '{FORMULA}'\n"


def write_survey(rows: int, *, with_model: bool, wrong: int | None = None) -> None:
    """Simulate incomes in 200 cells and 50 strata, in Parquet files. A `wrong` one is 10,000 times too large."""
    shutil.rmtree("wave", ignore_errors=True)
    Path("wave").mkdir()
    for start in range(0, rows, PART):
        rng, n = np.random.default_rng([rows, start]), min(PART, rows - start)
        columns = {
            "id": np.arange(start, start + n),
            "stratum": rng.integers(50, size=n),
            "cell": rng.integers(200, size=n),
        }
        columns |= {"w": rng.lognormal(2, 0.5, n), "income": rng.lognormal(10 + columns["cell"] / 400, 0.6).round()}
        if wrong is not None and start <= wrong < start + n:
            columns["income"][wrong - start] *= 10_000
        if with_model:
            columns |= {name: rng.normal(size=n) for name in PREDICTORS}
            columns["y"] = sum(columns[name] for name in PREDICTORS) + rng.normal(size=n)
        pd.DataFrame(columns).to_parquet(f"wave/part-{start // PART}.parquet", compression=None, use_dictionary=False)


@dataclass(frozen=True)
class Measured:
    """`together` is the peak of all processes' resident memory, and `peaks` each one's own, the driver's first."""

    seconds: float
    together: float
    peaks: Sequence[float]
    summary: dict
    first_listed: str

    def __str__(self) -> str:
        parts = self.summary["basis"]["partitions"]
        return f"{self.seconds:.0f} s, {self.together:.2f} GB, {f'{parts} partitions' if parts else 'in memory'}"


def gated(spec: str) -> Measured:
    """Run the command, and read the memory of it and its children twenty times a second."""
    Path("spec.toml").write_text(DESIGN + spec)
    shutil.rmtree("survdiag-runs", ignore_errors=True)
    command, start = (
        [str(Path(sys.executable).with_name("survdiag")), "run", "spec.toml", "--json"],
        time.perf_counter(),
    )
    together, peaks = 0.0, dict[int, float]()
    with Path("summary.json").open("w") as output, Path("log.txt").open("w") as log:
        driver = psutil.Popen(command, stdout=output, stderr=log, stdin=subprocess.DEVNULL)
        while driver.poll() is None:
            with suppress(psutil.Error):
                now = {process.pid: process.memory_info().rss / 1e9 for process in (driver, *driver.children(True))}
                together = max(together, sum(now.values()))
                peaks |= {pid: max(size, peaks.get(pid, 0)) for pid, size in now.items()}
            time.sleep(0.05)
    seconds = time.perf_counter() - start
    if driver.returncode not in (0, 1):
        raise RuntimeError(Path("log.txt").read_text()[-2000:])
    summary = json.loads(Path("summary.json").read_text())
    listed = pd.read_csv(Path(summary["run_dir"], "flagged_units.csv"), dtype=str)["unit_id"]
    return Measured(seconds, together, list(peaks.values()), summary, next(iter(listed), ""))


def table_and_model(scale: float) -> Iterator[Row]:
    """Both files have one wrong income, so the time includes measuring its harm."""
    results = []
    for rows, execution in ((2_000_000, ""), (2_000_000, IN_PARTS), (20_000_000, "")):
        write_survey(rows := int(rows * scale), with_model=True, wrong=(wrong := rows * 2 // 3))
        results.append(found := gated(f"{TABLE}{MODEL}[execution]\n{execution}"))
        stopped = found.summary["verdict"] == "fail" and found.first_listed == str(wrong)
        result = f"{found}; the wrong income {'blocks and is first' if stopped else 'IS MISSED'}"
        ratios = "".join(
            f"; {found.seconds / earlier.seconds:.1f} times row {k}" for k, earlier in enumerate(results[:-1], 1)
        )
        yield f"{rows:,} rows, a table and a model", "3 GB; 12 times" * (len(results) == 3), result + ratios


def on_dask(workers: int) -> str:
    return f"{TABLE}[execution]\nrunner = 'dask'\nworkers = {workers}\n{IN_PARTS}"


def table_on_dask(scale: float) -> Iterator[Row]:
    write_survey(rows := int(100_000_000 * scale), with_model=False)
    found = gated(on_dask(2))
    result = f"{found}; the driver {found.peaks[0]:.2f} GB, and the larger worker {max(found.peaks[1:]):.2f} GB"
    yield f"{rows:,} rows, the table on two Dask workers", "3 GB a worker", f"{result}; {found.summary['verdict']}"


def workers(scale: float) -> Iterator[Row]:
    write_survey(rows := int(20_000_000 * scale), with_model=False)
    one, two = gated(on_dask(1)), gated(on_dask(2))
    result = f"{two.seconds:.0f} s against {one.seconds:.0f} s; {one.seconds / two.seconds:.2f} times as fast"
    yield f"Two Dask workers against one, on {rows:,} rows", "1.6 times", result


def main() -> None:
    benchmarks = {benchmark.__name__: benchmark for benchmark in (table_and_model, table_on_dask, workers)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=benchmarks)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    print("| Work | Target | Measured |\n|---|---|---|")
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        os.chdir(folder)
        for name in arguments.only:
            for row in benchmarks[name](arguments.scale):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
