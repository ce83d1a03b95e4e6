"""One run's orders: the spec, the data, the wave, the store, and the review decisions that hold."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from survdiag.errors import InputError, printable, refuse
from survdiag.gate.reviews import Decision
from survdiag.io.database import is_database, run_query
from survdiag.io.opening import SUFFIXES, without_credentials
from survdiag.io.partitioned_query import spool_query
from survdiag.io.parts import MOST_ROWS_HELD, Fetched, Paths, digest_all, fetched_rows, name_of
from survdiag.io.source import FileOptions
from survdiag.io.streaming import changed
from survdiag.partitioned.running import on_threads
from survdiag.store.events import Gated, Received
from survdiag.store.history import waves_needed
from survdiag.store.places import place
from survdiag.store.register import Reading, Register
from survdiag.store.release import ReleaseFolder
from survdiag.store.runs import RunStore, StoredRun
from survdiag.store.standing import History

from ..schemas.loading import load_spec, parse_spec, resolve, resolve_all
from ..schemas.sources import fetch_source, secret
from ..schemas.spec import Spec

BLOCK_PREFIX = "block:"
# Keys that old specs lack count only once they are used, so that an upgrade does not gate every file again.
# A name that an older section has too is given with its own section.
_LATER_KEYS = {
    *("controls", "estimates", "batches", "legitimate", "sizes", "previous", "notes", "automatic", "order"),
    *("family", "offset", "calibration", "base_weight", "blank_weight", "fan_plot"),
    *("skip_rows", "record_type", "dates", "false_alarm_rate", "period"),
    *("query", "catalog", "quotes", "derive"),
    *("imputation", "plausible", "estimates.robust", "interval", "quality", "edits"),
}

SpecSource = str | Path | Spec
Data = str | Path | Sequence[str | Path] | pd.DataFrame | None


def get_spec(source: SpecSource) -> Spec:
    """Load a spec from a path, or from a Prefect block given as `block:NAME`."""
    if isinstance(source, Spec):
        return source
    if not str(source).startswith(BLOCK_PREFIX):
        return load_spec(source)
    from ..schemas.block import SurveySpec

    try:
        block: Any = SurveySpec.load(str(source).removeprefix(BLOCK_PREFIX))
    except ValueError:
        raise refuse(f"There is no spec {source!r}", "Save it with SurveySpec.from_file(PATH).save(NAME).") from None
    return parse_spec(block.toml, folder=Path(block.folder), name=block.default_name)


class Job:
    """What to run. This is not a dataclass, so that Prefect does not walk through it."""

    def __init__(
        self, spec: SpecSource, data: Data = None, out: str | Path | None = None, wave: str | None = None
    ) -> None:
        loaded = get_spec(spec)
        self.frame = data if isinstance(data, pd.DataFrame) else None
        parts = isinstance(data, list | tuple) and len(data) > 0 and all(isinstance(part, str | Path) for part in data)
        if not parts and not isinstance(data, str | Path | pd.DataFrame | None):
            raise refuse(
                f"The data are a {type(data).__name__}", "Give a path, a URL, a list of those, or a pandas DataFrame."
            )
        if isinstance(data, str) and not data.strip():
            raise refuse("The path of the data is empty", "Name a file, or leave it out to use the spec's.")
        if isinstance(data, str) and "\n" in data:
            raise refuse("The path of the data has several lines", "Give a file's path, not its content.")
        path = "" if isinstance(data, pd.DataFrame) else resolve_all(data, Path()) if data else loaded.data.path
        if not path and self.frame is None:
            raise refuse("No data file is named", "Set path under [data], or pass one.")
        output = loaded.output.model_copy(update={"dir": resolve(out or loaded.output.dir, Path())})
        if output.release and self.frame is not None:
            remedy = "Write it to a file and gate that, or take release out of the spec."
            raise refuse("The spec has a release folder, and a DataFrame has no bytes to hand over", remedy)
        self.spec = loaded.model_copy(update={"data": dataclasses.replace(loaded.data, path=path), "output": output})
        self.wave = printable(wave or (wave_of(path) if path else "frame"))
        self.store = RunStore(place(output.dir))
        self.register = Register(self.store, self.spec.name)
        self.release = ReleaseFolder(place(output.release), self.register) if output.release else None
        self.read_digest: tuple[str, str] | None = None
        self.fetched: Fetched | None = None
        self.place_in_line: int | None = None
        self.adopting = False
        self.wave_column: str | None = None
        self._others: dict[tuple[Paths, str | None], tuple[str, str | None]] = {}

    def take_place(self) -> int:
        """Enter in the register that this run has started. Of two files for one wave, the later to do so stands."""
        if self.place_in_line is None:
            reading = self.register.append([Received(wave=self.wave)])
            self.place_in_line = reading.standing.events
            self.__dict__.setdefault("reading", reading)
        return self.place_in_line

    def read(self, source: FileOptions | str) -> Fetched:
        """Read one of the spec's other files, and note the digest of these very bytes for the run's record."""
        source = FileOptions(path=source) if isinstance(source, str) else source
        return self.noted(source, fetch_source(source))

    def noted(self, source: FileOptions, fetched: Fetched) -> Fetched:
        self._others[source.path, source.query] = fetched.name, fetched.sha256
        return fetched

    def __getstate__(self) -> dict[str, Any]:
        """Workers have no use for the file's bytes."""
        return self.__dict__ | {"fetched": None}

    def fetch(self) -> Fetched:
        """Read the main file once, so that the verdict, a refusal and the release are all of the same bytes."""
        if self.fetched and not self.fetched.can_be_read:
            return self.take(fetch_source(self.spec.data))
        return self.take(self.fetched.held() if self.fetched else fetch_source(self.spec.data))

    def identify(self) -> Fetched:
        """Take the main file's digest, without holding a large one. A run of this job is then of these very bytes."""
        return self.take(self.fetched or self._digested(self.spec.data))

    def take(self, fetched: Fetched) -> Fetched:
        """Note what was read of the main file. It is refused if it was read before, and was not the same."""
        before, self.fetched, self.read_digest = self.fetched, fetched, (fetched.name, fetched.sha256)
        if before and before.sha256 != fetched.sha256:
            raise changed(fetched.name)
        return fetched

    def _digested(self, source: FileOptions) -> Fetched:
        if not is_database(source.path):
            return digest_all(source.path)
        if len(rows := run_query(str(source.path), source.query, secret, MOST_ROWS_HELD)) <= MOST_ROWS_HELD:
            return fetched_rows(source, rows)
        with self.store.scratch() as scratch, on_threads(1) as runner:
            return spool_query(source, secret, runner, scratch, keep=False)[0]

    @cached_property
    def reading(self) -> Reading:
        """The register and the ledger as this run sees them, whatever happens to them meanwhile."""
        return self.register.read()

    @property
    def decisions(self) -> list[Decision]:
        return self.reading.decisions

    @property
    def settings_sha256(self) -> str:
        """A digest of everything but the main file that can change the verdict."""
        return self.settings_with(self.decisions)

    def settings_with(self, decisions: Sequence[Decision]) -> str:
        decided = [(decision.time, decision.unit_id, decision.decision) for decision in decisions]
        settings = [self._settings, [sha256 for _, sha256 in self.other_files], decided]
        return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()

    def is_as_in(self, run: Gated) -> bool:
        """Say whether the spec and its other files are as they were in a run. Later decisions do not count."""
        return run.settings_sha256 == self.settings_with(self.decisions[: run.decisions])

    @property
    def unreadable_files(self) -> list[str]:
        return [name for name, sha256 in self.other_files if sha256 is None]

    @property
    def other_files(self) -> list[tuple[str, str | None]]:
        """The name and the digest of each other file: as the run read it, or else as it is now."""
        spec = self.spec
        plain = [spec.expectations.suite, spec.design.joint_probabilities]
        catalogs = [file.catalog for file in (spec.data, *spec.data.join, *spec.controls)]
        sources = [*spec.data.join, *(FileOptions(path=path) for path in plain if path), *spec.controls]
        sources += [FileOptions(path=path) for path in dict.fromkeys(catalogs) if path]
        for source in (source for source in sources if source.path):
            if (source.path, source.query) not in self._others:
                try:
                    sha256 = self._digested(source).sha256
                except InputError:
                    sha256 = None
                self._others[source.path, source.query] = name_of(source.path), sha256
        return [self._others[source.path, source.query] for source in sources if source.path]

    @cached_property
    def _settings(self) -> Any:
        spec = self.spec
        exclude: Any = {"output": True, "execution": True, "inbox": True, "approval": True, "data": {"path", "query"}}
        every, given = (spec.model_dump(mode="json", exclude=exclude, exclude_defaults=only) for only in (False, True))
        return _without_unused(every, given)

    def past(self, sha256: str) -> History:
        """Say what this file is to be compared with. A file that stands withdrawn is refused."""
        standing, rules = self.reading.standing, self.spec.waves
        if sha256 in standing.wave(self.wave).withdrawn:
            remedy = "Correct it, or restore it with `survdiag withdraw --undo`."
            raise refuse(f"This file was withdrawn from the wave {self.wave!r}", remedy)
        if self.adopting:  # A named baseline may be among the waves that are yet to be adopted.
            rules = dataclasses.replace(rules, baseline=None)
        return standing.history(self.wave, sha256, rules, waves_needed(rules))

    def history(self, sha256: str) -> tuple[list[StoredRun], list[str]]:
        """Return the recent runs of the `past`, and a warning for each old run that may be missing from it."""
        warnings = [
            f"The run {folder} cannot be read, and may be one of this spec's. "
            "Restore it, or move it out of the store, and then run `survdiag reconcile`."
            for folder in self.reading.standing.unread
        ]
        return list(map(self.register.run, self.past(sha256).recent)), warnings

    def released_runs(self) -> list[StoredRun]:
        """Return the released waves' runs, oldest first. Nothing is written."""
        return self.register.released_runs(self.spec.waves)

    def resolved_spec(self) -> dict[str, Any]:
        """Return the spec with every default, and without the credentials that a URL can carry."""
        return dict(_cleaned(self.spec.model_dump(mode="json")))


def _cleaned(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _cleaned(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(_cleaned, value))
    return without_credentials(value) if isinstance(value, str) else value


def _without_unused(every: Any, given: Any, section: str = "") -> Any:
    """Drop the later keys that are at their defaults, and so not among those `given`."""
    if isinstance(every, list) and isinstance(given, list):
        return [_without_unused(*pair, section) for pair in zip(every, given, strict=True)]
    if not isinstance(every, dict):
        return every
    given = given or {}
    return {
        key: _without_unused(value, given.get(key), key)
        for key, value in every.items()
        if key in given or _LATER_KEYS.isdisjoint([key, f"{section}.{key}"])
    }


def wave_of(path: Paths) -> str:
    """Name a wave after its file."""
    name = name_of(path)
    while (suffix := Path(name).suffix).lower() in (*SUFFIXES, ".gz", ".zip"):
        name = name.removesuffix(suffix)
    return name
