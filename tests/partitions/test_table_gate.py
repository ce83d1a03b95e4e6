"""A table in partitions gets the rulings, the list, the unit file and the view that it gets in memory."""

import io
from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest

from builders import changed
from partitions.splitting import partitioned_wave, split
from survdiag import Design, GateRules
from survdiag.design.sample import bind
from survdiag.gate import waves
from survdiag.gate.detection import detect
from survdiag.gate.finding import WEIGHT, Edit
from survdiag.gate.released import ReleasedWave
from survdiag.gate.reviews import Acceptances
from survdiag.gate.targets.table import TableTarget, published_by
from survdiag.gate.targets.table_assessment import assess_table
from survdiag.gate.versions import Version
from survdiag.gate.waves import Wave
from survdiag.io.source import Labels
from survdiag.partitioned.design.sample import bind_partitions
from survdiag.partitioned.gate.versions import PartitionedVersion
from survdiag.partitioned.tables import cut, passes
from survdiag.partitioned.tables.estimation import MergedTable
from survdiag.partitioned.tables.target import PartitionedTableTarget
from survdiag.report.partitioned_table import partitioned_table_result
from survdiag.report.past import Past
from survdiag.report.table_view import table_result
from survdiag.store.summary import ModelIdentity
from survdiag.tables.definition import Definition
from survdiag.tables.estimation import Estimate
from survdiag.tables.quality_rules import Quality

FITTED, RULES = 120, GateRules()
DESIGN = Design(weight="w", strata="region", unit_id="id")
IDENTITY = {"name": "t", "statistic": "total", "of": ["y"], "by": [], "domain": None}
SALES = Definition(statistic="total", of="y", by=("region", "kind"), predictors="x")


def firms(year=0, n=400):
    rng, drift = np.random.default_rng(1), np.random.default_rng([1, year])
    staff, region = rng.lognormal(3, 0.8, n), rng.integers(3, size=n)
    frame = pd.DataFrame({"id": [f"f{k}" for k in range(n)], "region": region, "x": staff.round() + 1})
    sales = 100 * staff * rng.lognormal(0, 0.3, n) * drift.lognormal(0, 0.08, n) * (rng.random(n) > 0.02)
    return frame.assign(
        y=np.where(rng.random(n) < 0.05, np.nan, sales),
        w=rng.uniform(2, 6, n) * (1 + region),
        kind=rng.choice(["shop", "works", None], n, p=[0.6, 0.38, 0.02]),
    )


def results(table, frame, folder, *, last=None, accepted=(), only_listed=False, rows=230):
    """Return a table's result in partitions and its wave, once the result is shown to be that in memory."""
    published = [published_by(table, name) for name in table.named_columns]
    before, parts_before = [], []
    if last is not None:
        old = Version(bind(DESIGN, last))
        record = detect(Wave(old, published, RULES)).record()
        before = [ReleasedWave("last", (), record, old, same_ids=True)]
        file = PartitionedVersion(bind_partitions(DESIGN, split(last, rows + 20, folder), FITTED))
        parts_before = [replace(before[0], file=file)]
    about = IDENTITY, Labels(), Acceptances({(unit, None): None for unit in accepted})
    parts = partitioned_wave(frame, DESIGN, published, rows, folder, fitted_units=FITTED, released=parts_before)
    found = partitioned_table_result(detect(parts), table, RULES, *about, only_listed=only_listed)
    wave = Wave(Version(bind(DESIGN, frame)), published, RULES, released=before)
    target = TableTarget(Estimate.of(table, wave.sample), RULES)
    wanted = table_result(target, *assess_table(detect(wave), target, about[2]), *about, only_listed=only_listed)
    assert_same_result(found, wanted)
    return found, parts


def read(file):
    return pd.read_parquet(io.BytesIO(file) if isinstance(file, bytes) else file.folder)


def assert_same_result(found, wanted):
    def tables(result):
        files = read(result.units), read(result.cells.files["parquet"])
        headlines = pd.DataFrame(map(astuple, result.headlines))
        return result.flagged, *files, result.cells.shown, headlines, *(table.frame for table in result.tables)

    for ours, theirs in zip(tables(found), tables(wanted), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, atol=1e-11)
    assert found.summary.model_dump(exclude={"findings"}) == wanted.summary.model_dump(exclude={"findings"})
    assert [ruling.detail for ruling in found.rulings] == [ruling.detail for ruling in wanted.rulings]
    assert (found.details, found.pictures) == (wanted.details, wanted.pictures)
    assert set(found.rows) == set(wanted.rows) & set(found.rows) >= set(found.flagged["row"] - 1) & set(wanted.rows)


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(waves, "FITTED_UNITS", FITTED)
    monkeypatch.setattr(passes, "MOST_PARTS", 16)


@pytest.mark.parametrize(
    "keys",
    [
        {"margins": True, "tolerance": 0.002, "robust": True, "quality": Quality(min_n=45, dominance=(1, 0.5))},
        {
            "statistic": "mean",
            "of": ("y", "x"),
            "by": "kind",
            "predictors": (),
            "domain": "region < 2",
            "tolerance": 0.0005,
        },
        {"statistic": "quantile", "q": 0.9, "by": "region", "tolerance": 0.001},
    ],
    ids=lambda keys: keys.get("statistic", "total"),
)
def test_a_first_wave_is_gated_as_in_memory(keys, tmp_path):
    frame = changed(firms(), [3, 220], y=lambda y: 1000 * y)
    found, _ = results(replace(SALES, **keys), frame, tmp_path)
    assert {4, 221} & set(found.flagged.dropna(subset="finding")["row"]) or keys["statistic"] == "quantile"
    by_score = found.flagged["above_cut"] & found.flagged["finding"].isna()
    assert by_score.any()


def test_a_cut_with_too_many_units_lists_the_largest_and_says_so(tmp_path, monkeypatch):
    table = replace(SALES, by=(), tolerance=0.0001)
    found = detect(partitioned_wave(firms(), DESIGN, [published_by(table, "y")], 200, tmp_path))

    def result():
        return partitioned_table_result(found, table, RULES, IDENTITY, Labels(), Acceptances(), only_listed=True)

    whole = result()
    monkeypatch.setattr(cut, "MOST_SELECTED", 5)
    short = result()
    assert (len(short.to_check), short.summary.verdict, whole.reductions) == (5, "warn", [])
    assert set(short.to_check) < set(whole.to_check)
    assert "too many units to list" in short.reductions[0]


def test_the_shares_of_a_code_are_gated_as_in_memory(tmp_path):
    table = Definition(statistic="proportion", of="kind", by="region")
    found, _ = results(table, firms().assign(w=5.0), tmp_path, only_listed=True)
    assert len(read(found.units)) == len(found.flagged) > 0


def test_an_accepted_unit_that_dominates_is_shown(tmp_path):
    found, _ = results(
        replace(SALES, by="region"), changed(firms(), 3, y=lambda y: 1000 * y), tmp_path, accepted=["f3", "f9"]
    )
    assert found.summary.verdict != "fail"
    assert found.tables[0].frame.index.tolist() == ["f3"]


def test_a_table_without_units_is_not_assessed(tmp_path):
    found, _ = results(replace(SALES, domain="region > 5"), firms(), tmp_path)
    assert (found.summary.verdict, found.summary.status) == ("fail", "not_assessed")


@pytest.mark.parametrize("linked", [True, False])
def test_a_later_wave_is_set_beside_the_last_as_in_memory(linked, tmp_path):
    """Units leave, arrive and change cells, and one region's values are all too large."""
    frame, last = firms(1).iloc[15:].sample(frac=1, random_state=0, ignore_index=True), firms().iloc[:-15]
    frame.loc[:9, "kind"] = "works"
    frame = changed(frame, frame["region"] == 1, y=lambda y: 3 * y)
    table = replace(SALES, statistic="total" if linked else "mean", by="kind")
    found, parts = results(table, frame if linked else frame.assign(id="n" + frame["id"]), tmp_path, last=last)
    assert (parts.is_panel, found.summary.verdict) == (linked, "fail")
    assert found.cells.shown["accounted_for_by"].str.contains("f").all()


def test_a_figure_has_the_past_that_it_has_in_memory(tmp_path):
    model = ModelIdentity(name="m", formula="y ~ x", domain=None, variance=None, by="kind", group="shop")
    files = (
        PartitionedVersion(bind_partitions(DESIGN, split(firms(), 230, tmp_path), 50)),
        Version(bind(DESIGN, firms())),
    )
    each = (Wave(file, [], RULES, released=[ReleasedWave("last", (), file=file)]) for file in files)
    ours, theirs = (Past(wave, [None], {"t": SALES, "m": model}) for wave in each)
    for figure in [("t", "the total of y where region is 1"), ("m", "the mean of y"), ("m", "the slope of x")]:
        assert ours.of(*figure) == [("last", pytest.approx(theirs.of(*figure)[0][1], rel=1e-9))]


@pytest.mark.parametrize("keys", [{"statistic": "ratio", "per": "x"}, {"statistic": "quantile", "q": 0.5}])
def test_the_harm_of_a_few_rows_is_exact_and_takes_no_pass(keys, tmp_path, monkeypatch):
    table, frame, rows = replace(SALES, **keys), firms(), np.array([5, 6, 7, 9, 301])
    memory, file = (
        Version(bind(DESIGN, frame)),
        PartitionedVersion(bind_partitions(DESIGN, split(frame, 150, tmp_path), 9)),
    )
    ours = PartitionedTableTarget(MergedTable.of(table, file.sample, gated=True).on(file.sample), RULES, file=file)
    theirs = TableTarget(Estimate.of(table, memory.sample), RULES)

    def compare(edit):
        found, wanted = (t.harm(v.edited([edit]), v, edit.column, None) for t, v in ((ours, file), (theirs, memory)))
        assert wanted.changes
        pd.testing.assert_frame_equal(pd.DataFrame(found.changes), pd.DataFrame(wanted.changes), rtol=1e-9)

    compare(Edit(WEIGHT, rows, np.array([0.0, 1, 1, 1, 900])))
    compare(Edit("kind", np.arange(20), np.array(["new", "shop"] * 10, dtype=object)))
    compare(Edit("y", np.flatnonzero(frame["region"] == 0), np.full((frame["region"] == 0).sum(), np.nan)))
    monkeypatch.setattr(file.sample.file.runner, "each", None)
    compare(Edit("y", rows[-1:], np.array([0.0 if frame["y"][301] > frame["y"].median() else 1e9])))
