"""Large fits take shorter routes: Cholesky, plain Newton steps, and blocks of rows. The results are the same."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import survdiag
from prefect_survdiag.flows import run_gate
from support import close, sample
from survdiag import arrays
from survdiag.diagnosis import Progress
from survdiag.diagnostics.registry import FAMILIES
from survdiag.regression.least_squares import MANY_ROWS
from survdiag.regression.plain_newton import plain_newton
from survdiag.report.plots.catalogue import charts
from survdiag.store.files import ParquetBlocks

DESIGN = survdiag.Design(weight="w", strata="stratum", psu="psu")
SMALL = 401
COPIES = MANY_ROWS // SMALL + 1


def survey(n=SMALL):
    rng = np.random.default_rng(n)
    frame = sample(1, n).assign(year=rng.integers(2000, 2025, n))
    return frame.assign(
        event=1 * (frame.a + rng.logistic(size=n) > 1), count=rng.poisson(frame.v * np.exp(frame.a / 2))
    )


@pytest.mark.parametrize("terms", ["a + b", "a + year + I(year ** 2)", "a + b + I(a - b)"])
@pytest.mark.parametrize(
    ("outcome", "family", "offset"),
    [("y", "gaussian", None), ("event", "binomial", None), ("count", "poisson", "log(v)")],
)
def test_copies_of_a_sample_within_its_psus_have_its_estimates_and_errors(outcome, family, offset, terms):
    small, large = (
        survdiag.fit(f"{outcome} ~ {terms}", pd.concat([survey()] * copies), DESIGN, family=family, offset=offset)
        for copies in (1, COPIES)
    )
    assert large.terms == small.terms
    close(large.beta, small.beta)
    close(large.std_error, small.std_error)


def test_plain_steps_solve_the_score_equations_and_give_up_on_separation():
    frame = survey(MANY_ROWS)
    fit = survdiag.fit("event ~ a + b", frame, DESIGN, family="binomial")
    eta = plain_newton(fit.x, fit.response, fit.weight, None)
    scores = fit.x * (fit.weight * (frame.event.to_numpy() - 1 / (1 + np.exp(-eta))))[:, np.newaxis]
    assert (np.abs(scores.sum(axis=0)) < 1e-10 * np.abs(scores).sum(axis=0)).all()

    separated = frame.index[frame.event == 0][:300]
    x = np.column_stack([fit.x, frame.index.isin(separated)])
    assert [plain_newton(x, fit.response, fit.weight, start) for start in (None, np.append(fit.beta, 0))] == [None] * 2
    result = survdiag.fit("event ~ a + b + rare", frame.assign(rare=x[:, -1]), DESIGN, family="binomial")
    assert (result.outcomes[0].kind, result.n) == ("separation", MANY_ROWS - 300)


def test_each_block_of_rows_holds_its_own_units_deletions():
    frame = survey(2 * MANY_ROWS)
    far = MANY_ROWS + 7
    frame.loc[far, "b"] = 1e6
    fit = survdiag.fit("y ~ a + b", frame, DESIGN)
    units = survdiag.influence(fit).units
    assert units["leverage"].iloc[far] > 0.9999
    x, root = fit.x, np.sqrt(frame.w.to_numpy())
    for unit in (0, far, len(frame) - 1):
        kept = np.arange(len(frame)) != unit
        without = np.linalg.lstsq((x * root[:, np.newaxis])[kept], (frame.y.to_numpy() * root)[kept])[0]
        np.testing.assert_allclose(fit.beta - units.filter(like="dfbeta:").iloc[unit], without, rtol=1e-9)


def as_if_large(monkeypatch):
    monkeypatch.setattr(arrays, "MOST_CELLS_HELD", 0)
    monkeypatch.setattr(arrays, "_LONG_BLOCK", 37)
    monkeypatch.setattr("survdiag.diagnostics.unit_table._CELLS_AT_ONCE", 0)
    monkeypatch.setattr("survdiag.diagnostics.unit_table._FEWEST_ROWS", 50)


def awkward():
    """One unit is alone in its level, one has a leverage near 1, one is grossly wrong and two are blank."""
    frame = survey(120).assign(level=np.arange(120) % 2, same=20.0)
    frame.loc[3, "level"], frame.loc[50, "b"], frame.loc[7, "y"], frame.loc[[11, 90], "a"] = 2, 1e6, 900, np.nan
    return frame


def imputed():
    """Who is in the domain differs between the imputations."""
    frame = survey(120)
    return pd.concat([frame.assign(k=k, v=frame.v.mask(frame.index % 7 == k, 0.1)) for k in range(2)])


CASES = {
    "strata": ("y ~ a + b + C(level)", awkward(), survdiag.Design(weight="w", strata="stratum"), {}),
    "one stratum": ("y ~ a", awkward(), survdiag.Design(weight="same"), {"variance": "v", "domain": "b > 0.5"}),
    "logistic": ("event ~ a + b", survey(120), DESIGN, {"family": "binomial"}),
    "imputed": ("y ~ a", imputed(), survdiag.Design(weight="w", unit_id="id", imputation="k"), {"domain": "v > 0.2"}),
}


def shown(result):
    tables = {
        "units": result.units,
        "list": result.flagged,
        "fragility": result.fragility,
        "search": result.search.steps,
    }
    for name, family in result.families.items():
        # A level of one unit has no residual, and so a VIF that is rounding error over rounding error.
        tables |= {(name, key): table for key, table in family.tables.items() if not key.startswith("vif")}
        tables[name] = family.cutoffs
    for plot, chart in charts(result):
        dots = [np.concatenate([points.x, points.y]) for panel in chart.panels for points in panel.points]
        tables["plot", plot.name] = pd.DataFrame(np.concatenate([[], *dots]))
    return tables


@pytest.mark.parametrize("case", CASES)
def test_statistics_that_are_not_kept_are_the_same_whole_in_blocks_and_in_any_rows(case, monkeypatch):
    *given, options = CASES[case]
    expected = shown(survdiag.diagnose(*given, **options))
    as_if_large(monkeypatch)
    result = survdiag.diagnose(*given, **options)
    blocks, places, found = list(result.unit_table), np.array([3, 11, 50, 119]), shown(result)
    assert len(blocks) > 1
    assert all(block.dtypes.equals(expected["units"].dtypes) for block in blocks)
    found |= {
        "blocks": pd.concat(blocks),
        "some": result.unit_table.at(places),
        "none": result.unit_table.at(places[:0]),
    }
    expected |= {"blocks": expected["units"], "some": expected["units"].iloc[places], "none": expected["units"][:0]}
    assert found.keys() == expected.keys()
    for name, table in expected.items():
        pd.testing.assert_frame_equal(found[name], table, rtol=1e-8, atol=1e-11, obj=str(name))


@pytest.mark.parametrize("gone", [[0, 1, 2], [3], [7], [50]], ids=["ordinary", "alone", "gross", "far"])
@pytest.mark.parametrize("replicates", [None, "jkn"])
def test_leaving_out_a_few_of_many_units_is_a_refit(gone, replicates, monkeypatch):
    frame = awkward().fillna(0)
    frame.loc[7, "y"], frame.loc[50, "b"] = 1e13 if gone == [7] else 0, 1e6 if gone == [50] else 1
    design = survdiag.Design(weight="w", strata="stratum", psu="psu", replicates=replicates and {"method": replicates})
    fit = survdiag.fit("y ~ a + b + C(level)", frame, design)
    refit = fit.without(np.array(gone))
    as_if_large(monkeypatch)
    rest = fit.without(np.array(gone))
    assert (rest.factorization.estimable == refit.factorization.estimable).all()
    close(rest.beta, refit.beta)
    close(rest.std_error, refit.std_error)
    close([rest.std_error_of(term) for term in range(fit.p)], refit.std_error)


def test_the_families_of_a_large_fit_keep_little_beyond_their_flags(monkeypatch):
    frame, options = survey(MANY_ROWS), survdiag.DiagnosticOptions()
    monkeypatch.setattr(arrays, "MOST_CELLS_HELD", 0)
    progress = Progress.fitted(survdiag.fit("y ~ a + C(year)", frame, survdiag.Design(weight="w")).model)
    tracemalloc.start()
    try:
        # The robust refit would load the compiler, which is not to be counted.
        for family in (family for family in FAMILIES if family.name != "robust"):
            progress = progress.diagnosed(family.name, options, 0)
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    columns = sum(len(family.columns_and_flags(slice(0, 1))) for family in progress.families.values())
    assert columns > 7 * progress.fit.p
    assert kept < 2.5 * progress.fit.x.nbytes


@pytest.mark.parametrize("kept", ["all", "listed"])
def test_a_unit_table_that_is_written_in_blocks_is_stored_the_same(kept, tmp_path, monkeypatch):
    model = "[[models]]\nformula = 'y ~ a + C(level)'\ndomain = 'b > 0.5'"
    (spec := tmp_path / "spec.toml").write_text(f"[design]\nweight = 'w'\n{model}\n[output]\nunits = '{kept}'")

    def stored(name):
        run = run_gate(spec, awkward(), tmp_path / name)
        return pd.read_parquet(run.folder / run.summary["models"][0]["units_file"])

    expected = stored("small")
    as_if_large(monkeypatch)
    assert 0 < expected["rank"].notna().sum() < 120
    pd.testing.assert_frame_equal(stored("large"), expected, rtol=1e-8, atol=1e-11)


def test_a_large_fit_and_its_search_can_be_pickled(monkeypatch):
    as_if_large(monkeypatch)
    search = survdiag.forward_search(survdiag.fit("y ~ a", awkward()))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(search)).steps, search.steps)


def test_a_large_unit_table_travels_as_its_file_and_without_its_fit(monkeypatch):
    as_if_large(monkeypatch)
    result = survdiag.diagnose("y ~ a", awkward())
    arrived = pickle.loads(pickle.dumps(ParquetBlocks(result.unit_table)))
    assert isinstance(arrived, bytes)
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(arrived)), result.units.reset_index(drop=True))
