"""The scores of all units, worked out once and kept beside the partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...gate.scores import Scores, Scoring
from ...gate.waves import Wave
from ..design.sample import Excerpt, PartitionedSample
from ..frames import Loader, PartitionedFrame
from ..scratch import Scratch

_BESIDE = "scores"
_NUMBERS = [field.name for field in fields(Scores)]


@dataclass(frozen=True)
class StoredScores:
    """`counts` has each column's odd values and their peers, in the whole file."""

    counts: Mapping[str, Ints]

    def of(self, excerpt: Excerpt, name: str) -> Scores:
        columns = [f"{kind}:{name}" for kind in (*_NUMBERS, "odd")]
        stored = excerpt.partition.beside[_BESIDE](columns)
        *numbers, odd = (stored[column].to_numpy() for column in columns)
        return Scores(*numbers).settled(odd, self.counts[name])


def with_scores(wave: Wave, scorings: Sequence[Scoring]) -> tuple[PartitionedSample, StoredScores]:
    sample = wave.sample
    assert isinstance(sample, PartitionedSample)
    if not scorings:
        return sample, StoredScores({})
    parts, counts = wave.gather(partial(_stored, scorings, sample.file.scratch.within()), "scoring")
    scores = PartitionedFrame.of(parts, sample.file.runner, sample.file.scratch)
    return sample.with_file(sample.file.with_beside(_BESIDE, scores)), StoredScores(counts)


def _stored(
    scorings: Sequence[Scoring], folder: Scratch, wave: Wave
) -> tuple[list[tuple[int, Loader]], dict[str, Ints]]:
    assert isinstance(wave.sample, Excerpt)
    columns, counts = dict[str, np.ndarray](), {}
    for scoring in scorings:
        scores, odd, counts[scoring.name] = scoring.applied(wave)
        own = {kind: getattr(scores, kind) for kind in _NUMBERS} | {"odd": odd}
        columns |= {f"{kind}:{scoring.name}": values for kind, values in own.items()}
    stored = folder.file(wave.sample.partition.number).write(pd.DataFrame(columns, copy=False))
    return [(len(wave.sample.weight), stored)], counts
