"""Edit rules in the gate: the verdict, the review list, the workbook and the report."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import survdiag
from builders import Series, changed, findings, listed_rows, table
from prefect_survdiag.flows.cli.main import main

SALES = "statistic = 'total'\nof = 'goods'\nby = 'region'\n"
ADDS_UP = "[[edits]]\nname = 'revenue adds up'\nrule = 'total == goods + services'\n"


def returns(year=0, n=240):
    """Return a census of firms, the largest first, whose revenue adds up."""
    rng, drift = np.random.default_rng(4), np.random.default_rng([4, year])
    size = np.sort(rng.lognormal(9, 1.2, n))[::-1]
    parts = {
        name: (size * rng.uniform(0.3, 1, n) * drift.lognormal(0, 0.08, n)).round() for name in ("goods", "services")
    }
    frame = pd.DataFrame({"id": [f"f{k}" for k in range(n)], "region": np.array(["n", "s"])[np.arange(n) % 2], **parts})
    return frame.assign(total=frame.goods + frame.services, w=1.0, shop=np.where(np.arange(n) % 3, "yes", "no"))


@pytest.fixture
def series(tmp_path):
    return lambda edits=ADDS_UP: table(tmp_path, SALES + edits)


def broken(run):
    return run.flagged[run.flagged["edit"] != ""]


def accept(run, *arguments):
    assert main(["review", "accept", str(run.folder), *arguments, "--reason", "checked"]) == 0


def test_a_harmful_repair_blocks_and_the_list_is_in_order_of_harm(series):
    gate, right = series(), returns(1)
    assert gate.release("1", returns()).summary["edits"][0]["passed"] == 240
    filed = changed(right, [2], goods=lambda v: v * 10)
    filed = changed(filed, [150], goods=lambda v: v * 10)
    filed = changed(filed, [200], goods=lambda v: -v)
    filed = changed(filed, [5], services=0)
    before, run = filed.copy(), gate.gate("2", filed)
    lines = broken(run)
    assert run.verdict == "fail"
    assert lines[["unit_id", "driver", "severity"]].to_numpy().tolist() == [
        ["f2", "goods", "fail"],
        ["f150", "goods", "warn"],
        ["f200", "goods", "warn"],
        ["f5", "services", "warn"],
    ]
    assert lines["suggested"].tolist() == [*right.goods[[2, 150, 200]], right.services[5]]
    assert set(lines["edit"]) == {"revenue adds up"}
    assert lines["likely_slip"].tolist()[1:] == [
        "a power of ten, 10 times too large",
        "a wrong sign",
        "an amount left out",
    ]
    # The jump that the repair explains is no second finding.
    assert [found["rule"] for found in findings(run) if found["severity"] == "fail"] == ["edit.repair"]
    assert run.summary["to_check"] == 4
    pd.testing.assert_frame_equal(filed, before)
    sheets = openpyxl.load_workbook(run.folder / "flagged_units.xlsx")
    first = dict(zip(*list(sheets["Review list"].values)[:2], strict=True))
    assert [first[key] for key in ("unit_id", "edit", "driver", "suggested")] == [
        "f2",
        "revenue adds up",
        "goods",
        right.goods[2],
    ]
    assert dict(zip(*sheets["Edit rules"].values, strict=True))["failed"] == 4
    assert f"<strong>{right.goods[2]:,.0f}</strong>" in (run.folder / "report.html").read_text()
    stored = json.dumps(run.summary)
    assert "f150" not in stored
    assert f"{right.goods[2]:,.0f}" not in stored


def test_rounding_differences_block_nothing_and_share_no_blame(series):
    rounded = changed(returns(), np.arange(240) % 2 == 1, goods=lambda v: v + 1)
    run = series().gate("1", rounded)
    assert run.verdict == "warn"
    assert run.summary["headline"].startswith("The edit rule 'revenue adds up' is broken in 120 records")
    assert len(broken(run)) == 120
    assert len(listed_rows(run)) == 5
    assert series(ADDS_UP + "tolerance = 1").gate("1", rounded).verdict == "pass"
    run = series().gate("1", changed(rounded, [0], goods=lambda v: v * 1000))
    assert run.flagged.query("severity == 'fail'")["unit_id"].tolist() == ["f0"]


def test_many_small_repairs_block_together(series):
    gate, small = series(), np.arange(240) >= 170
    gate.release("1", returns())
    run = gate.gate("2", changed(returns(1), small, goods=0))
    assert run.verdict == "fail"
    assert set(broken(run)["row"] - 1) == set(np.flatnonzero(small))
    assert set(broken(run)["driver"]) == {"goods"}


def test_a_whole_column_in_the_wrong_unit_is_one_cause(series):
    gate = series()
    gate.release("1", returns())
    run = gate.gate("2", returns(1).assign(goods=lambda frame: frame.goods * 1000))
    assert [found["severity"] for found in findings(run)] == ["fail"]
    assert len(listed_rows(run)) == 5
    assert broken(run).sort_values("row")["suggested"].tolist() == returns(1).goods.tolist()


def test_a_rival_repair_that_would_do_harm_blocks(series):
    right = returns()
    gap = (right.goods[0] + right.services[0]) // 3 + 1234
    run = series().gate("1", changed(right, [0], total=lambda v: v + gap))
    lines = broken(run)
    assert lines[["driver", "severity", "rule"]].to_numpy().tolist()[0] == ["goods", "fail", "edit.rival"]
    assert lines["rival"].tolist() == [lines["driver"].iloc[1], "goods"]
    assert lines["suggested"].isna().tolist() == [True, False]


def test_a_fault_that_is_mostly_blamed_on_another_field_still_blocks(series):
    right = returns().eval("services = services // 3").eval("total = goods + services")
    run = series().gate("1", changed(right, np.arange(240) % 4 == 0, goods=lambda v: (v * 1.11).round()))
    assert run.summary["edits"][0]["blamed"]["goods"] < 30
    assert run.verdict == "fail"
    failing = run.flagged.query("severity == 'fail'")
    assert set(failing["driver"]) == {"goods"}
    assert set((failing["row"] - 1) % 4) == {0}
    assert set(failing["rule"]) == {"edit.repair", "edit.rival"}


def test_a_field_that_is_ruled_out_does_not_block(series):
    gate = series()
    gate.release("1", returns())
    run = gate.gate("2", changed(returns(1), [0], total=lambda v: (v * 1.77).round()))
    assert broken(run)[["driver", "severity"]].to_numpy().tolist() == [["total", "warn"]]


def test_rounding_blocks_nothing_even_in_a_small_part_but_a_count_is_never_rounded(series):
    small = returns().assign(goods=np.arange(240) % 4 + 1.0).eval("total = goods + services + (index % 3 > 0)")
    run = series().gate("1", small)
    assert (run.verdict, len(broken(run))) == ("warn", 160)
    counts = small.eval("services = goods + 1").eval("total = goods + services + (index % 3 > 0)")
    assert series().gate("1", counts).verdict == "fail"


def test_a_repair_is_measured_in_a_model_too(tmp_path):
    gate = Series(tmp_path, "services ~ goods", "weight = 'w'", more=ADDS_UP)
    run = gate.gate("1", changed(returns(), [3], goods=lambda v: v * 10))
    assert broken(run)[["unit_id", "driver", "severity", "rule"]].to_numpy().tolist() == [
        ["f3", "goods", "fail", "edit.repair"]
    ]


def test_decisions_come_back_from_the_workbook(series):
    gate = series(ADDS_UP + "[[edits]]\nrule = 'total * w > 0'")
    filed = changed(returns(), [100], total=lambda v: v * 10).assign(w=lambda frame: 1.0 * (frame.index != 9))
    run = gate.gate("1", filed)
    assert broken(run)[["unit_id", "driver"]].fillna("").to_numpy().tolist() == [["f100", "total"], ["f9", ""]]
    book = openpyxl.load_workbook(run.folder / "flagged_units.xlsx")
    sheet = book["Review list"]
    for heading, text in (("decision", "accept"), ("decision_reason", "checked")):
        for line in (2, 3):
            sheet.cell(line, 1 + [cell.value for cell in sheet[1]].index(heading), text)
    book.save(run.folder / "filled.xlsx")
    assert main(["review", "import", str(run.folder / "filled.xlsx")]) == 0
    assert gate.gate("1", filed).verdict == "pass"


def test_a_small_repair_does_not_hide_a_large_error(series):
    thousands = changed(returns(), [9], **dict.fromkeys(["goods", "services", "total"], lambda v: v * 1000))
    run = series().gate("1", changed(thousands, [9], goods=lambda v: v + 3))
    assert run.verdict == "fail"
    assert run.flagged.iloc[0][["unit_id", "driver"]].tolist() == ["f9", "goods"]
    assert run.flagged["rule"][0] != "edit.repair"


@pytest.mark.parametrize(
    ("severity", "verdict", "to_check"), [("fail", "fail", 1), ("warn", "warn", 1), ("note", "pass", 0)]
)
def test_a_severity_of_its_own_holds_whatever_the_harm(series, severity, verdict, to_check):
    row, error = (239, lambda v: v + 1) if severity == "fail" else (0, lambda v: v * 1.5)
    run = series(f"{ADDS_UP}severity = '{severity}'").gate("1", changed(returns(), [row], goods=error))
    assert (run.verdict, run.summary["to_check"]) == (verdict, to_check)
    assert broken(run)[["unit_id", "severity"]].to_numpy().tolist() == [[f"f{row}", severity]]


def test_an_acceptance_holds_for_its_wave_alone(series):
    gate = series()
    gate.release("1", returns())
    waves = [changed(returns(year), [1], goods=lambda v: v * 10) for year in (1, 2)]
    waves[0] = changed(waves[0], [100], services=0)
    run = gate.gate("2", waves[0])
    accept(run, "f1")
    run = gate.gate("2", waves[0])
    assert run.verdict == "warn"
    accept(run, "f100")
    run = gate.gate("2", waves[0])
    assert run.verdict == "pass"
    assert broken(run)["status"].tolist() == ["accepted", "accepted"]
    again = broken(gate.gate("3", waves[1]))
    assert again[["unit_id", "status"]].drop_duplicates().to_numpy().tolist() == [["f1", "open"]]


def test_a_rule_that_fails_is_accepted_as_a_whole(series):
    gate, filed = series(ADDS_UP + "severity = 'fail'"), changed(returns(), range(200, 220), total=lambda v: v + 1)
    run = gate.gate("1", filed)
    assert len(listed_rows(run)) == 20
    accept(run, "--all")
    run = gate.gate("1", filed)
    assert run.verdict == "pass"
    assert set(broken(run)["status"]) == {"accepted"}


def test_every_record_is_counted_with_its_reason(series):
    filed = changed(returns(), [10, 11], services=np.nan)
    filed = changed(filed, [13], goods=0, services=0, total=0).assign(shop=lambda f: f.shop.mask(f.index == 14))
    edits = f"{ADDS_UP}[[edits]]\nname = 'zero'\nrule = 'total == goods + services'\nblanks = 'zero'\n"
    edits += "[[edits]]\nname = 'share'\nrule = 'goods / total <= 0.9'\nwhere = \"shop == 'yes'\"\n"
    edits += "[[edits]]\nname = 'idle'\nrule = 'goods == 0'\nwhere = \"shop == 'closed'\""
    run = series(edits).gate("1", filed)
    counts = [
        [edit[key] for key in ("passed", "failed", "not_applicable", "not_checked")] for edit in run.summary["edits"]
    ]
    assert counts[:3] == [
        [238, 0, 0, {"a value is blank": 2}],
        [238, 2, 0, {}],
        [158, 0, 80, {"its condition has a blank": 1, "the result is undefined": 1}],
    ]
    assert broken(run)[["unit_id", "driver"]].to_numpy().tolist() == [["f10", "services"], ["f11", "services"]]
    assert any("'idle' could not be checked on any record" in reason["message"] for reason in run.summary["reasons"])


def test_a_break_that_is_not_localised_has_the_harm_of_its_values(series):
    gate = series("[[edits]]\nname = 'area'\nrule = \"goods * w <= total or region == 'x'\"")
    run = gate.gate("1", changed(returns(), [239], total=1))
    assert (run.verdict, run.summary["edits"][0]["linear"]) == ("warn", False)
    assert broken(run)["reasons"].tolist() == [
        "it breaks the edit rule 'area', and is not localised: the rule is not linear"
    ]
    assert "It is not linear, so it cannot be localised." in (run.folder / "report.html").read_text()
    run = gate.gate("1", changed(returns(), [0], total=1))
    assert run.verdict == "fail"
    assert set(broken(run)["unit_id"]) == {"f0"}


def test_with_a_past_such_a_break_has_the_harm_of_what_is_unexpected(series):
    gate = series("[[edits]]\nrule = 'goods * w <= total'")
    gate.release("1", returns())
    assert gate.gate("2", changed(returns(1), [0], total=1)).verdict == "warn"
    run = gate.gate("2", changed(returns(1), [0], goods=lambda v: v * 5))
    assert broken(run)[["unit_id", "driver", "severity"]].to_numpy().tolist() == [["f0", "goods", "fail"]]


def test_a_code_that_is_in_doubt_is_measured_as_a_blank(series):
    gate = series("[[edits]]\nrule = \"region == 'n'\"\nwhere = \"shop == 'new'\"")
    for row, verdict in ((1, "fail"), (239, "warn")):
        run = gate.gate("1", returns().assign(shop=np.where(np.arange(240) == row, "new", "old")))
        assert (run.verdict, broken(run)["unit_id"].tolist()) == (verdict, [f"f{row}"])


def test_an_unknown_column_and_a_contradiction_are_refused_with_their_rules(series):
    run = series(ADDS_UP.replace("services", "servces")).gate("1", returns())
    assert run.summary["status"] == "refused"
    assert "the edit rule 'revenue adds up' names it. Did you mean 'services'?" in run.summary["headline"]
    with pytest.raises(survdiag.InputError, match="'revenue adds up' and 'less' contradict each other"):
        series(ADDS_UP + "[[edits]]\nname = 'less'\nrule = 'goods + services < total'").gate("1", returns())


def test_a_unit_fails_if_any_of_its_imputations_does(tmp_path):
    gate = table(tmp_path, SALES + ADDS_UP, design="weight = 'w'\nimputation = 'version'")
    versions = [returns().assign(version=1), changed(returns(), [200], services=lambda v: -v).assign(version=2)]
    lines = broken(gate.gate("1", pd.concat(versions)))
    assert lines[["unit_id", "driver", "suggested"]].to_numpy().tolist() == [
        ["f200", "services", returns().services[200]]
    ]


def test_a_repair_is_followed_into_derived_columns(tmp_path):
    derive = "[data.derive]\nhalf = 'services / 2'\nshown = 'half + 1'"
    gate = table(tmp_path, f"statistic = 'total'\nof = 'shown'\n{ADDS_UP}{derive}")
    run, right = gate.gate("1", changed(returns(), [0], services=lambda v: v * 10)), returns().services[0]
    lines = broken(run)
    assert lines[["driver", "severity", "expected"]].to_numpy().tolist() == [
        ["shown", "fail", right / 2 + 1],
        ["services", "warn", right],
    ]
    assert lines["suggested"].isna().tolist() == [True, False]
    assert "with services put right by the edit rule 'revenue adds up'" in lines["reasons"].iloc[0]
    assert not any("little harm" in reason["message"] for reason in run.summary["reasons"])


@pytest.mark.parametrize(
    ("published", "derive", "rule", "wrong"),
    [
        ("of = 'shown'", "shown = 'goods / 2'", "goods * w <= total", "shown"),
        ("of = 'goods'", "parts = 'goods + services'", "total == parts", "goods"),
        ("of = 'goods'", "cover = 'total / goods'", "cover >= 1", "goods"),
        ("of = 'services'\nby = 'band'", "band = 'cut(goods, [3e5])'", "total == goods + services", "band"),
    ],
)
def test_no_harm_is_lost_between_a_derived_column_and_its_source(tmp_path, published, derive, rule, wrong):
    gate = table(tmp_path, f"statistic = 'total'\n{published}\n[[edits]]\nrule = '{rule}'\n[data.derive]\n{derive}")
    run = gate.gate("1", changed(returns(), [0], goods=lambda v: v * 10))
    assert broken(run).query("severity == 'fail'")[["unit_id", "driver"]].to_numpy().tolist() == [["f0", wrong]]


def test_a_repair_of_the_weight_is_measured(series):
    filed = returns().assign(w=np.arange(240) % 9 + 1.0, base=np.arange(240) % 9 + 1.0)
    run = series("[[edits]]\nrule = 'w == base'").gate("1", changed(filed, np.arange(240) % 9 == 0, w=10))
    assert set(broken(run).query("severity == 'fail'")["driver"]) == {"survey weight"}
