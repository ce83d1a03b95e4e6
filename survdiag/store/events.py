"""What the register records. docs/formats.md describes each event."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

Subject = tuple[str, ...]
Outcome = Literal["passed", "blocked", "refused", "error"]


@dataclass(frozen=True, kw_only=True)
class Opened:
    """The runs that were stored without a register have been taken in, apart from the folders that were `unread`."""

    event: Literal["opened"] = "opened"
    unread: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Received:
    """A run has started. The number of this event is its place in line."""

    event: Literal["received"] = "received"
    wave: str


@dataclass(frozen=True, kw_only=True)
class Gated:
    """A run has been stored. An adopted one counts as passed, whatever the gate made of it.

    Attributes:
        file, sha256, source: The main file's name, digest and path. The digest is empty if no bytes were read.
        assessed: Whether the file got as far as the tables and models.
        decisions: How many of the ledger's decisions the run saw.
        rests_on: The acceptances without which it would not have passed.
    """

    event: Literal["gated", "adopted"] = "gated"
    wave: str
    run: str
    place: int
    outcome: Outcome
    assessed: bool = True
    created: str = ""
    file: str = ""
    sha256: str
    source: str = ""
    records_sha256: str | None = None
    settings_sha256: str = ""
    decisions: int = 0
    rests_on: tuple[Subject, ...] = ()

    @property
    def passed(self) -> bool:
        return self.outcome == "passed"


@dataclass(frozen=True, kw_only=True)
class Ordered:
    """Adopted waves have been given their places among the others."""

    event: Literal["ordered"] = "ordered"
    waves: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Decided:
    """A line of the ledger, by its `number` among the spec's and a `digest` of it. `sha256` names a withdrawn file."""

    event: Literal["accepted", "reopened", "withdrawn", "restored"]
    number: int
    digest: str
    wave: str
    subject: Subject = ()
    sha256: str = ""


Event = Annotated[Opened | Received | Gated | Ordered | Decided, Field(discriminator="event")]
