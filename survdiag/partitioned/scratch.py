"""The folder in which a run's partitions wait between passes. Every worker must reach it."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ..errors import StoreError


@dataclass(frozen=True)
class ScratchFile:
    """A table as an Arrow file, whose columns are read without parsing. Calling it loads some of them, or all."""

    path: Path

    def write(self, frame: pd.DataFrame) -> "ScratchFile":
        """A task can run twice at once, after its worker was taken for lost. So the file appears whole."""
        table, local = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), isinstance(self.path, Path)
        draft = self.path.with_name(f"{self.path.name}.{secrets.token_hex(4)}") if local else self.path
        try:
            if local:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file, pa.ipc.new_file(file, table.schema) as writer:
                writer.write_table(table)
            if local:
                draft.replace(self.path)
        except OSError as error:
            cause = f"Cannot write a partition to {self.path.parent}: {error.strerror or type(error).__name__}"
            raise StoreError(f"{cause}. The store needs room for the columns in use, uncompressed.") from None
        return self

    def __call__(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        try:
            local = isinstance(self.path, Path)
            table = pa.ipc.open_file(pa.memory_map(str(self.path)) if local else self.path.read_bytes()).read_all()
        except (OSError, pa.ArrowException):
            remedy = "Every worker must reach the store under the same path. Put it on a shared disk or in a bucket."
            raise StoreError(f"Cannot read the partition {self.path}. {remedy}") from None
        chosen = table if columns is None else table.select(list(columns))
        frame: pd.DataFrame = chosen.to_pandas(split_blocks=True, use_threads=False)
        return frame


@dataclass(frozen=True)
class Scratch:
    """A folder on a disk or in object storage. It holds units' data, and whoever makes it removes it."""

    folder: Path

    def within(self) -> "Scratch":
        """Return a new folder inside this one."""
        return Scratch(self.folder / secrets.token_hex(6))

    def file(self, name: object) -> ScratchFile:
        return ScratchFile(self.folder / f"{name}.arrow")
