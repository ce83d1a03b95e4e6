"""In partitions an expectation has the result that it has in memory, or says that it did not run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from prefect_survdiag.schemas.expectations import load_expectations, run_expectations
from prefect_survdiag.schemas.partitioned_expectations import run_in_partitions
from prefect_survdiag.schemas.partitioned_statistics import Cells
from prefect_survdiag.schemas.spec import ExpectationsSection
from survdiag import whole

N = 60
FRAME = pd.DataFrame(
    {
        "id": [*range(25), 23, *range(26, N - 1), 0],
        "y": [*np.random.default_rng(0).normal(size=35).round(1), *[np.nan] * 25],
        "code": np.resize(["a", "b", "b"], N),
    }
)
CHECKS = [
    ("column_values_to_be_between", "y", {"min_value": 0}),
    ("column_values_to_be_between", "y", {"min_value": -1, "mostly": 0.85}),
    ("column_values_to_be_between", "code", {"min_value": 0}),
    ("column_values_to_not_be_null", "y", {"mostly": 0.6}),
    ("column_values_to_be_in_set", "code", {"value_set": ["a"], "row_condition": "id > 50"}),
    ("column_values_to_be_in_set", "code", {"value_set": ["a"], "row_condition": "id > 99"}),
    ("column_values_to_be_of_type", "id", {"type_": "float"}),
    ("column_values_to_be_increasing", "id", {}),
    ("column_values_to_be_unique", "y", {}),
    ("compound_columns_to_be_unique", None, {"column_list": ["id", "code"]}),
    ("column_pair_values_a_to_be_greater_than_b", None, {"column_A": "y", "column_B": "id"}),
    ("table_columns_to_match_set", None, {"column_set": ["id", "y"]}),
    ("table_row_count_to_equal", None, {"value": N}),
    ("table_row_count_to_be_between", None, {"max_value": 5, "row_condition": "code == 'a'"}),
    *((f"column_{name}_to_be_between", "y", {"min_value": 99}) for name in ("min", "max", "median")),
    ("column_sum_to_be_between", "id", {"max_value": 0}),
    ("column_mean_to_be_between", "code", {"max_value": 0}),
    ("column_mean_to_be_between", "y", {"min_value": FRAME["y"].mean() - 1e-9, "max_value": FRAME["y"].mean() + 1e-9}),
    ("column_stdev_to_be_between", "y", {"min_value": FRAME["y"].std() - 1e-9, "max_value": FRAME["y"].std() + 1e-9}),
    ("column_quantile_values_to_be_between", "y", {"quantile_ranges": {"quantiles": [0.25], "value_ranges": [[8, 9]]}}),
    ("column_unique_value_count_to_be_between", "id", {"max_value": 5}),
    ("column_proportion_of_unique_values_to_be_between", "code", {"min_value": 0.5}),
    ("column_proportion_of_non_null_values_to_be_between", "y", {"min_value": 0.9}),
    ("column_distinct_values_to_equal_set", "code", {"value_set": ["a", "b"]}),
    ("column_most_common_value_to_be_in_set", "code", {"value_set": ["a"]}),
    ("column_to_exist", "absent", {}),
]


def loaded(checks):
    every = [{"type": f"expect_{kind}", **({"column": name} if name else {}), **rest} for kind, name, rest in checks]
    return load_expectations(ExpectationsSection(checks=every))


def test_expectations_have_the_results_of_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(whole, "MOST_DISTINCT", 10)
    found, not_run = run_in_partitions(loaded(CHECKS), split(FRAME, 25, tmp_path), FRAME[:0])
    assert (found, not_run) == (run_expectations(loaded(CHECKS), FRAME), [])


def test_what_cannot_run_is_unmet_at_its_own_severity_and_says_so(tmp_path):
    (check,) = loaded([("column_value_z_scores_to_be_less_than", "y", {"threshold": 99, "double_sided": True})])
    checks = [replace(check, severity=severity) for severity in ("warn", "fail")]
    found, not_run = run_in_partitions(checks, split(FRAME, 25, tmp_path), FRAME[:0])
    assert [(result.met, result.severity) for result in found] == [(False, "warn"), (False, "fail")]
    assert "z_scores" in not_run[0]


@pytest.mark.parametrize("scale", [1, 1e-300, 1e300])
def test_ranks_are_exact(tmp_path, scale):
    y = np.append(np.random.default_rng(1).normal(size=40).round(1), [0.1 + 1e-16, -np.inf]) * scale
    cells = Cells(split(pd.DataFrame({"y": y}), 15, tmp_path), lambda part: part.load(None)["y"])
    assert cells.ranked([0, 1, 20, 21, 41]) == list(np.sort(y)[[0, 1, 20, 21, 41]])
