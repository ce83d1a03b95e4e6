"""Making published waves the history, all of them or none."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from survdiag.design.declaration import as_names
from survdiag.errors import InputError, Problem, StoreError, SurvdiagError, listed, refuse
from survdiag.io.opening import natural_key
from survdiag.io.source import header_key
from survdiag.store.events import Event, Gated, Ordered, Received
from survdiag.store.register import Reading, Register
from survdiag.store.runs import StoredRun, discard

from ..schemas.spec import Spec
from ..tasks.job import Job
from ..tasks.publishing import Run, register_event
from ..tasks.stacks import waves_in
from .local import run_locally
from .pipeline import PROGRESS


@dataclass(frozen=True)
class Adoption:
    """The new runs, the waves that stood released with the same records already, and the whole history."""

    runs: Sequence[StoredRun]
    unchanged: Sequence[str]
    order: Sequence[str]


def adopt(spec: Spec, files: Sequence[str], wave_column: str | None = None, out: str | None = None) -> Adoption:
    """Gate each wave against those before it, and enter them all as released, whatever their verdicts."""
    jobs = [job for file in files for job in _jobs(spec, file, wave_column, out)]
    if spec.waves.order == "name":
        jobs.sort(key=lambda job: natural_key(job.wave))
    waves = [job.wave for job in jobs]
    if twice := [repr(wave) for wave in dict.fromkeys(waves) if waves.count(wave) > 1]:
        remedy = "Each wave must be in one file." if wave_column else "A wave is named after its file, so rename them."
        raise refuse(f"More than one file holds the wave {listed(twice)}", remedy)
    register = jobs[0].register
    # With a register in place, runs that a kill leaves behind are never taken for an old store's.
    start = register.append(())
    others = [wave for wave in start.standing.waves if wave not in waves]
    events: list[Event] = [Received(wave=wave) for wave in waves]
    events.append(Ordered(waves=tuple(heapq.merge(others, waves, key=natural_key))))
    reading, stored, unchanged = start.after(events), list[StoredRun](), list[str]()
    try:
        for place in range(start.standing.events + 1, start.standing.events + len(waves) + 1):
            job = jobs.pop(0)  # Each holds its wave's rows.
            event = _gate(job, reading, place, stored)
            if present := start.standing.released(job.wave):
                _require_same(present, event)
                discard(stored.pop().folder)
                unchanged.append(job.wave)
            else:
                reading = reading.after([event])
        _enter(register, start, reading.unwritten, waves)
    except BaseException:
        with suppress(StoreError):
            entered = {run.run for run in register.read().standing.runs()}
            for run in (run for run in stored if run.folder.name not in entered):
                discard(run.folder)
        raise
    return Adoption(stored, unchanged, [run.wave for run in reading.standing.series(spec.waves)])


def _enter(register: Register, start: Reading, events: Sequence[Event], waves: Sequence[str]) -> None:
    """Add the events as one entry, unless somebody has gated or withdrawn one of these waves since the start."""
    while True:
        now = register.read()
        if any(now.standing.wave(wave) != start.standing.wave(wave) for wave in waves):
            raise StoreError("One of the waves changed in the register meanwhile. Nothing was adopted. Try again.")
        if register.append_to(now.after(events)):
            return


def _jobs(spec: Spec, file: str, wave_column: str | None, out: str | None) -> Iterator[Job]:
    whole = Job(spec, file, out)
    if wave_column is None:
        yield whole
        return
    if header_key(wave_column) in map(header_key, as_names(spec.data.unit_id)):
        remedy = "Take it out of unit_id. An id need only be unique within a wave, and links a unit to its past."
        raise refuse("the wave column is part of the unit's id", remedy, wave_column)
    for wave, rows in waves_in(whole, wave_column).items():
        job = Job(spec, file, out, wave)
        job.fetched, job.wave_column = rows, header_key(wave_column)
        yield job


def _gate(job: Job, reading: Reading, place: int, stored: list[StoredRun]) -> Gated:
    """Gate a wave as if the waves before it had been entered. Its run is stored, and counts for nothing yet."""
    job.adopting, job.reading, job.place_in_line = True, reading, place
    PROGRESS.info("%s: gating", job.wave)
    (run,) = run_locally([job])
    stored.append(StoredRun(run.folder))
    _require_assessed(run)
    return register_event(job, stored[-1])


def _require_assessed(run: Run) -> None:
    wave, causes = run.record.wave, run.private_errors
    if run.record.status == "error":
        raise SurvdiagError("\n".join([f"The gate broke on the wave {wave!r}. Nothing was adopted.", *causes]))
    if run.record.status == "refused":
        error = refuse(f"The wave {wave!r} does not fit the spec", "Nothing was adopted.")
        raise InputError(*error.problems, *run.problems or [Problem(run.record.headline.rstrip("."), "")])


def _require_same(present: Gated, new: Gated) -> None:
    if present.sha256 != new.sha256 and present.records_sha256 != new.records_sha256:
        remedy = "Nothing was adopted. Leave that wave out, or withdraw it first."
        raise refuse(f"The wave {new.wave!r} stands released already, with other records", remedy)
