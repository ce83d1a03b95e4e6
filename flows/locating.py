"""The store, the runs and the release folder that a command's argument stands for."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from survdiag.errors import StoreError, listed, nearest, refuse
from survdiag.gate.reviews import Decision
from survdiag.io.opening import is_url
from survdiag.store.changing import enter_decisions
from survdiag.store.entering import gated
from survdiag.store.events import Gated
from survdiag.store.places import exists, is_remote, place, reaching
from survdiag.store.register import Register
from survdiag.store.release import ReleaseFolder
from survdiag.store.runs import SUMMARY, RunStore, StoredRun
from survdiag.store.standing import Standing

from ..schemas.loading import resolve
from ..schemas.spec import Spec
from ..tasks.job import BLOCK_PREFIX, Job, get_spec

NOT_HANDED_OVER = "The wave {} stands released, but the store has no copy of its file. Gate that again to hand it over."
OUTDATED = "The spec or one of its other files has changed since {} passed. Gate that again before it is published."


class _Found(NamedTuple):
    register: Register
    standing: Standing
    run: Gated

    @property
    def stored(self) -> StoredRun:
        return self.register.run(self.run)


@dataclass(frozen=True)
class Place:
    """A store, given as itself, by a `spec` or by one `run` in it."""

    given: str
    store: RunStore
    spec: Spec | None = None
    run: StoredRun | None = None

    @classmethod
    def of(cls, given: str, out: str | Path | None = None) -> "Place":
        if not given.startswith(BLOCK_PREFIX):
            with reaching(path := place(given).absolute()):
                if exists(path / SUMMARY):
                    return cls(given, RunStore(path.parent.parent), run=StoredRun(path))
                if is_remote(path) or path.is_dir():
                    return cls(given, RunStore(path))
                if not exists(path):
                    raise refuse(f"{given!r} does not exist", "Give a spec, the folder of a run, or a folder of runs.")
        spec = get_spec(given)
        return cls(given, RunStore(place(resolve(out or spec.output.dir, Path()))), spec)

    @property
    def name(self) -> str | None:
        return self.spec.name if self.spec else self.run.summary.name if self.run else None

    @cached_property
    def job(self) -> Job | None:
        """The spec's orders, to compare runs with. Its main file is never read."""
        return Job(self.spec, "any", str(self.store.root)) if self.spec else None

    def register(self, name: str) -> Register:
        return Register(self.store, name)

    @cached_property
    def registers(self) -> list[Register]:
        names = [self.name] if self.name else dict.fromkeys(run.summary.name for run in self.store.runs())
        return list(map(self.register, names))

    def _assessed(self, wave: str | None) -> list[_Found]:
        """Return the assessed runs that still matter, oldest first."""
        standings = [(register, register.open().standing) for register in self.registers]
        found = [_Found(*pair, run) for pair in standings for run in pair[1].runs() if run.assessed]
        if wave is not None and found and wave not in (waves := [each.run.wave for each in found]):
            raise refuse(f"There is no run of the wave {wave!r}", nearest(wave, waves))
        if not found:
            raise self._no_run()
        chosen = (each for each in found if wave in (None, each.run.wave))
        return sorted(chosen, key=lambda each: each.run.place if self.name else each.run.run)

    def _no_run(self) -> Exception:
        return refuse(f"{self.given!r} leads to no such assessed run", "Run the gate first, and use the same --out.")

    def latest(self, wave: str | None) -> StoredRun:
        if self.run is None:
            return self._assessed(wave)[-1].stored
        if wave not in (None, self.run.summary.wave):
            raise refuse(f"There is no run of the wave {wave!r}", nearest(str(wave), [self.run.summary.wave]))
        if self.run.summary.profile is None:
            raise self._no_run()
        return self.run

    def run_with_id(self, run_id: str) -> StoredRun:
        for run in (StoredRun(folder) for folder in self.store.folders() if folder.name == run_id):
            if self.name in (None, run.summary.name) and run.summary.profile:
                return run
        raise self._no_run()

    def awaiting_review(self, wave: str | None) -> StoredRun:
        """Choose the run that an acceptance is meant for: the one blocked wave's, or else the latest. Never guess."""
        if self.run:
            return self.latest(wave)
        found = self._assessed(wave)
        meant = [
            each
            for each in {(each.register.spec, each.run.wave): each for each in found}.values()
            if not each.run.passed or (each is found[-1] and each.stored.summary.verdict == "warn")
            if not each.standing.is_withdrawn(each.run)
        ]
        if len(meant) > 1:
            waves = list(dict.fromkeys(repr(each.run.wave) for each in meant))
            if len(waves) < len(meant):
                raise refuse("Several specs in this store have open findings", "Name the spec, or the run's folder.")
            raise refuse(
                f"The waves {listed(waves)} all have open findings", "Name one with --wave, or its run's folder."
            )
        return (meant or found)[-1].stored

    def to_withdraw(self, wave: str | None, *, undo: bool) -> tuple[Register, Gated]:
        """Choose the run to withdraw or to restore. For a wave, none is opened, since it may be damaged."""
        if self.run:
            register = self.registers[0]
            standing, run = register.open().standing, gated(self.latest(wave), 0, (), ())
        elif wave is None:
            raise refuse("No run is named", "Give its folder, or add --wave.")
        else:
            found = self._assessed(wave)
            if len({each.register.spec for each in found}) > 1:
                raise refuse("Several specs in this store have that wave", "Name the spec, or the run's folder.")
            register, standing, last = found[-1]
            run = standing.wave(wave).claimant or last
            if undo and not standing.is_withdrawn(run):
                run = next((each.run for each in found[::-1] if standing.is_withdrawn(each.run)), run)
        if standing.is_withdrawn(run) != undo:
            state = "is not withdrawn" if undo else "is withdrawn already"
            raise refuse(f"The run {run.run} of the wave {run.wave!r} {state}", "`survdiag history` lists the runs.")
        return register, run

    def decide(self, decisions: Sequence[Decision]) -> list[str]:
        """Record one spec's decisions, all or none, and say what they do to its releases."""
        if not decisions:
            return []
        register, unknown = self.register(decisions[0].spec), list[str]()

        def release_of(run: Gated) -> ReleaseFolder | None:
            try:
                return self.release_folder(register, run)
            except StoreError as error:
                unknown.append(f"{error} Run `survdiag reconcile` on the spec, to bring its release folder into step.")
                return None

        effect = enter_decisions(register, decisions, release_of)
        resumed = filter(None, map(register.read().standing.released, effect.resumed)) if effect.resumed else ()
        outdated = [run.wave for run in resumed if self.job and not self.job.is_as_in(run)]
        return [
            *(f"The wave {wave} is no longer released." for wave in effect.ended),
            *(f"The wave {wave} stands released again." for wave in effect.resumed if wave not in effect.lost),
            *map(OUTDATED.format, outdated),
            *map(NOT_HANDED_OVER.format, effect.lost),
            *unknown[:1],
        ]

    def release_folder(self, register: Register, run: Gated | None = None) -> ReleaseFolder | None:
        """Return the folder that the spec names now. Without a spec, return the one that a run was handed to."""
        root = self.spec.output.release if self.spec else run and self._recorded_release(register.run(run))
        return ReleaseFolder(place(root), register, self.job.is_as_in if self.job else None) if root else None

    def _recorded_release(self, run: StoredRun) -> str | None:
        """A copy of a store must never act on the original's release folder, but may have been copied with its own."""
        output, root = run.summary.spec["output"], self.store.root
        store, release = output["dir"], output.get("release")
        if not release or place(store) == root:
            return release or None
        if not (is_remote(root) or is_url(store) or is_url(release)):
            with suppress(ValueError):
                beside = (root / os.path.relpath(release, store)).resolve()
                if Path(store).resolve() == root.resolve():
                    return str(release)
                if beside != Path(release).resolve() and beside.is_dir():
                    return str(beside)
        raise StoreError("The store has moved since that wave was released.")
