"""The policy, against the tables in the manual."""

import math
import re

import pytest

from support import ROOT
from survdiag import GateRules, InputError, Verdict
from survdiag.gate.finding import Finding, Undo
from survdiag.gate.harm import Change, Harm
from survdiag.gate.policy import THRESHOLDS, Thresholds, severity

PAGE = (ROOT / "docs" / "gate.md").read_text(encoding="utf-8")
DEFAULT = Thresholds.of(GateRules().false_alarm_rate, {})


def judged(surprise, shift, rules=None, after=50.0, n=100, **keys):
    finding = Finding(**{"rule": "value.jump", "surprise": surprise, "undo": Undo.EXPECTED} | keys)
    harm = None if shift is None else Harm((Change("the mean", 100.0, after, shift, n=n),))
    return severity(finding, harm, DEFAULT, rules or GateRules()).replace("pass", "note")


def row(name):
    return [cell.strip(" *") for cell in re.search(rf"^\| \**{name}\** \|(.*)\|$", PAGE, re.MULTILINE)[1].split("|")]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("Surprising enough to block", {"surprise": DEFAULT.block["value"]}),
        ("Surprising enough to warn", {"surprise": DEFAULT.block["value"] - 0.01}),
        ("A fact", {"surprise": math.inf, "rule": "fact.copies"}),
        ("A doubt", {"surprise": math.inf, "rule": "fact.doubt", "undo": None}),
    ],
)
def test_the_manual_s_table_is_the_policy(name, keys):
    assert [judged(shift=shift, **keys) for shift in (1.0, 2.0, 2.1)] == row(name)
    assert judged(shift=None, **keys) == row(name)[-1]


@pytest.mark.parametrize("detector", THRESHOLDS)
def test_the_manual_s_thresholds_are_the_policy_s(detector):
    assert row(detector.title())[-2:] == [f"{DEFAULT.warn[detector]:.1f}", f"{DEFAULT.block[detector]:.1f}"]


def test_what_is_not_surprising_is_a_note_whatever_its_harm():
    assert {judged(DEFAULT.warn["value"] - 0.01, shift) for shift in (1.5, 1e6, None)} == {"note"}


@pytest.mark.parametrize("declared", Verdict)
def test_a_severity_that_the_spec_sets_stands(declared):
    assert judged(math.inf, 0.0, rule="fact.limit", declared=declared) == declared.replace("pass", "note")


def test_a_tolerance_spares_a_small_change_from_failing_only():
    def verdict(after, n, **rules):
        return judged(9, 5.0, GateRules(**rules), after, n)

    assert [verdict(99.5, n) for n in (10_000, 62_000, 63_000)] == ["fail", "fail", "warn"]
    assert verdict(98.0, 10**6) == "fail"
    assert [verdict(98.0, 100, tolerance=share) for share in (0.02, 0.03)] == ["fail", "warn"]
    assert verdict(99.5, 10**6, tolerance=0) == "fail"


def test_a_lower_rate_never_lowers_a_threshold():
    rates = (0.5, 0.15, 0.1, 0.04, 0.02, 0.01, 1e-4)
    for detector in THRESHOLDS:
        block, warn = ([getattr(Thresholds.of(rate, {}), key)[detector] for rate in rates] for key in ("block", "warn"))
        assert block == sorted(block)
        assert all(one <= other for one, other in zip(warn, block, strict=True))


def test_released_waves_raise_a_threshold_only_if_many_reach_it_and_only_so_far():
    def raised(*peaks):
        return Thresholds.of(GateRules().false_alarm_rate, {"value": peaks}).block["value"] - DEFAULT.block["value"]

    quiet, usual = -math.inf, DEFAULT.block["value"]
    assert raised(50) == raised(quiet, quiet, quiet, 50) == raised(*[quiet] * 12) == 0
    assert raised(*[usual + 0.5] * 6, quiet, quiet) == pytest.approx(0.5)
    assert raised(*[50] * 12) == pytest.approx(1.5)


@pytest.mark.parametrize("rate", [0, -0.1, 0.6, 5, math.nan, "0.02"])
def test_a_rate_that_is_no_small_share_is_refused(rate):
    with pytest.raises(InputError, match="false_alarm_rate"):
        GateRules(false_alarm_rate=rate)
