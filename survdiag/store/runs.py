"""The run store: `<root>/<wave>/<run>/`, each written whole or not at all."""

import errno
import hashlib
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import pandas as pd

from ..errors import StoreError, nearest, refuse
from .summary import FORMAT_VERSION, Summary

SUMMARY, VALUES, LEDGER = "summary.json", "values.parquet", "reviews.jsonl"
VANISHED = "vanished.parquet"
_STAGING = ".staging"
_ABANDONED_SECONDS = 24 * 3600
_LASTING = (errno.ENOSPC, errno.EFBIG, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.EEXIST)
_RESERVED = re.compile(rf"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|{re.escape(LEDGER)}.*", re.IGNORECASE)


def safe_name(name: str, *, force_suffix: bool = False) -> str:
    """Turn any text into a file name. Plain names stay as they are, and others gain a hash that keeps them apart."""
    plain = re.sub(r"[^\w.=-]+", "_", name).strip("._-")[:60]
    if plain == name and name and not force_suffix and not _RESERVED.fullmatch(name):
        return name
    return f"{plain.replace('.', '_')}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}".lstrip("_")


def new_run_id() -> str:
    """Return an id that sorts by time, and that no other run has."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}Z-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class StoredRun:
    folder: Path

    @cached_property
    def summary(self) -> Summary:
        try:
            content = json.loads((self.folder / SUMMARY).read_bytes())
            if content["format_version"] > FORMAT_VERSION:
                raise StoreError(f"The run {self.folder} was written by a later survdiag. Upgrade to read it.")
            return Summary.model_validate(content)
        except (OSError, ValueError, KeyError, TypeError):
            raise StoreError(f"Cannot read the run {self.folder}. Restore it, or move it out of the store.") from None

    def table(self, name: str, columns: list[str] | None = None) -> pd.DataFrame:
        try:
            return pd.read_parquet(self.folder / name, columns=columns)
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


@dataclass(frozen=True)
class RunStore:
    root: Path

    def publish(self, wave: str, run: str, files: Mapping[str, bytes]) -> StoredRun:
        """Write the files out of sight, flush them, and move them into place in one step."""
        staging, final = self.root / _STAGING / run, self.root / safe_name(wave) / run
        try:
            self._sweep()
            for name in sorted(files, key=lambda name: name == SUMMARY):
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                with (staging / name).open("wb") as file:
                    file.write(files[name])
                    file.flush()
                    os.fsync(file.fileno())
            final.parent.mkdir(exist_ok=True)
            staging.rename(final)
        except OSError as error:
            shutil.rmtree(staging, ignore_errors=True)
            remedy = "Nothing was published. Free some space, or choose a folder that can be written."
            failure = StoreError(f"Cannot write the run to {self.root}: {error.strerror}. {remedy}")
            failure.passing = error.errno not in _LASTING
            raise failure from None
        return StoredRun(final)

    def _sweep(self) -> None:
        """Remove what killed runs left behind."""
        for folder in (self.root / _STAGING).glob("*"):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(folder)

    def runs(self, spec: str | None = None) -> list[StoredRun]:
        """Return the runs of one spec, or of all, oldest first."""
        folders = [path.parent for path in self.root.glob(f"*/*/{SUMMARY}") if path.parent.parent.name != _STAGING]
        runs = [StoredRun(folder) for folder in sorted(folders, key=lambda folder: folder.name)]
        return [run for run in runs if spec is None or run.summary.name == spec]

    def history(self, spec: str, wave: str, sha256: str, named: str | None) -> list[StoredRun]:
        """Choose the runs to compare with, oldest first: the last one released of each earlier wave, or of the named.

        Waves are ordered by their first runs. With no earlier wave, the other files released under this one's name
        serve. If nothing was released, the last blocked run is returned alone, and only a spec's limits use it.
        """
        runs = [run for run in self.runs(spec) if run.summary.profile]
        waves = list(dict.fromkeys([*(run.summary.wave for run in runs), wave]))
        if named is not None and named not in waves:
            raise refuse(f"The baseline wave {named!r} has no run in {self.root}", nearest(named, waves))
        chosen = [named] if named else waves[: waves.index(wave)] or [wave]
        candidates = [run for name in chosen for run in runs if run.summary.wave == name]
        released = [run for run in candidates if run.summary.released]
        if chosen != [wave]:
            return list({run.summary.wave: run for run in released}.values()) or candidates[-1:]
        # A file that is gated again keeps the history that it had when it was first released.
        by_file = {run.summary.input_sha256: run for run in released}
        return [by_file[digest] for digest in takewhile(lambda digest: digest != sha256, by_file)]
