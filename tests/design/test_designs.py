"""Refusals, and the designs that R has no exact twin for."""

import numpy as np
import pandas as pd
import pytest

import oracles
import survdiag
from support import close, load
from survdiag import Design, InputError
from survdiag.design.sample import bind

NESTED = {"weight": "w", "strata": "stratum", "psu": "psu"}


@pytest.fixture
def made():
    return load("made")


def test_all_bad_weights_and_ids_are_refused_at_once_with_their_rows(made):
    made.loc[[1, 4, 6], "w"] = [-1, np.nan, np.inf]
    made["key"] = [7, 7, *range(100, 98 + len(made))]
    with pytest.raises(InputError) as caught:
        survdiag.fit("y ~ x", made, Design(weight="w", unit_id="key"))
    assert {problem.cause: problem.rows for problem in caught.value.problems} == {
        "the unit id is duplicated": (1, 2),
        "the weight is negative": (2,),
        "the weight is missing": (5,),
        "the weight is infinite": (7,),
    }
    assert "'7'" in str(caught.value)
    assert "7" not in caught.value.redacted()


def test_lonely_psus_are_refused_by_default_and_the_choice_is_recorded(made):
    with pytest.raises(InputError, match=r"2 strata have only one PSU \('7', '8'\).*lonely_psu"):
        survdiag.fit("y ~ x", made, Design(weight="w", strata="uneven", psu="id"))
    assert 'lonely_psu = "adjust"' in " ".join(
        bind(Design(strata="uneven", psu="id", lonely_psu="adjust"), made).describe()
    )


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"weight": "W8"}, "not in the data"),
        ({"weight": "w", "probability": "pi"}, "Both weight and probability"),
        ({"probability": "w"}, r"outside \(0, 1\]"),
        ({"lonely_psu": "avrage"}, "Did you mean 'average'"),
        ({**NESTED, "fpc": "count2"}, "varies within a stratum"),
        ({"weight": "w", "strata": "stratum", "fpc": "count1"}, "below the number sampled"),
        ({**NESTED, "psu": ["psu", "lone_house"], "fpc": ["count1", "count2"]}, "at stage 2"),
        ({"weight": "w", "replicates": {"columns": "rep", "method": "brr"}}, "match 0 of the columns"),
        ({"weight": "w", "replicates": {"columns": "(", "method": "brr"}}, "not valid"),
        ({"weight": "w", "replicates": {"columns": r"factor\d+", "method": "brr"}}, "combined = false"),
        ({"weight": "w", "replicates": {"columns": r"rep\d+", "method": "fay"}}, "rho"),
        ({"weight": "w", "replicates": {"columns": r"rep\d+", "method": "jkn", "rscales": [1, 2]}}, "2 rscales"),
        ({"weight": "w", "replicates": {"colums": r"rep\d+", "method": "brr"}}, "Did you mean 'columns'"),
        ({"weight": "w", "strata": "stratum", "replicates": {"method": "brr"}}, "two PSUs a stratum"),
        ({"weight": "w", "sampling": "srs"}, "weights vary"),
        ({"weight": "w", "joint_probabilities": np.eye(3)}, "shape"),
    ],
)
def test_a_design_that_does_not_fit_is_refused(made, design, message):
    with pytest.raises(InputError, match=message):
        survdiag.fit("y ~ x", made, Design(**design))


def test_the_pattern_matches_whole_names_and_never_the_main_weight(made):
    frame = made.rename(columns={"w": "rep0"}).assign(rep1_flag=1, prep1=2)
    sample = bind(Design(weight="rep0", replicates={"columns": r"rep\d+", "method": "brr"}), frame)
    assert sample.estimator.names == tuple(f"rep{r}" for r in range(1, 13))
    assert "12 brr replicate weights matched" in " ".join(sample.describe())


@pytest.mark.parametrize("lonely", ["remove", "adjust", "average"])
@pytest.mark.parametrize("settings", [{"method": "brr"}, {"method": "fay", "rho": 0.3}])
def test_balanced_half_samples_give_the_linearization_variance_of_a_total(made, settings, lonely):
    frame = made.query("id != 14").reset_index(drop=True)
    design = {**NESTED, "fpc": "take_all", "lonely_psu": lonely}
    weighted = frame[["y", "x"]].to_numpy() * frame[["w"]].to_numpy()
    built = bind(Design(**design, replicates=settings), frame).estimator
    close(built.of_totals(weighted), bind(Design(**design), frame).estimator.of_totals(weighted))


@pytest.mark.parametrize(
    ("replicates", "tolerance"),
    [
        (None, 1e-10),
        ({"method": "jackknife"}, 1e-10),
        ({"method": "jackknife", "center": "mean"}, 1e-10),
        ({"method": "brr"}, 1e-10),
        ({"method": "fay", "rho": 0.5}, 1e-10),
        ({"method": "bootstrap", "count": 5_000}, 0.03),
    ],
)
def test_a_lonely_psus_total_is_measured_from_the_mean_of_the_psus_in_its_domain(replicates, tolerance):
    psu = np.repeat(range(9), 20)
    frame = pd.DataFrame({"stratum": psu // 2, "psu": psu, "w": 50.0, "east": psu >= 4})
    frame["y"] = np.random.default_rng(3).normal(100, 15, 180).round(1)
    totals = (frame.w * frame.y).groupby(psu).sum().to_numpy()
    pairs = (totals[0:8:2] - totals[1:8:2]) ** 2
    west, east = pairs[:2].sum(), pairs[2:].sum() + (totals[8] - totals[4:].mean()) ** 2
    whole = pairs.sum() + (totals[8] - totals.mean()) ** 2
    design = Design(weight="w", strata="stratum", psu="psu", lonely_psu="adjust", replicates=replicates)
    table = survdiag.estimate("total", frame, design, of="y", by="east", margins=True).table
    close(table["std_error"], np.sqrt([west, east, whole]), tolerance)
    assert round(whole**0.5) == 10_706


@pytest.mark.parametrize("psu", ["psu", None])
def test_the_horvitz_thompson_variance_adjusts_a_lonely_psu_as_the_linearization_does(psu):
    cluster = np.repeat(range(9), 4 if psu else 1)
    frame = pd.DataFrame({"stratum": cluster // 2, "psu": cluster, "size": 10, "east": cluster >= 4})
    frame["y"] = np.random.default_rng(3).normal(100, 15, len(frame))
    keys = {"strata": "stratum", "psu": psu, "fpc": "size", "lonely_psu": "adjust"}

    def errors(design):
        table = survdiag.estimate("total", frame, design, of="y", by="east", margins=True).table
        return [*table["std_error"], *survdiag.fit("y ~ east", frame, design).coefficients["std_error"]]

    close(errors(Design(**keys, variance="horvitz_thompson")), errors(Design(**keys)))


def test_the_bootstrap_is_seeded_and_estimates_the_linearization_variance(made):
    weighted = (made.y * made.w).to_numpy()[:, None]

    def variance(frame=made, values=weighted, **replicates):
        settings = {"method": "bootstrap", "count": 20_000, **replicates} if replicates else None
        return bind(Design(**NESTED, fpc="count1", replicates=settings), frame).estimator.of_totals(values)[0, 0]

    # A variance from 20,000 draws has a relative standard error of about 1%.
    assert variance(seed=1) == pytest.approx(variance(), rel=0.04)
    assert variance(seed=1) == pytest.approx(variance(made[::-1], weighted[::-1], seed=1), rel=1e-10)
    assert variance(seed=1) != variance(seed=2)


@pytest.mark.parametrize("method", ["brr", "bootstrap"])
def test_built_replicates_equal_refits_under_their_weights(made, method):
    fit = survdiag.fit("y ~ x", made, Design(**NESTED, replicates={"method": method, "count": 30}))
    table = fit.estimator.weights
    changes = np.array([oracles.wls(fit.x, fit.y, fit.weight * row[table.index]) - fit.beta for row in table.table])
    close(fit.covariance, changes.T @ changes / (len(changes) - (method == "bootstrap")))


def test_a_replicate_that_cannot_estimate_a_term_is_named_and_left_out(made):
    design = Design(**NESTED, replicates={"method": "jackknife"})
    result = survdiag.diagnose("y ~ x + rare", made, design)
    (outcome,) = result.outcomes
    assert outcome.kind == "lost_replicates"
    assert "(jackknife 4) cannot estimate rare[T.yes]" in outcome.message
    assert result.verdict != "pass"
    fit, changes = result.fit, []
    for psu in set(made.id) - {4}:
        factor = np.where(made.id == psu, 0, np.where(made.stratum == (psu + 1) // 2, 2, 1))
        changes.append(oracles.wls(fit.x, fit.y, fit.weight * factor) - fit.beta)
    close(fit.covariance, 0.5 * np.transpose(changes) @ changes)


def test_ids_are_text_and_can_span_columns():
    frame = pd.DataFrame(
        {"y": [1.0, 2, 4], "sas": [83732.0, 83733, 1e15], "a": ["1/2", "1", "007"], "b": ["3", "2/3", ""]}
    )
    assert list(survdiag.fit("y ~ 1", frame).unit_ids) == ["1", "2", "3"]
    assert list(survdiag.fit("y ~ 1", frame, Design(unit_id="sas")).unit_ids) == ["83732", "83733", "1000000000000000"]
    assert list(survdiag.fit("y ~ 1", frame, Design(unit_id=["a", "b"])).unit_ids) == [r"1\/2/3", r"1/2\/3", "007/"]
