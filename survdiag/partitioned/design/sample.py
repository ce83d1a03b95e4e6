"""The driver's handle on a design that is bound to a file in partitions."""

import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...columns import crossed_codes
from ...design.declaration import Design
from ...design.sample import psu_labels
from ...errors import InputError, require_columns
from ...merging import merge
from ..frames import Loader, Partition, PartitionedFrame
from . import calibration, replication
from .binding import Domains, Outline, outline
from .distinct import Distinct
from .excerpt import By, Change, Excerpt
from .horvitz_thompson import DoubleSum
from .pairs import Pairs
from .schemes import pairs_of
from .variances import Method, Variances

Result = TypeVar("Result")

COUNT = "rows in the file"

__all__ = ["COUNT", "Excerpt", "PartitionedSample", "bind_partitions"]


@dataclass(eq=False)
class _Fetched:
    """The rows that have come to the driver. All versions of a sample share them."""

    rows: Partition
    lock: threading.Lock = field(default_factory=threading.Lock)

    def take(self, file: PartitionedFrame, rows: Ints) -> Partition:
        """The rows are ascending and distinct."""
        with self.lock:
            if len(lacking := np.delete(rows, self.rows.find(rows)[0])):
                more = file.take(lacking)
                self.rows = Partition.joined([self.rows, more]) if len(self.rows.rows) else more
            return self.rows.taken(self.rows.find(rows)[1])


@dataclass(eq=False)
class _Joint:
    """The joint probabilities, or why there are none. They take a pass or two, so they are found once, if at all."""

    find: Callable[[], Pairs]
    found: Pairs | InputError | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self) -> Pairs:
        with self.lock:
            try:
                self.found = self.found or self.find()
            except InputError as error:
                self.found = error
        if isinstance(self.found, InputError):
            raise InputError(*self.found.problems)
        return self.found


@dataclass(eq=False)
class _Levels:
    """The crossings that are known in one version of a sample."""

    found: dict[By, pd.DataFrame] = field(default_factory=dict)
    labels: dict[By, list[str]] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartitionedSample(Excerpt):
    """Its own rows are the hash sample, or those that it was asked to hold. Its passes are over the whole file."""

    file: PartitionedFrame
    _psus: Loader | None
    _fetched: _Fetched
    _levels: _Levels
    _joint: _Joint

    @property
    def opener(self) -> Callable[[Partition], Excerpt]:
        """A plain function that makes an excerpt of a partition. It knows the levels that are known now."""
        return partial(self.binding.excerpt, self._levels.labels.copy())

    @property
    def variances(self) -> Variances:
        return Variances(self.binding.method, self.file)

    @property
    def pairs(self) -> Pairs:
        """The joint probabilities. They are refused where `Sample.joint` is."""
        return self._joint()

    def each(self, work: Callable[[Excerpt], Result], doing: str) -> Iterator[Result]:
        return self.file.each(partial(_on_excerpt, self.opener, work), doing)

    def gather(self, work: Callable[[Excerpt], Result], doing: str) -> Result:
        return reduce(merge, self.each(work, doing))

    def mapped(self, work: Callable[[Excerpt], pd.DataFrame], doing: str) -> PartitionedFrame:
        return self.file.mapped(partial(_on_excerpt, self.opener, work), doing)

    def holding(self, rows: Ints) -> tuple["PartitionedSample", Ints]:
        distinct, places = np.unique(np.asarray(rows, dtype=np.intp), return_inverse=True)
        return self._with_rows(self.opener(self._fetched.take(self.file, distinct))), places

    def levels(self, *crossings: By) -> list[pd.DataFrame]:
        """List each crossing's combinations, blanks too, as they first appear, with their rows' number as `COUNT`."""
        known = self._levels
        require_columns({name: None for by in crossings for name in by}, self.frame.columns)
        with known.lock:
            if lacking := [by for by in dict.fromkeys(crossings) if by and by not in known.found]:
                for by, found in self.gather(partial(_levels, lacking), "finding levels").items():
                    known.labels[by] = crossed_codes(found.values, by)[1]
                    known.found[by] = found.values.assign(**{COUNT: found.count})
        return [known.found[by] if by else pd.DataFrame({COUNT: [self.size]}) for by in crossings]

    def cells(self, by: By) -> tuple[Ints, list[str]]:
        if by not in self.labels:
            self.levels(by)
        return super().cells(by)

    def changed(self, change: Change, columns: Iterable[str]) -> "PartitionedSample":
        """Apply a change to every excerpt as it is loaded. It is a plain function, and alters only these columns."""
        before, altered = self._levels.labels.copy(), set(columns)
        found = {by: own for by, own in self._levels.found.copy().items() if by in before and not altered & set(by)}
        levels = _Levels(found, {by: before[by] for by in found})
        binding = replace(self.binding, changes=(*self.binding.changes, (change, before)))
        own = change(self)
        return replace(self, frame=own.frame, weight=own.weight, binding=binding, labels=levels.labels, _levels=levels)

    def with_file(self, file: PartitionedFrame) -> "PartitionedSample":
        """Swap in the same partitions, with more tables beside them."""
        given = {partition.number: partition.beside for partition in file.partitions}
        partitions = [replace(own, beside={**own.beside, **given[own.number]}) for own in self.file.partitions]
        file = replace(file, partitions=partitions)
        rows = file.take(self.positions)
        return replace(self._with_rows(self.opener(rows)), file=file, _fetched=_Fetched(rows))

    def psu_names(self, numbers: Ints) -> list[str]:
        assert self._psus is not None
        return psu_labels(self.design, self._psus(None), numbers)

    def _assumption(self) -> str:
        return self.pairs.assumption

    def _negative_replicate_weights(self) -> int:
        assert isinstance(self.binding.method, replication.FromTheFile)
        return self.binding.method.negative_weights(self.file)

    def _with_rows(self, excerpt: Excerpt) -> "PartitionedSample":
        return replace(self, frame=excerpt.frame, weight=excerpt.weight, stages=excerpt.stages, bound=excerpt.bound)


def _on_excerpt(opener: Callable[[Partition], Excerpt], work: Callable[[Excerpt], Result], part: Partition) -> Result:
    return work(opener(part))


def _levels(crossings: list[By], excerpt: Excerpt) -> dict[By, Distinct]:
    return {by: Distinct.of(excerpt.frame, by, excerpt.positions)[0] for by in crossings}


def bind_partitions(
    design: Design, file: PartitionedFrame, fitted_units: int, *, unchecked_domains: Domains | None = None
) -> PartitionedSample:
    """Build a design on all rows of a file, with the refusals of `bind`.

    The hash sample is that of a wave which is fitted on `fitted_units`. With 0 there is none, which serves estimates.
    The rules for single rows are taken as checked, unless the `unchecked_domains` that need weights are given.
    """
    found = outline(design, file, fitted_units, unchecked_domains)
    file, joint, psus = found.file, _Joint(partial(pairs_of, found.binding, found.file)), None
    binding = replace(found.binding, method=_method(found, joint, at_once=fitted_units > 0))
    if design.sampling is not None or design.joint_probabilities is not None:
        joint()  # A stated scheme that does not fit the data is refused here, not skipped later.
    if (psu := found.stages[0].cluster) is not None:
        named = found.combinations.values.take(np.unique(psu, return_index=True)[1])
        psus = file.scratch.within().file("psus").write(named)
    rows, levels = file.take(found.sampled) if fitted_units else found.empty, _Levels()
    own = binding.excerpt(levels.labels, rows)
    given: dict[str, Any] = {each.name: getattr(own, each.name) for each in fields(own) if each.init}
    return PartitionedSample(**given, file=file, _psus=psus, _fetched=_Fetched(rows), _levels=levels, _joint=joint)


def _method(found: Outline, joint: _Joint, *, at_once: bool) -> Method:
    """Unless they are checked `at_once`, the file's replicate weights are when they first give a variance."""
    design = found.binding.design
    if design.variance == "horvitz_thompson":
        return DoubleSum.of(found, joint())
    if found.replicate_columns:
        method = replication.FromTheFile.of(found)
        return method.checked(found.file) if at_once else method
    if design.is_replicated:
        return replication.Built.of(found)
    return calibration.Residuals.of(found) if design.is_calibrated else found.binding.method
