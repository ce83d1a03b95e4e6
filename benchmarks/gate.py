"""Measure the gate on first waves with planted errors. docs/accuracy.md defines the measures and holds the results.

python benchmarks/gate.py [--cases development] [--field FOLDER] [--sizes 200 1000 100000] [--draws 30] [--kinds 3]

Each sample meets its own random choice of --kinds kinds of error.
Without --field, the development cases are the simulated populations and those that Python packages install.
"""

from argparse import Namespace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Rows, case_set, some_kinds
from harness import UNTOUCHED, Row, command_line, generator, parse, run_trials
from populations import Population

import survdiag

MATERIAL_SHIFT = 3.0
KINDS = 3
# The other families only add to the end of the list, and would take most of the time.
SKIP = ("clusters", "joint_influence", "robust", "classical", "conditional_bias", "local_influence", "collinearity")


@cache
def sources(cases: str, field: Path | None) -> list[Population]:
    return case_set(cases).populations(field)


def pick(rows: Rows, sample: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    if callable(rows):
        return rows(sample, rng)
    if isinstance(rows, str):
        return np.flatnonzero(sample[rows] == 0 if rows in sample else [])
    return rng.permutation(len(sample))[: max(round(rows * len(sample)), 1)]


def trial(job: tuple[Namespace, int, int, int]) -> list[Row]:
    arguments, number, n, draw = job
    source = sources(arguments.cases, arguments.field)[number]
    keys = (arguments.seed, source.name, n, draw)
    rng = generator(*keys)
    clean = source.draw(rng, n)
    formula = source.formula or "y ~ " + " + ".join(clean.filter(regex=r"^(x\d|g)$"))
    design = survdiag.Design(weight="w", **source.design)
    options = survdiag.DiagnosticOptions(skip=SKIP)
    base = survdiag.fit(formula, clean, design)

    def moved(sample: pd.DataFrame) -> float:
        try:
            beta = survdiag.fit(formula, sample, design).beta
        except survdiag.InputError:
            return np.nan  # Such as the logarithm of a negative value: with no fit, there is no shift to measure.
        return float(np.abs((beta - base.beta) / base.std_error).max())

    label = {"n": n, "kind": source.kind, "population": source.name, "draw": draw}
    result = survdiag.diagnose(formula, clean, design, options=options)
    rows: list[Row] = [label | {"error": UNTOUCHED, "verdict": result.verdict, "headline": result.headline}]
    errors = some_kinds(case_set(arguments.cases).UNIT_ERRORS, arguments.kinds, generator(*keys, "kinds"))
    for name, (chosen, slip) in errors.items():
        hit = pick(chosen, clean, rng)
        if not len(hit):
            continue
        dirty = clean.copy()
        for column, values in slip(clean.iloc[hit]).items():
            dirty.loc[hit, column] = values
        if moved(dirty) > MATERIAL_SHIFT:
            result = survdiag.diagnose(formula, dirty, design, options=options)
            reviewed = result.flagged["row"].to_numpy()[: 2 * len(hit) + 5] - 1
            dirty.iloc[reviewed] = clean.iloc[reviewed]
            found = {"verdict": result.verdict, "headline": result.headline, "repaired": moved(dirty) < 1}
            rows.append(label | {"error": name} | found)
    return rows


def summarize(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    def measures(group: pd.DataFrame) -> pd.Series:
        clean, dirty = group[group.error == UNTOUCHED], group[group.error != UNTOUCHED]
        shares = {
            "false alarms": (clean.verdict == "fail").mean(),
            "false warnings": (clean.verdict == "warn").mean(),
            "caught": (dirty.verdict == "fail").mean(),
            "at least warned": (dirty.verdict != "pass").mean(),
            "repaired": dirty.repaired.astype(float).mean(),
        }
        shown = {name: "" if np.isnan(share) else f"{share:.1%}" for name, share in shares.items()}
        return pd.Series({"clean": len(clean), "material": len(dirty), **shown})

    return pd.DataFrame({key: measures(group) for key, group in rows.groupby(by)}).T


def main() -> None:
    parser = command_line(__doc__, KINDS)
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 1000])
    parser.add_argument(
        "--draws", type=int, default=10, help="samples a population; a fifteenth of it above n = 10,000"
    )
    arguments = parse(parser, needs_field=False)
    jobs = [
        (arguments, number, n, draw)
        for n in arguments.sizes
        for number, source in enumerate(sources(arguments.cases, arguments.field))
        for draw in range(arguments.draws if n <= 10_000 else max(arguments.draws // 15, 1))
        if n < source.size
    ]
    rows = run_trials(trial, jobs, arguments)
    for by in [["n"]] if arguments.blind else [["n", "kind"], ["n", "error"], ["n"]]:
        print(summarize(rows, by).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
