"""What people see. The browser tests need Chromium on the PATH."""

import io
import re
import shlex
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from rich.console import Console

import survdiag
from builders import Series, changed, firms, households, table
from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks import publishing
from support import API, STRATIFIED, project, sample, schools
from survdiag.report.html import run_pages
from survdiag.report.markdown import coefficient_rows, run_markdown
from survdiag.report.terminal import print_run
from survdiag.store.summary import Reason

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


def on_screen(page, selector):
    """Return how far down the page something ends."""
    box = page.locator(selector).first.bounding_box()
    return box["y"] + box["height"]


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


def test_the_first_screen_answers_and_the_list_sorts_filters_and_expands(visit, tmp_path):
    page = visit(run_gate(project(tmp_path, frame=schools(miskeyed=True))))
    rows = page.locator(".units tr[data-rank]:visible")
    assert "Blocked" in page.inner_text("h1")
    assert rows.first.get_attribute("data-unit") == "1622"
    cause = page.locator("#causes .cause")
    assert "Unit 1622: api00 is 51,600" in cause.locator(".fault").inner_text()
    assert "forward search" in cause.locator(".fault").inner_text()
    assert max(on_screen(page, selector) for selector in ("#next", ".stake")) < 400
    assert page.locator(".diagnostics img:visible").count() == 0
    page.click(".diagnostics > summary")
    assert page.locator(".diagnostics img:visible").count() == 13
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
    assert page.inner_text("#parts h2") == "12 models"
    assert page.locator("#parts h3").first.inner_text() == "score[part=11]"
    assert not page.locator("#part-1 .units").is_visible()
    page.locator("#causes a[href='#part-1']").first.click()
    assert page.locator("#part-1 .units").is_visible()


def test_text_stays_text_in_the_page(visit, nasty):
    page = visit(nasty)
    assert set(page.locator(".units tr[data-severity=fail] th").all_text_contents()) == set(NASTY)
    assert page.locator("b, img[src=x]").count() == 0
    assert "$x^$ <b>|[red]" in page.inner_text(".coefficients")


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
    picture = page.locator("#causes .evidence img").first
    assert caption in picture.get_attribute("alt")
    assert on_screen(page, "#causes .evidence img") < 800
    assert picture.evaluate("image => image.naturalWidth") > 0
    assert "Compared with the released wave <b>$^$" in page.inner_text("header")
    assert page.locator("b").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def tables(folder, count):
    """Return a panel whose tables all publish the total of y, each for other cells."""
    more = "".join(
        f"[[estimates]]\nname = 't{k}'\nstatistic = 'total'\nof = 'y'\nby = 'g{k}'\n" for k in range(1, count)
    )
    return table(folder, f"statistic = 'total'\nof = 'y'\nby = 'g0'\n{more}", design="")


def grouped(frame, count):
    return frame.assign(**{f"g{k}": [f"c{row % (3 + k)}" for row in frame.index] for k in range(count)})


def test_a_cause_is_told_once_with_its_figure_s_own_past_and_a_command_that_accepts_it(visit, cli, tmp_path):
    series, waves = tables(tmp_path, 3), [grouped(firms(year=year), 3) for year in range(5)]
    for year, frame in enumerate(waves[:4]):
        series.release(f"y{year}", frame)
    wrong = changed(waves[4], [8], y=lambda y: y * 300)
    page = visit(series.gate("y4", wrong))
    (cause,) = page.locator("#causes .cause").all()
    assert page.inner_text("body").count("was expected") == 1
    column, label = re.search(r"where (\w+) is (\w+)", cause.locator(".stake").inner_text()).groups()
    totals = [frame.y[frame[column] == label].sum() / 1e6 for frame in waves[:4]]
    told = re.findall(r"y\d: ([\d.,]+)( million)?", cause.locator("img.past").get_attribute("alt"))
    past = [float(digits.replace(",", "")) / (1 if million else 1e6) for digits, million in told]
    assert past == pytest.approx(totals, rel=0.005)
    assert set(cause.locator(".inside a").all_inner_texts()) == {"t", "t1", "t2"}
    assert cli(*shlex.split(cause.locator(".command").inner_text())[1:])[0] == 0
    assert series.gate("y4", wrong).verdict != "fail"


def test_units_that_went_wrong_in_one_way_share_a_row(visit, tmp_path):
    series = tables(tmp_path, 1)
    series.release("y0", grouped(firms(), 1))
    page = visit(series.gate("y1", changed(grouped(firms(year=1), 1), [0, 1, 2, 3], y=float("nan"))))
    (cause,) = page.locator("#causes .cause").all()
    assert cause.locator(".fault").inner_text().startswith("4 units")
    assert set(cause.locator(".command").inner_text().split()[-4:]) == {"f0", "f1", "f2", "f3"}


def test_a_coefficient_s_past_is_that_of_the_released_runs(tmp_path):
    series = Series(tmp_path, "y ~ x", more="[gate]\nterms = ['x']")
    slopes = [series.release(f"q{k}", households(k, 600)).record.models[0].coefficients[1].estimate for k in range(3)]
    run = series.gate("q3", households(3, 600).assign(x=lambda d: d.x * 10))
    told = re.search(r'alt="Its past. (.*?); this file', (run.folder / "report.html").read_text(encoding="utf-8"))
    assert told[1] == "; ".join(f"q{k}: {slope:.2f}" for k, slope in enumerate(slopes))


@pytest.fixture(scope="module")
def many_tables(tmp_path_factory):
    """The content of a blocked run, with its one table of 250 cells repeated 300 times."""
    series, kept = tables(tmp_path_factory.mktemp("many"), 1), []
    frame = firms(n=1500).assign(g0=lambda d: "a rather long name of a district " + (d.index % 250).astype(str))
    series.release("y0", frame)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(publishing, "run_pages", lambda content: kept.append(content) or {})
        series.gate("y1", changed(frame.assign(y=firms(n=1500, year=1).y), range(0, 120, 8), y=lambda y: y * 1000))
    (content,) = kept
    (part,), (about,) = content.models, content.summary.estimates
    parts = [replace(part, summary=about.model_copy(update={"name": f"t{k}"})) for k in range(300)]
    summary = content.summary.model_copy(update={"estimates": [part.summary for part in parts]})
    return replace(content, models=parts, summary=summary)


def test_three_hundred_tables_make_a_page_under_five_megabytes(many_tables):
    report = run_pages(many_tables)["report.html"]
    assert len(report) < 5_000_000
    assert report.count(b'<table class="cells">') == 300
    assert re.search(rb"\b12 of 250 cells", report)


def test_the_terminal_and_the_artifact_say_when_a_list_is_cut_short(many_tables, tmp_path):
    screen, reasons = io.StringIO(), [Reason(severity="fail", message=f"Reason {k}.") for k in range(53)]
    summary = many_tables.summary.model_copy(update={"reasons": reasons})
    print_run(Console(file=screen, width=200), summary, tmp_path, many_tables.flagged)
    to_check = many_tables.flagged.query("above_cut")
    for cut in ("43 more reasons", "280 more rows, 280 blocked", "290 more tables", f"{len(to_check) - 10} more rows"):
        assert f"And {cut}," in screen.getvalue()
    assert re.findall(r"And (\d+) more, in the report", run_markdown(summary)) == ["3", "250"]
