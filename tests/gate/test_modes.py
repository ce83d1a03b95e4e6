"""A second mode a power of ten from the rest, inside a long tail."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from builders import Series, changed, diagnose, failing_rows, findings
from prefect_survdiag.flows.cli.main import main
from survdiag.gate.measures.tenfold import _TAILS, _long_tail, upper_mode

SHIFT = np.log(10)


def incomes(seed, n=200, spread=0.75):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 7, n)
    y = np.round(20_000 * size**0.7 * rng.lognormal(0, spread, n))
    return pd.DataFrame({"y": y, "size": size, "w": rng.uniform(5, 15, n), "id": seed * n + np.arange(n)})


def tenfold(frame):
    return changed(frame, frame.index[::8], y=lambda v: v * 10)


def modes(result):
    return result.findings.query("check == 'modes' and severity != 'pass'")


def test_the_mode_is_that_of_a_mixture_fitted_to_the_values_themselves():
    logs = np.random.default_rng(0).normal(0, 0.6, 1000) + SHIFT * (np.arange(1000) < 100)

    def parts(centre, spread, share):
        return [p * stats.norm.pdf(logs, centre + at, spread) for p, at in ((1 - share, 0), (share, SHIFT))]

    best = optimize.minimize(lambda b: -np.log(sum(parts(*b))).sum(), [0, 0.6, 0.1], method="Nelder-Mead").x
    lower, upper = parts(*best)
    assert ((logs > upper_mode(logs, 10).edge) != (upper > lower)).sum() <= 5 < (upper > lower).sum()


def test_the_long_tail_is_scipy_s_exponentially_modified_normal():
    distance = np.linspace(-3, 9, 25)
    for tail, below in zip(_TAILS, _long_tail(distance.reshape(1, 1, -1), np.array([[0.8]])), strict=True):
        scale = 0.8 / np.hypot(1, tail)
        law = stats.exponnorm(tail, loc=-scale * tail * np.log(2), scale=scale)
        assert law.std() == pytest.approx(0.8)
        assert below.ravel() == pytest.approx(law.cdf(distance), abs=1e-12)


@pytest.mark.parametrize("spread", [0.3, 0.8, 2.0])
def test_lognormal_amounts_seldom_show_one(spread):
    rng = np.random.default_rng(1)
    assert sum(upper_mode(rng.normal(0, spread, 200), 10) is not None for _ in range(100)) <= 2


@pytest.mark.parametrize("tail", [0.3, 0.6, 1.0])
def test_a_pareto_tail_is_no_distinct_mode(tail):
    rng = np.random.default_rng(2)
    found = [upper_mode(rng.normal(0, 0.4, 1000) + rng.exponential(tail, 1000), 10) for _ in range(30)]
    assert not any(mode.distinct for mode in found if mode)


@pytest.mark.parametrize(("factor", "distinct"), [(10, True), (5, False), (20, False)])
def test_a_mode_at_another_multiple_is_not_distinct(factor, distinct):
    logs = np.random.default_rng(3).normal(0, 0.5, 1000) + np.log(factor) * (np.arange(1000) < 100)
    mode = upper_mode(logs, 10)
    assert bool(mode and mode.distinct) == distinct


def sales(seed, n=1000):
    """Sales follow staff closely, but staff vary so widely that no slip leaves the range of sales."""
    rng = np.random.default_rng(seed)
    staff = np.ceil(rng.lognormal(3, 1.3, n))
    return pd.DataFrame({"y": np.round(90 * staff * rng.lognormal(0, 0.55, n)), "x": staff, "w": 5.0, "id": range(n)})


@pytest.mark.parametrize(("factor", "every"), [(10, 8), (100, 8), (0.1, 5), (0.01, 5)])
def test_a_distinct_mode_of_units_like_the_rest_fails_and_lists_them(factor, every):
    wrong = set(range(0, 1000, every))
    result = diagnose(changed(sales(0), sorted(wrong), y=lambda v: factor * v), formula="y ~ x")
    assert result.verdict == "fail"
    assert len(failing_rows(result) ^ wrong) <= 0.15 * len(wrong)


@pytest.mark.parametrize("factor", [10, 0.1])
def test_of_two_modes_of_like_size_the_smaller_is_listed_and_the_doubt_is_stated(factor):
    wrong = set(np.flatnonzero(np.arange(1000) % 5 < 2))
    result = diagnose(changed(sales(0), sorted(wrong), y=lambda v: factor * v), formula="y ~ x")
    assert len(failing_rows(result) ^ wrong) <= 0.15 * len(wrong)
    assert "the rest may be the wrong ones" in result.headline


def test_a_lower_mode_that_the_last_wave_had_does_not_block_again(tmp_path):
    series = Series(tmp_path, "y ~ x", "weight = 'w'")
    first, second = (changed(sales(seed), np.arange(0, 1000, 6), y=lambda v: v / 10) for seed in (0, 1))
    run = series.gate("first", first)
    assert run.verdict == "fail"
    main(["review", "accept", str(run.folder), "--all", "--reason", "Firms that traded for a month"])
    series.release("first", first)
    assert not findings(series.gate("second", second.assign(id=second.id + 1000)), "modes")


def test_a_mode_with_no_other_answer_is_not_called_like_the_rest():
    frame = sales(0).assign(y=np.random.default_rng(1).lognormal(6, 0.58, 1000).round())
    frame = changed(frame, np.arange(0, 1000, 8), y=lambda v: v / 10)
    with_staff, alone = (diagnose(frame, formula=formula) for formula in ("y ~ x", "y ~ 1"))
    assert "like the rest in their other answers" in with_staff.headline
    assert len(modes(alone)) == 1
    assert "like the rest" not in alone.headline


def test_a_distinct_mode_of_units_with_other_weights_is_another_population():
    frame = changed(sales(0), np.arange(0, 1000, 8), y=lambda v: 10 * v, w=lambda w: w + 0.5)
    frame["w"] += np.random.default_rng(0).uniform(0, 1, 1000)
    assert diagnose(frame, formula="y ~ x").verdict == "warn"


def test_tenfold_values_inside_a_long_tail_mostly_warn_and_no_slip_is_named():
    results = [diagnose(tenfold(incomes(seed)), formula="y ~ size") for seed in range(10)]
    assert sum(len(modes(result)) for result in results) >= 7
    found = pd.concat(map(modes, results))
    assert (set(found["severity"]), set(found["evidence"])) == ({"warn"}, {"plausible"})
    assert not any(len(modes(diagnose(incomes(seed), formula="y ~ size"))) for seed in range(10))


def test_a_factor_that_accounts_for_the_mode_leaves_none():
    frame = tenfold(incomes(0)).assign(kind=lambda d: np.where(d.index % 8, "home", "hostel"))
    assert not len(modes(diagnose(frame, formula="y ~ size + kind")))


def test_a_mode_that_the_last_wave_had_does_not_warn_again(tmp_path):
    series = Series(tmp_path, "y ~ size", "weight = 'w'")
    assert findings(series.release("first", tenfold(incomes(3, 400))))
    assert not findings(series.gate("second", tenfold(incomes(2, 400))), "modes")


def test_a_mode_that_the_last_wave_lacked_fails(tmp_path):
    series = Series(tmp_path, "y ~ size", "weight = 'w'")
    series.release("first", incomes(1, 400))
    run = series.gate("second", tenfold(incomes(2, 400)))
    assert "fail" in {found["severity"] for found in findings(run, "modes")}
    assert np.mean([row % 8 == 0 for row in failing_rows(run)]) > 0.8
