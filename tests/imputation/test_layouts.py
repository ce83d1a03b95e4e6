"""Both layouts of an imputed file: what is refused, what a unit is, and what `init` makes of them."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import survdiag
from prefect_survdiag.schemas.drafting import draft_spec
from support import close, load
from survdiag import Design, InputError

NESTED = {"weight": "w", "strata": "stratum", "psu": "psu", "unit_id": "unit"}
STACKED = Design(**NESTED, imputation="draw")
MATHS = {"maths": r"PV\d+MATH"}


@pytest.fixture(scope="module")
def stacked():
    return load("made_imputed")


def each(frame):
    return [part.reset_index(drop=True) for _, part in frame.groupby("draw")]


def test_neither_the_layout_nor_the_order_of_rows_changes_an_estimate(stacked):
    wide = each(stacked)[0].drop(columns=["y", "x"])
    for number, part in enumerate(each(stacked), 1):
        wide[f"y{number}"], wide[f"x{number}"] = part.y, part.x
    beside = Design(**NESTED, plausible={"y": r"y\d", "x": ["x1", "x2", "x3"]})
    expected = survdiag.fit("y ~ x", stacked, STACKED).coefficients
    close(survdiag.fit("y ~ x", wide[wide.columns[::-1]], beside).coefficients, expected)
    close(survdiag.fit("y ~ x", stacked.sample(frac=1, random_state=1), STACKED).coefficients, expected)
    assert list(survdiag.estimate("mean", wide, beside, of="y*").table["variable"]) == ["y"]


def test_a_column_that_is_not_imputed_keeps_its_standard_error_and_degrees_of_freedom(stacked):
    found = survdiag.estimate("total", stacked, STACKED, of="count1").table.iloc[0]
    plain = survdiag.estimate("total", each(stacked)[0], Design(**NESTED), of="count1").table.iloc[0]
    close(found[["estimate", "std_error", "n"]], plain[["estimate", "std_error", "n"]])
    assert (found["df"], found["missing_information"]) == (7, 0)


def test_a_census_has_the_imputations_error_alone(stacked):
    design = Design(fpc="size", unit_id="unit", imputation="draw")
    found = survdiag.estimate("total", stacked.assign(size=84), design, of="y").table.iloc[0]
    totals = stacked.groupby("draw").y.sum()
    close(found[["std_error", "df", "missing_information"]], [np.sqrt(4 / 3) * totals.std(), 2, 1])


def test_a_cell_that_only_one_imputation_fills(stacked):
    frame = stacked.copy()
    frame.loc[rows := (frame.draw == 2) & frame.unit.isin([1, 30, 60]), "group"] = "d"
    totals = survdiag.estimate("total", frame, STACKED, of="y", by="group", margins=True).table["estimate"]
    close([totals["d"], totals.drop("(all)").sum()], [(frame.w * frame.y)[rows].sum() / 3, totals["(all)"]])
    mean = survdiag.estimate("mean", frame, STACKED, of="y", by="group").table.loc["d"]
    assert np.isnan(mean["estimate"])
    assert mean["outcome"] == "empty_in_an_imputation"
    shares = survdiag.estimate("proportion", frame, STACKED, of="group").table
    close(shares.loc["d", "estimate"], frame.w[rows].sum() / frame.w.sum())
    assert 0 < shares.loc["d", "ci_lower"] < shares.loc["d", "ci_upper"] < 1
    with pytest.raises(survdiag.NotAssessedError, match=r"Only some imputations can estimate group\[T.d\]"):
        survdiag.fit("y ~ group", frame, STACKED)


def test_groups_are_found_in_each_imputation(stacked):
    options = survdiag.DiagnosticOptions(skip=("forward_search",))
    for label, result in survdiag.diagnose_by("y ~ x", stacked, STACKED, by="group", options=options).items():
        close(
            result.fit.coefficients, survdiag.fit("y ~ x", stacked, STACKED, domain=f"group == '{label}'").coefficients
        )
        assert result.units.index.is_unique


def test_a_unit_is_one_unit_in_the_diagnostics(stacked):
    fit, without = survdiag.fit("y ~ x", stacked, STACKED), survdiag.fit("y ~ x", stacked, STACKED, domain="unit != 7")
    change = fit.coefficients["estimate"] - without.coefficients["estimate"]
    units = survdiag.influence(fit).units
    assert (fit.n, len(units)) == (84, 84)
    close(units.loc["7", ["dfbeta:Intercept", "dfbeta:x"]], change)
    close(survdiag.deletion_effect(fit, ["7"])["std_error_without"], without.coefficients["std_error"])
    close(np.sqrt(fit.covariance.diagonal()), fit.coefficients["std_error"])
    result = survdiag.diagnose("y ~ x", stacked, STACKED)
    assert len(result.units) == len(result.search.units) == 84
    assert all(found.not_applicable or "3 imputations" in found.notes[0] for found in result.families.values())
    means = [survdiag.estimate("mean", stacked, STACKED, of="y", domain=domain) for domain in (None, "unit != 7")]
    close(means[0].units.loc["7", "effect"], (means[0].table["estimate"] - means[1].table["estimate"]).item())


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: f.drop(index=[90, 91]), "uneven: of 84 units, 2 missing from imputation 2"),
        (lambda f: pd.concat([f, f[:1]]), "several rows with one value of draw"),
        (lambda f: f[f.draw == 1], "only one imputation"),
        (lambda f: f.assign(unit=range(len(f))), "no two rows share an id"),
        (lambda f: f.assign(draw=f.draw.mask(f.index == 4)), "the imputation is blank"),
        (lambda f: f.assign(psu=f.psu.mask(f.index == 100, 9)), "'psu': it differs between one unit's imputations"),
        (lambda f: f.assign(y=f.y.mask((f.draw == 1) & (f.unit < 9))), "imputation 1 lacks the values of 8 units"),
        (lambda f: f.assign(y=f.y.mask((f.draw > 1) & (f.unit == 9))), "imputation 2 lacks the values of 1 unit"),
        (lambda f: f.assign(y=f.y.mask(f.index == 200, np.inf)), r"infinite in imputation 3 \(row 201"),
        (lambda f: f.assign(w=f.w.mask(f.index == 200, -1)), r"the weight is negative \(row 201"),
    ],
)
def test_uneven_or_missing_imputations_are_refused(stacked, spoil, cause):
    with pytest.raises(InputError, match=cause):
        survdiag.estimate("mean", spoil(stacked), STACKED, of="y")


def test_a_fault_of_a_model_is_told_by_its_row_in_the_file(stacked):
    with pytest.raises(InputError, match=r"log\(y\) is undefined or infinite in imputation 3 \(row 201"):
        survdiag.fit("log(y) ~ x", stacked.assign(y=stacked.y.abs().mask(stacked.index == 200, -1)), STACKED)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("domain", ["group != 'a'", "x > 42", "group != 'd'"])
def test_it_may_be_imputed_who_is_asked_a_question(stacked, domain):
    frame = stacked.assign(group=stacked.group.mask(stacked.index == 200, "d"))
    asked = frame.assign(y=frame.y.where(frame.eval(domain)))
    expected = survdiag.estimate("mean", frame, STACKED, of="y", domain=domain).figures
    pd.testing.assert_frame_equal(survdiag.estimate("mean", asked, STACKED, of="y").figures, expected)


@pytest.mark.parametrize(
    ("keys", "spoil", "cause"),
    [
        (
            {"plausible": MATHS},
            lambda f: f.assign(PV3MATH=f.PV3MATH.shift()),
            "'PV3MATH': a plausible value is missing",
        ),
        ({"plausible": MATHS | {"reading": r"PV[1-4]READ"}}, None, "uneven: maths has 5 and reading has 4"),
        ({"plausible": MATHS}, lambda f: f.drop(columns="PV3MATH"), "'maths' lack number 3"),
        ({"plausible": {"maths": "PV1MATH"}}, None, "are 1 distinct column"),
        ({"plausible": {"maths": "PV(1"}}, None, "is not valid"),
        ({"plausible": {"x": r"PV\d+MATH"}}, None, "the file has it already"),
        ({"plausible": MATHS, "imputation": "group"}, None, "Both imputation and plausible"),
        ({"imputation": "group"}, None, "need an id that names the unit"),
    ],
)
def test_a_wrong_declaration_is_refused(keys, spoil, cause):
    with pytest.raises(InputError, match=cause):
        survdiag.estimate("mean", (spoil or pd.DataFrame)(load("made_plausible")), Design(**keys), of="maths")


def drafted(frame, folder):
    frame.to_csv(folder / "file.csv", index=False)
    return tomllib.loads(draft_spec(str(folder / "file.csv"), "file.csv"))


@pytest.mark.parametrize("name", ["implicate", ".imp", "_mi_m", "draw"])
def test_init_recognises_stacked_imputations(stacked, tmp_path, name):
    frame = stacked[["unit", "w", "x", "y", "draw"]].rename(columns={"draw": name}).assign(id=range(len(stacked)))
    spec = drafted(frame, tmp_path)
    assert (spec["design"]["imputation"], spec["data"]["unit_id"]) == (name, "unit")


def test_init_takes_no_panel_for_imputations(stacked, tmp_path):
    frame = stacked[["unit", "w", "x", "y", "draw"]]
    moving = frame.assign(x=frame.x + frame.draw, y=frame.y * frame.draw)
    for panel in (frame.rename(columns={"draw": "year"}), moving):
        assert "imputation" not in drafted(panel, tmp_path)["design"]


def test_init_recognises_plausible_values_and_no_battery_of_questions(tmp_path):
    frame = load("made_plausible")
    spec = drafted(frame.assign(**{f"q{k}": frame[f"PV{k}MATH"] for k in range(1, 6)}), tmp_path)
    two_methods = frame[["w", "PV1MATH", "PV2MATH"]].set_axis(["w", "va.imp1", "va.imp2"], axis=1)
    assert "plausible" not in drafted(two_methods, tmp_path)["design"]
    assert spec["design"]["plausible"] == {"math": r"PV\d+MATH", "read": r"PV\d+READ"}
    assert spec["estimates"][0]["of"][:2] == ["math", "read"]
