"""Logistic, Poisson and calibrated fits against R's svyglm. tests/reference/tables_and_models.R wrote the values."""

import pandas as pd
import pytest

import survdiag
from support import DATA, close, load_json

CASES = load_json("families")


@pytest.mark.parametrize("name", CASES)
def test_a_fit_matches_r(name):
    case = CASES[name]
    frame, design = pd.read_csv(DATA / case["data"]), survdiag.Design(**case["design"])
    fit = survdiag.fit(case["formula"], frame, design, family=case["family"], domain=case["domain"])
    close(fit.coefficients["estimate"], case["estimate"])
    close(fit.coefficients["std_error"], case["std_error"])
    assert fit.residual_df == case["residual_df"]
