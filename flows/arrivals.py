"""The files of an inbox: which are waves, which are whole, which have been gated, and in what order they go.

The register is the only record of what has been done. The watcher's notes spare work, and may be lost.
"""

import hashlib
import json
import math
import os
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from stat import S_ISREG
from typing import Any, NamedTuple, cast

from survdiag.errors import printable, refuse
from survdiag.io.opening import cause_of, natural_key
from survdiag.store.entering import source_of
from survdiag.store.events import Gated
from survdiag.store.places import exists, is_remote, listing, place, reaching, read, replace
from survdiag.store.runs import safe_name

from ..schemas.spec import Spec
from ..tasks.job import Job, wave_of

_NOTES_VERSION = 2
_TEMPORARY = re.compile(
    r"[.~].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock))|Thumbs\.db", re.IGNORECASE
)


class Stamp(NamedTuple):
    """A sender can set `modified` to any time. `changed` is the storage's own, but a new mode or owner moves it too."""

    size: int
    modified: float
    changed: float
    tag: str

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        status = path.stat()
        if is_remote(path):
            tag = cast(Any, path).fs.ukey(cast(Any, path).path)
            return cls(status.st_size, status.st_mtime, status.st_mtime, tag)
        return cls(status.st_size, status.st_mtime, status.st_ctime, f"{status.st_mtime_ns} {status.st_ctime_ns}")

    def quiet_for(self, seconds: float) -> bool:
        """A time in the future says nothing about when the file was written."""
        now = time.time()
        return all(now - moment >= seconds for moment in (self.modified, self.changed) if moment <= now)


# A bucket can list an object and refuse to describe it. It then waits, as one on a disk does that cannot be opened.
_FORBIDDEN = Stamp(0, math.inf, math.inf, "")


@dataclass(frozen=True)
class Arrival:
    """A wave in the inbox that the store holds no verdict on. If it is not ready, `waits` says why."""

    name: str
    waits: str = ""
    tried: bool = False


class Inbox:
    def __init__(self, spec: Spec) -> None:
        missing = refuse("The spec has no inbox folder", "Set path under [inbox] to a folder that exists.")
        if spec.inbox is None:
            raise missing
        self.spec, self.settings, self.folder = spec, spec.inbox, place(spec.inbox.path)
        with reaching(self.folder):
            # In object storage, a folder exists only while it holds something.
            root = self.folder.parents[-1] if is_remote(self.folder) and self.folder.parents else self.folder
            if not (exists(root) and (is_remote(root) or root.is_dir())):
                raise missing
        self.job = Job(spec, spec.inbox.path)

    def own_file(self, suffix: str) -> Path:
        return self.job.store.root / ".inbox" / f"{safe_name(self.spec.name)}.{suffix}"

    @cached_property
    def notes(self) -> dict[str, Any]:
        with reaching(self.job.store.root), suppress(ValueError, KeyError, TypeError):
            kept = json.loads(read(self.own_file("json")) or b"")
            if kept["format_version"] == _NOTES_VERSION:
                return dict(kept)
        return {"format_version": _NOTES_VERSION, "since": time.time(), "files": {}}

    def keep_notes(self) -> None:
        files = {name: note for name, note in self.notes["files"].items() if name in self.stamps}
        with reaching(self.job.store.root):
            replace(self.own_file("json"), json.dumps(self.notes | {"files": files}).encode())

    def note(self, name: str) -> dict[str, Any]:
        return cast(dict[str, Any], self.notes["files"].setdefault(name, {}))

    @cached_property
    def stamps(self) -> dict[str, Stamp]:
        """The waves, in the order in which they are to be gated. No name can lead out of the folder."""
        found = {}
        with reaching(self.folder):
            paths = [self.folder / name for name, is_folder in listing(self.folder).items() if not is_folder]
        for path in filter(self._is_wave, paths):
            with reaching(path), suppress(FileNotFoundError):
                try:
                    found[path.name] = Stamp.of(path)
                except PermissionError:
                    found[path.name] = _FORBIDDEN
        names = sorted(found, key=lambda name: natural_key(wave_of(name)))
        if self.spec.waves.order == "arrival":
            names.sort(key=lambda name: min(found[name].modified, found[name].changed))
        return {name: found[name] for name in names}

    def _is_wave(self, path: Path) -> bool:
        is_marker = bool(self.settings.marker and path.name.endswith(self.settings.marker))
        named = fnmatch(path.name, self.settings.pattern) and not _TEMPORARY.fullmatch(path.name) and not is_marker
        return named and (is_remote(path) or self._is_own_file(path))

    def _is_own_file(self, path: Path) -> bool:
        with reaching(path), suppress(FileNotFoundError):
            target = Path(os.path.realpath(path))
            return target.parent == self.folder.resolve() and S_ISREG(target.lstat().st_mode)
        return False

    @property
    def has_news(self) -> bool:
        return any(self.note(name).get("tag") != stamp.tag for name, stamp in self.stamps.items())

    def arrivals(self) -> list[Arrival]:
        """Return the waves that have no verdict under the present spec and decisions, in their order."""
        pending, first_with = list[Arrival](), dict[str, str]()
        for name in self.stamps:
            # A failure that may pass stops the look, or the next wave would be gated ahead of this one.
            with reaching(self.folder / name):
                try:
                    waits = self.why_unfinished(name)
                    digest = "" if waits else self._sha256(name)
                except FileNotFoundError:
                    continue
                except PermissionError as error:
                    waits = f"it cannot be read ({cause_of(error)})"
            run = None if waits else self.last_run(name, digest)
            if run and self.is_done(run):
                continue
            earlier = [other.name for other in pending if other.waits and self.spec.waves.order == "name"]
            if not waits and (ahead := [*earlier, first_with.setdefault(digest, name)][0]) != name:
                waits = f"{printable(ahead)} goes first"
            pending.append(Arrival(name, waits, tried=run is not None and self._is_current(run)))
        return pending

    def why_unfinished(self, name: str) -> str:
        """Say why a file may not be whole yet, if it may not."""
        stamp, suffix = self.stamps[name], self.settings.marker
        settled = stamp.quiet_for(self.settings.settle_seconds)
        if Stamp.of(self.folder / name) != stamp or not (settled or suffix):
            return "it is still being written"
        if not suffix:
            return ""
        if not exists(self.folder / (name + suffix)):
            return f"its marker {printable(name + suffix)} has not come"
        marker, note = Stamp.of(self.folder / (name + suffix)), self.note(name)
        if note.get("marker") != marker.tag:
            note |= {"marker": marker.tag, "marked": [stamp.size, stamp.modified]}
        if marker.changed >= stamp.changed:
            return ""
        if note["marked"] != [stamp.size, stamp.modified] or marker.changed < stamp.modified <= time.time():
            return "it was written after its marker, which must be written again"
        return "" if settled else "its mode or owner has just changed"

    def _sha256(self, name: str) -> str:
        note = self.note(name)
        if note.get("tag") != self.stamps[name].tag:
            with (self.folder / name).open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            note |= {"tag": self.stamps[name].tag, "sha256": digest, "announced": None}
        return str(note["sha256"])

    def last_run(self, name: str, sha256: str) -> Gated | None:
        source = source_of(str(self.folder / name))
        return self.job.reading.standing.delivery(printable(wave_of(name)), source, printable(name), sha256)

    def is_done(self, run: Gated) -> bool:
        """A file that merely lies here is gated again under a new spec or decision, or if its run did not finish.

        That must never undo its withdrawal, its adoption or a correction that came later.
        """
        release = self.job.release
        if self.job.reading.standing.is_overtaken(run) or run.event == "adopted":
            return True
        unfinished = run.outcome == "error" or (release and run.passed and release.is_unfinished(run.wave))
        return self._is_current(run) and not unfinished

    def _is_current(self, run: Gated) -> bool:
        return run.settings_sha256 == self.job.settings_sha256
