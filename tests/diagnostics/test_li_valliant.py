import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import oracles
import survdiag
from support import API, CLUSTERED, STRATIFIED, close, family, field, load, load_json, matrix, sample
from survdiag import Design

DESIGN = Design(weight="w", strata="stratum", psu="psu", unit_id="id")


@pytest.mark.parametrize(("name", "design"), [("apistrat", STRATIFIED), ("apiclus1", CLUSTERED)])
def test_units_match_real_refits_in_r(name, design):
    fit, model = survdiag.fit(API, load(name), design), load_json("models")[name]
    expected = load(f"{name}_units").astype({"id": str}).set_index("id")
    close(fit.beta, model["coefficients"])
    close(fit.std_error, model["std_errors"])
    assert fit.design_df == model["design_df"]
    units = survdiag.influence(fit).units.loc[expected.index]
    for column in expected:
        np.testing.assert_allclose(units[column], expected[column], rtol=1e-8, atol=1e-11)


def test_six_schools_pass_the_modified_cook_cutoff():
    assert (
        survdiag.influence(survdiag.fit(API, load("apistrat"), STRATIFIED)).cutoffs.loc["modified_cook", "flagged"] == 6
    )


def test_cutoffs_allow_for_clustering():
    result, model = (
        survdiag.influence(survdiag.fit(API, load("apiclus1"), CLUSTERED), cutoff=2),
        load_json("models")["apiclus1"],
    )
    close(result.tables["clustering"].iloc[0], [model["rho"], model["sigma"], model["mean_cluster_size"]])
    effective = 183 * (1 + (model["mean_cluster_size"] - 1) * model["rho"])
    close(result.cutoffs.loc[["dfbetas", "dffits"], "cutoff"], [2 / effective**0.5, 2 * (4 / effective) ** 0.5])
    close(result.units["modified_cook"], np.sqrt(effective * result.units["extended_cook"] / 4))
    close(result.units["std_residual"], result.units["residual"] / model["sigma"])


def test_many_one_unit_psus_do_not_invent_correlation():
    frame = sample(0, 3000).assign(home=lambda d: np.where(d.index < 1500, d.index, 1500 + d.index // 3))
    result = survdiag.influence(survdiag.fit("y ~ a + b", frame, Design(weight="w", psu="home")))
    assert abs(result.tables["clustering"]["rho"].iloc[0]) < 0.1


@pytest.mark.parametrize(
    ("cutoff", "z"), [(3, 3), ("t", stats.t.ppf(0.975, 196)), ("bonferroni", stats.t.isf(0.025 / 200, 196))]
)
def test_each_kind_of_cutoff(cutoff, z):
    cutoffs = survdiag.influence(survdiag.fit(API, load("apistrat"), STRATIFIED), cutoff=cutoff).cutoffs["cutoff"]
    close(cutoffs[["std_residual", "dfbetas", "modified_cook"]], [z, z / 200**0.5, z])
    close(cutoffs[["extended_cook", "extended_cook_f"]], [stats.chi2.ppf(0.95, 4), stats.f.ppf(0.95, 4, 197)])


@pytest.mark.parametrize("seed", range(6))
def test_closed_forms_equal_real_refits(seed):
    frame = sample(seed)
    frame.loc[0, "b"] *= [1, 100, 3000][seed % 3]
    x, y, w = matrix(frame), frame.y.to_numpy(), (frame.w / frame.v).to_numpy()
    units = survdiag.influence(survdiag.fit("y ~ a + b", frame, DESIGN, variance="v")).units
    beta, covariance = oracles.sandwich(x, y, w, frame.stratum, frame.psu)
    change = np.array([beta - oracles.wls(x, y, w * (np.arange(40) != unit)) for unit in range(40)])
    distance = ((change @ np.linalg.inv(covariance)) * change).sum(axis=1)
    close(units["leverage"], np.diag(x @ np.linalg.inv((x.T * w) @ x) @ (x.T * w)))
    # The refits differ in their last digits, so tiny changes are held to an absolute bound.
    np.testing.assert_allclose(units.filter(like="dfbeta:"), change, rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(
        units.filter(like="dfbetas:"), change / covariance.diagonal() ** 0.5, rtol=1e-7, atol=1e-10
    )
    np.testing.assert_allclose(
        units["dffits"], (x * change).sum(axis=1) / ((x @ covariance) * x).sum(axis=1) ** 0.5, rtol=1e-7
    )
    close(units["extended_cook"], distance, 1e-7)
    close(units["extended_cook_f"], distance * 38 / 120, 1e-7)


def test_dfbeta_stays_exact_where_leverage_is_all_but_one():
    frame = sample(0)
    frame.loc[0, "b"] = 1e10
    fit = survdiag.fit("y ~ a + b", frame, DESIGN)
    close(fit.dfbeta[0], fit.beta - oracles.wls(fit.x[1:], fit.y[1:], fit.weight[1:]))


def test_leverage_splits_into_weight_and_position():
    frame = sample(0)
    units, w = survdiag.influence(survdiag.fit("y ~ a + b", frame, DESIGN)).units, frame.w.to_numpy()
    centred = frame[["a", "b"]].to_numpy() - np.average(frame[["a", "b"]], weights=w, axis=0)
    close(units["leverage_weight"], w / w.mean() / 40)
    close(
        units["leverage_position"],
        1 + w.sum() * ((centred @ np.linalg.inv((centred.T * w) @ centred)) * centred).sum(axis=1),
    )


@pytest.mark.parametrize("seed", range(4))
def test_row_order_predictor_units_and_weight_scale_change_nothing_that_they_should_not(seed):
    frame = sample(seed, 150)
    frame.loc[:3, "y"] += 60
    original = survdiag.diagnose("y ~ a + b", frame, DESIGN)
    free = [
        "leverage",
        "residual",
        "dfbetas:b",
        "dffits",
        "modified_cook",
        "cooks_d",
        "hadi",
        "local_welsch",
        "local_hadi",
        "entry_step",
    ]
    for changed in (
        frame.sample(frac=1, random_state=seed),
        frame.assign(b=frame.b * 1e9),
        frame.assign(w=frame.w * 1e-5),
    ):
        result = survdiag.diagnose("y ~ a + b", changed, DESIGN)
        for column in free:
            close(result.units.loc[frame.id, column], original.units[column], 1e-7)
        close(result.fit.coefficients["t"], original.fit.coefficients["t"])
        assert result.verdict == original.verdict == "fail"
        assert list(result.flagged["unit_id"]) == list(original.flagged["unit_id"])


def test_the_refit_without_flagged_units_warns_of_its_standard_errors():
    frame = sample(1, 90)
    result = survdiag.influence(survdiag.fit("y ~ a + b", frame, DESIGN))
    beta, covariance = oracles.sandwich(
        matrix(frame), frame.y.to_numpy(), frame.w.to_numpy(), frame.stratum, frame.psu, ~result.flagged
    )
    table = result.titled_tables["before_and_after"]
    close(table.frame["estimate_without"], beta)
    close(table.frame["std_error_without"], covariance.diagonal() ** 0.5)
    assert "optimistic" in table.note


def test_a_singular_covariance_is_replaced_by_one_that_sees_every_direction():
    frame = sample(0, 90)
    fit = survdiag.fit("y ~ a + b", frame, Design(weight="w", psu="psu"))
    result = survdiag.influence(fit)
    stand_in = fit.model_covariance * np.trace(np.linalg.solve(fit.model_covariance, fit.covariance)) / 3
    close(result.units["extended_cook"], ((fit.dfbeta @ np.linalg.inv(stand_in)) * fit.dfbeta).sum(axis=1))
    assert any("singular" in note for note in result.notes)


def test_no_step_builds_an_n_by_n_matrix():
    survdiag.diagnose("y ~ a + b", sample(0))
    frame = sample(0, 20_000)
    tracemalloc.start()
    result = survdiag.diagnose("y ~ a + b", frame, Design(weight="w", strata="stratum"))
    assert all(family.tables is not None for family in result.families.values())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000**2 / 4


def test_the_papers_ols_figures_for_mental_health_organizations():
    raw = pd.read_csv(field("smho98.csv"))
    frame = raw.assign(spent=raw.EXPTOTAL / 1000, adds=raw.OPCSADDS.fillna(0) + raw.IPCSADDS.fillna(raw.BEDS))
    fit = survdiag.fit("spent ~ BEDS + adds", frame)
    assert [round(fit.beta[0], 2), round(fit.beta[1], 2), round(fit.beta[2], 3)] == [-1199.54, 94.28, 2.318]
    loose, strict = family("classical", fit, cutoff=2), family("classical", fit, cutoff=3)
    assert list(loose.cutoffs.loc[["hat_value", "ols_dffits", "atkinson"], "flagged"]) == [48, 43, 43]
    assert strict.cutoffs.loc["studentized_residual", "flagged"] == 17
    assert (loose.units[["ols_dfbetas:BEDS", "ols_dfbetas:adds"]].abs().max(axis=1) > 2 / 875**0.5).sum() == 57
