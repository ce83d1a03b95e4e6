"""One account of a run's rows, from the source to the cells. It holds counts and names, and no unit's data."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class FileRows:
    """The rows under a source's header. `in_source` is `read` plus all that were `skipped`, which are by reason."""

    name: str
    in_source: int
    read: int
    skipped: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class JoinedRows(FileRows):
    """The main file's rows that found a partner or were `unmatched`, and this file's rows that were `unused`."""

    matched: int
    unmatched: int
    unused: int


@dataclass(frozen=True, kw_only=True)
class PartRows:
    """A model, or one `variable` of a table. The rows read are those `in_cell` plus those `left_out`, by reason."""

    name: str
    variable: str | None
    in_domain: int
    in_cell: int
    left_out: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class RowAccount:
    source: FileRows
    joins: tuple[JoinedRows, ...] = ()
    parts: tuple[PartRows, ...] = ()
