"""The page to sign: what it says, what it keeps back, and that it is one sheet."""

import hashlib
import re

import numpy as np

from builders import changed, firms, households, table
from prefect_survdiag.flows import run_gate

TOTAL = "statistic = 'total'\nof = 'y'\n"


def summary_of(run):
    return run.folder / "release_summary.html"


def sheets(page, paper):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper)))


def test_it_says_what_the_signer_needs_and_nothing_of_any_unit(visit, cli, tmp_path):
    series, path = table(tmp_path, TOTAL, design=""), tmp_path / "second.csv"
    first, second = (firms(year=year).assign(id=lambda d: "SECRET" + d.id, remark="none") for year in (0, 1))
    series.release("first", first)
    second = changed(second, [30], y=765_432.0)
    second.to_csv(path, index=False)
    blocked = run_gate(series.spec, path)
    assert "Blocked" in visit(summary_of(blocked)).inner_text("header")
    cli("review", "accept", blocked.folder, "SECRETf30", "--reason", "SECRETf30 did sell 765432", "--by", "a reviewer")
    released = run_gate(series.spec, path)
    page = visit(summary_of(released))
    assert "This file can be released" in page.inner_text("header")
    assert "1 cause would have blocked it, and was accepted" in page.inner_text("header")
    now, last = second.y.sum(), first.y.sum()
    assert page.locator(".headlines tbody td").all_inner_texts()[1:] == [
        f"{now / 1e6:.2f} million", f"{last / 1e6:.2f} million", f"{now / last - 1:+.1%}"
    ]  # fmt: skip
    assert hashlib.sha256(path.read_bytes()).hexdigest() in page.inner_text("#files")
    assert re.search(r"a reviewer\s+\d{4}-\d\d-\d\d\s+1 unit, for y \(1\)", page.inner_text("#accepted"))
    assert "against the released wave first" in page.inner_text("#checked")
    assert "does not use: x, w and remark" in page.inner_text("#unchecked")
    for run in (blocked, released):
        assert not re.search("SECRET|765,?432", summary_of(run).read_text(encoding="utf-8"))


def test_it_names_who_accepted_a_unit_s_leaving_and_a_broken_edit_rule(cli, tmp_path):
    series = table(tmp_path, TOTAL + "[[edits]]\nrule = 'x >= 0'\nseverity = 'fail'\n", design="")
    series.release("first", firms(n=200))
    second = changed(firms(n=200, year=1), [50], x=-1).drop([0, 1])
    blocked = series.gate("second", second)
    cli("review", "accept", blocked.folder, "f0", "f1", "--reason", "They closed", "--by", "one")
    cli("review", "accept", blocked.folder, "f50", "--reason", "A credit", "--by", "another")
    released = series.release("second", second)
    text = summary_of(released).read_text(encoding="utf-8")
    assert re.search(r">one<.*?2 units, for leaving the file \(2\)", text)
    assert re.search(r">another<.*?1 unit, for x \(1\)", text)
    assert "They closed" in (released.folder / "report.html").read_text(encoding="utf-8")


def test_a_figure_that_a_few_units_decide_is_withheld(tmp_path):
    more = "[[estimates]]\nname = 'few'\nstatistic = 'mean'\nof = 'x'\ndomain = 'x == 4321'\n"
    more += "[[estimates]]\nname = 'top'\nstatistic = 'quantile'\nof = 'x'\nq = 0.999\n"
    run = table(tmp_path, TOTAL + more, design="").gate("first", changed(firms(), [0], y=8.88e9, x=4321))
    text = summary_of(run).read_text(encoding="utf-8")
    assert text.count("withheld") == 3
    assert not re.search(r"8\.88 billion|4,321", text)
    assert "With no released wave to compare with: a whole column" in text


def test_a_figure_that_is_suppressed_or_would_give_a_suppressed_cell_away_is_withheld(tmp_path):
    keys = {"open": "by = 'g'\nmargins = true", "unpublished": "by = 'g'", "suppressed": "domain = 'g == 0'"}
    more = "".join(f"[[estimates]]\nname = '{n}'\n{TOTAL}{k}\nquality = {{ min_n = 30 }}\n" for n, k in keys.items())
    run = table(tmp_path, TOTAL + more).gate("first", households(0, 200).assign(g=lambda d: 1 * (d.index >= 20)))
    rows = summary_of(run).read_text(encoding="utf-8").split("<tr>")
    assert [name for name in keys for row in rows if f">{name}<" in row and "withheld" in row] == list(keys)[1:]


def test_a_crowded_one_prints_on_one_sheet(visit, cli, tmp_path):
    names = [f"a_long_name_for_question_{k}" for k in range(16)]
    more = "".join(f"[[estimates]]\nname = 'on {name}'\nstatistic = 'mean'\nof = '{name}'\n" for name in names)
    series, rng = table(tmp_path, TOTAL + more), np.random.default_rng(0)

    def wave(seed):
        answers = {name: rng.lognormal(3, 0.3, 300) for name in [*names, *(f"unused_{name}" for name in names)]}
        return households(seed, 300).assign(**answers)

    series.release("the first quarter of the year", wave(0))
    second = wave(1).assign(**{name: lambda d, name=name: d[name] * 1000 for name in names[:11]})
    blocked = series.gate("second", second)
    for number in range(1, 6):
        cli("review", "accept", blocked.folder, "--finding", f"F{number}", "--reason", "So", "--by", f"number {number}")
    page = visit(summary_of(series.gate("second", second)))
    assert "And 2 more" in page.inner_text("header")
    assert "And 1 more" in page.inner_text("#accepted")
    assert (sheets(page, "A4"), sheets(page, "Letter")) == (1, 1)
