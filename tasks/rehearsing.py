"""A rehearsal: the released waves gated again, and errors planted in the latest. The store is only read."""

import logging
import tempfile
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from survdiag.design.declaration import as_names
from survdiag.errors import InputError, counted, listed, printable
from survdiag.gate.coverage import not_checked
from survdiag.gate.finding import WEIGHT
from survdiag.gate.policy import WARNINGS_A_BLOCK
from survdiag.io.extent import require_readable
from survdiag.io.reading import Request, read_survey
from survdiag.rehearsal.accidents import in_column, of_records, published_columns
from survdiag.rehearsal.results import Limit, Rate, Rehearsal, Replay
from survdiag.rehearsal.search import Search
from survdiag.store.runs import StoredRun

from ..schemas.sources import secret
from ..schemas.spec import OutputSection, Spec
from .job import Job, SpecSource, get_spec
from .rehearsal_gate import Replayed
from .rehearsal_planting import Planted
from .rehearsal_watching import unwatched
from .rehearsal_waves import rebuilt

PROGRESS = logging.getLogger("survdiag.progress.rehearsal")
_HIGHEST_RATE = 0.5
# Where the latest wave blocks on a column by itself, that column's errors are planted in one of so many.
_LATEST = 3
_FEW_WAVES = 10


def rehearse(source: SpecSource, out: str | Path | None = None) -> Rehearsal:
    spec = get_spec(source)
    job = Job(spec.model_copy(update={"output": OutputSection(dir=spec.output.dir)}), pd.DataFrame(), out)
    rates, runs = rates_to_try(spec.gate.false_alarm_rate), job.released_runs()
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1, "blas"):
        replays, latest, gaps = _replay(job, runs, rates, Path(scratch))
        search = Search(spec.gate.false_alarm_rate, rates)
        limits = list(_limits(latest, search, spec.seed)) if latest else []
        header = _header(spec, runs, Path(scratch))
    return Rehearsal(
        name=spec.name,
        false_alarm_rate=spec.gate.false_alarm_rate,
        waves=replays,
        limits=limits,
        rates=[_at(rate, replays, search) for rate in rates] if replays else [],
        unwatched=None if header is None else unwatched(spec, header),
        cannot_tell=[*_for_want_of_waves(runs, replays, latest), *gaps, *_masked(latest), *_for_want_of(header)],
    )


def rates_to_try(rate: float) -> list[float]:
    """What can block at the higher rate can warn at the spec's own, so one detection serves all three."""
    others = (rate / WARNINGS_A_BLOCK, min(rate * WARNINGS_A_BLOCK, _HIGHEST_RATE))
    return sorted({rate, *(float(f"{other:.2g}") for other in others)})


def _replay(
    job: Job, runs: Sequence[StoredRun], rates: Sequence[float], scratch: Path
) -> tuple[list[Replay], list[Replayed], list[str]]:
    """Return each wave's verdict, the last few waves with the latest first, and what had to be left out."""
    replays, latest, gaps = [], deque[Replayed](maxlen=_LATEST), dict[str, list[str]]()
    for place, run in enumerate(runs):
        name = run.summary.wave
        PROGRESS.info("replaying %s (%d of %d)", printable(name), place + 1, len(runs))
        try:
            survey, lacking = rebuilt(job, run, runs[:place], scratch)
            latest.appendleft(Replayed(survey, rates))
        except InputError as error:
            gaps.setdefault(f"could not be replayed. {error.redacted()}", []).append(name)
            continue
        replays.append(latest[0].replay)
        if lacking:
            without = f"had to be replayed without {'; '.join(lacking)}. A run keeps only what its own spec read."
            gaps.setdefault(f"{without} To mend that, adopt the files into a new folder of runs.", []).append(name)
    sentences = [f"The wave{'s' * (len(names) > 1)} {listed(names)} {what}" for what, names in gaps.items()]
    return replays, list(latest), sentences


def _base_for(column: str, latest: Sequence[Replayed]) -> Replayed:
    """Choose the latest wave that has a past, and does not block on a column by itself."""
    clear = (wave for wave in latest if wave.wave.last and not wave.blocking[wave.rate].masks(column))
    return next((wave for wave in clear if column in wave.wave.columns), latest[0])


def _limits(latest: Sequence[Replayed], search: Search, seed: int) -> Iterator[Limit]:
    columns = published_columns(latest[0].wave)
    for place, name in enumerate(columns, 1):
        PROGRESS.info("planting errors in %s (%d of %d)", printable(name), place, len(columns))
        base = _base_for(name, latest)
        for accident in in_column(base.wave, name, base.rows_blamed(name)):
            yield search.limit(accident, partial(Planted, base, name), base.wave.name)
    PROGRESS.info("planting copies and lost cells")
    base = _base_for(WEIGHT, latest)
    for accident in of_records(base.wave, seed):
        yield search.limit(accident, partial(Planted, base, WEIGHT), base.wave.name)


def _at(rate: float, replays: Sequence[Replay], search: Search) -> Rate:
    compared = [replay for replay in replays if not replay.first]
    blocked = [replay.wave for replay in compared if replay.blocking[rate]]
    decisions = sum(replay.blocking[rate] for replay in compared)
    return Rate(rate, blocked, decisions, search.stopped[rate], search.planted)


def _header(spec: Spec, runs: Sequence[StoredRun], scratch: Path) -> list[str] | None:
    """An older run did not record its file's columns. Then that file, or the spec's own, may still be there."""
    if runs and (basis := runs[-1].summary.basis) and basis.columns:
        return basis.columns
    for path in filter(None, [*(run.summary.spec["data"]["path"] for run in runs[-1:]), spec.data.path]):
        with suppress(InputError):
            if names := _header_of(Job(spec.model_copy(update={"output": OutputSection()}), path, scratch)):
                return names
    return None


def _header_of(job: Job) -> list[str]:
    """The rows are not validated, since those of several waves, yet to be adopted, would be refused."""
    require_readable(job.spec.data, secret, "", list(job.spec.roles()))
    joins = [(file, as_names(file.on)) for file in job.spec.data.join]
    return read_survey(job.spec.data, Request(job.spec.roles()), joins, job.fetch(), fetch=job.read).names


def _for_want_of(header: Sequence[str] | None) -> Iterator[str]:
    if header is None:
        yield "Which columns nothing watches: no run recorded its file's columns, and the spec's file cannot be read."


def _for_want_of_waves(
    runs: Sequence[StoredRun], replays: Sequence[Replay], latest: Sequence[Replayed]
) -> Iterator[str]:
    compared, remedy = sum(not replay.first for replay in replays), "`survdiag adopt` makes past waves history."
    if not latest:
        why = "no released wave could be replayed." if runs else f"no wave is released yet. {remedy}"
        yield f"How often the gate would block, and how large an error gets through: {why}"
    elif not compared:
        yield f"How often the gate would block: only one wave is released, with none to compare it with. {remedy}"
        yield (
            "What it will stop from the next wave on. The limits here are those of a first wave, in which it cannot "
            f"check for {listed(not_checked(latest[0].wave), 10)}."
        )
    elif compared < _FEW_WAVES:
        yield f"The exact share of waves that will block: {counted(compared, 'wave')} with a past can only hint at it."


def _masked(latest: Sequence[Replayed]) -> Iterator[str]:
    columns = published_columns(latest[0].wave) if latest else []
    bases = {name: _base_for(name, latest) for name in columns}
    if masked := [name for name, base in bases.items() if base.blocking[base.rate].masks(name)]:
        yield (
            f"The true limits of {listed(masked)}. The latest waves block there by themselves, and only a new finding "
            "counts as stopping a planted error, so the limits given may be too high."
        )
