"""Reading the columns that a spec needs from one or several files, into one tidy frame."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..columns import as_text, is_number, unit_ids
from ..dates import looks_like_dates
from ..errors import InputError, Problem, Problems, counted, listed, refuse
from .delimited import open_delimited
from .fixed_width import open_fixed_width
from .headers import no_rows
from .notation import infer_decimal, without_sign
from .opening import Opened
from .parts import Fetched, fetch_all, stacked
from .source import FileOptions, Labels, RawTable, header_key
from .statistical import open_statistical
from .tidying import MISSING_TEXT, Role, Tidier, trimmed
from .typed_files import open_frame, open_parquet, open_workbook

IN_MEMORY = "DataFrame"
_FEWEST_MATCHED, _MOST_UNMATCHED = 0.1, 0.2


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
        notes, warnings: What was inferred, and what may have been misread.
    """

    frame: pd.DataFrame
    header: list[str]
    digests: list[tuple[str, str]]
    labels: Labels
    notes: list[str]
    warnings: list[str]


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
    joins: Sequence[tuple[FileOptions, Sequence[str]]] = (),
    fetched: Fetched | None = None,
) -> SurveyTable:
    """Read a survey, and join further files to its rows. Columns that are not found are left for validation.

    `fetched` holds the main file's bytes, if the caller has read them.
    """
    keys = [name for _, on in joins for name in on]
    wanted = [*request.roles, *keys]
    files = [_open(source, wanted, fetched), *(_open(options, wanted) for options, _ in joins)]
    header = list(dict.fromkeys(name for file in files for name in file.raw.header))
    taken = {file.raw.header[place] for name in wanted for file in files if (place := file.place(name)) is not None}
    roles = {**request.roles, **request.more([name for name in header if name not in taken])}

    labels, notes, frame, links = Labels(), [], pd.DataFrame(), pd.DataFrame()
    for file, on in zip(files, [(), *(on for _, on in joins)], strict=True):
        places = file.places(roles)
        if shadowed := [name for name in places if name in frame and name not in keys]:
            file.raw.notes.append(f"Taken from an earlier file, not this one: {listed(shadowed)}.")
        part = _load(file, {name: place for name, place in places.items() if name not in frame}, roles, request, labels)
        # Keys are matched exactly as written, whatever else their columns are used for.
        own = _load(file, file.places(keys), dict.fromkeys(keys, Role.ID), Request({}), Labels())
        if file is files[0]:
            frame, links = part, own
        else:
            matched = _match(links, own, on, file)
            frame, links = _extend(frame, part, matched), _extend(links, own, matched)
        notes += [f"{file.name}: {note}" if joins else note for note in dict.fromkeys(file.raw.notes)]
    digests = [(file.name, file.sha256 or _digest(frame)) for file in files]
    warnings = dict.fromkeys(warning for file in files for warning in file.raw.warnings)
    return SurveyTable(frame, header, digests, labels, notes, list(warnings))


def _open(source: FileOptions | pd.DataFrame, wanted: Collection[str], fetched: Fetched | None = None) -> _File:
    if isinstance(source, pd.DataFrame):
        return _File(IN_MEMORY, open_frame(source), FileOptions())
    fetched = fetched or fetch_all(source.path)
    parts = [(opened, _open_part(opened, source, wanted)) for opened in fetched.open(source)]
    return _File(fetched.name, stacked(parts, fetched.name), source, fetched.sha256)


def _open_part(opened: Opened, options: FileOptions, wanted: Collection[str]) -> RawTable:
    match opened.format:
        case "csv":
            return open_delimited(opened, options, wanted)
        case "fixed":
            return open_fixed_width(opened, options)
        case "parquet":
            return open_parquet(opened)
        case "excel":
            return open_workbook(opened, options, wanted)
    return open_statistical(opened, options)


def _load(
    file: _File, places: dict[str, int], roles: Mapping[str, Role], request: Request, labels: Labels
) -> pd.DataFrame:
    raw, distinct = file.raw, sorted(set(places.values()))
    if not places:
        return pd.DataFrame()
    loaded = dict(zip(distinct, raw.load(distinct), strict=True))
    columns = {name: _decoded(name, loaded[places[name]]) for name in sorted(places, key=lambda name: places[name])}
    if not len(loaded[distinct[0]]):
        raise no_rows(file.name)
    if renamed := [f"{raw.header[place]!r} as {name!r}" for name, place in places.items() if raw.header[place] != name]:
        raw.notes.append(f"Read {listed(renamed)}.")
    amounts = [
        name
        for name in columns
        if roles[name] in (Role.NUMBER, Role.EITHER, Role.OTHER) and not is_number(columns[name])
    ]
    columns |= {name: without_sign(name, columns[name], request.missing_text, raw.notes) for name in amounts}
    numeric = [name for name in amounts if roles[name] != Role.OTHER and not looks_like_dates(columns[name])]
    written = {name: trimmed(columns[name]) for name in numeric}
    decimal = file.options.decimal or infer_decimal(written, raw.preview, raw.point_by_default, raw.notes)
    tidier = Tidier(decimal, request.missing_text, request.fold_case, file.options.dates, raw)
    problems, tidied = Problems(), {}
    for name, column in columns.items():
        original = raw.header[places[name]]
        with problems.collect():
            tidied[name] = tidier.tidy(
                name, column, roles[name], _codes(name, request, file.options), raw.epochs.get(original)
            )
        if original in raw.labels.variables:
            labels.variables[name] = raw.labels.variables[original]
        if original in raw.labels.values:
            labels.values[name] = raw.labels.values[original]
    problems.raise_any()
    return pd.DataFrame(tidied)


def _decoded(name: str, column: pd.Series) -> pd.Series:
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


def _match(links: pd.DataFrame, own: pd.DataFrame, on: Sequence[str], file: _File) -> Ints:
    """Return, for each row of the main file, the place of its row in a joined file, or -1."""
    if not on:
        raise refuse(f"The join of {file.name!r} has no key", "Name its column under on.")
    for name in on:
        if name not in own or name not in links:
            where = repr(file.name) if name not in own else "the main file"
            raise refuse(f"this join key is not in {where}", "Both files need it, under one name.", name)
    ours, theirs = unit_ids(links, on), unit_ids(own, on)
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
    # A subsample leaves rows of the main file over, and a register its own. Keys that differ leave both.
    matched = float((places >= 0).mean())
    if matched < _FEWEST_MATCHED or min(1 - matched, unused / len(theirs)) > _MOST_UNMATCHED:
        file.raw.warnings.append(
            f"The join of {file.name!r} matches only {matched:.0%} of the main file's rows, "
            f"and {1 - unused / len(theirs):.0%} of its own. "
            f"Check that {listed(on)} is written alike in both, leading zeros included."
        )
    return places


def _extend(frame: pd.DataFrame, part: pd.DataFrame, matched: Ints) -> pd.DataFrame:
    """Add a joined file's new columns. Rows are never added, dropped or repeated."""
    # Unmatched rows are missing, which NumPy's integers and truth values cannot be.
    nullable = {name: {"int64": "Int64", "bool": "boolean"}.get(str(kind), kind) for name, kind in part.dtypes.items()}
    added = part.astype(nullable).drop(columns=frame.columns, errors="ignore")
    return pd.concat([frame, added.reindex(matched).reset_index(drop=True)], axis=1)


def _digest(frame: pd.DataFrame) -> str:
    """Hash the names and values of the columns in use, for data that came from no file."""
    digest = hashlib.sha256(repr(list(frame.columns)).encode())
    for _, column in frame.items():
        cells = column if is_number(column) else as_text(column)
        digest.update(pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes())
    return digest.hexdigest()
