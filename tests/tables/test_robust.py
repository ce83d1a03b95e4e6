"""Robust totals, against the papers' values and the definition of the conditional bias."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from support import close, load
from survdiag import Design, InputError
from survdiag.tables.robust import dominant

STRATIFIED = Design(strata="stype", fpc="fpc", unit_id="snum")


def skewed(seed, n=90):
    """Return firms in two sampled strata and one that is taken whole. Some have no sector, and some no sales."""
    rng, stratum = np.random.default_rng(seed), np.arange(n) % 3
    frame = pd.DataFrame({"stratum": stratum, "size": np.array([900, 150, n // 3])[stratum], "psu": np.arange(n) // 9})
    return frame.assign(
        w=frame["size"] / (n // 3),
        y=rng.lognormal(3, 1.5, n).round(1) * rng.choice([1, 0, np.nan], n, p=[0.85, 0.1, 0.05]),
        region=rng.choice(["a", "b", "c"], n),
        sector=rng.choice(["p", "q", None], n, p=[0.5, 0.4, 0.1]),
    )


def test_the_schools_total_and_threshold_are_the_published_methods():
    result = survdiag.estimate("total", load("apistrat"), STRATIFIED, of="enroll", robust=True)
    close(
        result.table[["estimate", "robust_estimate", "robust_threshold"]], [[3_687_177.52, 3_680_650.4551, 45_010.4946]]
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cells_total_loses_the_midrange_of_the_whole_samples_biases(sign):
    frame = skewed(1).eval(f"y = {sign} * y")
    table = survdiag.estimate(
        "total", frame, Design(strata="stratum", fpc="size"), of="y", by="region", robust=True
    ).table
    for region, line in table.iterrows():
        y = frame.y.fillna(0) * (frame.region == region)
        bias = 30 / 29 * (frame.w - 1) * (y - y.groupby(frame.stratum).transform("mean"))
        close(line["robust_estimate"], line["estimate"] - (bias.min() + bias.max()) / 2)


@pytest.mark.parametrize(
    "keys", [{"fpc": "size"}, {"sampling": "poisson"}, {"sampling": "hajek"}, {"psu": "psu"}], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_cells_add_up_and_the_values_and_the_weights_both_give_them(seed, keys):
    frame, design = skewed(seed), Design(weight="w", strata="stratum", **keys)
    frame["y"] -= 60 * (seed == 2)
    before = frame.copy()
    result = survdiag.estimate("total", frame, design, of="y", by=["region", "sector"], margins=True, robust=True)
    robust, units = result.table["robust_estimate"], result.units.reset_index(drop=True)
    alone = survdiag.estimate("total", frame, design, of="y", robust=True).table["robust_estimate"].item()
    close([robust["(all)", "(all)"], robust[:, "(all)"].drop("(all)").sum()], [alone, alone])
    for weighted in (frame.w * units["winsorised_value"], units["robust_weight"] * frame.y):
        cells = weighted.groupby([frame.region, frame.sector]).sum()
        close(robust[cells.index], cells)
        close(robust["(all)"].drop("(all)"), weighted.groupby(frame.sector).sum())
    assert (units["robust_weight"][frame.w == 1] == 1).all()
    assert seed == 2 or (units["robust_weight"] >= 1).all()
    assert not np.isclose(alone, (frame.w * frame.y).sum())
    pd.testing.assert_frame_equal(frame, before)


def test_a_cell_that_is_taken_whole_never_moves():
    design = Design(strata="stratum", fpc="size")
    table = survdiag.estimate("total", skewed(4), design, of="y", by="stratum", margins=True, robust=True).table
    assert list(table["robust_estimate"] < table["estimate"]) == [True, True, False, True]
    census = survdiag.estimate("total", skewed(4), of="y", robust=True).table
    assert census["robust_estimate"].equals(census["estimate"])


def test_imputations_robust_totals_are_averaged():
    frames = [skewed(5).assign(y=skewed(seed).y.fillna(1), k=seed, id=range(90)) for seed in range(3)]
    keys = {"strata": "stratum", "fpc": "size", "unit_id": "id"}
    result = survdiag.estimate("total", pd.concat(frames), Design(**keys, imputation="k"), of="y", robust=True)
    each = [
        survdiag.estimate("total", own, Design(**keys), of="y", robust=True).table["robust_estimate"] for own in frames
    ]
    close(result.table["robust_estimate"], [np.mean(each)])
    close(result.units["robust_weight"] @ np.mean([own.y for own in frames], axis=0), np.mean(each))


def test_only_accepted_units_that_dominate_are_shown():
    frame = load("apistrat")
    frame.loc[frame.snum == 1622, "enroll"] *= 100
    keys = {"of": "enroll", "by": "stype"}
    found = dominant(survdiag.estimate("total", frame, STRATIFIED, **keys), lambda column: {"1622", "2077"})
    table = survdiag.estimate("total", frame, STRATIFIED, robust=True, **keys).table
    (kind,) = frame.stype[frame.snum == 1622]
    assert found[["unit_id", "figure"]].to_numpy().tolist() == [["1622", f"the total of enroll where stype is {kind}"]]
    close(found[["estimate", "robust_estimate"]], table.loc[[kind], ["estimate", "robust_estimate"]])


def test_what_has_no_robust_total_is_refused():
    with pytest.raises(InputError, match="robust goes with a total"):
        survdiag.estimate("mean", skewed(0), of="y", robust=True)
    with pytest.raises(InputError, match=r"needs joint inclusion probabilities\. Some weights are below 1"):
        survdiag.estimate("total", skewed(0).eval("w = w / 10"), Design(weight="w"), of="y", robust=True)
