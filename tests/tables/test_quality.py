"""Quality marks, the table that is ready to publish, and what a suppressed cell means to the gate."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import changed, households, table
from survdiag import Design, InputError

RULES = {"cv": [0.165, 0.333], "min_n": 30, "dominance": [2, 0.85]}


def cells():
    values = {
        "fine": np.linspace(90, 110, 40),
        "shaky": np.repeat([0.0, 100], [26, 14]),
        "wild": np.repeat([0.0, 100], [34, 6]),
        "small": np.linspace(90, 110, 29),
        "dominated": np.append(np.ones(38), [200, -100]),
        "nil": np.zeros(40),
    }
    return pd.concat([pd.DataFrame({"cell": name, "y": y, "w": 5.0}) for name, y in values.items()], ignore_index=True)


def test_each_cell_is_marked_with_its_reasons():
    found = survdiag.estimate("mean", cells(), Design(weight="w"), of="y", by="cell", quality=RULES).table
    assert found[["quality", "quality_reason"]].T.to_dict("list") == {
        "dominated": ["suppress", "coefficient of variation above 33.3%; dominance: over 85% from 2 units"],
        "fine": ["ok", ""],
        "nil": ["caution", "a zero in a sample has no coefficient of variation"],
        "shaky": ["caution", "coefficient of variation above 16.5%"],
        "small": ["suppress", "size: fewer than 30 units"],
        "wild": ["suppress", "coefficient of variation above 33.3%"],
    }


def test_a_census_is_marked_by_size_and_dominance_alone_and_a_rule_left_out_is_not_applied():
    census = Design(strata="cell", fpc="share")
    found = survdiag.estimate("total", cells().assign(share=1.0), census, of="y", by="cell", quality=RULES).table
    assert found.query("quality != 'ok'")["cell"].tolist() == ["dominated", "small"]
    found = survdiag.estimate("total", cells(), Design(weight="w"), of="y", by="cell", quality={"min_n": 30}).table
    assert found.query("quality != 'ok'")["cell"].tolist() == ["small"]


def test_a_cell_exactly_at_the_limit_of_dominance_is_published():
    weights = np.linspace(1.1, 9, 50)
    frame = pd.DataFrame({"y": np.tile([50, 35, 5, 5, 5], 50), "w": weights.repeat(5)})
    for limit, mark in ((0.85, "ok"), (0.8499, "suppress")):
        found = survdiag.estimate("total", frame, Design(weight="w"), of="y", by="w", quality={"dominance": [2, limit]})
        assert set(found.table["quality"]) == {mark}


@pytest.mark.parametrize("weight", ["w", None])
def test_a_cell_whose_error_cannot_be_measured_is_suppressed(weight):
    design = Design(weight=weight, psu="cell")
    found = survdiag.estimate("mean", cells(), design, of="y", by="cell", quality={"cv": [0.1, 0.2]}).table
    assert set(found["quality"]) == {"suppress"}


def test_the_published_table_gives_nothing_of_a_suppressed_cell():
    keys = {"of": "y", "by": "cell", "margins": True, "robust": True, "quality": RULES}
    result = survdiag.estimate("total", cells(), Design(weight="w"), **keys)
    numbers = result.published.set_index("cell").drop(columns=["variable", "quality"])
    suppressed = result.table["quality"] == "suppress"
    assert list(numbers) == ["estimate", "std_error", "ci_lower", "ci_upper", "cv", "robust_estimate"]
    assert numbers[suppressed].isna().all(axis=None)
    assert numbers["estimate"][~suppressed].tolist() == result.table["estimate"][~suppressed].tolist()
    assert numbers["estimate"]["(all)"] == pytest.approx(5 * cells().y.sum())


@pytest.mark.parametrize(
    "rules",
    [{}, {"cv": 0.2}, {"cv": [0.3, 0.1]}, {"cv": [16.5, 33.3]}, {"min_n": 0}, {"dominance": [2, 85]}, {"n": 3}, True],
    ids=str,
)
def test_rules_that_make_no_sense_are_refused(rules):
    with pytest.raises(InputError, match=r"quality|cv|min_n|dominance"):
        survdiag.estimate("mean", cells(), of="y", quality=rules)


def gated(folder, quality, frame):
    folder.mkdir()
    return table(folder, f"statistic = 'mean'\nof = 'y'\nby = 'region'\n{quality}").gate("w1", frame)


def test_a_suppressed_cell_blocks_only_through_its_margins(tmp_path):
    frame = households(1, 2000)
    frame.loc[:14, "region"] = "island"
    local, gross = (changed(frame, [3], y=lambda y, times=times: y * times) for times in (12, 1000))
    assert gated(tmp_path / "plain", "", local).verdict == "fail"
    run = gated(tmp_path / "local", "quality.min_n = 30", local)
    assert run.verdict == "pass"
    published = pd.read_csv(run.folder / "tables" / "t.published.csv").set_index("region")
    assert published["estimate"].isna().to_dict() == {"island": True} | {f"r{k}": False for k in range(8)}
    assert "not full disclosure control" in (run.folder / "report.html").read_text()
    run = gated(tmp_path / "gross", "quality.min_n = 30", gross)
    assert (run.verdict, run.flagged["row"][0], run.flagged["moves"][0]) == ("fail", 4, "the mean of y")


def test_an_error_that_costs_only_its_own_cell_warns(tmp_path):
    frame = households(1, 2000)
    frame.loc[:14, "region"] = "island"
    run = gated(tmp_path / "run", "quality.cv = [0.165, 0.333]", changed(frame, [3], y=lambda y: y * 14))
    assert (run.verdict, run.flagged["row"][0]) == ("warn", 4)
    assert run.summary["headline"].endswith("That gets the cell suppressed.")


def test_an_error_does_not_pass_by_getting_its_own_cells_suppressed(tmp_path):
    frame = changed(households(1, 800), [3], y=lambda y: y * 1e5)
    run = gated(tmp_path / "run", "margins = true\nquality = { cv = [0.165, 0.333], dominance = [1, 0.8] }", frame)
    assert pd.read_csv(run.folder / "tables" / "t.csv").query("quality == 'suppress'").region.tolist() == [
        "r0",
        "(all)",
    ]
    assert (run.verdict, run.flagged["row"][0]) == ("fail", 4)
