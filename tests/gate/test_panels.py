"""Units against their own past and their other answers, in both directions. And small domains."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import (
    GATE_ONLY,
    WEIGHTED,
    Series,
    changed,
    diagnose,
    failing_rows,
    findings,
    firms,
    listed_rows,
    people,
    rules,
)
from support import close
from survdiag import GateRules


def with_giant(frame, factor=60):
    """Make a firm large in sales alone."""
    return changed(frame, 5, y=lambda v: v * factor)


def test_an_honest_panel_passes_year_after_year(panel):
    panel.release("y0", firms())
    runs = [panel.gate(f"y{year}", firms(year=year)) for year in range(1, 4)]
    assert [run.verdict for run in runs] == ["pass"] * 3
    assert (runs[0].summary["basis"]["units_linked"], runs[0].summary["basis"]["ids_in_common"]) == (True, 600)


def test_a_giant_blocks_once_and_is_then_expected_until_it_jumps_or_is_reopened(panel, cli):
    run = panel.gate("y0", with_giant(firms()))
    assert (run.verdict, run.flagged["unit_id"][0]) == ("fail", "f5")
    assert panel.gate("y1", with_giant(firms(year=1))).verdict == "fail"
    cli("review", "accept", run.folder, "f5", "--reason", "A refinery")
    panel.release("y0", with_giant(firms()))
    later = panel.gate("y1", with_giant(firms(year=1), 80))
    assert later.verdict == "pass"
    assert listed_rows(panel.gate("y2", with_giant(firms(year=2), 800))) == {5}
    cli("review", "reopen", run.folder, "f5", "--reason", "It was in kroner")
    assert panel.gate("y2", with_giant(firms(year=2))).verdict == "fail"


def test_an_acceptance_carries_to_an_ordinary_move_in_another_wave_only(tmp_path, cli):
    series, frame = Series(tmp_path, "y ~ age + height", "weight = 'w'"), changed(people(), 3, y=5000)
    cli("review", "accept", series.gate("first", frame).folder, "3", "--reason", "Checked")
    waves = [("first", 5100), ("second", 50_000), ("second", 5600)]
    assert [series.gate(name, changed(frame, 3, y=y)).verdict for name, y in waves] == ["fail", "fail", "pass"]


@pytest.mark.parametrize(
    ("rows", "change", "slip"),
    [
        (range(20, 600, 40), lambda v: v * 10, "a power of ten, 10 times too large"),
        ([0, 1, 2], lambda v: v / 1000, "a power of ten, 1,000 times too small"),
        ([0, 1, 2], 0, ""),
        ([1, 2], np.negative, "a wrong sign"),
        (range(0, 600, 3), lambda v: v * 10, ""),
    ],
    ids=["inside the range", "downwards", "to zero", "to negative", "a third"],
)
def test_a_jump_blocks_and_is_set_beside_its_last_value(rows, change, slip, panel):
    panel.release("y0", firms())
    wrong = changed(firms(year=1), rows, y=change)
    run = panel.gate("y1", wrong)
    top = run.flagged.iloc[0]
    assert (run.verdict, top["evidence"], top["likely_slip"], top["driver"]) == ("fail", "contradicted", slip, "y")
    close(top["expected"], 1.05 * firms().y[top["row"] - 1], 0.2)
    failing = list(run.flagged.query("severity == 'fail'")["row"] - 1)
    assert set(failing) <= set(rows)
    assert (wrong.y - firms(year=1).y)[failing].abs().sum() > 0.97 * (wrong.y - firms(year=1).y).abs().sum()


def test_a_value_that_returns_to_an_older_waves_is_no_jump(panel, cli):
    panel.release("y0", firms())
    slump = changed(firms(year=1), 0, y=lambda v: v / 20)
    cli("review", "accept", panel.gate("y1", slump).folder, "--all", "--reason", "A strike")
    panel.release("y1", slump)
    assert panel.gate("y2", firms(year=2)).verdict == "pass"


def test_a_turbulent_older_wave_excuses_no_jump(panel, cli):
    turbulent = firms().assign(y=lambda d: (d.y * np.random.default_rng(1).lognormal(0, 1.3, len(d))).round())
    panel.release("y0", changed(turbulent, 10, y=firms().y[10]))
    cli("review", "accept", panel.gate("y1", firms(year=1)).folder, "--all", "--reason", "A new method")
    panel.release("y1", firms(year=1))
    run = panel.gate("y2", changed(firms(year=2), 10, y=lambda v: v * 10))
    assert (run.verdict, run.flagged.unit_id.iloc[0]) == ("fail", "f10")


@pytest.mark.parametrize("lose", [lambda d: d.drop(index=0), lambda d: changed(d, 0, y=np.nan)], ids=["gone", "blank"])
def test_a_large_unit_that_vanishes_is_listed_and_can_be_accepted(lose, panel, cli):
    panel.release("y0", changed(firms(), 0, y=lambda v: v * 2, x=lambda v: v * 2))
    run = panel.gate("y1", lose(firms(year=1)))
    assert (run.verdict, *run.flagged.iloc[0][["unit_id", "above_cut"]]) == ("fail", "f0", True)
    assert cli("review", "accept", run.folder, "f0", "--reason", "Closed")[0] == 0
    assert panel.gate("y1", lose(firms(year=1))).verdict == "pass"


def test_large_values_that_turn_blank_are_not_excused_by_the_units_that_leave(panel):
    panel.release("y0", firms())
    largest = firms().y.nlargest(60).index[::3]
    later = changed(firms(year=1), largest, y=np.nan).drop(index=range(200, 600, 8))
    run = panel.gate("y1", later)
    assert run.verdict == "fail"
    assert listed_rows(run) <= failing_rows(run)
    assert set(run.flagged.query("severity == 'fail'").unit_id) == set(firms().id[largest])


def test_blanks_that_fall_on_units_of_any_size_do_not_block(panel):
    panel.release("y0", firms())
    assert panel.gate("y1", changed(firms(year=1), range(12, 600, 25), y=np.nan)).verdict != "fail"


def test_a_unit_that_missed_a_wave_is_held_to_its_latest_value(panel):
    panel.release("y0", firms())
    panel.release("y1", firms(year=1).drop(index=400))
    assert panel.gate("y2", firms(year=2)).verdict == "pass"
    # Both columns slip, so nothing in this file speaks against it.
    run = panel.gate("y2", changed(firms(year=2), 400, y=lambda v: v * 100, x=lambda v: v * 100))
    assert (run.verdict, run.flagged.unit_id.iloc[0]) == ("fail", "f400")
    close(run.flagged.query("driver == 'y'").expected.iloc[0], 1.05**2 * firms().y[400], 0.1)


def test_ids_that_are_reused_link_nothing(panel):
    panel.release("y0", firms())
    strangers = firms(1).sample(frac=1, random_state=0, ignore_index=True).assign(id=firms().id)
    run = panel.gate("y1", strangers)
    assert (run.summary["basis"]["units_linked"], findings(run, "panel"), run.verdict != "fail") == (False, [], True)
    assert "were not linked" in (run.folder / "report.html").read_text(encoding="utf-8")


def test_a_stale_column_blocks_once_the_series_shows_how_values_move(panel):
    panel.release("y0", firms())
    panel.release("y1", firms(year=1))
    run = panel.gate("y2", firms(year=2).assign(y=firms(year=1).y))
    assert (run.verdict, "whose y has not changed" in run.summary["headline"]) == ("fail", True)


def test_a_correction_sent_under_the_same_name_is_no_jump(panel):
    panel.release("y0", changed(firms(), 3, y=lambda v: v / 10))
    assert panel.gate("y0", firms()).verdict != "fail"


def test_a_firm_large_in_staff_too_is_a_giant_and_one_large_in_sales_alone_is_suspect():
    giant, suspect = changed(firms(), 0, y=2000 * firms().x[0], x=lambda v: v * 20), changed(firms(), 300, y=5e6)
    sized = GateRules(sizes="x")
    assert diagnose(giant, formula="y ~ 1").verdict == "fail"
    for formula, own in (("y ~ 1", sized), ("y ~ x", GateRules(sizes=("x", "y")))):
        assert diagnose(giant, formula=formula, rules=own).verdict == "pass"
        result = diagnose(suspect, formula=formula, rules=own)
        assert (result.verdict, result.flagged["unit_id"][0]) == ("fail", "f300")
    beyond_belief = changed(firms(), 0, y=lambda v: v * 1e4, x=lambda v: v * 1e4)
    assert diagnose(beyond_belief, formula="y ~ x").verdict == "fail"


def test_last_periods_column_speaks_for_a_value_and_against_it():
    frame, rules = with_giant(firms(year=1)).assign(before=with_giant(firms()).y), GateRules(previous={"y": "before"})
    assert [diagnose(frame, formula="y ~ 1", rules=r).verdict for r in (GateRules(), rules)] == ["fail", "pass"]
    result = diagnose(changed(frame, [0, 1, 2], y=lambda v: v / 100).drop(index=5), formula="y ~ 1", rules=rules)
    assert (result.verdict, listed_rows(result)) == ("fail", {0, 1, 2})
    assert "likely a power of ten, 100 times too small" in result.flagged["reasons"][0]


def by_county(frame):
    return survdiag.diagnose_by("y ~ 1", frame, WEIGHTED, by="county", options=GATE_ONLY)


@pytest.mark.parametrize("spread", [0.2, 1.0])
def test_many_small_domains_do_not_block_by_chance_and_a_gross_error_in_one_does(spread):
    rng = np.random.default_rng(0)
    sizes = [12, 1, *rng.integers(1, 16, 80)]
    county = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.lognormal(5 + 0.3 * rng.normal(size=len(sizes))[county], spread)
    frame = pd.DataFrame({"y": y, "county": county, "w": rng.uniform(5, 15, len(y)), "id": range(len(y))})
    clean = by_county(frame)
    assert "fail" not in {result.verdict for result in clean.values()}
    assert (clean["1"].verdict, clean["1"].outcomes[0].kind) == ("warn", "too_few_units")
    spoilt = by_county(changed(frame, [4, 12], y=1000 * np.median(y)))
    assert {label: failing_rows(result) for label, result in spoilt.items() if result.verdict == "fail"} == {
        "0": {4},
        "1": {12},
    }


def test_a_domain_with_no_events_has_the_estimate_zero(tmp_path):
    frame = people().assign(y=lambda d: 1.0 * (d.id % 9 == 0) * (d.id >= 100), county=lambda d: d.id // 100)
    result = by_county(frame)["0"]
    assert (result.verdict, result.outcomes[0].kind) == ("warn", "no_events")
    assert list(result.fit.coefficients.loc["Intercept", ["estimate", "std_error"]]) == [0, 0]
    with pytest.raises(survdiag.NotAssessedError):
        survdiag.influence(result.fit)
    run = Series(tmp_path, "y ~ 1", "weight = 'w'", more="by = 'county'").gate("w", frame)
    assert (run.verdict, run.summary["models"][0]["coefficients"][0]["estimate"]) == ("warn", 0)
    assert diagnose(frame.assign(y=0.0), domain="county == 0").verdict == "fail"


@pytest.mark.parametrize("events", [1, 2, 4, 12, 19, 20, 21, 29, 60])
def test_a_rare_outcome_is_not_an_error_at_any_count(events):
    frame = people(events).assign(y=lambda d: 1.0 * (d.id * 7 % 1000 < events), w=lambda d: d.w**2)
    assert diagnose(frame).verdict != "fail"


def test_large_units_are_held_to_their_own_steadiness_where_small_counts_are_noisy(panel):
    def counts(year):
        return firms(n=200).assign(y=lambda d: np.random.default_rng(year).poisson(d.x**1.5 / 150))

    panel.release("y0", counts(0))
    assert panel.gate("y1", counts(1)).verdict != "fail"
    run = panel.gate("y1", changed(counts(1), [4, 8], y=lambda v: v * 10))
    assert (run.verdict, failing_rows(run)) == ("fail", {4, 8})


def test_a_move_in_another_column_does_not_excuse_a_value_beyond_all_of_the_last_wave(panel):
    panel.release("y0", firms())
    run = panel.gate("y1", changed(firms(year=1), 300, y=3 * firms().y.max(), x=lambda v: v * 2))
    assert (
        run.verdict,
        failing_rows(run),
    ) == ("fail", {300})


def test_a_jump_s_harm_is_the_refit_with_the_expected_value(panel):
    panel.release("y0", firms())
    now = changed(firms(year=1), 4, y=lambda v: v * 30)
    run = panel.gate("y1", now)
    (found,) = findings(run)
    restored = survdiag.fit("y ~ x", changed(now, 4, y=run.flagged["expected"][0])).coefficients
    close(found["estimate_without"], restored["estimate"][found["term"]])
    close(found["estimate"], survdiag.fit("y ~ x", now).coefficients["estimate"][found["term"]])


def test_a_whole_record_in_thousands_blocks_in_each_column(panel):
    panel.release("y0", firms())
    run = panel.gate("y1", changed(firms(year=1), 200, y=lambda v: v * 1000, x=lambda v: v * 1000))
    blamed = run.flagged.query("above_cut")
    assert (run.verdict, set(blamed.unit_id), set(blamed.driver)) == ("fail", {"f200"}, {"x", "y"})


@pytest.mark.parametrize(("factor", "verdict"), [(1.1, "pass"), (2.0, "fail"), (0.4, "fail")])
def test_a_small_panel_that_shifts_as_a_whole_is_judged_by_its_paired_change(factor, verdict, tmp_path):
    panel = Series(tmp_path, "y ~ 1", "")
    panel.release("y0", firms(n=60))
    run = panel.gate("y1", firms(n=60, year=1).assign(y=lambda d: (d.y * factor).round()))
    assert (run.verdict, listed_rows(run), "y in the same units" in run.summary["headline"]) == (
        verdict,
        set(),
        factor != 1.1,
    )


def test_where_units_often_leave_a_large_one_does_not_block(panel):
    panel.release("y0", firms())
    assert "value.exit" not in rules(panel.gate("y1", firms(year=1).drop(index=range(0, 600, 10))))


def test_one_accepted_spike_excuses_neither_the_next_nor_blocks_its_own_return(panel, cli):
    panel.release("y0", firms())
    spike = changed(firms(year=1), 50, y=lambda v: v * 2000)
    cli("review", "accept", panel.gate("y1", spike).folder, "--all", "--reason", "As published")
    panel.release("y1", spike)
    run = panel.gate("y2", changed(firms(year=2), 8, y=lambda v: v * 10))
    assert (run.verdict, listed_rows(run)) == ("fail", {8})
