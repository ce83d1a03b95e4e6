"""Published waves become history, all or none."""

import json

import pandas as pd
import pytest

from prefect_survdiag.flows import adopting
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.stacks import _oldest_first
from releasing import Survey, compared_with, incomes, without_pages


@pytest.fixture
def survey(tmp_path, monkeypatch):
    without_pages(monkeypatch)
    return Survey(tmp_path)


def history(survey):
    return [run.summary.wave for run in Job(survey.spec, "any").released_runs()]


def stacked(survey, **waves):
    return survey.write("past.csv", pd.concat(frame.assign(year=name[1:]) for name, frame in waves.items()))


def test_a_stacked_file_is_adopted_oldest_first_with_what_would_have_blocked(survey, cli):
    past = stacked(survey, y2023=incomes(3), y2021=incomes(1), y2022=incomes(2, miskeyed=True))
    status, out, _ = cli("adopt", survey.spec, past, "--wave-column", "Year")
    assert (status, history(survey), survey.offered()) == (0, ["2021", "2022", "2023"], {})
    assert "would have blocked 2022:\n  1 unit with income" in out
    assert "2005" not in out.partition("Report:")[0]
    listed = json.loads(cli("history", survey.spec, "--json")[1])
    assert [(run["verdict"], run["adopted"], run["released"]) for run in listed] == [
        (verdict, True, True) for verdict in ("pass", "fail", "pass")
    ]
    assert not (survey.folder / "runs" / "reviews.jsonl").exists()
    heavy = survey.gate("2024.csv", incomes(4, weight=100))
    assert (heavy.verdict, compared_with(heavy), heavy.summary["basis"]["released_waves"]) == ("fail", "2023", 3)
    assert "same records as the released wave 2021" in survey.gate("2024.csv", incomes(1)).summary["headline"]

    longer = stacked(survey, y2023=incomes(3), y2024=incomes(4))
    assert "same records: 2023" in cli("adopt", survey.spec, longer, "--wave-column", "year")[1]
    assert history(survey) == ["2021", "2022", "2023", "2024"]


def test_files_go_in_the_order_given_and_before_a_later_wave_that_was_tried_first(survey, cli):
    survey.gate("q3.csv", incomes(3))
    files = [survey.write(f"q{number}.csv", incomes(number)) for number in (1, 2)]
    assert cli("adopt", survey.spec, *files)[0] == 0
    assert (history(survey), survey.stands("q1.csv"), compared_with(survey.gate("q3.csv"))) == (
        ["q1", "q2", "q3"],
        True,
        "q2",
    )
    status, _, errors = cli("adopt", survey.spec, survey.write("q3.csv", incomes(9)))
    assert (status, "'q3' stands released already" in errors) == (2, True)


@pytest.mark.parametrize(
    ("change", "column", "cause"),
    [
        (lambda rows: rows.assign(w=rows.w.mask(rows.id == 2003, -1)), "year", "wave '2' does not fit the spec"),
        (lambda rows: rows.drop(columns="hours"), "year", "Column 'hours': it is not in the file"),
        (lambda rows: rows.assign(year=rows.year.mask(rows.id == 2003)), "year", "the wave is blank (row 84)"),
        (lambda rows: rows, "id", "part of the unit's id"),
        (lambda rows: rows, "yaer", "Did you mean 'year'?"),
    ],
)
def test_nothing_is_adopted_if_any_wave_does_not_fit(survey, cli, change, column, cause):
    past = survey.write("past.csv", change(pd.concat(incomes(number).assign(year=number) for number in (1, 2))))
    status, _, errors = cli("adopt", survey.spec, past, "--wave-column", column)
    assert (status, cause in errors) == (2, True), errors
    assert (history(survey), list(survey.folder.rglob("summary.json"))) == ([], [])


def test_an_adoption_that_is_killed_leaves_no_history(survey, cli, monkeypatch):
    def killed(*arguments):
        monkeypatch.setattr(adopting, "discard", lambda folder: None)
        raise KeyboardInterrupt

    monkeypatch.setattr(adopting, "_enter", killed)
    with pytest.raises(KeyboardInterrupt):
        adopting.adopt(Job(survey.spec, "any").spec, [str(survey.write("q1.csv", incomes(1)))])
    assert (cli("reconcile", survey.spec)[0], history(survey), survey.stands("q1.csv")) == (0, [], False)


@pytest.mark.parametrize(
    ("found", "ordered"),
    [
        ("10,9,2", "2,9,10"),
        ("Q1 2021,Q4 2020,Q1 2020", "Q1 2020,Q4 2020,Q1 2021"),
        ("2021-01-31,2020-12-31", "2020-12-31,2021-01-31"),
        ("Jan,Feb,Mar", "Jan,Feb,Mar"),
        ("Dec,Jan", "Dec,Jan"),
        ("Feb 2020,Dec 2019,January 2020", "Dec 2019,January 2020,Feb 2020"),
        ("31/12/2020,01/02/2021,02/01/2021", "31/12/2020,01/02/2021,02/01/2021"),
    ],
)
def test_waves_are_sorted_only_where_their_names_tell_the_time(found, ordered):
    assert _oldest_first(found.split(",")) == ordered.split(",")
