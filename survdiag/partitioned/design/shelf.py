"""Arrays of the whole design that every task needs, and that may be too long to send with each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..scratch import Scratch, ScratchFile

MOST_SENT = 4_096


@dataclass(frozen=True, eq=False)
class Shelf:
    """An array that travels with a task if it is short, and else waits in the scratch folder. Calling it gives it."""

    kept: NDArray[Any] | ScratchFile
    shape: tuple[int, ...]

    @classmethod
    def of(cls, values: NDArray[Any], scratch: Scratch) -> "Shelf":
        if values.size <= MOST_SENT:
            return cls(values, values.shape)
        column = pd.DataFrame({"values": values.ravel()}, copy=False)
        return cls(scratch.within().file("values").write(column), values.shape)

    def __call__(self) -> NDArray[Any]:
        return self.kept if isinstance(self.kept, np.ndarray) else self.kept()["values"].to_numpy().reshape(self.shape)
