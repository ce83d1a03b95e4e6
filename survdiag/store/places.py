"""Folders on a disk or in object storage, and the few operations in which the two differ."""

import os
import re
import secrets
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import pyarrow as pa
from filelock import FileLock, Timeout

from ..errors import StoreError, SurvdiagError, refuse
from ..io.opening import FRESH, cause_of, is_url
from .files import File, write_parquet

LEASE_SECONDS = 90.0
_POLL_SECONDS = 0.5


def place(path: str | Path) -> Path:
    """Return a folder's path. For an fsspec URL, that is an object with the same methods."""
    if not is_url(url := str(path)):
        return Path(path)
    if re.search(r"://[^/]*:[^@]*@|\?", url):
        remedy = "Give those through the environment or fsspec's configuration."
        raise refuse("The URL of a folder holds a password or a query", remedy)
    from upath import UPath

    try:
        found = UPath(url, **cast(Any, FRESH))
        _ = found.fs
    except (ImportError, ValueError) as error:
        raise refuse(f"Cannot open {url!r}: {error}", "Check the URL, and install its fsspec driver.") from None
    return cast(Path, found)


def is_remote(path: Path) -> bool:
    return not isinstance(path, Path)


@contextmanager
def reaching(path: Path) -> Iterator[None]:
    """Turn a failure of the storage, whatever its driver raises, into an error that may pass."""
    try:
        yield
    except Exception as error:
        if isinstance(error, SurvdiagError) or not (isinstance(error, OSError) or is_remote(path)):
            raise
        failure = StoreError(f"Cannot reach {path}: {cause_of(error)}. Check that it exists, and who may use it.")
        failure.passing = True
        raise failure from None


def write(path: Path, content: File) -> None:
    """Write a file and flush it. In object storage, bytes appear whole or not at all."""
    if is_remote(path) and isinstance(content, bytes):
        cast(Any, path).fs.pipe_file(cast(Any, path).path, content)
        return
    if not is_remote(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if isinstance(content, bytes):
            file.write(content)
        else:
            # Given a file with a name, pandas would open that name anew.
            write_parquet(content, pa.PythonFile(file, "w"))
        if not is_remote(path):
            file.flush()
            os.fsync(file.fileno())


def replace(path: Path, content: bytes) -> None:
    """Give a file new content in one step."""
    draft = path if is_remote(path) else path.with_name(f".{secrets.token_hex(8)}.draft")
    write(draft, content)
    move(draft, path)


def move(source: Path, target: Path) -> None:
    if source == target:
        return
    if is_remote(source):
        cast(Any, source).fs.cp_file(cast(Any, source).path, cast(Any, target).path)
        source.unlink()
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)


def entries(folder: Path) -> list[Path]:
    """List a folder, which need not exist."""
    try:
        return list(folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


def remove(folder: Path) -> None:
    with suppress(FileNotFoundError):
        if is_remote(folder):
            cast(Any, folder).fs.rm(cast(Any, folder).path, recursive=True)
        else:
            shutil.rmtree(folder)


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Hold a lock, which a crash gives up. Without `wait`, raise `Timeout` if another holds it."""
    if not is_remote(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path, timeout=-1 if wait else 0):
            yield
        return
    while not _take_lease(path):
        if not wait:
            raise Timeout(str(path))
        time.sleep(_POLL_SECONDS)
    ended = threading.Event()
    renewal = threading.Thread(target=_renew, args=(path, ended), daemon=True)
    renewal.start()
    try:
        yield
    finally:
        ended.set()
        renewal.join()
        with reaching(path):
            path.unlink(missing_ok=True)


def is_locked(path: Path) -> bool:
    try:
        with locked(path, wait=False):
            return False
    except Timeout:
        return True


def _take_lease(path: Path) -> bool:
    """Object storage has no locks, but can create an object only if it is new. That object holds its own expiry."""
    with reaching(path):
        with suppress(FileNotFoundError):
            # One request, since a renewal between two would fail the read.
            if float(cast(Any, path).fs.cat_file(cast(Any, path).path)) > time.time():
                return False
            path.unlink()
        try:
            cast(Any, path).fs.pipe_file(cast(Any, path).path, _expiry(), mode="create")
        except FileExistsError:
            return False
        return True


def _renew(path: Path, ended: threading.Event) -> None:
    while not ended.wait(LEASE_SECONDS / 4):
        with suppress(StoreError), reaching(path):
            write(path, _expiry())


def _expiry() -> bytes:
    return repr(time.time() + LEASE_SECONDS).encode()
