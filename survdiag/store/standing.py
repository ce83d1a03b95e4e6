"""What stands released: a pure fold of the register's events, and the questions that everything else asks of it."""

import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

from ..errors import nearest, refuse
from ..gate.rules import WaveRules
from ..io.opening import in_natural_order
from .events import Decided, Event, Gated, Opened, Ordered, Received, Subject
from .wave_records import WaveRecord, WaveRecords


class Objection(StrEnum):
    """Why a file does not stand released."""

    WITHDRAWN = "it was withdrawn"
    BLOCKED = "its latest run did not pass"
    REOPENED = "an acceptance that it rested on has been reopened since. Run the gate again"
    SUPERSEDED = "another file has been released for that wave since"
    UNASSESSED = "its latest run could not assess it"


class History(NamedTuple):
    """The `recent` runs that a file is compared with, and the names of all the `released` waves before it."""

    recent: list[Gated]
    released: list[str]


@dataclass(frozen=True)
class Standing:
    """One spec's register, folded.

    Attributes:
        events: How many events that took.
        waves: In the order of their arrival.
        baselines: The waves that have a `baseline`.
        reopened: For each acceptance that was reopened, the number of the last decision to do so.
        decided: The digests of the ledger's lines that have been taken in.
        unread: The folders of old runs that may be this spec's, and are damaged.
    """

    events: int = 0
    waves: WaveRecords = field(default_factory=WaveRecords)
    baselines: frozenset[str] = frozenset()
    reopened: dict[str, int] = field(default_factory=dict)
    decided: frozenset[str] = frozenset()
    unread: tuple[str, ...] = ()

    def wave(self, name: str) -> WaveRecord:
        return self.waves.get(name, WaveRecord())

    def objection(self, wave: str, sha256: str) -> Objection | None:
        """Say why a file that was gated as this wave does not stand released. None means that it does."""
        record = self.wave(wave)
        if fault := self._fault(record, sha256):
            return fault
        if record.claimant is not record.passes[sha256]:
            return Objection.SUPERSEDED
        return None if record.files[sha256][-1].passed else Objection.UNASSESSED

    def _fault(self, record: WaveRecord, sha256: str) -> Objection | None:
        """Say what has been found against a file itself."""
        if sha256 in record.withdrawn:
            return Objection.WITHDRAWN
        verdicts = [run for run in record.files.get(sha256, ()) if run.outcome in ("passed", "blocked")]
        if not verdicts:
            return Objection.UNASSESSED
        if not verdicts[-1].passed:
            return Objection.BLOCKED
        reopenings = (self.reopened.get(key, 0) for subject in verdicts[-1].rests_on for key in _ended_by(subject))
        return Objection.REOPENED if max(reopenings, default=0) > verdicts[-1].decisions else None

    def released(self, wave: str) -> Gated | None:
        """Return the run under which a wave stands released, if it does."""
        claimant = self.wave(wave).claimant
        return claimant if claimant and not self.objection(wave, claimant.sha256) else None

    def baseline(self, wave: str) -> Gated | None:
        """Return the run by which a wave speaks to later ones: its release, even if a rerun was refused or broke."""
        claimant = self.wave(wave).claimant
        return claimant if claimant and not self._fault(self.wave(wave), claimant.sha256) else None

    def is_withdrawn(self, run: Gated) -> bool:
        return run.sha256 in self.wave(run.wave).withdrawn

    def delivery(self, wave: str, source: str, file: str, sha256: str) -> Gated | None:
        """Return the last run of a path, or of a copy of its file, unless the path has had other bytes since."""
        own = [run for run in self.wave(wave).runs if run.source == source or (run.file, run.sha256) == (file, sha256)]
        return own[-1] if own and own[-1].sha256 == sha256 else None

    def is_overtaken(self, run: Gated) -> bool:
        """Say whether to gate a run's file again would undo its withdrawal, or a correction that came later."""
        claimant = self.wave(run.wave).claimant
        corrected = claimant is not None and claimant.place > run.place and claimant.sha256 != run.sha256
        return corrected or self.is_withdrawn(run)

    def order(self, rules: WaveRules, *also: str) -> list[str]:
        names = list(dict.fromkeys([*self.waves, *also]))
        return in_natural_order(names) if rules.order == "name" else names

    def series(self, rules: WaveRules) -> list[Gated]:
        """Return the whole history, oldest first. If one name serves every wave, that is its files."""
        runs = list(filter(None, map(self.baseline, self.order(rules))))
        return [*self._earlier_files(runs[0].wave, runs[0].sha256), *runs] if len(runs) == 1 else runs

    def earlier(self, wave: str, rules: WaveRules) -> list[str]:
        """Return the waves before one, or else the named baseline."""
        order, named = self.order(rules, wave), rules.baseline
        if named is None:
            return order[: order.index(wave)]
        if named != wave and named not in self.baselines and not self._blocked(named):
            raise refuse(f"The baseline wave {named!r} has no run that stands", nearest(named, order))
        return [named] * (named != wave)

    def history(self, wave: str, sha256: str, rules: WaveRules, most: int) -> History:
        """Choose the runs to compare a file with: one for each earlier wave that is released.

        If none is, the last blocked run is returned alone, and only a spec's limits use it. Failing that too, the files
        that were released before this one under its own name serve.
        """
        earlier = self.earlier(wave, rules)
        if released := [name for name in earlier if name in self.baselines]:
            return History(list(filter(None, map(self.baseline, released[-most:]))), released)
        if blocked := [run for name in earlier for run in self._blocked(name)]:
            return History(blocked[-1:], [])
        files = self._earlier_files(wave, sha256)
        return History(files[-most:], [wave] * len(files))

    def _blocked(self, wave: str) -> list[Gated]:
        """Return a wave's last assessed run, if that did not pass. Those before it may have been pruned."""
        last = [run for run in self.wave(wave).runs if run.assessed][-1:]
        return [run for run in last if not run.passed and not self.is_withdrawn(run)]

    def _earlier_files(self, wave: str, sha256: str) -> list[Gated]:
        """A file that is gated again keeps the history that it had when it first passed."""
        record = self.wave(wave)
        earlier = takewhile(lambda run: run.sha256 != sha256, record.passes.values())
        return [run for run in earlier if not self._fault(record, run.sha256)]

    def runs_of(self, sha256: str) -> list[Gated]:
        """Return the runs of some bytes, under any wave's name."""
        return [
            run for wave in self.waves.that_may_hold(sha256) for run in self.waves[wave].runs if run.sha256 == sha256
        ]

    def runs(self) -> Iterator[Gated]:
        return (run for record in self.waves.values() for run in record.runs)


def fold(events: Iterable[Event], start: Standing | None = None) -> Standing:
    """Work out what stands after some events. To fold them in pieces is the same as to fold them at once."""
    start = start or Standing()
    count, waves, reopened, unread = start.events, start.waves.copy(), dict(start.reopened), start.unread
    decided, touched = set[str](), set[str]()
    for event in events:
        count += 1
        match event:
            case Opened():
                unread = event.unread
            case Received():
                waves.setdefault(event.wave, WaveRecord())
            case Ordered():
                waves = waves.copy(first=event.waves)
            case Gated() if event.source and not event.sha256:
                # A path that led to no file must not give its wave a place.
                if waves.get(event.wave) == WaveRecord():
                    del waves[event.wave]
            case Gated():
                record = waves.get(event.wave, WaveRecord())
                void = record.void | {event.run} if event.sha256 in record.withdrawn else record.void
                waves[event.wave] = replace(record, runs=(*record.runs, event), void=void)
                touched.add(event.wave)
            case Decided():
                decided.add(event.digest)
                if event.event == "reopened":
                    reopened[_key(event.subject)] = event.number
                    touched.update(waves)
                elif event.event != "accepted":
                    record = waves.get(event.wave, WaveRecord())
                    others = record.withdrawn - {event.sha256}
                    gone = others | {event.sha256} if event.event == "withdrawn" else others
                    waves[event.wave] = replace(record, withdrawn=gone)
                    touched.add(event.wave)
    waves.update({name: _thinned(waves[name]) for name in touched if name in waves})
    standing = Standing(count, waves, start.baselines, reopened, start.decided | decided, unread)
    return replace(standing, baselines=start.baselines - touched | set(filter(standing.baseline, touched)))


def _thinned(record: WaveRecord) -> WaveRecord:
    """Put the runs in line, and forget those that no question depends on, such as most daily reruns."""
    runs = sorted(record.runs, key=lambda run: run.place)
    kept = ends(runs, lambda run: (run.sha256, run.outcome, run.assessed, run.run in record.void))
    kept |= lasts(runs, lambda run: run.source)
    return WaveRecord(tuple(run for run in runs if run.run in kept), record.withdrawn, record.void & kept)


def lasts(runs: Sequence[Gated], key: Callable[[Gated], Hashable]) -> set[str]:
    """Return the id of the last run of each kind."""
    return set({key(run): run.run for run in runs}.values())


def ends(runs: Sequence[Gated], key: Callable[[Gated], Hashable]) -> set[str]:
    return lasts(runs, key) | lasts(runs[::-1], key)


def _key(subject: Subject) -> str:
    return json.dumps(subject)


def _ended_by(subject: Subject) -> set[str]:
    """Reopening a unit as a whole reopens each of its columns."""
    return {_key(subject), _key(subject[:1] if len(subject) == 2 else subject)}
