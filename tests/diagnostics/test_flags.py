"""A flag must be rare on clean data under every design, and the list of them short."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import WEIGHTED, people
from support import close, family, load, sample
from survdiag import Design
from survdiag.diagnostics.registry import FAMILIES

DESIGNS = {
    "simple": Design(weight="equal"),
    "strata": Design(weight="by_stratum", strata="stratum"),
    "unequal": Design(weight="w"),
    "Poisson": Design(weight="w", sampling="poisson"),
    "PSUs": Design(weight="equal", psu="psu"),
    "jackknife": Design(weight="equal", strata="stratum", psu="psu", replicates={"method": "jackknife"}),
}


def noise(seed, n=600):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["y", "a", "b"]).assign(psu=np.arange(n) % 30, equal=20.0)
    return frame.assign(stratum=frame.psu // 3, by_stratum=10.0 + frame.psu // 3, w=1 + rng.lognormal(3, 0.6, n))


@pytest.mark.parametrize("design", DESIGNS)
def test_no_cutoff_flags_much_of_pure_noise(design):
    rates = []
    for seed in range(6):
        fit = survdiag.fit("y ~ a + b", noise(seed), DESIGNS[design])
        rates.append({name: marks.mean() for f in FAMILIES for name, marks in family(f.name, fit).flags.items()})
    mean = pd.DataFrame(rates).mean()
    assert (len(mean), list(mean.index[mean > 0.07])) == (26, [])
    assert mean["conditional_bias"] < 0.04


def test_under_clustering_conditional_bias_flags_the_one_shifted_psu():
    frame = noise(0).assign(y=lambda d: d.y + 4 * (d.psu == 7))
    flagged = family("conditional_bias", survdiag.fit("y ~ a", frame, DESIGNS["PSUs"])).flagged
    assert set(frame.psu[flagged]) == {7}


def test_the_local_cutoffs_have_no_pole_in_a_small_sample():
    def cutoff(n):
        fit = survdiag.fit("y ~ a + b + v", sample(0, n))
        return family("local_influence", fit).cutoffs.loc["local_welsch_kuh", "cutoff"]

    cutoffs = np.array([cutoff(n) for n in range(10, 40)])
    assert 4 < cutoffs.min() < cutoffs.max() < 60
    assert (np.abs(np.diff(cutoffs)) < 4).all()
    # Away from the pole, it is the paper's |k (n - k)(n - k - 1)(z^2 - 1) / (n z^2 - (n - k)^2)|.
    close(cutoffs[-1], 4 * 35 * 34 * 8 / (35**2 - 39 * 9))


def test_notes_are_limited_and_counted_and_the_unit_table_keeps_every_flag():
    frame = people(0, 4000)
    short, whole = (
        survdiag.diagnose("y ~ age + height", frame, WEIGHTED, rules=rules)
        for rules in (None, survdiag.GateRules(notes=10**6))
    )
    flagged = short.units.filter(like="flag:").any(axis=1).sum()
    assert (len(short.flagged), len(whole.flagged), whole.notes_left_off) == (200, flagged, 0)
    assert short.notes_left_off == flagged - 200 > 0
    assert list(short.flagged["unit_id"]) == list(whole.flagged["unit_id"][:200])


def test_the_refit_tables_equal_fits_without_each_statistics_units():
    frame, design = load("apistrat"), Design(weight="pw", strata="stype")
    result = survdiag.diagnose("api00 ~ ell + meals", frame, design)
    table = result.families["classical"].tables["refits"].loc["DFBETAS"]
    for name, flag, its_design in (("ols", "ols_dfbetas", None), ("survey", "dfbetas", design)):
        kept = ~result.units[f"flag:{flag}"].to_numpy(dtype=bool)
        refit = survdiag.fit("api00 ~ ell + meals", frame.assign(kept=kept), its_design, domain="kept").coefficients
        assert set(table[f"{name}_deleted"]) == {(~kept).sum()}
        close(table[f"{name}_estimate"], refit["estimate"])
        close(table[f"{name}_std_error"], refit["std_error" if its_design else "model_std_error"])
