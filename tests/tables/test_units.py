"""What each unit does to its cells, against the definitions, and the cells that are degenerate."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import survdiag
from support import close, field, sample
from survdiag import Design, InputError
from survdiag.gate.mixture import Mixture

KEYS = {"total": {}, "mean": {}, "ratio": {"per": "v"}, "quantile": {"q": 0.5}}


@pytest.mark.parametrize("statistic", KEYS)
def test_an_effect_is_the_change_in_the_cell_when_the_unit_is_left_out(statistic):
    frame, design = sample(0, 30), Design(weight="w", unit_id="id")

    def estimate(**more):
        return survdiag.estimate(
            statistic, frame, design, of="b", by="stratum", margins=True, **KEYS[statistic], **more
        )

    whole = estimate()
    for unit, cell in zip(frame.id, frame.stratum.astype(str), strict=True):
        change = whole.table["estimate"] - estimate(domain=f"id != '{unit}'").table["estimate"]
        np.testing.assert_allclose(
            whole.units.loc[unit, ["effect", "effect:(all)"]].astype(float), change[[cell, "(all)"]], atol=1e-9
        )


def test_conditional_bias_has_its_closed_forms():
    frame = sample(1, 30).assign(by_stratum=lambda d: 4.0 + d.stratum)

    def bias(**design):
        return survdiag.estimate("total", frame, Design(**design), of="y").units["conditional_bias"]

    centred = frame.y - frame.groupby("stratum").y.transform("mean")
    close(bias(weight="by_stratum", strata="stratum"), 10 / 9 * (frame.by_stratum - 1) * centred)
    close(bias(weight="w", sampling="poisson"), (frame.w - 1) * frame.y)


def test_the_farm_sample_has_its_known_total_and_biases():
    design = Design(weight="strwt", strata="region", unit_id="unit")
    result = survdiag.estimate("total", pd.read_csv(field("agstrat.csv")), design, of="acres92")
    bias = result.units["conditional_bias"]
    close([*result.table["estimate"], bias.min(), bias.max()], [909_736_035.39, -6_257_301.23, 15_474_805.42])
    assert bias.idxmax() == "282"


def test_degenerate_cells_are_named_and_never_have_an_error_of_zero():
    frame = sample(0, 36).assign(row=["lone"] + ["rest"] * 35, side=lambda d: np.where(d.index < 3, "few", "many"))
    frame.loc[[4, 13], "row"] = "one PSU"
    design = Design(weight="w", strata="stratum", psu="psu")
    table = survdiag.estimate("mean", frame, design, of="y", by=["row", "side"]).table
    assert table["outcome"].to_dict() == {
        ("lone", "few"): "one_unit",
        ("lone", "many"): "empty",
        ("one PSU", "few"): "empty",
        ("one PSU", "many"): "single_psu",
        ("rest", "few"): "",
        ("rest", "many"): "",
    }
    assert list(table["std_error"] > 0) == list(table["std_error"].notna()) == list(table["outcome"] == "")
    ratio = survdiag.estimate("ratio", frame.assign(v=frame.v * (frame.index > 2)), design, of="y", per="v", by="side")
    assert list(ratio.table["outcome"]) == ["zero_denominator", ""]


def test_margins_patterns_and_levels_add_up():
    frame, design = sample(0).assign(sales_a=lambda d: d.b, sales_b=lambda d: d.v), Design(weight="w")
    table = survdiag.estimate("total", frame, design, of="sales_*", by=["stratum", "psu"], margins=True).table
    assert len(table) == 2 * 4 * 4
    close(table.query("stratum == '(all)' and psu == '(all)'")["estimate"], [frame.w @ frame.b, frame.w @ frame.v])
    shares = survdiag.estimate("proportion", frame, design, of="psu", by="stratum").table
    close(shares.groupby("stratum")["estimate"].sum(), [1, 1, 1])
    own = survdiag.estimate("total", frame.rename(columns={"psu": "self"}), design, of="b", by="self", margins=True)
    close(own.table.set_index("self").loc["(all)", "estimate"], frame.w @ frame.b)


@pytest.mark.parametrize(
    ("statistic", "keys", "message"),
    [
        ("meen", {"of": "y"}, "Did you mean 'mean'"),
        ("ratio", {"of": "y"}, "per goes with a ratio"),
        ("quantile", {"of": "y", "q": 50}, "between 0 and 1"),
        ("total", {"of": "z*"}, "matches no column"),
        ("total", {"of": "id"}, "words"),
        ("total", {"of": "y", "by": "stratm"}, "Did you mean 'stratum'"),
    ],
)
def test_a_bad_table_names_its_fault(statistic, keys, message):
    with pytest.raises(InputError, match=message):
        survdiag.estimate(statistic, sample(0), **keys)


def test_the_mixture_is_the_maximum_of_its_likelihood():
    rng = np.random.default_rng(0)
    guess, wide = rng.normal(5, 1, 3000), rng.random(3000) < 0.1
    y = 0.3 + 0.9 * guess + rng.normal(0, 0.2, 3000) * np.where(wide, 5, 1)

    def minus_log_likelihood(point):
        intercept, slope, variance, share, inflation = point
        narrow, broad = (
            stats.norm.pdf(y, intercept + slope * guess, (variance * k) ** 0.5) for k in (1, 1 + inflation)
        )
        return -np.log((1 - share) * narrow + share * broad).sum()

    bounds = [(None, None)] * 2 + [(0.01, 1), (0.01, 0.5), (1, 100)]
    best = optimize.minimize(minus_log_likelihood, [0.3, 0.9, 0.04, 0.1, 24], bounds=bounds, method="Nelder-Mead")
    close(astuple(Mixture.fitted(y, guess)), best.x, 1e-3)
