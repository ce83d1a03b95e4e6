import numpy as np
import pytest

import oracles
import survdiag
from support import API, STRATIFIED, close, family, load, matrix, sample
from survdiag import Design


def units(name, formula, frame, design=None):
    return family(name, survdiag.fit(formula, frame, design)).units


def test_classical_statistics_match_base_r():
    table, expected = units("classical", "prestige ~ income + education", load("duncan")), load("duncan_units")
    for column in expected.columns[:6]:
        close(table[column], expected[column])
    close(table.filter(like="ols_dfbetas:"), expected.iloc[:, 6:])


def test_the_lectures_figures():
    minister = units("classical", "prestige ~ income + education", load("duncan"), Design(unit_id="occupation")).loc[
        "minister"
    ]
    assert [
        round(minister[name], digits)
        for name, digits in (("studentized_residual", 4), ("bonferroni_p", 3), ("cooks_d", 3))
    ] == [3.1345, 0.143, 0.566]
    davis = units("classical", "repwt ~ weight * sex", load("davis"), Design(unit_id="subject"))
    assert [
        round(davis.loc["12", name], digits)
        for name, digits in (("hat_value", 3), ("studentized_residual", 1), ("cooks_d", 1))
    ] == [0.714, -24.3, 85.9]
    assert round(davis["cooks_d"].nlargest(2).iloc[1], 3) == 0.086


@pytest.mark.parametrize("seed", range(4))
def test_the_other_measures_equal_their_definitions(seed):
    frame = sample(seed)
    frame.loc[5, "y"] *= 1e9 if seed == 3 else 1
    table, x, y = units("classical", "y ~ a + b", frame, Design(weight="w")), matrix(frame), frame.y.to_numpy()
    e, hat = y - x @ oracles.wls(x, y, np.ones(40)), np.diag(x @ np.linalg.pinv(x))
    for i in (0, 5, 17):
        others, rest = np.delete(x, i, axis=0), np.delete(y, i)
        beta = oracles.wls(others, rest, np.ones(39))
        sigma, move = np.linalg.norm(rest - others @ beta) / 6, oracles.wls(x, y, np.ones(40)) - beta
        close(table["welsch_kuh"].iloc[i], abs(x[i] @ move) / sigma / hat[i] ** 0.5, 1e-7)
        close(table["welsch"].iloc[i], np.linalg.norm(x @ move) / sigma * (39 / (1 - hat[i])) ** 0.5, 1e-7)
        close(table["atkinson"].iloc[i], np.linalg.norm(x @ move) / sigma * (37 / 3) ** 0.5, 1e-7)
    d2 = e**2 / (e @ e)
    close(table["hadi"], 3 / (1 - hat) * d2 / (1 - d2) + hat / (1 - hat))


def test_the_comparison_sorts_units_by_who_flags_them():
    fit = survdiag.fit(API, load("apistrat"), STRATIFIED)
    classical, survey = family("classical", fit), survdiag.influence(fit).units
    a, b = classical.units["flag:hat_value"], survey["flag:leverage"]
    row = classical.tables["agreement"].loc["leverage"]
    assert list(row[["ols_only", "survey_only", "both"]]) == [(a & ~b).sum(), (b & ~a).sum(), (a & b).sum()]
    assert row["survey_only_median_weight"] > row["ols_only_median_weight"]
    plain = survdiag.fit(API, load("apistrat"), Design(variance="model")).coefficients
    close(classical.tables["coefficients"][["ols_estimate", "ols_std_error"]], plain[["estimate", "std_error"]])
    listed = classical.tables["flagged_by"]
    assert set(listed["flagged_by"]) == {"OLS only", "survey only", "both"}
    close(listed["weight"], survey.loc[listed.index, "weight"])


def test_table_1_of_suarez_and_gonzalez():
    table = units("local_influence", "y ~ x", load("six_points"))
    assert list(table["local_hadi"].abs().round(2)) == [21.33, 0.77, 0.75, 0.62, 0.27, 4.07]
    assert list(table["local_slope"].round(2)) == pytest.approx([0.90, 0.92, 0.82, 0.67, 0.47, 1.79], abs=0.0101)
    assert list(table["local_welsch_kuh"].round(2)) == [1.60, 1.42, 1.30, 1.12, 0.88, np.inf]
    assert list(table["local_welsch"].round(2)) == [49.12, 8.73, 7.81, 7.08, 6.33, np.inf]


def test_tables_2_and_3_of_suarez_and_gonzalez():
    hills = load("hills").assign(time=lambda d: d.time * 60, case=range(1, 36)).query("case not in [7, 18]")
    table = survdiag.diagnose("time ~ dist + climb", hills, Design(unit_id="case")).units
    table = table.assign(wk2=table["welsch_kuh"] ** 2, w2=table["welsch"] ** 2)
    printed = {
        "residual": {"19": 623.01, "33": 1098.55},
        "hat_value": {"11": 0.70, "33": 0.26},
        "local_slope": {"33": 8.15, "19": 1.94},
        "local_welsch_kuh": {"19": 6.27, "33": 40.23},
        "local_welsch": {"11": 302.30, "33": 1742.48},
        "wk2": {"31": 0.36, "33": 7.21},
        "w2": {"11": 36.12, "33": 312.14},
        "hadi": {"11": 2.40, "33": 2.13},
        "cooks_d": {"33": 1.46},
    }
    for column, values in printed.items():
        assert table.loc[list(values), column].abs().to_dict() == pytest.approx(values, rel=5e-3, abs=0.005), column
    assert 8944770.42 / abs(table.loc["33", "local_hadi"]) == pytest.approx(30, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_local_influence_equals_its_formulas_on_root_weighted_rows(seed):
    frame = sample(seed)
    result = family("local_influence", survdiag.fit("y ~ a + b", frame, Design(weight="w")), cutoff=2)
    root = np.sqrt(frame.w / frame.w.mean()).to_numpy()
    x, y, n, k = matrix(frame) * root[:, None], frame.y.to_numpy() * root, 40, 3
    hat = x @ np.linalg.pinv(x)
    e, h = y - hat @ y, np.diag(hat)
    s2, d2 = e @ e / (n - k), e**2 / (e @ e)
    close(
        result.units["local_welsch_kuh"],
        abs((1 - h) * k * (n - k - 1) * (1 - e**2 / s2) / ((n - k) * (1 - h) - e**2 / s2)),
    )
    close(result.units["local_deleted"], abs(1 - d2 / ((1 - h) * (1 - d2)) * (n - k - 1)))
    close(result.units["local_hadi"], 1 - s2 * (k * d2 / ((1 - h) * (1 - d2)) + h / (1 - h) ** 2))
    close(result.units["max_curvature"].abs(), abs(np.linalg.eigh(np.outer(e, e) * hat)[1][:, -1]))
    sizes = np.array([k * (n - k) * (n - k - 1), n * k * (n - 1) * (n - k - 1)])
    close(result.cutoffs.loc[["local_welsch_kuh", "local_welsch"], "cutoff"], abs(sizes * 3 / (n * 4 - (n - k) ** 2)))
    assert any("root weight" in note for note in result.notes)
