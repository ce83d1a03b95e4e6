"""Cells of a table that go wrong as a whole, while each of their values stays ordinary."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import changed, diagnose, failing_rows, findings, firms, people, table


def accounts(seed):
    """A fresh sample of firms whose costs are about 70% of their sales."""
    frame, rng = firms(seed), np.random.default_rng(seed)
    costs = (0.7 * frame.y * rng.lognormal(0, 0.1, len(frame))).round()
    return frame.assign(id=f"{seed}-" + frame.id, cost=costs, industry=rng.choice(list("ABCDE"), len(frame)))


@pytest.fixture
def ratios(tmp_path):
    series = table(tmp_path, "statistic = 'ratio'\nof = 'cost'\nper = 'y'\nby = 'industry'")
    series.release("y0", accounts(0))
    return series


def test_one_cell_moves_alone(ratios):
    later = accounts(1)
    assert not findings(ratios.gate("y1", later), "history")
    run = ratios.gate("y1", changed(later, later.industry == "B", cost=lambda v: 5 * v))
    [found] = [found for found in findings(run, "history") if found["severity"] == "fail"]
    assert "the typical cost where industry is B is" in found["summary"]
    assert found["estimate"] is None


def test_cells_that_move_together_are_no_finding_of_theirs(ratios):
    run = ratios.gate("y1", accounts(1).eval("cost = 1.2 * cost"))
    assert not [found for found in findings(run, "history") if "where industry" in found["summary"]]


def examined(seed):
    """A tenth have the condition, in 80 PSUs of 25 people and five regions."""
    rng, psu = np.random.default_rng(seed), np.arange(2000) // 25
    ill = 1 * (rng.random(2000) < 0.1)
    return pd.DataFrame({"id": seed * 2000 + np.arange(2000), "y": ill, "psu": psu, "region": psu % 5, "w": 100.0})


@pytest.fixture
def rates(tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\nby = 'region'", "weight = 'w'\npsu = 'psu'")
    series.release("y0", examined(0))
    return series


def test_psus_that_swell_each_other_s_standard_errors_are_measured_together(rates):
    later = examined(1)
    assert rates.gate("y1", later).verdict == "pass"
    rows = np.flatnonzero(later.psu.isin([0, 5, 10, 15]))
    run = rates.gate("y1", changed(later, rows, y=lambda v: 1 - v))
    assert (run.verdict, failing_rows(run)) == ("fail", set(rows))


def test_psus_that_each_fail_alone_keep_their_own_findings():
    frame = people(n=3000)
    rows = np.flatnonzero(frame.psu.isin([3, 17]))
    design = survdiag.Design(weight="w", unit_id="id", psu="psu")
    result = diagnose(changed(frame, rows, y=lambda v: 12 * v), design)
    assert (result.verdict, failing_rows(result)) == ("fail", set(rows))
