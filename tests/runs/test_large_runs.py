"""What changes when a file is large or has many groups: how it is stored, shown and refused. Never its results."""

import json

import pandas as pd

import survdiag
from builders import GATE_ONLY, WEIGHTED, changed, people
from prefect_survdiag.flows import pipeline, run_gate
from prefect_survdiag.tasks import capacity
from support import QUICK, close, project, schools
from survdiag.store import files

GROUPS = "[data]\npath = 'wave1.csv'\nunit_id = 'id'\n[design]\nweight = 'w'\n"
GROUPS += "[[models]]\nformula = 'y ~ height'\nby = 'psu'\n"


def units(run, place=0):
    return pd.read_parquet(run.folder / run.summary["models"][place]["units_file"])


def test_a_table_that_is_streamed_into_the_store_equals_one_that_is_held(tmp_path, monkeypatch):
    spec = project(tmp_path, frame=schools(miskeyed=True))
    held = run_gate(spec)
    monkeypatch.setattr(files, "_MOST_CELLS_HELD", 0)
    monkeypatch.setattr(files, "_ROWS_AT_ONCE", 64)
    pd.testing.assert_frame_equal(units(run_gate(spec)), units(held), check_exact=True)


def test_a_run_that_stores_only_the_listed_units_can_be_reviewed_and_serves_as_history(tmp_path, cli):
    spec = project(tmp_path, "[output]\nunits = 'listed'", frame=schools(miskeyed=True))
    run = run_gate(spec)
    assert list(units(run).sort_values("rank")["unit_id"]) == list(run.flagged["unit_id"])
    assert len(run.flagged) < 200
    cli("review", "accept", spec, "--finding", "1", "--reason", "Checked")
    assert run_gate(spec).verdict == "pass"
    later = run_gate(spec, schools(miskeyed=True).assign(api00=lambda d: d.api00 + 4), wave="wave2")
    assert (later.verdict, later.summary["basis"]["ids_in_common"]) == ("pass", 200)


def test_groups_in_blocks_give_the_librarys_results_and_show_their_progress(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(pipeline, "_BLOCK", 8)
    frame = changed(people(0, 1500), [67], y=lambda y: 100 * y)
    status, out, errors = cli("run", project(tmp_path, QUICK, frame=frame, spec=GROUPS), "--json")
    models, expected = (
        json.loads(out)["models"],
        survdiag.diagnose_by("y ~ height", frame, WEIGHTED, by="psu", options=GATE_ONLY),
    )
    assert (status, [model["group"] for model in models if model["verdict"] == "fail"]) == (1, ["7"])
    close(
        [[row["estimate"] for row in model["coefficients"]] for model in models],
        [r.fit.beta for r in expected.values()],
    )
    steps = [line.partition("wave1: ")[2] for line in errors.splitlines()]
    assert steps[:3] == ["read 1,500 rows", "assessed 8 of 30", "assessed 16 of 30"]


def test_a_file_that_is_too_large_and_cannot_be_partitioned_is_refused_before_any_fit(tmp_path, cli, monkeypatch):
    spec = project(tmp_path)
    assert capacity.memory() > 2**28
    monkeypatch.setattr(capacity, "memory", lambda: 100_000)
    monkeypatch.setattr(capacity, "can_be_partitioned", lambda spec: False)
    status, _, errors = cli("run", spec)
    assert (status, "of memory" in errors, "Skip families" in errors) == (2, True, True)
    skipped = [family.name for family in capacity.FAMILIES]
    assert cli("run", project(tmp_path, f"[diagnostics]\nskip = {skipped}"))[0] == 0


def test_memory_that_runs_out_fails_the_run_and_says_what_to_do(tmp_path, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr("survdiag.diagnosis.assess_model", exhausted)
    run = run_gate(project(tmp_path, QUICK))
    assert (run.state, "Memory ran out. Skip families" in run.summary["headline"]) == ("Failed", True)
