"""What must hold of the gate on any data, on seeded samples."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from builders import (
    WEIGHTED,
    Series,
    changed,
    diagnose,
    failing_rows,
    findings,
    firms,
    households,
    listed_rows,
    people,
    table,
)
from prefect_survdiag.flows import run_gate
from support import continued
from survdiag import DiagnosticOptions, Verdict

ERRORS = {
    "zeroed": {"y": 0},
    "negated": {"y": np.negative},
    "coded": {"y": 999},
    "in pounds": {"y": lambda v: v * 2.2046},
    "x7": {"y": lambda v: v * 7},
    "x1000": {"y": lambda v: v * 1000},
    "/100": {"y": lambda v: v / 100},
    "predictor x10": {"height": lambda v: v * 10},
    "predictor coded": {"age": -9},
}


KNOWN_TO_SOFTEN = {
    ("x", 80): "At 9 times, x follows y too loosely to be predicted from it. The surprise slips by 0.1, to just below.",
}


def skewed(seed, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.lognormal(3, 1, n), "g": rng.choice(list("abc"), n), "w": rng.lognormal(3, 0.6, n)})
    return frame.assign(y=(frame.x + 20) * rng.lognormal(0, 1.1, n), id=range(n))


@pytest.mark.parametrize("share", [0.03, 0.2, 0.45])
@pytest.mark.parametrize("error", [name for name in ERRORS if name not in ("zeroed", "in pounds", "x7")])
def test_the_list_holds_the_wrong_units_and_never_their_complement(error, share):
    wrong = np.random.default_rng(1).permutation(1000)[: round(1000 * share)]
    result = diagnose(changed(people(), wrong, **ERRORS[error]))
    assert result.verdict == "fail"
    assert failing_rows(result) <= set(wrong)
    assert len(failing_rows(result)) >= len(wrong) * (1 if share < 0.25 else 0.8)


@pytest.mark.parametrize("share", [0.55, 0.9])
def test_a_code_in_most_rows_lists_the_rows_that_hold_it(share):
    wrong = np.random.default_rng(1).permutation(1000)[: round(1000 * share)]
    result = diagnose(changed(people(), wrong, y=99_999_999))
    assert (result.verdict, failing_rows(result)) == ("fail", set(wrong))


@pytest.mark.parametrize("error", ERRORS)
def test_the_diagnostic_families_play_no_part_in_the_verdict(error):
    frame = changed(people(n=400), range(0, 400, 4), **ERRORS[error])
    with_all, with_none = diagnose(frame, options=DiagnosticOptions()), diagnose(frame)
    pd.testing.assert_frame_equal(with_all.findings, with_none.findings)
    assert listed_rows(with_all) == listed_rows(with_none)


@pytest.mark.parametrize(
    "codings",
    [
        ["y ~ x + g", "y ~ center(x) + C(g, contr.treatment('c'))", "y ~ scale(x) + C(g, contr.sum)", "y ~ 0 + g + x"],
        ["y ~ x * g", "y ~ I(x - 50) * C(g, contr.treatment('b'))"],
        ["y ~ x + I(x**2)", "y ~ I(x - 50) + I((x - 50)**2)"],
    ],
    ids=["main effects", "interaction", "square"],
)
def test_recoding_a_model_does_not_change_the_verdict(codings):
    seen = set()
    for seed in range(15):
        frame = changed(skewed(seed, 150), range(seed % 2), y=lambda v: v * 200)
        results = [diagnose(frame, WEIGHTED, formula) for formula in codings]
        assert len({result.verdict for result in results}) == 1, seed
        seen.add(results[0].verdict)
    assert len(seen) > 1


def assert_never_softer(verdicts):
    levels = [Verdict(verdict).level for verdict in verdicts]
    assert levels == sorted(levels), verdicts
    assert verdicts[-1] == "fail"


FACTORS = (1, 2, 4, 8, 10, 14, 30, 100, 1e3, 1e6, 1e12)


@pytest.mark.parametrize("count", [1, 3, 20, 80])
@pytest.mark.parametrize("column", ["y", "x"])
def test_a_larger_error_never_softens_a_first_wave_s_verdict(column, count, request):
    if reason := KNOWN_TO_SOFTEN.get((column, count)):
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    spoilt = (changed(skewed(count), range(count), **{column: lambda v, k=k: v * k}) for k in FACTORS)
    assert_never_softer([diagnose(sample, formula="y ~ x").verdict for sample in spoilt])


def census(year):
    return firms(n=300, year=year).assign(sector=lambda d: [f"s{k % 6}" for k in d.index])


@pytest.fixture(scope="module")
def two_years(tmp_path_factory):
    series = table(tmp_path_factory.mktemp("census"), "statistic = 'total'\nof = ['y', 'x']\nby = 'sector'")
    for year in (0, 1):
        series.release(f"y{year}", census(year))
    return series


@pytest.fixture
def after_two(two_years, tmp_path):
    return continued(two_years, tmp_path)


@pytest.mark.parametrize(
    "rows", [[7], range(3, 300, 40), range(2, 300, 6), range(300)], ids=["unit", "few", "cell", "all"]
)
def test_a_larger_error_never_softens_a_later_wave_s_verdict(rows, after_two):
    spoilt = (changed(census(2), rows, y=lambda v, k=k: v * k) for k in FACTORS[:9])
    assert_never_softer([after_two.gate("y2", wave).verdict for wave in spoilt])


FAULTS = {
    "a unit's sales": lambda d: changed(d, 7, y=lambda v: v * 10),
    "the same unit's staff": lambda d: changed(d, 7, x=lambda v: v * 10),
    "a gross value": lambda d: changed(d, 100, y=1e13),
    "a cell in dozens": lambda d: changed(d, d.sector == "s1", y=lambda v: v * 12),
    "a lost cell": lambda d: d[d.sector != "s3"],
    "blanks": lambda d: changed(d, d.index % 3 == 2, y=np.nan),
}


def test_a_second_fault_never_softens_a_verdict(after_two):
    assert {after_two.gate("y2", spoil(census(2))).verdict for spoil in FAULTS.values()} == {"fail"}
    for one, other in combinations(FAULTS, 2):
        assert after_two.gate("y2", FAULTS[other](FAULTS[one](census(2)))).verdict == "fail", (one, other)


def test_twenty_tables_stay_within_the_budget_of_one(tmp_path):
    def wave(seed):
        amounts = np.random.default_rng(seed).lognormal(7, 1, (20, 300)).round()
        return households(seed, 300).assign(**{f"y{k}": values for k, values in enumerate(amounts)})

    series = table(tmp_path, "statistic = 'mean'\nof = 'y\\d+'\nby = 'b'\n[waves]\nbaseline = 'w0'")
    series.release("w0", wave(0))
    verdicts = [series.gate(f"w{seed}", wave(seed)).verdict for seed in range(1, 13)]
    assert verdicts.count("fail") <= 1
    assert verdicts.count("pass") >= 9
    assert series.gate("next", wave(20).eval("y7 = y7 * 100")).verdict == "fail"


def test_the_same_figure_gets_the_same_verdict_as_a_table_and_as_a_model(tmp_path):
    (tmp_path / "model").mkdir()
    both = table(tmp_path, "statistic = 'mean'\nof = 'y'"), Series(tmp_path / "model", "y ~ 1", "weight = 'w'")
    seen = set()
    for seed, (count, factor) in enumerate([(0, 1), (1, 5), (1, 8), (1, 12), (1, 100), (10, 3), (10, 6), (40, 10)]):
        frame = changed(households(seed, 300), range(0, 7 * count, 7), y=lambda v, k=factor: v * k)
        runs = [run_gate(series.spec, frame, series.spec.parent / str(seed)) for series in both]
        assert (runs[0].verdict, listed_rows(runs[0])) == (runs[1].verdict, listed_rows(runs[1])), seed
        seen.add(runs[0].verdict)
    assert seen >= {"pass", "fail"}


@pytest.mark.parametrize("share", [0.1, 0.4, 0.7])
def test_a_panel_s_list_never_holds_the_units_that_did_not_move(share, after_two):
    wrong = np.random.default_rng(0).permutation(300)[: round(300 * share)]
    run = after_two.gate("y2", changed(census(2), wrong, y=lambda v: v * 100))
    assert run.verdict == "fail"
    assert failing_rows(run) <= set(wrong)


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_the_names_of_columns_change_nothing(seed, tmp_path):
    def outcome(folder, names, shuffle):
        (tmp_path / folder).mkdir()
        series = table(
            tmp_path / folder, "statistic = 'ratio'\nof = '{y}'\nper = '{x}'\nby = '{sector}'".format(**names)
        )
        waves = [census(0), changed(changed(census(1), [7 + seed, 150], y=lambda v: v * 300), [20], x=1e6)]
        for number, wave in enumerate(waves):
            run = series.gate(f"w{number}", wave.sample(frac=1, random_state=shuffle).rename(columns=names))
        blamed = run.flagged.query("above_cut")
        return (
            run.verdict,
            list(blamed.unit_id),
            blamed.impact.round(6).tolist(),
            [round(f["surprise"], 6) for f in findings(run)],
        )

    plain = outcome("plain", {"y": "y", "x": "x", "sector": "sector"}, 0)
    assert plain == outcome("renamed", {"y": "a_income", "x": "zz", "sector": "Weight"}, seed + 1)
    assert set(plain[1]) == {f"f{7 + seed}", "f150", "f20"}


@pytest.mark.parametrize("factor", [10, 1000, 0.001])
@pytest.mark.parametrize("step", [8, 5, 3])
def test_many_wrong_units_of_a_panel_cannot_hide_in_the_spread_that_they_widen(step, factor, tmp_path):
    series, wrong = table(tmp_path, "statistic = 'total'\nof = 'y'"), range(1, 600, step)
    series.release("y0", firms(step))
    run = series.gate("y1", changed(firms(step, year=1), wrong, y=lambda v: v * factor))
    assert (run.verdict, failing_rows(run)) == ("fail", set(wrong))
