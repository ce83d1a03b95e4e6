"""Drafting release expectations from an accepted wave."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import is_number


def draft_suite(
    name: str, values: pd.DataFrame | Iterable[pd.DataFrame], levels: Mapping[str, Sequence[str]]
) -> dict[str, Any]:
    """Draft an expectation suite that an accepted wave meets with room to spare. Every check only warns.

    A long wave's values come in blocks. Of each column, only those are kept that its checks depend on.
    """
    rows, filled, kept = 0, Counter[str](), dict[str, pd.Series]()
    for block in [values] if isinstance(values, pd.DataFrame) else values:
        rows += len(block)
        for column in block.columns:
            filled[column] += int(block[column].count())
            known = pd.concat([kept.get(column), block[column].dropna()], ignore_index=True).drop_duplicates()
            ends = [int(known.argmin()), int(known.argmax())] if len(known) > 3 and is_number(known) else []
            kept[column] = known if column in levels else known.iloc[[*range(min(len(known), 3)), *ends]]
    checks = [
        (
            "expect_table_row_count_to_be_between",
            {"min_value": int(0.8 * rows), "max_value": int(1.25 * rows) + 1},
        )
    ]
    checks += [check for n in kept for check in _column_checks(kept[n], 100 * filled[n] / rows, n in levels)]
    expectations = [{"type": kind, "kwargs": arguments, "severity": "warning"} for kind, arguments in checks]
    return {"name": name, "expectations": expectations, "meta": {"format_version": 1}}


def _column_checks(known: pd.Series, per_cent: float, is_factor: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    name = known.name
    if (share := np.floor(per_cent - 5) / 100) > 0:
        yield "expect_column_values_to_not_be_null", {"column": name, "mostly": float(share)}
    if is_factor or (len(known) and known.nunique() <= 2):
        yield "expect_column_values_to_be_in_set", {"column": name, "value_set": sorted(known.unique().tolist())}
    elif is_number(known) and len(known):
        # Rounding outwards leaves room for the next wave, and keeps any one unit's value out of the suite.
        low, high = float(known.min()), float(known.max())
        margin = 0.25 * (high - low)
        step = 10 ** np.floor(np.log10(margin))
        lower = float(f"{np.floor((low - margin) / step) * step:.6g}")
        bounds = {
            "min_value": max(lower, 0) if low >= 0 else lower,
            "max_value": float(f"{np.ceil((high + margin) / step) * step:.15g}"),
        }
        yield "expect_column_values_to_be_between", {"column": name, **bounds}
