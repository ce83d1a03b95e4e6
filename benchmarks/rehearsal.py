"""Rehearse real surveys on all waves but the last, and hold the stated limits to real runs of the last.

python benchmarks/rehearsal.py --series FOLDER [--only NAME ...] [--keep FOLDER]

A limit holds if an error of its square is stopped, and one of its square root is not. Where none was stopped, an
error of 1,000 times must pass. An error is stopped if it is refused, or if something blocks that did not block the
wave as published. The time of a rehearsal is set against the median of three ordinary runs, in the same process.
"""

import argparse
import contextlib
import io
import shutil
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from harness import SKIP_DIAGNOSTICS
from real_series import RealSeries, real_series

from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.cli.main import main
from prefect_survdiag.tasks.rehearsal_page import rehearse_onto

NEVER_STOPPED = 1_000


def timed(action: Callable[[], object]) -> tuple[object, float]:
    start = time.process_time()
    return action(), time.process_time() - start


def planted(frame: pd.DataFrame, weight: str | None, limit: dict, factor: float) -> pd.DataFrame:
    """Choose the unit and the cell by the rehearsal's own rules, in the new wave."""
    values = frame[limit["column"]].astype(float)
    rows = pd.Series(True, frame.index)
    if limit["kind"] == "unit":
        parts = values.abs() * (frame[weight] if weight not in (None, limit["column"]) else 1)
        ranked = parts[parts > 0].sort_values(kind="stable").index
        rows = frame.index == ranked[len(ranked) // 2]
    elif limit["kind"] == "cell":
        labels = frame[limit["by"]].astype(str).str.removesuffix(".0")
        # A stratum may not come again. Then one of median size stands in for it.
        sizes = labels.value_counts()
        rows = labels == (limit["cell"] if limit["cell"] in sizes else sizes.index[len(sizes) // 2])
    return frame.assign(**{limit["column"]: values.mask(rows, values * factor)})


def blocking(spec: Path, frame: pd.DataFrame, store: Path, wave: str) -> set[tuple]:
    """Gate a wave against a copy of the store, and return what blocks it."""
    with tempfile.TemporaryDirectory() as scratch:
        run = run_gate(spec, frame, shutil.copytree(store, Path(scratch, "runs")), wave)
    if run.record.status != "assessed":
        return {(run.record.status,)}
    whole = {(f.rule, f.column, f.key) for f in run.record.findings if f.severity == "fail"}
    units = run.flagged[run.flagged["severity"] == "fail"]
    return whole | set(zip(units["unit_id"], units["driver"], strict=True))


def trial(series: RealSeries, folder: Path) -> pd.DataFrame:
    spec, quick, store = folder / "spec.toml", folder / "quick.toml", folder / "runs"
    spec.write_text(series.spec_path.read_text(encoding="utf-8"), encoding="utf-8")
    quick.write_text(spec.read_text(encoding="utf-8") + SKIP_DIAGNOSTICS, encoding="utf-8")
    *past, (name, _, last) = series.waves()
    pd.concat([rows.assign(wave=wave) for wave, _, rows in past], ignore_index=True).to_parquet(folder / "past.parquet")
    with contextlib.redirect_stdout(io.StringIO()):
        status = main(["adopt", str(quick), str(folder / "past.parquet"), "--wave-column", "wave", "--out", str(store)])
    assert status == 0
    ordinary = statistics.median(timed(lambda: blocking(spec, last, store, name))[1] for _ in range(3))
    result, seconds = timed(lambda: rehearse_onto(folder / "rehearsal.html", spec, store))
    print(
        f"{series.name}: {seconds:.0f} s of CPU, which is {seconds / ordinary:.1f} runs of {ordinary:.1f} s", flush=True
    )
    own, weight, rows = blocking(quick, last, store, name), series.spec["design"].get("weight"), []

    def is_stopped(limit: dict, factor: float) -> bool:
        return bool(blocking(quick, planted(last, weight, limit, factor), store, name) - own)

    for limit in result.as_json()["smallest"]:
        factor = limit["factor"]
        above = factor is None or is_stopped(limit, factor**2)
        below = not is_stopped(limit, factor**0.5 if factor else NEVER_STOPPED)
        rows.append({key: limit[key] for key in ("column", "kind", "factor")} | {"above": above, "below": below})
    return pd.DataFrame(rows).assign(survey=series.name, holds=lambda table: table["above"] & table["below"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=Path, required=True, help="the folder of real surveys and their specs")
    parser.add_argument("--only", nargs="+", metavar="NAME", default=["nhanes", "eph", "utilities_monthly"])
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave each survey's store and page")
    options, tables = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for series in (series for series in real_series(options.series) if series.name in options.only):
            (folder := Path(options.keep or scratch, series.name)).mkdir(parents=True)
            tables.append(trial(series, folder))
            print(tables[-1].drop(columns="survey").to_string(index=False), flush=True)
    table = pd.concat(tables)
    print(table.groupby(["survey", "kind"])["holds"].agg(["sum", "size"]).unstack().to_string())
    columns = table.groupby(["survey", "column"])["holds"].all()
    print(f"{table['holds'].sum()} of {len(table)} limits hold. All hold in {columns.sum()} of {len(columns)} columns.")
