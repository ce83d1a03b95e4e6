"""Reading a survey in partitions. The steps are those of `read_survey`, and so is the frame, however it is split."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from .. import whole
from ..partitioned.agreeing import agree
from ..partitioned.frames import Partition, PartitionedFrame
from .deriving import Derivations
from .headers import no_rows
from .joining import Matches
from .partitioned_columns import Columns, of_one_type, storable
from .partitioned_joins import LOST, join_in_partitions
from .partitioned_sources import Workplace, partitions_of
from .pieces import Piece, loaded
from .reading import InMemory, Joins, Request, SourceFile, SurveyTable, assembled, load_columns
from .source import FileOptions, Labels, RawTable, no_columns
from .tidying import Role

UNMATCHED = "unmatched"


@dataclass(frozen=True)
class SplitSurvey:
    """A `table` with no rows, its `columns`, and a column of `marks` for each key of its `unmatched`."""

    table: SurveyTable
    columns: Columns
    marks: Columns

    @classmethod
    def read(cls, files: Sequence[SourceFile], request: Request, joins: Joins, at: Workplace) -> "SplitSurvey":
        table, marks = assembled(files, request, joins, InPartitions(at)), Columns()
        for name, (_, lost) in table.unmatched.items():
            marks = marks.with_columns(cast(Columns, lost).chosen({name: LOST}))
        return cls._of(table, cast(Columns, table.frame), marks)

    @classmethod
    def cut(cls, table: SurveyTable, at: Workplace) -> "SplitSurvey":
        marks = pd.DataFrame({name: lost for name, (_, lost) in table.unmatched.items()})
        return cls._of(table, Columns.cut(table.frame, at), Columns.cut(marks, at))

    @classmethod
    def _of(cls, table: SurveyTable, columns: Columns, marks: Columns) -> "SplitSurvey":
        unmatched = {name: (file, np.empty(0, bool)) for name, (file, _) in table.unmatched.items()}
        return cls(replace(table, frame=columns.empty, unmatched=unmatched), columns, marks)

    def partitions(self, at: Workplace, *, words: bool = True) -> PartitionedFrame:
        marks = replace(self.marks, lengths=self.columns.lengths)
        return self.columns.frame(at, words=words).with_beside(UNMATCHED, marks.frame(at))

    def derived(self, derivations: Derivations, coded: Collection[str], at: Workplace) -> "SplitSurvey":
        if not (names := list(derivations.expressions)) or not self.columns.lengths:
            return replace(self, table=derivations.applied(self.table, coded))

        def on_no_rows() -> SurveyTable:
            table = derivations.applied(self.table, coded)
            of_one_type(table.frame[names])
            return table

        task = partial(_derive, derivations, replace(self.table, notes=[], warnings=[]), list(coded))
        made = agree(self.partitions(at), task, on_no_rows, "deriving columns")
        table, stored = made.result, {name: f"value {name}" for name in names}
        marks = {name: f"mark {name}" for name in names if name in table.unmatched}
        lost = self.marks.with_columns(Columns.of(pd.DataFrame(columns=list(marks), dtype=bool), made.parts, marks))
        columns = self.columns.with_columns(Columns.of(table.frame[names], made.parts, stored))
        return SplitSurvey(table, columns, lost.chosen({name: name for name in table.unmatched}))


def _derive(derivations: Derivations, table: SurveyTable, coded: Collection[str], part: Partition) -> pd.DataFrame:
    names, marks = list(derivations.expressions), part.beside[UNMATCHED](None)
    used = {*names, *(name for expression in derivations.expressions.values() for name in expression.uses)}
    unmatched = {name: (file, marks[name].to_numpy()) for name, (file, _) in table.unmatched.items()}
    frame = part.load([name for name in table.frame.columns if name in used])
    table = derivations.applied(replace(table, frame=frame, unmatched=unmatched), coded)
    lost = {f"mark {name}": table.unmatched[name][1] for name in names if name in table.unmatched}
    return storable(of_one_type(table.frame[names])).add_prefix("value ").assign(**lost)


@dataclass(frozen=True)
class _Typing:
    """All that a worker needs in order to type its pieces of a file. `raw` has no rows."""

    name: str
    raw: RawTable
    options: FileOptions
    places: dict[str, int]
    roles: Mapping[str, Role]
    request: Request

    def of(self, pieces: Sequence[Piece], preview: Sequence[str] = ()) -> tuple[pd.DataFrame, RawTable]:
        """Return the frame, and the table that has its notes."""
        named = {place: name for name, place in self.places.items()}
        raw = replace(self.raw, notes=[], warnings=[], preview=preview)
        raw = replace(raw, load=lambda places: loaded(pieces, [named[place] for place in places]))
        file = SourceFile(self.name, raw, self.options)
        return of_one_type(load_columns(file, self.places, self.roles, self.request, Labels())), raw


@dataclass(frozen=True)
class _Typed:
    """Loads a partition from its source."""

    typing: _Typing
    pieces: Sequence[Piece]

    def __call__(self, columns: Sequence[str] | None = None) -> pd.DataFrame:
        return storable(self.typing.of(self.pieces)[0])


def _load(partition: Partition) -> pd.DataFrame:
    return partition.load(None)


@dataclass(frozen=True)
class InPartitions(InMemory):
    at: Workplace

    def load(
        self, file: SourceFile, places: dict[str, int], roles: Mapping[str, Role], request: Request, labels: Labels
    ) -> Columns:
        if not places:
            return Columns()
        if file.in_pieces is None:
            return Columns.cut(load_columns(file, places, roles, request, labels), self.at)
        partitions = partitions_of(file, wanted := sorted(places.values()), self.at)
        file.raw.load(wanted)  # It has no rows. This refuses nested columns, and gathers the parts' notes.
        return self.typed(file, partitions, places, roles, request)

    def typed(
        self,
        file: SourceFile,
        partitions: Sequence[Sequence[Piece]],
        places: dict[str, int],
        roles: Mapping[str, Role],
        request: Request,
    ) -> Columns:
        if not partitions:
            raise no_rows(file.name)
        raw, options = file.raw, FileOptions(decimal=file.options.decimal, dates=file.options.dates)
        bare = RawTable(raw.header, no_columns, point_by_default=raw.point_by_default, typed=raw.typed)
        typing = _Typing(file.name, bare, options, places, roles, replace(request, roles={}, more=Request.more))
        parts = [(sum(piece.rows.length for piece in own), _Typed(typing, own)) for own in partitions]
        source = PartitionedFrame.of(parts, self.at.runner, self.at.scratch)
        made = agree(source, _load, partial(typing.of, [], raw.preview), "reading")
        empty, told = made.result
        raw.notes.extend(told.notes)
        raw.notes.extend(
            f"{name}: it has over {whole.MOST_DISTINCT:,} distinct texts, so in partitions its spellings were compared "
            "only in the rows that hold the first of them."
            for name in made.cut
        )
        raw.warnings.extend(told.warnings)
        return Columns.of(empty, made.parts)

    def join(
        self, ours: Sequence[Columns], theirs: Sequence[Columns], on: Sequence[str], file: SourceFile, fold_case: bool
    ) -> tuple[list[Columns], Columns, Matches]:
        return join_in_partitions(ours, theirs, on, file.name, file.raw, fold_case, self.at)
