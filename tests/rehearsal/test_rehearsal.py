"""A rehearsal against the gate itself: the same verdicts, and limits at which real runs change theirs."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from builders import Series, changed, firms, households, table
from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.rehearsal_gate import Replayed
from prefect_survdiag.tasks.rehearsal_planting import Planted
from prefect_survdiag.tasks.rehearsal_waves import rebuilt
from prefect_survdiag.tasks.rehearsing import rehearse
from prefect_survdiag.tasks.validation import validate
from survdiag.gate.detection import detect
from survdiag.gate.finding import WEIGHT, Edit
from survdiag.gate.waves import Focus
from survdiag.rehearsal.accidents import in_column
from survdiag.rehearsal.search import first_true
from survdiag.report.rehearsal_output import rehearsal_markdown, render_rehearsal
from survdiag.store.runs import StoredRun

BY_REGION = "statistic = 'total'\nof = 'y'\nby = 'region'\n"


def panel_wave(year):
    frame = firms(n=240, year=year)
    return frame.assign(id="SECRET" + frame.id, region=[f"<b>r{row % 3}" for row in frame.index])


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def limit_of(result, kind, column="y"):
    (found,) = (limit for limit in result.limits if (limit.kind, limit.column) == (kind, column))
    return found


@pytest.fixture(scope="module")
def rehearsed(tmp_path_factory):
    """Four years of a census. Two wrong values blocked the second, and were accepted."""
    from prefect_survdiag.flows.cli.main import main

    folder = tmp_path_factory.mktemp("panel")
    series, store, verdicts = table(folder, BY_REGION, design=""), folder / "survdiag-runs", []
    for year in range(4):
        frame = changed(panel_wave(year), [20, 31] * (year == 1), y=lambda y: y * 400)
        if year == 3:
            shutil.copytree(store, folder / "before")
        verdicts.append((run := series.gate(f"y{year}", frame)).verdict)
        if run.verdict == "fail":
            main(["review", "accept", str(run.folder), "--all", "--reason", "As published"])
            series.release(f"y{year}", frame)
    before = contents(store)
    result = rehearse(series.spec)
    assert contents(store) == before
    return series, result, verdicts


def test_each_wave_gets_the_verdict_that_it_had_before_anything_was_accepted(rehearsed):
    _, result, verdicts = rehearsed
    assert verdicts[1] == "fail"
    assert [(wave.wave, wave.verdict) for wave in result.waves] == [(f"y{k}", v) for k, v in enumerate(verdicts)]
    assert [wave.decisions for wave in result.waves] == [0, 2, 0, 0]
    assert result.unwatched == ["x", "w"]
    looser, own, stricter = result.rates
    assert [rate.false_alarm_rate for rate in result.rates] == [0.02, 0.05, 0.12]
    assert own.blocked == ["y1"]
    assert looser.errors_stopped <= own.errors_stopped < stricter.errors_stopped < own.errors_planted


def planted(frame, kind, limit, size):
    ranked = frame.y.sort_values(kind="stable").index
    if kind == "blanks":
        return changed(frame, ranked[-max(round(size * len(frame)), 1) :], y=np.nan)
    rows = {
        "unit": ranked[[len(frame) // 2]],
        "heaviest_unit": [(frame.y / frame.groupby("region").y.transform("sum")).idxmax()],
        "cell": frame.region == limit.cell,
        "column": frame.index,
    }[kind]
    return changed(frame, rows, y=lambda y: y * size)


@pytest.mark.parametrize("kind", ["unit", "heaviest_unit", "cell", "column", "blanks"])
def test_a_real_run_is_blocked_at_the_limit_and_not_just_below_it(kind, rehearsed, tmp_path):
    series, result, _ = rehearsed
    limit, honest = limit_of(result, kind), panel_wave(3)
    for size, blocked in ((limit.stopped, True), (limit.passes, False)):
        if size is not None:
            store = shutil.copytree(series.spec.parent / "before", tmp_path / str(size))
            run = run_gate(series.spec, planted(honest, kind, limit, size), store, "y3")
            assert (run.verdict == "fail") == blocked
    assert limit.stopped is not None
    if limit.passes is not None:
        totals = [frame.groupby("region").y.sum() for frame in (planted(honest, kind, limit, limit.passes), honest)]
        assert abs(limit.worst.share) == pytest.approx((totals[0] / totals[1] - 1).abs().max())


def test_the_page_and_the_artifact_hold_no_unit_and_keep_text_as_text(rehearsed):
    _, result, _ = rehearsed
    page, artifact = render_rehearsal(result).decode(), rehearsal_markdown(result)
    assert page.count('<svg class="bar"') == len(result.limits)
    assert {limit.kind for limit in result.limits if not limit.column} == {"copies", "lost_cell"}
    assert "1 of 3 waves" in page
    assert "&lt;b&gt;r" in page
    for text in (page, MarkdownIt("gfm-like", {"linkify": False}).render(artifact), json.dumps(result.as_json())):
        assert "SECRET" not in text
        assert "<b>" not in text or text.startswith("{")


def test_with_no_wave_or_one_it_says_what_it_cannot_tell(cli, tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\n", design="")
    status, out, _ = cli("rehearse", series.spec)
    assert (status, "no wave is released yet" in out) == (0, True)
    assert not (tmp_path / "survdiag-runs").exists()
    series.release("only", firms(n=100))
    status, out, err = cli("rehearse", series.spec, "--json")
    found = json.loads(out)
    assert [wave["wave"] for wave in found["waves"]] == ["only"]
    factors = {limit["kind"]: limit["factor"] for limit in found["smallest"]}
    assert factors["unit"] > 1
    assert factors["column"] is None
    assert "only one wave is released" in found["cannot_tell"][0]
    assert "planting errors in y (1 of 1)" in err
    assert "What this cannot tell" in (tmp_path / "spec-rehearsal.html").read_text(encoding="utf-8")
    assert cli("rehearse", series.spec, "--page", series.spec)[0] == 2


def test_the_spec_s_own_demands_count_and_a_column_that_was_not_kept_is_named(tmp_path):
    series = table(tmp_path, "statistic = 'total'\nof = 'y'\n[[edits]]\nrule = 'y == a + b'\nseverity = 'fail'\n", "")
    for year in range(2):
        series.release(f"y{year}", firms(n=60, year=year).assign(a=lambda d: d.y // 3, b=lambda d: d.y - d.y // 3))
    series.spec.write_text(series.spec.read_text() + "[[estimates]]\nname = 'new'\nstatistic = 'mean'\nof = 'x'\n")
    result = rehearse(series.spec)
    assert [limit_of(result, kind).passes for kind in ("unit", "column")] == [None, None]
    assert result.unwatched == ["w"]
    assert "y0 and y1 had to be replayed without the table new, for want of x" in " ".join(result.cannot_tell)


def test_a_stacked_file_that_is_not_adopted_yet_still_tells_what_nothing_watches(tmp_path):
    series = table(tmp_path, "statistic = 'total'\nof = 'y'\n", design="")
    pd.concat([firms(n=20, year=year)[["id", "y", "x"]] for year in range(2)]).to_parquet(tmp_path / "past.parquet")
    series.spec.write_text(series.spec.read_text().replace("[data]", "[data]\npath = 'past.parquet'"))
    assert rehearse(series.spec).unwatched == ["x"]


def test_a_column_that_blocks_by_itself_is_tried_in_an_earlier_wave(cli, tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\n", design="")
    for year in range(2):
        series.release(f"y{year}", households(year, 200))
    rebased = households(2, 200).assign(y=lambda d: d.y * 7.5)
    cli("review", "accept", series.gate("y2", rebased).folder, "--all", "--reason", "A new currency")
    series.release("y2", rebased)
    limit = limit_of(rehearse(series.spec), "column")
    assert limit.wave == "y1"
    assert 1.1 < limit.stopped < 3


def test_a_run_that_kept_less_of_its_design_is_replayed_under_a_simpler_one(tmp_path):
    series = table(tmp_path, "statistic = 'mean'\nof = 'y'\n", design="strata = 'region'\nfpc = 'size'")
    series.spec.write_text(series.spec.read_text().replace("'id'", "['id', 'part']"))
    runs = [series.release(f"y{year}", panel_wave(year).assign(part="a/b\\", size=900)) for year in range(2)]
    for run in runs:
        (run.folder / "others.parquet").unlink()
    job = Job(series.spec, panel_wave(0))
    first, second = job.released_runs()
    survey, lacking = rebuilt(job, second, [first], tmp_path / "scratch")
    assert lacking == ["the exact standard errors, for want of size"]
    assert survey.wave.panel.common == 240
    assert survey.sample.weight.sum() == pytest.approx(3 * 900)


def test_an_error_in_the_weights_reaches_every_imputation(tmp_path):
    series, frame = table(tmp_path, BY_REGION, design="weight = 'w'\nimputation = 'k'"), households(0, 80)
    run = series.release("w", pd.concat([frame.assign(k=k, y=frame.y + k, w=frame.w + k) for k in (1, 2)]))
    job = Job(series.spec, frame)
    base = Replayed(rebuilt(job, StoredRun(run.folder), [], tmp_path / "scratch")[0], [0.05])
    (accident,) = (each for each in in_column(base.wave, WEIGHT) if each.kind == "column")
    spoilt = Planted(base, WEIGHT, accident.planted(accident.sizes.index(2)))
    assert [each.weight.sum() for each in spoilt.file.sample.completed] == pytest.approx([2e6 + 160, 2e6 + 320])
    assert spoilt.worst_move().share == pytest.approx(1)


@pytest.mark.parametrize("rows", [np.array([7]), np.arange(100), np.arange(800)], ids=["unit", "cell", "column"])
def test_examining_one_column_finds_in_it_what_examining_all_does(rows, two_samples):
    file = two_samples.file.edited([Edit("y", rows, two_samples.raw("y")[rows] * (40 if len(rows) == 1 else 2.5))])
    whole, focused = (detect(replace(two_samples, file=file, focus=own)) for own in (None, Focus("y", two_samples)))
    found = [
        {(f.identity, f.units.tobytes()): f.surprise for f in d.findings if f.column == "y"} for d in (whole, focused)
    ]
    assert found[0]
    assert found[1] == pytest.approx(found[0])


@pytest.fixture(scope="module")
def two_samples(tmp_path_factory):
    series = Series(tmp_path_factory.mktemp("samples"))
    series.release("first", households(0, 800))
    return validate(Job(series.spec, households(1, 800), wave="second")).wave


def test_the_search_finds_the_first_from_any_guess():
    for first in range(9):
        for guess in (None, *range(9)):
            tried = []
            assert first_true(lambda place: tried.append(place) or place >= first, 8, guess) == first  # noqa: B023
            assert len(tried) == len(set(tried)) <= (2 if guess == first else 6)
