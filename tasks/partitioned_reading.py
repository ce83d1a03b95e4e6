"""The first step for a file in partitions: read, joined, derived and validated, all by the workers."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from survdiag.edits.rules import naming_rules
from survdiag.errors import InputError, ReadError, StoreError
from survdiag.io.partitioned_reading import SplitSurvey
from survdiag.io.partitioned_sources import Source, Workplace
from survdiag.io.reading import SourceFile, SurveyTable, names_sought, open_source, read_survey
from survdiag.partitioned.frames import PartitionedFrame
from survdiag.partitioned.running import Runner
from survdiag.partitioned.scratch import Scratch

from ..schemas.sources import secret
from .job import Job
from .partitioned_validation_conditions import require_by_row
from .reading import Wanted


def read_in_partitions(
    job: Job, wanted: Wanted, rows: int, runner: Runner, scratch: Scratch
) -> tuple[SurveyTable, PartitionedFrame, int]:
    """Return the table with no rows, its partitions, and the number of checks passed.

    With a release folder, `job.fetched` is then a copy in the scratch folder, which must last until it is published.
    """
    from .partitioned_validation import validate_partitions

    at, known = Workplace(rows, runner, scratch), job.fetched
    try:
        survey = _read(job, wanted, at).derived(wanted.derivations, job.spec.data.missing_codes, at)
    except (ReadError, StoreError):
        job.fetched = known  # The next try may find the source as it is then.
        raise
    job.fetched = job.fetched if job.release else None
    try:
        checks = validate_partitions(survey, wanted, at)
    except InputError as error:
        problems = naming_rules(error.problems, job.spec.edits, list(survey.table.frame))
        raise InputError(*problems, *wanted.problems.found) from None
    wanted.problems.raise_any()
    # Words can still stand among numbers where only a derived column uses them.
    empty = survey.table.frame
    empty = empty.astype({name: np.float64 for name, kind in empty.dtypes.items() if kind == np.dtype(object)})
    require_by_row(wanted, empty, file := survey.partitions(at, words=False))
    return replace(survey.table, frame=empty), file, checks


def _read(job: Job, wanted: Wanted, at: Workplace) -> SplitSurvey:
    request, joins, data = wanted.request(), wanted.joins, job.spec.data
    if job.frame is not None:
        return _cut_up(SplitSurvey.cut(read_survey(job.frame, request, joins, fetch=job.read), at), ["The DataFrame"])
    sought, sources = names_sought(request, joins), list[Source]()
    if job.fetched and (job.fetched.opened or job.fetched.table is not None):
        files = [open_source(data, sought, job.read, job.fetched)]
        job.fetch()
    else:
        sources.append(Source.digested(data, secret, at, keep=job.release is not None))
        job.take(sources[0].fetched)
        files = [_opened(sources[0], sought, job, at)]
    for options, _ in joins:
        sources.append(source := Source.digested(options, secret, at, keep=False))
        job.noted(options, source.fetched)
        files.append(_opened(source, sought, job, at))
    survey = SplitSurvey.read(files, request, joins, at)
    for source in sources:
        source.require_unchanged(at)
    return _cut_up(survey, [repr(file.name) for file in files[:1] if file.in_pieces is None])


def _opened(source: Source, sought: Collection[str], job: Job, at: Workplace) -> SourceFile:
    return source.opened(sought, at) or open_source(source.options, sought, job.read, source.fetched)


def _cut_up(survey: SplitSurvey, names: Collection[str]) -> SplitSurvey:
    only = "Only Parquet, delimited text and queries are read in partitions."
    notes = [*survey.table.notes, *(f"{name} was read whole, and then cut up. {only}" for name in names)]
    return replace(survey, table=replace(survey.table, notes=notes))
