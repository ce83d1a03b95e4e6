"""The files that a folder or a pattern stands for. Links are followed, and what cannot be listed is an error.

fsspec's `find` and `glob` leave out what they cannot list, and raise nothing. So folders are walked here.
"""

import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from ..errors import InputError, ReadError, listed, refuse
from .opening import FRESH, cause_of, data_files, file_name, in_natural_order, is_hidden, is_url, left_out

_PATTERN = re.compile(r"[*\[]|\?(?!.*=)")
_ANY_DEPTH = "**"


class Listing(NamedTuple):
    """The name and the path of each file, and what a reader should know of what lies beside them."""

    files: list[tuple[str, str]]
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()


def expanded(path: str) -> Listing:
    """Return the files that a path stands for: itself, a folder's tables, or a pattern's matches."""
    name, single = file_name(path.rstrip("/")), Listing([(file_name(path), path)])
    if path.startswith(("http://", "https://")):
        return single
    try:
        walker, inner = _walker(path)
    except Exception:
        return single  # Fetching it says what is wrong with the URL, or with its driver.
    try:
        if is_folder := walker.is_folder(inner):
            root, pattern = inner, [_ANY_DEPTH, "*"]
        elif is_folder is None and (wild := _PATTERN.search(inner)):
            root = inner[: wild.start()].rpartition("/")[0]
            pattern = inner.removeprefix(f"{root}/").split("/")
        else:
            return single
        there = is_folder or walker.is_folder(root or "/")
        found = list(dict.fromkeys(walker.matches(root, "", pattern))) if there else []
    except (InputError, MemoryError):
        raise
    except PermissionError as error:
        cause = f"Cannot open {walker.at or name!r}: {cause_of(error)}"
        raise refuse(cause, "Every part must be readable. Give this user the right to read it.") from None
    except Exception as error:  # Each driver has errors of its own.
        raise ReadError(f"Listing {walker.at or name!r} failed ({cause_of(error)}). Try again.") from None
    names = data_files(found) if is_folder else in_natural_order(found)
    if not names:
        raise refuse(f"{name!r} leads to no data file", "Check the folder or the pattern.")
    prefix = path.partition("://")[0] + "://" if is_url(path) else ""
    files = [(own, f"{prefix}{root}/{own}") for own in names]
    if not is_folder:
        return Listing(files)
    return Listing(files, left_out(name, found, names), _empty_partitions(name, walker.entered, names))


def _empty_partitions(name: str, folders: Sequence[str], files: Sequence[str]) -> list[str]:
    """A disk that is not mounted, or a write that failed, leaves a partition's folder with nothing in it."""
    filled = {str(parent) for file in files for parent in PurePosixPath(file).parents}
    empty = [folder for folder in folders if "=" in PurePosixPath(folder).name and folder not in filled]
    return [f"The partition {listed(empty)} of {name!r} holds no data file. Check that it is complete."] * bool(empty)


def _walker(path: str) -> tuple["_Walker", str]:
    if not is_url(path):
        return _Walker(None), Path(path).absolute().as_posix()
    import fsspec

    system, inner = fsspec.core.url_to_fs(path, **FRESH)
    return _Walker(None if "file" in system.protocol else system), inner.rstrip("/")


@dataclass
class _Walker:
    """Walks an fsspec `system`, or with None the disk. `at` is the folder that it is in, for messages."""

    system: Any
    at: str = ""
    entered: list[str] = field(default_factory=list)
    _real: dict[Path, str] = field(default_factory=dict)

    def is_folder(self, path: str) -> bool | None:
        """Return None if nothing is there."""
        try:
            if self.system is None:
                return stat.S_ISDIR(Path(path).stat().st_mode)
            return bool(self.system.info(path)["type"] == "directory")
        except (FileNotFoundError, NotADirectoryError):
            return None

    def matches(self, root: str, folder: str, pattern: Sequence[str]) -> Iterator[str]:
        """Yield the files under `root/folder` that match a pattern's segments. Only folders that can are entered."""
        deep = pattern[0] == _ANY_DEPTH
        first, *rest = (pattern[1:] or ["*"]) if deep else pattern
        self.at = folder
        for name, is_folder in self._entries(f"{root}/{folder}"):
            own, fits = f"{folder}/{name}".lstrip("/"), fnmatchcase(name, first)
            if name.startswith(".") and not first.startswith("."):
                continue
            descend = deep and not is_hidden(name)
            if is_folder is None and (descend or fits):
                raise refuse(f"{own!r} is a link that leads nowhere", "Mend the link, or remove it.")
            if fits and not rest and not is_folder:
                yield own
            for inner in [pattern] * descend + [rest] * (fits and bool(rest)) if is_folder else ():
                self._enter(root, own)
                yield from self.matches(root, own, inner)

    def _entries(self, folder: str) -> list[tuple[str, bool | None]]:
        if self.system is None:
            return [(entry.name, self.is_folder(str(entry))) for entry in sorted(Path(folder).iterdir())]
        entries = {e["name"].rstrip("/"): e["type"] == "directory" for e in self.system.ls(folder, detail=True)}
        # A bucket can list a marker for the folder itself.
        return [(name.rpartition("/")[2], kind) for name, kind in entries.items() if name != folder.rstrip("/")]

    def _enter(self, root: str, folder: str) -> None:
        self.entered.append(folder)
        if self.system is None:
            self._real.setdefault(Path(root).resolve(), ".")
            if (first := self._real.setdefault(Path(root, folder).resolve(), folder)) != folder:
                raise refuse(f"{folder!r} and {first!r} are one folder, through a link", "Remove the link.")
