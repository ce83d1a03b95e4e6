"""Gating a table of a file in partitions, and boiling it down to what is stored and shown."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..errors import InputError
from ..gate.detection import Detection
from ..gate.reviews import Acceptances
from ..gate.rules import GateRules
from ..io.source import Labels
from ..partitioned.design.sample import Excerpt, PartitionedSample
from ..partitioned.tables.assessment import assess_in_partitions
from ..partitioned.tables.estimation import MergedEstimate, MergedTable
from ..partitioned.tables.robust import robust_sums
from ..partitioned.tables.target import PartitionedTableTarget, partitioned
from ..partitioned.tables.weighing import Weighing
from ..store.files import parquet_parts, unit_file
from ..tables.definition import Definition
from ..tables.robust import dominant
from .content import ModelResult
from .partitioned_table_changes import earlier_in_partitions, leading_in_partitions
from .table_view import Assessed, result_of, unit_table


def partitioned_table_result(
    detection: Detection,
    definition: Definition,
    rules: GateRules,
    identity: Mapping[str, object],
    labels: Labels,
    acceptances: Acceptances,
    *,
    only_listed: bool,
) -> ModelResult:
    """Return what `table_result` would. Its `rows` are only those of the assessed units that came to the driver."""
    wave, file = detection.wave, partitioned(detection.wave.file)
    whole = MergedTable.of(definition, file, gated=True).on(file)
    target = PartitionedTableTarget(whole, rules, file=wave.file)
    gate, sample, weighing, weighed, reductions = assess_in_partitions(detection, target, acceptances)
    listed = gate.flagged["row"].to_numpy() - 1
    held = sample.holding(np.concatenate([listed[listed >= 0], *weighing.selected.values(), *weighed.accepted]))[0]
    estimate, scored = weighing.on(held)
    if only_listed:
        units = unit_file(unit_table(estimate, scored, gate.flagged), only_listed)
    else:
        places = gate.flagged[["row", "rank", "severity", "finding"]]
        units = parquet_parts(sample, partial(_units, weighing, places), "writing the units")
    earlier, leading = earlier_in_partitions(estimate, wave), partial(leading_in_partitions, estimate.known, wave)
    dominating = _dominant(
        estimate, sample, {s.variable.name: weighing.accepted[s.variable.name] for s in scored if s.checked.any()}
    )
    assessed = Assessed(estimate, scored, units, weighed.rows, earlier, leading, dominating)
    return replace(result_of(assessed, target.rules, gate, identity, labels, acceptances), reductions=reductions)


def _units(weighing: Weighing, flagged: pd.DataFrame, excerpt: Excerpt) -> pd.DataFrame:
    return unit_table(*weighing.on(excerpt), flagged)


def _dominant(held: MergedEstimate, sample: PartitionedSample, accepted: Mapping[str, Collection[str]]) -> pd.DataFrame:
    """A table that does not ask for robust totals gets them only for the variables that have `accepted` units."""
    table = held.known
    if accepted and held.definition.statistic == "total" and not table.robust:
        with suppress(InputError):
            table = replace(table, robust=robust_sums(sample, replace(table.layout, names=list(accepted))))
    return dominant(table.on(held.sample), lambda name: accepted.get(name, ()) if name in table.robust else ())
