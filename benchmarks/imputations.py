"""What five imputations cost beside one, in processor time on one thread.

    python benchmarks/imputations.py

The file is simulated: 50 strata of 4 PSUs, 20 regions, and 80 replicate weights where they are used. A third of two
amounts is imputed. "One" is the first imputation as a plain file. Each time is the least of several.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import survdiag
from prefect_survdiag.flows import run_gate
from prefect_survdiag.schemas.loading import build_spec

COUNT = 5
FORMULA = "log(y) ~ x + age"
LINEARIZED = {"weight": "w", "strata": "stratum", "psu": "psu"}
REPLICATED = {"weight": "w", "replicates": {"columns": r"rep\d+", "method": "fay", "rho": 0.5}}
Job = Callable[[pd.DataFrame, dict[str, Any]], object]


def imputations(n: int, replicates: int) -> list[pd.DataFrame]:
    rng = np.random.default_rng(0)
    psu, weight, x = rng.integers(200, size=n), rng.lognormal(5, 0.4, n), rng.normal(50, 10, n)
    columns = {"id": range(n), "stratum": psu // 4, "psu": psu, "w": weight, "region": rng.integers(20, size=n)}
    factors = {f"rep{r + 1}": weight * rng.choice([0.5, 1.5], 200)[psu] for r in range(replicates)}
    frame, y = pd.DataFrame(columns | factors | {"age": rng.integers(18, 90, n)}), rng.lognormal(8 + x / 50, 0.5)
    missing = rng.random((2, n)) < 1 / 3
    return [
        frame.assign(
            x=np.where(missing[0], x + rng.normal(0, 5, n), x),
            y=np.where(missing[1], rng.lognormal(8 + x / 50, 0.5), y),
        )
        for _ in range(COUNT)
    ]


def files(frames: list[pd.DataFrame]) -> dict[str, tuple[pd.DataFrame, dict[str, Any]]]:
    """Return each layout's file, and the keys that declare it."""
    stacked = pd.concat([frame.assign(k=k) for k, frame in enumerate(frames, 1)], ignore_index=True)
    values = {f"{name}{k}": frame[name] for k, frame in enumerate(frames, 1) for name in "xy"}
    beside = frames[0].drop(columns=["x", "y"]).assign(**values)
    return {
        "one": (frames[0], {}),
        "stacked": (stacked, {"imputation": "k"}),
        "side by side": (beside, {"plausible": {"x": r"x\d", "y": r"y\d"}}),
    }


def table(frame: pd.DataFrame, keys: dict[str, Any]) -> object:
    return survdiag.estimate("mean", frame, survdiag.Design(unit_id="id", **keys), of=["x", "y"], by="region").table


def model(formula: str, family: Any, frame: pd.DataFrame, keys: dict[str, Any]) -> object:
    return survdiag.fit(formula, frame, survdiag.Design(unit_id="id", **keys), family=family).coefficients


def run(frame: pd.DataFrame, keys: dict[str, Any]) -> object:
    content = {
        "data": {"unit_id": "id"},
        "design": keys,
        "models": [{"formula": FORMULA}],
        "estimates": [{"statistic": "mean", "of": ["x", "y"], "by": "region"}],
    }
    with tempfile.TemporaryDirectory() as folder:
        return run_gate(build_spec(content, Path(folder)), frame, out=folder)


def seconds(job: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--units", type=int, default=50_000, help="(default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=3, help="(default: %(default)s)")
    options, rows = parser.parse_args(), {}
    jobs: dict[str, Job] = {
        "table": table,
        "linear model": partial(model, FORMULA, "gaussian"),
        "logistic model": partial(model, "I(y > 8000) ~ x + age", "binomial"),
        "whole run": run,
    }
    for method, design, replicates in (("linearization", LINEARIZED, 0), ("80 replicates", REPLICATED, 80)):
        layouts = files(imputations(options.units, replicates))
        for name, job in jobs.items():
            with threadpool_limits(1):
                found = {
                    layout: seconds(partial(job, frame, design | keys), options.repeats)
                    for layout, (frame, keys) in layouts.items()
                }
            one = found.pop("one")
            rows[method, name] = {"one, in seconds": round(one, 3)} | {k: round(v / one, 1) for k, v in found.items()}
    print(f"{options.units:,} units. The layouts are in multiples of one imputation's time.")
    print(pd.DataFrame.from_dict(rows, orient="index").to_string())


if __name__ == "__main__":
    main()
