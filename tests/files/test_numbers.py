"""A number is what was typed, however it was stored, or it is refused by its cause."""

import struct
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlsxwriter
from files.surveys import TOTAL, N, cycle, gate, ods, read, rows_of, survey, write
from pyarrow import parquet

import survdiag
from support import close
from survdiag import InputError
from survdiag.gate.detectors import controls
from survdiag.precision import is_stored_form, uncut, widened

SHARES = cycle(0.3, 0.7, 0.8, 9.9)
AT_MOST = {"type": "expect_column_values_to_be_between", "column": "x", "max_value": 0.8}


def arrow(column, **options):
    def written(folder):
        table = pa.Table.from_pandas(survey()).append_column("x", column)
        parquet.write_table(table, folder / "wave.parquet", **options)
        return "wave.parquet"

    return written


def short_sas(folder):
    """Give the last column a length of 4 bytes, as SAS does: by dropping the rest."""
    content = bytearray(open(write(survey(x=SHARES).drop(columns="region"), folder, "xpt")["path"], "rb").read())  # noqa: PTH123, SIM115
    start, last = content.find(b"HEADER RECORD*******OBS") + 80, content.find(b"HEADER RECORD*******NAM") + 80 + 3 * 140
    struct.pack_into(">h", content, last + 4, 4)
    rows = b"".join(content[start + 32 * row :][:28] for row in range(N))
    (folder / "wave.xpt").write_bytes(content[:start] + rows + b" " * (-len(rows) % 80))
    assert pyreadstat.read_xport(folder / "wave.xpt")[0].x[1] < 0.7
    return "wave.xpt"


STORED = {
    **{
        form: lambda folder, form=form: write(survey(x=np.float32(SHARES)), folder, form)
        for form in ("dta", "parquet", "parts")
    },
    "half": arrow(pa.array(np.float16(SHARES))),
    "decimal": arrow(pa.array([Decimal(str(share)) for share in SHARES], pa.decimal128(38, 18))),
    "text": lambda folder: write(survey(x=[f"{share:.2f}" for share in SHARES]), folder, "sav"),
    "short SAS": short_sas,
}


@pytest.mark.parametrize("form", STORED)
def test_a_stored_decimal_equals_that_of_a_domain_and_a_missing_code(form, tmp_path):
    data = STORED[form](tmp_path)
    data = (data if isinstance(data, dict) else {"path": data}) | {"missing_codes": {"x": [9.9]}}
    found = read(tmp_path, data, TOTAL | {"by": "x", "domain": "x in [0.7, 0.8]"})
    np.testing.assert_array_equal(found.sample.frame.x[:4], [0.3, 0.7, 0.8, np.nan])
    assert (found.rows.parts[0].in_cell, found.wave.file.cells(("x",))[1]) == (N / 2, ["0.3", "0.7", "0.8"])


@pytest.mark.parametrize("form", ["dta", "short SAS"])
def test_a_narrow_float_is_computed_with_as_stored_and_compared_as_typed(form, tmp_path):
    data, of_x = STORED[form](tmp_path), TOTAL | {"of": "x"}
    stored = (pyreadstat.read_dta if form == "dta" else pyreadstat.read_xport)(next(tmp_path.iterdir()))[0].x
    for table, sections, as_typed in (
        (of_x, {}, []),
        (of_x | {"domain": "x >= 0.7"}, {"gate": {"top_codes": {"x": 9.9}}}, [1, 3]),
        (of_x, {"expectations": {"checks": [AT_MOST]}}, [2]),
        (of_x | {"domain": "2 * x >= 1.4"}, {}, range(4)),
        (of_x | {"by": "x"}, {}, range(4)),
        (of_x, {"edits": [{"rule": "x + w > 0.7"}]}, range(4)),
    ):
        expected = [SHARES[row] if row in as_typed else stored[row] for row in range(4)]
        assert list(read(tmp_path, data, table, **sections).sample.frame.x[:4]) == expected


@pytest.mark.parametrize("export", ["{:.8g}".format, float])
def test_a_float_that_was_widened_before_it_came_is_a_missing_code_and_warns_in_a_domain(export, tmp_path):
    data = write(survey(x=[export(float(np.float32(share))) for share in SHARES]), tmp_path, "csv")
    found = read(tmp_path, data | {"missing_codes": {"x": [9.9]}}, TOTAL | {"domain": "x >= 0.7"})
    assert (found.sample.frame.x.isna().sum(), "x is not quite 0.7 in 30 rows" in found.doubts[0]) == (30, True)


@pytest.mark.parametrize(
    ("stored", "keys"),
    [
        (np.float32([0.7, 1]), ["0.70", "1.0"]),
        (["01", "10"], ["1", "10"]),
        ([1, 10], ["01", "10"]),
        (["1E5", "2E5"],) * 2,
    ],
)
def test_a_controls_cells_are_those_of_the_file(stored, keys, tmp_path):
    data = write(survey(x=np.tile(stored, N // 2), w=2.0), tmp_path, "parquet")
    found = read(tmp_path, data, controls=[{"by": "x", "totals": dict.fromkeys(keys, N)}])
    assert list(controls.detect(found.sample, found.controls)) == []


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]"])
def test_the_library_compares_a_narrow_float_as_typed(kind):
    frame = survey(x=pd.Series(SHARES).astype(kind))
    assert survdiag.estimate("total", frame, survdiag.Design(weight="w"), of="y", domain="x >= 0.7").table.n.sum() == 90


def test_narrow_numbers_come_back_as_typed():
    rng = np.random.default_rng(0)
    typed = np.array(
        [
            float(f"{m}e{e}")
            for m, e in zip(rng.integers(-99_999, 99_999, 5000), rng.integers(-12, 0, 5000), strict=True)
        ]
    )
    np.testing.assert_array_equal(widened(pd.Series(typed, dtype="float32")), typed)
    cut = (typed.view(np.uint64) >> np.uint64(32) << np.uint64(32)).view(np.float64)
    np.testing.assert_array_equal(uncut(cut, 4, hexadecimal=False), typed)
    computed = rng.normal(size=5000).astype("float32")
    np.testing.assert_array_equal(widened(pd.Series(computed)), computed.astype(str).astype(float))
    assert [is_stored_form(seen, "0.7") for seen in ("0.699999988079071", "0.6999999", "0.5")] == [True, False, False]


ENDS = cycle(datetime(9999, 12, 31), datetime(2027, 1, 1), datetime(1, 1, 1), datetime(1600, 2, 29))
DAYS = [end.date() for end in ENDS]


def counts(write_file, origin, each, shown):
    def written(folder):
        name = {"%td": "wave.dta", "%tc": "wave.dta", "DATE11": "wave.sav", "DATE9.": "wave.xpt"}[shown]
        numbers = [(end - origin).total_seconds() / each for end in ENDS]
        write_file(survey(x=numbers), folder / name, variable_format={"x": shown})
        return name

    return written


FAR = {
    "INT96": arrow(pa.array(ENDS, pa.timestamp("us")), use_deprecated_int96_timestamps=True, store_schema=False),
    "timestamps": arrow(pa.array(ENDS, pa.timestamp("ms"))),
    "with a zone": arrow(pa.array(ENDS, pa.timestamp("us", "UTC"))),
    "dates": arrow(pa.array(DAYS)),
    "text": lambda folder: write(survey(x=[f"{d.day}/{d.month}/{d.year:04}" for d in DAYS]), folder, "csv"),
    "Stata days": counts(pyreadstat.write_dta, datetime(1960, 1, 1), 86_400, "%td"),
    "Stata clock": counts(pyreadstat.write_dta, datetime(1960, 1, 1), 0.001, "%tc"),
    "SPSS": counts(pyreadstat.write_sav, datetime(1582, 10, 14), 1, "DATE11"),
    "SAS": counts(pyreadstat.write_xport, datetime(1960, 1, 1), 86_400, "DATE9."),
}
LATE = TOTAL | {"domain": "x > '2019-01-01'"}


@pytest.mark.parametrize("form", FAR)
def test_far_dates_stay_what_they_are(form, tmp_path):
    assert list(read(tmp_path, FAR[form](tmp_path), LATE).sample.frame.x) == [day.isoformat() for day in DAYS]


@pytest.mark.parametrize(
    ("form", "ends"),
    [("xlsx", (date(9999, 12, 31), date(2027, 1, 1))), ("csv", (2958465, 46388)), ("csv", (99991231, 20270101))],
)
def test_a_spreadsheets_last_day_is_a_date(form, ends, tmp_path):
    found = read(tmp_path, write(survey(x=cycle(*ends)), tmp_path, form), LATE)
    assert list(found.sample.frame.x[:2]) == ["9999-12-31", "2027-01-01"]


def with_formulas(path, values, column=3, saved=False):
    with xlsxwriter.Workbook(path) as book:
        book.calc_on_load = not saved
        book.add_worksheet("Cover")
        sheet = book.add_worksheet()
        for place, row in enumerate(rows_of(survey(unused=1))):
            sheet.write_row(place, 0, row)
        for place, value in zip((6, 12), values, strict=True):
            sheet.write_formula(place, column, "=1*1", None, value)


def by_openpyxl(path):
    book = openpyxl.Workbook()
    for row in rows_of(survey(y=lambda frame: frame.y.astype(object).mask(frame.id.isin([6, 12]), "=1*1"))):
        book.active.append(row)
    book.save(path)


def in_ods(path):
    formula = '<table:table-cell table:formula="of:=1*1"/>'
    ods(rows_of(survey(y=lambda frame: frame.y.astype(object).mask(frame.id.isin([6, 12]), formula))), path)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("wave.xlsx", lambda path: with_formulas(path, ["", ""])),
        ("wave.xlsx", lambda path: with_formulas(path, [0, 0])),
        ("wave.xlsx", by_openpyxl),
        ("wave.ods", in_ods),
    ],
)
def test_a_formula_that_was_never_calculated_is_neither_blank_nor_zero(name, written, tmp_path):
    written(tmp_path / name)
    with pytest.raises(InputError, match=r"'y': a formula has never been calculated.*rows 6, 12"):
        read(tmp_path, name)


@pytest.mark.parametrize(
    ("options", "expected", "warns"),
    [
        ({"values": [5, 0]}, [5, 0], False),
        ({"values": [0, 0], "saved": True}, [0, 0], False),
        ({"values": ["", ""], "column": 4}, survey().y[[5, 11]], False),
        ({"values": ["#DIV/0!", 1]}, [np.nan, 1], False),
        ({"values": ["#REF!", 1]}, [np.nan, 1], True),
    ],
)
def test_a_formula_with_a_value_is_read_and_a_broken_one_warns(options, expected, warns, tmp_path):
    with_formulas(tmp_path / "wave.xlsx", **options)
    found = read(tmp_path, "wave.xlsx")
    close(found.sample.frame.y[[5, 11]] + 1, np.add(expected, 1))
    assert bool(found.doubts) == warns


@pytest.mark.parametrize(
    ("form", "name", "value"),
    [("csv", "y", 5.3e-315), ("parquet", "y", -1e300), ("sav", "w", 1e-200), ("dta", "y", 1e-100), ("db", "w", 1e200)],
)
def test_an_extreme_magnitude_is_refused_with_its_rows(form, name, value, tmp_path):
    frame = survey()
    frame.loc[[2, 3], name] = value
    with pytest.raises(InputError, match=rf"'{name}': a value is too large or too small.*rows 3, 4"):
        read(tmp_path, write(frame, tmp_path, form))


@pytest.mark.parametrize("name", ["y", "w"])
def test_the_widest_range_that_is_let_in_gets_a_verdict(name, tmp_path):
    frame = survey()
    frame.loc[:5, name] = [2e-75, 3e-75, 4e-75, 5e-75, 9e74, 8e74] if name == "y" else [2e-75] * 4 + [9e30, 8e30]
    assert gate(tmp_path, write(frame, tmp_path, "csv"), TOTAL | {"by": "region"}).state == "Blocked"
