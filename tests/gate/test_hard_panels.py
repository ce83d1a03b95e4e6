"""Small panels, whose link a few errors could undo, and volatile ones, in which honest units change fourfold."""

import numpy as np
import pytest
from scipy import stats

from builders import Series, changed, failing_rows, findings, firms
from survdiag.gate.measures import pairs
from survdiag.gate.measures.pairs import Pair
from survdiag.gate.measures.steps import Step, movement_of


def provinces(seed, year):
    """Fifteen units that differ little in size, the largest first."""
    rng = np.random.default_rng([seed, year, 1])
    size = 1000 * np.exp(0.6 * stats.norm.ppf(np.arange(15, 0, -1) / 16))
    return firms(seed, 15, year).assign(y=(size * rng.lognormal(0, 0.12, 15)).round(), x=size / 20)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rows", "factor"), [([0, 1, 2], 1e-3), ([0, 1], 0)], ids=["in thousands", "zero"])
def test_errors_in_the_largest_of_a_small_panel_do_not_unlink_it(rows, factor, seed, panel):
    panel.release("y0", provinces(seed, 0))
    assert panel.gate("y1", provinces(seed, 1)).verdict != "fail"
    wrong = changed(provinces(seed, 1), rows, y=lambda v: v * factor)
    assert wrong.y.corr(provinces(seed, 0).y, method="spearman") < 0.5
    run = panel.gate("y1", wrong)
    assert (run.verdict, failing_rows(run)) == ("fail", set(rows))


@pytest.mark.parametrize("n", [12, 30, 100])
def test_unrelated_columns_are_seldom_linked(n):
    rng = np.random.default_rng(n)
    assert sum(Pair(*rng.lognormal(size=(2, n))).plainly_linked for _ in range(400)) <= 8


@pytest.mark.parametrize(
    ("correlation", "trimmed"), [(0, pairs.TRIMMED_BY_CHANCE), (pairs.LEAST_AGREEMENT, pairs.LEAST_TRIMMED)]
)
def test_the_trimmed_limits_are_those_of_normal_columns(correlation, trimmed):
    pearson = 2 * np.sin(np.pi * correlation / 6)
    pair = np.random.default_rng(0).multivariate_normal([0, 0], [[1, pearson], [pearson, 1]], 50_000).T
    moved = np.abs(np.subtract(*stats.rankdata(pair, axis=1)))
    kept = moved <= np.quantile(moved, 1 - pairs.TRIMMED)
    assert stats.spearmanr(*pair[:, kept]).statistic == pytest.approx(trimmed, abs=0.02)


def outbreaks(year):
    """Counts in 40 places. The twelve smallest swing twentyfold, half each way, and the others by a tenth."""
    rng, size = np.random.default_rng(year), np.geomspace(20_000, 10, 40)
    swing = np.where((np.arange(40) >= 28) & (np.arange(40) % 2 == year), 0.05, 1)
    return firms(n=40, year=year).assign(y=np.ceil(size * swing * rng.lognormal(0, 0.1, 40)))


@pytest.mark.parametrize(("row", "factor"), [(4, 10), (0, 0.1), (2, 6)])
def test_the_swings_of_small_units_do_not_excuse_a_large_one(row, factor, panel):
    panel.release("y0", outbreaks(0))
    assert panel.gate("y1", outbreaks(1)).verdict != "fail"
    run = panel.gate("y1", changed(outbreaks(1), row, y=lambda v: v * factor))
    assert (run.verdict, run.flagged["row"].iloc[0] - 1) == ("fail", row)
    assert failing_rows(run) <= {row, *range(28, 40)}


def step_among_wild_units(row, share_of_largest):
    """Give one unit a value, in a panel whose other units often change twentyfold, and return its step."""
    earlier = np.geomspace(1e9, 1, 40)
    now = earlier * np.tile([1 / 20, 20, 1], 14)[:40]
    now[1] = earlier[1]
    now[row] = share_of_largest * earlier[0]
    return movement_of(Pair(now, earlier)).step[row]


def test_a_volatile_panel_vouches_for_no_fourfold_rise():
    assert [step_among_wild_units(5, times) for times in (0.2, 0.9, 5)] == [Step.STEADY, Step.MOVED, Step.JUMPED]


@pytest.mark.parametrize("value", [-1, 0, 0.1], ids=["negative", "zero", "a tenth of the least"])
def test_a_value_below_all_of_the_last_wave_is_a_jump_however_volatile_the_panel(value):
    assert step_among_wild_units(20, value * 1e-9) == Step.JUMPED


def test_reused_ids_do_not_excuse_a_value_below_all_of_the_last_wave(panel):
    later, rng = firms(year=1), np.random.default_rng(0)
    panel.release("y0", firms())
    handed_on = 3 + np.flatnonzero(rng.random(597) < 0.3)
    later.loc[handed_on, "id"] = later.id[rng.permutation(handed_on)].to_numpy()
    run = panel.gate("y1", changed(later, [0, 1, 2], y=0))
    assert (run.verdict, failing_rows(run)) == ("fail", {0, 1, 2})


@pytest.mark.parametrize(("row", "factor", "step"), [(3, 6, Step.JUMPED), (30, 10, Step.MOVED)])
def test_a_leap_in_a_volatile_panel_is_a_jump_if_no_unit_matches_its_effect(row, factor, step):
    earlier = np.geomspace(1e6, 1e3, 40)
    now = earlier * np.tile([1 / 2.5, 1, 2.5], 14)[:40]
    now[row] = factor * earlier[row]
    assert movement_of(Pair(now, earlier)).step[row] == step


@pytest.mark.parametrize("swaps", [1, 2, 3])
def test_values_that_change_places_do_not_make_a_small_panel_look_volatile(swaps, panel):
    panel.release("y0", firms(n=20))
    later = firms(n=20, year=1)
    order = later.y.sort_values(ascending=False).index
    large, small = list(order[:swaps]), list(order[14 : 14 + swaps])
    run = panel.gate("y1", changed(later, large + small, y=later.y[small + large].to_numpy()))
    assert run.verdict == "fail"
    assert {large[0], small[0]} <= failing_rows(run) <= {*large, *small}


def test_a_zero_is_not_unheard_of_because_the_units_that_had_one_have_left():
    def volatile(year):
        return firms(n=60, year=year).assign(y=lambda d: d.y * np.random.default_rng(year).lognormal(0, 0.8, 60))

    earlier, now = volatile(0).y.to_numpy(), changed(volatile(1), 8, y=0).y.to_numpy()
    assert list(np.flatnonzero(Pair(now, earlier).outside)) == [8]
    assert not Pair(now, earlier, departed=np.zeros(1)).outside.any()


def investment(year):
    """Each year another sixth of the firms invest nothing."""
    return changed(firms(year=year), range(3 + year, 600, 6), y=0)


def test_units_that_stop_and_start_are_neither_jumps_nor_reused_ids(tmp_path):
    panel = Series(tmp_path, "y ~ 1", "")
    panel.release("y0", investment(0))
    assert panel.gate("y1", investment(1)).verdict != "fail"
    for rows, factor in (([0, 1, 2], 1e-3), ([0, 1, 2, 5], 0)):
        run = panel.gate("y1", changed(investment(1), rows, y=lambda v, factor=factor: v * factor))
        assert run.verdict == "fail"
        assert set(rows) <= failing_rows(run) <= {*rows, 4}


def test_a_profit_that_passes_near_zero_is_no_jump_and_a_gross_one_is():
    rng, size = np.random.default_rng(0), np.geomspace(1e6, 1e3, 200)
    margin = np.where(np.arange(200) % 8 == 7, -0.1, 0.1)
    earlier, now = size * (margin + rng.normal(0, 0.01, (2, 200)))
    now[1] *= 0.05
    earlier[2] *= 0.05
    now[20] *= 1000
    assert list(np.flatnonzero(movement_of(Pair(now, earlier)).step == Step.JUMPED)) == [20]


@pytest.mark.parametrize("seed", [0, 12])
def test_a_robust_fit_that_settles_on_the_zeros_makes_no_new_group_of_the_other_units(seed, panel):
    def lumpy(year):
        rng, frame = np.random.default_rng([seed, year, 1]), firms(seed, 100, year)
        return frame.assign(y=(frame.y * rng.lognormal(0, 1, 100) * (rng.random(100) > 0.37)).round())

    panel.release("y0", lumpy(0))
    assert not [found for found in findings(panel.gate("y1", lumpy(1))) if "no such group" in found["summary"]]
