"""A design bound to all rows of a frame. Models and domains share one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of
from ..columns import ID_SEPARATOR, as_numbers, as_text, crossed_codes, unit_ids
from ..errors import counted, listed, refuse, require_columns
from ..formulas.expressions import holds, parse_condition
from ..merging import Range
from .calibration import Calibrated, margins_of
from .declaration import Design, as_names
from .imputations import Imputations
from .joint import HorvitzThompson, JointProbabilities
from .layouts import located, split
from .linearization import Linearization, contributing
from .replication import Replication, WeightTable, from_columns, method_scale
from .resampling import build_replicates
from .rules import design_rules, enforce, weightless, with_id_column
from .schemes import horvitz_thompson, joint_probabilities
from .stages import Stage, build_stages, refuse_lonely
from .variance import VarianceEstimator

Result = TypeVar("Result")


class Weighting(NamedTuple):
    """The total of a file's weights, and the range of those that are not zero."""

    total: float
    positive: Range

    @classmethod
    def of(cls, weight: Floats) -> "Weighting":
        return cls(float(weight.sum()), Range.of(weight[weight > 0]))

    @property
    def least(self) -> float:
        return float(self.positive.least)

    @property
    def greatest(self) -> float:
        return float(self.positive.greatest)


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """A frame with its weights, stages and variance estimator. It has one row a unit, even if it has imputations."""

    design: Design
    frame: pd.DataFrame
    weight: Floats
    stages: tuple[Stage, ...]
    stratum_labels: list[str]
    estimator: VarianceEstimator
    imputations: Imputations | None = None

    @property
    def size(self) -> int:
        """The number of units in the whole file."""
        return len(self.weight)

    @property
    def positions(self) -> Ints:
        """Each row's place among those. Findings and lists name units by it."""
        return np.arange(len(self.weight))

    def gather(self, work: Callable[["Sample"], Result], doing: str) -> Result:
        """Summarise every partition of the file, and `merge` the summaries. A file in memory is one partition.

        `work` may go to another machine, so it refers to nothing but plain values. `doing` names it in the progress.
        """
        return work(self)

    def holding(self, rows: Ints) -> tuple["Sample", Ints]:
        """Return a sample that holds some rows of the file, and their places in it."""
        return self, rows

    def cells(self, by: tuple[str, ...]) -> tuple[Ints, list[str]]:
        """Return each row's cell, or -1, and the labels of the cells that occur in the file."""
        return crossed_codes(self.frame, by)

    @cached_property
    def weighting(self) -> Weighting:
        return Weighting.of(self.weight)

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        """The number of clusters that the whole file has at each stage."""
        return tuple(int(stage.sampled.sum()) for stage in self.stages)

    @property
    def psu_count(self) -> int:
        return self.cluster_counts[0]

    @property
    def replicates(self) -> tuple[str, ...]:
        """The names of the replicates that give the variances, if any do."""
        return self.estimator.names if isinstance(self.estimator, Replication) else ()

    @property
    def completed(self) -> tuple["Sample", ...]:
        """The samples to estimate from: one for each imputation, or else this one."""
        return self._imputed or (self,)

    @cached_property
    def _imputed(self) -> tuple["Sample", ...]:
        return self.imputations.following(self) if self.imputations else ()

    @property
    def file_rows(self) -> Ints:
        """Each unit's row in the file. Where imputations are stacked, it is its row in the first."""
        return self.imputations.rows[0] if self.imputations else np.arange(len(self.frame))

    def imputed_columns(self, names: Iterable[str]) -> dict[str, pd.Series | Floats]:
        """Return what a store must keep beside some columns for `restored` to give them their imputations again."""
        return self.imputations.stored(names) if self.imputations else {}

    def selected(self, domain: str) -> Bools:
        """Mark the units that are in a domain, in any of their imputations."""
        condition = parse_condition(domain)
        samples = self.completed if self.varies(*condition.uses) else (self,)
        return any_of([holds(condition, sample.frame) for sample in samples], len(self.frame))

    def varies(self, *names: str) -> bool:
        """Say whether any of some columns differs between imputations."""
        return self.imputations is not None and any(name in self.imputations.varying for name in names)

    @cached_property
    def unit_ids(self) -> pd.Index:
        return unit_ids(self.frame, as_names(self.design.unit_id))

    @cached_property
    def stratum(self) -> Ints:
        return self.stages[0].row_stratum

    @property
    def psu(self) -> Ints | None:
        return self.stages[0].cluster

    @property
    def has_later_stages(self) -> bool:
        """Whether the variance has a part within PSUs."""
        return len(contributing(self.stages)) > 1 and not self.replicates

    @property
    def reserved(self) -> list[str]:
        """The design's own columns, which a pattern of names does not match."""
        design, replicates = self.design, self.replicates
        ids, header = (*as_names(design.unit_id), *as_names(design.imputation)), self.frame.columns
        sets = design.plausible_columns(header.drop(list(design.plausible or ()))).values()
        return [*ids, *design.number_columns, *design.code_columns, *replicates, *(n for names in sets for n in names)]

    @cached_property
    def enumerated(self) -> Bools:
        """Mark the rows that add nothing to a variance. A weight of 1 says so only to the Horvitz-Thompson one."""
        taken = np.all([stage.census[stage.row_stratum] for stage in self.stages], axis=0)
        return np.asarray(taken | (self.weight == 1) if self.design.variance == "horvitz_thompson" else taken)

    @cached_property
    def certain(self) -> Bools:
        """Mark the rows that the gate takes to have no sampling error: those too that weigh exactly 1."""
        return np.asarray(self.enumerated | ((self.weight == 1) & (self.weighting.least == 1)))

    @cached_property
    def joint(self) -> JointProbabilities:
        if isinstance(self.estimator, HorvitzThompson):
            return self.estimator.joint
        return joint_probabilities(self.design, self.stages, self.weight)

    def psu_labels(self, rows: Ints) -> list[str]:
        """Name the PSUs of the given rows, with their strata if there are any."""
        return psu_labels(self.design, self.frame, rows)

    def psu_names(self, numbers: Ints) -> list[str]:
        """Name PSUs likewise, by their numbers in `psu`."""
        assert self.psu is not None
        return self.psu_labels(np.unique(self.psu, return_index=True)[1][numbers])

    def describe(self) -> list[str]:
        """State the design and every choice made about it, in counts and column names alone."""
        design, first, total = self.design, self.stages[0], self.weighting.total
        source = design.weight or (design.probability and f"1/{design.probability}") or (design.fpc and "from the fpc")
        lines = [
            f"{counted(self.size, 'unit' if self.imputations else 'row')}, "
            f"{counted(len(first.sampled), 'stratum', 'strata')}, "
            f"{counted(self.psu_count, 'PSU')}, {counted(len(self.stages), 'stage')}.",
            f"Weights: {source}, adding up to {total:,.{0 if total >= 1000 else 2}f}."
            if source
            else "No weights: each unit counts 1.",
            f"Variance: {self._method()}.",
        ]
        if self.imputations:
            where = (
                f"stacked by {design.imputation}" if design.imputation else f"of {listed(list(design.plausible or ()))}"
            )
            lines.append(f"{len(self.completed)} imputations {where}, combined by Rubin's rules.")
        if lonely := int(first.lonely.sum()):
            lines.append(f'{counted(lonely, "stratum", "strata")} with one PSU: lonely_psu = "{design.lonely_psu}".')
        if census := int(first.census.sum()):
            lines.append(f"{counted(census, 'stratum', 'strata')} taken with certainty.")
        built = design.is_replicated and design.replication is not None and design.replication.columns is None
        if built and len(contributing(self.stages)) > 1:
            lines.append("Built replicates resample the first stage only, and leave out the variance of later ones.")
        if design.is_calibrated:
            regressed = design.base_weight or "the final weights"
            lines.append(
                f"Variances allow for calibration on {design.calibration}, in a regression weighted by {regressed}."
            )
        elif design.calibration is not None and design.variance == "design":
            lines.append("The replicate weights are taken to have been calibrated as the main weight was.")
        if design.weight and (blank := self.gather(_blank_weights, "counting blank weights")):
            lines.append(f"{counted(blank, 'row')} with a blank weight, which counts as 0.")
        return lines

    def _method(self) -> str:
        if self.design.variance == "model":
            return "model-based, for independent errors"
        if self.design.variance == "horvitz_thompson":
            return f"Horvitz-Thompson, assuming {self._assumption()}"
        if self.replicates and (settings := self.design.replication):
            origin = "built from the design" if settings.columns is None else "matched in the file"
            centre = "the full-sample estimate" if settings.center == "full" else "their mean"
            count = len(self.replicates)
            words = f"{count} {settings.method} replicate weights {origin}, centred on {centre}"
            if settings.columns is None:
                return words
            negative = counted(self._negative_replicate_weights(), "negative value")
            return f"{words}, with scale {settings.scale or method_scale(settings, count):.4g} and {negative}"
        return "linearization, " + ("with an fpc" if self.design.fpc else "with PSUs drawn with replacement")

    def _assumption(self) -> str:
        return self.joint.assumption

    def _negative_replicate_weights(self) -> int:
        assert isinstance(self.estimator, Replication)
        assert isinstance(self.estimator.weights, WeightTable)
        return int((self.estimator.weights.table < 0).sum())


def _blank_weights(sample: Sample) -> int:
    return int(sample.frame[str(sample.design.weight)].isna().sum())


def psu_labels(design: Design, frame: pd.DataFrame, rows: Ints) -> list[str]:
    columns = (*as_names(design.strata), as_names(design.psu)[0])
    return unit_ids(frame[list(dict.fromkeys(columns))].iloc[rows], columns).tolist()


def id_hashes(ids: pd.Index) -> np.ndarray:
    """Give units an order that is as good as random, and that neither their rows nor their partitions can change."""
    return pd.util.hash_pandas_object(ids.to_series(), index=False, categorize=False).to_numpy()


def bind(design: Design, frame: pd.DataFrame, domains: Sequence[str | None] = (), *, gated: bool = True) -> Sample:
    """Check a frame against a design and build the design on all of its rows. Only the `domains` need weights.

    A sample that is only estimated from, and not `gated`, is spared the search for imputed values that stray.
    """
    if not isinstance(frame, pd.DataFrame):
        raise refuse(f"The data are a {type(frame).__name__}", "Pass a pandas DataFrame.")
    require_columns([name for name in design.columns if name not in (design.plausible or ())], frame.columns)
    require_rows(len(frame))
    # Copy-on-write makes this a cheap snapshot: later edits to the caller's frame cannot reach a fit.
    frame = frame.reset_index(drop=True)
    replicate_columns = design.replication.select(frame.columns, design.columns) if design.replication else []
    if not design.plausible:
        check_rows(design, frame, replicate_columns, domains)
    if not design.is_imputed:
        return _bound(design, frame, replicate_columns)
    parts, plain = split(design, frame), replace(design, imputation=None, plausible=None)
    shared, samples = not {*design.columns, *replicate_columns} & {*parts.varying}, list[Sample]()
    for label, rows, part in zip(parts.labels, parts.rows, parts.frames, strict=True):
        if shared and samples:
            samples.append(replace(samples[0], frame=part))
            continue
        with located(label, rows, parts.varying):
            if design.plausible:
                check_rows(plain, part, replicate_columns, domains)
            samples.append(_bound(plain, part, replicate_columns))
    varying = [name for name in parts.varying if name not in replicate_columns]
    return Imputations(parts.labels, tuple(samples), varying, parts.rows).as_units(design, strays=gated)


def require_rows(count: int) -> None:
    if not count:
        raise refuse("The data have no rows", "Check the file or the query that made them.")


def require_weight(design: Design, total: float) -> None:
    if not total:
        raise refuse("every weight is zero", "Check that this is the right weight.", design.weight)


def check_rows(
    design: Design, frame: pd.DataFrame, replicate_columns: list[str], domains: Sequence[str | None]
) -> None:
    enforce(design_rules(design, replicate_columns, weightless(design, frame, domains)), with_id_column(design, frame))


def _bound(design: Design, frame: pd.DataFrame, replicate_columns: list[str]) -> Sample:
    settings = design.replication
    stages, labels = build_stages(design, frame)
    weight = weights_of(design, frame, stages)
    require_weight(design, weight.sum())
    if len(frame) > 1:
        refuse_lonely_psus(design, frame, stages, labels)
    estimator: VarianceEstimator = Linearization.of(stages, design.lonely_psu)
    if design.variance == "horvitz_thompson":
        estimator = horvitz_thompson(design, stages, weight)
    elif design.is_replicated and settings and replicate_columns:
        estimator = from_columns(settings, frame, replicate_columns, weight)
    elif design.is_replicated and settings:
        estimator = build_replicates(settings, stages[0], labels, design.lonely_psu)
    elif design.is_calibrated:
        estimator = Calibrated.of(Linearization.of(stages, design.lonely_psu), margins_of(design, frame, weight))
    sample = Sample(design, frame, weight, stages, labels, estimator)
    if design.sampling is not None or design.joint_probabilities is not None:
        _ = sample.joint  # A stated scheme that does not fit the data is refused here, not skipped later.
    return sample


def weights_of(design: Design, frame: pd.DataFrame, stages: tuple[Stage, ...]) -> Floats:
    if design.weight:
        weight = as_numbers(frame[design.weight])
        return np.where(np.isnan(weight), 0.0, weight)
    if design.probability:
        return 1 / as_numbers(frame[design.probability])
    weight = np.ones(len(frame))
    for stage in stages[: len(as_names(design.fpc))]:
        weight /= stage.fraction[stage.row_stratum]
    return weight


def refuse_lonely_psus(design: Design, frame: pd.DataFrame, stages: tuple[Stage, ...], labels: list[str]) -> None:
    """Refuse a stratum of one cluster, if the variance needs its stage and the design does not say what to do."""
    settings = design.replication
    if design.variance != "design" or design.lonely_psu != "fail" or (settings and settings.columns is not None):
        return
    for depth, stage in enumerate(contributing(stages[:1] if settings else stages)):
        if depth == 0:
            refuse_lonely(stage, 0, ID_SEPARATOR.join(as_names(design.strata)) or None, labels)
        elif stage.lonely.any():
            parent = as_names(design.psu)[depth - 1]
            first_rows = np.unique(stage.row_stratum, return_index=True)[1]
            refuse_lonely(stage, depth, parent, as_text(frame[parent].iloc[first_rows]).tolist())
