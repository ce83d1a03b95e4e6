"""What the accuracy trials share: their options, their workers, and a run store to gate waves in."""

import argparse
import io
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from cases import SETS
from threadpoolctl import threadpool_limits

from prefect_survdiag.flows import run_gate
from prefect_survdiag.flows.cli.main import main

Job = TypeVar("Job")
Row = dict[str, object]
Run = Any  # What run_gate returns. The class has no public name.

UNTOUCHED = "none"
# None of these changes a verdict, and they would take most of the time.
SKIP_DIAGNOSTICS = """
[diagnostics]
skip = [
    "influence", "clusters", "joint_influence", "robust", "classical",
    "conditional_bias", "local_influence", "collinearity", "forward_search",
]
"""


def command_line(description: str | None, kinds: int) -> argparse.ArgumentParser:
    """`kinds` is how many of the development set's kinds of error each source meets by default."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", choices=SETS, default=SETS[0], help="the set of cases (default: %(default)s)")
    parser.add_argument("--field", type=Path, help="the folder of public-use files")
    parser.add_argument(
        "--kinds",
        type=_count,
        metavar="N",
        help="the kinds of error that each source meets, chosen at random, or 0 for all\n"
        f"(default: {kinds} of the development set's, and all of held_out's)",
    )
    parser.set_defaults(development_kinds=kinds, errors=None)
    parser.add_argument("--save", type=Path, help="write a row for every run to this CSV file")
    parser.add_argument("--workers", type=int, default=2, help="processes (default: %(default)s)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--unblind", action="store_true", help="break held_out down too, which shows its cases")
    return parser


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of 0 or more")
    return int(text)


def parse(parser: argparse.ArgumentParser, needs_field: bool = True) -> argparse.Namespace:
    arguments = parser.parse_args()
    if (needs_field or arguments.cases == "held_out") and not arguments.field:
        parser.error(f"the {arguments.cases} cases need --field")
    arguments.errors = arguments.errors or arguments.cases
    if arguments.kinds is None:
        arguments.kinds = arguments.development_kinds if arguments.errors == "development" else 0
    arguments.blind = "held_out" in (arguments.cases, arguments.errors) and not arguments.unblind
    return arguments


def generator(*keys: int | str) -> np.random.Generator:
    """Return random numbers that depend on these keys alone, so that a new case leaves the others' draws alone."""
    return np.random.default_rng([zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys])


def run_trials(trial: Callable[[Job], list[Row]], jobs: Sequence[Job], arguments: argparse.Namespace) -> pd.DataFrame:
    if arguments.workers == 1:
        results = [_on_one_thread(trial, job) for job in jobs]
    else:
        with ProcessPoolExecutor(arguments.workers) as pool:
            results = list(pool.map(_on_one_thread, [trial] * len(jobs), jobs))
    rows = pd.DataFrame([row for result in results for row in result])
    if arguments.save:
        rows.to_csv(arguments.save, index=False)
    return rows


def _on_one_thread(trial: Callable[[Job], list[Row]], job: Job) -> list[Row]:
    with threadpool_limits(1):
        return trial(job)


def tally(hits: pd.Series) -> str:
    return f"{hits.sum():.0f}/{len(hits)} {hits.mean():6.1%}" if len(hits) else ""


def report(rows: pd.DataFrame, measures: Callable[[pd.DataFrame], dict[str, str]], by: Sequence[str]) -> None:
    """Print the measures broken down by each column in turn, and then overall."""
    for column in by:
        table = pd.DataFrame({key: measures(group) for key, group in rows.groupby(column, sort=False)})
        print(table.T.to_string(), end="\n\n")
    print(pd.Series(measures(rows)).to_string())
    if stuck := (~rows.history_released).sum():
        print(f"\n{stuck} of {len(rows)} runs follow an untouched wave that stayed blocked after review.")


def outcome(run: Run) -> Row:
    return {"verdict": str(run.verdict), "headline": run.summary["headline"]}


@dataclass
class Store:
    """A spec and the waves gated under it so far."""

    spec: Path
    runs: Path
    all_released: bool = True

    def release(self, wave: str, data: pd.DataFrame) -> Run:
        """Gate a wave and keep it. If it is blocked, accept it and gate it again. Return the first run."""
        run = self._gate(wave, data, self.runs)
        if run.verdict == "fail":
            _accept(run)
            self.all_released &= self._gate(wave, data, self.runs).verdict != "fail"
        return run

    @contextmanager
    def rehearse(self, wave: str, data: pd.DataFrame) -> Iterator[Run]:
        """Gate a wave in a copy of the store, so that later runs never see it."""
        with tempfile.TemporaryDirectory() as folder:
            yield self._gate(wave, data, shutil.copytree(self.runs, Path(folder) / "runs"))

    def _gate(self, wave: str, data: pd.DataFrame, out: Path) -> Run:
        run = run_gate(self.spec, data=data, out=out, wave=wave)
        # The gate fails closed, so a crash would count as an error stopped.
        if "stopped on an unexpected" in run.summary["headline"]:
            raise RuntimeError(run.summary["headline"])
        return run


@contextmanager
def new_store(spec: str) -> Iterator[Store]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spec.toml"
        path.write_text(spec + SKIP_DIAGNOSTICS)
        yield Store(path, Path(folder) / "runs")


def _accept(run: Run) -> None:
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        main(["review", "accept", str(run.folder), "--all", "--reason", "Published as it stands"])
