"""Collinearity, joint influence, PSUs and strata, the robust refit, and the registry."""

import numpy as np
import pytest

import oracles
import survdiag
from support import API, CLUSTERED, STRATIFIED, close, family, load, load_json, matrix, sample
from survdiag import Design, DiagnosticOptions, InputError
from survdiag.diagnostics import registry
from survdiag.diagnostics.collinearity import decomposition
from survdiag.diagnostics.family import Family, FamilyResult

DESIGN = Design(weight="w", strata="stratum", psu="psu", unit_id="id")


def test_collinearity_matches_svydiags():
    expected = load_json("models")
    tables = family("collinearity", survdiag.fit(API, load("apistrat"), STRATIFIED)).tables
    close(tables["decomposition"].index, expected["apistrat"]["condition_indexes"])
    close(tables["vif_centred"]["weighted_vif"], expected["apistrat"]["weighted_vif_centred"])
    close(tables["vif_centred"]["residual_vif"], expected["apistrat"]["survey_vif_centred"])
    close(tables["vif_uncentred"]["residual_vif"], expected["apistrat"]["survey_vif_uncentred"])
    clustered = family("collinearity", survdiag.fit(API, load("apiclus1"), CLUSTERED)).tables
    close(clustered["decomposition"].index, expected["apiclus1"]["condition_indexes"])


@pytest.mark.parametrize("seed", range(3))
def test_inflation_factors_equal_their_n_by_n_definitions(seed):
    frame = sample(seed).assign(b=lambda d: d.b + d.a)
    fit, x, w = survdiag.fit("y ~ a + b", frame, DESIGN), matrix(frame), frame.w.to_numpy()
    table = family("collinearity", fit).tables["vif_centred"]
    stratum = frame.stratum.to_numpy()[:, None] == frame.stratum.to_numpy()
    psu, products = (
        stratum & (frame.psu.to_numpy()[:, None] == frame.psu.to_numpy()),
        np.outer(fit.residual, fit.residual),
    )
    routes = {
        "model": fit.sigma2 * np.eye(40),
        "residual": psu * products,
        "design": 1.5 * (psu - stratum / 3) * products,
    }
    close(table["ols_vif"], [1 / (1 - np.corrcoef(frame.a, frame.b)[0, 1] ** 2)] * 2)
    for k, term in ((1, "a"), (2, "b")):
        others = np.delete(x, k, axis=1)
        e, centred = x[:, k] - others @ oracles.wls(others, x[:, k], w), x[:, k] - np.average(x[:, k], weights=w)
        for route, v in routes.items():
            zeta, eta = (w * e) @ v @ (w * e) / (w @ e**2), w @ centred**2 / ((w * centred) @ v @ (w * centred))
            close(table.filter(like=route).loc[term], [zeta, eta, zeta * eta * (w @ centred**2) / (w @ e**2)])


def test_variance_components_follow_the_svd_and_add_up():
    frame = sample(0)
    fit, z = survdiag.fit("y ~ a + b", frame, DESIGN), matrix(frame) * np.sqrt(frame[["w"]].to_numpy())
    lengths = np.linalg.norm(z, axis=0)
    _, d, vt = np.linalg.svd(z / lengths)
    g = (z / lengths).T @ (z / lengths) @ (fit.covariance * np.outer(lengths, lengths))
    components = decomposition(fit)[1]
    close(components * lengths[:, None] ** 2, vt.T / d**2 * (vt @ g).T)
    close(components.sum(axis=1), fit.std_error**2)


def test_a_near_dependency_is_named_in_a_sentence():
    frame = sample(0, 200).assign(total=lambda d: d.a + d.b + 1e-3 * np.sin(d.index))
    (note,) = family("collinearity", survdiag.fit("y ~ a + v + b + total", frame, DESIGN)).notes
    assert note.startswith("a, b and total are nearly dependent")


def test_added_variables_are_weighted_residuals_on_the_other_terms():
    frame = sample(0)
    table, x = family("joint_influence", survdiag.fit("y ~ a + b", frame, DESIGN)).units, matrix(frame)
    close(table["added_variable:b"], x[:, 2] - x[:, :2] @ oracles.wls(x[:, :2], x[:, 2], frame.w.to_numpy()))


def test_deleting_ministers_and_conductors_gives_the_lectures_fit():
    fit = survdiag.fit("prestige ~ income + education", load("duncan"), Design(unit_id="occupation", variance="model"))
    table = survdiag.deletion_effect(fit, ["minister", "conductor"])
    assert list(table["estimate_without"].round(3)[1:]) == [0.867, 0.332]
    assert list(table["std_error_without"].round(3)[1:]) == [0.122, 0.099]
    with pytest.raises(InputError, match="astronaut"):
        survdiag.deletion_effect(fit, ["astronaut"])


@pytest.mark.parametrize("seed", range(3))
def test_psu_and_stratum_influence_equal_refits(seed):
    frame = sample(seed)
    fit = survdiag.fit("y ~ a + b", frame, DESIGN)
    tables = family("clusters", fit).tables
    for name, labels in (
        ("psu", frame.stratum.astype(str) + "/" + frame.psu.astype(str)),
        ("stratum", frame.stratum.astype(str)),
    ):
        refits = [oracles.wls(fit.x, fit.y, fit.weight * (labels != label).to_numpy()) for label in tables[name].index]
        close(tables[name].filter(like="change:"), refits - fit.beta)


def test_a_term_that_needs_a_stratum_has_no_change_without_it():
    table = family("clusters", survdiag.fit("y ~ a + C(stratum)", sample(0), DESIGN)).tables["stratum"]
    missing = table.isna()
    assert list(missing.columns[missing.loc["1"]]) == ["shift", "change:C(stratum)[T.1]"]
    assert not missing.loc["0", "change:a"]
    assert missing.loc["0", "change:Intercept"]


def test_the_robust_refit_rejects_masked_outliers():
    table = family("robust", survdiag.fit("Y ~ X1 + X2 + X3", load("hbk"))).units
    assert list(table.index[table["robust_weight"] == 0]) == [str(row) for row in range(1, 11)]


@pytest.mark.parametrize(
    ("name", "psi"),
    [
        ("huber", lambda u: np.clip(u, -1.345, 1.345)),
        ("bisquare", lambda u: u * np.maximum(1 - (u / 4.685) ** 2, 0) ** 2),
    ],
)
def test_the_robust_refit_solves_its_weighted_equations(name, psi):
    frame = sample(0, 300)
    frame.loc[:20, "y"] += 25
    fit = survdiag.fit("y ~ a + b", frame, Design(weight="w"))
    result = family("robust", fit, robust=name)
    u, table = result.units["robust_residual"].to_numpy(), result.tables["coefficients"]
    scale = (fit.y - fit.x @ table["robust_estimate"].to_numpy())[0] / u[0]
    assert np.abs(fit.x.T @ (fit.weight * psi(u))).max() < 1e-6 * fit.weight.sum()
    bread = np.linalg.inv((fit.x.T * fit.weight * (psi(u + 1e-7) - psi(u - 1e-7)) / 2e-7) @ fit.x) * scale
    close(table["robust_std_error"], np.sqrt(300 * np.cov(bread @ (fit.x.T * fit.weight * psi(u))).diagonal()), 1e-6)


def test_a_family_is_one_entry_in_the_registry_and_can_be_switched_off(monkeypatch):
    extra = Family("extra", "Extra", "", lambda fit, options, seed: FamilyResult(fit, {"twice": 2 * fit.residual}))
    monkeypatch.setattr(registry, "FAMILIES", (*registry.FAMILIES, extra))
    result = survdiag.diagnose("y ~ a", sample(0), options=DiagnosticOptions(skip=("classical", "forward_search")))
    close(result.units["twice"], 2 * result.units["residual"])
    assert "cooks_d" not in result.units
    assert result.search is None
    with pytest.raises(InputError, match="Did you mean 'classical'"):
        survdiag.diagnose("y ~ a", sample(0), options=DiagnosticOptions(skip=("clasical",)))
