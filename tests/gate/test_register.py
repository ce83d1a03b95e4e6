"""What a panel's register does between waves: units enter it, and are put in other classes."""

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, failing_rows, findings, firms, table

INDUSTRIES = np.array(list("ABCDE"))


def register(year):
    """Ten firms enter in the second year, and one in fifty changes its industry each year."""
    frame = firms(year=year).assign(industry=INDUSTRIES[np.arange(600) % 5])
    frame.loc[year::50, "industry"] = "A"
    return frame if year else frame.drop(range(300, 310))


@pytest.fixture
def series(tmp_path):
    series = Series(tmp_path, "y ~ x + industry", "weight = 'w'")
    series.release("y0", register(0))
    return series


def test_ordinary_entrants_are_no_finding(series):
    assert not findings(series.gate("y1", register(1)), "panel")


def test_an_entrant_far_above_the_whole_panel_fails(series):
    later = register(1)
    run = series.gate("y1", changed(later, [300], y=3 * later.y.max(), x=3 * later.x.max()))
    assert (run.verdict, failing_rows(run)) == ("fail", {300})
    top = run.flagged.iloc[0]
    assert (top["driver"], top["observed"], top["likely_slip"]) == ("y", 3 * later.y.max(), "")
    assert "the unit has no earlier value" in top["reasons"]


def test_an_entrant_that_only_sets_a_record_does_not_block(series):
    later = register(1)
    assert series.gate("y1", changed(later, [300], y=1.3 * later.y.max(), x=1.3 * later.x.max())).verdict != "fail"


def test_an_entrant_with_the_column_s_first_negative_value_fails(series):
    later = register(1)
    run = series.gate("y1", changed(later, [300], y=-later.y.max(), x=later.x.max()))
    assert (run.verdict, failing_rows(run)) == ("fail", {300})
    assert "Without one unit with no past and a negative y," in findings(run, "panel")[0]["summary"]


@pytest.mark.parametrize(
    "relabel",
    [
        pytest.param(lambda labels: labels.replace({"B": "C", "C": "B"}), id="two labels exchanged"),
        pytest.param(lambda labels: pd.Series(np.roll(labels, 1)), id="merged one row out"),
    ],
)
def test_labels_that_change_wholesale_fail_though_every_share_stays(series, relabel):
    series.release("y1", register(1))
    later = register(2)
    assert not findings(series.gate("y2", later), "history")
    run = series.gate("y2", later.assign(industry=relabel(later.industry)))
    [found] = [found for found in findings(run, "history") if found["severity"] == "fail"]
    assert "the share of units whose industry has changed" in found["summary"]


def test_a_table_lists_such_an_entrant_too(tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'")
    series.release("y0", register(0))
    later = register(1)
    run = series.gate("y1", changed(later, [300], y=3 * later.y.max(), x=3 * later.x.max()))
    assert (run.verdict, failing_rows(run)) == ("fail", {300})
    assert "rises by under 0.1%" in run.flagged["reasons"].iloc[1]
