"""Changes that come round every year."""

import numpy as np
import pytest

from builders import Series, changed, failing_rows, findings, firms
from prefect_survdiag.flows.cli.main import main
from support import continued

SHOPS = np.arange(2, 300, 6)


def period(number, year, boom=SHOPS):
    """In the second period of each year, the shops sell five times as much."""
    frame = firms(n=300, year=number).eval(f"y = y / 1.05**{number}")
    return changed(frame, boom, y=lambda v: 5 * v) if number % year == 1 else frame


def after_a_year(folder, year, declared=True):
    """Release a year and a period. The season's first rise blocks, and is accepted."""
    series = Series(folder, "y ~ x", "weight = 'w'", more=f"[waves]\nperiod = {year}" * declared)
    for number in range(year + 1):
        run = series.gate(f"p{number}", period(number, year))
        assert (run.verdict == "fail") == (number == 1) or number == 2
        if run.verdict == "fail":
            main(["review", "accept", str(run.folder), "--all", "--reason", "The season"])
            series.release(f"p{number}", period(number, year))
    return series


@pytest.fixture(scope="module")
def five_quarters(tmp_path_factory):
    return after_a_year(tmp_path_factory.mktemp("quarters"), 4)


@pytest.fixture
def quarters(five_quarters, tmp_path):
    return continued(five_quarters, tmp_path)


@pytest.mark.parametrize("year", [4, 6])
def test_a_season_blocks_in_its_first_year_only(five_quarters, tmp_path, year):
    series = continued(five_quarters, tmp_path) if year == 4 else after_a_year(tmp_path, year)
    for number in (year + 1, year + 2):
        run = series.gate(f"p{number}", period(number, year))
        assert (run.verdict, failing_rows(run)) == ("pass", set())


def test_the_same_rise_in_other_units_is_no_season(quarters):
    run = quarters.gate("p5", period(5, 4, boom=SHOPS + 1))
    assert run.verdict == "fail"
    assert set(SHOPS[:10] + 1) <= failing_rows(run) <= set(SHOPS + 1)


def test_a_slip_on_top_of_the_season_is_listed_alone(quarters):
    run = quarters.gate("p5", changed(period(5, 4), [SHOPS[1]], y=lambda v: 10 * v))
    assert (run.verdict, failing_rows(run)) == ("fail", {SHOPS[1]})


def test_a_season_does_not_excuse_a_wrong_unit_of_measure(quarters):
    run = quarters.gate("p5", period(5, 4).eval("y = 12 * y"))
    assert "fail" in {found["severity"] for found in findings(run, "history")}


def test_no_period_is_guessed(tmp_path):
    run = after_a_year(tmp_path, 4, declared=False).gate("p5", period(5, 4))
    assert set(SHOPS[:10]) <= failing_rows(run) <= set(SHOPS)
