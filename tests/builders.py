"""Simulated surveys, and a series of waves to gate them in."""

import numpy as np
import pandas as pd

import survdiag
from prefect_survdiag.flows import run_gate
from survdiag.diagnostics.registry import FAMILIES, FORWARD_SEARCH

WEIGHTED = survdiag.Design(weight="w", unit_id="id")
EVERY_DIAGNOSTIC = (*(family.name for family in FAMILIES), FORWARD_SEARCH)
GATE_ONLY = survdiag.DiagnosticOptions(skip=EVERY_DIAGNOSTIC)


def people(seed=0, n=1000):
    """Return body weights `y` on age and height."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"age": rng.integers(18, 80, n) * 1.0, "height": rng.normal(170, 9, n).round(), "w": rng.lognormal(5, 0.4, n)}
    )
    return frame.assign(
        y=(frame.age * 0.2 + frame.height * 0.9 - 85 + rng.gamma(6, 3, n) - 18).round(1),
        id=range(n),
        psu=np.arange(n) % 30,
    )


def households(seed, n=3000, growth=0.0):
    """Return a fresh sample of energy bills `y` on floor space `x` and a code `b`, sorted into eight regions."""
    rng = np.random.default_rng(seed)
    region, x, b = np.arange(n) * 8 // n, rng.lognormal(4.5, 0.4, n).round(), 1 + (rng.random(n) < 0.3)
    y = (400 + 8 * x + 150 * b + 20 * region) * rng.lognormal(0, 0.22, n) * (1 + growth)
    weight = rng.lognormal(6, 0.3, n)
    return pd.DataFrame({"id": [f"h{seed}-{k}" for k in range(n)], "y": y.round(), "x": x, "b": b}).assign(
        w=weight * 1e6 / weight.sum(),
        region=[f"r{k}" for k in region],
        interviewer=[f"i{k}" for k in rng.integers(25, size=n)],
    )


def firms(seed=0, n=600, year=0):
    """Return one year of a panel of sales `y` and staff `x`, with the largest firm first."""
    rng, drift = np.random.default_rng(seed), np.random.default_rng([seed, year])
    staff = np.sort(rng.lognormal(3.5, 1.3, n))[::-1]
    sales = 100 * staff * rng.lognormal(0, 0.4, n) * 1.05**year * drift.lognormal(0, 0.1, n)
    frame = pd.DataFrame({"y": sales.round(), "x": np.ceil(staff * drift.lognormal(0, 0.05, n)), "w": 1.0})
    return frame.assign(id=[f"f{k}" for k in range(n)])


def changed(frame, rows, **columns):
    """Give some rows other values. Each is a constant, or a function of the present values."""
    frame = frame.copy()
    for name, value in columns.items():
        frame[name] = frame[name].astype(float)
        frame.loc[rows, name] = value(frame.loc[rows, name]) if callable(value) else value
    return frame


def diagnose(frame, design=WEIGHTED, formula="y ~ age + height", **keys):
    return survdiag.diagnose(formula, frame, design, **{"options": GATE_ONLY} | keys)


def listed_rows(result):
    """Return the 0-based rows above the cut, of a diagnosis or a run."""
    return set(result.flagged.query("above_cut")["row"] - 1)


def failing_rows(result):
    return set(result.flagged.query("severity == 'fail'")["row"] - 1)


class Series:
    """A spec in a folder, whose waves are gated without the diagnostics."""

    def __init__(self, folder, formula="y ~ x + C(b)", design="weight = 'w'\nstrata = 'region'", data="", more=""):
        self.spec = folder / "spec.toml"
        self.spec.write_text(
            f"[data]\nunit_id = 'id'\n{data}\n[design]\n{design}\n[diagnostics]\nskip = {list(EVERY_DIAGNOSTIC)}\n"
            f"[[models]]\nname = 'm'\nformula = '{formula}'\n{more}\n"
        )

    def gate(self, wave, frame):
        return run_gate(self.spec, frame, wave=wave)

    def release(self, wave, frame):
        run = self.gate(wave, frame)
        assert run.verdict != "fail", run.summary["headline"]
        return run


def table(folder, estimate, design="weight = 'w'"):
    """Return a series whose spec has one table and no model."""
    series = Series(folder, design=design)
    series.spec.write_text(series.spec.read_text().split("[[models]]")[0] + f"[[estimates]]\nname = 't'\n{estimate}")
    return series


def rules(run):
    """Return the rules of a run's open findings that fail."""
    return {found["rule"] for found in findings(run) if found["severity"] == "fail"}


def findings(run, check=None):
    """Return a run's open findings that warn or fail, those about the file first."""
    parts = [*run.summary["models"], *run.summary["estimates"]]
    every = [*run.summary["findings"], *(found for part in parts for found in part["findings"] if not found["part_of"])]
    return [f for f in every if f["severity"] != "pass" and f["status"] == "open" and check in (None, f["check"])]
