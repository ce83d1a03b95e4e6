"""A rehearsal's page in a browser, and its lines in a terminal."""

import io

from rich.console import Console

from survdiag.gate.rules import Verdict
from survdiag.rehearsal.accidents import OF_MANY, Kind
from survdiag.rehearsal.results import Limit, Move, Rate, Rehearsal, Replay
from survdiag.report.rehearsal_output import print_rehearsal, render_rehearsal

MOVE = Move("<b>t</b>", "the total of <b>", 0.4, 12.0, harmful=True)
REHEARSAL = Rehearsal(
    name="<b>",
    false_alarm_rate=0.04,
    waves=[Replay(f"w{k}", 100, Verdict.PASS, 0, 0, [], {0.04: 0}, first=not k) for k in range(25)],
    limits=[
        Limit("<b>", Kind.COLUMN, "w24", 1.5, 1.4, MOVE, OF_MANY),
        Limit("<b>", Kind.UNIT, "w24", None, 3000, None, OF_MANY),
        Limit("", Kind.COPIES, "w24", 0.01, None, None, (0.01, 0.02)),
    ],
    rates=[Rate(0.04, [], 0, 3, 9)],
    unwatched=["<b>"],
    cannot_tell=[],
)


def test_the_answers_and_the_picture_are_on_the_first_screen(visit, tmp_path):
    (path := tmp_path / "page.html").write_bytes(render_rehearsal(REHEARSAL))
    page = visit(path)
    assert page.locator(".big").all_inner_texts() == ["0 of 24 waves", "A figure out by 40%", "1 column"]
    bars = page.locator(".limits .bar")
    assert bars.first.bounding_box()["y"] < 600
    passing = [bar.locator("rect").last.bounding_box()["width"] / bar.bounding_box()["width"] for bar in bars.all()]
    assert [round(15 * share) for share in passing] == [15, OF_MANY.index(1.5)]
    assert page.locator("b").count() == 0
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_terminal_keeps_the_latest_waves_and_says_that_it_cut_the_rest(tmp_path):
    screen = io.StringIO()
    print_rehearsal(Console(file=screen, width=120), REHEARSAL, tmp_path)
    assert ("w24" in screen.getvalue(), "w4 " in screen.getvalue()) == (True, False)
    assert "And 5 more rows, on the page." in screen.getvalue()
