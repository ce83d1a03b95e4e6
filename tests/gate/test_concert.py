"""Changes that no single unit would be blamed for, and what a panel's past may and may not excuse."""

import numpy as np
import pytest

from builders import Series, changed, diagnose, failing_rows, findings, firms
from survdiag import GateRules
from survdiag.gate.measures.concert import in_concert, tail_share
from survdiag.gate.measures.pairs import Pair
from survdiag.gate.measures.steps import movement_of


def test_a_tax_added_in_a_third_of_a_steady_panel_blocks_and_lists_them(panel):
    def steady(year):
        return firms().assign(y=lambda d: (d.y * np.random.default_rng(year).lognormal(0, 0.03, len(d))).round())

    panel.release("y0", steady(0))
    panel.release("y1", steady(1))
    run = panel.gate("y2", changed(steady(2), range(0, 600, 3), y=lambda v: v * 1.25))
    assert (run.verdict, "rose in concert" in run.summary["headline"]) == ("fail", True)
    assert {0, 3, 6} <= failing_rows(run)
    assert np.mean([row % 3 == 0 for row in failing_rows(run)]) > 0.9


def in_step(year):
    """Firms whose sales move a lot, and whose staff move with them."""
    swing = np.random.default_rng([7, year]).lognormal(0, 0.35, 600)
    return firms(year=year).assign(y=lambda d: (d.y * swing).round(), x=lambda d: d.x * swing)


def test_another_columns_change_exposes_a_fall_that_it_does_not_share(panel):
    panel.release("y0", in_step(0))
    rows = range(0, 60, 4)
    run = panel.gate("y1", changed(in_step(1), rows, y=lambda v: v / 2.2))
    assert (run.verdict, 0 in failing_rows(run)) == ("fail", True)
    assert np.mean([row in rows for row in failing_rows(run)]) > 0.8
    assert panel.gate("y1", changed(in_step(1), rows, y=lambda v: v / 2.2, x=lambda v: v / 2.2)).verdict != "fail"


def test_an_error_in_one_column_is_not_laid_on_the_column_that_it_predicts(panel):
    panel.release("y0", in_step(0))
    run = panel.gate("y1", changed(in_step(1), range(0, 600, 20), x=lambda v: v * 100))
    assert set(run.flagged.query("severity == 'fail'")["driver"]) == {"x"}


def test_the_tail_share_follows_a_known_tail_beyond_the_last_value_seen():
    rng, surprise = np.random.default_rng(0), np.array([2.0, 5.0, 20.0])
    rates = [tail_share(surprise, rng.choice([-1, 1], 500) * (1 + rng.pareto(3, 500))) for _ in range(200)]
    ratio = np.mean(rates, axis=0) / (surprise**-3 / 2)
    assert ((ratio > 0.9) & (ratio < [1.2, 1.6, 4])).all()


@pytest.mark.parametrize("rows", [range(10), range(20, 40)], ids=["the top ten", "the lower half"])
def test_gross_errors_that_undo_the_rank_correlation_are_still_linked_and_listed(rows, panel):
    def states(year):
        return firms(n=40, year=year).assign(y=lambda d: (100 * d.y**0.5).round())

    panel.release("y0", states(0))
    wrong = changed(states(1), rows, y=lambda v: v * (10 if rows[0] else 1 / 12))
    assert wrong.y.corr(states(0).y, method="spearman") < 0.5
    run = panel.gate("y1", wrong)
    assert run.verdict == "fail"
    assert len(rows) - 1 <= len(failing_rows(run)) == len(failing_rows(run) & set(rows))


def test_a_modest_move_in_another_column_does_not_excuse_a_leap(panel):
    panel.release("y0", firms())
    run = panel.gate("y1", changed(firms(year=1), [0, 1, 2], y=lambda v: v / 12, x=lambda v: v * 1.7))
    assert (run.verdict, failing_rows(run)) == ("fail", {0, 1, 2})


def published(series, cli, waves):
    """Release some waves in order. Those that block are accepted."""
    for year, frame in enumerate(waves):
        if (run := series.gate(f"y{year}", frame)).verdict == "fail":
            cli("review", "accept", run.folder, "--all", "--reason", "As published")
            series.release(f"y{year}", frame)
    return series


def grants(year):
    """In each year another two of the large units get a grant of seven times their usual amount."""
    return changed(firms(year=year), [10 + year, 20 + year], y=lambda v: v * 7)


def test_spikes_and_their_returns_do_not_make_a_tenfold_change_look_steady(tmp_path, cli):
    panel = published(Series(tmp_path, "y ~ 1", ""), cli, map(grants, range(3)))
    run = panel.gate("y3", changed(grants(3), 5, y=lambda v: v * 10))
    assert (run.verdict, 5 in failing_rows(run)) == ("fail", True)


@pytest.mark.parametrize("year", [2, 3])
def test_one_accepted_spike_and_its_return_excuse_nothing(year, panel, cli):
    published(panel, cli, [firms(), changed(firms(year=1), 3, y=lambda v: v * 10), firms(year=2)][:year])
    run = panel.gate("next", changed(firms(year=year), [1, 2], y=lambda v: v * 10))
    assert (run.verdict, failing_rows(run)) == ("fail", {1, 2})


def test_one_accepted_concert_does_not_blind_the_test(panel, cli):
    published(panel, cli, [firms(), changed(firms(year=1), range(0, 600, 5), y=lambda v: v * 1.6), firms(year=2)])
    run = panel.gate("y3", changed(firms(year=3), range(1, 600, 5), y=lambda v: v * 1.6))
    assert run.verdict == "fail"
    assert np.mean([row % 5 == 1 for row in failing_rows(run)]) > 0.9


def test_promotions_move_a_few_one_way_and_do_not_block(tmp_path):
    rng, panel = np.random.default_rng(0), Series(tmp_path, "y ~ 1", "")
    frame = firms(n=1000).assign(y=rng.lognormal(10, 0.4, 1000))
    panel.release("y0", frame)
    for year in (1, 2, 3):
        promoted = np.where(rng.random(1000) < 0.12, rng.uniform(1.1, 1.3, 1000), 1)
        frame = frame.assign(before=frame.y, y=frame.y * rng.normal(1.02, 0.01, 1000) * promoted)
        assert panel.gate(f"y{year}", frame).verdict != "fail"
        assert diagnose(frame, formula="y ~ 1", rules=GateRules(previous={"y": "before"})).verdict != "fail"


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x"])
@pytest.mark.parametrize("share", [0.3, 0.65])
def test_ids_that_change_hands_in_numbers_do_not_block_and_a_gross_error_among_them_does(share, formula, tmp_path):
    panel, later, rng = Series(tmp_path, formula, ""), firms(year=1), np.random.default_rng(0)
    panel.release("y0", firms())
    handed_on = np.flatnonzero(rng.random(600) < share)
    later.loc[handed_on, "id"] = later.id[rng.permutation(handed_on)].to_numpy()
    assert panel.gate("y1", later).verdict != "fail"
    run = panel.gate("y1", changed(later, 200, y=lambda v: v * 1000))
    assert (run.verdict, failing_rows(run)) == ("fail", {200})


def test_a_calm_past_makes_no_concert_of_a_wave_that_is_turbulent_both_ways(panel, cli):
    published(panel, cli, [firms(year=year) for year in range(3)])
    fallen = changed(firms(year=3), range(4), y=lambda v: v / 2.2)
    assert failing_rows(panel.gate("y3", fallen)) == {0, 1, 2, 3}
    turbulent = panel.gate("y3", changed(fallen, range(5, 600, 5), y=lambda v: v * 5))
    assert not any("fell in concert" in finding["summary"] for finding in findings(turbulent))


def test_the_largest_of_a_volatile_panel_falling_back_are_no_concert():
    def spending(year):
        """Most people's bills are steady, and each year a few others have a large one."""
        rng = np.random.default_rng(year)
        illness = np.where(rng.random(1500) < 0.03, rng.uniform(2, 3.5, 1500), 1)
        return firms(n=1500).assign(y=lambda d: d.y**0.2 * illness * rng.lognormal(0, 0.1, 1500))

    for year in (1, 2, 3):
        (earlier, now), ones = (spending(t).y.to_numpy() for t in (year - 1, year)), np.ones(1500)
        assert (now < earlier / 1.5)[np.argsort(-earlier)[:32]].mean() > 0.5
        assert not in_concert("y", {"y": movement_of(Pair(now, earlier))}, [], ones).any()
