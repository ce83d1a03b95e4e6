"""Measure the gate on samples with planted errors. docs/gate.md defines the measures and holds the results.

python benchmarks/gate.py [--field FOLDER] [--sizes 200 1000 100000] [--draws 30]
"""

import argparse
import zlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import populations
from threadpoolctl import threadpool_limits

import survdiag

MATERIAL_SHIFT = 3.0

# Each error takes the sample and the rows hit, and returns the columns' new values for them.
Slip = Callable[[pd.DataFrame], dict[str, object]]
ERRORS: dict[str, tuple[float | str, Slip]] = {
    "one outcome x100": (0, lambda d: {"y": d.y * 100}),
    "one predictor x100": (0, lambda d: {"x1": d.x1 * 100}),
    "one weight x100": (0, lambda d: {"w": d.w * 100}),
    "0.3% outcomes x1000": (0.003, lambda d: {"y": d.y * 1000}),
    "1% outcomes negated": (0.01, lambda d: {"y": -d.y}),
    "1% outcome and predictor swapped": (0.01, lambda d: {"y": d.x1, "x1": d.y}),
    "1% weights x30": (0.01, lambda d: {"w": d.w * 30}),
    "2% outcomes x10": (0.02, lambda d: {"y": d.y * 10}),
    "2% predictors x10": (0.02, lambda d: {"x1": d.x1 * 10}),
    "2% whole records x12": (0.02, lambda d: {"y": d.y * 12, "x1": d.x1 * 12}),
    "2% outcomes coded 99999": (0.02, lambda d: {"y": 99999.0}),
    "3% predictors coded 999": (0.03, lambda d: {"x1": 999.0}),
    "3% predictors coded -9": (0.03, lambda d: {"x1": -9.0}),
    "3% outcomes /100": (0.03, lambda d: {"y": d.y / 100}),
    "3% outcomes zeroed": (0.03, lambda d: {"y": 0.0}),
    "10% outcomes x10": (0.1, lambda d: {"y": d.y * 10}),
    "30% predictors x1000": (0.3, lambda d: {"x1": d.x1 * 1000}),
    "10% outcomes x1000": (0.1, lambda d: {"y": d.y * 1000}),
    "one PSU's outcomes x2.2": ("psu", lambda d: {"y": d.y * 2.2}),
}


@cache
def sources(field: Path | None) -> list[populations.Population]:
    return [*(populations.real(field) if field else []), *populations.simulated()]


def trial(job: tuple[Path | None, int, int, int, int]) -> list[dict[str, object]]:
    field, number, n, draw, seed = job
    source = sources(field)[number]
    rng = np.random.default_rng([seed, zlib.crc32(source.name.encode()), n, draw])
    clean = source.draw(rng, n)
    formula = "y ~ " + " + ".join(clean.filter(regex=r"^(x\d|g)$"))
    design = survdiag.Design(weight="w", **source.design)
    base = survdiag.fit(formula, clean, design)
    # The other families only add to the end of the list, and would take most of the time.
    skip = ("clusters", "joint_influence", "robust", "classical", "conditional_bias", "local_influence", "collinearity")
    options = survdiag.DiagnosticOptions(skip=skip)

    def moved(sample: pd.DataFrame) -> float:
        return float(np.abs((survdiag.fit(formula, sample, design).beta - base.beta) / base.std_error).max())

    label = {"n": n, "kind": source.kind, "population": source.name}
    rows = [label | {"error": "none", "verdict": survdiag.diagnose(formula, clean, design, options=options).verdict}]
    for name, (share, slip) in ERRORS.items():
        if isinstance(share, str) and share not in clean:
            continue
        hit = (
            np.flatnonzero(clean[share] == 0)
            if isinstance(share, str)
            else rng.permutation(n)[: max(round(share * n), 1)]
        )
        dirty = clean.copy()
        for column, values in slip(clean.iloc[hit]).items():
            dirty.loc[hit, column] = values
        if moved(dirty) > MATERIAL_SHIFT:
            result = survdiag.diagnose(formula, dirty, design, options=options)
            reviewed = result.flagged["row"].to_numpy()[: 2 * len(hit) + 5] - 1
            dirty.iloc[reviewed] = clean.iloc[reviewed]
            rows.append(label | {"error": name, "verdict": result.verdict, "repaired": moved(dirty) < 1})
    return rows


def summarize(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    def measures(group: pd.DataFrame) -> pd.Series:
        clean, dirty = group[group.error == "none"], group[group.error != "none"]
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
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, help="the folder of public-use files; without it, simulated data only")
    parser.add_argument("--sizes", type=int, nargs="+", default=[200, 1000, 100_000])
    parser.add_argument(
        "--draws", type=int, default=30, help="samples a population; a fifteenth of it above n = 10,000"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--save", type=Path, help="write every trial to this CSV file")
    arguments = parser.parse_args()
    jobs = [
        (arguments.field, number, n, draw, arguments.seed)
        for n in arguments.sizes
        for number, source in enumerate(sources(arguments.field))
        for draw in range(arguments.draws if n <= 10_000 else max(arguments.draws // 15, 1))
        if n < source.size
    ]
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        rows = pd.DataFrame([row for result in pool.map(trial, jobs) for row in result])
    if arguments.save:
        rows.to_csv(arguments.save, index=False)
    for by in (["n", "kind"], ["n", "error"], ["n"]):
        print(summarize(rows, by).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
