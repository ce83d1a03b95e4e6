"""A wave's summaries: against their definitions, against resampling, and merged from parts."""

import numpy as np
import pandas as pd
import pytest

from builders import changed, households
from prefect_survdiag.flows import run_gate
from support import close
from survdiag import Design, GateRules
from survdiag.design.sample import bind
from survdiag.formulas.formula import parse_formula
from survdiag.gate import waves
from survdiag.gate.columns import Published
from survdiag.gate.summaries import from_angle
from survdiag.gate.versions import Version


def wave(frame, **design):
    sample = bind(Design(weight="w", unit_id="id", **design), frame)
    return waves.Wave(Version(sample), [Published(parse_formula("y ~ x + C(b)"), ("region",))], GateRules())


def test_statistics_equal_their_definitions():
    frame = changed(changed(households(0), range(0, 3000, 10), y=0), range(0, 3000, 7), x=np.nan)
    value, paying = wave(frame).statistics["value"], frame.query("y > 0 and region == 'r1'")
    close(from_angle(value["zero_share", "y", "", "", ""]), np.average(frame.y == 0, weights=frame.w))
    close(from_angle(value["blank_share", "x", "", "", ""]), np.average(frame.x.isna(), weights=frame.w))
    close(from_angle(value["code_share", "b", "2", "", ""]), np.average(frame.b == 2, weights=frame.w))
    close(np.exp(value["weight_total", "survey weight", "", "region", "r1"]), frame.w[frame.region == "r1"].sum())
    close(value["level", "y", "", "region", "r1"], np.average(np.log(paying.y), weights=paying.w))
    complete = households(0)
    relation = wave(complete).statistics["value"]["relation", "x", "y", "", ""]
    close(np.tanh(relation), complete.x.corr(complete.y, method="spearman"))


@pytest.mark.parametrize("clustered", [False, True])
def test_their_errors_agree_with_resampling(clustered):
    def draw(seed):
        frame, psu = households(seed, 1500), np.arange(1500) % 30
        effect = np.random.default_rng([seed, 1]).lognormal(0, 0.2 * clustered, 30)[psu]
        return wave(frame.assign(psu=psu, y=frame.y * effect), psu="psu" if clustered else None).statistics

    draws = [draw(seed).xs("", level="by") for seed in range(60)]
    spread = pd.concat([each["value"] for each in draws], axis=1).std(axis=1)
    claimed = pd.concat([each["variance"] for each in draws], axis=1).mean(axis=1) ** 0.5
    # The regions have fixed sizes.
    ratio = (spread / claimed)[["level", "code_share"]].drop("region", level="column")
    assert 0.7 < ratio.min() < ratio.max() < 1.3


def test_a_column_that_ten_tables_share_is_examined_once(tmp_path, monkeypatch):
    fitted, fit = [], waves.Predictor.fitted
    monkeypatch.setattr(waves.Predictor, "fitted", lambda *arguments: fitted.append(1) or fit(*arguments))
    tables = (f"[[estimates]]\nname = 't{k}'\nstatistic = 'quantile'\nof = 'y'\nq = 0.{k + 10}\n" for k in range(10))
    (tmp_path / "spec.toml").write_text("[design]\nweight = 'w'\n" + "".join(tables))
    assert len(run_gate(tmp_path / "spec.toml", households(0)).summary["estimates"]) == 10
    assert len(fitted) == len(["y", "the weight"])


def test_the_sample_that_is_fitted_on_depends_on_the_ids_alone(monkeypatch):
    monkeypatch.setattr(waves, "FITTED_UNITS", 500)
    frame = households(0)
    chosen = [set(rows.id[wave(rows).fitted_on]) for rows in (frame, frame.sample(frac=1, random_state=0))]
    assert chosen[0] == chosen[1]
    assert 500 <= len(chosen[0]) <= 501
