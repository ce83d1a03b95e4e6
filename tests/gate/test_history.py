"""A wave against the released waves before it, and against control totals."""

import shutil

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, findings, households, listed_rows
from support import close
from survdiag import Design
from survdiag.design.sample import bind
from survdiag.gate.measures.profile import Columns, from_angle, profile, table


@pytest.fixture(scope="module")
def first_wave(tmp_path_factory):
    folder = tmp_path_factory.mktemp("history")
    assert Series(folder).gate("first", households(0)).verdict == "pass"
    return folder / "survdiag-runs"


@pytest.fixture
def after_one(first_wave, tmp_path):
    """Build a series whose first wave is released."""
    shutil.copytree(first_wave, tmp_path / "survdiag-runs")
    return lambda **spec: Series(tmp_path, **spec)


def every(step):
    return np.arange(3000) % step == 0


ACCIDENTS = {
    "merged one row off": (lambda d: d.assign(y=np.roll(d.y, 1)), "rank correlation of x with y"),
    "in thousands": (lambda d: d.assign(y=d.y / 1000), "of y is 0.001"),
    "half as much again": (lambda d: d.assign(y=d.y * 1.5), "times what it was"),
    "a constant added": (lambda d: d.assign(x=d.x + 60), "of x"),
    "capped": (lambda d: d.assign(y=d.y.clip(upper=1900)), "y"),
    "weights x100": (lambda d: d.assign(w=d.w * 100), "the weight total went from 1,000,000 to 100,000,000"),
    "weights of another kind": (lambda d: d.assign(w=d.w**3 / (d.w**3).mean() * d.w.mean()), "design effect"),
    "a tenth of the rows lost": (lambda d: d[~every(10)], "the weight total"),
    "codes swapped": (lambda d: d.assign(b=3 - d.b), "b"),
    "a new code": (lambda d: changed(d, every(5), b=7), "the share of b = 7 rose by"),
    "blanks": (lambda d: changed(d, every(8), x=np.nan), "the share of blanks in x went from 0.0% to 12."),
    "zeros": (lambda d: changed(d, every(5), y=0), "y"),
    "filled with the mean": (lambda d: changed(d, every(6), y=1500), "on its commonest value"),
    "one region moves alone": (lambda d: changed(d, d.region == "r3", y=lambda v: v * 1.25), "where region is r3"),
    "one region's weights": (lambda d: changed(d, d.region == "r3", w=lambda v: v * 0.6), "where region is r3"),
    "one region's codes": (lambda d: changed(d, d.region == "r3", b=lambda v: 3 - v), "where region is r3"),
    "one region lost": (lambda d: d[d.region != "r3"].eval("w = w * 8 / 7"), "lost every row where region is r3"),
}


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_an_accident_blocks_with_no_settings(accident, after_one):
    spoil, words = ACCIDENTS[accident]
    run = after_one().gate("second", spoil(households(1, growth=0.03)))
    assert run.verdict == "fail"
    assert [found for found in findings(run, "history") if found["severity"] == "fail" and words in found["summary"]]


@pytest.mark.parametrize(("seed", "growth", "n"), [(1, 0, 3000), (2, 0.05, 3000), (3, -0.08, 2600), (4, 0.1, 3400)])
def test_honest_movement_passes(seed, growth, n, after_one):
    run = after_one().gate("second", households(seed, n, growth))
    assert run.verdict == "pass"
    assert run.summary["basis"]["compared_with"] == "first"


def test_a_large_but_possible_move_warns(after_one):
    run = after_one().gate("second", households(1, growth=0.22))
    assert (run.verdict, findings(run)[0]["evidence"]) == ("warn", "unexplained")


def test_a_change_within_sampling_error_does_not_count_however_large(tmp_path):
    series = Series(tmp_path, "y ~ 1", "")
    waves = [pd.DataFrame({"y": np.random.default_rng(k).lognormal(0, 1.5, 30), "id": range(30)}) for k in (3, 4)]
    waves[1]["y"] *= 1.3
    assert abs(np.log(waves[1].y.median() / waves[0].y.median())) > np.log(1.5)
    series.release("first", waves[0])
    assert findings(series.gate("second", waves[1]), "history") == []


def test_honest_movement_is_learnt_from_the_series(tmp_path):
    def verdict(folder, swing, last):
        (tmp_path / folder).mkdir()
        series = Series(tmp_path / folder)
        for month in range(7):
            series.release(f"m{month}", households(month, growth=swing * (month % 2)))
        return series.gate("next", households(9, growth=last)).verdict

    assert (verdict("seasonal", 0.25, 0.4), verdict("steady", 0.0, 0.24)) == ("warn", "fail")


def test_a_limit_in_the_spec_replaces_the_automatic_comparison_and_all_can_be_switched_off(after_one):
    heavier = households(1).eval("w = w * 1.2")
    assert after_one().gate("second", heavier).verdict == "fail"
    assert after_one(more="[waves]\nweight_total = { fail = 0.3 }").gate("second", heavier).verdict == "pass"
    assert after_one(more="[waves]\nweight_total = { warn = 0.1 }").gate("second", heavier).verdict == "warn"
    assert after_one(more="[waves]\nautomatic = false").gate("second", heavier.eval("y = y * 9")).verdict == "pass"


def test_a_released_wave_sent_again_under_a_new_name_blocks(after_one):
    series = after_one()
    assert series.gate("first", households(0)).verdict == "pass"
    series.release("second", households(1))
    run = series.gate("third", households(0).sample(frac=1, random_state=0).assign(id=range(3000)))
    assert (run.verdict, "the same records as the released wave first" in run.summary["headline"]) == ("fail", True)


def test_a_blocked_wave_vouches_for_nothing(after_one):
    series = after_one()
    wrong = [changed(households(seed), every(5), y=0) for seed in (1, 2)]
    assert [series.gate(f"wrong{k}", wave).verdict for k, wave in enumerate(wrong)] == ["fail", "fail"]


def test_one_path_for_every_wave_keeps_its_baseline_on_a_rerun(after_one):
    series, later = after_one(), households(1, growth=0.22)
    assert [series.gate("first", later).verdict for _ in range(2)] == ["warn", "warn"]


def test_renumbered_strata_are_not_lost(after_one):
    assert after_one().gate("second", households(1).assign(region=lambda d: "new " + d.region)).verdict == "pass"


@pytest.mark.parametrize(
    "peculiar",
    [
        lambda d, rng: changed(d, rng.random(3000) < 0.2, y=0),
        lambda d, rng: changed(d, rng.random(3000) < 0.15, y=lambda v: v * 5),
        lambda d, rng: changed(d, rng.random(3000) < 0.5, y=np.nan),
        lambda d, rng: changed(d, d.region == "r2", y=lambda v: v * 1.6),
    ],
    ids=["zeros", "a second mode", "blanks", "a dear region"],
)
def test_what_the_model_does_not_fit_warns_once(peculiar, tmp_path):
    series = Series(tmp_path)
    runs = [series.gate(f"w{k}", peculiar(households(k), np.random.default_rng(k))) for k in (10, 11)]
    assert [run.verdict for run in runs] == ["warn", "pass"]
    assert listed_rows(runs[0]) == set()
    assert "corroborated" in [found["evidence"] for found in runs[1].summary["models"][0]["findings"]]


def test_a_second_mode_that_the_last_wave_lacked_blocks(after_one):
    run = after_one().gate("second", changed(households(1), every(7), y=lambda v: v * 5))
    assert (run.verdict, findings(run, "groups")[0]["evidence"]) == ("fail", "contradicted")
    assert np.mean([row % 7 == 0 for row in listed_rows(run)]) > 0.98


def test_when_most_units_are_wrong_the_others_are_not_listed(after_one):
    run = after_one().gate("second", changed(households(1), ~every(3), y=lambda v: v * 100))
    assert run.verdict == "fail"
    assert not [row for row in listed_rows(run) if row % 3 == 0]


def test_a_profile_against_its_definitions_and_its_errors_against_resampling():
    def statistics(frame):
        sample = bind(Design(weight="w"), frame)
        return table(profile(sample, Columns(["y", "x"], ["b"], ["region"]))).set_index(
            ["statistic", "column", "level", "cell"]
        )

    frame = changed(households(0), every(10), y=0)
    value, paying = statistics(frame)["value"], frame[frame.y > 0]
    close(from_angle(value["zero_share", "y", "", ""]), np.average(frame.y == 0, weights=frame.w))
    close(np.exp(value["weight_total", "", "", "r1"]), frame.w[frame.region == "r1"].sum())
    median = np.quantile(paying.y, 0.5, weights=paying.w, method="inverted_cdf")
    close(np.exp(value["quantile", "y", "50", ""]), median, 1e-3)
    equal = statistics(frame.assign(w=1.0))["value"]
    close(np.tanh(equal["correlation", "x", "y", ""]), frame.x.corr(frame.y, method="spearman"))

    draws = [statistics(households(seed, 1500)) for seed in range(60)]
    spread = pd.concat([draw["value"] for draw in draws], axis=1).std(axis=1)
    claimed = pd.concat([draw["variance"] for draw in draws], axis=1).mean(axis=1) ** 0.5
    ratio = (spread / claimed)[spread > 1e-9]
    assert ratio.max() < 1.3
    assert ratio[["quantile", "correlation", "level_share", "size"]].median() > 0.85


def controlled(tmp_path, controls, frame=None):
    return Series(tmp_path, more=f"[[controls]]\n{controls}").gate("w", households(0) if frame is None else frame)


def test_the_weight_total_against_the_populations(tmp_path):
    assert controlled(tmp_path, "total = 1_009_000").verdict == "pass"
    run = controlled(tmp_path, "total = 1_020_000")
    assert (run.verdict, findings(run)[0]["check"]) == ("fail", "controls")
    assert "is 1,000,000, against a control total of 1,020,000 (-2.0%)" in run.summary["headline"]
    assert controlled(tmp_path, "total = 1_020_000\ntolerance = 0.025").verdict == "pass"


@pytest.mark.parametrize("by", [["region"], ["region", "b"]])
def test_control_totals_by_cell_from_a_file(by, tmp_path):
    frame, control = households(0), f"by = {by}\npath = 'totals.csv'"
    totals = frame.groupby(by).w.sum().round().rename("population").reset_index()

    def headline(totals, frame=frame):
        totals.to_csv(tmp_path / "totals.csv", index=False)
        return controlled(tmp_path, control, frame).summary["headline"]

    assert "control" not in headline(totals.assign(region=totals.region.str.upper()))
    assert " is r0" in headline(changed(totals, 0, population=lambda v: v * 1.05))
    assert "has no control total" in headline(totals.iloc[1:])
    assert "is 0, against a control total" in headline(totals, frame[frame.region != "r7"])
    assert "repeated" in headline(pd.concat([totals, totals]))
    assert "lacks a column" in headline(totals.drop(columns="region"))
    assert "blank or negative" in headline(changed(totals, 0, population=np.nan))


@pytest.mark.parametrize("control", ["by = 'region'", "by = 'region'\ntotal = 5", "totals = { a = 1 }", "total = -1"])
def test_a_control_that_says_nothing_is_refused(control, tmp_path):
    with pytest.raises(ValueError, match=r"controls\[1\]"):
        controlled(tmp_path, control)


def test_a_run_of_rows_that_was_in_line_in_the_last_wave_blocks(after_one):
    spoilt = changed(
        households(1).sample(frac=1, random_state=0, ignore_index=True), range(900, 1100), y=lambda v: v * 1.6
    )
    run = after_one().gate("second", spoilt)
    assert (run.verdict, findings(run, "batches")[0]["evidence"]) == ("fail", "contradicted")
    assert len(listed_rows(run) ^ set(range(900, 1100))) <= 10


def test_one_donor_in_each_region_blocks_though_no_heap_is_large(after_one):
    wave = households(1)
    donors = wave.groupby("region").y.transform("median")
    run = after_one().gate("second", wave.assign(y=wave.y.mask(every(7), donors)))
    assert (run.verdict, "commonest ten values" in findings(run, "history")[0]["summary"]) == ("fail", True)


def test_a_new_value_in_a_column_that_was_yes_or_no_blocks(tmp_path):
    series, waves = Series(tmp_path, "y ~ x"), [households(seed).eval("y = 1.0 * (y > 1700)") for seed in (0, 1)]
    series.release("first", waves[0])
    run = series.gate("second", changed(waves[1], every(50), y=2))
    assert (run.verdict, listed_rows(run)) == ("fail", set(range(0, 3000, 50)))


def test_rows_lost_from_the_same_psus_block_though_the_psus_differ_widely(tmp_path):
    def wave(seed, psus):
        frame = households(seed).assign(psu=np.arange(3000) % 12)
        return frame.assign(w=frame.w * np.random.default_rng(psus).lognormal(0, 0.3, 12)[frame.psu])

    series = Series(tmp_path, design="weight = 'w'\npsu = 'psu'")
    series.release("first", wave(0, psus=0))
    assert series.gate("second", wave(1, psus=0)[~every(7)]).verdict == "fail"
    assert findings(series.gate("second", wave(1, psus=5)), "history") == []


def test_a_weighted_sample_of_twice_the_size_only_warns(after_one):
    run = after_one().gate("second", households(1, n=6000))
    assert (run.verdict, "number of rows" in run.summary["headline"]) == ("warn", True)


def test_a_lifted_top_code_does_not_block_and_a_new_one_does(tmp_path):
    def wave(seed, share):
        frame = households(seed)
        return frame.assign(y=frame.y.clip(upper=frame.y.quantile(1 - share)))

    series = Series(tmp_path)
    series.release("first", wave(0, 0.12))
    series.release("second", wave(1, 0))
    assert series.gate("third", wave(2, 0.12)).verdict == "fail"


def test_three_in_ten_outcomes_linked_to_strangers_block(after_one):
    wave, rng = households(1), np.random.default_rng(0)
    run = after_one().gate("second", wave.assign(y=wave.y.mask(rng.random(3000) < 0.3, rng.permutation(wave.y))))
    assert (run.verdict, "rank correlation" in findings(run, "history")[0]["summary"]) == ("fail", True)
