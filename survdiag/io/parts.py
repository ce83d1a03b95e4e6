"""A survey in parts: a list of files, a pattern, a partitioned folder or an archive, stacked into one table."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from ..columns import as_text, is_number
from ..errors import counted, listed, refuse
from ..precision import CUT, widened
from .database import Secrets, database_name, from_environment, is_database, run_query
from .listing import expanded
from .opening import Opened, fetch, file_name, is_url, open_stored
from .query_rows import canonical_csv
from .source import FileOptions, Labels, RawTable, header_key
from .streaming import Streamed, is_read_in_order

PART = "part"
# Of a source with more than this, only the digest is taken until it is known to fit.
MOST_BYTES_HELD, MOST_ROWS_HELD = 2**26, 200_000
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"

Paths = str | tuple[str, ...]


@dataclass(frozen=True)
class Fetched:
    """The bytes of a survey's files, by name. Everything later works on these, whatever happens to the files.

    Files that are too large to hold are `Streamed`, and refused if they are no longer as they were.

    Attributes:
        notes, warnings: What was seen beside the files of a folder.
        table: The rows of a query, with their types. Its one file is those rows as text.
        opened: The table, if the caller has opened it already, as for one wave of a stacked file.
    """

    name: str
    files: Mapping[str, bytes | Streamed]
    in_parts: bool
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    table: pa.Table | None = field(default=None, compare=False, repr=False)
    opened: RawTable | None = field(default=None, compare=False, repr=False)

    @cached_property
    def digests(self) -> bytes:
        """What `sha256sum` would print for the files."""
        lines = (f"{_sha256(content)}  {name}\n" for name, content in self.files.items())
        return "".join(lines).encode(errors="replace")

    @property
    def sha256(self) -> str:
        """A single file's digest. For parts, the digest of their `digests`."""
        return hashlib.sha256(self.digests).hexdigest() if self.in_parts else self.digests[:64].decode()

    @property
    def is_held(self) -> bool:
        return all(isinstance(content, bytes) for content in self.files.values())

    @property
    def can_be_read(self) -> bool:
        """Of a long query or a download, there may be nothing left but the digest."""
        paths = [file.path for file in self.files.values() if isinstance(file, Streamed)]
        return all(path and not is_read_in_order(path) for path in paths)

    def held(self) -> "Fetched":
        return self if self.is_held else replace(self, files=dict(self.contents()))

    def contents(self) -> Iterator[tuple[str, bytes]]:
        for name, content in self.files.items():
            yield name, content if isinstance(content, bytes) else b"".join(content.blocks())

    def open(self, options: FileOptions) -> list[Opened]:
        opened = [part for name, content in self.contents() for part in open_stored(content, name, options)]
        return [replace(part, keys=keys_of(part.name)) for part in opened]


def _sha256(content: bytes | Streamed) -> str:
    return hashlib.sha256(content).hexdigest() if isinstance(content, bytes) else content.sha256


@dataclass(frozen=True)
class Located:
    """The `paths` of a survey's files, by name. `about` is all that will be known of them but their content."""

    paths: Mapping[str, str]
    about: Fetched

    @classmethod
    def of(cls, paths: Paths) -> "Located":
        each = [paths] if isinstance(paths, str) else paths
        if any(map(is_database, each)):
            remedy = "Give it alone, with one query for all its rows."
            raise refuse("A database stands where files are expected", remedy)
        listings = [expanded(path) for path in each]
        found = [pair for listing in listings for pair in listing.files]
        if len({path if is_url(path) else Path(path).resolve() for _, path in found}) < len(found):
            raise refuse("A part of the survey is named twice, or linked to twice", "List each file once.")
        if len({name for name, _ in found}) < len(found):
            found = [(f"{place}/{name}", path) for place, (name, path) in enumerate(found, 1)]
        about = Fetched(
            name_of(paths),
            {},
            in_parts=[name for name, _ in found] != [name_of(paths)],
            notes=[note for listing in listings for note in listing.notes],
            warnings=[warning for listing in listings for warning in listing.warnings],
        )
        return cls(dict(found), about)

    def holding(self, contents: Iterable[bytes | Streamed]) -> Fetched:
        return replace(self.about, files=dict(zip(self.paths, contents, strict=True)))


def name_of(paths: Paths) -> str:
    """Name a survey after its file, its folder or pattern, its database, or the first of its list."""
    first = paths if isinstance(paths, str) else paths[0]
    return database_name(first) if is_database(first) else file_name(first.rstrip("/"))


def fetch_options(options: FileOptions, secrets: Secrets = from_environment) -> Fetched:
    """Fetch a source's files, or run its query."""
    if not is_database(options.path):
        return fetch_all(options.path)
    return fetched_rows(options, run_query(str(options.path), options.query, secrets))


def fetched_rows(options: FileOptions, table: pa.Table) -> Fetched:
    return Fetched(name := query_file(options), {name: canonical_csv(table)}, in_parts=False, table=table)


def query_file(options: FileOptions) -> str:
    return f"{name_of(options.path)}.csv"


def fetch_all(paths: Paths) -> Fetched:
    located = Located.of(paths)
    return located.holding(map(fetch, located.paths.values()))


def digest_all(paths: Paths) -> Fetched:
    """Do as `fetch_all` does for small files. Of large ones keep only the digests, and where they are."""
    located = Located.of(paths)
    each = located.paths.values()
    is_large = any(map(is_read_in_order, each)) or sum(Streamed.at(path).size for path in each) > MOST_BYTES_HELD
    return located.holding(map(Streamed.digested if is_large else fetch, each))


def keys_of(name: str) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in name.split("/")[:-1] if "=" in folder)
    return {unquote(key): "" if value == _NO_KEY else unquote(value) for key, value in pairs}


def stacked(parts: Sequence[tuple[Opened, RawTable]], name: str) -> RawTable:
    """Stack tables with the same columns, in any order. The column `part` says where each row came from."""
    first = parts[0][1]
    if len(parts) == 1 and not parts[0][0].keys:
        return first
    headers = [[*raw.header, *(key for key in opened.keys if key not in raw.header)] for opened, raw in parts]
    for (opened, raw), own in zip(parts, headers, strict=True):
        _require_agreement(name, (parts[0][0].name, headers[0], first), (opened.name, own, raw))
    header = headers[0] + [PART] * (PART not in map(header_key, headers[0]))
    notes = [f"Stacked {counted(len(parts), 'part')}: {listed([opened.name for opened, _ in parts])}."]
    warnings, skipped, merged = list[str](), dict[str, int](), set[str]()

    def load(places: Sequence[int]) -> list[pd.Series]:
        names = [header[place] for place in places]
        loaded = [columns_from(origins(opened, raw.header, names), raw.load) for opened, raw in parts]
        notes.extend(note for _, raw in parts for note in raw.notes)
        warnings.extend(warning for _, raw in parts for warning in raw.warnings)
        warnings.extend(_relabelled([raw.labels for _, raw in parts], names))
        skipped.update(sum((Counter(raw.skipped) for _, raw in parts), Counter()))
        merged.update(name for _, raw in parts for name in raw.merged)
        return [joined(pieces) for pieces in zip(*loaded, strict=True)]

    labels = Labels(
        *(
            {key: value for _, raw in parts for key, value in getattr(raw.labels, kind).items()}
            for kind in ("variables", "values")
        )
    )
    preview, typed = [cell for _, raw in parts for cell in raw.preview], all(raw.typed for _, raw in parts)
    return RawTable(
        header,
        load,
        notes,
        labels,
        all(raw.point_by_default for _, raw in parts),
        preview,
        warnings,
        typed,
        first.epochs,
        skipped,
        merged,
        all(raw.named for _, raw in parts),
    )


def _require_agreement(name: str, *two: tuple[str, list[str], RawTable]) -> None:
    (first, ours, one), (second, theirs, other) = two
    keys = [{header_key(column): column for column in header} for header in (ours, theirs)]
    if odd := [column for own, rest in (keys, keys[::-1]) for key, column in own.items() if key not in rest]:
        which = f": {listed(odd)}" if one.named and other.named else ""
        cause = f"{name!r} holds several data files, and the columns of {first!r} and {second!r} differ{which}"
        raise refuse(
            cause, "Parts must have the same columns. Choose files by a pattern, or in an archive with member."
        )
    if one.epochs != other.epochs:
        raise refuse(f"{first!r} and {second!r} store dates differently", "Save all parts in one format.")


def origins(opened: Opened, header: Sequence[str], names: Sequence[str]) -> list[int | str]:
    """Return each column's place in a part, or else the text that all the part's rows have in it."""
    keys = [header_key(column) for column in header]
    return [keys.index(header_key(n)) if header_key(n) in keys else opened.keys.get(n, opened.name) for n in names]


def places_among(found: Sequence[int | str]) -> list[int]:
    """One column at least is loaded, to count the rows."""
    return sorted({place for place in found if isinstance(place, int)}) or [0]


def columns_from(found: Sequence[int | str], load: Callable[[Sequence[int]], list[pd.Series]]) -> list[pd.Series]:
    places = places_among(found)
    loaded = dict(zip(places, load(places), strict=True))
    rows = np.zeros(len(loaded[places[0]]), dtype=np.intp)
    return [
        loaded[own] if isinstance(own, int) else pd.Series(pd.array([own], dtype="str").take(rows)) for own in found
    ]


def joined(pieces: Sequence[pd.Series]) -> pd.Series:
    """Parts that type a column differently give it as text, which is typed again as a whole."""
    if len({(str(piece.dtype), piece.attrs.get(CUT)) for piece in pieces}) > 1:
        pieces = [widened(piece) if all(map(is_number, pieces)) else as_text(widened(piece)) for piece in pieces]
    return pd.concat(pieces, ignore_index=True)


def _relabelled(labels: Sequence[Labels], names: Sequence[str]) -> list[str]:
    pairs = {name: {pair for own in labels for pair in own.values.get(name, {}).items()} for name in names}
    changed = [name for name, found in pairs.items() if len(dict(found)) < len(found)]
    return [
        f"The parts give one code of {name} different labels. Check that it means the same in each." for name in changed
    ]
