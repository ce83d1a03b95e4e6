"""Measure the gate on tables of real surveys, as first waves. docs/accuracy.md holds the results.

python benchmarks/tables.py --field FOLDER [--draws 6]
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from harness import UNTOUCHED, Row, generator, new_store, outcome, run_trials, tally

from prefect_survdiag.flows import run_gate

# The file, its weight, and the keys of a table.
TABLES = (
    ("recs2015.csv.gz", "NWEIGHT", {"statistic": "mean", "of": "DOLLAREL", "by": ["Division", "HousingUnitType"]}),
    ("acs2015_wa_housing.csv.gz", "WGTP", {"statistic": "mean", "of": "HINCP", "by": ["TEN", "NP"]}),
    ("acs2015_wa_housing.csv.gz", "WGTP", {"statistic": "total", "of": "GRNTP", "by": ["NP"]}),
    ("nhanes2007.csv", "WTDRD1", {"statistic": "mean", "of": "DR1TKCAL", "by": ["RIDAGEYR", "GENDER"]}),
    ("agpop.csv", None, {"statistic": "total", "of": "farms92", "by": ["state"], "predictors": ["farms87"]}),
    ("agpop.csv", None, {"statistic": "total", "of": "farms92", "by": ["state"]}),
    ("smho98.csv", None, {"statistic": "total", "of": "EXPTOTAL", "by": ["STRATUM"], "predictors": ["BEDS"]}),
    (
        "istat_sbs.csv.gz",
        "weight",
        {"statistic": "total", "of": "va.imp2", "by": ["region", "nace2"], "predictors": ["emp.num"]},
    ),
)


@cache
def population(path: Path) -> pd.DataFrame:
    return pd.read_csv(path).copy()


def trial(job: tuple[Path, int, int]) -> list[Row]:
    """Gate a random half as it is, and with one value a thousand times too large."""
    field, number, draw = job
    (name, weight, keys), rng = TABLES[number], generator("tables", number, draw)
    clean = population(field / name).sample(frac=0.5, random_state=rng, ignore_index=True)
    clean = clean.assign(w=2 * clean[weight] if weight else 1.0)
    column = str(keys["of"])
    hit = rng.choice(np.flatnonzero((clean[column] > 0) & (clean.w > 0)))
    dirty = clean.assign(**{column: clean[column].mask(clean.index == hit, 1000 * clean[column])})
    spec = "[design]\nweight = 'w'\n[[estimates]]\n" + "".join(f"{key} = {value!r}\n" for key, value in keys.items())
    rows: list[Row] = []
    for error, data in ((UNTOUCHED, clean), ("thousandfold", dirty)):
        with new_store(spec) as store:
            run = run_gate(store.spec, data, store.runs)
        listed = hit + 1 in set(run.flagged.query("severity == 'fail'")["row"])
        about = {"table": f"{number + 1} {column}", "error": error, "cells": run.summary["estimates"][0]["cells"]}
        rows.append(about | outcome(run) | {"listed": listed, "to_check": run.summary["to_check"]})
    return rows


def measures(rows: pd.DataFrame) -> pd.Series:
    clean, dirty = rows[rows.error == UNTOUCHED], rows[rows.error != UNTOUCHED]
    return pd.Series(
        {
            "cells": int(rows.cells.median()),
            "false alarms": tally(clean.verdict == "fail"),
            "false warnings": tally(clean.verdict == "warn"),
            "median to check": clean.to_check.median(),
            "caught": tally(dirty.listed),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, required=True)
    parser.add_argument("--draws", type=int, default=6)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    jobs = [(arguments.field, number, draw) for number in range(len(TABLES)) for draw in range(arguments.draws)]
    rows = run_trials(trial, jobs, arguments)
    print(rows.groupby("table", sort=False).apply(measures).to_string(), measures(rows).to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
