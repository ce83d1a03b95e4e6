"""A design in partitions gives what it gives in memory, which is held to R."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from survdiag import Design, InputError
from survdiag.design.sample import bind, id_hashes
from survdiag.design.variance import Cells
from survdiag.partitioned.design import piles, shelf
from survdiag.partitioned.design.sample import COUNT, bind_partitions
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
}


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("name", DESIGNS)
def test_variances_are_those_in_memory(name, scattered, tmp_path):
    assert_same_variances(Design(**DESIGNS[name]), survey(scattered=scattered), 37, tmp_path)


def test_a_partition_may_have_one_row(tmp_path):
    assert_same_variances(Design(**TWO_STAGES), survey(scattered=False).head(50), 1, tmp_path)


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
