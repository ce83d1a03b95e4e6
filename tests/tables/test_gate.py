"""The gate on tables: which units it lists, where it cuts, and what it stores and shows."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from builders import changed, failing_rows, firms, households, listed_rows
from prefect_survdiag.flows import run_gate
from support import QUICK, close
from survdiag.report.markdown import coefficient_rows, run_markdown

SAMPLE = "[design]\nweight = 'w'\n"
TOTALS = "[[estimates]]\nname = 't'\nstatistic = 'total'\nof = 'y'\nby = 'sector'\n"


@pytest.fixture
def gate(tmp_path):
    def run(spec, frame, wave="one"):
        (tmp_path / "spec.toml").write_text("[data]\nunit_id = 'id'\n" + spec + "\n" + QUICK)
        return run_gate(tmp_path / "spec.toml", frame, wave=wave)

    return run


def census(year=0):
    return firms(n=900, year=year).assign(sector=lambda d: [f"s{k % 15}" for k in d.index])


def stored(run, name):
    return pd.read_parquet(run.folder / name)


@pytest.mark.parametrize("seed", range(3))
def test_thousands_of_clean_cells_do_not_block_and_one_gross_error_in_a_small_one_does(gate, seed):
    spec = SAMPLE + "[[estimates]]\nstatistic = 'mean'\nof = 'y'\nby = 'area'"
    frame = households(seed, 24_000).assign(area=lambda d: d.index % 2000)
    clean = gate(spec, frame)
    assert (clean.verdict != "fail", clean.summary["estimates"][0]["cells"]) == (True, 2000)
    dirty = gate(spec, changed(frame, [77], y=lambda y: 100 * y))
    assert (dirty.verdict, failing_rows(dirty)) == ("fail", {77})
    assert "where area is 77" in dirty.flagged["moves"][0]


def test_a_census_is_judged_by_the_share_of_the_cell_and_by_each_units_last_value(gate):
    assert gate(TOTALS, census()).verdict != "fail"
    assert gate(TOTALS, census(1), "two").verdict == "pass"
    run = gate(TOTALS, changed(census(2), [40, 890], y=lambda y: 10 * y), "three")
    assert (run.verdict, listed_rows(run), "%" in run.summary["headline"]) == ("fail", {40, 890}, True)
    units = stored(run, "units/t.parquet").set_index("unit_id")
    assert (units["score"].idxmax(), units["score"].notna().all()) == ("f40", True)
    assert units.loc[["f40", "f890"], "probability"].min() > 0.5 > 0.05 > units["probability"].median()
    close(units.loc["f40", "expected"], census(2).y[40], 0.3)
    line = stored(run, "tables/t.parquet").set_index("sector").loc["s10"]
    assert line["mark"] == "fail"
    close(line["previous"], census(1).query("sector == 's10'").y.sum())
    assert re.search(r"f40 \(", (run.folder / "report.html").read_text(encoding="utf-8"))


def test_predictors_tell_a_giant_from_an_error_in_a_first_wave(gate):
    spec = TOTALS + "predictors = 'x'"
    giant = changed(census(), [5], y=lambda y: 40 * y, x=lambda x: 40 * x)
    assert failing_rows(gate(spec, giant)) == set()
    assert failing_rows(gate(spec, changed(census(), [300], y=lambda y: 1000 * y))) == {300}


def test_the_cut_leaves_the_expected_error_of_every_cell_within_its_tolerance(gate):
    frame, lengths = census(), []
    frame["y"] *= np.where(frame.index % 23 == 0, 3, 1)
    for tolerance in (0.01, 0.003, 0.001):
        run = gate(TOTALS + f"predictors = 'x'\ntolerance = {tolerance}", frame)
        units = stored(run, "units/t.parquet")
        error = (units.probability * (frame.y - units.expected)).mask(frame.index.isin(listed_rows(run)), 0)
        assert (error.groupby(frame.sector).sum().abs() <= tolerance * frame.groupby("sector").y.sum()).all()
        lengths.append(len(listed_rows(run)))
    assert lengths == sorted(set(lengths))


def test_a_gross_error_does_not_widen_the_limit_of_its_cell_and_values_as_expected_are_no_notes(gate):
    spec, frame = SAMPLE + TOTALS.replace("sector", "region"), households(0)
    gate(spec, frame)
    neighbours = frame.index[frame.region == frame.region[9]].drop(9)[:3]
    frame = changed(changed(frame, neighbours, y=lambda y: 1.4 * y), [9], y=lambda y: 1000 * y)
    run = gate(spec, frame, "two")
    assert set(run.flagged["row"] - 1) == {9, *neighbours}
    impacts = run.flagged.set_index("row")["impact"][neighbours + 1]
    cell = stored(gate(spec, households(0)), "tables/t.parquet").set_index("region").loc[frame.region[9]]
    close(impacts, 0.4 * (households(0).y * frame.w)[neighbours] / cell["std_error"], 0.05)


def test_one_list_covers_models_and_tables_and_one_acceptance_clears_them_all(gate, cli):
    spec = SAMPLE + TOTALS.replace("sector", "region") + "[[models]]\nformula = 'y ~ x'"
    spec += "\n[[estimates]]\nname = 'r'\nstatistic = 'ratio'\nof = 'y'\nper = 'x'\nby = 'b'"
    frame = changed(households(0), [9], y=lambda y: 1000 * y)
    run = gate(spec, frame)
    assert [part.verdict for part in run.record.parts] == ["fail"] * 3
    assert (run.flagged["unit_id"].is_unique, run.summary["to_check"], listed_rows(run)) == (True, 1, {9})
    assert all(words in run.flagged["moves"][0] for words in ("where region is r0", "where b is"))
    cli("review", "accept", run.folder, "h0-9", "--reason", "A mansion")
    assert gate(spec, frame).verdict == "pass"


def test_an_accident_in_one_cell_is_stopped_by_history(gate):
    spec = SAMPLE + TOTALS.replace("sector", "region")
    assert [gate(spec, households(seed), f"q{seed}").verdict for seed in (1, 2)] == ["pass", "pass"]
    frame = households(3)
    run = gate(spec, changed(frame, frame.index[frame.region == "r5"], y=lambda y: y / 2), "q3")
    assert (run.verdict, "r5" in json.dumps(run.summary["reasons"])) == ("fail", True)


def test_the_table_is_stored_and_shown_and_its_cells_stay_out_of_logs_and_artifacts(tmp_path, cli):
    frame = changed(households(0), [9], y=lambda y: 1000 * y).replace({"region": {"r3": "=<b>r3"}})
    frame.to_csv(tmp_path / "wave.csv", index=False)
    (tmp_path / "spec.toml").write_text("[data]\npath = 'wave.csv'\n" + SAMPLE + TOTALS.replace("sector", "region"))
    run, out = run_gate(tmp_path / "spec.toml"), cli("run", tmp_path / "spec.toml")[1]
    table, totals = stored(run, "tables/t.parquet"), (frame.w * frame.y).groupby(frame.region).sum()
    close(table["estimate"], totals)
    close(pd.read_csv(run.folder / "tables/t.csv")["estimate"], totals)
    assert "'=<b>r3" in (run.folder / "tables/t.csv").read_text(encoding="utf-8-sig")
    report = (run.folder / "report.html").read_text(encoding="utf-8")
    assert ("=&lt;b&gt;r3" in report, "<b>r3" in report) == (True, False)
    public = out + run_markdown(run.record) + json.dumps([coefficient_rows(run.record), run.summary["reasons"]])
    assert [total for total in totals if f"{total:,.0f}"[:7] in public or f"{total:.0f}"[:6] in public] == []
    assert all(f"{total:,.0f}" in report for total in totals)


def test_a_table_of_nobody_does_not_pass(gate):
    assert gate(SAMPLE + TOTALS + "domain = 'x < 0'", census()).verdict == "fail"
