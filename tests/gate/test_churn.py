"""Panels of people, in which many honest values jump, and panels whose whole level moves."""

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, failing_rows, findings, firms
from survdiag.gate.measures.churn import steps_after_churn
from survdiag.gate.measures.pairs import Pair
from survdiag.gate.measures.steps import Step, movement_of

N = 8000


def earnings(years):
    """The old leave work and the young take it up. Those who start, and a tenth of the rest, work part of the year."""
    rng = np.random.default_rng(0)
    age, skill, working = rng.integers(18, 65, N), rng.normal(size=N), rng.random(N) < 0.8
    for year in range(years):
        stays, starts = rng.random(N) > 0.04 + 0.1 * (age > 58), rng.random(N) < 0.2 + 0.3 * (age < 28)
        was, working = working, np.where(working, stays, starts)
        part = np.where(~was | (rng.random(N) < 0.1), rng.uniform(0.02, 1, N), 1)
        pay = working * part * rng.lognormal(10 + 0.6 * skill + 0.02 * year, 0.15)
        yield pd.DataFrame({"id": range(N), "y": pay.round(), "x": 1.0 * age + year, "w": 1.0})


@pytest.fixture
def people(tmp_path):
    """A series with two released waves, and its third."""
    series, (*released, third) = Series(tmp_path, "y ~ x", ""), earnings(3)
    for year, frame in enumerate(released):
        series.release(f"y{year}", frame)
    return series, third


def test_people_who_leave_work_and_take_it_up_pass_once_a_released_wave_has_as_many(people):
    series, third = people
    first, second = (frame.y.to_numpy() for frame in earnings(2))
    assert (movement_of(Pair(second, first)).step == Step.JUMPED).mean() > 0.03
    assert series.gate("y2", third).verdict == "pass"


def test_gross_errors_do_not_hide_among_them(people):
    series, third = people
    rows = third.index[third.y > third.y.quantile(0.9)][:3]
    run = series.gate("y2", changed(third, rows, y=lambda v: 100 * v))
    assert (run.verdict, set(run.flagged["row"].head(3) - 1)) == ("fail", set(rows))


def test_more_values_turn_zero_than_people_leave_work(people):
    series, third = people
    rows = np.flatnonzero((np.random.default_rng(1).random(N) < 0.1) & (third.y > 0))
    run = series.gate("y2", changed(third, rows, y=0))
    assert run.verdict == "fail"
    assert len(failing_rows(run) & set(rows)) > 0.55 * max(len(rows), len(failing_rows(run)))


def shuffled(frame, share):
    rows = np.random.default_rng(0).permutation(len(frame))[: round(share * len(frame))]
    return changed(frame, rows, y=frame.y[np.roll(rows, 1)].to_numpy())


@pytest.mark.parametrize("released", [1, 2])
def test_values_that_change_places_in_a_calm_panel_are_no_churn(released):
    values = [firms(n=2000, year=year).y.to_numpy() for year in range(released)]
    past = [movement_of(Pair(values[1], values[0]))] if released > 1 else []
    movement = movement_of(Pair(shuffled(firms(n=2000, year=released), 0.1).y.to_numpy(), values[-1]))
    assert min((movement.step[movement.change * sign > 0] == Step.JUMPED).sum() for sign in (1, -1)) > 30
    assert (steps_after_churn(movement, past) == movement.step).all()


@pytest.mark.parametrize(
    ("factor", "spread", "verdict"),
    [(1.5, 0.25, "warn"), (1.5, 0, "fail"), (2.2046, 0.25, "fail")],
    ids=["a season moves units apart", "a wrong rate moves them alike", "pounds for kilograms"],
)
def test_a_whole_panel_can_move_further_if_its_units_move_apart(factor, spread, verdict, tmp_path):
    series = Series(tmp_path, "y ~ 1", "")
    earlier, rng = firms(n=2000), np.random.default_rng(0)
    series.release("y0", earlier)
    run = series.gate("y1", earlier.assign(y=earlier.y * factor * rng.lognormal(0, spread + 0.05, 2000)))
    assert run.verdict == verdict
    assert verdict in [found["severity"] for found in findings(run, "history")]


def test_the_smallest_amounts_moving_alone_only_warn(tmp_path):
    series = Series(tmp_path, "y ~ 1", "")
    series.release("y0", firms(n=5000))
    later = firms(seed=1, n=5000).assign(id=lambda d: "new" + d.id)
    low = later.y.quantile(0.25)
    run = series.gate("y1", later.assign(y=later.y.where(later.y > low, low * (later.y / low) ** 0.3)))
    assert run.verdict == "warn"
    assert "10th percentile" in findings(run, "history")[0]["summary"]
