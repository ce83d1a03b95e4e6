"""A file that is odd gets its right result or its right cause, and no message quotes a unit's record."""

import pandas as pd
import pytest
from files.surveys import TOTAL, N, cycle, read, rows_of, survey, write

from support import close
from survdiag import InputError


@pytest.mark.parametrize(("row", "length"), [(0, 200_000), (110, 200_000), (5, 5_000_000)])
def test_a_long_cell_is_read(row, length, tmp_path):
    frame = survey(comment="fine")
    frame.loc[[row, 50], "comment"] = ["word, " * (length // 6), "two\nlines"]
    close(read(tmp_path, write(frame, tmp_path, "csv")).sample.frame.y, frame.y)


@pytest.mark.parametrize("form", ["csv", "tab", "dat"])
def test_a_nul_matters_only_in_a_column_that_is_used(form, tmp_path):
    data = write(survey(comment=lambda frame: frame.region.mask(frame.id == 1, "a~b")), tmp_path, form)
    path = tmp_path / f"wave.{form}"
    path.write_bytes(path.read_bytes().replace(b"~", b"\0"))
    close(read(tmp_path, data).sample.frame.y, survey().y)
    with pytest.raises(InputError, match=r"'comment': a cell holds a NUL byte \(row 1\)"):
        read(tmp_path, data, TOTAL | {"by": "comment"})


def test_a_block_of_nuls_that_stands_where_rows_were_is_refused(tmp_path):
    lines = survey(comment="fine").to_csv(index=False).splitlines()
    (tmp_path / "wave.csv").write_text("\n".join([*lines[:20], lines[20] + "\0" * 512, *lines[40:], ""]))
    with pytest.raises(InputError, match="run of NUL bytes in line 21"):
        read(tmp_path, "wave.csv")


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    "units",
    [
        [[None, None, None, "EUR"]],
        [[None, "NUTS 2", None, None]],
        [["Id", "Where?", "Weight", "Pay"], [None, None, "-", "€"]],
    ],
)
def test_a_row_of_units_is_refused_as_one(units, form, tmp_path):
    header, *rows = rows_of(survey())
    data = write(pd.DataFrame([*units, *rows], columns=header, dtype=object).astype("str"), tmp_path, form)
    remedy = "Remove those rows" if form == "parquet" else f"skip_rows = {len(units)}"
    with pytest.raises(InputError, match=f"wordings or units.*{remedy}") as caught:
        read(tmp_path, data)
    assert len(caught.value.problems) == 1
    if form != "parquet":
        close(read(tmp_path, data | {"skip_rows": len(units)}).sample.frame.y, survey().y)


def test_a_first_unit_that_refused_is_no_row_of_units(tmp_path):
    frame = survey(y=lambda frame: frame.y.astype(object).mask(frame.id == 1, "refused"))
    with pytest.raises(InputError, match="text stands among numbers"):
        read(tmp_path, write(frame, tmp_path, "csv"))


def test_a_psu_is_one_in_whatever_digits(tmp_path):
    data = write(survey(psu=cycle("1", "2", "\uff11", "\uff12")), tmp_path, "csv")
    assert list(read(tmp_path, data, design={"weight": "w", "psu": "psu"}).sample.frame.psu[:4]) == [1, 2, 1, 2]


@pytest.mark.parametrize("form", ["csv", "dat", "xlsx", "parquet", "sav"])
@pytest.mark.parametrize(("zero", "point"), [(0xFF10, "\uff0e"), (0x660, "\u066b")])
def test_digits_of_other_scripts_are_numbers(zero, point, form, tmp_path):
    digits, frame = (
        {48 + digit: zero + digit for digit in range(10)} | {46: point},
        survey(x=lambda frame: frame.id % 3),
    )
    typed = {
        name: frame[name].astype(str).mask(frame.id % 2 == 0, lambda text: text.str.translate(digits)) for name in "xy"
    }
    found = read(tmp_path, write(frame.assign(**typed), tmp_path, form), TOTAL | {"by": "x"})
    pd.testing.assert_frame_equal(found.sample.frame[["x", "y"]], frame[["x", "y"]])


def outward(folder, data, *tables, **sections):
    with pytest.raises(InputError) as caught:
        read(folder, data, *tables, **sections)
    return caught.value.redacted()


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("flag", ["N", "Y", "y"])
def test_no_refusal_quotes_the_first_record_of_a_file_without_a_header(flag, form, tmp_path):
    frame = survey(name=[f"Quillfeather{row}" for row in range(N)], flag=flag)
    (tmp_path / "parts").mkdir()
    for name, rows in {"bare": frame, "parts/a": frame[:60], "parts/b": frame[60:]}.items():
        (rows.to_csv if form == "csv" else rows.to_excel)(tmp_path / f"{name}.{form}", index=False, header=False)
    main, bare = write(survey(), tmp_path, "csv"), f"bare.{form}"
    messages = [
        outward(tmp_path, bare),
        outward(tmp_path, bare, TOTAL | {"of": "Quilfeather*"}),
        outward(tmp_path, "parts"),
        outward(tmp_path, main | {"join": [{"path": bare, "on": "id"}]}, TOTAL | {"of": "z"}),
        outward(tmp_path, main, controls=[{"by": "region", "path": bare}]),
    ]
    assert [text for text in messages if "Quillfeather" in text or str(frame.y[0]) in text] == []


def test_a_real_header_is_suggested_from_and_a_rare_level_is_not(tmp_path):
    data = write(survey(name=[f"Quillfeather{row % 40}" for row in range(N)]), tmp_path, "csv")
    assert "Did you mean 'region'" in outward(tmp_path, data, TOTAL | {"by": "regoin"})
    assert "Quillfeather" not in read(tmp_path, data, TOTAL | {"domain": "name != 'Quil'"}).doubts[0]
