from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import oracles
import survdiag
from support import API, STRATIFIED, close, matrix, sample, schools
from survdiag import Design, NotAssessedError

DESIGN = Design(weight="w", strata="stratum", psu="psu", unit_id="id")


@pytest.mark.parametrize("seed", range(5))
def test_both_variances_equal_their_definitions(seed):
    frame = sample(seed)
    x, y, w, v = matrix(frame), frame.y.to_numpy(), frame.w.to_numpy(), frame.v.to_numpy()
    fit = survdiag.fit("y ~ a + b", frame, DESIGN, variance="v")
    beta, covariance = oracles.sandwich(x, y, w / v, frame.stratum, frame.psu)
    close(fit.beta, beta)
    close(fit.covariance, covariance)
    sigma2 = (w * (y - x @ beta) ** 2 / v).sum() / (w.sum() - 3)
    bread = np.linalg.inv((x.T * w / v) @ x)
    close(fit.model_covariance, sigma2 * bread @ (x.T * w**2 / v) @ x @ bread)
    table = fit.coefficients
    close((table.ci_upper - table.estimate) / table.std_error, [2.7764451052] * 3)  # t(0.975) on 6 + 1 - 3 df


def test_dollars_beside_a_dummy_lose_no_accuracy():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dollars": 4e12 + rng.integers(0, 10**9, 30), "dummy": np.arange(30) % 2})
    frame["y"] = rng.integers(0, 100, 30)
    rows = [[Fraction(int(value)) for value in (1, *row)] for row in frame.to_numpy()]
    system = [[sum(row[i] * row[j] for row in rows) for j in range(4)] for i in range(3)]
    for i in range(3):
        pivot = [value / system[i][i] for value in system[i]]
        system = [
            pivot if k == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
            for k, row in enumerate(system)
        ]
    np.testing.assert_allclose(
        survdiag.fit("y ~ dollars + dummy", frame).beta, [float(row[3]) for row in system], rtol=1e-9
    )


def test_weights_that_sum_to_one_still_give_a_positive_sigma():
    frame = sample(0)
    normalized = survdiag.fit("y ~ a", frame.assign(w=frame.w / frame.w.sum()), DESIGN)
    close(normalized.sigma2, survdiag.fit("y ~ a", frame.assign(w=frame.w / frame.w.mean()), DESIGN).sigma2)
    assert normalized.sigma2 > 0


def test_rows_left_out_stay_in_the_unit_table_with_their_reason():
    frame = schools()
    frame.loc[0, "pw"], frame.loc[1, "ell"], frame.loc[2, "enroll"] = 0, np.nan, np.nan
    fit = survdiag.fit(API, frame, STRATIFIED, domain="enroll > 0")
    units = survdiag.influence(fit).units
    assert fit.n == 197
    assert list(units["unit_id"]) == list(frame.snum.astype(str)) == list(units.index)
    assert list(units["exclusion"][:4]) == ["zero weight", "missing ell", "outside the domain", ""]
    assert list(units["status"][2:4]) == ["not assessed", "assessed"]
    assert units[["leverage", "flag:leverage"]][:3].isna().all(axis=None)


@pytest.mark.parametrize(
    ("formula", "domain", "kind"),
    [
        ("y ~ a", "a > 99", "no_units"),
        ("y ~ a + b", "id in ['u1', 'u2', 'u4']", "too_few_units"),
        ("y ~ a", "stratum == 1 and psu == 1", "single_psu"),
        ("y ~ a", "psu == 1", "no_design_df"),
        ("I(3 + 2 * a) ~ a", None, "perfect_fit"),
        ("I(0 * y) ~ a", None, "perfect_fit"),
        ("y ~ 0 + I(0 * a)", None, "no_terms"),
    ],
)
def test_a_model_that_cannot_be_assessed_is_named_and_fails(formula, domain, kind):
    with pytest.raises(NotAssessedError) as caught:
        survdiag.fit(formula, sample(0), DESIGN, domain=domain)
    result = survdiag.diagnose(formula, sample(0), DESIGN, domain=domain)
    assert caught.value.outcome.kind == result.outcomes[0].kind == kind
    assert result.verdict == "fail"
    assert (result.units["status"] == "not assessed").all()
    assert "Not assessed" in repr(result)


@pytest.mark.parametrize(
    ("formula", "domain", "kind", "named"),
    [
        ("y ~ a + I(2 * a)", None, "aliased_terms", "I(2 * a)"),
        ("y ~ a + C(stratum)", "stratum != 0 and stratum != 1", "single_level", "C(stratum)"),
        ("y ~ poly(a, 4) + poly(b, 3)", None, "no_residual_df", "singular"),
    ],
)
def test_a_partly_degenerate_model_is_named_and_never_passes(formula, domain, kind, named):
    result = survdiag.diagnose(formula, sample(0, 300), DESIGN, domain=domain)
    assert [outcome.kind for outcome in result.outcomes] == [kind]
    assert named in result.outcomes[0].message
    assert result.verdict != "pass"
    assert result.units.query("status == 'assessed'")["extended_cook"].gt(0).all()


def test_a_census_is_judged_by_the_model_and_says_so():
    frame, design = sample(0, 200).assign(size=200), Design(fpc="size")
    result = survdiag.diagnose("y ~ a", frame, design)
    assert (result.verdict, result.outcomes[0].kind) == ("warn", "zero_variance")
    frame.loc[3, "y"] = 1e4
    assert survdiag.diagnose("y ~ a", frame, design).verdict == "fail"


def test_a_unit_of_leverage_one_is_flagged_for_that_reason():
    frame = schools().assign(alone=lambda d: d.snum == 1622)
    result = survdiag.diagnose(API + " + alone", frame, STRATIFIED)
    assert result.verdict == "warn"
    assert result.flagged["unit_id"][0] == "1622"
    assert "leverage 1" in result.flagged["reasons"][0]
    unit = result.units.loc["1622"]
    assert np.isnan(unit["dffits"])
    assert unit[["flag:leverage", "flag:dffits", "flag:cooks_d"]].all()


def test_the_frame_is_neither_changed_nor_followed():
    frame = schools().set_index(pd.Index([5] * 200))
    before = frame.copy()
    result = survdiag.diagnose(API, frame, STRATIFIED)
    pd.testing.assert_frame_equal(frame, before)
    frame.iloc[:, frame.columns.get_indexer(["api00", "pw", "snum"])] = 1
    close(result.fit.y, before.api00)
    close(result.fit.weight, before.pw)
    assert result.units["unit_id"].iloc[1] == "1622"
