"""The wave of a file in partitions. The driver decides what concerns the whole, and each part is seen under that."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Bools, Ints
from ...design.sample import Sample
from ...gate.expectation import Predictor
from ...gate.panel import Link
from ...gate.released import ReleasedWave
from ...gate.versions import Version, among
from ...gate.waves import Columns, Wave
from ..design.sample import Excerpt, PartitionedSample
from ..frames import PartitionedFrame
from . import linking
from .versions import PartitionedVersion

_DECIDED = ("columns", "codes", "in_common", "linked", "ordered", "correlations", "predictors", "fitted_rows")


@dataclass(frozen=True, eq=False)
class PartitionedWave(Wave):
    """`pasts` name the tables beside the partitions that hold each unit's row in the linked waves."""

    file: PartitionedVersion
    pasts: Sequence[str] = ()

    @property
    def sample(self) -> PartitionedSample:
        return self.file.sample

    def after(self, released: Sequence[ReleasedWave]) -> "PartitionedWave":
        wave, file, pasts = replace(self, released=released), self.sample.file, []
        for earlier in wave.linked_waves:
            assert isinstance(earlier, PartitionedVersion)
            pasts.append(name := f"past {secrets.token_hex(4)}")
            file = file.with_beside(name, linking.partners(self.sample, earlier.sample))
        return replace(wave, file=PartitionedVersion(self.sample.with_file(file)), pasts=pasts) if pasts else wave

    @cached_property
    def fitted_on(self) -> Bools:
        return np.ones(len(self.sample.weight), dtype=bool)

    @property
    def fitted_rows(self) -> Ints:
        return self.sample.positions

    @cached_property
    def links(self) -> list[Link]:
        return _links(self.sample, self.pasts)

    def _viewer(self, decided: Sequence[str] | None) -> Callable[[Sample], Wave]:
        for name in self.numbers if decided is None else ():
            self.predictor(name)
        settings = {
            name: getattr(self, name) for name in ("published", "rules", "name", "batches", "reopened", "pasts")
        }
        return partial(
            _Part.of, settings, {name: getattr(self, name) for name in (_DECIDED if decided is None else decided)}
        )

    def mapped(self, work: Callable[[Wave], pd.DataFrame], doing: str) -> PartitionedFrame:
        return self.sample.mapped(self.lifted(work), doing)

    def in_last_wave(self, describe: Callable[[Wave], Columns]) -> tuple[Sample, Callable[[Sample], Columns]]:
        last, name = self.linked_waves[0].sample, f"now {secrets.token_hex(4)}"
        assert isinstance(last, PartitionedSample)
        now = linking.placed(last.file, self.mapped, partial(_described, describe, self.pasts[0]))
        return last.with_file(last.file.with_beside(name, now)), partial(_columns, name)


def _beside(sample: Sample, name: str) -> pd.DataFrame:
    assert isinstance(sample, Excerpt)
    return sample.partition.beside[name](None)


def _links(sample: Sample, pasts: Sequence[str]) -> list[Link]:
    return [linking.link_in(_beside(sample, name)) for name in pasts]


def _described(describe: Callable[[Wave], Columns], past: str, part: Wave) -> pd.DataFrame:
    return linking.for_the_earlier(_beside(part.sample, past), pd.DataFrame(dict(describe(part))))


def _columns(name: str, sample: Sample) -> Columns:
    return {str(key): column.to_numpy() for key, column in _beside(sample, name).items()}


class _Undecided:
    """Stands where a part would otherwise work out from its own rows what must be the same in all."""

    def __get__(self, part: object, owner: type | None = None) -> Any:
        if part is not None:
            raise LookupError("A pass needs something that has not been decided for the whole file.")


@dataclass(frozen=True, eq=False)
class _Part(Wave):
    """A partition, or some rows that were fetched, with all that was `decided` from the whole file."""

    pasts: Sequence[str] = ()
    decided: Mapping[str, Any] = field(default_factory=dict)

    columns = codes = in_common = linked = ordered = correlations = predictors = statistics = content = _Undecided()

    @classmethod
    def of(cls, settings: Mapping[str, Any], decided: Mapping[str, Any], sample: Sample) -> "_Part":
        part = cls(Version(sample), **settings, decided=decided)
        vars(part).update(decided)
        return part

    def _viewer(self, decided: Sequence[str] | None) -> Callable[[Sample], Wave]:
        def part(sample: Sample) -> Wave:
            vars(other := replace(self, file=Version(sample))).update(self.decided)
            return other

        return part

    def predictor(self, name: str) -> Predictor | None:
        found: Predictor | None = self.predictors[name]
        return found

    @cached_property
    def fitted_on(self) -> Bools:
        marks = np.zeros(len(self.sample.weight), dtype=bool)
        marks[among(self.sample.positions, self.decided["fitted_rows"])[1]] = True
        return marks

    @cached_property
    def links(self) -> list[Link]:
        return _links(self.sample, self.pasts)
