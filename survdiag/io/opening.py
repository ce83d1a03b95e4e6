"""Fetching a file's bytes, unpacking them within limits, and finding out what they are."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ..errors import InputError, ReadError, listed, nearest, refuse
from .source import FileOptions, Format

MOST_UNPACKED_BYTES = 8 * 2**30
MOST_EXPANSION = 200
_ALWAYS_ALLOWED_BYTES = 128 * 2**20
_CHUNK = 2**24
GZIP = b"\x1f\x8b"
# Others write to the same storage, so a driver must not remember its listings.
FRESH = {"use_listings_cache": False}
# A password may hold a slash or an at sign. Digits after the colon are a port.
_USER = re.compile(r"(?<=://)(?:[^:/@\s]*:(?!:|\d+/)[^@]*@|[^/?@\s]*@)(?:[^/?@\s]*@)*")
_QUERY = re.compile(r"(://[^?]*)\?\S*")

SUFFIXES: dict[str, Format] = {
    ".csv": "csv", ".tsv": "csv", ".tab": "csv", ".psv": "csv", ".txt": "csv", ".dat": "csv",
    ".parquet": "parquet", ".pq": "parquet",
    ".xlsx": "excel", ".xlsm": "excel", ".xls": "excel", ".ods": "excel",
    ".dta": "stata", ".sav": "spss", ".zsav": "spss", ".sas7bdat": "sas", ".xpt": "xpt", ".por": "por",
}  # fmt: skip
_SIGNATURES: dict[bytes, Format] = {
    b"PAR1\x15": "parquet",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PK\x03\x04": "excel",
    b"<stata_dta>": "stata",
    b"$FL2@": "spss",
    b"$FL3@": "spss",
    b"\0" * 12 + b"\xc2\xea\x81\x60": "sas",
    b"HEADER RECORD*******LIB": "xpt",
}


@dataclass(frozen=True)
class Opened:
    """A file's unpacked content. `keys` are the columns that a partitioned folder holds in its folders' names."""

    name: str
    content: bytes
    format: Format
    keys: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()


def is_url(path: str) -> bool:
    return "://" in path


def file_name(path: str) -> str:
    """Return a path's last part. A URL's host and query, which can hold credentials, are left out."""
    return PurePosixPath(without_credentials(path)).name if is_url(path) else Path(path).name


def without_credentials(text: str) -> str:
    """Take the user, the password and the query out of any URL in a text."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def fetch(path: str) -> bytes:
    """Read a local file or an fsspec URL whole, so that what is hashed is what is parsed."""
    with fetching(path):
        if not is_url(path):
            return Path(path).read_bytes()
        system, inner = driver_of(path)
        return bytes(system.cat_file(inner))


def driver_of(url: str) -> tuple[Any, str]:
    """Return a URL's fsspec file system, and its name there."""
    import fsspec

    system, inner = fsspec.core.url_to_fs(url, **FRESH)
    return system, inner


@contextmanager
def fetching(path: str) -> Iterator[None]:
    """Turn a failure to read a file into a refusal, or into an error that may pass."""
    name = file_name(path)
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise refuse(f"The file {name if is_url(path) else path!r} does not exist", "Check the path.") from None
    except (IsADirectoryError, PermissionError) as error:
        raise refuse(f"Cannot open {name!r}: {cause_of(error)}", "Name a file that this user may read.") from None
    except (ImportError, ValueError) as error:
        # A driver's complaint about a URL can quote any piece of it.
        why = error if isinstance(error, ImportError) or without_credentials(path) == path else "the URL is not valid"
        raise refuse(f"Cannot open {name!r}: {why}", "Check the URL, and install its fsspec driver.") from None
    except MemoryError:
        raise
    except Exception as error:  # Each driver has errors of its own.
        raise ReadError(f"Reading {name!r} failed ({cause_of(error)}). Try again.") from None


def cause_of(error: Exception) -> str:
    """Say why a read or a write failed, without the URL that a driver's message would quote."""
    number = getattr(error, "errno", None)
    return os.strerror(number) if isinstance(number, int) and number > 0 else type(error).__name__


def open_stored(stored: bytes, name: str, options: FileOptions) -> list[Opened]:
    """Unpack a file's bytes into its table, or into the several of an archive."""
    opened, notes = [], list[str]()
    for content, inner in (members := _unpack(stored, name, options.member, notes)):
        own = inner if len(members) > 1 else name
        if not content or content.isspace():
            raise refuse(f"The file {own!r} is empty", "Check that it was written completely.")
        opened.append(Opened(own, content, format_of(content, inner, options), notes=notes))
    return opened


def damaged(name: str, kind: str) -> InputError:
    return refuse(
        f"{name!r} is not a complete {kind} file", "It is truncated, damaged or mislabelled. Export it again."
    )


def _unpack(stored: bytes, name: str, member: str | None, notes: list[str]) -> list[tuple[bytes, str]]:
    limit = min(most_unpacked(len(stored)), MOST_UNPACKED_BYTES)
    suffix = PurePosixPath(name).suffix.lower()
    try:
        if stored.startswith(GZIP):
            content = io.BytesIO()
            content.writelines(gunzipped(io.BytesIO(stored), limit, name))
            return [(content.getvalue(), without_gz(name))]
        if stored.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(io.BytesIO(stored)) as archive:
                if sum(info.file_size for info in archive.infolist()) > limit:
                    raise _too_large(name)
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    return [(stored, name)]
                # A member gives no more than the size that it declares, and those were just added up.
                return [(archive.read(chosen), chosen) for chosen in _members(archive, name, member, notes)]
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile):
        raise damaged(name, "compressed") from None
    except (RuntimeError, NotImplementedError):
        raise refuse(f"{name!r} is encrypted, or packed by an unusual method", "Unpack it first.") from None
    if suffix in (".gz", ".zip") and stored:
        raise damaged(name, "compressed")
    return [(stored, name)]


def most_unpacked(stored_bytes: int) -> int:
    return max(MOST_EXPANSION * stored_bytes, _ALWAYS_ALLOWED_BYTES)


def without_gz(name: str) -> str:
    return name[:-3] if PurePosixPath(name).suffix.lower() == ".gz" else name


def gunzipped(stored: IO[bytes], limit: int, name: str) -> Iterator[bytes]:
    try:
        with gzip.GzipFile(fileobj=stored) as stream:
            while chunk := stream.read(_CHUNK):
                if stream.tell() > limit:
                    raise _too_large(name)
                yield chunk
    except (OSError, EOFError, zlib.error):
        raise damaged(name, "compressed") from None


def _too_large(name: str) -> InputError:
    cause = f"{name!r} unpacks to over {MOST_EXPANSION} times its size, or over {MOST_UNPACKED_BYTES >> 30} GiB"
    return refuse(cause, "If that is right, unpack it first, or save it as Parquet.")


def _members(archive: zipfile.ZipFile, name: str, member: str | None, notes: list[str]) -> list[str]:
    files = [path for path in archive.namelist() if not path.endswith("/") and not path.startswith("__MACOSX")]
    if len(set(files)) < len(files):
        raise refuse(f"{name!r} holds two files under one name", "Pack it again.")
    if member is not None:
        if chosen := [member] * (member in files) or [path for path in files if fnmatchcase(path, member)]:
            return in_natural_order(chosen)
        raise refuse(f"{name!r} holds no file {member!r}", nearest(member, files))
    if not (tables := data_files(files) or files):
        raise refuse(f"{name!r} holds no file", "Check that it was written completely.")
    notes.extend(left_out(name, files, tables))
    return tables


def data_files(paths: list[str]) -> list[str]:
    """Choose the tables among some files. Hidden files and markers are none, nor is a text file beside others."""
    shown = [path for path in paths if not is_hidden(path)]
    tables = [path for path in shown if PurePosixPath(path.lower().removesuffix(".gz")).suffix in SUFFIXES]
    return in_natural_order([path for path in tables if not path.lower().endswith(".txt")] or tables)


def is_hidden(path: str) -> bool:
    return any(part.startswith((".", "_")) and "=" not in part for part in path.split("/"))


def left_out(name: str, files: Sequence[str], tables: Sequence[str]) -> list[str]:
    """Name the files beside a survey's tables. One that looks like another part refuses the survey."""

    def stem(path: str) -> PurePosixPath:
        return PurePosixPath(path).with_name(PurePosixPath(path).name.partition(".")[0] or path)

    def shape(path: str) -> str:
        return re.sub(r"[0-9]+", "0", re.sub(r"=[^/]*/", "=/", str(stem(path))))

    stems, shapes = set(map(stem, tables)), set(map(shape, tables))
    kinds = {suffix for path in tables for suffix in PurePosixPath(path.lower()).suffixes} & SUFFIXES.keys()
    others = in_natural_order(path for path in set(files) - set(tables) if not is_hidden(path))
    # A checksum or a codebook that is named after a table belongs to it.
    for path in (path for path in others if stem(path) not in stems):
        in_a_partition = "=" in PurePosixPath(path).parent.name and not PurePosixPath(path).suffix
        if in_a_partition or shape(path) in shapes or kinds & set(PurePosixPath(path.lower()).suffixes):
            remedy = "Save it as the others are, or choose the parts by a pattern, or in an archive with member."
            raise refuse(f"{path!r} looks like a part of {name!r}, and is not stored as the others are", remedy)
    return [f"Not read from {name!r}: {listed(others)}."] * bool(others)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that part2 comes before part10."""
    return sorted(names, key=natural_key)


def natural_key(name: str) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]


def format_of(content: bytes, name: str, options: FileOptions) -> Format:
    found = next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)
    if found is None and len(content) > 3 and 102 <= content[0] <= 115 and content[1] in (1, 2) and content[2] == 1:
        found = "stata"
    if found is None and b"SPSS PORT FILE" in content[:300]:
        found = "por"
    if content.startswith((b"**COMPRESSED** ", b"LIB CONTROL ")):
        remedy = "Only SAS can read it. Run PROC CIMPORT there, and save it as .sas7bdat, or with the XPORT engine."
        raise refuse(f"{name!r} is a SAS CPORT file", remedy)
    if content.startswith(b"SQLite format 3\0"):
        raise refuse(f"{name!r} is a SQLite database", f'Set path = "sqlite:///{name}", and give a query.')
    claimed = options.format or ("fixed" if options.layout else SUFFIXES.get(PurePosixPath(name).suffix.lower()))
    if claimed == "fixed" and not options.layout:
        raise refuse("A fixed-width file needs a layout", "Give each column's start and end under layout.")
    if claimed and claimed != (found or ("fixed" if claimed == "fixed" else "csv")):
        cause = f"{name!r} is labelled as {claimed}, but its content is {found or 'text, or damaged'}"
        raise refuse(cause, f'Export it again, rename it, or set format = "{found or "csv"}".')
    return claimed or found or "csv"
