"""One model of a file in partitions, from its fit to what is stored and shown."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from ..design.sample import Sample
from ..diagnostics.family import DiagnosticOptions
from ..diagnostics.registry import FORWARD_SEARCH
from ..diagnostics.unit_table import not_assessed
from ..formulas.formula import parse_formula, with_offset
from ..gate.detection import Detection
from ..gate.reviews import Acceptances
from ..gate.rules import GateRules, Verdict
from ..io.source import Labels
from ..partitioned.design.sample import Excerpt
from ..partitioned.models.diagnosis import PartitionedDiagnosis, Statistics, diagnose, listed_rows
from ..partitioned.models.families import DID_NOT_RUN
from ..partitioned.models.groups import partitions_of
from ..partitioned.models.recipe import Recipe
from ..partitioned.models.target import PartitionedModel
from ..regression.families import FamilyName
from ..regression.outcomes import Outcome
from ..store.files import File, ParquetBlocks, ParquetParts, unit_file
from ..store.summary import ModelIdentity
from . import model_view
from .content import ModelResult, Section
from .part_view import shown_units
from .plots.catalogue import Plot, charts
from .plots.scene import Chart

_OF_THE_SEARCH = {"forward_signals", "fan"}


def partitioned_model_result(
    detection: Detection,
    identity: ModelIdentity,
    rules: GateRules,
    options: DiagnosticOptions,
    seed: int,
    labels: Labels,
    acceptances: Acceptances,
    *,
    stands_alone: bool,
    brief: bool,
    only_listed: bool,
) -> ModelResult:
    """Fit, diagnose, gate and show a model. `rules` hold only the terms that it has."""
    group = (identity.by, identity.group) if identity.by and identity.group is not None else None
    formula = parse_formula(with_offset(identity.formula, identity.offset))
    given = Recipe(formula, identity.domain, identity.variance, cast(FamilyName, identity.family), group)
    result = diagnose(detection, given, rules, options, seed, acceptances, stands_alone=stands_alone)

    rows, sample = listed_rows(result.gate.flagged), result.model.sample
    unfit = None if result.fit else result.outcomes[0]
    listed = pd.concat(_Units(result.statistics, result.gate.flagged, unfit, sample.holding(rows)[0]))
    shown = shown_units(result.gate.flagged, brief=brief)
    short = ModelResult(
        model_view.summarize(result, identity, result.rows),
        result.flagged,
        unit_file(listed, only_listed) if only_listed else _unit_parts(result, unfit),
        model_view.details(result.model, shown, listed.set_index("row").reindex(shown["row"]), labels, acceptances),
        list(model_view.tables(result, brief=brief)) if result.fit else [],
        rows=np.intersect1d(result.fit.rows, rows) if result.fit and result.reduction else rows[:0],
        rulings=result.gate.rulings,
        flags=_flags(result),
        reductions=[*result.reductions, *[f"The search for fragile terms {DID_NOT_RUN}."] * bool(result.fit)],
    )
    if result.reduction is None or (brief and result.verdict != Verdict.FAIL):
        return short
    full = model_view.illustrated(short, result, _charts(result, brief=brief), brief=brief)
    drawn = [] if brief or not result.families else ["Only the main plots were drawn."]
    if "influence" in result.families and not result.reduction.is_whole:
        drawn.append(f"The plots of units show those on the list, and {result.reduction.words}.")
    reductions = [*short.reductions, *drawn]
    return replace(full, sections=[_qualified(section, result) for section in full.sections], reductions=reductions)


class _Units:
    """Some rows of the unit table, in blocks. There is one, even if it is empty."""

    def __init__(self, statistics: Statistics, flagged: pd.DataFrame, unfit: Outcome | None, part: Sample) -> None:
        self.table, self.unfit, self.positions = statistics.table(part, flagged), unfit, part.positions

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for block in self.table if len(self.table.model.listed) else [self.table.whole()]:
            block["row"] = self.positions[block["row"].to_numpy() - 1] + 1
            yield not_assessed(block, self.unfit) if self.unfit else block


def _unit_parts(result: PartitionedDiagnosis, unfit: Outcome | None) -> File:
    sample = cast(PartitionedModel, result.model).passes
    parts = replace(ParquetParts.of(sample.file), count=len(partitions_of(sample)))
    places = result.gate.flagged[["row", "rank", "severity", "finding"]]
    sample.gather(partial(_write_units, parts, result.statistics, places, unfit), "writing the units' statistics")
    return parts


def _write_units(
    parts: ParquetParts, statistics: Statistics, flagged: pd.DataFrame, unfit: Outcome | None, part: Excerpt
) -> None:
    parts.write(part.partition.number, ParquetBlocks(_Units(statistics, flagged, unfit, part)))


def _flags(result: PartitionedDiagnosis) -> pd.DataFrame | None:
    if result.fit is None:
        return None
    marks = result.statistics.flags(result.fit, result.families)  # type: ignore[arg-type]
    return model_view.flag_table(result, marks.get(FORWARD_SEARCH))


def _charts(result: PartitionedDiagnosis, *, brief: bool) -> Iterator[tuple[Plot, Chart]]:
    names = model_view.BRIEF_PLOTS if brief else model_view.MAIN_PLOTS
    yield from charts(result, set(names) - _OF_THE_SEARCH)
    if result.search:
        yield from charts(replace(result, fit=result.search.fit), set(names) & _OF_THE_SEARCH)


def _qualified(section: Section, result: PartitionedDiagnosis) -> Section:
    """Repeat in a section what the reductions say of it. One that did not run says so already."""
    own = [words for words in result.reductions if section.title.casefold() in words.casefold()]
    return replace(section, notes=[*own, *section.notes]) if section.tables or section.pictures else section
