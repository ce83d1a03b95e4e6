"""Measure how often flags and signals fire on clean simulated data. docs/methods.md holds the results.

python benchmarks/flags.py [--draws 200]
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import survdiag
from survdiag.diagnostics.registry import FAMILIES
from survdiag.forward.signals import RECENT_STEPS

FORMULA = "y ~ a + b"
Drawn = tuple[pd.DataFrame, survdiag.Design]


def noise(rng: np.random.Generator, n: int, spread: float = 0.0) -> pd.DataFrame:
    """Normal predictors and errors, with lognormal weights, in 40 PSUs that pair up into strata."""
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "psu": np.arange(n) % 40})
    weight = 20 * np.maximum(rng.lognormal(0, spread, n), 0.05)
    return frame.assign(y=frame.a - frame.b + rng.normal(size=n), w=weight, stratum=frame.psu // 2)


def _clustered(effect: float, **keys: object) -> Callable[[np.random.Generator, int], Drawn]:
    def draw(rng: np.random.Generator, n: int) -> Drawn:
        frame = noise(rng, n)
        return frame.assign(y=frame.y + effect * rng.normal(size=40)[frame.psu]), survdiag.Design(weight="w", **keys)

    return draw


DESIGNS: dict[str, Callable[[np.random.Generator, int], Drawn]] = {
    "simple": lambda rng, n: (noise(rng, n), survdiag.Design(weight="w")),
    "strata": lambda rng, n: (
        noise(rng, n).assign(w=lambda frame: 10.0 + 2 * frame.stratum),
        survdiag.Design(weight="w", strata="stratum"),
    ),
    "unequal": lambda rng, n: (noise(rng, n, 0.7), survdiag.Design(weight="w")),
    "Poisson": lambda rng, n: (noise(rng, n, 0.7), survdiag.Design(weight="w", sampling="poisson")),
    "PSUs": _clustered(0, psu="psu"),
    "correlated": _clustered(0.5, strata="stratum", psu="psu"),
    "jackknife": _clustered(0.5, strata="stratum", psu="psu", replicates={"method": "jackknife"}),
}


def cutoff_rates(design: str, draws: int, n: int = 1000) -> pd.Series:
    """Return the mean share of units over each cutoff."""
    rates = []
    for draw in range(draws):
        fit = survdiag.fit(FORMULA, *DESIGNS[design](np.random.default_rng([n, draw]), n))
        results = [family.run(fit, survdiag.DiagnosticOptions(), 0) for family in FAMILIES]
        rates.append({name: marks.mean() for result in results for name, marks in result.flags.items()})
    return pd.DataFrame(rates).mean()


def searches(n: int, spread: float, draws: int, shifted: int = 0) -> pd.DataFrame:
    """Search samples whose first `shifted` units lie six error deviations out."""
    rows = []
    for draw in range(draws):
        frame = noise(np.random.default_rng([n, draw]), n, spread)
        frame.loc[: shifted - 1, "y"] = frame.a - frame.b + 6
        search = survdiag.forward_search(survdiag.fit(FORMULA, frame, survdiag.Design(weight="w")))
        late = search.steps["signal_residual"].loc[n // 2 - RECENT_STEPS + 2 :]
        found = set(search.envelope_outliers) >= {str(row + 1) for row in range(shifted)}
        jump = (late / late.rolling(RECENT_STEPS).max().shift()).max()
        rows.append({"signal": bool(search.outliers), "found": found, "jump": jump})
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--draws", type=int, default=200)
    draws, percent = parser.parse_args().draws, "{:.1%}".format
    grid = [(n, spread) for n in (50, 200, 1000) for spread in (0, 0.5, 1, 1.5, 2)]
    clean = {key: searches(*key, draws) for key in grid}
    tables = {
        "False signals": {key: percent(found.signal.mean()) for key, found in clean.items()},
        "The 99th percentile of the largest jump": {
            key: f"{found.jump.quantile(0.99):.2f}" for key, found in clean.items()
        },
        "A shifted 4% found whole": {
            key: percent(searches(*key, draws // 4, key[0] // 25).found.mean()) for key in grid
        },
    }
    for title, cells in tables.items():
        print(f"{title}, by n and the spread of log weights\n{pd.Series(cells).unstack().to_string()}\n")
    rates = pd.DataFrame({design: cutoff_rates(design, draws // 10) for design in DESIGNS})
    print("Units over each cutoff", rates.map(percent).to_string(), sep="\n")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
