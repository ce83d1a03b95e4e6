"""The scratch folder of a run in partitions. It is in the store, which may hold units' data."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import StoreError
from ..partitioned.scratch import Scratch
from .places import reaching, remove
from .runs import STAGING, RunStore


@contextmanager
def scratch_in(store: RunStore) -> Iterator[Scratch]:
    folder = store.root / STAGING / f"scratch-{secrets.token_hex(6)}"
    try:
        yield Scratch(folder)
    finally:
        with suppress(StoreError), reaching(folder):
            remove(folder)
