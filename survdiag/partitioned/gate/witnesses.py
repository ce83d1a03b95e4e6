"""As much of a column as it takes to tell what a spec probably does not mean."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from ...arrays import any_of
from ...columns import FEW_VALUES, as_numbers, is_number
from ...design.sample import Sample
from ...precision import nearly
from .versions import PartitionedVersion


def witnesses(file: PartitionedVersion, compared: Mapping[str, Sequence[float]]) -> dict[str, pd.Series]:
    """Count the rows of each value of some columns, by value.

    Of many numbers, only enough are kept to show that, and those near the ones that the column is `compared` with.
    """
    numbers = {name: values for name, values in compared.items() if is_number(file.sample.frame[name])}
    file.know_cells([(name,) for name in compared if name not in numbers])
    found = file.sample.gather(partial(_of_numbers, numbers), "checking the spec's comparisons") if numbers else {}
    return {name: found[name] if name in numbers else file.counts(name) for name in compared}


def _of_numbers(compared: Mapping[str, Iterable[float]], part: Sample) -> dict[str, pd.Series]:
    found = {}
    for name, named in compared.items():
        values = as_numbers(part.frame[name])
        some = pd.unique(values[:1000])
        some = (some if len(some) > FEW_VALUES + 1 else pd.unique(values))[: FEW_VALUES + 2]
        near = any_of((nearly(values, number) for number in named), len(values))
        found[name] = pd.Series(values[near | np.isin(values, some)]).value_counts()
    return found
