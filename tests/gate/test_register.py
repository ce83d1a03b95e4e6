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


def test_an_entrant_that_only_sets_a_record_does_not_block(series):
    later = register(1)
    assert series.gate("y1", changed(later, [300], y=1.3 * later.y.max(), x=1.3 * later.x.max())).verdict != "fail"


@pytest.mark.parametrize(
    ("relabel", "severity"),
    [
        pytest.param(lambda labels: labels.replace({"B": "C", "C": "B"}), "warn", id="two labels exchanged"),
        pytest.param(lambda labels: pd.Series(np.roll(labels, 1)), "fail", id="merged one row out"),
    ],
)
def test_labels_that_change_wholesale_are_found_though_every_share_stays(series, relabel, severity):
    """The industries are alike, so exchanging two of them does the model little harm."""
    series.release("y1", register(1))
    later = register(2)
    assert not findings(series.gate("y2", later), "history")
    run = series.gate("y2", later.assign(industry=relabel(later.industry)))
    [found] = findings(run)
    assert (found["rule"], found["severity"], found["column"]) == ("change.moved_share", severity, "industry")


def test_an_entrant_whose_answers_disagree_fails(series):
    run = series.gate("y1", changed(register(1), [300], y=lambda v: 1000 * v))
    assert (run.verdict, failing_rows(run), run.flagged["driver"][0]) == ("fail", {300}, "y")


def test_a_cell_s_giant_filed_in_another_is_listed_and_accepted_by_that_column(tmp_path, cli):
    def census(year):
        return firms(year=year).assign(industry=INDUSTRIES[np.arange(600) % 5])

    series = table(tmp_path, "statistic = 'total'\nof = 'y'\nby = 'industry'")
    series.release("y0", census(0))
    later = census(1).assign(industry=lambda d: d.industry.mask(d.index == 0, "B"))
    run = series.gate("y1", later)
    assert (run.verdict, failing_rows(run), run.flagged["driver"][0]) == ("fail", {0}, "industry")
    assert "industry is B, and was A in the last wave" in run.flagged["reasons"][0]
    assert cli("review", "accept", run.folder, "f0", "--column", "industry", "--reason", "A new line of work")[0] == 0
    assert series.gate("y1", later).verdict == "pass"
    assert series.gate("y1", later.assign(industry=lambda d: d.industry.mask(d.index == 0, "C"))).verdict == "fail"
