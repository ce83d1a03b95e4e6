"""The release folder, a projection of the register: `<root>/<wave>/` offers the very bytes that stand released.

A folder offers its files for as long as it has its SHA256SUMS. That goes first and comes last. The store keeps a copy
of the bytes, from which the folder can be made again.
"""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from ..errors import StoreError, SurvdiagError
from ..io.parts import Fetched, digest_all, fetch_all
from .events import Gated
from .places import (
    create,
    delete,
    exists,
    is_remote,
    listing,
    move,
    reaching,
    read,
    read_or_digest,
    remove,
    replace,
    write,
)
from .register import Register
from .runs import STAGING, safe_name
from .standing import Standing

FORMAT_VERSION = 1
DIGESTS, MANIFEST, COPIES = "SHA256SUMS", "survdiag-manifest.json", "_released"


@dataclass(frozen=True)
class Mending:
    """What one wave's folder needs to agree with the register.

    Attributes:
        folder: The spec's own, if it has one.
        wanted: The release that it should offer.
        intact: Whether it offers those very bytes already.
        outdated: The release that it must not offer, since the spec has changed.
    """

    wave: str
    folder: Path | None
    wanted: Gated | None
    intact: bool
    outdated: Gated | None = None


@dataclass(frozen=True)
class ReleaseFolder:
    """`is_current` says whether a run was made under the spec as it is now."""

    root: Path
    register: Register
    is_current: Callable[[Gated], bool] | None = None

    def mending(self, standing: Standing, wave: str) -> Mending | None:
        """Compare a wave's folder with what stands. An adopted wave was published before, and is not handed over."""
        with reaching(self.root):
            folder, wanted = self._own_folder(wave, standing.wave(wave).passes), standing.released(wave)
            intact = bool(folder and wanted and _offered(folder, wanted))
            if wanted and wanted.event == "adopted":
                return None if intact or not folder else Mending(wave, folder, None, False)
            if wanted and self.is_current and not self.is_current(wanted):
                return Mending(wave, folder, None, False, outdated=wanted) if folder else None
            if folder and wanted and intact and _manifest(folder).get("run") == wanted.run:
                return Mending(wave, folder, wanted, True) if self.is_unfinished(wave) else None
            return Mending(wave, folder, wanted, intact) if folder or wanted else None

    @contextmanager
    def mended(self, mendings: Iterable[Mending], still_held: Callable[[], None]) -> Iterator[list[str]]:
        """Take out what is not to be offered, let the block change the register, and only then show what is.

        So a kill at any point leaves on offer nothing that the register denies. Yield the waves whose bytes are lost.
        """
        mendings, staged = list(mendings), dict[str, bytes]()
        try:
            with reaching(self.root):
                for mending in mendings:
                    if mending.wanted and (found := self._bytes_of(mending.wanted, mending.folder)):
                        staged[mending.wave] = self._stage(mending, found)
                    elif mending.outdated:  # The folder may hold the only copy.
                        self._bytes_of(mending.outdated, mending.folder)
                still_held()
                for mending in mendings:
                    if mending.folder and not mending.intact:
                        _recall(mending.folder, keep_claim=mending.wave in staged)
            yield [mending.wave for mending in mendings if mending.wanted and mending.wave not in staged]
        except Exception:
            with suppress(StoreError), reaching(self.root):
                for mending in mendings:
                    remove(self._staging(mending.wave))
            raise
        try:
            still_held()
            with reaching(self.root):
                for mending in mendings:
                    if mending.wave in staged:
                        self._show(mending, staged[mending.wave])
                    remove(self._staging(mending.wave))
        except StoreError as error:
            error.args = (f"{error} The register has changed, so finish the hand-over with `survdiag reconcile`.",)
            raise

    def offers(self, run: Gated) -> bool:
        with reaching(self.root):
            folder = self._own_folder(run.wave, [run.sha256])
            return folder is not None and exists(folder / DIGESTS)

    def is_unfinished(self, wave: str) -> bool:
        """Say whether a hand-over was begun, and then failed or was killed."""
        with reaching(self.root):
            return bool(listing(self._staging(wave)))

    def keep(self, run: Gated, fetched: Fetched) -> None:
        """Copy a file that has passed into the store. A large one is streamed, and held to its digest."""
        folder = self._copies(run.wave) / run.sha256
        with self.register.store.writing():
            if not self._kept(run):
                for number, content in enumerate(fetched.files.values()):
                    write(folder / str(number), content)
                replace(folder / DIGESTS, fetched.digests)

    def discard_copies(self, standing: Standing, wave: str) -> None:
        """Only the last file to pass can stand again without a new run."""
        claimant = standing.wave(wave).claimant
        with suppress(StoreError), reaching(self.register.store.root):
            for name in listing(self._copies(wave)).keys() - {claimant and claimant.sha256}:
                remove(self._copies(wave) / name)

    def _copies(self, wave: str) -> Path:
        return self.register.store.root / COPIES / self.register.name / safe_name(wave, force_suffix=True)

    def _staging(self, wave: str) -> Path:
        owner = json.dumps([str(self.register.store.root), self.register.spec, wave])
        return self.root / STAGING / hashlib.sha256(owner.encode()).hexdigest()[:16]

    def _folders(self, wave: str) -> list[Path]:
        """A wave's folder is that of the first spec to release it. Any other adds its own name."""
        return [self.root / safe_name(wave), self.root / f"{safe_name(wave)}@{safe_name(self.register.spec)}"]

    def _own_folder(self, wave: str, passed: Collection[str]) -> Path | None:
        """Specs can share a name, and an old folder has no manifest, so its digest must have passed here."""
        for folder in self._folders(wave):
            manifest = _manifest(folder)
            if manifest and (manifest["spec"], manifest["wave"]) != (self.register.spec, wave):
                continue
            digests = [manifest.get("sha256"), *_identities(read(folder / DIGESTS) or b"")]
            if any(sha256 in passed for sha256 in digests):
                return folder
        return None

    def _bytes_of(self, run: Gated, folder: Path | None) -> Fetched | None:
        """A release from before the store kept copies may still be in its folder, or where it was read."""
        if found := self._kept(run):
            return found
        found = _offered(folder, run) if folder else None
        if found is None and run.source:
            with suppress(SurvdiagError):
                found = digest_all(run.source)
                found = found if found.can_be_read else fetch_all(run.source)
        if found is None or found.sha256 != run.sha256:
            return None
        self.keep(run, found)
        return found if found.is_held else self._kept(run)

    def _kept(self, run: Gated) -> Fetched | None:
        folder = self._copies(run.wave) / run.sha256
        with reaching(folder):
            return _verified(run, read(folder / DIGESTS), lambda number, _: folder / str(number))

    def _stage(self, mending: Mending, fetched: Fetched) -> bytes:
        """Write a release out of sight, and return its manifest."""
        assert mending.wanted is not None
        if mending.folder is None and not any(map(_is_free, self._folders(mending.wave))):
            raise self._taken(mending.wave)
        staging, about = self._staging(mending.wave), self.register.run(mending.wanted).summary
        manifest = {
            "format_version": FORMAT_VERSION,
            "spec": about.name,
            "wave": about.wave,
            "run": about.run,
            "verdict": about.verdict,
            "sha256": about.input_sha256,
            "files": [{"name": name, "sha256": sha256} for name, sha256 in _lines(fetched.digests)],
            "inputs": [file.model_dump() for file in (*about.inputs, *about.other_inputs)],
        }
        remove(staging)
        write(staging / DIGESTS, fetched.digests)
        for number, content in enumerate(() if mending.intact else fetched.files.values()):
            write(staging / str(number), content)
        return json.dumps(manifest, indent=2).encode()

    def _show(self, mending: Mending, manifest: bytes) -> None:
        staging, folder = self._staging(mending.wave), mending.folder
        if folder:
            replace(folder / MANIFEST, manifest)
        else:
            free = (folder for folder in self._folders(mending.wave) if _is_free(folder))
            folder = next((folder for folder in free if create(folder / MANIFEST, manifest)), None)
        if folder is None:
            raise self._taken(mending.wave)
        if not mending.intact:
            for number, file in enumerate(json.loads(manifest)["files"]):
                move(staging / str(number), folder / file["name"])
            move(staging / DIGESTS, folder / DIGESTS)

    def _taken(self, wave: str) -> StoreError:
        first, second = self._folders(wave)
        remedy = "Give this spec a release folder of its own, or clear one of them."
        return StoreError(f"Both {first} and {second} hold a release that this spec's store did not make. {remedy}")


def _lines(digests: bytes) -> list[tuple[str, str]]:
    """Return the names and the digests in a SHA256SUMS."""
    return [(line[66:], line[:64]) for line in digests.decode(errors="replace").split("\n") if line]


def _identities(digests: bytes) -> list[str]:
    """Return what a run would have recorded for these files, as parts or as a single file."""
    lines = _lines(digests)
    return [hashlib.sha256(digests).hexdigest(), *(sha256 for _, sha256 in lines if len(lines) == 1)] if lines else []


def _verified(run: Gated, digests: bytes | None, path_of: Callable[[int, str], Path]) -> Fetched | None:
    """Read the files that a SHA256SUMS lists, and return them if they are the run's."""
    if run.sha256 not in (identities := _identities(digests or b"")):
        return None
    in_parts = run.sha256 == identities[0]
    names = [name for name, _ in _lines(digests or b"")] if in_parts else [run.file]
    files = {name: read_or_digest(path_of(number, name)) or b"" for number, name in enumerate(names)}
    found = Fetched(run.file, files, in_parts)
    return found if found.sha256 == run.sha256 else None


def _offered(folder: Path, run: Gated) -> Fetched | None:
    found = _verified(run, digests := read(folder / DIGESTS), lambda _, name: folder / name)
    return found if found and found.digests == digests else None


def _manifest(folder: Path) -> dict[str, Any]:
    """A damaged manifest counts as none."""
    with suppress(ValueError, KeyError, TypeError):
        content = json.loads(read(folder / MANIFEST) or b"")
        texts = [content[key] for key in ("spec", "wave", "run", "sha256")]
        if all(isinstance(text, str) for text in (*texts, *(file["name"] for file in content["files"]))):
            return dict(content)
    return {}


def _is_free(folder: Path) -> bool:
    return not exists(folder / MANIFEST) and not exists(folder / DIGESTS)


def _recall(folder: Path, *, keep_claim: bool) -> None:
    """Remove only what was put there."""
    manifest = _manifest(folder)
    names = [name for name, _ in _lines(read(folder / DIGESTS) or b"")]
    names += [file["name"] for file in manifest.get("files", ())]
    for name in dict.fromkeys([DIGESTS, *names, *[MANIFEST] * (not (manifest and keep_claim))]):
        if name and not name.startswith("/") and ".." not in PurePosixPath(name).parts:
            delete(folder / name)
    if not is_remote(folder):
        with suppress(OSError):
            folder.rmdir()
