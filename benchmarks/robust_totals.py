"""The robust total against the plain one, in repeated samples from a skewed population.

    python benchmarks/robust_totals.py --field FOLDER

The population is smho98.csv, the 875 organisations of the 1998 Survey of Mental Health Organizations. Each sample is
a simple random one. The other baseline replaces a sample's largest value with the next.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import survdiag

COLUMNS = ["EXPTOTAL", "BEDS", "SEENCNT", "EOYCNT"]
DESIGN = survdiag.Design(strata="draw", fpc="size")
AT_ONCE = 500


def estimates(population: pd.DataFrame, size: int, draws: int, rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    """Return each estimator's totals, by draw and column. Each draw is a stratum and a cell of one table."""
    rows = np.concatenate([rng.choice(len(population), size, replace=False) for _ in range(draws)])
    frame = population.take(rows).assign(draw=np.repeat(range(draws), size), size=len(population))
    table = survdiag.estimate("total", frame, DESIGN, of=COLUMNS, by="draw", robust=True).table
    plain, robust = (
        table.astype({"draw": int}).pivot(index="draw", columns="variable", values=name)[COLUMNS]
        for name in ("estimate", "robust_estimate")
    )
    ordered = np.sort(frame[COLUMNS].to_numpy().reshape(draws, size, -1), axis=1)
    once = plain - (ordered[:, -1] - ordered[:, -2]) * len(population) / size
    return {"plain": plain, "robust": robust, "winsorised once": once}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--field", type=Path, required=True, help="the folder of public-use files")
    parser.add_argument("--size", type=int, default=50, help="the units in a sample (default: %(default)s)")
    parser.add_argument("--batches", type=int, default=40, help=f"of {AT_ONCE} samples each (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    population, rng = pd.read_csv(options.field / "smho98.csv")[COLUMNS].fillna(0), np.random.default_rng(options.seed)
    batches = [estimates(population, options.size, AT_ONCE, rng) for _ in range(options.batches)]
    errors = {name: pd.concat([batch[name] for batch in batches]) / population.sum() - 1 for name in batches[0]}
    plain, results = errors["plain"] ** 2, {}
    for name, error in errors.items():
        ratio = (error**2).mean() / plain.mean()
        columns = {
            "bias": error.mean(),
            "root_mse": (error**2).mean() ** 0.5,
            "mse_ratio": ratio,
            "its_std_error": (error**2 - ratio * plain).sem() / plain.mean(),
        }
        results[name] = pd.DataFrame(columns)
    print(f"{options.batches * AT_ONCE:,} samples of {options.size}. Bias and root MSE are shares of the true total.")
    print(pd.concat(results).swaplevel().loc[COLUMNS].round(3).to_string())


if __name__ == "__main__":
    main()
