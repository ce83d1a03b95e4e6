"""Logistic and Poisson models: their diagnostics, their degenerate cases, and the gate on them."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import WEIGHTED, Series, changed, diagnose, failing_rows, findings, listed_rows
from support import close, field, load
from survdiag import Design, InputError
from survdiag.gate.finding import WEIGHT

BINOMIAL, POISSON = (
    {"formula": "event ~ x + z", "family": "binomial"},
    {"formula": "count ~ x + z", "family": "poisson"},
)


def patients(seed=0, n=1500, level=-1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(n), "x": rng.normal(5, 1, n).round(2), "z": rng.integers(2, size=n)})
    eta, years = level + 0.8 * (frame.x - 5) + 0.5 * frame.z, rng.uniform(1, 3, n)
    return frame.assign(
        event=1 * (rng.random(n) < 1 / (1 + np.exp(-eta))),
        count=rng.poisson(years * np.exp(1 + eta / 2)),
        years=years,
        w=rng.lognormal(4, 0.4, n),
        region=np.arange(n) % 4,
    )


def outcomes(result):
    return [outcome.kind for outcome in result.outcomes]


def test_vaso_has_pregibons_influential_cases():
    fit = survdiag.fit("y ~ log(rate) + log(volume)", pd.read_csv(field("vaso.csv")), family="binomial")
    close(fit.coefficients["estimate"], [-2.875422, 4.561675, 5.179324], 1e-6)
    units = survdiag.influence(fit).units.loc[["4", "18"]]
    close(units[["leverage", "pregibon_c"]], [[0.086745, 1.287256], [0.095386, 0.984456]], 1e-5)
    assert list(survdiag.forward_search(fit).moves.query("enters")["unit_id"][-2:]) == ["18", "4"]


def test_the_last_cells_enter_as_in_atkinson_and_riani():
    frame = pd.read_csv(field("cellular.csv"))
    search = survdiag.forward_search(survdiag.fit("y ~ C(TNF) + C(IFN)", frame, family="poisson"))
    assert list(search.moves.query("enters")["unit_id"][-3:]) == ["9", "7", "16"]
    assert list(search.steps["deviance"].iloc[-3:].round(4)) == [1.6645, 4.3876, 23.0286]


@pytest.mark.parametrize("model", [BINOMIAL, POISSON], ids=lambda model: model["family"])
def test_one_step_changes_are_close_to_real_refits(model):
    frame = patients(1, 400)
    fit = survdiag.fit(frame=frame, design=WEIGHTED, **model)
    units = survdiag.influence(fit).units
    for unit in units["modified_cook"].nlargest(5).index:
        refit = survdiag.fit(frame=frame, design=WEIGHTED, domain=f"id != {unit}", **model)
        exact, screened = fit.beta - refit.beta, units.filter(like="dfbeta:").loc[unit].to_numpy(dtype=float)
        assert np.linalg.norm((screened - exact) / fit.std_error) < 0.05 * np.linalg.norm(exact / fit.std_error)


def test_an_event_can_be_written_in_several_ways_and_ratios_are_shown():
    frame = patients().assign(flag=lambda d: d.event == 1, word=lambda d: d.event.map({1: "Yes", 0: "No"}))
    table = survdiag.fit(frame=frame, design=WEIGHTED, **BINOMIAL).coefficients
    close(table["odds_ratio"], np.exp(table["estimate"]))
    for outcome in ("flag", "I(word == 'Yes')", "word == 'Yes'"):
        close(survdiag.fit(f"{outcome} ~ x + z", frame, WEIGHTED, family="binomial").beta, table["estimate"])
    with pytest.raises(InputError, match=r"I\(word == 'Yes'\)"):
        survdiag.fit("word ~ x", frame, family="binomial")


def test_an_offset_makes_the_intercept_a_rate():
    frame = patients()
    table = survdiag.fit("count ~ 1", frame, WEIGHTED, family="poisson", offset="log(years)").coefficients
    close(table["rate_ratio"], [(frame.w @ frame["count"]) / (frame.w @ frame.years)])


@pytest.mark.parametrize(("model", "column", "value"), [(BINOMIAL, "event", 9), (POISSON, "count", -1)])
def test_an_impossible_outcome_is_refused_with_its_rows(model, column, value):
    with pytest.raises(InputError, match="rows 4, 8;"):
        survdiag.fit(frame=changed(patients(), [3, 7], **{column: value}), **model)


def test_separation_never_passes():
    frame = patients()
    whole = diagnose(frame.assign(event=1 * (frame.x > 5)), **BINOMIAL)
    assert (whole.verdict, outcomes(whole)) == ("fail", ["separation"])
    level = diagnose(frame.assign(z=1 * (frame.id < 20), event=frame.event * (frame.id >= 20)), **BINOMIAL)
    assert (level.verdict, "separation" in outcomes(level)) == ("warn", True)


def test_a_fit_that_does_not_converge_fails(monkeypatch):
    monkeypatch.setattr("survdiag.regression.newton.MOST_STEPS", 1)
    result = diagnose(patients(), **POISSON)
    assert (result.verdict, outcomes(result)) == ("fail", ["no_convergence"])


def test_a_unit_whose_removal_separates_is_reported_as_that():
    frame = patients()
    frame = frame.assign(z=1 * (frame.id < 20), event=frame.event.mask(frame.id < 20, 1 * (frame.id == 3)))
    listed = diagnose(frame, **BINOMIAL).flagged.query("above_cut")
    assert (list(listed["unit_id"]), "separat" in listed["reasons"].iloc[0]) == (["3"], True)


@pytest.mark.parametrize("seed", range(4))
def test_rare_events_are_no_errors(seed):
    assert diagnose(patients(seed, level=-5), **BINOMIAL).verdict != "fail"


@pytest.mark.parametrize(("model", "column"), [(POISSON, "count"), (POISSON, "x"), (BINOMIAL, "x")])
def test_a_gross_error_is_listed_with_its_exact_impact(model, column):
    frame = patients()
    rows = list(frame.query("event == 0 and count > 0").index[:2])
    frame = changed(frame, rows, **{column: lambda values: 100 * values})
    result = diagnose(frame, **model)
    assert (result.verdict, listed_rows(result), set(result.flagged["driver"][:2])) == ("fail", set(rows), {column})
    for finding in result.gate.detection.repairs:
        frame = changed(frame, finding.units, **{"w" if finding.column == WEIGHT else finding.column: finding.expected})
    refit = survdiag.fit(frame=frame, design=WEIGHTED, **model).coefficients
    finding = result.findings.iloc[0]
    close(finding["estimate_without"], refit.loc[finding["term"], "estimate"], 1e-6)


def test_every_family_applies_or_says_why_not():
    result = survdiag.diagnose(frame=patients(), design=Design(weight="w", psu="region"), **BINOMIAL)
    idle = {name: family.not_applicable for name, family in result.families.items() if family.not_applicable}
    assert set(idle) == {"classical", "conditional_bias", "local_influence", "robust"}
    assert all("binomial" in why for why in idle.values())
    close(result.units["leverage"].sum(), 3)


def test_waves_reviews_and_the_report_work_for_a_count(tmp_path, cli):
    series = Series(tmp_path, "count ~ x + z", more="family = 'poisson'\noffset = 'log(years)'")
    assert "rate ratio" in (series.release("q1", patients(1)).folder / "report.html").read_text(encoding="utf-8")
    assert series.release("q2", patients(2).assign(id=lambda d: d.id + 2000)).verdict == "pass"
    shifted = patients(3).assign(id=lambda d: d.id + 4000, count=lambda d: np.roll(d["count"], 1))
    blocked = series.gate("q3", shifted)
    assert (blocked.verdict, findings(blocked)[0]["check"]) == ("fail", "history")
    cli("review", "accept", blocked.folder, "--all", "--reason", "Real")
    assert series.gate("q3", shifted).verdict == "pass"


def test_the_command_line_takes_a_family_and_an_offset(tmp_path, cli):
    patients().to_csv(tmp_path / "wave.csv", index=False)
    options = ["--formula", "count ~ x", "--family", "poisson", "--offset", "log(years)", "--weight", "w"]
    status, out, _ = cli("run", tmp_path / "wave.csv", *options, "--out", tmp_path / "runs")
    assert (status, "rate ratio" in out) == (0, True)


def test_calibration_shrinks_the_error_and_leaves_the_weights_alone():
    frame = load("apiclus1_calibrated")
    plain = Design(weight="final", psu="dnum", fpc="fpc")
    design = Design(weight="final", psu="dnum", fpc="fpc", calibration="stype + api99", base_weight="pw")
    fit = survdiag.fit("api00 ~ 1", frame, design)
    assert (fit.beta[0].round(4), fit.std_error[0].round(4)) == (665.3091, 3.4418)
    assert survdiag.fit("api00 ~ 1", frame, plain).std_error[0] > 6 * fit.std_error[0]
    assert list(fit.weight) == list(frame["final"])


def test_the_long_tail_of_a_small_count_is_no_group_apart():
    """Dividing counts by their fitted values breaks their ties, and must not hide that they are whole numbers."""
    frequencies = {0: 270, 1: 700, 2: 280, 3: 120, 4: 55, 5: 20, 6: 17, 7: 7, 8: 7, 9: 3, 10: 2, 12: 3, 15: 2, 21: 7}
    counts = np.repeat([*frequencies, 40, 75], [*frequencies.values(), 1, 1])
    for seed in range(10):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"count": counts, "age": rng.integers(12, 23, len(counts)), "w": 7.0})
        frame["years"] = rng.poisson(3 + np.minimum(counts, 3) / 3)
        result = diagnose(frame, Design(weight="w"), "count ~ age + years", family="poisson")
        assert "group.apart" not in set(result.flagged["rule"])
        assert failing_rows(result) <= {len(counts) - 1}
