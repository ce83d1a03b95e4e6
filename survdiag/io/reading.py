"""Reading the columns that a spec needs from one or several files, into one tidy frame."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from .. import whole
from ..arrays import Bools
from ..columns import as_text, is_number
from ..dates import looks_like_dates
from ..errors import Problems, listed, refuse
from . import damage, joining
from .account import FileRows, JoinedRows, RowAccount
from .delimited import open_delimited
from .fixed_width import open_fixed_width
from .headers import no_rows
from .markers import MISSING_TEXT, require_no_label_rows
from .notation import ascii_numerals, infer_decimal, without_sign
from .opening import Opened
from .parts import Fetched, fetch_options, stacked
from .source import FileOptions, Labels, RawTable, header_key
from .statistical import Formats, open_statistical, read_catalog
from .tidying import Compared, Role, Tidier, trimmed
from .typed_files import open_frame, open_parquet, open_rows
from .workbook import open_workbook

IN_MEMORY = "DataFrame"
# The rows of an old and of a new worksheet.
_FULL_SHEETS = (2**16, 2**20)

Fetch = Callable[[FileOptions], Fetched]
Joins = Sequence[tuple[FileOptions, Sequence[str]]]


@dataclass(frozen=True)
class Request:
    """The columns wanted, by role. `more` picks further ones from a header, such as replicate weights.

    `compared` has the numbers that each column is compared with, or None if all its values must be as they were typed.
    """

    roles: Mapping[str, Role]
    more: Callable[[list[str]], Mapping[str, Role]] = lambda header: {}
    missing_codes: Mapping[str, Sequence[float | str]] = field(default_factory=dict)
    missing_text: Sequence[str] = MISSING_TEXT
    fold_case: bool = True
    none_is_an_answer: Collection[str] = ()
    compared: Compared = field(default_factory=dict)


@dataclass(frozen=True)
class SurveyTable:
    """The columns that were found, under the names they were asked by, with what is known about them.

    Attributes:
        header: Every column of the files.
        names: Those of them that a message may quote, since they are surely no unit's record.
        digests: Each file's SHA-256, the main file first.
        notes, warnings: What was inferred, and what may have been misread.
        rows: The account of the files' rows, as far as the joins.
        unmatched: For each column of a joined file, that file's name and the rows that have no partner in it.
    """

    frame: pd.DataFrame
    header: list[str]
    digests: list[tuple[str, str]]
    labels: Labels
    notes: list[str]
    warnings: list[str]
    names: list[str]
    rows: RowAccount
    unmatched: Mapping[str, tuple[str, Bools]]


@dataclass(frozen=True)
class SourceFile:
    """An opened source. If it is too long to hold, `raw` has no rows, and workers find them `in_pieces`."""

    name: str
    raw: RawTable
    options: FileOptions
    sha256: str | None = None
    in_pieces: Any = None

    def place(self, name: str) -> int | None:
        """Find a column by its exact name, or else by a name that differs in case or padding."""
        header = self.raw.header
        places = [place for place, cell in enumerate(header) if cell == name]
        places = places or [place for place, cell in enumerate(header) if header_key(cell) == header_key(name)]
        if len(places) > 1:
            raise refuse(f"{len(places)} columns of {self.name!r} have this name", "Rename all but one.", name)
        return places[0] if places else None

    def rows(self, read: int) -> FileRows:
        skipped = {reason: count for reason, count in self.raw.skipped.items() if count}
        return FileRows(name=self.name, in_source=read + sum(skipped.values()), read=read, skipped=skipped)

    def places(self, names: Iterable[str]) -> dict[str, int]:
        found = {name: place for name in names if (place := self.place(name)) is not None}
        for place, count in Counter(found.values()).items():
            if count > 1:
                spellings = listed([repr(name) for name in found if found[name] == place])
                raise refuse(f"The spec spells one column as {spellings}", "Spell it one way throughout.")
        return found


def read_survey(
    source: FileOptions | pd.DataFrame,
    request: Request,
    joins: Joins = (),
    fetched: Fetched | None = None,
    *,
    fetch: Fetch = fetch_options,
) -> SurveyTable:
    """Read a survey, and join further files to its rows. Columns that are not found are left for validation.

    `fetched` holds the main file's bytes, if the caller has read them. Every other source is read once, by `fetch`.
    """
    wanted = names_sought(request, joins)
    files = [open_source(source, wanted, fetch, fetched), *(open_source(own, wanted, fetch) for own, _ in joins)]
    return assembled(files, request, joins, InMemory())


def names_sought(request: Request, joins: Joins) -> list[str]:
    return [*request.roles, *(name for _, on in joins for name in on)]


class InMemory:
    """How columns are held while a survey is put together: here, as frames. They have `columns` and a length."""

    def load(
        self, file: SourceFile, places: dict[str, int], roles: Mapping[str, Role], request: Request, labels: Labels
    ) -> Any:
        return load_columns(file, places, roles, request, labels)

    def join(
        self, ours: Sequence[Any], theirs: Sequence[Any], on: Sequence[str], file: SourceFile, fold_case: bool
    ) -> tuple[list[Any], Any, joining.Matches]:
        """Extend the columns and the keys with a joined file's. Also mark the unmatched rows, and count them."""
        matched, counts = joining.match(ours[1], theirs[1], on, file.name, file.raw, fold_case=fold_case)
        return [joining.extend(*pair, matched) for pair in zip(ours, theirs, strict=True)], matched < 0, counts


def assembled(files: Sequence[SourceFile], request: Request, joins: Joins, holder: InMemory) -> SurveyTable:
    """Type and join the files' columns. The frame and the marks of unmatched rows are as the `holder` holds them."""
    keys, wanted = [name for _, on in joins for name in on], names_sought(request, joins)
    header = list(dict.fromkeys(name for file in files for name in file.raw.header))
    taken = {file.raw.header[place] for name in wanted for file in files if (place := file.place(name)) is not None}
    roles = {**request.roles, **request.more([name for name in header if name not in taken])}

    labels, notes, frame, links = Labels(), [], pd.DataFrame(), pd.DataFrame()
    joined, unmatched = list[JoinedRows](), dict[str, tuple[str, Bools]]()
    for file, on in zip(_told_apart(files), [(), *(on for _, on in joins)], strict=True):
        places = file.places(roles)
        if shadowed := [name for name in places if name in frame.columns and name not in keys]:
            file.raw.notes.append(f"Taken from an earlier file, not this one: {listed(shadowed)}.")
        new = {name: place for name, place in places.items() if name not in frame.columns}
        part = holder.load(file, new, roles, request, labels)
        # Keys are read exactly as written, whatever else their columns are used for.
        own = holder.load(file, file.places(keys), dict.fromkeys(keys, Role.ID), Request({}), Labels())
        if file.raw is files[0].raw:
            frame, links = part, own
        else:
            (frame, links), lost, counts = holder.join((frame, links), (part, own), on, file, request.fold_case)
            unmatched |= dict.fromkeys(map(str, part.columns), (file.name, lost))
            rows, left = vars(file.rows(counts.own)), counts.unmatched
            joined.append(JoinedRows(**rows, matched=counts.rows - left, unmatched=left, unused=counts.unused))
        notes += [f"{file.name}: {note}" if joins else note for note in dict.fromkeys(file.raw.notes)]
    account = RowAccount(source=files[0].rows(len(frame)), joins=tuple(joined))
    warnings = [warning for file in files for warning in file.raw.warnings]
    warnings += [
        f"{rows.name!r} has just as many rows as a worksheet holds. Check that a spreadsheet has not cut it short."
        for file, rows in zip(files, (account.source, *joined), strict=True)
        if rows.in_source + 1 in _FULL_SHEETS and not file.raw.typed
    ]
    digests = [(file.name, file.sha256 or _digest(frame)) for file in files]
    names = list(dict.fromkeys(name for file in files if file.raw.named for name in file.raw.header))
    return SurveyTable(frame, header, digests, labels, notes, list(dict.fromkeys(warnings)), names, account, unmatched)


def _told_apart(files: Sequence[SourceFile]) -> list[SourceFile]:
    """Name the files for messages. Two queries of one database, or two sheets of one workbook, need a number."""
    files = [replace(file, name=file.name.removesuffix(".csv")) if file.options.query else file for file in files]
    names = Counter(file.name for file in files)
    return [
        replace(file, name=f"{file.name} (join {place})") if place and names[file.name] > 1 else file
        for place, file in enumerate(files)
    ]


def open_table(source: FileOptions, wanted: Collection[str], fetch: Fetch, fetched: Fetched) -> RawTable:
    """Open a survey without loading any column."""
    return open_source(source, wanted, fetch, fetched).raw


def open_source(
    source: FileOptions | pd.DataFrame, wanted: Collection[str], fetch: Fetch, fetched: Fetched | None = None
) -> SourceFile:
    if isinstance(source, pd.DataFrame):
        return SourceFile(IN_MEMORY, open_frame(source), FileOptions())
    if fetched and fetched.opened:
        return SourceFile(fetched.name, fetched.opened, source, fetched.sha256)
    fetched, formats = fetched or fetch(source), dict[str, Mapping[object, str]]()
    for name, content in fetch(FileOptions(path=source.catalog)).contents() if source.catalog else ():
        formats |= read_catalog(content, name, source.encoding)
    if fetched.table is not None:
        return SourceFile(fetched.name, open_rows(fetched.table), source, fetched.sha256)
    raw = stacked_parts(
        [(opened, _open_part(opened, source, wanted, formats)) for opened in fetched.open(source)], fetched
    )
    if formats and not raw.labels.values:
        raw.warnings.append(f"No column of {fetched.name!r} has a format of the catalog. Check that it is its own.")
    return SourceFile(fetched.name, raw, source, fetched.sha256)


def stacked_parts(parts: Sequence[tuple[Opened, RawTable]], fetched: Fetched) -> RawTable:
    raw = stacked(parts, fetched.name)
    raw.notes.extend([*fetched.notes, *(note for opened, _ in parts for note in opened.notes)])
    raw.warnings.extend(fetched.warnings)
    return raw


def _open_part(opened: Opened, options: FileOptions, wanted: Collection[str], formats: Formats) -> RawTable:
    match opened.format:
        case "csv":
            return open_delimited(opened, options, wanted)
        case "fixed":
            return open_fixed_width(opened, options)
        case "parquet":
            return open_parquet(opened)
        case "excel":
            return open_workbook(opened, options, wanted)
    return open_statistical(opened, options, formats)


def load_columns(
    file: SourceFile, places: dict[str, int], roles: Mapping[str, Role], request: Request, labels: Labels
) -> pd.DataFrame:
    raw, distinct = file.raw, sorted(set(places.values()))
    if not places:
        return pd.DataFrame()
    loaded = dict(zip(distinct, raw.load(distinct), strict=True))
    columns = {name: from_bytes(name, loaded[places[name]]) for name in sorted(places, key=lambda name: places[name])}
    if not whole.some(len(loaded[distinct[0]])):
        raise no_rows(file.name)
    if renamed := [f"{raw.header[place]!r} as {name!r}" for name, place in places.items() if raw.header[place] != name]:
        raw.notes.append(f"Read {listed(renamed)}.")
    _check_cells(columns, roles, request, raw)
    raw.warnings.extend(
        f"{name}: each row of a merged cell was given its whole value. If that is their sum, share it out among them."
        for name, place in places.items()
        if raw.header[place] in raw.merged and roles[name] == Role.NUMBER
    )
    amounts = [
        name
        for name in columns
        if roles[name] in (Role.NUMBER, Role.EITHER, Role.OTHER) and not is_number(columns[name])
    ]
    columns |= {name: ascii_numerals(columns[name]) for name in amounts if columns[name].dtype == "str"}
    numeric = []
    for name in amounts:
        with whole.about(name):
            columns[name] = without_sign(name, columns[name], request.missing_text, raw.notes)
            numeric += [name] * (roles[name] != Role.OTHER and not looks_like_dates(columns[name]))
    written = {name: trimmed(columns[name]) for name in numeric}
    decimal = file.options.decimal or infer_decimal(written, raw.preview, raw.point_by_default, raw.notes)
    told = request.none_is_an_answer, request.compared
    tidier = Tidier(decimal, request.missing_text, request.fold_case, file.options.dates, raw, *told)
    problems, tidied = Problems(), {}
    for name, column in columns.items():
        original = raw.header[places[name]]
        with problems.collect(), whole.about(name):
            tidied[name] = tidier.tidy(
                name, column, roles[name], _codes(name, request, file.options), raw.epochs.get(original)
            )
        if original in raw.labels.variables:
            labels.variables[name] = raw.labels.variables[original]
        if original in raw.labels.values:
            labels.values[name] = raw.labels.values[original]
    problems.raise_any()
    return pd.DataFrame(tidied)


def _check_cells(columns: dict[str, pd.Series], roles: Mapping[str, Role], request: Request, raw: RawTable) -> None:
    """Refuse what would otherwise be blamed on single values. Columns that nothing is estimated from are spared."""
    used = {name: column for name, column in columns.items() if roles[name] != Role.OTHER}
    for name, column in () if raw.typed else used.items():
        damage.require_no_nul(name, column)
    codes = [code for codes in request.missing_codes.values() for code in codes if isinstance(code, str)]
    missing = [header_key(word) for word in ("", *request.missing_text, *codes)]
    require_no_label_rows(used, missing, [name for name in used if roles[name] == Role.ID], typed=raw.typed)


def from_bytes(name: str, column: pd.Series) -> pd.Series:
    """Turn a column of bytes, as old Parquet writers store text, into text."""
    if column.dtype != object or pd.api.types.infer_dtype(column) != "bytes":
        return column
    try:
        return column.str.decode("utf-8")
    except UnicodeDecodeError:
        raise refuse("it holds binary data", "Store it as UTF-8 text.", name) from None


def _codes(name: str, request: Request, options: FileOptions) -> list[float | str]:
    """Return a column's missing codes. A codebook gives those of a fixed-width field without its implied decimals."""
    codes = list(request.missing_codes.get(name, ()))
    places = options.layout[name].decimals if name in options.layout else 0
    return codes + [code / 10**places for code in codes if places and not isinstance(code, str)]


def _digest(frame: pd.DataFrame) -> str:
    """Hash the names and values of the columns in use, for data that came from no file."""
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    for _, column in frame.items():
        cells = column if is_number(column) else as_text(column)
        digest.update(pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    return digest.hexdigest()
