"""Reading the columns that a spec needs from one or several files, into one tidy frame."""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..columns import as_text, is_number, unit_ids
from ..errors import InputError, Problem, Problems, counted, listed, nearest, refuse
from .delimited import open_delimited
from .fixed_width import open_fixed_width
from .headers import no_rows
from .notation import infer_decimal
from .opening import open_file
from .source import FileOptions, Labels, RawTable, header_key
from .statistical import open_statistical
from .tidying import MISSING_TEXT, Role, Tidier, trimmed
from .typed_files import open_frame, open_parquet, open_workbook

IN_MEMORY = "DataFrame"


@dataclass(frozen=True)
class Request:
    """The columns wanted, by role. `more` picks further ones from a header, such as replicate weights."""

    roles: Mapping[str, Role]
    more: Callable[[list[str]], Mapping[str, Role]] = lambda header: {}
    missing_codes: Mapping[str, Sequence[float | str]] = field(default_factory=dict)
    missing_text: Sequence[str] = MISSING_TEXT
    fold_case: bool = True


@dataclass(frozen=True)
class SurveyTable:
    """The columns that were found, under the names they were asked by, with what is known about them.

    Attributes:
        header: Every column of the files, for suggesting names.
        digests: Each file's SHA-256, the main file first.
        notes: What was inferred.
    """

    frame: pd.DataFrame
    header: list[str]
    digests: list[tuple[str, str]]
    labels: Labels
    notes: list[str]


@dataclass(frozen=True)
class _File:
    name: str
    raw: RawTable
    options: FileOptions
    sha256: str | None = None

    def place(self, name: str) -> int | None:
        """Find a column by its exact name, or else by a name that differs in case or padding."""
        header = self.raw.header
        places = [place for place, cell in enumerate(header) if cell == name]
        places = places or [place for place, cell in enumerate(header) if header_key(cell) == header_key(name)]
        if len(places) > 1:
            raise refuse(f"{len(places)} columns of {self.name!r} have this name", "Rename all but one.", name)
        return places[0] if places else None


def read_survey(
    source: FileOptions | pd.DataFrame, request: Request, joins: Sequence[tuple[FileOptions, Sequence[str]]] = ()
) -> SurveyTable:
    """Read a survey, and join further files to its rows. Columns that are not found are left for validation."""
    keys = {name: Role.ID for _, on in joins for name in on}
    wanted = [*request.roles, *keys]
    files = [_open(source, wanted), *(_open(options, wanted) for options, _ in joins)]
    header = list(dict.fromkeys(name for file in files for name in file.raw.header))
    taken = {file.raw.header[place] for name in wanted for file in files if (place := file.place(name)) is not None}
    roles = {**request.more([name for name in header if name not in taken]), **request.roles, **keys}

    labels, notes, frame = Labels(), [], pd.DataFrame()
    for file, on in zip(files, [(), *(on for _, on in joins)], strict=True):
        places = {name: place for name in roles if (place := file.place(name)) is not None}
        if shadowed := [name for name in places if name in frame and name not in keys]:
            file.raw.notes.append(f"Taken from an earlier file, not this one: {listed(shadowed)}.")
        places = {name: place for name, place in places.items() if name in on or name not in frame}
        part = _load(file, places, roles, request, labels)
        frame = _join(frame, part, on, file) if file is not files[0] else part
        notes += [f"{file.name}: {note}" if joins else note for note in file.raw.notes]
    return SurveyTable(frame, header, [(file.name, file.sha256 or _digest(frame)) for file in files], labels, notes)


def _open(source: FileOptions | pd.DataFrame, wanted: Collection[str]) -> _File:
    if isinstance(source, pd.DataFrame):
        return _File(IN_MEMORY, open_frame(source), FileOptions())
    opened = open_file(source)
    match opened.format:
        case "csv":
            raw = open_delimited(opened, source, wanted)
        case "fixed":
            raw = open_fixed_width(opened, source)
        case "parquet":
            raw = open_parquet(opened)
        case "excel":
            raw = open_workbook(opened, source, wanted)
        case _:
            raw = open_statistical(opened, source)
    return _File(opened.name, raw, source, opened.sha256)


def _load(
    file: _File, places: dict[str, int], roles: Mapping[str, Role], request: Request, labels: Labels
) -> pd.DataFrame:
    raw, distinct = file.raw, sorted(set(places.values()))
    if not places:
        return pd.DataFrame()
    loaded = dict(zip(distinct, raw.load(distinct), strict=True))
    columns = {name: loaded[places[name]] for name in sorted(places, key=lambda name: places[name])}
    if not len(loaded[distinct[0]]):
        raise no_rows(file.name)
    if renamed := [f"{raw.header[place]!r} as {name!r}" for name, place in places.items() if raw.header[place] != name]:
        raw.notes.append(f"Read {listed(renamed)}.")
    numeric = [name for name in columns if roles[name] in (Role.NUMBER, Role.EITHER) and not is_number(columns[name])]
    written = {name: trimmed(columns[name]) for name in numeric}
    decimal = file.options.decimal or infer_decimal(written, raw.preview, raw.delimiter or ",", raw.notes)
    tidier = Tidier(decimal, request.missing_text, request.fold_case, raw.notes)
    problems, tidied = Problems(), {}
    for name, column in columns.items():
        with problems.collect():
            tidied[name] = tidier.tidy(name, column, roles[name], request.missing_codes.get(name, ()))
        if (original := raw.header[places[name]]) in raw.labels.variables:
            labels.variables[name] = raw.labels.variables[original]
        if original in raw.labels.values:
            labels.values[name] = raw.labels.values[original]
    problems.raise_any()
    return pd.DataFrame(tidied)


def _join(frame: pd.DataFrame, part: pd.DataFrame, on: Sequence[str], file: _File) -> pd.DataFrame:
    """Add a file's columns to the rows so far. Rows are never added, dropped or repeated."""
    for name in on:
        if name not in part or name not in frame:
            where, names = (repr(file.name), file.raw.header) if name not in part else ("the main file", list(frame))
            raise refuse(f"this join key is not in {where}", nearest(name, names), name)
    ours, theirs = unit_ids(frame, on), unit_ids(part, on)
    if len(repeated := np.flatnonzero(theirs.duplicated(keep=False) | (theirs == ""))):
        cause = f"the join key is blank or duplicated in {file.name!r}"
        remedy = "A joined file needs one row a key. Make the file with the most rows the main one."
        raise InputError(Problem.at(repeated, cause, remedy, on[0], theirs[repeated]))
    places = theirs.get_indexer(ours)
    if (places < 0).all():
        raise refuse(f"no row of {file.name!r} matches", "Keys must be written alike, leading zeros included.", on[0])
    unused = len(theirs) - len(np.unique(places[places >= 0]))
    file.raw.notes.append(
        f"Joined on {listed(on)}. Unmatched: {counted(int((places < 0).sum()), 'row')} of the main file, which get "
        f"missing values, and {counted(unused, 'row')} of this one, which are left out."
    )
    # Unmatched rows are missing, which NumPy's integers and truth values cannot be.
    nullable = {name: {"int64": "Int64", "bool": "boolean"}.get(str(kind), kind) for name, kind in part.dtypes.items()}
    added = part.astype(nullable).drop(columns=list(on))
    return pd.concat([frame, added.reindex(places).reset_index(drop=True)], axis=1)


def _digest(frame: pd.DataFrame) -> str:
    """Hash the names and values of the columns in use, for data that came from no file."""
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    for _, column in frame.items():
        cells = column if is_number(column) else as_text(column)
        digest.update(pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    return digest.hexdigest()
