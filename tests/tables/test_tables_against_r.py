"""Tables against R's svyby. tests/reference/tables_and_models.R wrote the expected values."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from support import DATA, close, load_json

CASES = load_json("tables")


@pytest.mark.parametrize("name", CASES)
def test_a_table_matches_r(name):
    case = CASES[name]
    frame, design = pd.read_csv(DATA / case["data"]), survdiag.Design(**case["design"])
    if "meals" in frame:
        frame["poor"] = np.where(frame.meals > 50, "TRUE", "FALSE")
    is_share = case["statistic"] == "proportion"
    interval = "normal" if is_share else None
    table = survdiag.estimate(case["statistic"], frame, design, interval=interval, **case["keys"]).table
    table["cell"] = table[case["keys"]["by"]].agg("/".join, axis=1)
    assert set(table.query("outcome != 'empty'").cell) == set(case["cells"])
    parts = [part for _, part in table.groupby("level")] if "level" in table else [table]
    table = pd.concat([part.set_index("cell").loc[case["cells"]] for part in parts])
    close(table["estimate"], case["estimate"])
    expected = np.array(case["std_error"], dtype=float)
    # Where R's standard error is zero for want of a second PSU, ours is blank and says why.
    thin = table["outcome"].isin(["one_unit", "single_psu"]) & table["std_error"].isna()
    assert not (expected[thin] > 1e-8 * np.abs(table["estimate"][thin]) + 1e-12).any()
    floor = 1e-12 * table["estimate"].abs().max()
    np.testing.assert_allclose(table["std_error"][~thin], expected[~thin], 1e-8, floor)
    # R's normal interval for a share can fall below 0, and has no width at 1. test_intervals.py covers those.
    lower, usual = np.array(case["ci_lower"], dtype=float), ~thin & ~(is_share & (table["estimate"] == 1))
    np.testing.assert_allclose(table["ci_lower"][usual], (lower.clip(0) if is_share else lower)[usual], 1e-8, floor)
