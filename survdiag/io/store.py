"""The run store: `<root>/<wave>/<run>/`, each written whole or not at all."""

import errno
import hashlib
import json
import math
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
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import StoreError, nearest, refuse

FORMAT_VERSION = 1
SUMMARY, VALUES, LEDGER = "summary.json", "values.parquet", "reviews.jsonl"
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


def plain(value: Any) -> Any:
    """Turn a value into strict JSON, in which NaN and infinity become null."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


@dataclass(frozen=True)
class StoredRun:
    folder: Path

    @cached_property
    def summary(self) -> dict[str, Any]:
        try:
            summary: dict[str, Any] = json.loads((self.folder / SUMMARY).read_bytes())
            later = summary["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError):
            raise StoreError(f"Cannot read the run {self.folder}. Restore it, or move it out of the store.") from None
        if later:
            raise StoreError(f"The run {self.folder} was written by a later survdiag. Upgrade to read it.")
        return summary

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
        return [run for run in runs if spec is None or run.summary["name"] == spec]

    def baseline(self, spec: str, wave: str, sha256: str, named: str | None) -> StoredRun | None:
        """Choose the run to compare with: the last one released, of the named wave or of the latest earlier one.

        Waves are ordered by their first runs. A blocked wave serves only if none was released, or sending a blocked
        file twice would make it its own standard. With no earlier wave, an earlier file of this one serves.
        """
        runs = [run for run in self.runs(spec) if run.summary["profile"]]
        waves = list(dict.fromkeys([*(run.summary["wave"] for run in runs), wave]))
        if named is not None and named not in waves:
            raise refuse(f"The baseline wave {named!r} has no run in {self.root}", nearest(named, waves))
        chosen = [named] if named else waves[: waves.index(wave)] or [wave]
        candidates = [run for name in chosen for run in runs if run.summary["wave"] == name]
        released = [run for run in candidates if run.summary["verdict"] != "fail"]
        if chosen == [wave]:
            return released[-1] if released and released[-1].summary["input_sha256"] != sha256 else None
        return (released or candidates)[-1]
