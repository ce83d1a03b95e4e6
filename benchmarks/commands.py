"""Time the whole command, from the start of its process to its report. docs/performance.md holds the results.

python benchmarks/commands.py [--only NAME ...]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from speed import FORMULA, STRATIFIED, Row, solve, survey

import survdiag

SHORT = "y ~ x1 + x2 + x3"
DESIGN = "[design]\nweight = 'w'\nstrata = 'stratum'\nlonely_psu = 'adjust'\n"
R_SCRIPT = f"""
suppressMessages(library(survey))
options(survey.lonely.psu = "adjust")
summary(svyglm({SHORT}, svydesign(~1, strata = ~stratum, weights = ~w, data = read.csv("wave.csv"))))
"""
# A child's peak memory starts from its parent's, so a small process stands between the two.
_MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    gigabytes: float
    report_megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def measured(command: list[str], repeats: int = 1, **environment: str) -> Measured:
    """Run a command in the present folder, and return its median time."""
    times = []
    for _ in range(repeats):
        shutil.rmtree("survdiag-runs", ignore_errors=True)
        start = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", _MEASURE, *command], env=os.environ | environment)
        times.append(time.perf_counter() - start)
    status, kilobytes = map(int, output.split())
    if status not in (0, 1):
        raise RuntimeError(f"{command} ended with {status}")
    report = sum(path.stat().st_size for path in Path().glob("survdiag-runs/*/*/report.html"))
    return Measured(float(np.median(times)), kilobytes / 1e6, report / 1e6)


def gated(spec: str, repeats: int = 1, file: str = "wave.parquet", **environment: str) -> Measured:
    Path("spec.toml").write_text(f"[data]\npath = '{file}'\n{DESIGN}{spec}")
    return measured([str(Path(sys.executable).with_name("survdiag")), "run", "spec.toml"], repeats, **environment)


def model(formula: str, more: str = "") -> str:
    return f"[[models]]\nformula = '{formula}'\n{more}\n"


def small() -> Iterator[Row]:
    survey(200).to_csv("wave.csv", index=False)
    Path("fit.R").write_text(R_SCRIPT)
    ours = gated(model(SHORT), 5, "wave.csv")
    in_r = measured(["Rscript", "fit.R"], 5).seconds if shutil.which("Rscript") else np.nan
    yield "200 units", "twice an R script that fits the model", f"{ours}; {ours.seconds / in_r:.1f} times"
    first = gated(model(SHORT), 3, "wave.csv", NUMBA_CACHE_DIR=str(Path("empty").absolute()))
    compiled = "nothing" if not any(Path("empty").rglob("*.nbi")) else "the search"
    yield "The same, on a new machine", "no more", f"{first}; compiles {compiled}"


def large() -> Iterator[Row]:
    (frame := survey(1_000_000)).to_parquet("wave.parquet")
    one = solve(survdiag.fit(FORMULA, frame, STRATIFIED))
    del frame
    whole, listed = gated(model(FORMULA)), gated(model(FORMULA, "[output]\nunits = 'listed'"))
    yield "A million units", "90 solves; 1.4 GB", f"{whole}; {whole.seconds / one:.0f} solves"
    yield "The same, storing the listed units", "", f"{listed}; {listed.seconds / one:.0f} solves"
    survey(5_000_000).to_parquet("wave.parquet")
    five = gated(model(FORMULA))
    yield "Five million", "6 times a million; 6 GB", f"{five}; {five.seconds / whole.seconds:.1f} times"


def groups() -> Iterator[Row]:
    for count in (200, 500):
        survey(200 * count).assign(group=lambda frame, count=count: frame.index % count).to_parquet("wave.parquet")
        one, many = gated(model(SHORT), 3), gated(model(SHORT, "by = 'group'"))
        result = f"{many}; {many.seconds / one.seconds:.1f} times; {many.report_megabytes:.1f} MB"
        yield f"{count} groups of 200", "4 times one model; " * (count == 200) + "a report of 5 MB", result


def cells() -> Iterator[Row]:
    frame = survey(1_000_000)
    frame.assign(y=np.exp(frame.y / 4), cell=frame.index % 10_000).to_parquet("wave.parquet")
    table = gated("[[estimates]]\nstatistic = 'mean'\nof = 'y'\nby = 'cell'")
    yield "10,000 cells of a million units", "2 GB; a report of 5 MB", f"{table}; {table.report_megabytes:.1f} MB"


def flows() -> Iterator[Row]:
    """These run in this process, with a server and a Dask cluster that are up already."""
    from prefect_survdiag.flows.server import prefect_server, switch_off_telemetry

    os.environ |= {"PREFECT_HOME": str(Path("prefect").absolute()), "PREFECT_LOGGING_LEVEL": "WARNING"}
    switch_off_telemetry()
    from distributed import Client, LocalCluster

    from prefect_survdiag.flows import release_gate, run_gate

    frame = survey(200_000).assign(group=lambda frame: frame.index % 200)

    def timed(run: object, rows: pd.DataFrame, execution: str = "") -> tuple[float, object]:
        Path("spec.toml").write_text(DESIGN + model(SHORT, f"by = 'group'\n[execution]\n{execution}"))
        shutil.rmtree("survdiag-runs", ignore_errors=True)
        start = time.perf_counter()
        models = run("spec.toml", rows).summary["models"]
        return time.perf_counter() - start, models

    warming = frame[frame.group < 30]
    timed(run_gate, warming)
    plain, expected = timed(run_gate, frame)
    with (
        prefect_server(),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False),
    ):
        for name, execution in (("threads", ""), ("Dask", f"runner = 'dask'\naddress = '{cluster.scheduler_address}'")):
            timed(release_gate, warming, execution)
            taken, models = timed(release_gate, frame, execution)
            assert models == expected
            result = f"{taken:.0f} s; {taken / plain:.2f} times"
            yield f"200 groups of 1,000 as a flow, on {name}", "1.3 times the run without Prefect", result


def main() -> None:
    benchmarks = {benchmark.__name__: benchmark for benchmark in (small, large, groups, cells, flows)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=benchmarks)
    chosen = parser.parse_args().only
    survdiag.diagnose(FORMULA, survey(1_000))  # Compiles the kernels, if that has not been done.
    print("| Work | Target | Measured |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in chosen:
            for row in benchmarks[name]():
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
