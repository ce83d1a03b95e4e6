"""What people see. The browser tests need Chromium on the PATH."""

import io
import os
import re
import shutil

import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from rich.console import Console

import survdiag
from builders import Series, changed, households
from prefect_survdiag.flows import run_gate
from support import API, STRATIFIED, project, sample, schools
from survdiag.report.markdown import coefficient_rows, run_markdown
from survdiag.report.terminal import print_run

NASTY = [
    "<b>7</b>",
    "=1+1",
    "$x^$",
    "[red]",
    "a|b",
    "</script><img src=x onerror=alert(1)>",
    "\x1b[2Jx",
    "@SUM(1)",
    "{{ 7*7 }}",
]


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    """A blocked run in which ids, a column, a factor's levels and the model are all named with markup."""
    frame = schools().astype({"snum": str}).rename(columns={"ell": "$x^$ <b>|[red]"})
    frame.loc[: len(NASTY) - 1, "snum"] = NASTY
    frame.loc[: len(NASTY) - 1, "api00"] *= 100
    frame["awards"] = frame.awards.replace("Yes", "=<b>$^$</b>")
    spec = "[data]\npath = 'wave1.csv'\nunit_id = 'snum'\n[design]\nweight = 'pw'\n[[models]]\nname = '=<b>m</b>'\n"
    return run_gate(
        project(
            tmp_path_factory.mktemp("nasty"),
            spec=spec + "formula = 'api00 ~ `$x^$ <b>|[red]` + meals + awards'",
            frame=frame,
        )
    )


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Open a report, and afterwards check that it logged no error and asked for nothing but itself."""
    page, trouble = browser.new_page(viewport={"width": 1200, "height": 800}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, trouble.append)
    page.on(
        "request",
        lambda request: request.url.startswith("data:") or request.is_navigation_request() or trouble.append(request),
    )

    def open_report(run):
        page.goto((run.folder / "report.html").as_uri())
        return page

    yield open_report
    page.close()
    assert trouble == []


def test_the_first_screen_answers_and_the_list_sorts_filters_and_expands(visit, tmp_path):
    page = visit(run_gate(project(tmp_path, frame=schools(miskeyed=True))))
    rows = page.locator(".units tr[data-rank]:visible")
    assert "Blocked" in page.inner_text("h1")
    assert rows.first.get_attribute("data-unit") == "1622"
    assert page.locator(".cut").bounding_box()["y"] < 600
    assert page.locator("section > h2").all_inner_texts() == [
        "Units to check", "Coefficients", "Changes since the last wave", "Diagnostics", "Validation",
        "Design, assumptions and provenance",
    ]  # fmt: skip
    rows.first.locator("summary").click()
    assert "51600" in rows.first.locator(".facts").inner_text()
    page.click(".more")
    page.click("button[data-key=unit]")
    ids = [int(text) for text in rows.locator("th").all_inner_texts()]
    assert len(ids) > 10
    assert ids == sorted(ids)
    page.select_option("select", "fail")
    assert rows.count() == 1
    page.select_option("select", "")
    page.fill("input", str(ids[-1]))
    assert rows.locator("th").all_inner_texts() == [str(ids[-1])]
    assert page.evaluate("[...document.images].filter((image) => image.naturalWidth > 0).length") == 14
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.pdf().startswith(b"%PDF")


def test_many_models_open_on_an_overview_with_the_worst_first(visit, tmp_path):
    frame = schools(miskeyed=True).assign(part=lambda d: (d.index + 10) % 12)
    page = visit(run_gate(project(tmp_path, "by = 'part'\n[gate]\nwarn_shift = 30\nfail_shift = 30", frame=frame)))
    assert page.locator("h2").all_inner_texts()[:2] == ["Units to check", "12 models"]
    assert page.locator("#overview tbody th").first.inner_text() == "score[part=11]"
    page.locator("#overview a").last.click()
    assert page.locator("#model-12 .units").is_visible()


def test_text_stays_text_in_the_page(visit, nasty):
    page = visit(nasty)
    assert set(page.locator(".units tr[data-severity=fail] th").all_text_contents()) == set(NASTY)
    assert page.locator("b, img[src=x]").count() == 0
    assert "$x^$ <b>|[red]" in page.inner_text("#coefficients")


def test_text_stays_text_in_the_spreadsheets(nasty):
    cells = [
        cell for sheet in openpyxl.load_workbook(nasty.folder / "flagged_units.xlsx") for row in sheet for cell in row
    ]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert {"=1+1", "@SUM(1)", "=<b>m</b>"} <= {cell.value for cell in cells}
    table = pd.read_csv(nasty.folder / "flagged_units.csv", dtype=str).fillna("")
    assert not table.map(lambda cell: cell.startswith(("=", "@", "+"))).any(axis=None)
    assert {"'=1+1", "a|b"} <= set(table["unit_id"])


def test_text_stays_text_in_markdown_and_the_terminal(nasty):
    from markdown_it import MarkdownIt

    html = MarkdownIt("gfm-like", {"linkify": False}).render(run_markdown(nasty.record, nasty.flagged))
    assert set(re.findall(r"<(\w+)", html)) <= {
        "h1",
        "p",
        "ul",
        "li",
        "strong",
        "table",
        "thead",
        "tbody",
        "tr",
        "th",
        "td",
    }
    assert "<td>a|b</td>" in html
    assert "a|b" not in run_markdown(nasty.record).replace("\\", "")
    assert "<b>" not in str(coefficient_rows(nasty.record))
    screen = io.StringIO()
    print_run(Console(file=screen, width=200), nasty.record, nasty.folder, nasty.flagged)
    assert "[red] " in screen.getvalue()
    assert "\x1b" not in screen.getvalue()


def test_plots_and_tables_are_there_from_python():
    result = survdiag.diagnose(
        API, schools(miskeyed=True).assign(snum=lambda d: "<b>" + d.snum.astype(str)), STRATIFIED
    )
    figures = survdiag.figures(result)
    assert set(figures) == {
        "before_and_after",
        "influence",
        "index",
        "residuals",
        "added_variables",
        "forward_signals",
        "forward_paths",
        "ols_against_survey",
        "outcome_by_dfbetas",
        "dfbetas_against_survey",
        "fitted_without",
        "leverage_contours",
        "studentized",
        "conditional_bias",
    }
    assert all(isinstance(figure, Figure) for figure in figures.values())
    assert [label.get_text() for label in figures["influence"].axes[0].texts] == ["<b>1622"]
    assert "&lt;b&gt;1622" in result._repr_html_()
    assert repr(result).startswith("FAIL: 1 unit with api00")
    assert "std_error" in repr(result.fit)


def test_a_large_file_is_thinned_and_capped_and_says_so(tmp_path):
    frame = sample(0, 60_000)
    frame.loc[:999, "y"] *= 1000
    run = run_gate(project(tmp_path, spec="[data]\npath = 'wave1.csv'\n[[models]]\nformula = 'y ~ a + b'", frame=frame))
    report = (run.folder / "report.html").read_text(encoding="utf-8")
    assert len(report) < 2_500_000
    assert "This page holds the first 400 of" in report
    assert "thinned" in report


@pytest.mark.parametrize(
    ("spoil", "caption"),
    [
        (lambda d: d.assign(y=d.y / 1000), "The diamond is this wave"),
        (lambda d: d.assign(w=d.w * 3), "The diamond is this wave"),
        (lambda d: changed(d, d.interviewer == "$^$ <b>", y=lambda v: v * 2), "among its peers"),
    ],
)
def test_a_finding_about_the_file_is_on_the_first_screen_with_its_picture(spoil, caption, visit, tmp_path):
    series = Series(tmp_path, data="batches = 'interviewer'")
    series.release("<b>$^$", households(0))
    page = visit(series.gate("second", spoil(households(1).replace({"i7": "$^$ <b>"}))))
    picture = page.locator("#findings img").first
    assert caption in picture.get_attribute("alt")
    assert picture.bounding_box()["y"] + picture.bounding_box()["height"] < 600
    assert picture.evaluate("image => image.naturalWidth") > 0
    assert "Compared with the released wave <b>$^$" in page.inner_text("header")
    assert page.locator("b").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
