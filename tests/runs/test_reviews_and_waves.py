import json
import subprocess
import sys
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import openpyxl
import pandas as pd
import pytest

from builders import Series, changed, findings, households
from prefect_survdiag.flows import run_gate
from support import QUICK, SPEC, close, project, schools
from survdiag import StoreError
from survdiag.gate.jumps import Scoring
from survdiag.gate.reviews import Decision
from survdiag.store.ledger import Ledger

SOME_DIAGNOSTICS = "[diagnostics]\nskip = ['forward_search', 'influence', 'classical', 'joint_influence']\n"
DECISION = Decision(
    time="t",
    reviewer="r",
    decision="accept",
    reason="two\nlines\u2028",
    spec="s",
    wave="w",
    run="r",
    unit_id="1",
    values={},
)


def test_the_review_loop_across_waves(tmp_path, cli):
    spec, wave = project(tmp_path, QUICK, frame=schools(miskeyed=True)), schools(miskeyed=True)
    assert cli("run", spec)[0] == 1
    assert cli("review", "accept", spec, "1622", "--reason", "Confirmed by phone", "--by", "editor")[0] == 0
    rerun = run_gate(spec)
    assert (rerun.verdict, rerun.summary["models"][0]["n"]) == ("pass", 200)
    assert "Confirmed by phone" in (rerun.folder / "report.html").read_text(encoding="utf-8")

    wave.loc[1, "api00"] += 100
    wave.to_parquet(tmp_path / "moved.parquet")
    assert run_gate(spec, tmp_path / "moved.parquet").verdict == "pass"
    wave.loc[1, "api00"] *= 10
    wave.to_csv(tmp_path / "wave2.csv", index=False)
    assert cli("run", spec, "--data", tmp_path / "wave2.csv")[0] == 1
    assert cli("run", spec)[0] == 0
    assert cli("review", "reopen", spec, "--finding", "1", "--reason", "Wrong school")[0] == 0
    assert cli("run", spec)[0] == 1
    assert cli("run", spec, "--data", tmp_path / "moved.parquet")[0] == 1

    history = json.loads(cli("history", spec, "--json")[1])
    assert [(run["wave"], run["verdict"]) for run in history] == [
        ("wave1", "fail"), ("wave1", "pass"), ("moved", "pass"), ("wave2", "fail"), ("wave1", "pass"),
        ("wave1", "fail"), ("moved", "fail"),
    ]  # fmt: skip
    first, second = map(json.loads, (tmp_path / "survdiag-runs" / "reviews.jsonl").read_text().splitlines())
    assert (first["format_version"], first["reviewer"], first["values"]["api00"], second["decision"]) == (
        1,
        "editor",
        "51600",
        "reopen",
    )
    assert "editor" in cli("review", "list", spec)[1]


def test_an_acceptance_does_not_cover_a_variable_that_nobody_saw(tmp_path, cli):
    spec = project(tmp_path, QUICK, frame=schools(miskeyed=True))
    cli("review", "accept", run_gate(spec).folder, "1622", "--reason", "Checked")
    spec.write_text(spec.read_text().replace("~ ell", "~ enroll + ell"))
    assert run_gate(spec).verdict != "fail"
    frame = schools(miskeyed=True).assign(enroll=lambda d: d.enroll.mask(d.snum == 1622, 100 * d.enroll))
    assert run_gate(spec, frame).flagged.query("above_cut")["driver"].tolist() == ["enroll"]


def test_decisions_come_back_from_the_workbook_all_or_none(tmp_path, cli):
    frame = schools(miskeyed=True).assign(snum=lambda d: d.snum.astype(str).replace("1622", "=1+1"))
    spec = project(tmp_path, frame=frame)
    book = openpyxl.load_workbook(run_gate(spec).folder / "flagged_units.xlsx")
    sheet, copy = book["Review list"], tmp_path / "mailed back.xlsx"
    column = {cell.value: cell.column for cell in sheet[1]}

    def fill_and_import(row, decision, reason):
        sheet.cell(row, column["decision"], decision), sheet.cell(row, column["decision_reason"], reason)
        book.save(copy)
        return cli("review", "import", copy, spec, "--by", "editor")

    assert "Line 3 has the decision 'perhaps'" in fill_and_import(3, "perhaps", "Hm")[2]
    assert fill_and_import(3, "accept", "Fine")[0] == 0
    assert "no reason" in fill_and_import(2, " Accept ", "")[2]
    assert run_gate(spec).verdict == "fail"
    assert "Recorded 1 decision. 1 would have changed nothing" in fill_and_import(2, " Accept ", "Seen the form")[1]
    assert run_gate(spec).verdict == "pass"


def test_simultaneous_writers_lose_nothing(tmp_path):
    script = (
        "import sys, pathlib; from survdiag.store.ledger import *\n"
        f"for k in range(40): Ledger(pathlib.Path(sys.argv[1])).append([{DECISION!r}] * 50)"
    )
    processes = [subprocess.Popen([sys.executable, "-c", script, tmp_path / "ledger"]) for _ in range(3)]
    assert [process.wait() for process in processes] == [0] * 3
    assert Ledger(tmp_path / "ledger").read() == [DECISION] * 6000


def test_a_writer_that_died_costs_no_earlier_decision_and_damage_is_an_error(tmp_path, monkeypatch):
    ledger, other = Ledger(tmp_path / "ledger"), replace(DECISION, unit_id="2")
    ledger.append([DECISION])
    whole = ledger.path.read_bytes()
    ledger.path.write_bytes(whole + whole[:30])
    assert ledger.read() == [DECISION]
    ledger.append([other])
    monkeypatch.setattr("os.fsync", Mock(side_effect=OSError(28, "No space left on device")))
    with pytest.raises(StoreError, match="No decision was recorded"):
        ledger.append([other])
    assert ledger.read() == [DECISION, other]
    for content, message in (
        (whole[:30] + b"\n" + whole, "Line 1 .* damaged"),
        (whole.replace(b": 1,", b": 2,"), "later survdiag"),
    ):
        ledger.path.write_bytes(content)
        with pytest.raises(StoreError, match=message):
            ledger.read()


def second_wave(tmp_path, rules, frame, first=None, diagnostics=QUICK):
    spec = project(tmp_path, diagnostics + rules, frame=first, spec=SPEC.replace("~ ell", "~ awards + ell"))
    run_gate(spec)
    return run_gate(spec, frame, wave="wave2")


def test_a_wave_is_compared_with_the_one_before(tmp_path):
    run = second_wave(tmp_path, "", schools(miskeyed=True), diagnostics=SOME_DIAGNOSTICS)
    waves = run.summary["waves"]
    assert waves["baseline"]["wave"] == "wave1"
    assert all(
        row["share_explained"] == pytest.approx(1, abs=0.02)
        for row in waves["coefficients"]["score"]
        if row["term"] == "ell"
    )
    assert "Of 200 units in both waves, 1 jumped" in waves["changes"][-1]["message"]
    old, new = (set(pd.read_csv(path)["unit_id"]) for path in sorted(tmp_path.glob("*/*/*/flagged_units.csv")))
    counts = {"new": len(new - old), "resolved": len(old - new), "recurring": len(old & new)}
    assert waves["turnover"]["score"] == {name: count for name, count in counts.items() if count}
    assert "Panel units whose values jumped" in (run.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("kind", "limit", "change", "size"),
    [
        ("weight_total", 0.1, lambda d: d.assign(pw=d.pw * 1.2), 0.2),
        (
            "design_effect",
            0.1,
            lambda d: d.assign(pw=30.0),
            6194**2 / 200 / (100 * 44.21**2 + 50 * 15.1**2 + 50 * 20.36**2) - 1,
        ),
        ("missing_share", 0.05, lambda d: d.assign(ell=d.ell.mask(d.index < 20)), 0.1),
        ("level_changes", 0, lambda d: d.assign(awards=d.awards.replace("No", "None")), 2),
        ("coefficient_shift", 2, lambda d: d.assign(api00=d.api00 + 100), None),
        ("panel_jumps", 0, lambda d: d.assign(meals=d.meals.mask(d.index == 7, d.meals * 2)), 1),
    ],
)
def test_each_change_can_block(kind, limit, change, size, tmp_path):
    run = second_wave(tmp_path, f"[waves]\n{kind} = {{ fail = {limit} }}", change(schools()))
    (failed,) = [item for item in run.summary["waves"]["changes"] if item["severity"] == "fail"]
    assert (run.verdict, failed["kind"]) == ("fail", kind)
    assert size is None or failed["size"] == pytest.approx(size, rel=1e-5)


def test_differing_from_a_blocked_wave_only_warns(tmp_path):
    run = second_wave(tmp_path, "[waves]\npanel_jumps = { fail = 0 }", schools(), first=schools(miskeyed=True))
    assert run.verdict == "warn"


def test_back_waves_run_in_order_and_a_baseline_can_be_named(tmp_path, cli):
    spec = project(tmp_path, QUICK)
    for growth, name in enumerate(("jan", "feb", "mar"), 1):
        schools().eval(f"api00 = api00 + {growth}").to_csv(tmp_path / f"{name}.csv", index=False)
    out = cli("run", spec, "--json", *(f"--data={tmp_path / name}.csv" for name in ("jan", "feb", "mar")))[1]
    baselines = [json.loads(line)["waves"]["baseline"] for line in out.splitlines()]
    assert [baseline and baseline["wave"] for baseline in baselines] == [None, "jan", "feb"]
    spec.write_text(spec.read_text() + "[waves]\nbaseline = 'jan'")
    assert run_gate(spec).summary["waves"]["baseline"]["wave"] == "jan"
    spec.write_text(spec.read_text().replace("'jan'", "'jam'"))
    assert "Did you mean 'jan'" in run_gate(spec).summary["headline"]


def test_hidiroglou_berthelot_by_hand():
    before, now = np.array([100.0, 100, 100, 100, 100]), np.array([25.0, 81, 100, 121, 400])
    effects = np.array([(1 - 4) * 10, (1 - 100 / 81) * 10, 0, 0.21 * 11, 3 * 20])
    close(Scoring.of(before, now).scores(before, now), effects / np.where(effects < 0, -effects[1], effects[3]))


def test_a_blocked_file_cannot_get_past_a_limit_by_a_new_name_or_a_reworded_spec(tmp_path):
    limits = "[waves]\nweight_total = { fail = 0.1 }\ncoefficient_shift = { fail = 3 }"
    heavy, shifted = schools().assign(pw=lambda d: 2 * d.pw), schools().assign(api00=lambda d: d.api00 + 100)
    assert second_wave(tmp_path, limits, heavy).verdict == "fail"
    spec = tmp_path / "spec.toml"
    assert run_gate(spec, heavy, wave="resent").verdict == "fail"
    spec.write_text(spec.read_text().replace("awards + ell", "ell+awards").replace('"score"', '"renamed"'))
    assert run_gate(spec, shifted, wave="wave2").verdict == "fail"
    spec.write_text(spec.read_text().replace("+awards", ""))
    assert "no such model to compare with" in str(run_gate(spec, shifted, wave="wave2").summary["reasons"])


def test_bytes_that_are_not_text_in_a_name_or_a_reason_are_survived(tmp_path, cli):
    spec = project(tmp_path, QUICK, frame=schools(miskeyed=True))
    named = (tmp_path / "wave1.csv").rename(tmp_path / "v\udce5r.csv")
    assert cli("run", spec, "--data", named)[0] == 1
    assert cli("review", "accept", spec, "1622", "--reason", "r\udce4tt")[0] == 0
    assert cli("run", spec, "--data", named)[0] == 0


def test_a_change_of_the_whole_file_is_accepted_for_that_wave_and_those_values_only(tmp_path, cli):
    series, rebased = Series(tmp_path), households(1).eval("w = w * 1.3")
    series.release("first", households(0))
    run = series.gate("second", rebased)
    assert [found["finding"] for found in findings(run)] == ["F1"]
    assert "no finding F2" in cli("review", "accept", run.folder, "--finding", "F2", "--reason", "Typo")[2]
    assert cli("review", "accept", run.folder, "--finding", "F1", "--reason", "A new census", "--by", "editor")[0] == 0
    assert series.gate("second", rebased.eval("w = w * 1.01")).verdict == "fail"
    assert series.gate("another name", rebased).verdict == "fail"
    rerun = series.gate("second", rebased)
    assert (rerun.verdict, rerun.summary["findings"][0]["status"]) == ("pass", "accepted")
    assert "A new census" in (rerun.folder / "report.html").read_text(encoding="utf-8")
    assert "change.weig" in cli("review", "list", series.spec)[1]
    assert series.gate("third", households(2).eval("w = w * 1.3")).verdict == "pass"
    assert cli("review", "reopen", run.folder, "--all", "--reason", "Wrong census")[0] == 0
    assert series.gate("second", rebased).verdict == "fail"


def test_accepting_all_releases_a_wave_with_every_kind_of_finding(tmp_path, cli):
    demands = (
        "[[controls]]\ntotal = 2e6\n[waves]\ndesign_effect = { fail = 0 }\n"
        "[[expectations.checks]]\ntype = 'expect_column_values_to_be_between'\ncolumn = 'x'\nmax_value = 100"
    )
    Series(tmp_path).release("first", households(0))
    series, wave = Series(tmp_path, more=demands), households(1).eval("y = y * 3")
    wave = changed(changed(wave, 8, y=1e7), range(1, 3000, 3), x=np.nan)
    run = series.gate("second", wave)
    assert {found["check"] for found in findings(run)} >= {
        "controls",
        "limits",
        "expectations",
        "history",
        "groups",
    }
    assert "no reason" in cli("review", "accept", run.folder, "--all", "--reason", " ")[2]
    assert cli("review", "accept", run.folder, "--all", "--reason", "As published")[0] == 0
    assert series.gate("second", wave).verdict == "pass"
    assert "Recorded 0 decisions" in cli("review", "accept", series.spec, "--all", "--reason", "Twice")[1]


def test_a_finding_about_the_file_comes_back_from_the_workbook(tmp_path, cli):
    series = Series(tmp_path, more="[[controls]]\ntotal = 2e6")
    book = openpyxl.load_workbook(series.gate("first", households(0)).folder / "flagged_units.xlsx")
    sheet = book["Findings about the file"]
    column = {cell.value: cell.column for cell in sheet[1]}
    sheet.cell(2, column["decision"], "accept"), sheet.cell(2, column["decision_reason"], "Half the country")
    book.save(tmp_path / "filled.xlsx")
    assert cli("review", "import", tmp_path / "filled.xlsx", series.spec)[0] == 0
    assert series.gate("first", households(0)).verdict == "pass"


def test_the_verdict_says_what_it_rests_on(tmp_path, cli):
    series = Series(tmp_path)
    for name, seed in (("first", 0), ("second", 1)):
        changed(households(seed), range(0, 3000, 20), y=np.nan).to_csv(tmp_path / f"{name}.csv", index=False)
    first, second = (cli("run", series.spec, "--data", tmp_path / f"{name}.csv")[1] for name in ("first", "second"))
    assert "Assessed 2,850 of 3,000 rows, and watched 6 of 7 columns. There is no released wave" in first
    assert "Compared with the released wave first." in second
    (report,) = tmp_path.glob("*/second/*/report.html")
    assert "Assessed 2,850 of 3,000 rows" in report.read_text(encoding="utf-8")
    assert json.loads(report.with_name("summary.json").read_text())["basis"]["rows_assessed"] == 2850
