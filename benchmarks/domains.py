"""Time 200 domains in this process, and as a flow on threads and on a local Dask cluster.

PREFECT_API_URL=http://127.0.0.1:4200/api python benchmarks/domains.py
"""

import os
import tempfile
import time
from pathlib import Path

from speed import survey

SPEC = """
[data]
path = "wave.parquet"
[design]
weight = "w"
strata = "stratum"
[[models]]
formula = "y ~ x1 + x2 + x3"
by = "domain"
[execution]
workers = 2
"""


def main() -> None:
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    from prefect_survdiag.flows import release_gate, run_gate

    with tempfile.TemporaryDirectory() as folder:
        survey(200_000).assign(domain=lambda frame: frame.index % 200).to_parquet(Path(folder, "wave.parquet"))
        spec, results = Path(folder, "spec.toml"), []
        for name, run, runner in (
            ("in-process", run_gate, "threads"),
            ("flow", release_gate, "threads"),
            ("flow", release_gate, "dask"),
        ):
            spec.write_text(f"{SPEC}runner = '{runner}'")
            start = time.perf_counter()
            results.append(run(spec).summary["models"])
            print(
                f"| {name}, {runner} | {time.perf_counter() - start:.0f} s | identical: {results[-1] == results[0]} |"
            )


if __name__ == "__main__":
    main()
