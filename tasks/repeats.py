"""An old file that is sent again. The register knows every released file's digests, so no old run is opened for it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from survdiag.columns import as_text
from survdiag.design.sample import Sample
from survdiag.gate.constants import MOST_DISTINCT, NEARLY_ALL
from survdiag.gate.detectors.facts import repeated_wave
from survdiag.gate.finding import Finding
from survdiag.gate.released import ReleasedWave
from survdiag.merging import Top
from survdiag.store.history import file_of
from survdiag.store.runs import VALUES, StoredRun

from .validation import ValidatedFile


def sent_again(survey: ValidatedFile) -> Iterator[Finding]:
    """Look beyond the recent waves too, and among the files that were released under this wave's own name."""
    job, wave, sha256 = survey.job, survey.wave, survey.digests[0]
    standing, digests = job.reading.standing, {sha256, wave.digest}
    candidates = {name for digest in digests for name in standing.waves.that_may_hold(digest)} - {wave.name}
    past = filter(None, (standing.baseline(name) for name in job.past(sha256).released if name in candidates))
    names = [run.wave for run in past if digests & {run.sha256, run.records_sha256}]
    # Where one name serves every wave, an old file would pass as it once did, and replace the newest.
    if (present := standing.released(wave.name)) and not digests & {present.sha256, present.records_sha256}:
        passes = standing.wave(wave.name).passes.values()
        earlier = [run for run in passes if digests & {run.sha256, run.records_sha256}]
        if earlier and not _corrects(job.register.run(present), survey):
            names.append(f"{wave.name} of {earlier[-1].created[:10]}, which another file has replaced")
    return repeated_wave(replace(wave, released=[ReleasedWave(names[-1], [sha256])]) if names else wave, sha256)


def _corrects(run: StoredRun, survey: ValidatedFile) -> bool:
    """Say whether a run holds nearly all of this file's records. To go back on a correction is no accident."""
    if not (columns := [name for name in next(run.blocks(VALUES)).columns[1:] if name in survey.sample.frame]):
        return False
    samples = survey.sample, file_of(run, survey.sample).sample
    ours, theirs = (sample.gather(partial(_hashed, columns), "comparing with the released file") for sample in samples)
    # Of very many records, those with the greatest hashes stand for all.
    compared = ours.values[ours.values >= theirs.values[-1]] if len(theirs.values) == theirs.count else ours.values
    return bool(len(compared) and np.isin(compared, theirs.values).mean() >= NEARLY_ALL)


def _hashed(columns: Sequence[str], sample: Sample) -> Top:
    hashes = pd.util.hash_pandas_object(sample.frame[list(columns)].apply(as_text), index=False)
    return Top.of(MOST_DISTINCT, np.asarray(hashes, dtype=np.float64), sample.positions)
