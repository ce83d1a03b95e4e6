"""Files that are too large to hold, written and read a block at a time."""

import hashlib
import io
import os
import secrets
import zlib
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ..errors import InputError, StoreError, refuse
from .opening import cause_of, driver_of, fetching, file_name, is_url

_CHECKED_BYTES = 2**20
_BYTES_AT_ONCE = 8 * _CHECKED_BYTES
_BLOCKS_REMEMBERED = 16
_STAMPS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


@dataclass(frozen=True)
class Streamed:
    """A file that stays at its `path`, which is empty if its bytes were digested and not kept.

    `checks` has a CRC-32 for each megabyte that was digested. Every later read is held to them, so that what is parsed
    is what was hashed. A file that was only looked at has neither those nor a `sha256`.
    """

    path: str = field(repr=False)
    size: int
    stamp: str = ""
    sha256: str = ""
    checks: Sequence[int] | None = field(default=None, repr=False)

    @classmethod
    def at(cls, path: str) -> "Streamed":
        """Look at a file, without reading it."""
        with fetching(path):
            if not is_url(path):
                status = Path(path).stat()
                return cls(path, status.st_size, str(status.st_mtime_ns))
            system, inner = driver_of(path)
            about = system.info(inner)
            return cls(path, int(about.get("size") or 0), str([about.get(key) for key in _STAMPS]))

    @classmethod
    def digested(cls, path: str, copy: Path | None = None) -> "Streamed":
        """Read a file from end to end. If a `copy` is made on the way, that is what is read from then on."""
        before = None if is_read_in_order(path) else cls.at(path)
        found = cls.of(blocks_of(path), copy)
        if before:
            before.require_unchanged()
        return found if copy else cls(path, found.size, before.stamp if before else "", found.sha256, found.checks)

    @classmethod
    def of(cls, blocks: Iterable[bytes], copy: Path | None) -> "Streamed":
        digest, checks, size = hashlib.sha256(), array("I"), 0
        with ExitStack() as stack:
            file = stack.enter_context(written_whole(copy)) if copy else None
            for block in blocks:
                digest.update(view := memoryview(block))
                if file:
                    file.write(block)
                while view:
                    filled = size % _CHECKED_BYTES
                    own, view = view[: _CHECKED_BYTES - filled], view[_CHECKED_BYTES - filled :]
                    checks.append(zlib.crc32(own, checks.pop() if filled else 0))
                    size += len(own)
        return cls(str(copy or ""), size, "", digest.hexdigest(), checks)

    def require_unchanged(self) -> None:
        if self.stamp and ((now := self.at(self.path)).size, now.stamp) != (self.size, self.stamp):
            raise changed(file_name(self.path))

    def blocks(self) -> Iterator[bytes]:
        for start in range(0, self.size, _BYTES_AT_ONCE):
            yield self.read(start, min(start + _BYTES_AT_ONCE, self.size))

    def read(self, start: int, stop: int) -> bytes:
        """Read from one multiple of a megabyte to another, or to the end."""
        with fetching(self.path):
            if is_url(self.path):
                system, inner = driver_of(self.path)
                content = bytes(system.cat_file(inner, start=start, end=stop))
            else:
                with Path(self.path).open("rb") as file:
                    file.seek(start)
                    content = file.read(stop - start)
        view, first = memoryview(content), start // _CHECKED_BYTES
        found = (zlib.crc32(view[at : at + _CHECKED_BYTES]) for at in range(0, len(view), _CHECKED_BYTES))
        intact = self.checks is None or all(self.checks[k] == check for k, check in enumerate(found, first))
        if len(content) != stop - start or not intact:
            raise changed(file_name(self.path))
        return content

    def open(self) -> Any:
        return _Reader(self)


class _Reader(io.RawIOBase):
    def __init__(self, file: Streamed) -> None:
        self._size, self._at = file.size, 0
        self._read, self._read_again = file.read, lru_cache(_BLOCKS_REMEMBERED)(file.read)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._at, os.SEEK_END: self._size}[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, stop = self._at, self._size if size < 0 else min(self._at + size, self._size)
        if start >= stop:
            return b""
        first, last = start - start % _CHECKED_BYTES, min(stop + -stop % _CHECKED_BYTES, self._size)
        content = (self._read_again if last - first <= _CHECKED_BYTES else self._read)(first, last)
        self._at = stop
        return content[start - first : stop - first]


def is_read_in_order(path: str) -> bool:
    """A web server, or an archive behind a chained URL, may not give the middle of a file without all before it."""
    return path.startswith(("http://", "https://")) or (is_url(path) and "::" in path)


def blocks_of(path: str) -> Iterator[bytes]:
    with fetching(path), _opened(path) as file:
        while block := file.read(_BYTES_AT_ONCE):
            yield block


def _opened(path: str) -> Any:
    if not is_url(path):
        return Path(path).open("rb")
    system, inner = driver_of(path)
    return system.open(inner, "rb", **({"block_size": 0} if path.startswith("http") else {}))


def changed(name: str) -> InputError:
    return refuse(f"{name!r} changed while it was being read", "Gate it again once it has been written completely.")


@contextmanager
def written_whole(path: Path) -> Iterator[IO[bytes]]:
    """Open a file of the scratch folder. A task can run twice at once, so the file appears whole."""
    local = isinstance(path, Path)
    draft = path.with_name(f"{path.name}.{secrets.token_hex(4)}") if local else path
    try:
        if local:
            path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        if local:
            draft.replace(path)
    except OSError as error:
        raise StoreError(f"Cannot write to {path.parent}: {cause_of(error)}. Free some space in the store.") from None


def read_back(path: Path) -> Any:
    """Return the content of a file of the scratch folder. On a disk it is mapped, and not read."""
    try:
        return pa.memory_map(str(path)).read_buffer() if isinstance(path, Path) else path.read_bytes()
    except OSError:
        remedy = "Every worker must reach the store under the same path. Put it on a shared disk or in a bucket."
        raise StoreError(f"Cannot read {path}. {remedy}") from None
