"""However a file is split, the run has the same estimates, the same verdict and the same units to check."""

import os
import sys
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import strict_runner
from prefect_survdiag.flows import run_gate
from prefect_survdiag.tasks import clusters

SEEDS = range(int(os.environ.get("SURVDIAG_TEST_SPLITS", "4")))
N, FITTED = 900, 250
DESIGNS = [
    "strata = 'region'",
    "strata = 'region'\npsu = 'psu'\nfpc = 'psus'",
    "replicates = { method = 'bootstrap', columns = 'rep\\d+' }",
    "strata = 'region'\npsu = 'psu'\ncalibration = 'C(size)'",
    "strata = 'region'\npsu = 'psu'\nreplicates = { method = 'jackknife' }",
    "strata = 'region'\nvariance = 'horvitz_thompson'",
    "variance = 'model'",
]
TABLES = [
    "statistic = 'total'\nof = 'sales'\nby = ['region', 'size']\nmargins = true",
    "statistic = 'mean'\nof = 'sales'\nby = 'region'\ndomain = 'staff > 5'\ntolerance = 0.05",
    "statistic = 'proportion'\nof = 'exports'\nby = 'region'",
    "statistic = 'ratio'\nof = 'sales'\nper = 'staff'\nby = 'size'",
    "statistic = 'quantile'\nof = 'sales'\nq = [0.5, 0.9]\nby = 'region'",
]
MODELS = [
    "formula = 'log(sales) ~ log(staff) + region'",
    "formula = 'exports ~ log(sales) + C(size)'\nfamily = 'binomial'",
    "formula = 'sites ~ log(sales)'\nfamily = 'poisson'\nby = 'size'",
]
EDITS = "[[edits]]\nname = 'parts'\nrule = 'sales == goods + services'"


def businesses(seed, year):
    """Return one year of a panel, a twentieth of which rotates."""
    fixed, rng = np.random.default_rng(seed), np.random.default_rng([seed, year])
    staff, level = np.ceil(fixed.lognormal(3, 0.8, N)), fixed.lognormal(5, 0.3, N)
    sales = (staff * level * rng.lognormal(0.03 * year, 0.1, N)).round()
    goods, weight = (sales * fixed.uniform(0.2, 0.8, N)).round(), fixed.uniform(5, 15, N).round(2)
    columns = {
        "id": [f"b{k}" if k % 20 else f"b{k}-{year}" for k in range(N)],
        "region": fixed.choice(["north", "south", "east"], N),
        "size": fixed.integers(1, 3, N),
        "psu": fixed.integers(12, size=N),
        "psus": 120,
        "w": weight,
        "staff": staff,
        "sales": sales,
        "goods": goods,
        "services": sales - goods,
        "exports": 1 * (fixed.random(N) < 0.2 + 0.2 * (staff > 20)),
        "sites": fixed.poisson(1 + np.log(staff)),
        "keyer": rng.integers(8, size=N),
    }
    frame = pd.DataFrame(columns | {f"rep{r}": weight * rng.uniform(0.5, 1.5, N) for r in range(1, 13)})
    return frame.assign(staff=frame["staff"].mask(rng.random(N) < 0.02)).sample(frac=1, random_state=year)


def times(frame, rows, factor, columns=("sales", "goods", "services")):
    return frame.assign(**{name: frame[name].mask(rows, frame[name] * factor) for name in columns})


def at_random(rng, count):
    return np.isin(np.arange(N), rng.choice(N, count, replace=False))


FAULTS = {
    "one return in the wrong unit": lambda frame, rng: times(frame, at_random(rng, 1), 1000),
    "totals that do not add up": lambda frame, rng: times(frame, at_random(rng, 3), 100, ["sales"]),
    "a region in the wrong unit": lambda frame, rng: times(frame, frame["region"] == "east", 10),
    "a runaway weight": lambda frame, rng: times(frame, at_random(rng, 1), 300, frame.filter(regex="^(w|rep)")),
    "a keyer's returns": lambda frame, rng: times(frame, frame["keyer"] == 2, 12),
    "copies": lambda frame, rng: pd.concat([frame, frame[:150].assign(id=frame["id"][:150] + "c")]),
    "a missing-value code": lambda frame, rng: frame.assign(staff=frame["staff"].mask(at_random(rng, 40), 9999)),
    "a lost region": lambda frame, rng: frame[frame["region"] != "south"],
    "nothing": lambda frame, rng: frame,
}


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch):
    """The file must be larger than the sample that is fitted on, or nothing would be seen to rest on the sample."""
    import prefect_survdiag.tasks.partitioned_file  # noqa: F401

    for name, module in list(sys.modules.items()):
        if name.startswith(("survdiag.", "prefect_survdiag.")) and "FITTED_UNITS" in vars(module):
            monkeypatch.setattr(module, "FITTED_UNITS", FITTED)


@pytest.fixture(autouse=True)
def _as_on_a_cluster(monkeypatch):
    monkeypatch.setattr(clusters, "on_threads", lambda *_: nullcontext(strict_runner()))


def written(frame, path, form):
    if form == "csv":
        frame.to_csv(path := path.with_suffix(".csv"), index=False)
    elif form == "file":
        frame.to_parquet(path := path.with_suffix(".parquet"), index=False, row_group_size=170)
    else:
        path.mkdir()
        for number, start in enumerate(range(0, len(frame), 400)):
            frame[start : start + 400].to_parquet(path / f"part{number}.parquet", index=False)
    return path


def numbers_of(run):
    tables = [pd.read_parquet(path).select_dtypes("number") for path in sorted(run.folder.glob("tables/*.parquet"))]
    models = [
        pd.DataFrame(model["coefficients"]).filter(regex="^(estimate|std_error)") for model in run.summary["models"]
    ]
    return np.concatenate([table.to_numpy(dtype=float).ravel() for table in (*tables, *models)])


def to_check(run):
    return run.flagged.query("above_cut")[["unit_id", "row", "severity", "driver", "rule"]].values.tolist()


def case(seed):
    """Go round the designs, statistics, families, faults and formats at different paces, so that they all meet."""
    parts = f"[[estimates]]\n{TABLES[seed % 5]}\n[[estimates]]\nname = 'other'\n{TABLES[(seed + 2) % 5]}"
    spec = f"[data]\nunit_id = 'id'\nbatches = 'keyer'\n[design]\nweight = 'w'\n{DESIGNS[seed % 7]}\n{parts}\n"
    spec += f"[[models]]\n{MODELS[seed % 3]}\n{EDITS}\n[diagnostics]\nskip = ['forward_search']\n"
    fault, rng = list(FAULTS)[(seed + seed // 9) % 9], np.random.default_rng(seed)
    waves = [*[businesses(seed, 0)] * (seed % 4 in (1, 2)), FAULTS[fault](businesses(seed, 1), rng)]
    return spec, fault, waves, ["file", "folder", "csv"][seed // 2 % 3]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_is_the_same_in_any_partitions(seed, tmp_path):
    spec, fault, waves, form = case(seed)
    paths = [written(frame, tmp_path / f"wave{year}", form) for year, frame in enumerate(waves)]
    runs = {}
    for rows in (None, int(np.random.default_rng(seed).integers(200, 500))):
        (tmp_path / "spec.toml").write_text(spec + f"[execution]\npartition_rows = {rows}" * bool(rows))
        runs[rows] = [run_gate(tmp_path / "spec.toml", path, tmp_path / f"runs {rows}") for path in paths]
    for whole, split in zip(*runs.values(), strict=True):
        assert whole.summary["status"] == split.summary["status"] == "assessed", split.private_errors
        assert split.summary["basis"]["partitions"] > 1
        assert split.verdict == whole.verdict
        assert to_check(split) == to_check(whole)
        assert numbers_of(split) == pytest.approx(numbers_of(whole), rel=1e-9, abs=1e-12, nan_ok=True)
        for key in ("reasons", "rows", "design", "input_sha256", "records_sha256", "to_check"):
            assert split.summary[key] == whole.summary[key]
    if seed < 4:
        assert whole.verdict == "fail", fault
    assert not list(tmp_path.glob("runs*/.staging/*"))
