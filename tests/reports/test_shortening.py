"""What is cut short stays distinct, and says that it was cut."""

import io

from rich.console import Console

from builders import changed, firms, table
from survdiag.report.plots.exhibits import tick_names
from survdiag.report.terminal import print_run


def test_long_names_on_an_axis_keep_what_tells_them_apart():
    assert tick_names([f"from row {row}" for row in range(100, 108)])[:2] == ["…100", "…101"]
    assert tick_names(["2020 Q1", "2020 Q2"]) == ["2020 Q1", "2020 Q2"]


def test_the_terminal_says_when_the_units_to_check_are_examples(tmp_path):
    series, screen = table(tmp_path, "statistic = 'total'\nof = 'y'\n", design=""), io.StringIO()
    run = series.gate("w", changed(firms(n=150), range(0, 150, 5), y=999_999_999))
    print_run(Console(file=screen, width=200), run.record, run.folder, None)
    assert "5 units to check" in screen.getvalue()
    assert "one finding covers 30 units" in screen.getvalue()
