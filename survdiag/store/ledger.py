"""The review ledger: one JSON object a line, only ever appended to.

Object storage cannot append, so there each addition is a file of its own, in a folder beside the ledger.
"""

import heapq
import itertools
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import get_args

from filelock import FileLock

from ..errors import StoreError
from ..gate.reviews import Decision, Word
from .places import create, is_remote, listing, reaching, read

FORMAT_VERSION = 1
_LOCK_SECONDS = 60


@dataclass(frozen=True)
class Ledger:
    path: Path

    def read(self, spec: str | None = None) -> list[Decision]:
        """Return the decisions in order, for one spec or for all. A damaged ledger is an error, never a shorter one."""
        added = [decision for part in self._additions() for decision in Ledger(part)._lines()]
        decisions = heapq.merge(self._lines(), added, key=lambda decision: decision.time)
        return [decision for decision in decisions if spec in (None, decision.spec)]

    def _lines(self) -> list[Decision]:
        with reaching(self.path):
            content = read(self.path) or b""
        lines = content[: _committed(content)].removeprefix(b"\xef\xbb\xbf").split(b"\n")
        return [self._parse(line, number) for number, line in enumerate(lines, 1) if line.strip()]

    @property
    def _folder(self) -> Path:
        return self.path.with_name(f"{self.path.name}.d")

    def _additions(self) -> list[Path]:
        with reaching(self.path):
            return [self._folder / name for name in sorted(listing(self._folder)) if name.endswith(".jsonl")]

    def append(self, decisions: Sequence[Decision]) -> None:
        """Add decisions under a lock, and flush them to disk. If that fails, none of them is added."""
        records = ({"format_version": FORMAT_VERSION, **asdict(decision)} for decision in decisions)
        addition = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records).encode(errors="replace")
        if is_remote(self.path):
            self._add_object(addition)
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(f"{self.path}.lock", timeout=_LOCK_SECONDS), self.path.open("a+b", buffering=0) as file:
                file.seek(0)
                content = file.read()
                end = _committed(content)
                file.truncate(end)
                pending = memoryview(addition if content[:end].endswith(b"\n") or not end else b"\n" + addition)
                try:
                    while pending:
                        pending = pending[file.write(pending) :]
                    os.fsync(file.fileno())
                except OSError:
                    file.truncate(end)
                    raise
        except OSError as error:
            cause = error.strerror or "another writer holds its lock"
            raise StoreError(f"Cannot write the ledger {self.path}: {cause}. No decision was recorded.") from None

    def _add_object(self, addition: bytes) -> None:
        """The number orders writers whatever their clocks say, and only one can create it."""
        with reaching(self.path):
            numbers = (int(part.name[:8]) for part in self._additions() if part.name[:8].isdecimal())
            for number in itertools.count(max(numbers, default=0) + 1):
                if create(self._folder / f"{number:08d}.jsonl", addition):
                    return

    def _parse(self, line: bytes, number: int) -> Decision:
        try:
            record = json.loads(line)
            if record["format_version"] > FORMAT_VERSION:
                raise StoreError(f"The ledger {self.path} was written by a later survdiag. Upgrade to read it.")
            decision = Decision(
                **{field.name: record[field.name] for field in fields(Decision) if field.name in record}
            )
            if decision.decision in get_args(Word) and isinstance(decision.values, dict):
                return decision
        except (ValueError, KeyError, TypeError):
            pass
        raise StoreError(f"Line {number} of the ledger {self.path} is damaged. Restore it from a backup, or remove it.")


def _committed(content: bytes) -> int:
    """Return where the ledger ends. Half a last line is from a writer that died, or is still writing."""
    start = content.rfind(b"\n") + 1
    try:
        json.loads(content[start:])
    except ValueError:
        return start
    return len(content)
