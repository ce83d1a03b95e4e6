"""The wave that is being gated, and what is known of the released waves before it."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..columns import as_numbers, as_text, is_number
from ..dates import as_amounts
from ..design.declaration import Design, as_names
from ..design.sample import Sample, bind
from ..errors import require_columns
from ..formulas.formula import Formula
from .measures.linkage import Linkage, link, panel_statistics, reclassifications
from .measures.profile import Columns, profile, table
from .measures.records import Repeats, find_repeats
from .rules import GateRules, WaveRules

_MOSTLY = 0.9
_WEIGHT, _ID = "survey weight (stored)", "unit id (stored)"


@dataclass(frozen=True, eq=False)
class ReleasedWave:
    """An earlier wave that the gate let through.

    Attributes:
        statistics: Its profile, or None if its run stored none.
        estimates: The statistics of its models, in the form of a profile.
        values: The columns that its run kept, by unit id. Only the waves that units are linked to have them loaded.
        same_ids: Whether its ids come from the same columns as this wave's.
    """

    name: str
    digests: Sequence[str]
    statistics: pd.DataFrame | None
    estimates: pd.DataFrame
    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    weight: Floats = field(default_factory=lambda: np.empty(0))
    same_ids: bool = False

    def under(self, design: Design) -> Sample:
        """Bind its units to as much of a design as its columns allow."""
        strata = as_names(design.strata) if set(as_names(design.strata)) <= set(self.values) else None
        psu = next((name for name in as_names(design.psu)[:1] if name in self.values), None)
        frame = self.values.assign(**{_WEIGHT: self.weight}).rename_axis(_ID).reset_index()
        return bind(Design(weight=_WEIGHT, strata=strata, psu=psu, unit_id=_ID, lonely_psu="adjust"), frame)


@dataclass(frozen=True, eq=False)
class Wave:
    """A file under its design, with everything that can serve as evidence about it.

    Attributes:
        columns: The columns that the gate watches.
        batches: The columns that say how the file was put together.
        released: The released waves before it, oldest first.
        reopened: The units for which those waves no longer speak.
    """

    sample: Sample
    columns: Columns
    rules: GateRules
    name: str = ""
    batches: Sequence[str] = ()
    released: Sequence[ReleasedWave] = ()
    reopened: Collection[str] = ()
    settings: WaveRules = field(default_factory=WaveRules)
    cache: dict[object, object] = field(default_factory=dict)

    def __post_init__(self) -> None:
        named = [*self.batches, *self.rules.top_codes, *self.rules.legitimate, *self.rules.auxiliary_columns]
        require_columns(dict.fromkeys(named), self.sample.frame.columns)

    @property
    def last(self) -> ReleasedWave | None:
        return self.released[-1] if self.released else None

    @cached_property
    def before(self) -> "Wave | None":
        """The last released wave, as far as its run kept the columns that this one watches."""
        if self.last is None:
            return None
        values = self.last.values
        numbers = [name for name in self.columns.numbers if name in values and is_number(values[name])]
        factors, cells, batches = (
            [name for name in names if name in values]
            for names in (self.columns.factors, self.columns.cells, self.batches)
        )
        crossings = [names for names in self.columns.crossings if set(names) <= set(values.columns)]
        sample = self.last.under(self.sample.design)
        return Wave(sample, Columns(numbers, factors, cells, crossings), GateRules(), self.last.name, batches)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        entries = profile(self.sample, self.columns)
        if self.last and self.last.same_ids and len(self.last.values):
            entries += panel_statistics(self.linkage, self.sample.weight)
            # Strata are left out, since units move between them whenever the sample is redrawn.
            labels = [name for name in self.columns.labels if name not in as_names(self.sample.design.strata)]
            entries += reclassifications(self.sample, labels, self.last.values) if self.linkage.by_id else ()
        return table(entries)

    @cached_property
    def linkage(self) -> Linkage:
        by_age = enumerate(reversed(self.released))
        earlier = {age: (wave.values, wave.weight) for age, wave in by_age if wave.same_ids and len(wave.values)}
        return link(self.sample, self.columns.numbers, earlier, self.rules)

    @property
    def resubmitted(self) -> bool:
        """Whether the last released file is an earlier version of this wave, with nearly all the same values."""
        if self.last is None or self.last.name != self.name or not self.linkage.by_id:
            return False
        values = ((self.numbers(name), movement.earlier) for name, movement in self.linkage.movements.items())
        return all(np.mean(now == earlier) > _MOSTLY * np.mean(np.isfinite(now)) for now, earlier in values)

    @cached_property
    def repeats(self) -> Repeats:
        return find_repeats(self.sample, self.columns.watched)

    @cached_property
    def digest(self) -> str:
        return content_digest(self.sample.frame, self.columns.watched, self.sample.weight)

    def numbers(self, column: str, rows: Ints | slice = slice(None)) -> Floats:
        return as_amounts(self.sample.frame[column])[rows]

    def declared(self, column: str) -> Bools:
        """Mark the rows whose value in a column is a top code or is declared legitimate."""
        return np.isin(self.numbers(column), self.rules.declared_values(column))


def watched_columns(
    sample: Sample, formulas: Sequence[Formula], by: Sequence[str] = (), crossed: Sequence[Sequence[str]] = ()
) -> Columns:
    """Sort the columns of some models and tables into numbers and factors. `crossed` are each table's `by`."""
    names = list(dict.fromkeys(name for formula in formulas for name in formula.columns))
    coded = {factor.value.column for formula in formulas for factor in formula.factors if factor.encoder == "C"}
    measured = {name for formula in formulas for name in (*formula.number_columns, *formula.bare_columns)}
    numbers = [name for name in names if is_number(sample.frame[name]) and (name in measured or name not in coded)]
    factors = [name for name in names if name not in numbers]
    cells = list(dict.fromkeys([*as_names(sample.design.strata), *by]))
    crossings: list[tuple[str, ...]] = [(name,) for names in crossed for name in names if name not in cells]
    crossings += [tuple(names) for names in crossed if len(names) > 1]
    return Columns(numbers, factors, cells, list(dict.fromkeys(crossings)))


def content_digest(frame: Mapping[str, pd.Series] | pd.DataFrame, columns: Sequence[str], weight: Floats) -> str:
    """Hash the records, whatever their ids, their order and the file's format."""
    cells = {
        name: np.round(as_numbers(frame[name]), 9) if is_number(frame[name]) else as_text(frame[name]).to_numpy()
        for name in sorted(columns)
    }
    table = pd.DataFrame({**cells, _WEIGHT: weight.astype(np.float32)})
    return hashlib.sha256(np.sort(pd.util.hash_pandas_object(table, index=False).to_numpy()).tobytes()).hexdigest()
