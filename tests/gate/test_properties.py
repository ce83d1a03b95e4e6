"""What must hold of the gate on any data, on seeded samples."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import WEIGHTED, changed, diagnose, listed_rows, people
from survdiag import DiagnosticOptions

SHARES = (0.002, 0.01, 0.04, 0.06, 0.12, 0.24, 0.27, 0.4, 0.5)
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


def skewed(seed, n=300):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.lognormal(3, 1, n), "g": rng.choice(list("abc"), n), "w": rng.lognormal(3, 0.6, n)})
    return frame.assign(y=(frame.x + 20) * rng.lognormal(0, 1.1, n), id=range(n))


def assert_never_silent_again(verdicts):
    noticed = [verdict != "pass" for verdict in verdicts]
    assert noticed == sorted(noticed), verdicts
    assert noticed[-1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("error", ERRORS)
def test_the_same_error_in_more_units_never_passes_where_fewer_did_not(error, seed):
    frame = people(seed)
    order = np.random.default_rng(seed).permutation(1000)
    spoilt = (changed(frame, order[: round(1000 * share)], **ERRORS[error]) for share in SHARES)
    assert_never_silent_again([diagnose(sample).verdict for sample in spoilt])


@pytest.mark.parametrize("count", [1, 3, 20, 80, 140])
@pytest.mark.parametrize("column", ["y", "x"])
def test_a_larger_error_never_passes_where_a_smaller_did_not(column, count):
    frame = skewed(count)
    spoilt = (changed(frame, range(count), **{column: lambda v, k=k: v * 10.0**k}) for k in (2, 3, 4, 6, 9, 12))
    verdicts = [diagnose(sample, formula="y ~ x").verdict for sample in spoilt]
    assert_never_silent_again(verdicts)
    assert verdicts[-1] == "fail"


@pytest.mark.parametrize("seed", range(20))
def test_nothing_excuses_a_value_an_order_of_magnitude_beyond_every_other(seed):
    """Small, mostly zero, very skewed, clustered or nearly a census: each of these has an allowance of its own."""
    rng = np.random.default_rng(seed)
    n, count = rng.choice([12, 40, 400]), rng.choice([1, 2])
    y = rng.lognormal(5, rng.choice([0.2, 1, 2.5]), n) * ((np.arange(n) < 10) | (rng.random(n) < rng.choice([0, 1])))
    y[:count] = y[count:].max() * rng.uniform(12, 10_000) * rng.uniform(1, 1.2, count)
    frame = pd.DataFrame({"y": y, "w": rng.uniform(20, 30, n), "psu": np.arange(n) % 6, "share": 0.95})
    design = [survdiag.Design(weight="w"), survdiag.Design(weight="w", psu="psu"), survdiag.Design(fpc="share")][
        seed % 3
    ]
    result = diagnose(frame, design, "y ~ 1")
    assert result.verdict == "fail"
    assert set(result.flagged["row"][:count] - 1) == set(range(count))


@pytest.mark.parametrize("share", [0.03, 0.2, 0.45])
@pytest.mark.parametrize("error", [name for name in ERRORS if name not in ("zeroed", "in pounds", "x7")])
def test_the_list_holds_the_wrong_units_and_never_their_complement(error, share):
    wrong = np.random.default_rng(1).permutation(1000)[: round(1000 * share)]
    result = diagnose(changed(people(), wrong, **ERRORS[error]))
    assert result.verdict == "fail"
    assert set(result.flagged.query("severity == 'fail'")["row"] - 1) == set(wrong)


@pytest.mark.parametrize("share", [0.55, 0.9])
def test_a_code_in_most_rows_lists_the_rows_that_hold_it(share):
    wrong = np.random.default_rng(1).permutation(1000)[: round(1000 * share)]
    result = diagnose(changed(people(), wrong, y=99_999_999))
    assert (result.verdict, listed_rows(result)) == ("fail", set(wrong))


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
