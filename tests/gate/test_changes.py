"""A wave against the released waves before it."""

import shutil

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, failing_rows, findings, households, listed_rows, rules, table
from support import continued
from survdiag.store.runs import StoredRun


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
    "merged one row off": (lambda d: d.assign(y=np.roll(d.y, 1)), "change.lost_link", "values on the wrong rows"),
    "most rows linked to strangers": (
        lambda d: d.assign(y=d.y.where(every(4), np.roll(d.y, 4))),
        "change.relation",
        "rank correlation",
    ),
    "in thousands": (lambda d: d.assign(y=d.y / 1000), "change.level", "1,000 times too small"),
    "half as much again": (lambda d: d.assign(y=d.y * 1.5), "change.level", "the typical y is 1.5"),
    "a constant added": (lambda d: d.assign(x=d.x + 80), "change.level", "the typical x"),
    "weights x100": (lambda d: d.assign(w=d.w * 100), "change.weight_total", "the weight total is 100 times"),
    "a fifth of the rows lost": (lambda d: d[~every(5)], "change.weight_total", "the weight total is 0.797 times"),
    "codes swapped": (lambda d: d.assign(b=3 - d.b), "change.swapped_codes", "Where b is 1"),
    "blanks": (lambda d: changed(d, every(4), y=np.nan), "change.blank_share", "the share of blanks in y rose by 2"),
    "zeros": (lambda d: changed(d, every(5), y=0), "change.zero_share", "the share of zeros in y"),
    "filled with the mean": (lambda d: changed(d, every(3), y=1500), "change.heap_share", "on its commonest value"),
    "one region alone": (lambda d: changed(d, d.region == "r3", y=lambda v: v * 1.6), "change.level", "region is r3"),
    "one region's weights": (
        lambda d: changed(d, d.region == "r3", w=lambda v: v * 3),
        "change.weight_total",
        "weight",
    ),
    "one region lost": (lambda d: d[d.region != "r3"].eval("w = w * 8 / 7"), "fact.lost_cell", "where region is r3"),
}


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_an_accident_blocks_with_no_settings_and_is_one_decision(accident, after_one):
    spoil, rule, words = ACCIDENTS[accident]
    run = after_one().gate("second", spoil(households(1, growth=0.03)))
    assert (run.verdict, [found["rule"] for found in findings(run)]) == ("fail", [rule])
    assert words in run.summary["headline"]
    assert run.summary["to_check"] <= 5


def weighed(seed):
    rng = np.random.default_rng(seed)
    sex, band = rng.choice(["f", "m"], 4000), rng.choice(["young", "old"], 4000, p=[0.7, 0.3])
    y = np.where(sex == "m", 86, 72) + rng.normal(0, 9, 4000)
    weight = np.where(band == "old", 100, 250) * rng.uniform(0.9, 1.1, 4000)
    return pd.DataFrame({"id": range(4000), "y": y, "sex": sex, "band": band, "w": weight})


@pytest.fixture(scope="module")
def weighed_four_times(tmp_path_factory):
    shares = "[[estimates]]\nstatistic = 'proportion'\nof = 'band'\n[waves]\nbaseline = 'w0'"
    series = table(tmp_path_factory.mktemp("weighed"), f"statistic = 'mean'\nof = 'y'\nby = ['sex', 'band']\n{shares}")
    series.release("w0", weighed(0))
    assert {series.gate(f"w{seed}", weighed(seed)).verdict for seed in (1, 2, 3)} == {"pass"}
    return series


@pytest.mark.parametrize("column", ["y", "sex", "w"])
def test_a_column_on_the_wrong_rows_blocks_though_it_goes_only_with_a_code(column, weighed_four_times, tmp_path):
    series = continued(weighed_four_times, tmp_path)
    run = series.gate("next", weighed(4).assign(**{column: lambda d: np.roll(d[column], 1)}))
    assert (run.verdict, [found["rule"] for found in findings(run)]) == ("fail", ["change.lost_link"])
    assert column.replace("w", "survey weight") in run.summary["headline"]


@pytest.mark.parametrize(("seed", "growth", "n"), [(1, 0, 3000), (2, 0.05, 3000), (3, -0.08, 2600), (4, 0.1, 3400)])
def test_honest_movement_passes(seed, growth, n, after_one):
    run = after_one().gate("second", households(seed, n, growth))
    assert run.verdict == "pass"
    assert run.summary["basis"]["compared_with"] == "first"


def test_a_change_within_sampling_error_does_not_count_however_large(tmp_path):
    series = Series(tmp_path, "y ~ 1", "")
    waves = [pd.DataFrame({"y": np.random.default_rng(k).lognormal(0, 1.5, 30), "id": range(30)}) for k in (3, 4)]
    waves[1]["y"] *= 1.3
    assert abs(np.log(waves[1].y.median() / waves[0].y.median())) > np.log(1.5)
    series.release("first", waves[0])
    assert findings(series.gate("second", waves[1]), "history") == []


def test_a_limit_in_the_spec_replaces_the_automatic_comparison_and_all_can_be_switched_off(after_one):
    heavier = households(1).eval("w = w * 1.25")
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


def test_renumbered_strata_are_not_lost(after_one):
    assert after_one().gate("second", households(1).assign(region=lambda d: "new " + d.region)).verdict == "pass"


def test_when_most_units_are_wrong_the_others_are_not_listed(after_one):
    run = after_one().gate("second", changed(households(1), ~every(3), y=lambda v: v * 100))
    assert run.verdict == "fail"
    assert not [row for row in listed_rows(run) if row % 3 == 0]


def test_a_move_warns_before_it_blocks_and_a_stricter_rate_blocks_sooner(after_one):
    def verdicts(rate):
        """The waves differ a little between the rates, or they would be old files sent again."""
        series = after_one(more=f"[gate]\nfalse_alarm_rate = {rate}\n[waves]\nbaseline = 'first'")
        waves = (households(1, growth=growth + rate / 100) for growth in (0.1, 0.32, 0.45, 1.2))
        return [series.gate("second", wave).verdict for wave in waves]

    assert verdicts(0.05) == ["pass", "warn", "fail", "fail"]
    assert verdicts(0.15) == ["pass", "fail", "fail", "fail"]
    assert verdicts(0.0001) == ["pass", "pass", "pass", "fail"]


def test_honest_movement_is_learnt_from_the_series(tmp_path):
    def verdict(folder, swing):
        (tmp_path / folder).mkdir()
        series = Series(tmp_path / folder)
        for month in range(7):
            series.release(f"m{month}", households(month, growth=swing * (month % 2)))
        return series.gate("next", households(9, growth=0.3)).verdict

    assert (verdict("swinging", 0.2), verdict("steady", 0.0)) == ("pass", "fail")


def test_one_path_for_every_wave_keeps_its_baseline_on_a_rerun(after_one):
    series, later = after_one(), households(1, growth=0.32)
    assert [series.gate("first", later).verdict for _ in range(2)] == ["warn", "warn"]


@pytest.mark.parametrize(
    ("peculiar", "first"),
    [
        (lambda d, rng: changed(d, rng.random(3000) < 0.15, y=lambda v: v * 20), "fail"),
        (lambda d, rng: changed(d, rng.random(3000) < 0.02, y=99_999), "fail"),
        (lambda d, rng: changed(d, rng.random(3000) < 0.6, y=np.nan), "warn"),
    ],
    ids=["a second mode", "a code", "blanks"],
)
def test_what_a_released_wave_also_had_is_no_finding(peculiar, first, tmp_path, cli):
    series, waves = Series(tmp_path), [peculiar(households(k), np.random.default_rng(k)) for k in (10, 11)]
    run = series.gate("w0", waves[0])
    assert run.verdict == first
    cli("review", "accept", run.folder, "--all", "--reason", "As published")
    series.release("w0", waves[0])
    assert [found["rule"] for found in findings(series.gate("w1", waves[1]))] in ([], ["fact.labelled_code"])


def test_a_second_mode_that_the_last_wave_lacked_blocks_and_its_units_are_listed(after_one):
    run = after_one().gate("second", changed(households(1), every(7), y=lambda v: v * 10))
    assert (run.verdict, failing_rows(run)) == ("fail", set(range(0, 3000, 7)))


def test_a_weighted_sample_of_twice_the_size_passes(after_one):
    assert after_one().gate("second", households(1, n=6000)).verdict == "pass"


def test_what_is_surprising_and_moves_no_figure_is_a_note(tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\nby = 'region'")
    series.release("first", households(0))
    run = series.gate("second", households(1).eval("w = w / 333"))
    assert (run.verdict, [(f["rule"], f["severity"]) for f in run.summary["findings"]]) == (
        "pass",
        [("change.weight_total", "pass")],
    )


def test_a_first_wave_says_what_it_could_not_check(after_one, tmp_path):
    (tmp_path / "new").mkdir()
    first, second = Series(tmp_path / "new").gate("first", households(0)), after_one().gate("second", households(1))
    assert "swapped codes" in first.summary["basis"]["not_checked"]
    assert "It could not check for a whole column" in (first.folder / "report.html").read_text(encoding="utf-8")
    assert second.summary["basis"]["not_checked"] == first.summary["basis"]["not_checked"][-2:]


def test_a_column_that_the_spec_has_gained_is_compared_if_the_last_run_kept_it(after_one):
    series = after_one(formula="x ~ C(b)", more="[[models]]\nname = 'n'\nformula = 'y ~ interviewer'")
    run = series.gate("second", households(1).eval("x = x * 10"))
    assert rules(run) == {"change.level"}
    assert "any change in y and interviewer" in run.summary["basis"]["not_checked"][0]


def test_a_wave_opens_no_more_of_the_past_as_the_past_grows(tmp_path, monkeypatch):
    series, opened, read = Series(tmp_path, "y ~ 1", "weight = 'w'"), [], StoredRun.table
    monkeypatch.setattr(StoredRun, "table", lambda run, *which: opened.append(which) or read(run, *which))
    counts = []
    for month in range(16):
        opened.clear()
        series.release(f"m{month}", households(month, 200))
        counts.append(len(opened))
    assert counts[3] < counts[12] == counts[15]


def test_a_new_code_warns_a_model_and_blocks_a_table_of_its_shares(after_one):
    recoded = changed(households(1), every(5), b=7)
    run = after_one().gate("second", recoded)
    assert (run.verdict, "gained every row where b is 7" in run.summary["headline"]) == ("warn", True)
    shares = after_one(more="[[estimates]]\nname = 't'\nstatistic = 'proportion'\nof = 'b'")
    assert rules(shares.gate("third", changed(households(2), every(5), b=8))) == {"change.code_share"}


def test_a_loose_limit_on_levels_lets_a_label_be_renamed(tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\nby = 'region'")
    series.release("first", households(0))
    series.spec.write_text(series.spec.read_text() + "\n[waves]\nlevel_changes = { fail = 5 }")
    assert series.gate("second", households(1).replace({"r3": "north"})).verdict == "pass"


def test_a_change_in_one_predictor_is_not_blamed_for_another_s_drift(tmp_path):
    def wave(seed, gap):
        frame = households(seed).assign(z=np.random.default_rng(seed).lognormal(3, 1, 3000).round(1))
        return frame.assign(y=frame.y + gap * frame.b)

    series = Series(tmp_path, "y ~ x + z + C(b)", "weight = 'w'")
    series.release("first", wave(0, 0))
    run = series.gate("second", changed(wave(1, 150), every(3), z=np.nan))
    told = [(found["rule"], found["column"]) for found in run.summary["findings"]]
    assert (run.verdict, told) == ("pass", [("change.blank_share", "z")])
