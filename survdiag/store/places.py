"""Folders on a disk or in object storage, and the few operations in which the two differ.

`exists`, `glob`, `iterdir` and `unlink` of pathlib and fsspec can take a failure for absence. These never do.
"""

import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, cast

import pyarrow as pa
from filelock import FileLock

from ..errors import StoreError, SurvdiagError, refuse
from ..io import parts
from ..io.opening import FRESH, cause_of, is_url
from ..io.streaming import Streamed
from .files import PART_COUNT, File, ParquetParts, part_name, write_parquet

_ABSENT = (FileNotFoundError, NotADirectoryError)
_CONTENDED = (409, 412)
_RETRY_SECONDS = (0.05, 0.2, 0.5, 1.0, 2.0)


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


def driver(path: Path) -> tuple[Any, str]:
    """Return the fsspec file system of a path in object storage, and the path's name there."""
    return cast(Any, path).fs, cast(Any, path).path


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


def read(path: Path) -> bytes | None:
    """Return a file's content, or None if there is no such file."""
    with suppress(*_ABSENT):
        if not is_remote(path):
            return path.read_bytes()
        system, name = driver(path)
        return bytes(system.cat_file(name))
    return None


def read_or_digest(path: Path) -> bytes | Streamed | None:
    """Do as `read` does, but leave a large file where it is."""
    with suppress(*_ABSENT):
        return read(path) if path.stat().st_size <= parts.MOST_BYTES_HELD else Streamed.digested(str(path))
    return None


def exists(path: Path) -> bool:
    try:
        path.stat()
    except _ABSENT:
        return False
    return True


def listing(folder: Path) -> dict[str, bool]:
    """Return the names in a folder, which need not exist, and whether each is a folder itself."""
    with suppress(*_ABSENT):
        if not is_remote(folder):
            with os.scandir(folder) as found:
                return {entry.name: entry.is_dir() for entry in found}
        system, own = driver(folder)
        kinds = {about["name"].strip("/"): about["type"] for about in system.ls(own, detail=True)}
        return {PurePosixPath(name).name: kind == "directory" for name, kind in kinds.items() if name != own.strip("/")}
    return {}


def write(path: Path, content: File | Streamed) -> None:
    """Write a file and flush it. In object storage, bytes appear whole or not at all."""
    if isinstance(content, ParquetParts):
        for name in map(part_name, range(content.count)):
            _link(content.folder / name, path / name)
        path, content = path / PART_COUNT, b"%d\n" % content.count
    if is_remote(path) and isinstance(content, bytes):
        system, name = driver(path)
        system.pipe_file(name, content)
        return
    if not is_remote(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        if isinstance(content, bytes):
            file.write(content)
        elif isinstance(content, Streamed):
            for block in content.blocks():
                file.write(block)
        else:
            # Given a file with a name, pandas would open that name anew.
            write_parquet(content, pa.PythonFile(file, "w"))
        if not is_remote(path):
            file.flush()
            os.fsync(file.fileno())


def _link(source: Path, target: Path) -> None:
    """Give a file a second name in the same storage. It keeps its first, in case the step is tried again."""
    if is_remote(source):
        system, name = driver(source)
        system.cp_file(name, driver(target)[1])
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:  # Some network shares have no hard links.
        shutil.copyfile(source, target)
    with target.open("r+b") as file:
        os.fsync(file.fileno())


def replace(path: Path, content: bytes) -> None:
    """Give a file new content in one step."""
    if is_remote(path):
        write(path, content)
        return
    with _drafted(path.parent, content) as draft:
        draft.replace(path)


def create(path: Path, content: bytes, drafts: Path | None = None) -> bool:
    """Write a whole file in one step, unless it exists. Of several writers with different content, one succeeds.

    On a disk it is first written in the folder `drafts`, by default its own.
    """
    if is_remote(path):
        return _create_object(path, content)
    with _drafted(drafts or path.parent, content) as draft:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            os.link(draft, path)
        except FileExistsError:
            return False
        except OSError:  # Some network shares have no hard links.
            with FileLock(path.with_name(".creation.lock")):
                if exists(path):
                    return False
                draft.replace(path)
    return True


@contextmanager
def _drafted(folder: Path, content: bytes) -> Iterator[Path]:
    draft = folder / f".{secrets.token_hex(8)}.draft"
    try:
        write(draft, content)
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


def _create_object(path: Path, content: bytes) -> bool:
    """Put with If-None-Match. S3 answers 412 if the object exists, and 409 if it met another request on the way.

    So the object is read to see who won: perhaps nobody, or an earlier try of this very request.
    """
    system, name = driver(path)
    for pause in (*_RETRY_SECONDS, None):
        try:
            system.pipe_file(name, content, mode="create")
            break
        except OSError as error:
            if not isinstance(error, FileExistsError) and _status(error) not in _CONTENDED:
                raise
            if (held := read(path)) is not None:
                return held == content
            if pause is None:
                raise
            time.sleep(pause)
    return True


def _status(error: OSError) -> int | None:
    """s3fs raises a plain OSError for most answers, with botocore's error as its cause."""
    response = getattr(error.__cause__, "response", None)
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None


def move(source: Path, target: Path) -> None:
    if is_remote(source):
        system, name = driver(source)
        system.cp_file(name, driver(target)[1])
        delete(source)
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)


def delete(path: Path) -> None:
    """Remove a file, which need not exist."""
    with suppress(*_ABSENT):
        if is_remote(path):
            system, name = driver(path)
            system.rm_file(name)
        else:
            path.unlink()


def remove(folder: Path) -> None:
    """Remove a folder with all that is in it. It need not exist."""
    if not is_remote(folder):
        with suppress(*_ABSENT):
            shutil.rmtree(folder)
        return
    for name, is_folder in listing(folder).items():
        (remove if is_folder else delete)(folder / name)
