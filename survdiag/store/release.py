"""The release folder: `<root>/<wave>/` holds the very bytes that passed, and last their digests."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from ..errors import StoreError
from ..gate.reviews import Content
from ..io.parts import Fetched
from .places import move, reaching, remove, replace, write
from .runs import safe_name

DIGESTS = "SHA256SUMS"
_STAGING = ".staging"


@dataclass(frozen=True)
class ReleaseFolder:
    root: Path

    @contextmanager
    def handing_over(self, wave: str, run: str, fetched: Fetched) -> Iterator[None]:
        """Copy the bytes out of sight, let the block store the run, and only then show them."""
        staging, folder = self.root / _STAGING / run, self.root / safe_name(wave)
        try:
            with reaching(self.root):
                for name, content in fetched.files.items():
                    write(staging / name, content)
            yield
        except BaseException:
            with suppress(StoreError), reaching(self.root):
                remove(staging)
            raise
        with reaching(self.root):
            self._clear(folder)
            for name in fetched.files:
                move(staging / name, folder / name)
            replace(folder / DIGESTS, fetched.digests)
            remove(staging)

    def is_unfinished(self, run: str) -> bool:
        """Say whether a run was stored, and then killed before it had handed its file over."""
        with reaching(self.root):
            return (self.root / _STAGING / run).exists()

    def recall(self, content: Content) -> bool:
        """Take a wave out, if these are the bytes that it holds."""
        wave, sha256 = content
        folder = self.root / safe_name(wave)
        with reaching(self.root):
            listed = _digests(folder)
            held = [hashlib.sha256(listed).hexdigest(), *[listed[:64].decode()] * (listed.count(b"\n") == 1)]
            if sha256 in held:
                self._clear(folder)
        return sha256 in held

    def _clear(self, folder: Path) -> None:
        """Remove only what was put there."""
        names = [line.partition("  ")[2] for line in _digests(folder).decode(errors="replace").split("\n")]
        for name in (DIGESTS, *names):
            if name and not name.startswith("/") and ".." not in PurePosixPath(name).parts:
                (folder / name).unlink(missing_ok=True)


def _digests(folder: Path) -> bytes:
    try:
        return (folder / DIGESTS).read_bytes()
    except FileNotFoundError:
        return b""
