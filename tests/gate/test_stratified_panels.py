"""A business survey whose small firms have large weights and rotate, and whose large firms are all taken."""

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, failing_rows, people

FRACTIONS = np.array([0.02, 0.08, 0.3, 1])
DESIGN = "weight = 'w'\nstrata = 'stratum'"
TABLE = "[[estimates]]\nname = 't'\nstatistic = 'total'\nof = 'y'\nby = 'industry'"


def survey(year):
    """Return a year's sample, the largest firm first. A quarter of each sampled stratum is replaced each year."""
    rng, drift = np.random.default_rng(0), np.random.default_rng([0, year])
    staff = np.sort(rng.lognormal(1.8, 1.5, 20_000))[::-1]
    stratum = np.digitize(staff, [10, 50, 250])
    sales = 100 * staff * rng.lognormal(0, 0.4, 20_000) * drift.lognormal(0, 0.1, 20_000)
    frame = pd.DataFrame({"id": range(20_000), "y": sales.round(), "stratum": stratum, "w": 1 / FRACTIONS[stratum]})
    frame["industry"] = rng.choice(["trade", "industry", "services"], 20_000)
    return frame[(rng.random(20_000) + year / (4 * frame.w)) % 1 < 1 / frame.w].reset_index(drop=True)


@pytest.fixture(params=["model", "table"])
def series(request, tmp_path):
    series = Series(tmp_path, "y ~ 1", DESIGN)
    if request.param == "table":
        series.spec.write_text(series.spec.read_text().split("[[models]]")[0] + TABLE)
    return series


def test_a_small_firm_s_error_fails_though_large_firms_report_more(series):
    frame = survey(0)
    assert series.gate("y0", frame).verdict != "fail"
    row = frame.index[-5]
    run = series.gate("y0", changed(frame, row, y=0.8 * frame.y.max()))
    assert (run.verdict, failing_rows(run)) == ("fail", {row})


def test_rotation_alone_is_no_finding(series):
    series.release("y0", survey(0))
    assert survey(0).id.isin(survey(1).id).mean() < 0.85
    assert series.gate("y1", survey(1)).verdict == "pass"


def test_a_large_firm_in_a_stratum_of_small_ones_fails_though_its_value_is_steady(series):
    series.release("y0", survey(0))
    run = series.gate("y1", changed(survey(1), 0, stratum=0, w=50))
    assert (run.verdict, failing_rows(run)) == ("fail", {0})
    assert "survey weight far above its own past" in run.summary["headline"]


def test_the_largest_firms_are_missed_though_sampled_ones_often_leave(series):
    earlier, later = survey(0), survey(1)
    series.release("y0", earlier)
    lost = earlier.id[earlier.y[earlier.w == 1].nlargest(11).index]
    run = series.gate("y1", later[~later.id.isin(lost)])
    assert run.verdict == "fail"
    assert set(run.flagged.query("severity == 'fail'").unit_id) == set(lost.astype(str))


def test_half_of_the_stratum_that_is_taken_whole_is_lost_from_a_fixed_panel(series):
    series.release("y0", survey(0))
    later = survey(0).assign(y=lambda d: d.y * np.random.default_rng(1).lognormal(0, 0.1, len(d)))
    lost = later.id[later.w == 1].iloc[::2]
    run = series.gate("y1", later[~later.id.isin(lost)])
    assert run.verdict != "pass"
    assert "the weight total where stratum is 3" in run.summary["headline"]


def test_a_stratum_that_is_taken_whole_gets_a_weight_of_two(tmp_path):
    def counted(year):
        frame = survey(year)
        return frame.assign(N=frame.groupby("stratum").w.transform("sum").round())

    series = Series(tmp_path, "y ~ 1", f"{DESIGN}\nfpc = 'N'")
    series.release("y0", counted(0))
    rows = np.flatnonzero(counted(1).w == 1)
    run = series.gate("y1", changed(counted(1), rows, w=2))
    assert run.verdict != "pass"
    assert "the weight total where stratum is 3" in run.summary["headline"]


def test_a_slip_is_known_though_it_cannot_strike_those_who_earn_nothing(tmp_path):
    rng, frame = np.random.default_rng(0), people(n=3000)
    hours = rng.integers(5, 50, 3000) * (rng.random(3000) < 0.55)
    frame = frame.assign(x=hours, y=(hours * rng.lognormal(3, 0.6, 3000)).round())
    rows = np.flatnonzero((frame.y > 0) & (rng.random(3000) < 0.2))
    run = Series(tmp_path, "y ~ x", "weight = 'w'").gate("y0", changed(frame, rows, y=lambda v: 1000 * v))
    assert (run.verdict, failing_rows(run)) == ("fail", set(rows))
