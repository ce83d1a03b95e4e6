import re

import numpy as np
import pandas as pd
import pytest

import oracles
import survdiag
from builders import WEIGHTED, changed, diagnose, failing_rows, listed_rows, people
from support import API, STRATIFIED, close, load, matrix, sample, schools
from survdiag import Design, GateRules, InputError


def test_an_ordinary_file_passes_though_the_papers_flag_many_units():
    result = survdiag.diagnose(API, schools(), STRATIFIED)
    assert result.verdict == "pass"
    assert len(result.flagged) > 10
    assert set(result.flagged["severity"]) == {"note"}
    assert not result.flagged["above_cut"].any()
    assert result.flagged.query("rule == ''")["shift"].is_monotonic_decreasing


@pytest.mark.parametrize(
    ("count", "change", "driver", "slip"),
    [
        (1, lambda d: {"y": d.y * 100}, "y", "a power of ten, 100 times too large"),
        (1, lambda d: {"height": d.height * 10}, "height", "a power of ten, 10 times too large"),
        (20, lambda d: {"height": d.height / 100}, "height", "a power of ten, 100 times too small"),
        (15, lambda d: {"y": -d.y}, "y", "a wrong sign"),
        (30, lambda d: {"age": 999}, "age", "an undeclared missing-value code"),
        (30, lambda d: {"age": -9}, "age", "an undeclared missing-value code"),
        (1, lambda d: {"w": d.w * 1000}, "survey weight", "a power of ten"),
        (150, lambda d: {"y": d.y * 1000}, "y", "a power of ten, 1,000 times too large"),
    ],
)
def test_an_error_blocks_leads_the_list_and_is_explained(count, change, driver, slip):
    frame = people()
    for column, values in change(frame.iloc[:count].copy()).items():
        frame.loc[: count - 1, column] = values
    result = diagnose(frame)
    top = result.flagged.head(count)
    assert result.verdict == "fail"
    assert set(top["unit_id"]) == set(map(str, range(count)))
    assert top["above_cut"][:5].all()
    assert top["likely_slip"].str.startswith(slip).mean() >= 0.9
    assert driver is None or set(top["driver"]) == {driver}
    assert list(result.flagged["rank"]) == list(range(1, len(result.flagged) + 1))


def test_one_gross_error_does_not_hide_the_next():
    frame = people()
    frame.loc[0, "y"], frame.loc[1, "y"], frame.loc[2, "y"] = 1e12, -1e12, 5e3
    frame.loc[10:29, "age"] = 999
    result = diagnose(frame)
    assert set(result.flagged.query("severity == 'fail'")["unit_id"]) == set(map(str, [0, 1, 2, *range(10, 30)]))
    assert set(result.flagged["unit_id"][:2]) == {"0", "1"}
    findings = result.flagged["finding"].dropna()
    assert findings.is_monotonic_increasing


def test_a_masked_group_blocks():
    result = survdiag.diagnose("Y ~ X1 + X2 + X3", load("hbk"))
    assert result.verdict == "fail"
    assert set(result.flagged.query("above_cut")["unit_id"]) >= {str(row) for row in range(1, 11)}


def test_a_spoilt_psu_is_found_though_no_unit_stands_out():
    frame, design = people(n=3000), Design(weight="w", psu="psu", unit_id="id")
    assert diagnose(frame, design).verdict == "pass"
    frame.loc[frame.psu == 7, "y"] += 20
    result = survdiag.diagnose("y ~ 1", frame, design)
    assert (result.verdict, result.findings["kind"][0]) == ("fail", "psu")
    assert failing_rows(result) == set(range(7, 3000, 30))


def test_small_factor_levels_do_not_cry_wolf():
    def verdict(seed):
        frame = sample(seed, 200).assign(g=[*"aabbbcccddd", *"z" * 189])
        return diagnose(frame, formula="y ~ a + b + g").verdict

    assert sum(verdict(seed) == "fail" for seed in range(25)) <= 1


def test_only_the_named_terms_matter():
    frame = people().assign(region=lambda d: np.where(d.id < 25, "island", "main"))
    frame.loc[0, "y"] += 300

    def verdict(*terms):
        return survdiag.diagnose("y ~ age + C(region)", frame, WEIGHTED, rules=GateRules(terms=terms)).verdict

    assert verdict() == verdict("region") == verdict("C(region)[T.main]") == "fail"
    assert verdict("age") != "fail"
    with pytest.raises(InputError, match="Did you mean 'age'"):
        verdict("aeg")


def test_declared_top_codes_are_not_errors():
    frame = people()
    frame.loc[frame.y > 110, "y"] = 999
    assert diagnose(frame).verdict == "fail"
    rules = GateRules(top_codes={"y": 999})
    assert diagnose(frame, rules=rules).verdict == "pass"
    frame.loc[3, "y"] = 99_900
    assert failing_rows(diagnose(frame, rules=rules)) == {3}


def test_accepted_units_stay_in_the_fit_but_no_longer_block_or_hide_others():
    frame = people()
    frame.loc[0, "y"] = 1e7
    accepted = diagnose(frame, accepted=["0"])
    assert (accepted.verdict, accepted.fit.n) == ("pass", 1000)
    assert list(accepted.flagged.iloc[0][["unit_id", "status", "above_cut"]]) == ["0", "accepted", False]
    frame.loc[1, "y"] = 5e3
    result = diagnose(frame, accepted=["0"])
    assert (result.verdict, result.flagged["unit_id"][0]) == ("fail", "1")


def test_a_group_blocks_until_enough_of_it_is_accepted():
    frame = people()
    frame.loc[:19, "y"] *= 10
    assert [diagnose(frame, accepted=map(str, range(count))).verdict for count in (1, 20)] == ["fail", "pass"]


def test_fragility_is_confirmed_by_refits_and_does_not_gate():
    result = survdiag.diagnose(API, schools(), STRATIFIED)
    row = result.fragility.loc["ell"]

    def refit(units):
        return survdiag.fit(API, schools(), STRATIFIED, domain=f"snum not in {list(map(int, units))}").coefficients.loc[
            "ell"
        ]

    assert refit(row["sign_units"])["estimate"] > 0 > refit(row["sign_units"][:-1])["estimate"]
    assert refit(row["significance_units"])["p_value"] < 0.05 < refit(row["significance_units"][:-1])["p_value"]
    assert row["to_flip_sign"] == len(row["sign_units"])
    assert pd.isna(result.fragility.loc["meals", "to_flip_sign"])
    assert result.verdict == "pass"


def test_a_top_code_excuses_its_own_column_and_no_other():
    for code in (70, 700):
        frame = people()
        frame.loc[frame.age >= 70, "age"] = code
        rules, hit = GateRules(top_codes={"age": code}), frame.index[frame.age == code][:5]
        assert diagnose(frame, rules=rules).verdict == "pass"
        frame.loc[hit, "height"] += 5
        frame.loc[hit, "y"] = frame.y.max() * 3
        result = diagnose(frame, rules=rules)
        assert (result.verdict, set(result.flagged["row"][:5] - 1)) == ("fail", set(hit))


@pytest.mark.parametrize(
    ("count", "column", "change"),
    [
        (300, "age", lambda v: 9999),
        (700, "age", lambda v: 9999),
        (400, "age", lambda v: v * 1000),
        (600, "age", lambda v: v * 1000),
    ],
)
def test_an_error_in_much_of_the_file_blocks(count, column, change):
    frame = people()
    frame.loc[: count - 1, column] = change(frame[column][:count])
    assert diagnose(frame).verdict == "fail"


def test_a_second_mode_that_overlaps_a_skewed_outcome_blocks():
    frame = people().assign(y=lambda d: d.age * np.random.default_rng(1).lognormal(0, 0.5, 1000))
    assert diagnose(frame).verdict == "pass"
    frame.loc[:119, "y"] *= 10
    assert diagnose(frame).verdict == "fail"


def test_one_of_ten_amounts_among_zeros_is_a_code():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": np.r_[9_999_999, rng.lognormal(5, 0.5, 9), np.zeros(1990)], "id": range(2000)})
    result = diagnose(frame.assign(w=rng.lognormal(4, 0.4, 2000)), formula="y ~ 1")
    assert (result.verdict, result.flagged["row"][0]) == ("fail", 1)


def test_two_of_twelve_a_hundred_times_too_large():
    frame = people(n=12)
    frame.loc[:1, "y"] *= 100
    result = diagnose(frame, formula="y ~ 1")
    assert (result.verdict, set(result.flagged.query("severity == 'fail'")["row"])) == ("fail", {1, 2})


def test_honest_wages_with_a_tenth_of_zeros_do_not_block():
    wages = (np.arange(2000) >= 200) * np.random.default_rng(0).lognormal(10, 0.35, 2000).round()
    result = diagnose(people(n=2000).assign(y=wages), formula="y ~ age")
    assert (result.verdict != "fail", listed_rows(result)) == (True, set())


def test_a_near_census_blocks_errors_and_not_ordinary_units():
    frame, design = people(n=200).assign(share=0.99), Design(fpc="share")
    assert diagnose(frame, design).verdict == "pass"
    frame.loc[0, "y"] *= 10
    assert diagnose(frame, design).verdict == "fail"


def test_a_third_of_a_skewed_predictor_in_the_wrong_unit_blocks_though_the_two_overlap():
    rng = np.random.default_rng(0)
    income = rng.lognormal(10.5, 0.6, 1000)
    income[::40] = np.geomspace(20, 20_000, 25)[rng.permutation(25)]
    frame = pd.DataFrame({"rent": 600 + 0.01 * income + rng.normal(0, 150, 1000), "income": income})
    assert survdiag.diagnose("rent ~ income", frame).verdict == "pass"
    frame.loc[:332, "income"] *= 1000
    assert frame.income[:333].min() < frame.income[333:].max()
    result = survdiag.diagnose("rent ~ income", frame)
    assert result.verdict == "fail"
    assert (result.flagged["row"][:320] <= 333).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_prediction_too_large_to_hold_still_gets_its_reason():
    result = diagnose(changed(people(), [4], height=1e9), formula="log(y) ~ age + height")
    assert (result.verdict, *result.flagged.iloc[0][["row", "driver"]]) == ("fail", 5, "height")


@pytest.mark.parametrize("seed", range(6))
def test_harm_is_the_refit_with_the_expected_value_in_that_fit_s_standard_errors(seed):
    frame, column = sample(seed, 200).eval("y = 50 + y"), ["y", "w"][seed % 2]
    frame.loc[0, column] *= 1000
    result = diagnose(frame, Design(weight="w", strata="stratum"), "y ~ a + b")
    assert (result.verdict, failing_rows(result)) == ("fail", {0})
    # Whatever else is surprising is put right on both sides.
    for other in result.gate.detection.repairs:
        frame = frame if 0 in other.units else changed(frame, other.units, **{other.column: other.expected})
    restored = changed(frame, 0, **{column: result.flagged["expected"][0]})
    before, (after, covariance) = (
        oracles.sandwich(matrix(rows), rows.y.to_numpy(), rows.w.to_numpy(), rows.stratum) for rows in (frame, restored)
    )
    found = result.findings.iloc[0]
    term = result.fit.terms.index(found["term"])
    close([found["estimate"], found["estimate_without"]], [before[0][term], after[term]])
    # The model's standard error is a floor.
    error = max(covariance[term, term] ** 0.5, survdiag.fit("y ~ a + b", restored, WEIGHTED).model_std_error[term])
    close(found["shift"], abs(before[0][term] - after[term]) / error)


def test_the_limits_on_harm_are_the_spec_s():
    frame = changed(schools(), 1, api00=30_000)
    shift = diagnose(frame, STRATIFIED, API).findings["impact"][0]
    for warn, fail, verdict in [(0.5, 0.99, "fail"), (0.99, 1.01, "warn"), (1.01, 1.5, "pass")]:
        assert (
            diagnose(frame, STRATIFIED, API, rules=GateRules(warn_shift=warn * shift, fail_shift=fail * shift)).verdict
            == verdict
        )


def test_a_reason_gives_observed_expected_and_effect():
    result = diagnose(schools(miskeyed=True), STRATIFIED, API)
    first = result.flagged.iloc[0]
    close(first["expected"], 516, 0.15)
    assert first["reasons"].startswith(
        f"api00 is 51,600, where about {first['expected']:.0f} was expected; likely a power"
    )
    before, after = map(float, re.findall(r"the slope of ell falls from (\S+) to (\S+)", first["reasons"])[0])
    honest = survdiag.fit(API, schools(), STRATIFIED)
    ell = honest.terms.index("ell")
    close(before, result.fit.beta[ell], 0.01)
    assert abs(after - honest.beta[ell]) < honest.std_error[ell]
    assert "1622" not in result.headline


def test_a_change_that_nobody_would_notice_does_not_block():
    def verdict(height, tolerance):
        frame = changed(people(n=60_000).assign(w=10.0), 0, height=height)
        return diagnose(frame, formula="height ~ 1", rules=GateRules(tolerance=tolerance)).verdict

    assert [verdict(8_000, tolerance) for tolerance in (0, None, 0.001)] == ["fail", "warn", "warn"]
    assert [verdict(80_000, tolerance) for tolerance in (None, 0.01)] == ["fail", "warn"]
