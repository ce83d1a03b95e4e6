"""Weight totals against the population's."""

import numpy as np
import pandas as pd
import pytest

from builders import Series, changed, findings, households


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
