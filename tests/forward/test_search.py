import itertools

import numpy as np
import pandas as pd
import pytest

import oracles
import survdiag
from support import close, field, load, sample
from survdiag import Design, InputError
from survdiag.forward import bands, elemental, kernel, start, start_kernel
from survdiag.forward.compilation import compiled
from survdiag.forward.signals import envelope, envelope_curve
from survdiag.forward.start import robust_start

KINDS = [
    "weighted",
    "tied",
    "duplicated",
    "contaminated",
    "rare levels",
    "exact fit",
    "binary",
    "extreme weights",
    "skewed",
]


def problem(kind, n, seed):
    rng, frame, formula = np.random.default_rng(seed), sample(seed, n), "y ~ a + b"
    if kind == "tied":
        frame = frame.round().assign(w=1)
    if kind == "duplicated":
        frame = frame.iloc[rng.integers(n // 6, size=n)].assign(w=frame.w.to_numpy())
    if kind == "contaminated":
        frame.loc[: n // 5, "a"] += 8
        frame.loc[:3, "y"] *= 1e4
        frame.loc[9, "b"] = 1e5
    if kind in ("rare levels", "exact fit", "binary"):
        frame["g"], formula = [*"xyyzzz", *rng.choice(["p", "q"], n - 6)][::-1], formula + " + g"
    if kind == "exact fit":
        frame["y"] = np.where(rng.random(n) < 0.65, 0, frame.y.abs())
    if kind == "binary":
        frame["y"], formula = 1.0 * (frame.y > 0), "y ~ g"
    if kind == "extreme weights":
        frame["w"] = rng.lognormal(2, 3, n)
    if kind == "skewed":
        frame["y"] = frame.b**2 * rng.lognormal(size=n)
    return survdiag.fit(formula, frame, Design(weight="w"))


def hold_to_the_plain_search(fit, start=None):
    search = survdiag.forward_search(fit, start)
    rows, steps = robust_start(fit, 0).rows, search.steps
    subsets, betas, sigma2, deletion = zip(
        *oracles.plain_search(rows.x, rows.y, fit.weight, search.path.start, rows.tolerance), strict=True
    )
    entry, inside = np.zeros(fit.n, dtype=int), set()
    for subset in subsets:
        assert list(np.flatnonzero(search.path.subset(len(subset)))) == list(subset)
        assert steps["left"][len(subset)] == len(inside - set(subset))
        entry[list(set(subset) - inside)], inside = len(subset), set(subset)
    assert list(search.units["entry_step"].dropna()) == list(entry)
    np.testing.assert_allclose(steps.filter(like="coef:"), betas, rtol=1e-8, atol=1e-10)
    np.testing.assert_allclose(steps["sigma2"], sigma2, rtol=1e-8, atol=1e-20)
    defined = np.isfinite(deletion)
    np.testing.assert_allclose(
        steps["min_deletion_residual"][defined], np.array(deletion)[defined], rtol=1e-8, atol=1e-10
    )


@pytest.mark.parametrize(("n", "seed"), [(40, 0), (150, 1), (700, 2)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_gives_the_subsets_of_the_plain_search(kind, n, seed, monkeypatch):
    # Tiny bands make a small sample pass through every level of the scheme, many times over.
    monkeypatch.setattr(start, "MOST_UNCOMPILED", 0)
    monkeypatch.setattr(bands, "_SMALLEST_BAND", 0)
    monkeypatch.setattr(bands, "_BAND_RATIO", 2.5)
    hold_to_the_plain_search(problem(kind, n, seed))


@pytest.mark.parametrize(("n", "seed"), [(40, 0), (150, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_small_file_gets_the_same_start_and_path_without_the_compiler(kind, n, seed):
    fit = problem(kind, n, seed)
    hold_to_the_plain_search(fit)
    rows, draws = robust_start(fit, 0).rows, np.random.default_rng(seed).integers(n, size=(300, 3 * fit.p))
    found = [way.least_median(rows.spread, rows.y, draws, True, rows.tolerance) for way in (elemental, start_kernel)]
    assert (rows.compiled, list(found[0]), len(found[0])) == (False, list(found[1]), fit.p)


def test_the_kernel_with_its_real_bands_and_a_variance_column():
    hold_to_the_plain_search(survdiag.fit("y ~ a + b", sample(3, 2500), Design(weight="w"), variance="v"))


@pytest.mark.parametrize("seed", range(4))
def test_any_start_of_full_rank_is_followed(seed, monkeypatch):
    monkeypatch.setattr(start, "MOST_UNCOMPILED", 0)
    first = np.union1d(np.random.default_rng(seed).choice(150, 20 * seed + 9), [144, 147, 149])
    hold_to_the_plain_search(problem("rare levels", 150, seed), first)


def test_a_long_search_pauses_without_losing_its_place(capsys):
    fit = survdiag.fit("y ~ a + b", sample(0, 60_000), Design(weight="w"))
    search = survdiag.forward_search(fit, progress=True)
    for m in [*range(kernel._PAUSE_EVERY - 5, kernel._PAUSE_EVERY + 60, 4), 41_234, 59_990]:
        inside = search.path.subset(m)
        beta = oracles.wls(fit.x[inside], fit.y[inside], fit.weight[inside])
        close(search.steps.filter(like="coef:").loc[m], beta)
        assert set(np.argsort(np.abs(fit.y - fit.x @ beta))[: m + 1]) == set(np.flatnonzero(search.path.subset(m + 1)))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("name", "formula", "rows"),
    [
        ("hbk", "Y ~ X1 + X2 + X3", range(1, 11)),
        ("wood", "y ~ x1 + x2 + x3 + x4 + x5", [4, 6, 8, 19]),
        ("stars", "log.light ~ log.Te", [11, 20, 30, 34]),
    ],
)
def test_known_outliers_enter_last(name, formula, rows):
    search, expected = survdiag.forward_search(survdiag.fit(formula, load(name))), [str(row) for row in rows]
    assert search.outliers == search.envelope_outliers == expected
    assert set(search.units["first_entry_step"].nlargest(len(expected)).index) == set(expected)


def test_the_hawkins_path_matches_rs_forward_package():
    search = survdiag.forward_search(
        survdiag.fit("y ~ " + " + ".join(f"x{j}" for j in range(1, 9)), pd.read_csv(field("hawkins.csv")))
    )
    expected, steps = load("hawkins_forward_path").set_index("m"), search.steps.loc[86:]
    assert search.breaks == (86, 110, 122)
    close(steps["sigma2"], expected["s2"])
    close(steps["min_deletion_residual"], expected["min_deletion_residual"])
    close(steps.filter(like="coef:"), expected.iloc[:, 2:])


def test_units_that_mask_each_other_are_reported_as_such():
    result = survdiag.diagnose("y ~ x1 + x2 + x3 + x4 + x5", load("wood"))
    assert set(result.masked) >= {"4", "6", "8"}
    assert set(result.masked) <= set(result.search.outliers)


def test_envelopes_have_their_published_values_and_interpolate_closely():
    assert list(envelope(100, np.array([50, 99]), 3, 0.99).round(4)) == [2.3429, 4.2209]
    m = np.arange(30_000, 60_000)
    close(envelope_curve(60_000, m, 5, 0.9999)[::97], envelope(60_000, m[::97], 5, 0.9999), 1e-7)


@pytest.mark.parametrize("spread", [0, 1.5])
def test_normal_samples_seldom_signal_whatever_their_weights_and_a_shifted_group_is_counted(spread):
    def search(seed, shifted):
        rng = np.random.default_rng([seed, 1])
        frame = sample(seed, 300).assign(y=lambda d: d.a + rng.normal(size=300), w=rng.lognormal(3, spread, 300))
        frame.loc[: shifted - 1, "y"] = frame.a + 6
        return survdiag.forward_search(survdiag.fit("y ~ a + b", frame, Design(weight="w")))

    assert sum(bool(search(seed, 0).outliers) for seed in range(60)) <= 3
    assert {str(row) for row in range(1, 21)} <= set(found := search(0, 20).envelope_outliers)
    assert len(found) <= 22


def test_the_signal_divides_by_the_subsets_unweighted_sigma():
    search = survdiag.forward_search(fit := problem("extreme weights", 150, 1))
    for m in (76, 100, 149):
        inside, step = search.path.subset(m), search.steps.loc[m]
        residual, weight = (fit.y - fit.x @ step.filter(like="coef:").to_numpy())[inside], fit.weight[inside]
        ratio = np.average(residual**2, weights=weight) / np.mean(residual**2)
        close(step["signal_residual"], step["min_deletion_residual"] * ratio**0.5)


def test_an_outcome_of_few_values_has_no_outliers():
    frame = sample(0, 300).assign(y=lambda d: 1.0 * (d.index % 9 == 0))
    assert survdiag.forward_search(survdiag.fit("y ~ a", frame)).outliers == []


def test_the_fan_plot_has_atkinsons_scores_for_wool_and_names_the_logarithm():
    options = survdiag.DiagnosticOptions(fan_plot=True)
    result = survdiag.diagnose("y ~ x1 + x2 + x3", pd.read_csv(field("wool.csv")), options=options)
    assert list(result.fan_scores.loc[27].round(3)) == [17.706, 7.493, -0.912, -9.551, -18.558]
    assert result.fan.advice == "The fan plot supports log(y)."


@pytest.mark.parametrize(("power", "back"), [(0, np.exp), (0.5, np.square), (1, np.positive)])
def test_the_weighted_fan_plot_finds_the_power_that_made_the_data(power, back):
    frame = sample(2, 400).assign(y=lambda d: back(4 + 0.8 * d.a + np.random.default_rng(0).normal(0, 0.2, 400)))
    options = survdiag.DiagnosticOptions(fan_plot=True)
    result = survdiag.diagnose("y ~ a", frame, Design(weight="w"), options=options)
    assert (result.fan.power, "fan" in survdiag.figures(result)) == (power, True)
    assert survdiag.diagnose("y ~ a", frame.assign(y=frame.a), options=options).fan_scores is None


def test_a_small_start_is_the_exact_least_median_of_squares():
    fit = survdiag.fit("y ~ a", sample(0, 25))

    def median(pair):
        return np.sort(np.abs(fit.y - fit.x @ np.linalg.solve(fit.x[list(pair)], fit.y[list(pair)])))[13]

    assert tuple(robust_start(fit, 0).subset) == min(itertools.combinations(range(25), 2), key=median)


def test_monitoring_uses_the_design():
    frame = sample(0, 120)
    search = survdiag.forward_search(survdiag.fit("y ~ a + b", frame, Design(weight="w", strata="stratum")))
    fit, inside = search.fit, search.path.subset(119)
    beta, covariance = oracles.sandwich(fit.x, fit.y, fit.weight, frame.stratum, keep=inside)
    close(search.monitored.filter(like="t:").loc[119], beta / covariance.diagonal() ** 0.5)
    (last,) = search.moves.query("m == 120")["unit_id"]
    close(search.monitored.loc[120, "modified_cook"], survdiag.influence(fit).units.loc[last, "modified_cook"])
    close(search.residual_paths.loc[119, last], (fit.y - fit.x @ beta)[~inside][0] / fit.sigma2**0.5)


@pytest.mark.parametrize(
    ("start", "message"), [([0, 0, 1], "distinct"), ([2, 3], "all 3"), ([1, 2, 3, 99], "does not assess")]
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(InputError, match=message):
        survdiag.forward_search(survdiag.fit("y ~ a + b", sample(0)), start)


def test_kernels_compile_where_nothing_can_be_cached():
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert compiled(eval("lambda x: x + 1"))(1) == 2
