"""Measure error localisation beside Banff's. docs/edits.md holds the results.

python benchmarks/edits.py [--series FOLDER] [--field FOLDER] [--banff PYTHON] [--only accuracy|speed]

Banff is GPL, so it gets an environment of its own, and `--banff` names that environment's Python:

    python -m venv ~/banff && ~/banff/bin/pip install banff==3.1.3

A record is *located* if the fields named are exactly the wrong ones, and *repaired* if the suggestions are right too.
"""

import argparse
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from edits_cases import DEVELOPMENT_DATA, DEVELOPMENT_ERRORS, ERRORS, TOLERANCE, Case, accounts, meets, real_cases
from threadpoolctl import threadpool_limits

import survdiag

RECORDS, REPEATS = 100_000, 3
# Banff is fastest when it is told that no record has many errors. By default it is not, and gives each record 20 s.
CAPPED, UNCAPPED = {"cardinality": 3, "time_per_obs": 0.2}, {"time_per_obs": 0.2}


def ours(case: Case, filed: pd.DataFrame, tolerance: float, *, history: bool) -> tuple[pd.DataFrame, float]:
    frame, last = filed.reset_index(), case.last.reset_index() if history and case.last is not None else None
    start = time.process_time()
    found = survdiag.locate_errors(case.rules, frame, unit_id="id", previous=last, tolerance=tolerance)
    return found, time.process_time() - start


def banffs(python: Path, case: Case, filed: pd.DataFrame, tolerance: float, limits: dict) -> tuple[pd.DataFrame, float]:
    """Banff gets only the failing records. It has no tolerance, so there an equation becomes two inequalities.

    It needs a bound on each field, and is told the lowest true value, or zero.
    """
    edits = [f"{name} >= {min(lowest, 0):f}" for name, lowest in case.right.min().items()]
    for left, sign, right in (re.split(" (==|>=) ", rule) for rule in case.rules):
        if not tolerance:
            edits.append(f"{left} {sign.replace('==', '=')} {right}")
            continue
        edits.append(f"{left} + {tolerance} >= {right}")
        edits += [f"{left} - {tolerance} <= {right}"] * (sign == "==")
    with tempfile.TemporaryDirectory() as folder:
        records, settings, found = (
            Path(folder) / name for name in ("records.parquet", "settings.json", "found.parquet")
        )
        filed[~meets(case.rules, filed, tolerance)].reset_index().to_parquet(records)
        settings.write_text(json.dumps({"edits": "; ".join(edits) + ";", **limits}))
        command = [python, Path(__file__).with_name("edits_banff.py"), records, settings, found]
        seconds = subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-1]
        return pd.read_parquet(found).assign(suggested=np.nan, rival=""), float(seconds)


def score(right: pd.DataFrame, filed: pd.DataFrame, found: pd.DataFrame) -> pd.DataFrame:
    marked = found.dropna(subset="column").assign(named=1.0).pivot(index="unit_id", columns="column")
    named, suggested = (marked[part].reindex_like(right) for part in ("named", "suggested"))
    wrong = right != filed
    located = (named.notna() == wrong).all(axis=1)
    repaired = located & (((suggested - right).abs() <= 2 * TOLERANCE) | ~wrong).all(axis=1)
    rival = right.index.isin(found["unit_id"][found["rival"] != ""])
    return pd.DataFrame({"wrong fields": wrong.sum(axis=1), "located": located, "repaired": repaired, "rival": rival})


def accuracy(cases: list[Case], banff: Path | None) -> Iterator[pd.DataFrame]:
    for case in cases:
        for kind, errors in ERRORS.items():
            filed = case.spoiled(errors, (0.7, 0.2, 0.1), TOLERANCE, seed=1)
            found = {"no history": ours(case, filed, TOLERANCE, history=False)}
            if case.last is not None:
                found["history"] = ours(case, filed, TOLERANCE, history=True)
            if banff:
                found["Banff"] = banffs(banff, case, filed, TOLERANCE, CAPPED)
            data = "development" if case.name in DEVELOPMENT_DATA else "held out"
            for method, (lines, _) in found.items():
                yield score(case.right, filed, lines).assign(data=data, source=case.name, errors=kind, method=method)


def report_accuracy(rows: pd.DataFrame) -> None:
    sound, wrong = rows[rows["wrong fields"] == 0], rows[rows["wrong fields"] > 0]
    for by in (["source", "errors"], ["data", "errors"]):
        print(wrong.pivot_table("located", by, ["method", "wrong fields"]).round(3).to_string(), end="\n\n")
    print(wrong.groupby(["data", "errors", "method"]).size().unstack().to_string(), end="\n\n")
    print(wrong[wrong["method"] != "Banff"].groupby("rival")[["located", "repaired"]].agg(["mean", "size"]).round(3))
    print("Correct records named:", (~sound["located"]).groupby(sound["method"]).sum().to_dict())


def report_speed(banff: Path | None) -> None:
    case = accounts(RECORDS)
    filed = case.spoiled(DEVELOPMENT_ERRORS, (0.948, 0.035, 0.017), 0, seed=1)
    print(f"{len(filed):,} records, {len(case.rules)} rules, {(~meets(case.rules, filed, 0)).sum():,} failing")
    methods = {
        "history": lambda: ours(case, filed, 0, history=True),
        "no history": lambda: ours(case, filed, 0, history=False),
    }
    if banff:
        methods["Banff, at most three fields"] = lambda: banffs(banff, case, filed, 0, CAPPED)
        methods["Banff, any number of fields"] = lambda: banffs(banff, case, filed, 0, UNCAPPED)
    for name, method in methods.items():
        found, seconds = zip(*(method() for _ in range(1 if "any number" in name else REPEATS)), strict=True)
        located = score(case.right, filed, found[0]).query("`wrong fields` > 0")["located"].mean()
        print(f"{name}: {np.median(seconds):.2f} s of processor time, {located:.1%} located")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--series", type=Path, help="the folder of real surveys")
    parser.add_argument("--field", type=Path, help="the folder of public-use files")
    parser.add_argument("--banff", type=Path, help="the Python of an environment that has Banff")
    parser.add_argument("--only", choices=("accuracy", "speed"))
    arguments = parser.parse_args()
    with threadpool_limits(1):
        if arguments.only != "speed" and (cases := list(real_cases(arguments.series, arguments.field))):
            report_accuracy(pd.concat(accuracy(cases, arguments.banff)))
        if arguments.only != "accuracy":
            report_speed(arguments.banff)
