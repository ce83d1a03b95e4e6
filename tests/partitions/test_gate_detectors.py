"""Every detector finds in partitions what it finds in memory: the same findings, units, edits and history."""

import numpy as np
import pandas as pd
import pytest

from builders import changed, firms, households
from partitions.splitting import partitioned_wave
from survdiag import Design, GateRules
from survdiag.design.sample import bind
from survdiag.formulas.formula import parse_formula
from survdiag.gate import waves
from survdiag.gate.columns import Published
from survdiag.gate.detection import detect
from survdiag.gate.detectors import events, frequencies, group
from survdiag.gate.finding import WEIGHT
from survdiag.gate.released import ReleasedWave
from survdiag.gate.versions import Version
from survdiag.gate.waves import Wave
from survdiag.partitioned.gate import versions

FITTED = 300
PUBLISHED = [Published(parse_formula("y ~ x + C(b)"), ("region",))]
DESIGN = Design(weight="w", unit_id="id", strata="region", psu="psu")


@pytest.fixture(autouse=True)
def _small_bounds(monkeypatch):
    """A test's file must be larger than every reduction, or none would be seen to stand for it."""
    monkeypatch.setattr(waves, "FITTED_UNITS", FITTED)
    monkeypatch.setattr(group, "FITTED_UNITS", FITTED)
    monkeypatch.setattr(events, "MOST_RANKED", 100)
    monkeypatch.setattr(frequencies, "MOST_DISTINCT", 400)


def fresh(seed):
    frame = households(seed, 1200)
    return changed(frame.assign(psu=np.arange(1200) % 7), range(5, 1200, 97), w=0)


def panel(year):
    frame, rows = firms(0, 1200, year), np.arange(1200)
    frame = frame.assign(b=1 + rows % 3, region=[f"r{k % 4}" for k in rows], psu=rows, interviewer="i")
    return frame.sample(frac=1, random_state=year).reset_index(drop=True)


def largest(frame):
    return frame.index[frame["id"] == "f0"]


def swapped(frame):
    return frame.assign(b=3 - frame["b"])


CASES = {
    "value.outlier": (None, changed(fresh(1), [700], y=lambda y: 100 * y)),
    "group.apart": (None, changed(fresh(1), range(0, 1200, 9), y=lambda y: 1000 * y)),
    "fact.missing_code": (None, changed(fresh(1), range(0, 1200, 11), x=9999)),
    "fact.blanks": (None, changed(fresh(1), range(700), x=np.nan)),
    "fact.copies": (None, pd.concat([fresh(1), fresh(1)[300:420].assign(id=lambda rows: rows["id"] + "c")])),
    "batch.level": (None, changed(fresh(1), range(410, 560), y=lambda y: 3 * y)),
    "batch.blank_share": (None, changed(fresh(1), fresh(1)["interviewer"] == "i3", x=np.nan)),
    "change.level": (fresh(0), changed(fresh(1), fresh(1)["region"] == "r2", y=lambda y: 10 * y)),
    "change.swapped_codes": (fresh(0), swapped(fresh(1))),
    "fact.lost_cell": (fresh(0), fresh(1).query("region != 'r5'")),
    "value.jump": (panel(0), changed(panel(1), largest(panel(1)), y=lambda y: 30 * y)),
    "value.exit": (panel(0), panel(1).drop(largest(panel(1)))),
    "value.zero": (panel(0), changed(panel(1), largest(panel(1)), y=0)),
    "value.cell": (panel(0), panel(1).assign(region=lambda rows: rows["region"].mask(rows["id"] == "f0", "r1"))),
    "change.moved_share": (panel(0), panel(1).assign(b=lambda rows: np.roll(rows["b"], 1))),
}


def detections(rule, rows, folder):
    """Return the last wave's detection, in memory and in partitions."""
    last, now = CASES[rule]
    if rule == "change.moved_share":
        yield from _series([last, panel(2), now], rows, folder)
    else:
        yield from _series([now] if last is None else [last, now], rows, folder)


def _series(frames, rows, folder):
    def in_memory(frame, **more):
        return Wave(Version(bind(DESIGN, frame)), PUBLISHED, GateRules(), **more)

    def in_partitions(frame, **more):
        return partitioned_wave(frame, DESIGN, PUBLISHED, rows, folder, fitted_units=FITTED, **more)

    for wave_of in (in_memory, in_partitions):
        released = []
        for name, frame in enumerate(frames):
            found = detect(wave_of(frame, name=str(name), batches=["interviewer"], released=released))
            released = [*released, ReleasedWave(str(name), [], found.record(), found.wave.file, same_ids=True)]
        yield found


def undone(detection, finding):
    """Return the whole column that a finding's edit leaves."""
    column = finding.edit.column
    return detection.versions(finding)[finding.undo != "Had they stayed"].sample.gather(
        lambda part: list(part.weight if column == WEIGHT else part.frame[column]), "reading a column"
    )


def assert_same(whole, split):
    assert split.wave.digest == whole.wave.digest
    pd.testing.assert_frame_equal(split.record(), whole.record(), rtol=1e-9, atol=1e-9)
    assert [(f.identity, f.text, f.count) for f in split.findings] == [
        (f.identity, f.text, f.count) for f in whole.findings
    ]
    assert [f.surprise for f in split.findings] == pytest.approx([f.surprise for f in whole.findings], rel=1e-9)


@pytest.mark.parametrize("rule", CASES)
def test_a_fault_is_found_alike(rule, tmp_path):
    whole, split = detections(rule, int(np.random.default_rng(len(rule)).integers(250, 600)), tmp_path)
    assert_same(whole, split)
    assert [cause.key for cause in split.causes] == [cause.key for cause in whole.causes]
    pairs = [pair for pair in zip(whole.findings, split.findings, strict=True) if pair[0].rule == rule]
    assert pairs
    for ours, theirs in pairs[:2]:
        assert (list(theirs.units), theirs.details, theirs.slips) == (list(ours.units), ours.details, ours.slips)
        if ours.edit:
            pd.testing.assert_series_equal(pd.Series(undone(split, theirs)), pd.Series(undone(whole, ours)), rtol=1e-9)


@pytest.mark.parametrize("rule", ["fact.missing_code", "fact.copies", "change.level", "fact.lost_cell"])
def test_units_that_are_too_many_to_list_are_still_counted_and_undone(rule, tmp_path, monkeypatch):
    monkeypatch.setattr(versions, "MOST_LISTED", 20)
    whole, split = detections(rule, 500, tmp_path)
    assert_same(whole, split)
    ours, theirs = (next(finding for finding in found.findings if finding.rule == rule) for found in (whole, split))
    assert len(theirs.edit.rows) == 20 < theirs.edit.count == ours.edit.count
    pd.testing.assert_series_equal(pd.Series(undone(split, theirs)), pd.Series(undone(whole, ours)), rtol=1e-9)
