"""Each cell of the policy's table, against the table in the manual."""

import re

import numpy as np
import pytest

from support import ROOT
from survdiag import GateRules, Verdict
from survdiag.gate.finding import Change, Evidence, Finding, Grade, Impact, Kind, Subject
from survdiag.gate.policy import most_that_are_few, severity

ONE, FEW = Subject(Kind.GROUP, "", np.arange(1)), Subject(Kind.GROUP, "", np.arange(3))
MANY = [Subject(Kind.GROUP, "", np.arange(300), large=True), *(Subject(kind, "") for kind in ("batch", "psu", "file"))]


def judged(grade, subject, shift, rules=None, after=50.0, n=100):
    impact = None if shift is None else Impact((Change("the mean", 100.0, after, shift),), n=n)
    return severity(Finding("", subject, Evidence(grade, ""), impact), rules or GateRules()).replace("pass", "note")


@pytest.mark.parametrize("grade", Grade)
def test_the_manuals_table_is_the_policy(grade):
    page = (ROOT / "docs" / "gate.md").read_text(encoding="utf-8")
    row = re.search(rf"^\| \*\*{grade.title()}\*\* \|(.*)\|$", page, re.MULTILINE)[1]
    between, few, many = (cell.strip() for cell in row.split("|")[-3:])
    assert judged(grade, ONE, 1.5) == between.split()[0]
    assert judged(grade, FEW, 1.5) == between.split()[-1]
    for shift in (2.1, 7000, np.inf, None):
        assert {judged(grade, subject, shift) for subject in (ONE, FEW)} == {few}
        assert {judged(grade, subject, shift) for subject in MANY} == {many}
    assert {judged(grade, subject, 1.0) for subject in (ONE, FEW, *MANY)} == {"note"}


@pytest.mark.parametrize(
    ("grade", "expected"),
    [
        ("contradicted", ["warn", "fail", "fail"]),
        ("unexplained", ["warn", "fail", "warn"]),
        ("plausible", ["warn", "warn", "warn"]),
        ("corroborated", ["note", "note", "note"]),
    ],
)
def test_each_row(grade, expected):
    assert [judged(Grade(grade), *case) for case in ((ONE, 2.0), (ONE, 2.1), (MANY[0], 2.1))] == expected


@pytest.mark.parametrize("declared", Verdict)
def test_a_severity_that_the_spec_sets_stands(declared):
    assert severity(Finding("", MANY[-1], Evidence(Grade.CONTRADICTED, "", declared=declared)), GateRules()) == declared


def test_a_tolerance_spares_a_small_change_from_failing_only():
    def verdict(after, n, **rules):
        return judged(Grade.CONTRADICTED, ONE, 5.0, GateRules(**rules), after, n)

    assert [verdict(99.5, n) for n in (10_000, 62_000, 63_000)] == ["fail", "fail", "warn"]
    assert verdict(98.0, 10**6) == "fail"
    assert [verdict(98.0, 100, tolerance=share) for share in (0.02, 0.03)] == ["fail", "warn"]
    assert verdict(99.5, 10**6, tolerance=0) == "fail"


def test_a_few_are_ten_or_a_twentieth_but_never_over_a_quarter():
    assert [most_that_are_few(n) for n in (3, 12, 40, 200, 1000)] == [1, 3, 10, 10, 50]
