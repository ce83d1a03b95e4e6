"""A table in partitions has the lines that it has in memory, which are held to R."""

from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from survdiag import Design, InputError, Replicates
from survdiag.design.sample import bind
from survdiag.partitioned.design.sample import bind_partitions
from survdiag.partitioned.tables import passes, robust
from survdiag.partitioned.tables.estimation import Biases, MergedTable
from survdiag.tables.completed import largest_in_cells
from survdiag.tables.definition import Definition
from survdiag.tables.estimation import Estimate
from survdiag.tables.quality_rules import Quality

QUALITY = Quality(cv=(0.1, 0.3), min_n=4, dominance=(2, 0.4))
TABLES = {
    "total": Definition(statistic="total", of=("y", "tied"), by=("side", "kind"), margins=True, quality=QUALITY),
    "mean": Definition(statistic="mean", of="y", by=("side", "kind"), domain="x > 1", quality=QUALITY),
    "ratio": Definition(statistic="ratio", of="y", per="tied", by="kind"),
    "proportion": Definition(statistic="proportion", of="kind", by="side", quality=QUALITY),
    "quantile": Definition(statistic="quantile", of=("y", "tied"), q=(0.25, 0.5), by="kind", quality=QUALITY),
}
CLUSTERED = Design(weight="w", strata="stratum", psu="psu", unit_id="id")
DESIGNS = {
    "unweighted": Design(),
    "strata": Design(weight="even", strata="stratum", fpc="size"),
    "clusters": CLUSTERED,
    "jackknife": replace(CLUSTERED, replicates=Replicates(method="jkn")),
    "replicates": Design(weight="w", replicates=Replicates(columns="r[0-9]", method="bootstrap")),
    "calibration": replace(CLUSTERED, calibration="C(stratum) + x"),
    "horvitz_thompson": Design(weight="w", strata="stratum", variance="horvitz_thompson"),
}


def survey(n=150, seed=0):
    """`tied` has few values, with zeros and both signs. One unit is very heavy, and one cell has a single unit."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": [f"u{k}" for k in range(n)], "stratum": np.arange(n) * 3 // n, "psu": np.arange(n) % 5})
    frame = frame.assign(
        w=rng.uniform(2, 9, n) * (rng.random(n) > 0.04),
        even=2.0 + frame["stratum"],
        size=(2 + frame["stratum"]) * (n // 3),
        y=np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(3, 1, n)),
        x=rng.uniform(0, 5, n),
        tied=rng.choice([-1.5, -0.0, 0.0, 2.0, 2.0, 7.0], n),
        side=rng.choice([1, 2, 10], n),
        kind=rng.choice(["a", "b", " ", None], n, p=[0.5, 0.4, 0.05, 0.05]),
    )
    frame.loc[7, ["kind", "w", "y"]] = "alone", 3.0, 20.0
    frame.loc[9, ["kind", "w", "y"]] = "a", 400.0, 20.0
    return frame.assign(**{f"r{k}": frame["w"] * rng.uniform(0.5, 1.5, n) for k in range(8)})


def both(definition, design, frame, rows, folder, *, gated=False):
    sample = bind_partitions(design, split(frame, rows, folder), 10)
    return MergedTable.of(definition, sample, gated=gated).on(sample), Estimate.of(definition, bind(design, frame))


def assert_same(found, wanted):
    pd.testing.assert_frame_equal(found.reset_index(drop=True), wanted.reset_index(drop=True), rtol=1e-9, atol=1e-11)


@pytest.fixture
def few_parts(monkeypatch):
    """Make a small file take as many passes as a large one."""
    monkeypatch.setattr(passes, "FEWEST_PARTS", 2)
    monkeypatch.setattr(passes, "MOST_PARTS", 4)


@pytest.mark.usefixtures("few_parts")
@pytest.mark.parametrize(("table", "design"), list(zip(cycle(TABLES), [*DESIGNS, *DESIGNS])))
def test_the_lines_are_those_in_memory(table, design, tmp_path):
    found, wanted = both(TABLES[table], DESIGNS[design], survey(), 67, tmp_path)
    assert_same(found.table, wanted.table)
    assert_same(found.published, wanted.published)


def test_a_partition_may_have_one_row_and_none_of_the_domain(tmp_path):
    found, wanted = both(TABLES["mean"], CLUSTERED, survey(18), 1, tmp_path)
    assert_same(found.table, wanted.table)


@pytest.mark.usefixtures("few_parts")
@pytest.mark.parametrize(("table", "design"), [*((table, "strata") for table in TABLES), ("mean", "clusters")])
def test_each_unit_has_the_effect_and_the_bias_that_it_has_in_memory(table, design, tmp_path):
    found, wanted = both(TABLES[table], DESIGNS[design], survey(), 80, tmp_path, gated=True)
    biases, known = Biases.under(found.sample), found.known
    tallies = found.sample.gather(lambda part: dict(biases.tallies(known.on(part))), "tallying")
    table = replace(known, biases=biases.settled(tallies))
    parts = found.sample.each(lambda part: (own := table.on(part)).unit_table(dict(own.unit_columns())), "listing")
    assert_same(pd.concat(parts), wanted.units)


@pytest.mark.parametrize("margins", [False, True])
def test_robust_totals_are_those_in_memory(margins, tmp_path, monkeypatch):
    monkeypatch.setattr(robust, "FIRST_UNITS", 1)
    definition = Definition(statistic="total", of=("y", "tied"), by=("side", "kind"), margins=margins, robust=True)
    found, wanted = both(definition, DESIGNS["strata"], survey(), 80, tmp_path)
    assert_same(found.table, wanted.table)
    held = found.known.on(found.sample.holding(np.arange(150))[0])
    for ours, theirs in zip(held.variables, wanted.variables, strict=True):
        assert_same(pd.DataFrame(held.robust(ours).unit_columns()), pd.DataFrame(wanted.robust(theirs).unit_columns()))


def test_a_column_is_too_small_only_if_all_of_it_is(tmp_path):
    frame, definition = pd.DataFrame({"y": [1e-100, 2e-100, 1.0, 3.0]}), Definition(statistic="mean", of="y")
    found, wanted = both(definition, Design(), frame, 2, tmp_path)
    assert_same(found.table, wanted.table)
    sample = bind_partitions(Design(), split(frame[:2], 1, tmp_path), 0)
    with pytest.raises(InputError, match="y is too small throughout"):
        MergedTable.of(definition, sample, gated=False)


def test_a_robust_total_needs_joint_probabilities(tmp_path):
    with pytest.raises(InputError, match="robust total needs joint"):
        both(Definition(statistic="total", of="y", robust=True), CLUSTERED, survey(), 80, tmp_path)


def test_a_quantile_brings_few_values_to_the_driver_however_heavy_a_unit(tmp_path):
    rng, n = np.random.default_rng(1), 60_000
    frame = pd.DataFrame({"y": rng.lognormal(size=n) * (rng.random(n) > 0.3), "w": np.where(np.arange(n), 1.0, 3e4)})
    definition = Definition(statistic="quantile", of="y", q=(0.1, 0.6))
    found, wanted = both(definition, Design(weight="w"), frame, n // 2, tmp_path, gated=True)
    assert_same(found.table, wanted.table)
    assert max(len(merged.bins.n) for merged in found.known.merged.values()) < 1000
    held = found.known.on(found.sample.holding(np.arange(3))[0])
    for ours, theirs in zip(held.blocks, wanted.blocks, strict=True):
        np.testing.assert_array_equal(ours.series.effects(ours.cells), theirs.series.effects(theirs.cells)[:3])


@pytest.mark.parametrize("count", [1, 3])
def test_the_largest_of_each_cell_are_those_of_a_full_sort(count):
    rng = np.random.default_rng(count)
    cell, values = rng.geometric(0.3, 5000), rng.integers(0, 40, 5000).astype(float)
    ordered = pd.DataFrame({"cell": cell, "key": -values}).sort_values(["cell", "key"], kind="stable")
    assert largest_in_cells(cell, values, count).tolist() == ordered.groupby("cell").head(count).index.tolist()
