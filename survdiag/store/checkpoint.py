"""A register's fold so far, stored to spare work: a checksum, a line about the whole, and a line for each wave."""

import json
import zlib
from dataclasses import dataclass

from .standing import Standing
from .wave_records import WaveRecords

# A checkpoint of any other version is made again, so raise this whenever the fold changes.
_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """The fold of the first `entries` of a register, the last of which has this `id`."""

    entries: int
    id: str
    standing: Standing

    def dumped(self) -> bytes:
        standing = self.standing
        whole = {"entries": self.entries, "id": self.id, "events": standing.events, "waves": list(standing.waves)}
        whole |= {"baselines": sorted(standing.baselines), "decided": sorted(standing.decided)}
        whole |= {"reopened": standing.reopened, "unread": standing.unread}
        body = b"\n".join([json.dumps(whole).encode(), *standing.waves.lines()])
        return b"%s\n%s" % (_stamp(body), body)

    @classmethod
    def parsed(cls, content: bytes) -> "Checkpoint | None":
        """Return None for one that is damaged, or of another version."""
        stamp, _, body = content.partition(b"\n")
        if stamp != _stamp(body):
            return None
        first, *lines = body.split(b"\n")
        whole = json.loads(first)
        standing = Standing(
            events=whole["events"],
            waves=WaveRecords(dict(zip(whole["waves"], lines, strict=True))),
            baselines=frozenset(whole["baselines"]),
            reopened=whole["reopened"],
            decided=frozenset(whole["decided"]),
            unread=tuple(whole["unread"]),
        )
        return cls(whole["entries"], whole["id"], standing)


def _stamp(body: bytes) -> bytes:
    return b"%d %08x" % (_VERSION, zlib.crc32(body))
