"""The run store: `<root>/<wave>/<run>/`, each written whole or not at all."""

import errno
import hashlib
import io
import json
import re
import secrets
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ..errors import StoreError, nearest, refuse
from ..gate.reviews import Content
from ..gate.rules import Verdict, WaveRules
from ..io.opening import cause_of, in_natural_order
from .files import File
from .places import entries, is_remote, reaching, remove, write
from .summary import FORMAT_VERSION, Summary

SUMMARY, VALUES, LEDGER = "summary.json", "values.parquet", "reviews.jsonl"
VANISHED, BLAMED, OWNER = "vanished.parquet", "blamed.parquet", "spec_name.json"
_STAGING = ".staging"
ABANDONED_SECONDS = 24 * 3600
_LASTING = (errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.EEXIST)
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
        damaged = DamagedRunError(f"Cannot read the run {self.folder}. Restore it, or move it out of the store.")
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
        """A file that is missing or closed to this user is as good as empty. Other failures may pass."""
        with reaching(self.folder):
            try:
                return (self.folder / name).read_bytes()
            except (FileNotFoundError, PermissionError, IsADirectoryError):
                return b""

    def table(self, name: str, columns: list[str] | None = None) -> pd.DataFrame:
        source = io.BytesIO(self._read(name)) if is_remote(self.folder) else self.folder / name
        try:
            return pd.read_parquet(source, columns=columns)
        except (OSError, ValueError):
            raise StoreError(
                f"Cannot read {self.folder / name}. Restore it, or move the run out of the store."
            ) from None

    def values(self) -> pd.DataFrame:
        """Return the model variables and weights that the run saw, by unit id."""
        table = self.table(VALUES)
        return table.set_index(table.columns[0]).rename_axis(None)

    def vanished(self) -> pd.DataFrame:
        """Return the `model`, `finding` and `unit_id` of the listed units that are no longer in their model."""
        if not (self.folder / VANISHED).exists():
            return pd.DataFrame(columns=["model", "finding", "unit_id"])
        return self.table(VANISHED)

    @cached_property
    def blamed(self) -> pd.DataFrame:
        """Return the `model`, `finding`, `unit_id` and `driver` of all that is listed but notes without a finding.

        A run from before decisions were by column has them in its unit tables, and blames no `driver`.
        """
        if (self.folder / BLAMED).exists():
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

    def publish(self, spec: str, wave: str, run: str, files: Mapping[str, File]) -> StoredRun:
        """On a disk, write a run out of sight and move it into place. In object storage, its summary makes it a run."""
        final = self.root / safe_name(wave) / run
        staging = final if is_remote(final) else self.root / _STAGING / run
        every: dict[str, File] = {OWNER: json.dumps(spec).encode(), **files}
        try:
            self._sweep()
            for name in sorted(every, key=lambda name: name == SUMMARY):
                write(staging / name, every[name])
            if staging != final:
                final.parent.mkdir(exist_ok=True)
                staging.rename(final)
        except Exception as error:
            if not isinstance(error, OSError) and not is_remote(final):
                raise
            with suppress(Exception):
                (staging / SUMMARY).unlink(missing_ok=True)
            with suppress(Exception):
                remove(staging)
            remedy = "Nothing was published. Free some space, or choose a folder that can be written."
            failure = StoreError(f"Cannot write the run to {self.root}: {cause_of(error)}. {remedy}")
            failure.passing = getattr(error, "errno", None) not in _LASTING
            raise failure from None
        return StoredRun(final)

    def _sweep(self) -> None:
        """Remove what killed runs left behind."""
        for folder in entries(self.root / _STAGING):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > ABANDONED_SECONDS:
                    remove(folder)

    def folders(self, holding: str = SUMMARY) -> list[Path]:
        """Return the runs' folders that hold a file, oldest first."""
        with reaching(self.root):
            found = [path.parent for path in self.root.glob(f"*/*/{holding}")]
        return sorted((folder for folder in found if folder.parent.name != _STAGING), key=lambda folder: folder.name)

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


def history(runs: Sequence[StoredRun], content: Content, rules: WaveRules) -> list[StoredRun]:
    """Choose the runs to compare with, oldest first: the last one released of each earlier wave, or of the named.

    With no earlier wave, the other files released under this one's name serve. If nothing was released, the last
    blocked run is returned alone, and only a spec's limits use it.
    """
    (wave, sha256), named = content, rules.baseline
    runs = [run for run in runs if run.summary.profile]
    waves = list(dict.fromkeys([*(run.summary.wave for run in runs), wave]))
    waves = in_natural_order(waves) if rules.order == "name" else waves
    if named is not None and named not in waves:
        raise refuse(f"The baseline wave {named!r} has no run that stands", nearest(named, waves))
    chosen = [named] if named else waves[: waves.index(wave)] or [wave]
    candidates = [run for name in chosen for run in runs if run.summary.wave == name]
    released = [run for run in candidates if run.summary.released]
    if chosen != [wave]:
        return list({run.summary.wave: run for run in released}.values()) or candidates[-1:]
    # A file that is gated again keeps the history that it had when it was first released.
    by_file = {run.summary.input_sha256: run for run in released}
    return [by_file[digest] for digest in takewhile(lambda digest: digest != sha256, by_file)]
