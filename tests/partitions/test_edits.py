"""Edit rules in partitions give the lines, the findings and the review that they give in memory."""

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import partitioned_wave
from survdiag import Design
from survdiag.design.sample import bind
from survdiag.edits import localisation
from survdiag.edits.findings import EditCheck
from survdiag.edits.review import review
from survdiag.edits.rules import EditRule
from survdiag.formulas.expressions import parse_value
from survdiag.formulas.formula import parse_formula
from survdiag.gate import waves
from survdiag.gate.columns import Published
from survdiag.gate.review_list import empty_list
from survdiag.gate.reviews import Acceptances
from survdiag.gate.rules import GateRules
from survdiag.gate.versions import Version
from survdiag.partitioned.edits import check_in_partitions, checking
from survdiag.report.edit_view import edit_summaries

DESIGN, FITTED = Design(weight="w", unit_id="id"), 60
PUBLISHED = [Published(parse_formula(f"{name} ~ 1"), ("region",)) for name in ("goods", "net")]
DERIVED = {"net": parse_value("total - tax")}
GATE = GateRules(previous={"goods": "before"})
RULES = [
    EditRule(rule="total == goods + services"),
    EditRule(rule="tax >= 0", where="region == 'n'"),
    EditRule(rule="goods * tax < 1e10"),
    EditRule(rule="code == twin", severity="warn"),
]


@pytest.fixture(autouse=True)
def _samples_smaller_than_the_file(monkeypatch):
    monkeypatch.setattr(waves, "FITTED_UNITS", FITTED)
    monkeypatch.setattr(localisation, "LEARNT_FROM", 50)
    monkeypatch.setattr(checking, "LEARNT_FROM", 50)


def returns(n=300):
    rng = np.random.default_rng(4)
    goods, services = (rng.lognormal(8, 1, n) * rng.uniform(0.3, 1, (2, n))).round()
    frame = pd.DataFrame({"id": [f"f{k}" for k in range(n)], "region": rng.choice(["n", "s"], n), "goods": goods})
    frame = frame.assign(services=services, total=goods + services, tax=(goods / 7).round(1), code="1", twin="1")
    frame = frame.assign(w=rng.uniform(1, 5, n) * (np.arange(n) % 50 > 0), net=frame["total"] - frame["tax"])
    return frame.assign(before=np.where(frame.index % 3, goods * rng.lognormal(0, 0.1, n), np.nan))


def spoilt():
    frame = returns()
    frame.loc[[7, 150, 290], "goods"] *= [1000, 10, -1]
    frame.loc[[20, 200], "services"] = 0, np.nan
    frame.loc[[31, 100], "total"] += [1, 5000]
    frame.loc[40:50, "tax"] *= -1
    # Only the first partition shows that these are words, so that "01" is not "1".
    frame.loc[[3, 250], "code"] = "none", "01"
    return frame


def in_both(frame, rows, folder):
    memory = waves.Wave(Version(bind(DESIGN, frame)), PUBLISHED, GATE)
    wave = partitioned_wave(frame, DESIGN, PUBLISHED, rows, folder, rules=GATE, fitted_units=FITTED)
    return EditCheck.of(RULES, memory, DERIVED), check_in_partitions(RULES, wave, DERIVED)


def reviewed(check):
    return review(check, empty_list(), Acceptances())


def told(findings):
    return [(f.rule, f.text, f.undo, f.declared, f.units.tolist(), f.details, f.slips) for f in findings]


@pytest.mark.parametrize(("made", "rows"), [(spoilt, 17), (spoilt, 170), (returns, 100)])
def test_the_review_is_that_in_memory(made, rows, tmp_path):
    wanted, found = in_both(made(), rows, tmp_path)
    assert edit_summaries(found) == edit_summaries(wanted)
    assert told(found.findings) == told(wanted.findings)
    for ours, theirs in zip(found.findings, wanted.findings, strict=True):
        np.testing.assert_allclose(ours.edit.values, theirs.edit.values, rtol=1e-9)
    ours, theirs = reviewed(found), reviewed(wanted)
    pd.testing.assert_frame_equal(ours.lines, theirs.lines, rtol=1e-9)
    pd.testing.assert_frame_equal(ours.suspects, theirs.suspects, rtol=1e-9)
    assert told(ours.findings) == told(theirs.findings)
    assert found.reductions == []
    assert len(found.held.sample.frame) < 100
    assert {"f7", "f31", "f250"} <= set(ours.lines["unit_id"]) if made is spoilt else ours.lines.empty


def test_records_too_many_to_localise_are_counted_and_put_in_doubt(tmp_path, monkeypatch):
    monkeypatch.setattr(checking, "MOST_LOCALISED", 10)
    frame = returns()
    broken, rounded = np.arange(1, 300, 5), np.arange(2, 300, 5)
    frame.loc[broken, "goods"] *= 3
    frame.loc[rounded, "total"] += 1
    wanted, found = in_both(frame, 70, tmp_path)
    localised = set(found.file_rows(found.lines))
    # Those that another system learns from are at hand too.
    assert 10 <= len(localised) < 40
    assert (frame["w"] * frame["goods"]).idxmax() in localised
    assert "the 10 that weigh most" in found.reductions[0]
    summary = edit_summaries(found)[0]
    assert (summary.failed, summary.not_localised) == (edit_summaries(wanted)[0].failed, 120 - len(localised))
    assert f"in 120 records. So many break rules that {summary.not_localised} of" in reviewed(found).findings[0].text
    rest = [f for f in found.findings if "too many to localise" in f.text]
    for column in ("goods", "net"):
        doubted = np.concatenate([f.units for f in rest if f.column == column])
        assert sorted(doubted) == sorted(set(broken) - localised)
    (with_a_past,) = (f for f in rest if f.undo.name == "EXPECTED")
    np.testing.assert_allclose(with_a_past.expected, frame["before"][with_a_past.units], rtol=0.5)
