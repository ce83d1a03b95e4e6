"""Panels of counts, scales and narrow measurements, and values that the last wave never held."""

import numpy as np
import pytest

from builders import Series, changed, diagnose, failing_rows, firms, households, people

COLUMNS = {
    "a small count": lambda trait, rng: np.minimum(rng.poisson(3 * np.exp(0.8 * trait)), 9),
    "a rare count": lambda trait, rng: rng.poisson(0.3 * np.exp(0.5 * trait)),
    "a scale": lambda trait, rng: np.clip(np.round(3 + trait + rng.normal(0, 0.5, len(trait))), 1, 5),
    "yes or no": lambda trait, rng: trait + rng.normal(0, 0.3, len(trait)) > 0,
    "a narrow measurement": lambda trait, rng: np.round(100 + 3 * trait + rng.normal(0, 10, len(trait)), 1),
    "a few amounts among zeros": lambda trait, rng: np.round((trait > 1) * rng.lognormal(5 + trait, 0.1)),
    "noise": lambda trait, rng: np.round(rng.lognormal(5, 0.7, len(trait))),
}


def wave(kind, year, n=60):
    trait = np.random.default_rng(1).normal(size=n)
    return firms(n=n, year=year).assign(y=1.0 * COLUMNS[kind](trait, np.random.default_rng([year, 7])))


@pytest.mark.parametrize("kind", COLUMNS)
def test_no_kind_of_column_lets_a_past_excuse_a_gross_error(kind, tmp_path):
    panel = Series(tmp_path, "y ~ 1", "", more="[[models]]\nname = 'staff'\nformula = 'x ~ 1'")
    panel.release("y0", wave(kind, 0))
    honest = wave(kind, 1)
    assert panel.gate("y1", honest).verdict != "fail"
    row = honest.y.idxmax()
    for factor in (1000, 30):
        run = panel.gate("y1", changed(honest, row, y=factor * honest.y[row]))
        assert (run.verdict, failing_rows(run)) == ("fail", {row}), factor


def test_a_count_that_passes_the_last_wave_s_highest_by_a_little_is_no_jump(panel):
    panel.release("y0", wave("a small count", 0))
    later = wave("a small count", 1)
    assert panel.gate("y1", changed(later, later.y.idxmax(), y=12)).verdict != "fail"


def incomes(seed, n=2000):
    return households(seed, n).assign(y=np.random.default_rng(seed).lognormal(10, 1, n).round())


@pytest.mark.parametrize(("factor", "share"), [(-1, 0.04), (1e-4, 0.1)], ids=["negative", "tiny"])
def test_a_fresh_sample_s_values_that_the_last_wave_never_held_block(factor, share, tmp_path):
    series = Series(tmp_path, "y ~ 1")
    series.release("y0", incomes(0))
    assert series.gate("y1", incomes(1)).verdict != "fail"
    rows = np.flatnonzero(np.random.default_rng(0).random(2000) < share)
    run = series.gate("y1", changed(incomes(1), rows, y=lambda v: factor * v))
    assert run.verdict == "fail"
    assert len(failing_rows(run) & set(rows)) > 0.9 * max(len(rows), len(failing_rows(run)))


def test_zeros_are_new_to_a_domain_though_the_file_always_had_them(tmp_path):
    def hours(seed):
        frame = households(seed)
        return frame.assign(y=np.where(frame.b == 1, np.random.default_rng(seed).integers(20, 50, len(frame)), 0))

    series = Series(tmp_path, "y ~ 1", more="domain = 'b == 1'")
    series.release("y0", hours(0))
    rows = hours(1).query("b == 1").index[::25]
    run = series.gate("y1", changed(hours(1), rows, y=0))
    assert (run.verdict, "the share of zeros in y rose" in run.summary["headline"]) == ("fail", True)


def test_a_giant_whose_sign_alone_is_wrong_has_no_such_excuse(panel):
    run = panel.gate("y0", changed(firms(), 0, y=-6e6, x=3e4))
    assert (run.verdict, run.flagged["row"].iloc[0] - 1) == ("fail", 0)


def bracketed(top, seed=0):
    """Incomes that are given as the middles of seven brackets, of which the highest holds 3%."""
    frame = people(seed)
    rank = (frame.height + np.random.default_rng([seed, 1]).normal(0, 30, len(frame))).rank(pct=True)
    middles = np.array([2500, 7500, 15_000, 35_000, 75_000, 125_000, top], dtype=float)
    return frame.assign(y=middles[np.digitize(rank, [0.06, 0.25, 0.54, 0.83, 0.935, 0.97])])


def test_the_top_bracket_of_an_income_is_no_error_unless_it_is_far_above_the_next():
    assert "fail" not in [diagnose(bracketed(200_000, seed)).verdict for seed in range(8)]
    wrong = bracketed(2_000_000)
    result = diagnose(wrong)
    assert (result.verdict, failing_rows(result)) == ("fail", set(np.flatnonzero(wrong.y == 2e6)))
