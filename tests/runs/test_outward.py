"""No route by which a unit's data could reach a state, a log, an artifact or a notification."""

import pandas as pd
import pytest

from prefect_survdiag.flows.cli.running import show
from releasing import Survey, incomes, without_pages
from survdiag.report.markdown import coefficient_rows, run_markdown

MARKS = ("Quillfeather", "770077", "770,077", "73.19", "46.4%")
JOIN = "[[data.join]]\npath = 'other.csv'\non = 'id'\n"
TABLE = "[[estimates]]\nstatistic = 'total'\n"


def marked():
    """Every unit has a name of its own, and the first has a rare id, weight and region."""
    frame = incomes(1).assign(name=[f"Quillfeather{k}" for k in range(80)], region="Mainland", w=50.0)
    frame.loc[0, ["id", "w", "region"]] = 770077, 73.19, "Island"
    return frame


def headless(frame):
    return frame.to_csv(index=False, header=False)


ROUTES = {
    "no header": ("", {"q1.csv": headless(marked())}),
    "a record that holds a column's name": ("", {"q1.csv": headless(marked().assign(region="hours"))}),
    "parts with no header": (
        "",
        {"q1/a.csv": headless(marked()[:40].assign(w=5)), "q1/b.csv": headless(marked()[40:].assign(w=5))},
    ),
    "one part with no header": ("", {"q1/a.csv": marked()[40:], "q1/b.csv": headless(marked()[:40])}),
    "a joined file with no header": (JOIN, {"q1.csv": marked().drop(columns="hours"), "other.csv": headless(marked())}),
    "a joined file's keys": (JOIN, {"q1.csv": marked(), "other.csv": pd.concat([marked()] * 2)}),
    "a pattern with no header": (TABLE + "of = 'Quillfeathe[r]X'", {"q1.csv": headless(marked())}),
    "controls with no header": ("[[controls]]\nby = 'region'\npath = 'other.csv'", {"other.csv": headless(marked())}),
    "a control cell of one unit": ("[[controls]]\nby = 'region'\ntotals = { Mainland = 3950, Island = 50 }", {}),
    "controls by unit": ("[[controls]]\nby = 'id'\ntotals = { 1001 = 50 }", {}),
    "a domain on names": (TABLE + "of = 'income'\ndomain = \"name != 'Smith'\"", {}),
    "a reference level among names": ("[[models]]\nname = 'm'\nformula = \"income ~ C(name, Treatment('Smith'))\"", {}),
    "a name among numbers": (
        "",
        {"q1.csv": marked().assign(hours=lambda d: d.hours.astype(object).mask(d.index < 2, d.name))},
    ),
    "a repeated id": ("", {"q1.csv": pd.concat([marked(), marked()[:1]])}),
    "a ragged line": ("", {"q1.csv": marked().to_csv(index=False).replace("Island", "Island,Quillfeather,1")}),
    "a stray value": (
        TABLE + "of = 'income'\nby = 'region'",
        {"q1.csv": marked().assign(income=lambda d: d.income.mask(d.index == 0, 770077))},
    ),
    "a table by unit": (
        TABLE + "of = 'income'\nby = 'id'",
        {"q1.csv": marked().assign(income=lambda d: d.income.mask(d.index == 0, 9e6))},
    ),
    "a model by unit": ("[[models]]\nname = 'm'\nformula = 'income ~ hours'\nby = 'id'", {"q1.csv": marked()[:30]}),
    "a broken edit rule": ("[[edits]]\nname = 'light'\nrule = 'w < 60'\nseverity = 'fail'", {}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_what_leaves_the_store_holds_no_units_id_or_values(route, tmp_path, monkeypatch, capsys):
    without_pages(monkeypatch)
    more, files = ROUTES[route]
    survey = Survey(tmp_path, more)
    for name, content in ({"q1.csv": marked()} | files).items():
        path = survey.write(name, marked() if isinstance(content, str) else content)
        if isinstance(content, str):
            path.write_text(content)
    run = survey.gate("q1" if "q1/a.csv" in files else "q1.csv")
    show(run, as_json=False, show_units=False)
    outward = f"{run.headline} {run_markdown(run.record)} {coefficient_rows(run.record)} {capsys.readouterr().out}"
    assert run.verdict != "pass"
    assert [mark for mark in MARKS if mark in outward] == [], outward
