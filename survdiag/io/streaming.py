"""Files that are too large to hold, written and read a block at a time."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ..errors import StoreError
from .opening import cause_of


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
