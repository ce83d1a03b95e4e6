"""The run store: `<root>/<wave>/<run>/`, each written whole or not at all."""

import errno
import hashlib
import json
import re
import secrets
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import StoreError, SurvdiagError
from ..gate.reviews import Content
from ..gate.rules import Verdict
from ..io.opening import cause_of
from ..partitioned.frames import PartitionedFrame
from ..partitioned.running import Runner
from ..partitioned.scratch import Scratch
from .files import File
from .partitioned_tables import REMEDY, StoredTable, in_step
from .places import delete, exists, is_remote, listing, reaching, read, remove, write
from .scratch_folders import PREFIX, abandoned_scratch, scratch_folder
from .summary import FORMAT_VERSION, Summary

SUMMARY, VALUES, LEDGER = "summary.json", "values.parquet", "reviews.jsonl"
VANISHED, BLAMED, OWNER = "vanished.parquet", "blamed.parquet", "spec_name.json"
CONTEXT, STAGING = "context.parquet", ".staging"
ABANDONED_SECONDS = 24 * 3600
_LASTING = (errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.EEXIST)
_WAVE_FOLDER = re.compile(r"[^\W_][\w.=-]*|=[\w.=-]*")
_RESERVED = re.compile(rf"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|{re.escape(LEDGER)}.*", re.IGNORECASE)


class DamagedRunError(StoreError):
    """A run's summary cannot be understood."""


def safe_name(name: str, *, force_suffix: bool = False) -> str:
    """Turn any text into a file name. Plain names stay as they are, and others gain a hash that keeps them apart."""
    plain = re.sub(r"[^\w.=-]+", "_", name).strip("._-")[:60]
    if plain == name and name and not force_suffix and not _RESERVED.fullmatch(name):
        return name
    return f"{plain.replace('.', '_')}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}".lstrip("_")


def new_run_id() -> str:
    """Return an id that sorts by time, and that no other run has."""
    return f"{run_id_at(datetime.now(UTC))}-{secrets.token_hex(3)}"


def run_id_at(moment: datetime) -> str:
    return f"{moment:%Y%m%dT%H%M%S.%f}Z"


@dataclass(frozen=True)
class StoredRun:
    folder: Path

    @cached_property
    def summary(self) -> Summary:
        damaged = DamagedRunError(f"Cannot read the run {self.folder}. {REMEDY}")
        try:
            content = json.loads(self._read(SUMMARY))
            if content["format_version"] > FORMAT_VERSION:
                raise DamagedRunError(f"The run {self.folder} was written by a later survdiag. Upgrade to read it.")
            return Summary.model_validate(content)
        except (ValueError, KeyError, TypeError):
            raise damaged from None

    @property
    def owner(self) -> str | None:
        """The name of the spec, as far as it can be told when the summary cannot be read."""
        with suppress(ValueError):
            return str(json.loads(self._read(OWNER)))
        with suppress(ValueError, KeyError, TypeError):
            return str(json.loads(self._read(SUMMARY))["name"])
        with suppress(ValueError):
            if named := re.search(rb'^  "name": (".*"),$', self._read(SUMMARY), re.MULTILINE):
                return str(json.loads(named[1]))
        return None

    @property
    def content(self) -> Content:
        return self.summary.wave, self.summary.input_sha256

    def _read(self, name: str) -> bytes:
        with reaching(self.folder):
            return read(self.folder / name) or b""

    def has(self, name: str) -> bool:
        with reaching(self.folder):
            return exists(self.folder / name)

    def table(self, name: str, columns: list[str] | None = None) -> pd.DataFrame:
        return StoredTable.at(self.folder / name).whole(columns)

    def blocks(self, name: str, columns: Sequence[str] | None = None) -> Iterator[pd.DataFrame]:
        """Yield a table of any length some rows at a time, under their numbers in it, from 0."""
        return StoredTable.at(self.folder / name).blocks(columns)

    def rows(
        self, name: str, chosen: Callable[[pd.DataFrame], Bools | pd.Series], columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return the rows that are `chosen` in each of a table's `blocks`."""
        return pd.concat([block[chosen(block)] for block in self.blocks(name, columns)])

    def partitions(self, names: Sequence[str], rows: int, runner: Runner, scratch: Scratch) -> PartitionedFrame:
        """Return the first table in partitions, and the others beside it under their names. Nothing is copied."""
        cut = in_step([StoredTable.at(self.folder / name) for name in names], rows)
        first, *others = (PartitionedFrame.of(parts, runner, scratch) for parts in cut)
        for name, other in zip(names[1:], others, strict=True):
            first = first.with_beside(name, other)
        return first

    def values(self, units: Collection[str] | None = None, *, with_context: bool = False) -> pd.DataFrame:
        """Return the model variables and weights that the run saw, by unit id: of all units, or of those named.

        With some units, the other columns that the run kept for later waves can stand beside them.
        """
        if units is None:
            table = self.table(VALUES)
            return table.set_index(table.columns[0]).rename_axis(None)
        stored, named = StoredTable.at(self.folder / VALUES), list(units)
        key = stored.taken(np.empty(0, np.intp)).columns[0]
        table = stored.taken(rows := self.rows(VALUES, lambda block: block[key].isin(named), [key]).index.to_numpy())
        values = table.set_index(key).rename_axis(None)
        if not with_context or self.summary.records_sha256 is None:
            return values
        context = StoredTable.at(self.folder / CONTEXT).taken(rows).iloc[:, :-1]
        return pd.concat([values, context.set_axis(values.index)], axis=1)

    def vanished(self) -> pd.DataFrame:
        """Return the `model`, `finding` and `unit_id` of the listed units that are no longer in their model."""
        if not self.has(VANISHED):
            return pd.DataFrame(columns=["model", "finding", "unit_id"])
        return self.table(VANISHED)

    @cached_property
    def blamed(self) -> pd.DataFrame:
        """Return the `model`, `finding`, `unit_id` and `driver` of all that is listed but notes without a finding.

        A run from before decisions were by column has them in its unit tables, and blames no `driver`.
        """
        if self.has(BLAMED):
            return self.table(BLAMED)
        tables = [self.vanished()]
        for part in self.summary.parts if self.summary.watched_sha256 is None else ():
            if part.units_file and part.flagged:
                table = self.table(part.units_file, ["unit_id", "severity", "finding"]).assign(model=part.name)
                tables.append(table[table["finding"].notna() | (table["severity"] == Verdict.WARN)])
        return pd.concat(tables, ignore_index=True).assign(driver=None)


@dataclass(frozen=True)
class RunStore:
    root: Path

    def run(self, wave: str, run: str) -> StoredRun:
        return StoredRun(self.root / safe_name(wave) / run)

    def publish(self, spec: str, wave: str, run: str, files: Mapping[str, File]) -> StoredRun:
        """On a disk, write a run out of sight and move it into place. In object storage, its summary makes it a run."""
        final = self.run(wave, run).folder
        staging = final if is_remote(final) else self.root / STAGING / run
        every: dict[str, File] = {OWNER: json.dumps(spec).encode(), **files}
        try:
            with self.writing():
                self._sweep()
                for name in sorted(every, key=lambda name: name == SUMMARY):
                    write(staging / name, every[name])
                if staging != final:
                    final.parent.mkdir(exist_ok=True)
                    staging.rename(final)
        except StoreError:
            with suppress(StoreError):
                discard(staging)
            raise
        return StoredRun(final)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write into an error that says whether it may pass."""
        try:
            yield
        except Exception as error:
            if isinstance(error, SurvdiagError) or not (isinstance(error, OSError) or is_remote(self.root)):
                raise
            remedy = "Nothing was published. Free some space, or choose a folder that can be written."
            failure = StoreError(f"Cannot write the run to {self.root}: {cause_of(error)}. {remedy}")
            failure.passing = getattr(error, "errno", None) not in _LASTING
            raise failure from None

    @contextmanager
    def scratch(self) -> Iterator[Scratch]:
        """Make a folder for a run's partitions, and remove it afterwards."""
        with self.writing():
            self._sweep()
        with scratch_folder(self.root / STAGING) as scratch:
            yield scratch

    def abandoned_scratch(self) -> list[Path]:
        with reaching(self.root):
            return list(abandoned_scratch(self.root / STAGING, ABANDONED_SECONDS))

    def _sweep(self) -> None:
        """Remove the partitions of killed runs, and what else they left behind on a disk."""
        with suppress(StoreError), reaching(self.root):
            for folder in self.abandoned_scratch():
                remove(folder)
        staged = {} if is_remote(self.root) else listing(self.root / STAGING)
        for name, is_folder in (entry for entry in staged.items() if not entry[0].startswith(PREFIX)):
            with suppress(OSError):
                if time.time() - (self.root / STAGING / name).stat().st_mtime > ABANDONED_SECONDS:
                    (remove if is_folder else delete)(self.root / STAGING / name)

    def folders(self, holding: str = SUMMARY) -> list[Path]:
        """Return the runs' folders that hold a file, oldest first. This lists the whole store."""
        with reaching(self.root):
            waves = [folder for folder in _folders_in(self.root) if _WAVE_FOLDER.fullmatch(folder.name)]
            found = [folder for wave in waves for folder in _folders_in(wave) if exists(folder / holding)]
        return sorted(found, key=lambda folder: folder.name)

    def runs(self, spec: str | None = None) -> list[StoredRun]:
        """Return the runs of one spec, or of all, oldest first."""
        return self.read(spec)[0]

    def read(self, spec: str | None) -> tuple[list[StoredRun], list[StoredRun]]:
        """Return a spec's runs, and the damaged runs whose spec is unknown. One of its own is an error."""
        own, unknown = [], []
        for run in map(StoredRun, self.folders()):
            try:
                if spec in (run.summary.name, None):
                    own.append(run)
            except DamagedRunError:
                if spec in (owner := run.owner, None):
                    raise
                if owner is None:
                    unknown.append(run)
        return own, unknown


def _folders_in(folder: Path) -> list[Path]:
    return [folder / name for name, is_folder in listing(folder).items() if is_folder]


def discard(folder: Path) -> None:
    """Delete a run. The summary goes first, so that nobody finds half a run."""
    with reaching(folder):
        delete(folder / SUMMARY)
        remove(folder)
