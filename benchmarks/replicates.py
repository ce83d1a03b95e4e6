"""Time means by 50 cells under 80 replicate weights, from a Parquet file. docs/performance.md holds the results.

python benchmarks/replicates.py [--rows 10000000] [--folder FOLDER]

The baseline is a hand-written pass of pyarrow and NumPy, on as many threads. It checks nothing, and knows its cells.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

import survdiag
from survdiag.estimating.paths import threads

CELLS, REPLICATES, GROUP_ROWS = 50, 80, 125_000
NAMES = [f"rep{k}" for k in range(1, REPLICATES + 1)]
DESIGN = survdiag.Design(weight="w", replicates=survdiag.Replicates(columns=r"rep\d+", method="sdr", center="full"))


def write(path: Path, rows: int) -> None:
    """Successive difference replicates multiply each weight by one of three factors."""
    rng, factors = np.random.default_rng(0), 1 + np.sqrt(0.5) * np.array([-1, 0, 0, 1])
    schema = pa.schema([("cell", pa.int64()), *((name, pa.float64()) for name in ("y", "w", *NAMES))])
    with parquet.ParquetWriter(path, schema, use_dictionary=["cell"]) as writer:
        for start in range(0, rows, GROUP_ROWS):
            n = min(GROUP_ROWS, rows - start)
            cell, weight = rng.integers(CELLS, size=n), rng.lognormal(4, 0.5, n)
            replicates = [weight * factors[rng.integers(4, size=n)] for _ in NAMES]
            writer.write_table(
                pa.table([cell, rng.lognormal(10 + cell / CELLS, 1), weight, *replicates], schema=schema)
            )


def group_sums(path: Path, group: int) -> np.ndarray:
    table = parquet.ParquetFile(path).read_row_group(group, use_threads=False)
    cell, y = table["cell"].to_numpy(), table["y"].to_numpy()
    weights = (table[name].to_numpy() for name in ("w", *NAMES))
    return np.array([(np.bincount(cell, w * y, CELLS), np.bincount(cell, w, CELLS)) for w in weights])


def by_hand(path: Path) -> np.ndarray:
    with ThreadPoolExecutor(threads()) as pool:
        sums = np.sum(list(pool.map(partial(group_sums, path), range(parquet.read_metadata(path).num_row_groups))), 0)
    means = sums[:, 0] / sums[:, 1]
    return np.column_stack([means[0], np.sqrt(4 / REPLICATES * ((means[1:] - means[0]) ** 2).sum(axis=0))])


def by_survdiag(path: Path) -> np.ndarray:
    return survdiag.estimate("mean", path, DESIGN, of="y", by="cell").table[["estimate", "std_error"]].to_numpy()


def timed(work: Callable[[Path], np.ndarray], path: Path) -> tuple[float, float, np.ndarray]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = work(path)
    return time.perf_counter() - wall, time.process_time() - cpu, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="each takes its best time")
    parser.add_argument("--folder", type=Path, help="where to write the file, which takes 670 bytes a row")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        write(path := Path(folder) / "survey.parquet", options.rows)
        rounds = [(timed(by_hand, path), timed(by_survdiag, path)) for _ in range(options.repeats)]
    theirs, ours = (min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True))
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-9)
    print(f"{options.rows:,} rows, {REPLICATES} replicates, {CELLS} cells, {threads()} threads. They agree to 1e-9.")
    for name, (wall, cpu, _) in (("pyarrow and NumPy", theirs), ("survdiag", ours)):
        print(f"{name:18} {wall:6.2f} s, {cpu:6.2f} s of CPU")
    print(f"survdiag takes {ours[0] / theirs[0]:.2f} times as long. The target is 2.")


if __name__ == "__main__":
    main()
