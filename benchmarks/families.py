"""Measure the gate on logistic and Poisson models of real surveys. docs/accuracy.md holds the results.

python benchmarks/families.py --field FOLDER [--draws 25]
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from harness import UNTOUCHED, Row, generator, run_trials, tally

import survdiag
from survdiag.diagnostics.registry import FAMILIES, FORWARD_SEARCH

MATERIAL_SHIFT = 3.0
OPTIONS = survdiag.DiagnosticOptions(skip=(*(family.name for family in FAMILIES), FORWARD_SEARCH))
# The file, the family, the formula, and the columns that errors are planted in.
MODELS = (
    ("nhis2003", "binomial", "I(notcov == 1) ~ age_grp + C(sex) + C(hisp)", ["age_grp"]),
    ("nhis2003", "binomial", "I(delay_med == 1) ~ age_grp + C(notcov) + C(sex)", ["age_grp"]),
    ("nhis2003", "binomial", "I(hosp_stay == 1) ~ age_grp + C(limited)", ["age_grp"]),
    ("nhis2003", "binomial", "I(medicaid == 1) ~ inc_grp + C(race)", ["inc_grp"]),
    ("syc1987", "poisson", "probtn ~ age + agefirst", ["probtn", "age"]),
    ("syc1987", "poisson", "corrinst ~ age + C(gender)", ["corrinst", "age"]),
    ("syc1987", "binomial", "everviol ~ age + agefirst + C(gender)", ["age", "agefirst"]),
    ("syc1987", "binomial", "I(usewepn == 1) ~ age + numarr", ["age"]),
)


@cache
def population(field: Path, name: str) -> pd.DataFrame:
    frame = pd.read_csv(next(field.glob(f"{name}.csv*"))).rename(columns=lambda column: column.replace(".", "_"))
    return frame.rename(columns={"svywt": "w", "finalwt": "w"})


def trial(job: tuple[Path, int, int, int]) -> list[Row]:
    field, number, n, draw = job
    (name, family, formula, columns), rng = MODELS[number], generator("families", number, n, draw)
    clean = population(field, name).sample(n, random_state=rng, ignore_index=True)
    design, label = survdiag.Design(weight="w"), {"model": formula, "n": n}
    base = survdiag.diagnose(formula, clean, design, family=family, options=OPTIONS)
    rows: list[Row] = [label | {"error": UNTOUCHED, "verdict": base.verdict, "headline": base.headline}]
    for column in columns if base.fit else ():
        for factor in (100, 1000):
            hit = rng.choice(base.fit.model.rows[clean[column].to_numpy()[base.fit.model.rows] > 0], 3, replace=False)
            dirty = clean.assign(**{column: clean[column].mask(clean.index.isin(hit), clean[column] * factor)})
            result = survdiag.diagnose(formula, dirty, design, family=family, options=OPTIONS)
            same = result.fit is not None and result.fit.terms == base.fit.terms
            if not same or (np.abs(result.fit.beta - base.fit.beta) / base.fit.std_error).max() > MATERIAL_SHIFT:
                error = "count" if formula.startswith(column) else "predictor"
                listed = set(result.flagged.query("severity == 'fail'")["row"] - 1)
                found = {"verdict": result.verdict, "headline": result.headline, "listed": bool(listed & set(hit))}
                rows.append(label | {"error": error} | found)
    return rows


def measures(rows: pd.DataFrame) -> pd.Series:
    clean, dirty = rows[rows.error == UNTOUCHED], rows[rows.error != UNTOUCHED]
    caught = (dirty.verdict == "fail") & dirty.listed.eq(True)
    return pd.Series(
        {
            "false alarms": tally(clean.verdict == "fail"),
            "false warnings": tally(clean.verdict == "warn"),
            **{f"caught in a {error}": tally(caught[dirty.error == error]) for error in ("count", "predictor")},
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, required=True)
    parser.add_argument("--draws", type=int, default=25)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--save", type=Path)
    arguments = parser.parse_args()
    sizes, draws = (400, 1500), range(arguments.draws)
    jobs = [(arguments.field, number, n, draw) for number in range(len(MODELS)) for n in sizes for draw in draws]
    rows = run_trials(trial, jobs, arguments)
    for by in ("model", "n"):
        print(rows.groupby(by, sort=False).apply(measures).to_string(), end="\n\n")
    print(measures(rows).to_string())


if __name__ == "__main__":
    main()
