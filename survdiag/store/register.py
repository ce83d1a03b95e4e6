"""One spec's register: numbered entries that are only ever added, each whole, and only if its number is free.

`checkpoint` holds their fold so far, so that a reader opens three files however long the register is. The ledger is
where a decision is made. A reader folds in those that the register lacks, and the next writer enters them.
"""

import hashlib
import json
import secrets
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from ..errors import StoreError, printable
from ..gate.reviews import Decision
from ..gate.rules import WaveRules
from . import places
from .checkpoint import Checkpoint
from .entering import gated
from .events import Decided, Event, Gated, Opened, Received
from .ledger import Ledger
from .runs import LEDGER, STAGING, RunStore, StoredRun, safe_name
from .standing import Standing, fold

FORMAT_VERSION = 1
FOLDER, _CHECKPOINT = "_register", "checkpoint"
_EVENTS: dict[str, Any] = {"accept": "accepted", "reopen": "reopened", "withdraw": "withdrawn", "restore": "restored"}


@dataclass(frozen=True)
class _Entry:
    format_version: int
    id: str
    time: str
    spec: str
    events: Sequence[Event]


_ENTRY = TypeAdapter(_Entry)


@dataclass(frozen=True)
class Reading:
    """The register and the ledger at one moment. `standing` includes the events that are still `unwritten`."""

    standing: Standing
    decisions: list[Decision]
    entries: int
    unwritten: Sequence[Event] = ()

    def after(self, events: Sequence[Event] = (), decisions: Sequence[Decision] = ()) -> "Reading":
        """Return what it would be with more events and decisions. Nothing is written."""
        every = [*self.decisions, *decisions]
        new = [*(event for event in _decided(every) if event.digest not in self.standing.decided), *events]
        return Reading(fold(new, self.standing), every, self.entries, [*self.unwritten, *new])


@dataclass(frozen=True)
class Register:
    store: RunStore
    spec: str

    @property
    def name(self) -> str:
        """The spec's name as a folder's, even where case is ignored."""
        return safe_name(self.spec, force_suffix=True)

    @property
    def folder(self) -> Path:
        return self.store.root / FOLDER / self.name

    @property
    def ledger(self) -> Ledger:
        return Ledger(self.store.root / LEDGER)

    def run(self, event: Gated) -> StoredRun:
        return self.store.run(event.wave, event.run)

    def released_runs(self, rules: WaveRules) -> list[StoredRun]:
        """Return the released waves' runs, oldest first. Nothing is written."""
        return list(map(self.run, self.read().standing.series(rules)))

    def read(self) -> Reading:
        """Say what stands now, and write nothing. A store without a register is read from its runs."""
        count, standing = self._checkpoint()
        while (entry := self._entry(count + 1)) is not None:
            count, standing = count + 1, fold(entry.events, standing)
        # A rejection changes no verdict, so it is not among the decisions that a run depends on.
        decisions = [decision for decision in self.ledger.read(self.spec) if decision.decision in _EVENTS]
        if count:
            return Reading(standing, decisions, count).after()
        return self.with_stored_runs(Reading(standing, decisions, 0))

    def open(self) -> Reading:
        """Read, and give an old store its register, if this user may write there."""
        reading = self.read()
        if not reading.entries and reading.standing.waves:
            with suppress(StoreError):
                return self.append((), reading)
        return reading

    def append(self, events: Sequence[Event], reading: Reading | None = None) -> Reading:
        """Add events as one entry, all or none. If another writer has come first since the `reading`, go after it."""
        while (written := self.append_to((reading or self.read()).after(events))) is None:
            reading = None
        return written

    def append_to(self, reading: Reading) -> Reading | None:
        """Add a reading's unwritten events, unless the register has grown since. Then return None."""
        if not reading.unwritten:
            return reading
        now, number = datetime.now(UTC).isoformat(timespec="seconds"), reading.entries + 1
        entry = _Entry(FORMAT_VERSION, secrets.token_hex(8), now, printable(self.spec), reading.unwritten)
        with self.store.writing():
            if not places.create(self._path(number), _ENTRY.dump_json(entry), self.store.root / STAGING):
                return None
        with suppress(StoreError), places.reaching(self.folder):  # It only spares work.
            places.replace(self.folder / _CHECKPOINT, Checkpoint(number, entry.id, reading.standing).dumped())
        return replace(reading, entries=number, unwritten=())

    def registered_runs(self) -> set[str]:
        """Return the id of every run that was ever entered. This reads the whole register."""
        reading = self.read()
        events = [*(event for entry in self._entries() for event in entry.events), *reading.unwritten]
        return {event.run for event in events if isinstance(event, Gated)}

    def with_stored_runs(self, reading: Reading) -> Reading:
        """Take in the runs that an earlier survdiag stored, or every run if there is no register yet."""
        runs, unread = self.store.read(self.spec)
        if reading.entries:
            known = self.registered_runs()
            runs = [run for run in runs if run.summary.run not in known and run.summary.received is None]
        folders = tuple(printable(f"{run.folder.parent.name}/{run.folder.name}") for run in unread)
        if reading.entries and not runs and folders == reading.standing.unread:
            return reading
        # Waves take their order first. Withdrawals come before the runs, since those files superseded nothing.
        arrivals = [Received(wave=wave) for wave in dict.fromkeys(run.summary.wave for run in runs if _has_come(run))]
        events: list[Event] = [Opened(unread=folders), *arrivals]
        reading = replace(reading, standing=fold(events, reading.standing), unwritten=[*reading.unwritten, *events])
        reading, latest = reading.after(), {run.content: run for run in runs if run.summary.released}
        places_in_line = enumerate(runs, reading.standing.events + 1)
        # Only a file's latest pass can stand, so only for that are the values read.
        inherited = {run.folder: None for run in latest.values()}
        return reading.after(
            [gated(run, place, reading.decisions, inherited.get(run.folder, ())) for place, run in places_in_line]
        )

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:08d}.json"

    def _entry(self, number: int) -> _Entry | None:
        with places.reaching(self.folder):
            content = places.read(self._path(number))
        if content is None:
            return None
        with suppress(ValueError, KeyError, TypeError):
            if json.loads(content)["format_version"] > FORMAT_VERSION:
                raise StoreError(f"The register {self.folder} was written by a later survdiag. Upgrade to read it.")
            return _ENTRY.validate_json(content)
        raise self._damaged(number)

    def _entries(self) -> Iterator[_Entry]:
        with places.reaching(self.folder):
            stems = [name.removesuffix(".json") for name in places.listing(self.folder)]
        for number in range(1, max((int(stem) for stem in stems if stem.isdecimal()), default=0) + 1):
            if (entry := self._entry(number)) is None:
                raise self._damaged(number)
            yield entry

    def _checkpoint(self) -> tuple[int, Standing]:
        """Return the stored fold if it is of this register, and otherwise make it again."""
        with places.reaching(self.folder):
            content = places.read(self.folder / _CHECKPOINT)
        if kept := Checkpoint.parsed(content or b""):
            # Without its last entries a register looks whole, and would revive what they ended.
            if (last := self._entry(kept.entries)) is None:
                raise self._damaged(kept.entries)
            if last.id == kept.id:
                return kept.entries, kept.standing
        entries = list(self._entries())
        return len(entries), fold(event for entry in entries for event in entry.events)

    def _damaged(self, number: int) -> StoreError:
        remedy = "Restore it from a backup, or move that folder away to have the register made again from the runs."
        return StoreError(f"Entry {number} of the register {self.folder} is damaged or missing. {remedy}")


def _has_come(run: StoredRun) -> bool:
    return bool(run.summary.input_sha256 or not run.summary.spec["data"]["path"])


def _decided(decisions: Sequence[Decision]) -> Iterator[Decided]:
    """Two lines can be alike in every way, so a digest also says how many such came before."""
    seen = Counter[str]()
    for number, decision in enumerate(decisions, 1):
        of_a_file = decision.decision in ("withdraw", "restore")
        sha256 = (decision.values.get("sha256") or "") if of_a_file else ""
        line = json.dumps([decision.time, decision.decision, decision.run, decision.subject, sha256])
        seen[line] += 1
        yield Decided(
            event=_EVENTS[decision.decision],
            number=number,
            digest=hashlib.sha256(f"{seen[line]} {line}".encode()).hexdigest()[:16],
            wave=decision.wave,
            subject=() if of_a_file else decision.subject,
            sha256=sha256,
        )
