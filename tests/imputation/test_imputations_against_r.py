"""Against R's survey and mitools. tests/reference/imputations_and_intervals.R wrote the expected values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import survdiag
from support import DATA, close, field, load_json

CASES = load_json("imputations")
FRAMES = {name: pd.read_csv(DATA / name) for name in {case["data"] for case in CASES.values()}}


@pytest.mark.parametrize("name", CASES)
def test_combined_estimates_match_r(name):
    case = CASES[name]
    frame, design = FRAMES[case["data"]], survdiag.Design(**case["design"])
    if "formula" in case:
        table = survdiag.fit(
            case["formula"], frame, design, family=case["family"], domain=case.get("domain")
        ).coefficients
    else:
        table = survdiag.estimate(case["statistic"], frame, design, **case["keys"]).table
    for column in {"estimate", "std_error", "df", "missing_information"} & set(case):
        close(table[column], case[column])
    if "df" in case and case.get("statistic") != "proportion":
        close(table["ci_upper"], case["estimate"] + stats.t.ppf(0.975, case["df"]) * np.array(case["std_error"]))
        # mitools departs from the paper by a factor of at most 1 + 1/m in one term.
        assert np.all((table["df"] <= np.add(case["mitools_df"], 1e-9)) & (table["df"] * 4 / 3 >= case["mitools_df"]))


def test_the_survey_of_consumer_finances_matches_r():
    frame = pd.read_parquet(field("scf2007_implicates.parquet"))
    design = survdiag.Design(weight="wgt", unit_id="family", imputation="implicate")
    means = survdiag.estimate("mean", frame, design, of=["networth", "ccbal"]).table
    close(means[["estimate", "std_error"]], [[695_908.99187, 32_801.60785], [3_910.014068, 263.765219]])
    by_education = survdiag.estimate("mean", frame, design, of="income", by="edcl").table
    close(by_education[["estimate", "std_error"]].iloc[0], [39_033.19256, 2_834.09243])
    fit = survdiag.fit("debt ~ age + kids", frame, design).coefficients
    close(fit["estimate"], [133_804.24615, -676.019414, 23_138.92147])
    close(fit["std_error"], [15_268.92832, 251.306156, 4_671.35523])
