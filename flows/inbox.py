"""Gating each new wave that arrives in a folder.

The run store is the only record of what has been done. A file is announced until the store holds a run of its
content under the present spec and decisions, so a crash at any point delays a wave but never skips it.
"""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from prefect import get_run_logger
from prefect.events import emit_event
from prefect.states import Completed

from survdiag.errors import SurvdiagError, counted, refuse
from survdiag.store.runs import safe_name

from ..schemas.spec import InboxSection, Spec
from ..tasks.job import Job, get_spec
from .gate import gate, gate_flow, stopped

EVENT = "survdiag.wave.arrived"
SPEC_LABEL = "survdiag.spec"
STATE_VERSION = 1
REPEAT_SECONDS = 120
_TEMPORARY = re.compile(
    r"[.~].*|.*(~|\.(tmp|temp|part|partial|filepart|crdownload|download|swp|lock))|Thumbs\.db", re.IGNORECASE
)


@gate_flow("survdiag-watch-inbox")
def watch_inbox(spec: Any) -> Any:
    """Look once at the spec's inbox, and emit an event for each finished file that has not been gated.

    Args:
        spec: The path of a spec, or `block:NAME`.
    """
    try:
        names = list(due_files(get_spec(spec)))
    except SurvdiagError as error:
        return stopped(error)
    for name in names:
        resource = {"prefect.resource.id": "survdiag.inbox", SPEC_LABEL: str(spec)}
        emit_event(EVENT, resource=resource, payload={"file": name})
    get_run_logger().info("%s announced.", counted(len(names), "file"))
    return names


@gate_flow("survdiag-new-wave")
def gate_new_wave(spec: Any, file: str = "") -> Any:
    """Gate one file of the spec's inbox. The flow ends Skipped if that has been done.

    Args:
        spec: The path of a spec, or `block:NAME`.
        file: The file's name. It cannot lead outside the inbox.
    """
    try:
        loaded = get_spec(spec)
        path = inbox_file(_inbox(loaded), file)
        # Waves take turns, so that two events for one file cannot both find it undone.
        with FileLock(_state_file(loaded, "gate.lock")):
            job = Job(loaded, path)
            if not _finished(path, _inbox(loaded)):
                return Completed(name="Skipped", message="The file is still being written. It will be announced again.")
            if (verdict := _done(job).get(_sha256(path))) is not None:
                return Completed(name="Skipped", message=f"This content has been gated, with the verdict {verdict}.")
            return gate(lambda: [job], single=True)
    except SurvdiagError as error:
        return stopped(error)


def _inbox(spec: Spec) -> InboxSection:
    if spec.inbox is None or not Path(spec.inbox.path).is_dir():
        raise refuse("The spec has no inbox folder", "Set path under [inbox] to a folder that exists.")
    return spec.inbox


def _is_wave(inbox: InboxSection, path: Path) -> bool:
    is_marker = bool(inbox.marker and path.name.endswith(inbox.marker))
    named = fnmatch(path.name, inbox.pattern) and not _TEMPORARY.fullmatch(path.name) and not is_marker
    return named and path.is_file() and path.resolve().parent == Path(inbox.path).resolve()


def inbox_file(inbox: InboxSection, name: str) -> Path:
    """Return the wave of that name. Only the folder's own entries are compared, so no name can lead out of it."""
    for path in Path(inbox.path).iterdir():
        if path.name == name and _is_wave(inbox, path):
            return path
    raise refuse(
        "The event does not name a wave in the inbox", "Give the bare name of a file that matches its pattern."
    )


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def _finished(path: Path, inbox: InboxSection) -> bool:
    """Say whether a file has lain untouched for long enough, and has a marker that is no older, if it needs one."""
    status = path.stat()
    if inbox.marker:
        marker = path.with_name(path.name + inbox.marker)
        return marker.exists() and marker.stat().st_ctime_ns >= status.st_ctime_ns
    return time.time() - max(status.st_mtime, status.st_ctime) >= inbox.settle_seconds or status.st_ctime > time.time()


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _done(job: Job) -> dict[str, str]:
    """Return the verdict on each content that has been gated under this spec and these decisions."""
    summaries = (run.summary for run in job.store.runs(job.spec.name))
    return {
        summary.input_sha256: summary.verdict
        for summary in summaries
        if summary.settings_sha256 == job.settings_sha256 and summary.status != "error" and summary.input_sha256
    }


def _state_file(spec: Spec, suffix: str) -> Path:
    folder = Path(spec.output.dir) / ".inbox"
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{safe_name(spec.name)}.{suffix}"


def due_files(spec: Spec) -> Iterator[str]:
    """Yield the files to announce, oldest first. The state file only spares hashing and repeats, and may be lost."""
    inbox, state_path = _inbox(spec), _state_file(spec, "json")
    with FileLock(_state_file(spec, "watch.lock")):
        known: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError):
            state = json.loads(state_path.read_text())
            known = state["files"] if state["format_version"] == STATE_VERSION else {}
        stamps = {}
        for path in Path(inbox.path).iterdir():
            with suppress(FileNotFoundError):
                if _is_wave(inbox, path):
                    stamps[path] = _stamp(path)
        if not inbox.marker and any(known.get(path.name, {}).get("stamp") != stamp for path, stamp in stamps.items()):
            time.sleep(inbox.settle_seconds)
        job, files, busy = Job(spec, inbox.path), {}, _is_locked(_state_file(spec, "gate.lock"))
        seen = set(_done(job))
        for path, stamp in sorted(stamps.items(), key=lambda item: (item[1][1], item[0].name)):
            with suppress(FileNotFoundError):
                if _stamp(path) != stamp or not _finished(path, inbox):
                    continue
                entry = known.get(path.name, {})
                files[path.name] = entry = (
                    entry if entry.get("stamp") == stamp else {"stamp": stamp, "sha256": _sha256(path)}
                )
                announced = entry.get("settings") == job.settings_sha256
                if entry["sha256"] not in seen and not (
                    announced and (busy or time.time() - entry["at"] < REPEAT_SECONDS)
                ):
                    entry |= {"settings": job.settings_sha256, "at": time.time()}
                    yield path.name
                seen.add(entry["sha256"])
        draft = state_path.with_suffix(".draft")
        draft.write_text(json.dumps({"format_version": STATE_VERSION, "files": files}))
        draft.replace(state_path)


def _is_locked(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True
