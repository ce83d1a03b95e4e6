"""The imputations behind a sample that has one row a unit.

That sample shows the first imputation, and in its place any value that strays from the unit's others. The gate reads
and edits it like any file. Estimates never use it: they are made in each imputation, and combined.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..columns import as_numbers, blanks, is_number
from ..errors import InputError, Problem, counted, examples
from .declaration import Design
from .layouts import differs, located
from .strays import Strays

if TYPE_CHECKING:
    from .sample import Sample

Item = TypeVar("Item")
Result = TypeVar("Result")
_WEIGHT = "survey weight"
_STORED = re.compile(r"(.+) \(imputation (\d+)\)", re.DOTALL)


@dataclass(frozen=True, eq=False, repr=False)
class Imputations:
    """A complete sample for each imputation.

    Attributes:
        varying: The columns that differ between them.
        rows: (m, n) each unit's row in the file, in each imputation.
        is_stored: Whether they come from a run, which checked them and kept only some columns.
    """

    labels: Sequence[str]
    samples: tuple["Sample", ...]
    varying: Sequence[str]
    rows: Ints
    is_stored: bool = False

    @cached_property
    def columns(self) -> dict[str, Strays]:
        return {name: Strays.of([sample.frame[name] for sample in self.samples]) for name in self.varying}

    @cached_property
    def weights(self) -> Strays | None:
        weights = [sample.weight for sample in self.samples]
        alike = all(np.array_equal(weights[0], other) for other in weights[1:])
        return None if alike else Strays.of([pd.Series(weight) for weight in weights])

    @cached_property
    def frame(self) -> pd.DataFrame:
        """What the sample of units shows, before any edit."""
        shown = {n: _picked([each.frame[n] for each in self.samples], own.shown) for n, own in self.columns.items()}
        return self.samples[0].frame.assign(**shown)

    @cached_property
    def weight(self) -> Floats:
        if self.weights is None:
            return self.samples[0].weight
        return self.weights.values[self.weights.shown, np.arange(self.rows.shape[1])]

    def as_units(self, design: Design, *, strays: bool = True) -> "Sample":
        """Return the sample of units. One that no gate will read can do without the `strays`."""
        sample = replace(self.samples[0], design=design, imputations=self)
        return replace(sample, frame=self.frame, weight=self.weight) if strays else sample

    def each(self, compute: Callable[[Item], Result], items: Iterable[Item]) -> tuple[Result, ...]:
        """Do one thing with each imputation's item. A refusal names the imputation, and its rows in the file."""
        results = []
        for label, rows, item in zip(self.labels, self.rows, items, strict=True):
            with located(label, rows, self.varying):
                results.append(compute(item))
        return tuple(results)

    def following(self, shown: "Sample") -> tuple["Sample", ...]:
        """Return the imputations, with whatever has been edited in the sample of units done to each."""
        first = self.samples[0]
        if (shown.frame is first.frame and shown.weight is first.weight) or (
            shown.frame is self.frame and shown.weight is self.weight
        ):
            return self.samples
        changes: list[dict[str, pd.Series]] = [{} for _ in self.samples]
        for name in shown.frame.columns[~shown.frame.columns.duplicated(keep=False)]:
            column = shown.frame[name]
            if name not in self.frame or len(rows := np.flatnonzero(differs(self.frame[name], column))):
                edited = self._edited(name, column, rows) if name in self.columns else [column] * len(changes)
                for change, own in zip(changes, edited, strict=True):
                    change[name] = own
        weights: Iterable[Floats] = [shown.weight] * len(changes)
        if self.weights is not None:
            rows, weights = np.flatnonzero(shown.weight != self.weight), self.weights.values.copy()
            weights[:, rows] = self.weights.edited(rows, self.weight[rows], shown.weight[rows])
        return tuple(
            replace(sample, frame=sample.frame.assign(**change), weight=weight)
            for sample, change, weight in zip(self.samples, changes, weights, strict=True)
        )

    def _edited(self, name: str, column: pd.Series, rows: Ints) -> list[pd.Series]:
        strays, old, new = self.columns[name], self.frame[name].take(rows), column.take(rows)
        if strays.bend is not None and is_number(column):
            values = strays.values.copy()
            values[:, rows] = strays.edited(rows, as_numbers(old), as_numbers(new))
            return [pd.Series(own, name=name) for own in values]
        # A code is replaced wherever the unit has it. Its other codes change only as those of other units do.
        pairs = pd.Series(new.to_numpy(), index=old.to_numpy())
        recoded, edited = pairs[~pairs.index.duplicated()], []
        for sample in self.samples:
            own = sample.frame[name].take(rows)
            others = own.astype(object).mask(own.isin(recoded.index), own.astype(object).map(recoded))
            cells = sample.frame[name].to_numpy(dtype=object, copy=True)
            cells[rows] = np.where(differs(own, old), others, new.astype(object))
            edited.append(pd.Series(cells, name=name).infer_objects())
        return edited

    def require_filled(self, names: Iterable[str]) -> None:
        """Refuse a value that a unit has in only some imputations, unless it was imputed that it is not asked."""
        for name in (name for name in dict.fromkeys(names) if name in self.varying and not self.is_stored):
            blank = np.array([blanks(sample.frame[name]) for sample in self.samples])
            gaps = blank & ~blank.all(axis=0)
            for other in (other for other in self.varying if other != name and gaps.any()):
                gaps[gaps] = ~self.columns[other].unlike(gaps, ~blank)
            if gaps.any():
                place = int(gaps.any(axis=1).argmax())
                ids = self.samples[0].unit_ids[gaps[place]]
                cause = f"imputation {self.labels[place]} lacks the values of {counted(len(ids), 'unit')}"
                remedy = (
                    "Fill them in as the others do, or remove that imputation if it is the data before imputing. "
                    "If it was imputed who is asked, name the answer that decides it in a domain."
                )
                raise InputError(Problem(cause, remedy, name, values=examples(ids)))

    def stored(self, names: Iterable[str]) -> dict[str, pd.Series | Floats]:
        """Return each imputation of some columns and of the weight, under names that `restored` knows."""
        found: dict[str, pd.Series | Floats] = {}
        varying = [name for name in names if name in self.columns]
        for number, sample in enumerate(self.samples, 1):
            found |= {f"{name} (imputation {number})": sample.frame[name] for name in varying}
            found |= {f"{_WEIGHT} (imputation {number})": sample.weight} if self.weights else {}
        return found


def restored(sample: "Sample") -> "Sample":
    """Give a sample that was read from a store the imputations that were kept among its columns, if any."""
    kept: dict[int, dict[str, pd.Series]] = {}
    for match in filter(None, map(_STORED.fullmatch, sample.frame.columns)):
        kept.setdefault(int(match[2]), {})[match[1]] = sample.frame[match[0]]
    if len(kept) < 2:
        return sample
    frame, samples = sample.frame[[name for name in sample.frame.columns if not _STORED.fullmatch(name)]], []
    for columns in kept.values():
        weight = as_numbers(columns.pop(_WEIGHT)) if _WEIGHT in columns else sample.weight
        samples.append(replace(sample, frame=frame.assign(**columns), weight=weight))
    varying, rows = list(next(iter(kept.values()))), np.broadcast_to(np.arange(len(frame)), (len(kept), len(frame)))
    return Imputations(list(map(str, kept)), tuple(samples), varying, rows, is_stored=True).as_units(sample.design)


def _picked(columns: Sequence[pd.Series], chosen: Ints) -> pd.Series:
    if not chosen.any():
        return columns[0]
    stacked = pd.concat(columns, ignore_index=True)
    return stacked.take(chosen * len(chosen) + np.arange(len(chosen))).reset_index(drop=True)
