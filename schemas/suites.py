"""Drafting release expectations from an accepted wave."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survdiag.columns import is_number


def draft_suite(name: str, values: pd.DataFrame, levels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """Draft an expectation suite that an accepted wave meets with room to spare. Every check only warns."""
    checks = [
        (
            "expect_table_row_count_to_be_between",
            {"min_value": int(0.8 * len(values)), "max_value": int(1.25 * len(values)) + 1},
        )
    ]
    checks += [check for column in values for check in _column_checks(values[column], column in levels)]
    expectations = [{"type": kind, "kwargs": arguments, "severity": "warning"} for kind, arguments in checks]
    return {"name": name, "expectations": expectations, "meta": {"format_version": 1}}


def _column_checks(column: pd.Series, is_factor: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    name, known = column.name, column.dropna()
    if (share := np.floor(100 * len(known) / len(column) - 5) / 100) > 0:
        yield "expect_column_values_to_not_be_null", {"column": name, "mostly": float(share)}
    if is_factor or (len(known) and known.nunique() <= 2):
        yield "expect_column_values_to_be_in_set", {"column": name, "value_set": sorted(known.unique().tolist())}
    elif is_number(column) and len(known):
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
