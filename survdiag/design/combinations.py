"""Which rows hold the same values in some columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..arrays import Ints


def distinct_rows(frame: pd.DataFrame, columns: Sequence[str]) -> tuple[Ints, Ints]:
    """Number the combinations, blanks too, as they first appear. Return each row's number, and each one's first row."""
    codes = np.zeros(len(frame), dtype=np.intp)
    for place, name in enumerate(dict.fromkeys(columns)):
        own, values = pd.factorize(frame[name], use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0] if place else own
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
