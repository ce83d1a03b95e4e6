"""Locks that a crash gives up: the system's on a disk, and a lease in object storage.

A lease is the highest numbered object in a folder. It is taken by creating the next number, which only one writer can,
and the highest is never deleted. Its age is measured on the storage's clock alone.
"""

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import StoreError
from .places import create, delete, driver, is_remote, listing, reaching, read, write

LEASE_SECONDS = 90.0
_POLL_SECONDS = 0.5
_CLOCK, _FREE = "clock", b"free"


@contextmanager
def locked(path: Path) -> Iterator[Callable[[], None]]:
    """Wait for a lock, and hold it. Yield a function that raises if the holder has stalled and lost it."""
    if not is_remote(path):
        with reaching(path):
            held = _file_lock(path).acquire()
        with held:
            yield lambda: None
        return
    folder, token = _leases(path), secrets.token_hex(16).encode()
    while (lease := _take(folder, token)) is None:
        time.sleep(_POLL_SECONDS)
    ended = threading.Event()
    renewal = threading.Thread(target=_renew, args=(lease, token, ended), daemon=True)
    renewal.start()
    try:
        yield lambda: _require_held(lease)
    finally:
        ended.set()
        renewal.join()
        with suppress(StoreError), reaching(path):  # If this fails, the lease expires.
            write(lease, _FREE)


def is_locked(path: Path) -> bool:
    with reaching(path):
        if is_remote(path):
            return any(_is_live(_leases(path) / name) for name in _numbered(_leases(path))[-1:])
        try:
            with _file_lock(path).acquire(timeout=0):
                return False
        except Timeout:
            return True


def _file_lock(path: Path) -> FileLock:
    path.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(path, thread_local=False)  # A run in partitions may end on another thread than it began on.


def _leases(path: Path) -> Path:
    return path.with_name(f"{path.name}.d")


def _numbered(folder: Path) -> list[str]:
    return sorted(name for name in listing(folder) if name.isdecimal())


def _take(folder: Path, token: bytes) -> Path | None:
    with reaching(folder):
        earlier = _numbered(folder)
        if earlier and _is_live(folder / earlier[-1]):
            return None
        lease = folder / f"{int(earlier[-1]) + 1 if earlier else 1:012d}"
        # A slow writer can create a number that has since been used and cleared away.
        if not create(lease, token) or _numbered(folder)[-1:] != [lease.name]:
            return None
        with suppress(OSError):
            for name in earlier:
                delete(folder / name)
        return lease


def _is_live(lease: Path) -> bool:
    """The storage tells its time by stamping an object that is written for the purpose."""
    if read(lease) in (_FREE, None):
        return False
    write(clock := lease.with_name(_CLOCK), b"")
    system, name = driver(lease)
    try:
        now = system.modified(driver(clock)[1])
        return bool((now - system.modified(name)).total_seconds() <= LEASE_SECONDS)
    except FileNotFoundError:
        return False


def _renew(lease: Path, token: bytes, ended: threading.Event) -> None:
    while not ended.wait(LEASE_SECONDS / 4):
        with suppress(StoreError), reaching(lease):
            write(lease, token)


def _require_held(lease: Path) -> None:
    with reaching(lease):
        if _numbered(lease.parent)[-1:] != [lease.name]:
            lost = StoreError(f"This worker stalled, and another has taken its lease in {lease.parent}. Try again.")
            lost.passing = True
            raise lost
