"""Data and small builders that the tests share."""

import json
import os
import shutil
from copy import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import survdiag
from survdiag.diagnostics.registry import FAMILIES, FORWARD_SEARCH

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT / "tests" / "data"
FIELD = Path(os.environ.get("SURVDIAG_FIELD_DATA", ROOT.parent / "shared" / "data" / "field"))

API = "api00 ~ ell + meals + mobility"
STRATIFIED = survdiag.Design(weight="pw", strata="stype", unit_id="snum")
CLUSTERED = survdiag.Design(weight="pw", psu="dnum", unit_id="snum")
SPEC = f"""
[data]
path = "wave1.csv"
unit_id = "snum"

[design]
weight = "pw"
strata = "stype"

[[models]]
name = "score"
formula = "{API}"
"""
QUICK = f"[diagnostics]\nskip = {[*(family.name for family in FAMILIES), FORWARD_SEARCH]}\n"


def load(name):
    return pd.read_csv(DATA / f"{name}.csv")


def load_json(name):
    return json.loads((DATA / f"{name}.json").read_text())


def field(name):
    """Return the path of a public-use file that is too large for the repository, or skip the test."""
    if not (FIELD / name).exists():
        pytest.skip(f"{name} is not in the field data folder; see docs/development.md")
    return FIELD / name


def family(name, fit, **options):
    return next(f for f in FAMILIES if f.name == name).run(fit, survdiag.DiagnosticOptions(**options), 0)


def sample(seed, n=40):
    """Return a small weighted sample in 3 strata of 3 PSUs, with unequal variances."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.lognormal(size=n), "v": rng.uniform(0.5, 3, n)})
    return frame.assign(
        y=1 + 2 * frame.a - frame.b + rng.normal(size=n) * np.sqrt(frame.v),
        w=rng.uniform(2, 40, n),
        stratum=np.arange(n) % 3,
        psu=np.arange(n) // 3 % 3,
        id=[f"u{unit}" for unit in range(n)],
    )


def matrix(frame):
    return np.column_stack([np.ones(len(frame)), frame.a, frame.b])


def schools(*, miskeyed=False):
    """Return the stratified sample of schools, perhaps with the score of school 1622 a hundred times too large."""
    frame = load("apistrat")
    if miskeyed:
        frame.loc[frame.snum == 1622, "api00"] *= 100
    return frame


def redrawn(seed):
    """Return another honest wave of the schools: each score has moved a little."""
    frame = schools()
    return frame.assign(api00=frame.api00 + np.random.default_rng(seed).integers(-12, 13, len(frame)))


def project(folder, extra="", *, frame=None, spec=SPEC):
    """Write a spec and its first wave into a folder, and return the spec's path."""
    (schools() if frame is None else frame).to_csv(folder / "wave1.csv", index=False)
    (folder / "spec.toml").write_text(spec + extra, encoding="utf-8")
    return folder / "spec.toml"


def continued(series, folder):
    """Return a copy of a series, with all its runs, so that tests can share the waves that they start from."""
    twin = copy(series)
    twin.spec = shutil.copytree(series.spec.parent, folder, dirs_exist_ok=True) / series.spec.name
    return twin


def close(actual, expected, tolerance=1e-8):
    """Assert agreement to a relative tolerance, with a floor at that share of a millionth of the largest value."""
    expected = np.asarray(expected, dtype=float)
    floor = tolerance * 1e-6 * np.nanmax(np.abs(expected))
    np.testing.assert_allclose(np.asarray(actual, dtype=float), expected, rtol=tolerance, atol=floor)
