"""The distinct combinations of some columns' values, found a partition at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...design.combinations import distinct_rows


@dataclass(frozen=True, eq=False)
class Distinct:
    """The combinations in the order of the file, with the `count` of each one's rows, and its `first` and `last`."""

    values: pd.DataFrame
    count: Ints
    first: Ints
    last: Ints

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Sequence[str], rows: Ints) -> tuple["Distinct", Ints]:
        """Also return each row's combination. `rows` are the frame's in the file."""
        return cls(frame[list(dict.fromkeys(columns))], np.ones(len(rows), dtype=np.intp), rows, rows)._once_each()

    @classmethod
    def joined(cls, parts: Sequence["Distinct"]) -> tuple["Distinct", list[Ints]]:
        """Also return the new numbers of each part's combinations. Those of the first part keep theirs."""
        arrays = map(np.concatenate, zip(*((part.count, part.first, part.last) for part in parts), strict=True))
        whole, codes = cls(pd.concat([part.values for part in parts], ignore_index=True), *arrays)._once_each()
        return whole, np.split(codes, np.cumsum([len(part) for part in parts[:-1]], dtype=np.intp))

    def __len__(self) -> int:
        return len(self.count)

    def __add__(self, other: "Distinct") -> "Distinct":
        return Distinct.joined([self, other])[0]

    def take(self, places: Ints) -> "Distinct":
        values = self.values.take(places).reset_index(drop=True)
        return Distinct(values, self.count[places], self.first[places], self.last[places])

    def _once_each(self) -> tuple["Distinct", Ints]:
        codes, places = distinct_rows(self.values, list(self.values.columns))
        kept = self.take(places)
        np.maximum.at(kept.last, codes, self.last)
        return Distinct(kept.values, np.bincount(codes, self.count).astype(np.intp), kept.first, kept.last), codes
