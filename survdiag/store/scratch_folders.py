"""The folders in which runs keep their partitions. Each is locked while its run lives, and no longer."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import StoreError
from ..partitioned.scratch import Scratch
from .locks import is_locked, locked
from .places import exists, listing, reaching, remove, write

PREFIX = "scratch-"
_LOCK, _BEGUN = "run.lock", "begun"


@contextmanager
def scratch_folder(staging: Path) -> Iterator[Scratch]:
    folder = staging / f"{PREFIX}{secrets.token_hex(6)}-{int(time.time())}"
    try:
        with locked(folder / _LOCK):
            with reaching(folder):
                write(folder / _BEGUN, b"")
            yield Scratch(folder)
    finally:
        with suppress(StoreError), reaching(folder):
            remove(folder)


def abandoned_scratch(staging: Path, seconds: float) -> Iterator[Path]:
    """Yield the folders of runs that have died. One that is not marked as begun may yet be locked, for some time."""
    for name in (name for name in listing(staging) if name.startswith(PREFIX)):
        made = name.rpartition("-")[2]
        is_old = made.isdecimal() and time.time() - int(made) > seconds
        if (is_old or exists(staging / name / _BEGUN)) and not is_locked(staging / name / _LOCK):
            yield staging / name
