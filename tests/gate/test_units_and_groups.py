import numpy as np
import pandas as pd
import pytest

import oracles
import survdiag
from builders import WEIGHTED, changed, diagnose, listed_rows, people
from support import API, STRATIFIED, close, load, matrix, sample, schools
from survdiag import Design, GateRules, InputError
from survdiag.gate.measures.separation import Score, recording_step, separated_groups


def test_an_ordinary_file_passes_though_the_papers_flag_many_units():
    result = survdiag.diagnose(API, schools(), STRATIFIED)
    assert result.verdict == "pass"
    assert len(result.flagged) > 10
    assert set(result.flagged["severity"]) == {"note"}
    assert not result.flagged["above_cut"].any()
    assert result.flagged["shift"].is_monotonic_decreasing


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_honours_every_units_exact_shift(seed):
    """Refit without each unit in turn. The screening must never miss what that finds."""
    frame = sample(seed, 60)
    frame.loc[0, ["y", "w", "b"][seed % 3]] *= [4, 12, 30, 100][seed // 3]
    arrays = matrix(frame), frame.y.to_numpy(), frame.w.to_numpy(), frame.stratum
    beta, shifts = oracles.sandwich(*arrays)[0], []
    for unit in range(60):
        without, covariance = oracles.sandwich(*arrays, keep=np.arange(60) != unit)
        shifts.append(np.abs(beta - without) / covariance.diagonal() ** 0.5)
    result = survdiag.diagnose("y ~ a + b", frame, Design(weight="w", strata="stratum"))
    mean = np.average(matrix(frame), axis=0, weights=frame.w)
    for ruling in result.gate.rulings:
        subject, impact = ruling.finding.subject, ruling.finding.impact
        if len(subject.units) == 1 and impact.manner == "Without {}":
            without, covariance = oracles.sandwich(*arrays, keep=np.arange(60) != subject.units[0])
            for change in impact.changes:
                contrast = {"the mean": mean, "the slope of a": [0, 1, 0], "the slope of b": [0, 0, 1]}[change.name]
                close([change.before, change.after], [beta @ contrast, without @ contrast])
                # A standard error that rests on few units is raised to the model's, and never lowered.
                assert (
                    change.shift <= abs(change.before - change.after) / (contrast @ covariance @ contrast) ** 0.5 + 1e-9
                )
    # The slope of the skewed b rests on few units.
    worst, unit = np.max(shifts, axis=0)[1], np.argmax(shifts, axis=0)[1]
    assert worst <= 1 or unit in listed_rows(result)


def test_the_thresholds_are_the_specs():
    frame = schools()
    frame.loc[1, "api00"] = 3000
    shift = survdiag.diagnose(API, frame, STRATIFIED).findings["shift"][0]
    for warn, fail, verdict in [(0.5, 0.99, "fail"), (0.99, 1.01, "warn"), (1.01, 1.5, "pass")]:
        assert (
            survdiag.diagnose(
                API, frame, STRATIFIED, rules=GateRules(warn_shift=warn * shift, fail_shift=fail * shift)
            ).verdict
            == verdict
        )


@pytest.mark.parametrize(
    ("count", "change", "driver", "slip"),
    [
        (1, lambda d: {"y": d.y * 100}, "y", "a power of ten, 100 times too large"),
        (1, lambda d: {"height": d.height * 10}, "height", "a power of ten, 10 times too large"),
        (20, lambda d: {"height": d.height / 100}, "height", "a power of ten, 100 times too small"),
        (15, lambda d: {"y": -d.y}, "y", "a wrong sign"),
        (30, lambda d: {"age": 999}, "age", "an undeclared missing-value code"),
        (30, lambda d: {"age": -9}, "age", "an undeclared missing-value code"),
        (10, lambda d: {"age": d.height, "height": d.age}, None, "age and height swapped"),
        (1, lambda d: {"w": d.w * 3000}, "survey weight", "an extreme weight"),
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
    assert top["above_cut"].all()
    assert top["likely_slip"].str.startswith(slip).mean() >= 0.9
    assert driver is None or set(top["driver"]) == {driver}
    assert list(result.flagged["rank"]) == list(range(1, len(result.flagged) + 1))


def test_a_reason_gives_observed_expected_and_effect():
    result = survdiag.diagnose(API, schools(miskeyed=True), STRATIFIED)
    first, clean = result.flagged.iloc[0], survdiag.fit(API, schools().query("snum != 1622"), STRATIFIED)
    close(first["expected"], clean.beta @ [1, 77, 98, 26])
    assert first["reasons"].startswith("api00 is 51,600, where the model expects about 480")
    before, after = result.fit.beta[1], clean.beta[1]
    assert f"without it, the slope of ell falls from {before:.1f} to {after:.3f} (" in first["reasons"]
    assert "1622" not in result.headline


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
    assert listed_rows(result) == set(range(7, 3000, 30))


def test_small_factor_levels_do_not_cry_wolf():
    def verdict(seed):
        frame = sample(seed, 200).assign(g=[*"aabbbcccddd", *"z" * 189])
        return survdiag.diagnose("y ~ a + b + g", frame, WEIGHTED).verdict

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


def test_a_change_that_nobody_would_notice_does_not_block():
    options = survdiag.DiagnosticOptions(skip=("forward_search", "robust"))
    frame = people(n=200_000)
    frame.loc[0, "height"] = 17_000

    def verdict(tolerance):
        return survdiag.diagnose(
            "height ~ 1", frame, Design(), rules=GateRules(tolerance=tolerance), options=options
        ).verdict

    assert (verdict(0), verdict(None), verdict(0.001)) == ("fail", "warn", "warn")
    frame.loc[0, "height"] = 170_000
    assert (verdict(None), verdict(0.01)) == ("fail", "warn")


def test_declared_top_codes_are_not_errors():
    frame = people()
    frame.loc[frame.y > 110, "y"] = 999
    assert diagnose(frame).verdict == "fail"
    rules = GateRules(top_codes={"y": 999})
    assert diagnose(frame, rules=rules).verdict == "pass"
    frame.loc[3, "y"] = 99_900
    assert list(diagnose(frame, rules=rules).flagged.query("above_cut")["unit_id"]) == ["3"]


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


def test_a_search_that_runs_out_of_rounds_never_passes(monkeypatch):
    monkeypatch.setattr("survdiag.gate.search.MOST_FINDINGS", 0)
    result = diagnose(people())
    assert (result.verdict, result.outcomes[0].kind) == ("warn", "unfinished")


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


def clear_groups(values):
    score = Score("", None, values - np.median(values), recording_step(values))
    return [len(units) for units in separated_groups(score)]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.pareto(1.5, 1000),
        lambda rng: rng.lognormal(0, 1.5, 1000),
        lambda rng: rng.poisson(0.3, 1000) * 1.0,
        lambda rng: (rng.random(1000) < 0.03) * 1.0,
        lambda rng: np.minimum(rng.integers(0, 95, 1000), 80) * 1.0,
        lambda rng: (rng.random(1000) < 0.1) * (50 + rng.lognormal(4, 1, 1000)),
    ],
    ids=["power law", "lognormal", "counts", "rare dummy", "top code", "mostly zero"],
)
def test_a_long_or_coarse_tail_is_not_a_group(draw):
    rng = np.random.default_rng(0)
    # The level is 1% for each of two tests, and only a power law is at the null's edge.
    assert sum(bool(clear_groups(draw(rng))) for _ in range(200)) <= 10


def test_groups_behind_groups_are_all_found():
    values = np.random.default_rng(0).normal(size=1000)
    values[:100], values[100:130] = 1e6, 12
    assert clear_groups(values) == [100, 130]


def test_a_large_file_does_not_sweep_honest_units_into_a_group():
    values = np.random.default_rng(0).normal(size=200_000)
    values[:1000] *= 100
    (size,) = clear_groups(values)
    planted = (values[:1000] > 4).sum()
    assert planted <= size < 1.25 * planted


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


def test_many_huge_weights_warn_since_they_could_be_a_stratum():
    frame = people()
    frame.loc[:79, "w"] *= 1000
    assert diagnose(frame).verdict == "warn"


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
    assert (result.verdict, listed_rows(result)) == ("warn", set())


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
    assert 320 <= max(clear_groups(frame.income.to_numpy())) <= 340


@pytest.mark.parametrize(("value", "verdict"), [(45, "warn"), (150, "fail")])
def test_a_few_units_a_short_step_beyond_the_rest_only_warn(value, verdict):
    rng = np.random.default_rng(0)
    frame = people(n=300).assign(y=rng.uniform(0, 30, 300).round(1))
    result = diagnose(changed(frame, range(10), y=value + rng.uniform(0, 3, 10).round(1), age=79))
    assert (result.verdict, listed_rows(result)) == (verdict, set(range(10)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_prediction_too_large_to_hold_still_gets_its_reason():
    result = diagnose(changed(people(), [4], height=1e9), formula="log(y) ~ age + height")
    assert (result.verdict, *result.flagged.iloc[0][["row", "driver"]]) == ("fail", 5, "height")
