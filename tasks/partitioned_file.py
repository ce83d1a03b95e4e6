"""A file that was validated in partitions. The later steps treat it as they do one in memory."""

import weakref
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
import pandas as pd

from survdiag.arrays import Bools, Ints
from survdiag.design.declaration import Design
from survdiag.design.sample import Sample
from survdiag.edits.findings import EditCheck
from survdiag.formulas.cautions import cautions, examined
from survdiag.gate.constants import FITTED_UNITS
from survdiag.gate.detectors.rows import Unmatched
from survdiag.gate.finding import NO_UNITS
from survdiag.gate.waves import Wave
from survdiag.io.deriving import Derivations
from survdiag.io.reading import SurveyTable
from survdiag.partitioned.design.sample import Excerpt, PartitionedSample, bind_partitions
from survdiag.partitioned.edits import check_in_partitions
from survdiag.partitioned.frames import PartitionedFrame
from survdiag.partitioned.gate.versions import PartitionedVersion
from survdiag.partitioned.gate.waves import PartitionedWave
from survdiag.partitioned.gate.witnesses import witnesses

from ..schemas.expectations import Expectation, load_expectations
from ..schemas.spec import Spec
from .clusters import partition_runner
from .job import Job
from .partitioned_reading import read_in_partitions
from .reading import Wanted, content_of
from .validation import Plan, TablePlan, ValidatedFile


class PartitionedFile(ValidatedFile):
    """Its workers and its scratch folder last until it is closed, or else until nothing refers to it."""

    sample: PartitionedSample
    wave: PartitionedWave
    _wave_type = PartitionedWave

    def __init__(
        self,
        job: Job,
        spec: Spec,
        read: tuple[SurveyTable, PartitionedFrame, int],
        replicates: list[str],
        expectations: list[Expectation],
        held: ExitStack,
    ) -> None:
        table, self.partitions, checks = read
        super().__init__(job, spec, table, replicates, expectations, checks)
        self._close = weakref.finalize(self, held.pop_all().close)

    def close(self) -> None:
        self._close()

    def _bound(self, design: Design) -> PartitionedVersion:
        return PartitionedVersion(bind_partitions(design, self.partitions, FITTED_UNITS))

    def _groups(self, file: PartitionedVersion, by: str) -> dict[str, Ints]:  # type: ignore[override]
        """A group's rows are found in each pass."""
        if not (labels := file.cells((by,))[1]):
            return file.groups(by)  # This refuses a column that is blank throughout.
        return dict.fromkeys(labels, NO_UNITS)

    def rows_of(self, plan: Plan | TablePlan) -> int:
        return self.sample.size

    def _edits_in(self, wave: Wave) -> EditCheck | None:
        derived = Derivations.of(self.spec.data.derive).expressions
        return check_in_partitions(self.spec.edits, self.wave, derived) if self.spec.edits else None

    @cached_property
    def _unmatched(self) -> Unmatched:
        return {name: (file, partial(_without_partner, name)) for name, (file, _) in self.table.unmatched.items()}

    def _cautions(self, groups: Sequence[str]) -> list[str]:
        asked = self.spec.formulas, [part.domain for part in self.spec.parts], groups
        counts = witnesses(self.wave.file, examined(*asked))
        values = {name: pd.Series(own.index, name=name) for name, own in counts.items()}
        return cautions(values, *asked, {name: own.to_numpy() for name, own in counts.items()})


def _without_partner(name: str, sample: Sample) -> Bools:
    assert isinstance(sample, Excerpt)
    return np.asarray(sample.partition.beside["unmatched"]([name])[name], dtype=bool)


def validate_in_partitions(job: Job, rows: int) -> PartitionedFile:
    """Read the file in partitions of at most so many rows, hold each to the schema, and build the design of all."""
    with ExitStack() as held:
        scratch = held.enter_context(job.store.scratch())
        runner = held.enter_context(partition_runner(job.spec.execution, job.wave))
        expectations = load_expectations(job.spec.expectations, partial(content_of, job))
        wanted = Wanted(job.spec, expectations)
        read = read_in_partitions(job, wanted, rows, runner, scratch)
        return PartitionedFile(job, wanted.spec, read, wanted.replicates, expectations, held)
