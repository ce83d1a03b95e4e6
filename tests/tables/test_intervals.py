"""Intervals for proportions. tests/reference/imputations_and_intervals.R wrote R's."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from support import DATA, close, load_json
from survdiag import Design, InputError

CASES = load_json("intervals")
ENDS = ["ci_lower", "ci_upper"]


@pytest.mark.parametrize("name", CASES)
def test_both_intervals_match_r(name):
    case = CASES[name]
    frame, design = pd.read_csv(DATA / case["data"]), Design(**case["design"])

    def ends(interval):
        table = survdiag.estimate("proportion", frame, design, interval=interval, **case["keys"]).table
        return table.loc[case["level"], ENDS]

    close(ends("beta"), case["beta"])
    close(ends("logit"), case["logit"])
    close(ends(None), case["logit"])
    close(ends("logit"), case["svyciprop_logit"])


def rare():
    frame = pd.DataFrame({"region": np.repeat(["North", "South"], 60), "w": 50.0, "ill": "no"})
    frame.loc[3, "ill"] = "yes"
    return frame


@pytest.mark.parametrize("interval", ["logit", "beta", "normal"])
@pytest.mark.parametrize("replicates", [None, {"method": "jackknife"}, {"method": "bootstrap", "center": "mean"}])
@pytest.mark.parametrize("weight", ["w", None])
def test_a_rare_share_stays_within_bounds_and_no_case_leaves_a_width(interval, replicates, weight):
    design = Design(weight=weight, replicates=replicates)
    table = survdiag.estimate("proportion", rare(), design, of="ill", by="region", interval=interval).table
    assert (table.ci_lower.between(0, table.estimate) & table.ci_upper.between(table.estimate, 1)).all()
    assert (table.ci_upper - table.ci_lower).between(0.04, 0.13).all()
    unseen = 1 - 0.025 ** (1 / 60)
    close(table.loc[("South", "yes"), ENDS], [0, unseen])
    close(table.loc[("South", "no"), ENDS], [1 - unseen, 1])


@pytest.mark.parametrize("interval", ["logit", "beta"])
def test_a_census_share_is_exact(interval):
    design = Design(fpc="size", strata="region")
    table = survdiag.estimate(
        "proportion", rare().assign(size=60), design, of="ill", by="region", interval=interval
    ).table
    assert table.ci_lower.equals(table.estimate)
    assert table.ci_upper.equals(table.estimate)


def test_an_interval_is_chosen_only_for_a_proportion():
    with pytest.raises(InputError, match="interval goes with a proportion"):
        survdiag.estimate("mean", rare(), of="w", interval="beta")
    with pytest.raises(InputError, match="Did you mean 'logit'"):
        survdiag.estimate("proportion", rare(), of="ill", interval="logistic")
