"""The wave that is being gated, with each column worked out once, and what the released waves before it left."""

import hashlib
import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, any_of, largest
from ..columns import ID_SEPARATOR, as_numbers, as_text, blanks, is_number
from ..dates import as_amounts
from ..design.declaration import Design, as_names
from ..design.imputations import restored
from ..design.sample import Sample, bind
from ..design.variance import Cells
from ..errors import require_columns
from . import summaries
from .codes import missing_codes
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
from .expectation import Expectation, expect
from .finding import WEIGHT, Memo
from .panel import Panel, unchanged
from .rules import GateRules, WaveRules
from .versions import Version

_WEIGHT, _ID = "survey weight (stored)", "unit id (stored)"


@dataclass(frozen=True, eq=False)
class ReleasedWave:
    """An earlier wave that the gate let through.

    Attributes:
        record: Its statistics, their changes and its detectors' memos. Only the recent waves have it loaded.
        file: The columns that its run kept. Only the waves that units are held to have them loaded.
        same_ids: Whether its ids come from the same columns as this wave's.
    """

    name: str
    digests: Sequence[str]
    record: pd.DataFrame | None = None
    file: Version | None = None
    same_ids: bool = False

    @cached_property
    def memos(self) -> dict[tuple[str, ...], Memo]:
        if self.record is None:
            return {}
        rows = self.record[self.record["variance"].isna()]
        return {key: Memo(key, value, n) for key, value, n in zip(rows.index, rows["value"], rows["n"], strict=True)}


def stored_file(values: pd.DataFrame, weight: Floats, design: Design) -> Version:
    """Bind the units that a run kept, by id, to as much of a design as their columns allow."""
    strata = as_names(design.strata) if set(as_names(design.strata)) <= set(values) else None
    psu = next((name for name in as_names(design.psu)[:1] if name in values), None)
    frame = values.assign(**{_WEIGHT: weight}).rename_axis(_ID).reset_index()
    kept = Design(weight=_WEIGHT, strata=strata, psu=psu, unit_id=_ID, lonely_psu="adjust")
    return Version(restored(bind(kept, frame)))


class Focus(NamedTuple):
    """The one column in which a wave differs from a `sound` one of the same rows."""

    column: str
    sound: "Wave"


@dataclass(frozen=True, eq=False)
class Wave:
    """A file under its design, with everything that can serve as evidence about it. Arrays run over all its rows.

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
        return watch(self.sample, self.published, self.rules.sizes)

    def of_kind(self, *kinds: ColumnKind) -> list[str]:
        return [name for name, column in self.columns.items() if column.kind in kinds]

    def is_published(self, by: By) -> bool:
        """Tell the cells of a table or a model from mere strata."""
        return set(by) <= set(self.columns)

    def rows_of(self, by: str, cell: str) -> Ints:
        """Return the rows of a cell, by the names that the summaries give it."""
        crossing = next((names for names in self.columns[WEIGHT].crossings if ID_SEPARATOR.join(names) == by), ())
        cells, labels = self.file.cells(crossing)
        return np.flatnonzero(cells == (labels.index(cell) if by else 0))

    @cached_property
    def _domains(self) -> dict[str, Bools]:
        conditions = {text for column in self.columns.values() for text in column.domains}
        return {text: self.sample.selected(text) for text in conditions}

    def asked(self, name: str) -> Bools:
        """Mark the rows in which a column counts towards some published figure."""
        inside, weighted = [self._domains[text] for text in self.columns[name].domains], self.sample.weight > 0
        return weighted & any_of(inside, len(weighted)) if inside else weighted

    def answered(self, name: str) -> Bools:
        if name in self.numbers:
            return ~np.isnan(self.numbers[name])
        return self.asked(name) & ~blanks(self.sample.frame[name])

    def raw(self, name: str) -> Floats:
        """Return a column of numbers where it is asked."""
        values = self.sample.weight if name == WEIGHT else as_numbers(self.sample.frame[name])
        return np.where(self.asked(name), values, np.nan)

    def declared(self, name: str) -> Bools:
        """Mark the rows whose value is a top code or is declared legitimate."""
        return np.isin(self.numbers[name], self.rules.declared_values(name))

    def measured(self, name: str) -> Floats:
        """Return a column of numbers without those, since they measure nothing."""
        return np.where(self.declared(name), np.nan, self.numbers[name])

    @cached_property
    def codes(self) -> dict[str, list[float]]:
        """For each column of numbers, the values that look like an undeclared missing-value code."""
        return {
            name: missing_codes(values[~np.isin(values, self.rules.declared_values(name))])
            for name in self.of_kind(ColumnKind.AMOUNT, ColumnKind.SCORE)
            for values in [self.raw(name)]
        }

    @cached_property
    def numbers(self) -> dict[str, Floats]:
        """The amounts, the scores and the weight. Codes are blanked, since they would distort every statistic."""
        found = {name: self.raw(name) for name in [*self.codes, WEIGHT]}
        return {name: np.where(np.isin(v, self.codes.get(name, ())), np.nan, v) for name, v in found.items()}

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
        hashes = pd.util.hash_pandas_object(self.sample.unit_ids.to_series(), index=False, categorize=False).to_numpy()
        return np.asarray(weighted & (hashes <= np.partition(hashes[weighted], FITTED_UNITS)[FITTED_UNITS]))

    def ranks(self, name: str, rows: Ints | Bools | slice = slice(None)) -> Floats:
        """Return some values' places, from 0 to 1, among those of the sample."""
        values, sample = self.numbers[name][rows], self.numbers[name][self.fitted_on]
        ordered = np.sort(sample[~np.isnan(sample)])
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
        others = self.correlations[0][name].drop([name, WEIGHT], errors="ignore").abs().dropna().round(9)
        return list(others.index[largest(others.to_numpy(), count)])

    def predicted_from(self, name: str) -> list[str]:
        """Return the other answers that say what to expect of a unit with no past.

        Where large units were oversampled, the weight says it too.
        """
        strength = self.correlations[0][name].abs()
        others = [*self.partners(name, MOST_RELATED), *[WEIGHT] * (name != WEIGHT)]
        return [other for other in others if strength[other] >= RELATED_CORRELATION]

    @cached_property
    def panel(self) -> Panel:
        """A file that corrects the last one has no past, since its corrections are no jumps."""
        earlier = [wave.file for wave in reversed(self.released) if wave.file and wave.same_ids]
        panel = Panel(self.file, earlier if self.last and self.last.same_ids else (), self.reopened)
        if self.last and self.last.name == self.name and panel.common:
            pairs = [(values, last) for name, values in self.numbers.items() for last in panel.past(name)[:1]]
            if all(unchanged(now, last).sum() >= NEARLY_ALL * np.sum(~np.isnan(now)) for now, last in pairs):
                return Panel(self.file, ())
        return panel

    @cached_property
    def agreements(self) -> dict[str, tuple[float, int]]:
        """Each column's rank correlation with its last values, and the units behind it."""
        found = {}
        for name, values in self.numbers.items():
            for last in self.panel.past(name)[:1]:
                pair = pd.DataFrame({"now": values, "last": last})[self.fitted_on].dropna()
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
    def expectations(self) -> dict[str, Expectation]:
        found = {name: self.expect(name) for name in self.of_kind(ColumnKind.AMOUNT, ColumnKind.WEIGHT)}
        return {name: expectation for name, expectation in found.items() if expectation is not None}

    def expect(self, name: str) -> Expectation | None:
        if self.focus and not self.examines(name):
            return self.focus.sound.expectations.get(name)
        column, frame = self.columns[name], self.sample.frame
        sizes = [other for other in column.predictors if is_number(frame[other])]
        crossings = [*column.crossings, *((other,) for other in column.predictors if other not in sizes)]
        cells = [self.file.cells(by) for by in dict.fromkeys(crossings)]
        past = self.panel.past(name) if name in self.linked else []
        if not past and name in self.rules.previous:
            past = [as_amounts(frame[self.rules.previous[name]])]
        return expect(
            self.measured(name),
            self.fitted_on,
            [Cells(cell + 1, len(labels) + 1) for cell, labels in cells],
            [as_numbers(frame[other]) for other in sizes],
            [self.measured(other) for other in self.predicted_from(name) if other not in sizes],
            past,
            [last for other in sizes if name in self.linked for last in self.panel.past(other)[:1]],
        )

    def blamed_on_another(self, name: str, rows: Ints) -> Bools:
        """Mark the values that only look odd beside a wrong answer. Of two that disagree, the stranger is blamed."""

        def strangeness(column: str) -> Floats:
            return np.asarray(np.sign(self.expectations[column].z[rows]) * (self.ranks(column, rows) - 0.5))

        marks = np.zeros(len(rows), dtype=bool)
        for other in (other for other in self.predicted_from(name) if other in self.expectations):
            marks |= (np.abs(self.expectations[other].z[rows]) > AS_EXPECTED) & (strangeness(other) > strangeness(name))
        return marks & ~self.expectations[name].linked[rows]

    @cached_property
    def statistics(self) -> pd.DataFrame:
        by_cell = summaries.statistics(summaries.weighted_sums(self), summaries.design_effects(self))
        return pd.concat([by_cell, summaries.correlations(self)])

    @cached_property
    def watched_digest(self) -> str:
        """A digest of what is summarised, and where."""
        watched = sorted(
            (c.name, c.crossings, c.domains, self.rules.declared_values(c.name)) for c in self.columns.values()
        )
        return hashlib.sha256(json.dumps([watched, self.batches]).encode()).hexdigest()

    @cached_property
    def digest(self) -> str:
        return content_digest(self.sample.frame, self.published, self.sample.weight)


def content_digest(
    frame: Mapping[str, pd.Series] | pd.DataFrame, published: Sequence[Published], weight: Floats
) -> str:
    """Hash the records, whatever their ids, their order and the file's format."""
    cells = {
        name: np.round(as_numbers(frame[name]), 9) if is_number(frame[name]) else as_text(frame[name]).to_numpy()
        for name in sorted({name for item in published for name in item.formula.columns})
    }
    with np.errstate(over="ignore"):
        table = pd.DataFrame({**cells, _WEIGHT: weight.astype(np.float32)})
    return hashlib.sha256(np.sort(pd.util.hash_pandas_object(table, index=False).to_numpy()).tobytes()).hexdigest()
