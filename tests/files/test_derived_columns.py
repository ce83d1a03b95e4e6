"""[data.derive] makes new columns, which then serve like the file's own."""

import numpy as np
import pandas as pd
import pytest
from files.surveys import TOTAL, cells, cycle, gate, read, spec_of, survey, write

from support import close
from survdiag import InputError

NA = None
FRAME = survey(
    age=cycle(17, 18, 64.5, 65, NA),
    days=cycle(3, 88, 0, 30, NA),
    area=cycle("01", "02", "01", NA, "10"),
    start=cycle("2026-01-01", "2026-01-31", "2026-02-01", "2026-03-01", NA),
)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write(FRAME, tmp_path_factory.mktemp("derived"), "csv")


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("where(days == 88, 0, days)", [3, 0, 0, 30, NA]),
        ("12 * where(days == 88, '', days)", [36, NA, 0, 360, NA]),
        ("days * (days != 88)", [3, 0, 0, 30, NA]),
        ("age >= 18", [0, 1, 1, 1, NA]),
        ("coalesce(days, age, -1)", [3, 88, 0, 30, -1]),
        ("where(days == 0, '', 90 / days > 2)", [1, 0, NA, 1, NA]),
        ("cut(age, [18, 65])", ["under 18", "18 to under 65", "18 to under 65", "65 and over", NA]),
        ("cut(age, [18, 65], [1, 2, 3])", [1, 2, 2, 3, NA]),
        ("cut(age, [18], ['child', 'adult']) == 'adult'", [0, 1, 1, 1, NA]),
        ("where(area == '01', 'coast', where(missing(area), 'none', area))", ["coast", "02", "coast", NA, "10"]),
        ("coalesce(area, 'none')", ["01", "02", "01", "none", "10"]),
        ("start >= '2026-02-01'", [0, 0, 1, 1, NA]),
        ("start - 24107", [0, 30, 31, 59, NA]),
        ("1", [1] * 5),
    ],
)
def test_an_expression_gives_its_column(expression, expected, data, tmp_path):
    found = read(tmp_path, data | {"derive": {"new": expression}}, TOTAL | {"by": "new"})
    assert [None if pd.isna(value) else value for value in found.sample.frame.new[:5]] == expected


def test_derived_columns_serve_as_weights_cells_and_outcomes(data, tmp_path):
    derive = {
        "days": "where(days == 88, 0, days)",
        "y2": "2 * days",
        "w": "w / 10",
        "band": "cut(age, [18], ['a', 'b'])",
    }
    table = {"name": "t", "statistic": "mean", "of": "y?", "by": "band"}
    run = gate(tmp_path, data | {"derive": derive, "missing_codes": {"days": [30]}}, table)
    days = FRAME.days.replace({88: 0, 30: np.nan}).astype(float)
    bands = FRAME[days.notna()].groupby(FRAME.age >= 18)
    close(cells(run).estimate, [np.average(2 * days[rows.index], weights=rows.w) for _, rows in bands])
    close(run.record.profile.weight_total, FRAME.w.sum() / 10)
    assert (
        "days: derived as where(days == 88, 0, days), which changed 24 values." in run.summary["validation"]["inferred"]
    )


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"new": "90 / days"}, r"data.derive.new: 90 / days is undefined or infinite \(rows 3, 8"),
        ({"new": "where(age > 60, log(days - 1), 0)"}, r"undefined or infinite \(rows 3, 8"),
        ({"new": "2 * region"}, "'region': it holds words|'region'.*holds words"),
        ({"new": "dais + 1"}, "'dais': data.derive.new uses it.*Did you mean 'days'"),
    ],
)
def test_what_cannot_be_derived_is_refused_with_its_rows(derive, message, data, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data | {"derive": derive}, TOTAL | {"of": "new"})


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"new": "open('x')"}, "data.derive.new: The function 'open' is not allowed"),
        ({"new": "where(age > 1, 2)"}, "where is called wrongly"),
        ({"new": "cut(age, [65, 18])"}, "rising numbers"),
        ({"new": "cut(age, [18], ['a'])"}, "2 bands"),
        ({"a": "b + 1", "b": "age"}, "derived after it"),
    ],
)
def test_a_bad_expression_is_refused_without_the_data(derive, message, tmp_path):
    with pytest.raises(InputError, match=message):
        spec_of(tmp_path, {"derive": derive})
