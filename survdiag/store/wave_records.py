"""What the fold keeps of each wave. A record is parsed only when it is asked for, so a long series costs little."""

from collections.abc import Iterator, MutableMapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from pydantic import TypeAdapter

from .events import Gated


@dataclass(frozen=True)
class WaveRecord:
    """What matters of one wave.

    Attributes:
        runs: In the order of their starts. Those between the first and last of a file with one outcome are left out.
        withdrawn: The digests of the files that stand withdrawn.
        void: The runs that ended while their file was withdrawn. They supersede nothing, nor count as refusals.
    """

    runs: tuple[Gated, ...] = ()
    withdrawn: frozenset[str] = frozenset()
    void: frozenset[str] = frozenset()

    @cached_property
    def files(self) -> dict[str, list[Gated]]:
        """The runs of each file, by its digest."""
        found: dict[str, list[Gated]] = {}
        for run in self.runs:
            if run.assessed or run.run not in self.void:
                found.setdefault(run.sha256, []).append(run)
        return found

    @cached_property
    def passes(self) -> dict[str, Gated]:
        """The latest pass of each file, in the order in which the files first passed."""
        return {run.sha256: run for run in self.runs if run.passed}

    @cached_property
    def claimant(self) -> Gated | None:
        """The pass that started last. No other file can stand released for this wave."""
        passes = [run for run in self.runs if run.passed]
        latest = ([run for run in passes if run.run not in self.void] or passes)[-1:]
        return self.passes[latest[0].sha256] if latest else None


_JSON = TypeAdapter(WaveRecord)


class WaveRecords(MutableMapping[str, WaveRecord]):
    """The records by wave, in order. Each is held as itself, or as the line of JSON that it was stored as."""

    def __init__(self, held: dict[str, WaveRecord | bytes] | None = None) -> None:
        self._held = held or {}

    def __getitem__(self, wave: str) -> WaveRecord:
        if isinstance(record := self._held[wave], bytes):
            record = self._held[wave] = _JSON.validate_json(record)
        return record

    def __setitem__(self, wave: str, record: WaveRecord) -> None:
        self._held[wave] = record

    def __delitem__(self, wave: str) -> None:
        del self._held[wave]

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)

    def copy(self, first: Sequence[str] = ()) -> "WaveRecords":
        """Return a copy, with some waves moved to the front."""
        return WaveRecords({wave: self._held[wave] for wave in first if wave in self._held} | self._held)

    def that_may_hold(self, digest: str) -> list[str]:
        """Return the waves in which a digest may occur, without parsing the others."""
        text = digest.encode()
        return [wave for wave, held in self._held.items() if not isinstance(held, bytes) or text in held]

    def lines(self) -> list[bytes]:
        return [held if isinstance(held, bytes) else _JSON.dump_json(held) for held in self._held.values()]
