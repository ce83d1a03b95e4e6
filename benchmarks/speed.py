"""Measure speed side by side in one run. docs/performance.md holds the results and the method.

python benchmarks/speed.py [--field FOLDER] [--only NAME ...]
"""

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import survdiag
from survdiag.diagnostics import classical

Row = tuple[str, str, str]
PREDICTORS = [f"x{j}" for j in range(1, 10)]
FORMULA = "y ~ " + " + ".join(PREDICTORS)
STRATIFIED = survdiag.Design(weight="w", strata="stratum")
SVYGLM = """
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
regression <- as.formula(commandArgs(TRUE)[2])
linear <- replicate(3, system.time({
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = rows, nest = TRUE)
  vcov(svyglm(regression, design))
})[["elapsed"]])
replicated <- system.time({
  design <- svrepdesign(data = rows, weights = ~w, repweights = "rep[0-9]+", type = "BRR", mse = TRUE)
  vcov(svyglm(regression, design))
})[["elapsed"]]
cat(median(linear), replicated)
"""
LOGISTIC = """
suppressMessages(library(survey))
design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = read.csv(commandArgs(TRUE)[1]), nest = TRUE)
regression <- as.formula(commandArgs(TRUE)[2])
cat(median(replicate(3, system.time(svyglm(regression, design, family = quasibinomial()))[["elapsed"]])))
"""


def survey(n: int, replicates: int = 0) -> pd.DataFrame:
    """Simulate p = 10 with normal errors, lognormal weights, 50 strata of 10 PSUs, and two factors of 21 levels."""
    rng = np.random.default_rng(n)
    columns = {name: rng.normal(size=n) for name in PREDICTORS}
    columns |= {"y": sum(columns.values()) + rng.normal(size=n), "w": rng.lognormal(4, 0.5, n)}
    columns |= {
        name: rng.integers(size, size=n) for name, size in (("stratum", 50), ("psu", 10), ("area", 21), ("job", 21))
    }
    columns |= {f"rep{r}": columns["w"] * rng.uniform(0.3, 1.7, n) for r in range(1, replicates + 1)}
    return pd.DataFrame(columns)


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Return the median time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def solve(fit: survdiag.Fit) -> float:
    """Time one weighted `numpy.linalg.lstsq` on a fit's data."""
    x, root = np.ascontiguousarray(fit.x), np.sqrt(fit.weight)
    return seconds(lambda: np.linalg.lstsq(x * root[:, None], fit.y * root), 7)


def searched(frame: pd.DataFrame, repeats: int = 3, start: np.ndarray | None = None) -> float:
    """Time the start, every step, the table of steps and the signals. Each run gets a new fit."""
    fits = [survdiag.fit(FORMULA, frame, STRATIFIED) for _ in range(repeats)]

    def work() -> object:
        search = survdiag.forward_search(fits.pop(), start, progress=False)
        return search.steps, search.outliers

    return seconds(work, repeats)


def heavy_tailed(n: int) -> pd.DataFrame:
    frame = survey(n)
    return frame.assign(y=frame[PREDICTORS].sum(axis=1) + np.random.default_rng(n).standard_t(5, n))


def search(_: Path | None) -> Iterator[Row]:
    fit = survdiag.fit(FORMULA, frame := heavy_tailed(10_000), STRATIFIED)
    x, start = np.ascontiguousarray(fit.x), survdiag.forward_search(fit).path.start

    def plain() -> None:
        """Only the coefficients, by the normal equations, and a partial sort."""
        subset, weighted = start, x * fit.weight[:, None]
        for m in range(len(start), fit.n):
            rows = weighted[subset]
            beta = np.linalg.solve(rows.T @ x[subset], rows.T @ fit.y[subset])
            subset = np.argpartition(np.abs(fit.y - x @ beta), m)[: m + 1]

    fast, slow = searched(frame, 7), seconds(plain, 3)
    yield "Search, n = 10,000", "100 times the plain search", f"{fast:.3f} s, {slow / fast:.0f} times"
    large = searched(frame := heavy_tailed(1_000_000), 1, np.arange(30))
    solves = large / solve(survdiag.fit(FORMULA, frame, STRATIFIED))
    yield "Search, n = 1,000,000, from the first 30 rows", "50 solves", f"{large:.1f} s, {solves:.0f} solves"


def influence(_: Path | None) -> Iterator[Row]:
    frame = survey(1_000_000)
    taken = seconds(lambda: survdiag.influence(survdiag.fit(FORMULA, frame, STRATIFIED)).units)
    solves = taken / solve(survdiag.fit(FORMULA, frame, STRATIFIED))
    yield "`fit` and `influence`, n = 1,000,000", "4 solves", f"{taken:.2f} s, {solves:.1f} solves"


def _diagnosed(formula: str, data: int | Path, design: survdiag.Design) -> str:
    """Run in a new process, so that its peak memory is this work's alone."""
    survdiag.diagnose(FORMULA, survey(1_000))
    frame = survey(data) if isinstance(data, int) else pd.read_csv(data)
    start = time.perf_counter()
    result = survdiag.diagnose(formula, frame, design)
    assert result.fit is not None
    assert len(result.units) == len(frame)
    taken, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    fit = result.fit
    del result
    return f"{taken:.1f} s, {taken / solve(fit):,.0f} solves, {peak:.2f} GB"


def diagnose(field: Path | None) -> Iterator[Row]:
    small = survey(1_000)
    taken = seconds(lambda: survdiag.diagnose("y ~ x1 + x2 + x3", small, STRATIFIED), 15)
    yield "`diagnose`, n = 1,000, p = 4", "0.25 s", f"{taken:.3f} s"
    cases: dict[tuple[str, str], tuple[str, int | Path, survdiag.Design]] = {
        ("n = 1,000,000", "100 solves; 2.5 GB"): (FORMULA, 1_000_000, STRATIFIED),
        ("n = 100,000, p = 50 with factors", ""): (FORMULA + " + C(area) + C(job)", 100_000, STRATIFIED),
    }
    if field:
        design = survdiag.Design(weight="WGTP", replicates={"columns": r"wgtp\d+", "method": "sdr"})
        cases["ACS housing, 80 replicates", ""] = "HINCP ~ NP + C(TEN)", field / "acs2015_wa_housing.csv.gz", design
    for (name, target), case in cases.items():
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            yield f"`diagnose`, {name}", target, pool.submit(_diagnosed, *case).result()


def timed_in_r(script: str, frame: pd.DataFrame, count: int) -> list[float]:
    if not shutil.which("Rscript"):
        return [float("nan")] * count
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/data.csv", index=False)
        Path(folder, "fit.R").write_text(script)
        command = ["Rscript", f"{folder}/fit.R", f"{folder}/data.csv", FORMULA]
        return [float(word) for word in subprocess.check_output(command, text=True).split()]


def logistic(_: Path | None) -> Iterator[Row]:
    frame = survey(100_000)
    frame["y"] = 1 * (frame.y / 3 + np.random.default_rng(0).logistic(size=len(frame)) > 1)
    design = survdiag.Design(weight="w", strata="stratum", psu="psu")
    taken = seconds(lambda: survdiag.influence(survdiag.fit(FORMULA, frame, design, family="binomial")).units)
    (in_r,) = timed_in_r(LOGISTIC, frame, 1)
    yield "Logistic fit and `influence`, n = 100,000", "5 times R's fit", f"{taken:.3f} s, {in_r / taken:.1f} times"


def tables(_: Path | None) -> Iterator[Row]:
    import polars
    import svy

    from prefect_survdiag.schemas.loading import build_spec
    from prefect_survdiag.tasks.job import Job
    from prefect_survdiag.tasks.validation import validate
    from survdiag.gate.reviews import Acceptances
    from survdiag.gate.targets.table import TableTarget
    from survdiag.gate.targets.table_assessment import assess_table
    from survdiag.tables.estimation import Estimate

    frame = survey(100_000).assign(y=lambda frame: np.exp(frame.y / 4), cell=lambda frame: frame.index % 500)
    keys, table = {"weight": "w", "strata": "stratum", "psu": "psu"}, {"of": "y", "by": "cell"}
    rows, theirs = polars.from_pandas(frame), svy.Design(wgt="w", stratum="stratum", psu="psu")
    rival = seconds(lambda: svy.Sample(rows, theirs).estimation.mean("y", by="cell"), 3)
    taken = seconds(lambda: survdiag.estimate("mean", frame, survdiag.Design(**keys), **table).table)
    yield "500 cell means, n = 100,000", "10 times svy", f"{taken:.3f} s, {rival / taken:.0f} times"
    spec = build_spec({"design": keys, "estimates": [{"statistic": "mean", **table}]}, Path(tempfile.gettempdir()))

    def checked() -> object:
        file = validate(Job(spec, frame))
        target = TableTarget(Estimate.of(file.tables[0].section, file.sample), spec.gate)
        return assess_table(file.detection, target, Acceptances())

    taken = seconds(checked)
    yield "The same, validated and with its checks", "as fast as svy", f"{taken:.2f} s, {rival / taken:.1f} times"


def peers(_: Path | None) -> Iterator[Row]:
    import polars
    import svy

    frame = survey(100_000, 80)
    theirs = {
        "linearization": svy.Design(wgt="w", stratum="stratum", psu="psu"),
        "80 replicates": svy.Design(wgt="w", rep_wgts=svy.BrrWgts(prefix="rep", n_reps=80)),
    }
    ours = [
        survdiag.Design(weight="w", strata="stratum", psu="psu"),
        survdiag.Design(weight="w", replicates={"columns": r"rep\d+", "method": "brr"}),
    ]
    in_r = timed_in_r(SVYGLM, frame, 2)
    table = polars.from_pandas(frame)
    for (name, other), design, method, r in zip(theirs.items(), ours, ("taylor", "replication"), in_r, strict=True):
        taken = seconds(lambda design=design: survdiag.fit(FORMULA, frame, design).coefficients)
        with warnings.catch_warnings(action="ignore"):
            rival = seconds(lambda d=other, m=method: svy.Sample(table, d).glm.fit("y", x=PREDICTORS, method=m), 3)
        measured = f"{taken:.3f} s, {r / taken:.0f} times R, {rival / taken:.1f} times svy"
        yield f"Fit, n = 100,000, {name}", "10 times R; as fast as svy", measured


def ols(_: Path | None) -> Iterator[Row]:
    import statsmodels.formula.api as statsmodels

    frame, options = survey(5_000), survdiag.DiagnosticOptions()
    fit, fitted = survdiag.fit(FORMULA, frame), statsmodels.ols(FORMULA, frame).fit()
    fast, slow = (
        seconds(lambda: classical.compute(fit, options).units, 25),
        seconds(lambda: fitted.get_influence().summary_frame(), 1),
    )
    yield "Classical family, n = 5,000", "1,000 times statsmodels", f"{1000 * fast:.1f} ms, {slow / fast:,.0f} times"


def reading(_: Path | None) -> Iterator[Row]:
    from survdiag.io.reading import Request, read_survey
    from survdiag.io.source import FileOptions
    from survdiag.io.tidying import Role

    request, times = Request(dict.fromkeys([*PREDICTORS, "y"], Role.EITHER)), []
    with tempfile.TemporaryDirectory() as folder:
        for n in (100_000, 1_000_000):
            survey(n).to_csv(path := f"{folder}/{n}.csv", index=False, float_format="%.6f")
            times.append(seconds(lambda path=path: read_survey(FileOptions(path=path), request), 3))
    yield (
        "Reading CSV, n = 1,000,000",
        "about 10 times n = 100,000",
        f"{times[1]:.1f} s, {times[1] / times[0]:.1f} times",
    )


def main() -> None:
    benchmarks = {
        benchmark.__name__: benchmark
        for benchmark in (search, influence, diagnose, peers, logistic, tables, ols, reading)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, help="the folder of public-use files")
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=benchmarks)
    arguments = parser.parse_args()
    survdiag.diagnose(FORMULA, survey(1_000))  # Compiles or loads the kernels.
    print("| Work | Target | Measured |\n|---|---|---|")
    for name in arguments.only:
        for row in benchmarks[name](arguments.field):
            print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
