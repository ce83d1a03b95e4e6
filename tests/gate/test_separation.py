"""The test of separation, on tails whose law is known."""

import numpy as np
import pytest

from survdiag.gate.detectors.separation import recording_step, separations


def clear_groups(values):
    distance = values - np.median(values)
    found = separations(np.sort(distance[distance > 0])[::-1], len(values), recording_step(values))
    return [int((distance >= edge).sum()) for edge, p_value in found if p_value < 0.01]


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.pareto(1.5, 1000),
        lambda rng: rng.lognormal(0, 1.5, 1000),
        lambda rng: rng.poisson(0.3, 1000) * 1.0,
        lambda rng: (rng.random(1000) < 0.03) * 1.0,
        lambda rng: np.minimum(rng.integers(0, 95, 1000), 80) * 1.0,
        lambda rng: (rng.random(1000) < 0.1) * (50 + rng.lognormal(4, 1, 1000)),
    ],
    ids=["power law", "lognormal", "counts", "rare dummy", "top code", "mostly zero"],
)
def test_a_long_or_coarse_tail_is_not_a_group(draw):
    rng = np.random.default_rng(0)
    # The level is 1% for each of two tests, and only a power law is at the null's edge.
    assert sum(bool(clear_groups(draw(rng))) for _ in range(200)) <= 10


def test_groups_behind_groups_are_all_found():
    values = np.random.default_rng(0).normal(size=1000)
    values[:100], values[100:130] = 1e6, 12
    assert clear_groups(values) == [100, 130]


def test_a_large_file_does_not_sweep_honest_units_into_a_group():
    values = np.random.default_rng(0).normal(size=200_000)
    values[:1000] *= 100
    (size,) = clear_groups(values)
    planted = (values[:1000] > 4).sum()
    assert planted <= size < 1.25 * planted


def test_the_top_of_a_file_of_any_length_is_tested_in_memory_of_its_own_size():
    top = np.sort(np.random.default_rng(0).lognormal(size=5000))[::-1]
    top[:3] *= 1e6
    assert [edge for edge, _ in separations(top, 10**13)] == [top[2]]
