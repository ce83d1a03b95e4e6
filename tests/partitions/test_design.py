"""A design in partitions gives what it gives in memory, which is held to R."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from survdiag import Design, InputError
from survdiag.design.sample import bind, id_hashes
from survdiag.design.variance import Cells
from survdiag.gate.detectors import controls as controls_detector
from survdiag.gate.detectors.design import doubts
from survdiag.gate.rules import Control
from survdiag.partitioned.design import piles, shelf
from survdiag.partitioned.design.sample import COUNT, bind_partitions
from survdiag.partitioned.running import on_threads
from survdiag.tables.completed import Part

CELLS = 5


def survey(*, scattered):
    """Six strata: one has a lonely PSU, one is a census, and one PSU has a lonely household."""
    rng, rows = np.random.default_rng(3), []
    for stratum, psus in enumerate([2, 5, 1, 3, 4, 2]):
        for psu in range(psus):
            households = 1 if (stratum, psu) == (1, 2) else int(rng.integers(2, 5))
            sizes = rng.integers(1, 4, households)
            population = psus if stratum == 3 else 3 * psus + stratum
            rows += [(f"s{stratum}", psu, h, population, 2 * sizes.sum()) for h in np.repeat(range(households), sizes)]
    frame = pd.DataFrame(rows, columns=["stratum", "psu", "household", "psus", "households"])
    n = len(frame)
    frame = frame.assign(
        id=[f"u{k}" for k in range(n)],
        w=rng.uniform(2, 9, n) * (rng.random(n) > 0.05),
        y=rng.normal(1e4, 1, n),
        x=rng.uniform(1, 2, n),
        cell=rng.integers(0, CELLS - 1, n),
        group=rng.choice(["a", "b", "c", " ", None], n),
        inside=(rng.random(n) > 0.2) & (frame["stratum"] != "s5"),
        sure=1 * ((frame["stratum"] == "s4") & (frame["psu"] == 0)),
        units=400.0,
        alone=np.where(np.arange(n) == 7, "apart", frame["stratum"]),
    )
    psu = frame.groupby(["stratum", "psu"]).ngroup()
    factors = rng.uniform(-0.1, 2, (psu.max() + 1, 4))[psu]
    frame = frame.assign(
        **{f"r{k}": frame["w"] * factors[:, k % 4] for k in range(6)},
        equal=3.0 + frame["stratum"].str[1].astype(int),
        by_psu=2.0 + psu % 4,
        within=frame["psus"] * frame["x"],
        near=9 + frame["x"],
        half=psu % 2,
        f1=factors[:, 0],
        f2=frame["x"],
        base=frame["w"] * frame["x"],
    )
    return frame.sample(frac=1, random_state=1).reset_index(drop=True) if scattered else frame


def arguments(sample):
    rows = np.flatnonzero(sample.frame["inside"] & (sample.weight > 0))
    frame, weight = sample.frame.take(rows), sample.weight[rows]
    y, x, cells = frame["y"].to_numpy(), frame["x"].to_numpy(), Cells(frame["cell"].to_numpy(), CELLS)
    basis = np.sqrt(weight / sample.weighting.total)[:, np.newaxis] * np.column_stack([np.ones(len(x)), x - 1.5])
    return rows, {
        "totals": ("of_totals", np.column_stack([weight * y, weight * x])),
        "coefficients": ("of_coefficients", basis, np.sqrt(weight) * (y - 1e4)),
        "cell totals": ("of_cells", cells, weight * x),
        "means": ("of_cell_ratios", cells, weight * y, weight),
        "shares": ("of_cell_ratios", cells, weight * (x > 1.5), weight),
        "constants": ("of_cell_ratios", cells, weight, weight),
        "cell degrees": ("cell_degrees", cells),
        "degrees": ("degrees_of_freedom",),
    }


def tallied(excerpt):
    rows, asked = arguments(excerpt)
    tallies = excerpt.tallies(rows)
    found = {key: getattr(tallies, method)(*given) for key, (method, *given) in asked.items()}
    return found | {"psus": tallies.psus(asked["means"][1])}


def assert_same_variances(design, frame, rows, folder):
    memory, sample = bind(design, frame), bind_partitions(design, split(frame, rows, folder), 10)
    (units, asked), tallies = arguments(memory), sample.gather(tallied, "tallying")
    estimator, variances = memory.estimator.restrict(units), sample.variances
    for key, (method, *given) in asked.items():
        found, wanted = getattr(variances, method)(tallies[key]), getattr(estimator, method)(*given)
        if key == "coefficients":
            found, wanted = found.matrix, wanted.matrix
        np.testing.assert_allclose(found, wanted, rtol=1e-9, err_msg=key)
    shares = estimator.of_cell_ratios(*asked["shares"][1:])
    logits = estimator.of_cell_logits(*asked["shares"][1:], shares)
    np.testing.assert_allclose(variances.of_cell_logits(tallies["shares"], shares), logits, rtol=1e-9)
    assert variances.psus(tallies["psus"]).tolist() == Part(None, asked["means"][1], units, memory).psus.tolist()
    assert sample.describe() == memory.describe()


CLUSTERED = {"weight": "w", "strata": "stratum", "psu": "psu", "lonely_psu": "adjust"}
TWO_STAGES = CLUSTERED | {"psu": ["psu", "household"], "fpc": ["psus", "households"]}
DESIGNS = {
    "unweighted": {},
    "units in strata": {"weight": "w", "strata": "alone", "fpc": "units", "lonely_psu": "adjust"},
    "with replacement": CLUSTERED | {"psu": ["psu", "household"]},
    "weights from the fpc": TWO_STAGES | {"weight": None},
    "units as the last stage": TWO_STAGES | {"psu": ["psu", "id"], "unit_id": "id"},
    "certainty": CLUSTERED | {"psu": ["psu", "household", "id"], "certainty": "sure"},
    "model-based": CLUSTERED | {"lonely_psu": "fail", "variance": "model"},
    **{option: TWO_STAGES | {"lonely_psu": option} for option in ("remove", "certainty", "adjust", "average")},
    "replicate weights": {"weight": "w", "replicates": {"method": "sdr", "columns": r"r\d"}},
    "replicate factors": {
        "weight": "w",
        "replicates": {"method": "jkn", "columns": ["f1", "f2"], "combined": False, "rscales": 0.5, "center": "mean"},
    },
    "jackknife": CLUSTERED | {"fpc": "psus", "replicates": {"method": "jackknife"}},
    "jackknife of units": {"weight": "w", "strata": "alone", "lonely_psu": "average", "replicates": {"method": "jkn"}},
    "Fay": CLUSTERED | {"psu": "half", "replicates": {"method": "fay", "rho": 0.3}},
    "bootstrap": CLUSTERED | {"replicates": {"method": "bootstrap", "count": 20, "seed": 4}},
    "calibrated units": {"weight": "w", "strata": "stratum", "calibration": "C(cell):x + alone"},
    "calibrated stages": TWO_STAGES | {"calibration": "stratum + I(x > 1.2):C(half)", "base_weight": "base"},
    "calibrated, average": CLUSTERED | {"calibration": "near", "lonely_psu": "average"},
}
SCHEMES = {
    "srs": {"weight": "equal", "strata": "alone", "lonely_psu": "adjust"},
    "hajek": {"weight": "w", "strata": "alone", "certainty": "sure", "lonely_psu": "adjust"},
    "hajek, stated": CLUSTERED | {"sampling": "hajek"},
    "poisson": {"weight": "w", "sampling": "poisson"},
    "midzuno": {"weight": "near", "sampling": "midzuno", "population_size": 1_100},
    "one stage": CLUSTERED | {"weight": "by_psu"},
    "two stages": CLUSTERED | {"weight": "within", "fpc": "psus"},
}
DESIGNS |= {name: settings | {"variance": "horvitz_thompson"} for name, settings in SCHEMES.items()}


IN_ORDER = ["adjust", "average", "units as the last stage", "certainty", "calibrated stages", "one stage", "two stages"]


@pytest.mark.parametrize(("name", "scattered"), [*product(DESIGNS, [True]), *product(IN_ORDER, [False])])
def test_variances_are_those_in_memory(name, scattered, tmp_path):
    assert_same_variances(Design(**DESIGNS[name]), survey(scattered=scattered), 37, tmp_path)


@pytest.mark.parametrize("name", ["calibrated stages", "two stages", "bootstrap", "replicate weights"])
def test_a_partition_may_have_one_row(name, tmp_path):
    assert_same_variances(Design(**DESIGNS[name]), survey(scattered=False).iloc[4:26], 1, tmp_path)


def one_unit_a_cell(excerpt):
    cells = Cells(excerpt.positions, excerpt.size)
    return excerpt.tallies().of_cell_ratios(cells, excerpt.weight * excerpt.frame["y"].to_numpy(), excerpt.weight)


@pytest.mark.parametrize("name", ["units in strata", "hajek"])
def test_the_mean_of_one_unit_has_no_variance(name, tmp_path):
    sample = bind_partitions(Design(**DESIGNS[name]), split(survey(scattered=True), 37, tmp_path), 0)
    assert not sample.variances.of_cell_ratios(sample.gather(one_unit_a_cell, "tallying")).any()


def refitted(excerpt):
    rows, asked = arguments(excerpt)
    return excerpt.tallies(rows).ratios(slice(None)) @ asked["totals"][1]


@pytest.mark.parametrize("name", ["replicate weights", "jackknife", "bootstrap"])
def test_a_task_has_the_replicates_for_refitting(name, tmp_path):
    design, frame = Design(**DESIGNS[name]), survey(scattered=True)
    memory, sample = bind(design, frame), bind_partitions(design, split(frame, 50, tmp_path), 0)
    (rows, asked), changes = arguments(memory), sample.gather(refitted, "refitting")
    wanted = memory.estimator.restrict(rows).of_refits(lambda ratios: [ratios @ asked["totals"][1]] * 2, len(rows))
    np.testing.assert_allclose(sample.variances.of_refits(changes, changes).matrix, wanted.matrix, rtol=1e-9)


def joint_tallies(pairs, excerpt):
    rows, asked = arguments(excerpt)
    cells, values = asked["cell totals"][1:]
    return pairs.tally(excerpt, rows, values, cells), pairs.tally(excerpt, rows, asked["totals"][1])


def joint_products(pairs, by_cell, whole, excerpt):
    rows, asked = arguments(excerpt)
    cells, values = asked["cell totals"][1:]
    products = (
        pairs.times_within(excerpt, rows, values, cells, by_cell),
        pairs.times(excerpt, rows, asked["totals"][1], whole),
    )
    table = pd.DataFrame(np.column_stack(products), excerpt.positions[rows])
    return [table], pairs.extremes(excerpt, rows, values, cells, by_cell)


@pytest.mark.parametrize("name", SCHEMES)
def test_joint_probabilities_multiply_values_in_two_passes(name, tmp_path):
    design, frame = Design(**SCHEMES[name]), survey(scattered=False)
    memory, sample = bind(design, frame), bind_partitions(design, split(frame, 37, tmp_path), 30)
    work = partial(
        joint_products,
        sample.pairs,
        *map(sample.pairs.settled, sample.gather(partial(joint_tallies, sample.pairs), "adding")),
    )
    (rows, asked), (tables, extremes) = arguments(memory), sample.gather(work, "multiplying")
    (cells, values), joint = asked["cell totals"][1:], memory.joint.restrict(rows)
    wanted = pd.DataFrame(np.column_stack([joint.times_within(cells, values), joint.times(asked["totals"][1])]), rows)
    np.testing.assert_allclose(pd.concat(tables), wanted, rtol=1e-9, atol=1e-9)
    (taken,), _ = work(sample)
    np.testing.assert_allclose(taken, wanted.loc[taken.index], rtol=1e-9, atol=1e-9)
    in_cells = np.zeros((len(frame), CELLS))
    in_cells[rows, cells.of] = values
    biases = memory.joint.times(in_cells)[memory.weight > 0]
    np.testing.assert_allclose([extremes.least, extremes.greatest], [biases.min(axis=0), biases.max(axis=0)], atol=1e-9)


def test_scattered_clusters_too_many_for_the_driver_are_shuffled(tmp_path, monkeypatch):
    monkeypatch.setattr(piles, "MOST_HELD", 20)
    monkeypatch.setattr(shelf, "MOST_SENT", 2)
    design, frame = Design(**TWO_STAGES), survey(scattered=True)
    sample, memory = bind_partitions(design, split(frame, 40, tmp_path), 0), bind(design, frame)
    tally = sample.gather(tallied, "tallying")["means"]
    assert all(stage.clusters.left and sum(map(len, stage.clusters.held)) <= 10 for stage in tally.sums)
    units, asked = arguments(memory)
    wanted = memory.estimator.restrict(units).of_cell_ratios(*asked["means"][1:])
    np.testing.assert_allclose(sample.variances.of_cell_ratios(tally), wanted, rtol=1e-9)


def by_row(sample):
    columns = {"id": sample.unit_ids, "stratum": sample.stratum, "psu": sample.psu, "weight": sample.weight}
    columns |= {"certain": sample.certain, "cell": sample.cells(("group", "cell"))[0]}
    return [pd.DataFrame(columns, index=sample.positions)]


@pytest.mark.parametrize("unit_id", [None, "id"])
def test_excerpts_have_the_numbers_of_the_whole_file(unit_id, tmp_path):
    design, frame = Design(**CLUSTERED, fpc="psus", unit_id=unit_id), survey(scattered=True)
    sample, memory = bind_partitions(design, split(frame, 13, tmp_path), 20), bind(design, frame)
    (wanted,) = by_row(memory)
    assert sample.levels(("group", "cell"))[0][COUNT].sum() == len(frame)
    assert sample.cells(("group", "cell"))[1] == memory.cells(("group", "cell"))[1]
    pd.testing.assert_frame_equal(pd.concat(sample.gather(by_row, "listing")), wanted)
    held, places = sample.holding(rows := np.array([70, 3, 70, 41]))
    pd.testing.assert_frame_equal(by_row(held)[0].iloc[places], wanted.iloc[rows])
    assert sample.psu_names(memory.psu[rows]) == memory.psu_labels(rows)
    weighted = np.flatnonzero(memory.weight > 0)
    assert set(sample.positions) == set(weighted[np.argsort(id_hashes(memory.unit_ids)[weighted])[:21]])


def regrouped(row, excerpt):
    return replace(
        excerpt, frame=excerpt.frame.assign(group=excerpt.frame["group"].mask(excerpt.positions == row, "A"))
    )


def test_a_change_reaches_every_excerpt_and_its_levels_are_found_again(tmp_path):
    sample = bind_partitions(Design(weight="w"), split(survey(scattered=False), 30, tmp_path), 5)
    sample.levels(("group",))
    changed = sample.changed(partial(regrouped, 44), ["group"])
    assert changed.holding(np.array([44]))[0].cells(("group",)) == ([0], ["A", "a", "b", "c"])
    assert changed.gather(lambda excerpt: int((excerpt.cells(("group",))[0] == 0).sum()), "counting") == 1
    assert sample.cells(("group",))[1] == ["a", "b", "c"]


def test_a_part_never_passes_for_the_whole(tmp_path):
    sample = bind_partitions(Design(weight="w"), split(survey(scattered=False), 30, tmp_path), 5)
    with pytest.raises(TypeError, match="only a part"):
        sample.estimator.restrict(np.arange(3)).of_totals(np.ones((3, 1)))


def test_replicate_weights_are_read_once_for_estimates_and_still_checked(tmp_path):
    frame, loaded = survey(scattered=False).assign(r2=1e3), []
    file = split(frame, 40, tmp_path)

    def noting(load, columns):
        loaded.append(columns is None or "r2" in columns)
        return load(columns)

    partitions = [replace(own, load=partial(noting, own.load)) for own in file.partitions]
    with on_threads(1) as runner:
        sample = bind_partitions(
            Design(**DESIGNS["replicate weights"]), replace(file, partitions=partitions, runner=runner), 0
        )
        with pytest.raises(InputError, match="r2 is far from the main weight"):
            sample.variances.of_cell_ratios(sample.gather(tallied, "tallying")["means"])
    assert sum(loaded) == 1 + len(partitions)  # The first partition also gives the header.


def test_doubts_and_control_totals_are_those_in_memory(tmp_path):
    design, frame = Design(**CLUSTERED | {"psu": None}, fpc="units"), survey(scattered=True)
    totals = {("group", "half"): {"A/0": 50.0, "z/1": 9.0}, (): {"the file": 900.0}}
    controls = [Control(by=by, totals=own, tolerance=0.01) for by, own in totals.items()]

    def told(sample):
        found = controls_detector.detect(sample, controls)
        return doubts(sample, has_totals=True), [(finding.sentence, finding.cell) for finding in found]

    wanted = told(bind(design, frame))
    assert told(bind_partitions(design, split(frame, 11, tmp_path), 5)) == wanted
    assert list(map(len, wanted)) == [1, 2]


REFUSED = {
    "a lonely PSU": (CLUSTERED | {"lonely_psu": "fail"}, {}),
    "a lonely household": (
        TWO_STAGES | {"strata": None, "psu": ["stratum", "psu"], "fpc": "units", "lonely_psu": "fail"},
        {},
    ),
    "an fpc that varies": (CLUSTERED | {"fpc": "households"}, {"households": lambda f: f["households"] + 9}),
    "too small an fpc": (CLUSTERED | {"fpc": "psus"}, {"psus": 3}),
    "a flag that varies": (CLUSTERED | {"certainty": "sure"}, {"sure": lambda f: 1 * (f["x"] > 1.9)}),
    "no weight": (CLUSTERED, {"w": 0.0}),
    "a negative weight": (CLUSTERED, {"w": lambda f: f["x"] - 1.3}),
    "factors taken for weights": (DESIGNS["replicate weights"], {f"r{k}": 1.0 for k in range(6)}),
    "a blank replicate weight": (DESIGNS["replicate weights"], {"r3": lambda f: f["r3"].mask(f["x"] > 1.7)}),
    "half-samples of many": (CLUSTERED | {"replicates": {"method": "brr"}}, {}),
    "a blank calibration variable": ({"weight": "w", "calibration": "group"}, {}),
    "words among numbers": (
        {"weight": "w", "calibration": "y"},
        {"y": lambda f: f["y"].astype(str).mask(f["x"] > 1.9, "?")},
    ),
    "simple random sampling": ({"weight": "w", "sampling": "srs"}, {}),
    "PSUs of unknown probability": (CLUSTERED | {"variance": "horvitz_thompson"}, {}),
    "a column that is not there": (CLUSTERED | {"fpc": "pus"}, {}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_are_those_in_memory(name, tmp_path):
    settings, columns = REFUSED[name]
    design, frame = Design(**settings), survey(scattered=True).assign(**columns)
    with pytest.raises(InputError) as wanted:
        bind(design, frame)
    with pytest.raises(InputError) as found:
        bind_partitions(design, split(frame, 40, tmp_path), 10, unchecked_domains=[None])
    assert found.value.problems == wanted.value.problems
