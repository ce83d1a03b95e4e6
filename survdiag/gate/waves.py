"""The wave that is being gated, with each column worked out once."""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of, largest
from ..columns import ID_SEPARATOR, as_numbers, blanks, is_number
from ..dates import as_amounts
from ..design.declaration import as_names
from ..design.sample import Sample, id_hashes
from ..design.variance import Cells
from ..errors import require_columns
from . import summaries
from .codes import Counts, missing_codes
from .columns import By, Column, ColumnKind, Published, watch
from .constants import (
    AS_BEFORE,
    AS_EXPECTED,
    FEW_UNITS,
    FITTED_UNITS,
    LINKED_CORRELATION,
    MOST_LEVELS,
    MOST_PARTNERS,
    MOST_RELATED,
    NEARLY_ALL,
    RELATED_CORRELATION,
)
from .design_effects import design_effects
from .digests import Content, content_of
from .expectation import Expectation, Expectations, Inputs, Predictor
from .finding import WEIGHT, Edit, Memo
from .panel import Link, Panel, unchanged
from .released import ReleasedWave
from .rules import GateRules, WaveRules
from .versions import Version, Where

Result = TypeVar("Result")
Columns = Mapping[str, Floats]


class Focus(NamedTuple):
    """The one column in which a wave differs from a `sound` one of the same rows."""

    column: str
    sound: "Wave"


@dataclass(frozen=True, eq=False)
class Wave:
    """A file under its design, with everything that can serve as evidence about it. Arrays run over its sample's rows.

    In memory those are all the rows. Of a file in partitions they are only the units that are `fitted_on`. So whatever
    concerns the whole file goes through `gather`, and whatever concerns some units through `holding`.

    Attributes:
        batches: The columns that say how the file was put together.
        released: The released waves before it, oldest first.
        reopened: The units for which those waves no longer speak.
        focus: If given, only that column is examined. The others still serve as evidence, and count as comparisons.
    """

    file: Version
    published: Sequence[Published]
    rules: GateRules
    name: str = ""
    batches: Sequence[str] = ()
    released: Sequence[ReleasedWave] = ()
    reopened: Collection[str] = ()
    settings: WaveRules = field(default_factory=WaveRules)
    focus: Focus | None = None

    def __post_init__(self) -> None:
        named = [*self.batches, *self.rules.top_codes, *self.rules.legitimate, *self.rules.auxiliary_columns]
        used = [name for item in self.published for name in (*item.formula.columns, *item.selectors)]
        require_columns(dict.fromkeys([*used, *named]), self.sample.frame.columns)

    @property
    def sample(self) -> Sample:
        return self.file.sample

    @property
    def last(self) -> ReleasedWave | None:
        return self.released[-1] if self.released else None

    def after(self, released: Sequence[ReleasedWave]) -> "Wave":
        return replace(self, released=released)

    @property
    def viewer(self) -> Callable[[Sample], "Wave"]:
        """A function that sees any part of the file as a wave, under all that was decided from the whole."""
        return self._viewer(None)

    def _viewer(self, decided: Sequence[str] | None) -> Callable[[Sample], "Wave"]:
        """The first passes see only what has been `decided` before them."""
        return lambda _: self

    def lifted(
        self, work: Callable[["Wave"], Result], decided: Sequence[str] | None = None
    ) -> Callable[[Sample], Result]:
        return partial(_seen_through, self._viewer(decided), work)

    def gather(self, work: Callable[["Wave"], Result], doing: str) -> Result:
        """Summarise every partition, as `Sample.gather` does."""
        return self.sample.gather(self.lifted(work), doing)

    def holding(self, rows: Ints) -> tuple["Wave", Ints]:
        """Return a wave that holds some rows of the file, and their places in it."""
        sample, places = self.sample.holding(rows)
        return self.viewer(sample), places

    def edit(self, column: str, choose: Callable[["Wave"], tuple[Ints, np.ndarray]]) -> Edit:
        """Make an edit from the places that are chosen in each partition, and their new values."""
        return self.file.edit(column, self.lifted(choose))

    def in_last_wave(self, describe: Callable[["Wave"], Columns]) -> tuple[Sample, Callable[[Sample], Columns]]:
        """Return the last wave, and a function that gives any of its rows what is said of their units now, or NaN."""
        assert self.last is not None
        assert self.last.file is not None
        last, places = self.last.file.sample, self.links[0].places
        now = np.full(last.size, -1)
        now[places[places >= 0]] = np.flatnonzero(places >= 0)
        columns = {name: np.append(values, np.nan)[now] for name, values in describe(self).items()}
        return last, lambda _: columns

    def examines(self, name: str) -> bool:
        return self.focus is None or name == self.focus.column

    @property
    def series_not_examined(self) -> int:
        if self.focus is None:
            return 0
        series = self.focus.sound.statistics.reset_index()[["statistic", "column", "by"]].drop_duplicates()
        return int((series["column"] != self.focus.column).sum())

    def remembered(self, key: tuple[str, ...]) -> list[Memo]:
        """Return what the recent waves left under a key, oldest first."""
        return [wave.memos[key] for wave in self.released if key in wave.memos]

    def as_before(self, key: tuple[str, ...], size: float) -> bool:
        """Say whether the last released wave had the same thing, at about this size or more."""
        return self.last is not None and key in self.last.memos and size <= AS_BEFORE * self.last.memos[key].value

    @cached_property
    def columns(self) -> dict[str, Column]:
        columns = watch(self.sample, self.published, self.rules.sizes)
        coded = [name for name, column in columns.items() if column.kind in (ColumnKind.CODE, ColumnKind.SCORE)]
        coded += [name for own in columns.values() for name in own.predictors if not is_number(self.sample.frame[name])]
        coded += [*self.batches, *as_names(self.sample.design.strata)]
        self.file.know_cells([(), *columns[WEIGHT].crossings, *((name,) for name in coded)])
        settled = cache(self.file.settled)
        return {name: replace(own, conditions=tuple(map(settled, own.domains))) for name, own in columns.items()}

    def of_kind(self, *kinds: ColumnKind) -> list[str]:
        return [name for name, column in self.columns.items() if column.kind in kinds]

    def is_published(self, by: By) -> bool:
        """Tell the cells of a table or a model from mere strata."""
        return set(by) <= set(self.columns)

    def cell_named(self, by: str, cell: str) -> Where:
        """Find the rows of a cell, by the names that the summaries give it."""
        if not by:
            return lambda sample: np.arange(len(sample.weight))
        crossing = next(names for names in self.columns[WEIGHT].crossings if ID_SEPARATOR.join(names) == by)
        return partial(_in_cell, crossing, self.file.cells(crossing)[1].index(cell))

    @cached_property
    def _asked(self) -> dict[tuple[str, ...], Bools]:
        weighted, domains = self.sample.weight > 0, {column.conditions for column in self.columns.values()}
        inside = {text: self.sample.selected(text) for text in set().union(*domains)}
        some = {own: weighted & any_of([inside[text] for text in own], len(weighted)) for own in domains if own}
        return {(): weighted} | some

    def asked(self, name: str) -> Bools:
        """Mark the rows in which a column counts towards some published figure."""
        return self._asked[self.columns[name].conditions]

    def answered(self, name: str) -> Bools:
        if name in self.numbers:
            return ~np.isnan(self.numbers[name])
        return self.asked(name) & ~blanks(self.sample.frame[name])

    def raw(self, name: str) -> Floats:
        """Return a column of numbers where it is asked."""
        values = self.sample.weight if name == WEIGHT else as_numbers(self.sample.frame[name])
        return _blanked(values, ~self.asked(name))

    def declared(self, name: str) -> Bools:
        """Mark the rows whose value is a top code or is declared legitimate."""
        return np.isin(self.numbers[name], self.rules.declared_values(name))

    def measured(self, name: str) -> Floats:
        """Return a column of numbers without those, since they measure nothing."""
        return _blanked(self.numbers[name], self.declared(name))

    @cached_property
    def codes(self) -> dict[str, list[float]]:
        """For each column of numbers, the values that look like an undeclared missing-value code."""
        counted = self.sample.gather(self.lifted(_counts, ["columns"]), "looking for codes")
        return {name: missing_codes(counts) for name, counts in counted.items()}

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """The amounts, the scores and the weight. Codes are blanked, since they would distort every statistic."""
        found = {name: self.raw(name) for name in [*self.codes, WEIGHT]}
        return {name: _blanked(v, np.isin(v, self.codes.get(name, ()))) for name, v in found.items()}

    def levels(self, name: str) -> tuple[Ints, list[str]]:
        """Number the answers of a code or a score. Any other column has no levels."""
        if self.columns[name].kind in (ColumnKind.CODE, ColumnKind.SCORE):
            codes, labels = self.file.cells((name,))
            if len(labels) <= MOST_LEVELS:
                return np.where(self.answered(name), codes, -1), labels
        return np.full(len(self.sample.weight), -1), []

    @cached_property
    def fitted_on(self) -> Bools:
        """Mark a sample that neither the order of the rows nor their partitioning can change."""
        weighted = self.sample.weight > 0
        if weighted.sum() <= FITTED_UNITS:
            return weighted
        hashes = id_hashes(self.sample.unit_ids)
        return np.asarray(weighted & (hashes <= np.partition(hashes[weighted], FITTED_UNITS)[FITTED_UNITS]))

    @cached_property
    def ordered(self) -> dict[str, Floats]:
        """The sample's known values of each column of numbers, in order."""
        return {name: np.sort(own[~np.isnan(own)]) for name, v in self.numbers.items() for own in [v[self.fitted_on]]}

    def ranks(self, name: str, rows: Ints | Bools) -> Floats:
        """Return some values' places, from 0 to 1, among those of the sample."""
        values, ordered = self.numbers[name][rows], self.ordered[name]
        places = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
        return np.where(np.isnan(values), np.nan, places / (2 * max(len(ordered), 1)))

    @cached_property
    def correlations(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The rank correlation of each two columns of numbers, and the units behind it."""
        table = pd.DataFrame({name: self.ranks(name, self.fitted_on) for name in self.numbers})
        known = table.notna().astype(float)
        return table.corr(), known.T @ known

    def partners(self, name: str, count: int = MOST_PARTNERS) -> list[str]:
        """Return the other columns of numbers, those that go with this one most closely first."""
        column = self.correlations[0][name]
        names, strength = np.array(column.index, dtype=object), np.abs(column.to_numpy()).round(9)
        others = ~np.isnan(strength) & (names != name) & (names != WEIGHT)
        return list(names[others][largest(strength[others], count)])

    def predicted_from(self, name: str) -> list[str]:
        """Return the other answers that say what to expect of a unit with no past.

        Where large units were oversampled, the weight says it too.
        """
        strength = self.correlations[0][name].abs()
        others = [*self.partners(name, MOST_RELATED), *[WEIGHT] * (name != WEIGHT)]
        return [other for other in others if strength[other] >= RELATED_CORRELATION]

    @property
    def linked_waves(self) -> list[Version]:
        """The files that have this one's ids, the last wave's first."""
        files = [wave.file for wave in reversed(self.released) if wave.file and wave.same_ids]
        return files if self.last and self.last.same_ids else []

    @cached_property
    def links(self) -> list[Link]:
        samples = (file.sample for file in self.linked_waves)
        return [Link(own.frame, own.weight, own.unit_ids.get_indexer(self.sample.unit_ids)) for own in samples]

    @cached_property
    def in_common(self) -> int | None:
        """The units that the last wave speaks for. A file that corrects it has no past: corrections are no jumps."""
        if not self.links:
            return None
        common, counts = self.sample.gather(self.lifted(_as_they_were, ["columns", "codes"]), "linking the waves")
        corrects = self.last and self.last.name == self.name and common
        return None if corrects and all(same >= NEARLY_ALL * known for same, known in counts.values()) else common

    @cached_property
    def panel(self) -> Panel:
        return Panel.of(self.file, () if self.in_common is None else self.links, self.reopened, self.in_common or 0)

    @cached_property
    def agreements(self) -> dict[str, tuple[float, int]]:
        """Each column's rank correlation with its last values, and the units behind it."""
        found = {}
        for name, values in self.numbers.items():
            for last in self.panel.past(name, 1):
                pair = pd.DataFrame({"now": values[self.fitted_on], "last": last[self.fitted_on]}).dropna()
                if len(pair) >= FEW_UNITS:
                    found[name] = float(pair.rank().corr().to_numpy()[0, 1]), len(pair)
        return found

    @cached_property
    def linked(self) -> list[str]:
        """The columns that follow their last values, beyond chance. If none does, the ids were reused."""
        return [name for name, (r, n) in self.agreements.items() if r >= max(LINKED_CORRELATION, 2 / np.sqrt(n))]

    @property
    def is_panel(self) -> bool:
        """Whether its ids name the same units as the last wave's. Weights alone can agree by the order of the rows."""
        return bool(set(self.linked) - {WEIGHT})

    @cached_property
    def predictors(self) -> dict[str, Predictor | None]:
        """Those that have been fitted so far."""
        return {}

    def predictor(self, name: str) -> Predictor | None:
        if self.focus and not self.examines(name):
            return self.focus.sound.predictor(name)
        if name not in self.predictors:
            places = np.flatnonzero(self.fitted_on)
            self.predictors[name] = Predictor.fitted(self._inputs(name).take(places), self.sample.positions[places])
        return self.predictors[name]

    @cached_property
    def _expectations(self) -> dict[str, Expectation | None]:
        return dict.fromkeys(filter(self.predictor, self.of_kind(ColumnKind.AMOUNT, ColumnKind.WEIGHT)))

    @property
    def expectations(self) -> Mapping[str, Expectation]:
        """Those of the amounts and the weight."""
        return Expectations(self._expectations, self.expect)

    def let_go(self) -> None:
        """Free the rows' expectations, which are four times the size of the file. They are made again if asked for."""
        self._expectations.update(dict.fromkeys(self._expectations))

    def expect(self, name: str, places: Ints | None = None) -> Expectation | None:
        """Say what to expect of any column of numbers, in all rows or in some."""
        if self.focus and not self.examines(name):
            found = self.focus.sound.expectations.get(name)
            return found.take(places) if found and places is not None else found
        if (predictor := self.predictor(name)) is None:
            return None
        if places is None:
            return predictor.applied(self._inputs(name), self.sample.positions)
        if held := self._expectations.get(name):
            return held.take(places)
        distinct, each = np.unique(places, return_inverse=True)
        return predictor.applied(self._inputs(name).take(distinct), self.sample.positions[distinct]).take(each)

    def _inputs(self, name: str) -> Inputs:
        column, frame = self.columns[name], self.sample.frame
        sizes = [other for other in column.predictors if is_number(frame[other])]
        crossings = [*column.crossings, *((other,) for other in column.predictors if other not in sizes)]
        cells = [self.file.cells(by) for by in dict.fromkeys(crossings)]
        past = self.panel.past(name) if name in self.linked else []
        if not past and name in self.rules.previous:
            past = [as_amounts(frame[self.rules.previous[name]])]
        return Inputs(
            self.measured(name),
            [Cells(cell + 1, len(labels) + 1) for cell, labels in cells],
            [as_numbers(frame[other]) for other in sizes],
            [self.measured(other) for other in self.predicted_from(name) if other not in sizes],
            past,
            [last for other in sizes if name in self.linked for last in self.panel.past(other, 1)],
        )

    def blamed_on_another(self, name: str, rows: Ints) -> Bools:
        """Mark the values that only look odd beside a wrong answer. Of two that disagree, the stranger is blamed."""

        def strangeness(column: str, z: Floats) -> Floats:
            return np.asarray(np.sign(z) * (self.ranks(column, rows) - 0.5))

        own, marks = self.expectations[name].take(rows), np.zeros(len(rows), dtype=bool)
        for other in (other for other in self.predicted_from(name) if other in self.expectations):
            z = self.expectations[other].take(rows).z
            marks |= (np.abs(z) > AS_EXPECTED) & (strangeness(other, z) > strangeness(name, own.z))
        return marks & ~own.linked

    @cached_property
    def statistics(self) -> pd.DataFrame:
        by_cell = summaries.statistics(summaries.weighted_sums(self), design_effects(self))
        return pd.concat([by_cell, summaries.correlations(self)])

    @cached_property
    def watched_digest(self) -> str:
        """A digest of what is summarised, and where."""
        watched = sorted(
            (c.name, c.crossings, c.domains, self.rules.declared_values(c.name)) for c in self.columns.values()
        )
        return hashlib.sha256(json.dumps([watched, self.batches]).encode()).hexdigest()

    @cached_property
    def content(self) -> Content:
        return content_of(self.file, self.published)

    @property
    def digest(self) -> str:
        return self.content.digest


def _seen_through(viewer: Callable[[Sample], Wave], work: Callable[[Wave], Result], sample: Sample) -> Result:
    return work(viewer(sample))


def _in_cell(by: By, cell: int, sample: Sample) -> Ints:
    return np.flatnonzero(sample.cells(by)[0] == cell)


def _blanked(values: Floats, marks: Bools) -> Floats:
    return np.where(marks, np.nan, values) if marks.any() else values


def _counts(wave: Wave) -> dict[str, Counts]:
    numbers = {name: wave.raw(name) for name in wave.of_kind(ColumnKind.AMOUNT, ColumnKind.SCORE)}
    return {name: Counts.of(v[~np.isin(v, wave.rules.declared_values(name))]) for name, v in numbers.items()}


def _as_they_were(wave: Wave) -> tuple[int, dict[str, tuple[int, int]]]:
    """Count the units that the last wave had, and in each column the values that it had and those that are known."""
    panel = Panel.of(wave.file, wave.links[:1], wave.reopened, 0)
    pairs = ((name, now, last) for name, now in wave.numbers.items() for last in panel.past(name))
    counts = {name: (int(unchanged(now, last).sum()), int(np.sum(~np.isnan(now)))) for name, now, last in pairs}
    return int((panel.earlier[0].places >= 0).sum()), counts
