"""The gate on imputed files. A unit is one unit, and an error in any of its imputations is seen."""

import numpy as np
import pandas as pd
import pytest

import survdiag
from builders import changed, diagnose, households, rules, table
from support import close, field

STACKED = survdiag.Design(weight="w", unit_id="id", imputation="k")
BILLS = "statistic = 'mean'\nof = 'y'\nby = 'region'\n"


def imputed(seed, n=800):
    """Return five imputations of some households. A third of the bills are imputed, and a tenth of the codes."""
    frame, rng = households(seed, n), np.random.default_rng(seed)
    bills, codes = rng.random(n) < 0.3, rng.random(n) < 0.1
    return pd.concat(
        [
            frame.assign(
                k=k,
                y=np.where(bills, ((700 + 8 * frame.x) * rng.lognormal(0, 0.22, n)).round(), frame.y),
                b=np.where(codes, 1 + (rng.random(n) < 0.3), frame.b),
            )
            for k in range(1, 6)
        ],
        ignore_index=True,
    )


def side_by_side(frame):
    values = frame.pivot(index="id", columns="k", values="y").add_prefix("PV")
    return frame.query("k == 1").drop(columns=["y", "k"]).join(values, on="id")


def to_check(result):
    return list(result.flagged.query("above_cut")["unit_id"])


@pytest.mark.parametrize("wrong", [[1, 2, 3, 4, 5], [1], [4], [2, 5], [2, 3, 4, 5]])
@pytest.mark.parametrize("column", ["y", "w"])
def test_an_error_in_any_of_a_units_imputations_lists_it_once(wrong, column):
    frame = imputed(1)
    rows = (frame.id == "h1-40") & frame.k.isin(wrong)
    result = diagnose(changed(frame, rows, **{column: lambda v: v * 2000}), STACKED, "y ~ x")
    assert (result.verdict, to_check(result)) == ("fail", ["h1-40"])


def test_an_error_is_seen_in_a_unit_that_only_later_imputations_put_in_the_domain():
    frame = imputed(1)
    rows = frame.id == "h1-40"
    spoilt = changed(frame, rows, y=lambda y: y * 1000, b=np.array([2, 1, 1, 1, 1]))
    result = diagnose(spoilt, STACKED, "y ~ x", domain="b == 1")
    assert (result.verdict, to_check(result)) == ("fail", ["h1-40"])


def test_a_table_that_is_refused_fails_its_run_and_gets_a_report(tmp_path):
    frame = imputed(1, 100)
    run = table(tmp_path, BILLS, "weight = 'w'\nimputation = 'k'").gate("w", changed(frame, [107, 207], y=np.nan))
    assert run.verdict == "fail"
    assert "imputation 2 lacks the values of 1 unit" in (run.folder / "report.html").read_text()


def test_the_harm_of_one_wrong_imputation_is_what_correcting_it_does():
    frame = imputed(1)
    unit = frame.groupby("id").y.std().idxmin()
    spoilt = changed(frame, (frame.id == unit) & (frame.k == 3), y=lambda y: y * 1000)
    result = diagnose(spoilt, STACKED, "y ~ 1")
    change = next(c for c in result.gate.rulings[0].harm.changes if c.name == "the mean of y")
    means = [survdiag.estimate("mean", own, STACKED, of="y").table.iloc[0] for own in (spoilt, frame)]
    close(change.before, means[0]["estimate"])
    # The gate puts in the expected value, which is near the true one.
    close(
        [change.after, change.shift],
        [means[1]["estimate"], (change.before - change.after) / means[1]["std_error"]],
        1e-3,
    )


def test_a_value_that_the_column_could_hold_is_caught_by_its_units_other_imputations():
    frame = imputed(1).assign(y=lambda f: (f.y / 1000) ** 6)
    unit = frame.groupby("id").y.agg(["min", "max"]).query("`min` == `max` and 40 < `min` < 100").index[0]
    result = diagnose(changed(frame, (frame.id == unit) & (frame.k == 3), y=lambda y: y * 1000), STACKED, "y ~ 1")
    assert list(result.flagged.loc[0, ["unit_id", "rule"]]) == [unit, "value.imputation"]
    assert "in imputation 3, where the rest have about" in result.flagged["reasons"][0]


@pytest.mark.parametrize(
    "spoil", [{"y": lambda y: y * 1000}, {"y": lambda y: y * 1.3}, {"y": np.flip}, {"b": lambda b: 3 - b}]
)
def test_one_whole_imputation_that_is_wrong_blocks_a_first_wave(spoil):
    frame = imputed(2)
    spoilt = changed(frame, frame.k == 4, **{name: lambda v, how=how: how(v.to_numpy()) for name, how in spoil.items()})
    result = diagnose(spoilt, STACKED, "y ~ x + C(b)")
    assert result.verdict == "fail"
    assert f"In imputation 4, {next(iter(spoil))} " in result.findings["summary"][0]


def test_a_missing_value_code_in_one_imputation_is_seen():
    frame = imputed(3)
    result = diagnose(changed(frame, frame.index[frame.k == 5][::40], y=999_999), STACKED, "y ~ x")
    assert (result.verdict, result.findings["rule"][0]) == ("fail", "fact.missing_code")


@pytest.mark.parametrize("layout", ["stacked", "side by side"])
def test_a_series_of_runs_publishes_and_remembers_the_combined_figures(tmp_path, layout):
    shape, key = (pd.DataFrame, "imputation = 'k'") if layout == "stacked" else (side_by_side, r"plausible.y = 'PV\d'")
    series, waves = table(tmp_path, BILLS, f"weight = 'w'\n{key}"), [imputed(seed) for seed in (4, 5)]
    runs = [series.release(f"w{number}", shape(wave)) for number, wave in enumerate(waves)]
    first, second = (pd.read_csv(run.folder / "tables" / "t.csv") for run in runs)
    expected = survdiag.estimate("mean", waves[1], STACKED, of="y", by="region").table
    columns = ["estimate", "std_error", "df", "missing_information", "n"]
    close(second[columns], expected[columns])
    close(second["previous"], first["estimate"])
    assert len(pd.read_parquet(runs[1].folder / "units" / "t.parquet")) == 800
    later = imputed(6)
    run = series.gate("w2", shape(changed(later, (later.id == "h6-9") & (later.k == 2), y=lambda y: y * 1000)))
    assert (run.verdict, to_check(run)) == ("fail", ["h6-9"])
    run = series.gate("w2", shape(later.assign(y=later.y * 100)))
    assert rules(run) == {"change.level"}


def test_the_survey_of_consumer_finances_is_no_copy_of_itself():
    frame = pd.read_parquet(field("scf2007_implicates.parquet"))
    design = survdiag.Design(weight="wgt", unit_id="family", imputation="implicate")
    assert diagnose(frame, design, "income ~ age + kids").verdict == "pass"
    result = diagnose(
        changed(frame, frame.family == 200700004, income=lambda v: v * 1000), design, "income ~ age + kids"
    )
    assert (result.verdict, to_check(result)) == ("fail", ["200700004"])
    assert (result.flagged["unit_id"] == "200700004").sum() == 1
