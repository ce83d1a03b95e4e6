"""One table, saved in every format and form, gives one result."""

import gzip
import io
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest

from prefect_survdiag.schemas.loading import build_spec
from prefect_survdiag.tasks import steps
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.validation import validate
from support import close
from survdiag import InputError
from survdiag.io import opening

N = 30
TABLE = pd.DataFrame(
    {
        "id": [f"{unit:04d}" for unit in range(N)],
        "region": np.array(["Nord", "Süd", "West side"])[np.arange(N) % 3],
        "income": np.round(1000.25 + 731.5 * (np.arange(N) * 7 % 11) + 13 * np.arange(N), 2),
        "age": [np.nan, *(20.0 + np.arange(1, N) * 5 % 37)],
        "w": [10.5, 0, *(10 + np.arange(2, N) / 4)],
        "unused": ["a; b, c | d"] * N,
    }
)
EXPECTED = TABLE.drop(columns="unused").astype({"age": "Int64"})


def survey(path, formula="income ~ age + region", **data):
    content = {
        "data": {"path": str(path), "unit_id": "id", **data},
        "design": {"weight": "w"},
        "models": [{"formula": formula}],
    }
    return validate(Job(build_spec(content, Path(path).parent)))


def text(table=TABLE, sep=",", **options):
    return table.to_csv(index=False, sep=sep, lineterminator="\n", **options)


def grouped(thousands, decimal):
    cells = TABLE.income.map("{:,.2f}".format).str.translate({ord(","): thousands, ord("."): decimal})
    return TABLE.assign(income=cells)


def zipped(content, names=("wave.csv", "README.txt")):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return file.getvalue()


def each_line(change, start=0):
    lines = text().splitlines()
    return "\n".join([*lines[:start], *map(change, lines[start:])]) + "\n"


FORMS = {
    "plain.csv": text().encode(),
    "bom.csv": text().encode("utf-8-sig"),
    "utf16.csv": text(sep="\t").encode("utf-16"),
    "utf16-unmarked.csv": text().encode("utf-16-be"),
    "windows.csv": text().replace("\n", "\r\n").encode("cp1252"),
    "decomposed-accents.csv": text().replace("ü", "u\u0308").encode(),
    "stray-byte.csv": text().encode().replace(b"a; b", b"a\xe9 b", 1),
    "old-mac.csv": text().replace("\n", "\r").encode(),
    "no-last-newline.csv": text().rstrip().encode(),
    "tabs.tsv": text(sep="\t").encode(),
    "pipes.txt": text(sep="|").encode(),
    "decimal-commas.csv": text(sep=";", decimal=",").encode(),
    "quoted-decimal-commas.csv": text(decimal=",").encode(),
    "thousands.csv": text(grouped(",", ".")).encode(),
    "european-thousands.csv": text(grouped(".", ","), sep=";", decimal=",").encode(),
    "spaced-thousands.csv": text(grouped("\u202f", ","), sep=";", decimal=",").encode(),
    "all-quoted.csv": text(quoting=1).encode(),
    "title.csv": ('Income survey, by region\n"Released 2026",,,,,\n\n' + text()).encode(),
    "excel-hint.csv": ("sep=;\n" + text(sep=";")).encode(),
    "blank-rows.csv": (each_line(lambda line: line + "\n,,,,,\n  \n") + "\n\n").encode(),
    "trailing-separators.csv": each_line(lambda line: line + ",,").encode(),
    "trailing-separators-in-body.csv": each_line(lambda line: line + ",", 1).encode(),
    "headers.csv": text(TABLE.rename(columns=lambda name: f" {name.upper()} ")).encode(),
    "padded.csv": text(TABLE.astype(str).map(lambda cell: f" {cell}  ", na_action="ignore")).encode(),
    "case.csv": text(TABLE.assign(region=TABLE.region.mask(TABLE.index % 7 == 0, TABLE.region.str.upper()))).encode(),
    "line-breaks.csv": text(TABLE.assign(unused='two\n"lines"')).encode(),
    **{
        f"missing-{k}.csv": text(na_rep=word).encode()
        for k, word in enumerate(["NA", ".", "N/A", "NULL", "nan", ".a", "-"])
    },
    "packed.csv.gz": gzip.compress(text().encode()),
    "packed.zip": zipped(text()),
}


def write_workbook(path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["Notes"]}).to_excel(writer, sheet_name="Cover")
        TABLE.to_excel(writer, sheet_name="Data", index=False, startrow=2, startcol=1, na_rep="NA")


WRITERS = {
    "wave.parquet": TABLE.to_parquet,
    "wave.xlsx": write_workbook,
    "text-numbers.xlsx": lambda path: grouped(",", ".").to_excel(path, index=False),
    "mixed-numbers.xlsx": lambda path: TABLE.assign(
        w=[10.5, 0, *(f"{w}".replace(".", ",") for w in TABLE.w[2:])]
    ).to_excel(path, index=False),
    "wave.dta": lambda path: pyreadstat.write_dta(TABLE, path),
    "old.dta": lambda path: TABLE.to_stata(path, version=114, write_index=False),
    "wave.sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "wave.xpt": lambda path: pyreadstat.write_xport(TABLE, path, file_format_version=5),
    **{name: lambda path, content=content: path.write_bytes(content) for name, content in FORMS.items()},
}


def check(found):
    pd.testing.assert_frame_equal(found.sample.frame, EXPECTED, check_exact=True)
    assert steps.fit(found).fit.terms == ("Intercept", "age", "region[T.Süd]", "region[T.West side]")


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_gives_the_same_frame(name, tmp_path):
    WRITERS[name](tmp_path / name)
    check(survey(tmp_path / name))


def test_fixed_width_with_implied_decimals(tmp_path):
    lines = [
        f"{r.id}{r.region:<9}{round(r.income * 100):08d}{'' if np.isnan(r.age) else int(r.age):>3}{round(r.w * 100):5d}"
        for r in TABLE.itertuples()
    ]
    (tmp_path / "wave.dat").write_text("\n".join(lines) + "\n", encoding="utf-8")
    spans = {"id": (1, 4, 0), "region": (5, 13, 0), "income": (14, 21, 2), "age": (22, 24, 0), "w": (25, 29, 2)}
    layout = {name: dict(zip(("start", "end", "decimals"), span, strict=True)) for name, span in spans.items()}
    check(survey(tmp_path / "wave.dat", layout=layout))


def test_a_url_and_a_frame_are_read_alike():
    fsspec.filesystem("memory").pipe("/inbox/wave.csv", text().encode())
    found = survey("memory://inbox/wave.csv")
    check(found)
    check(validate(Job(found.spec, TABLE.set_index("id"))))


def test_what_was_inferred_is_listed(tmp_path):
    (tmp_path / "wave.csv").write_bytes(
        ("Title\n" + text(TABLE.rename(columns={"w": "W"}), sep=";", decimal=",")).encode("cp1252")
    )
    notes = " ".join(survey(tmp_path / "wave.csv").table.notes)
    assert all(words in notes for words in ("Windows-1252", "semicolons", "line 2", "decimal commas", "'W' as 'w'"))


@pytest.mark.parametrize(
    "name",
    ["wave.parquet", "wave.xlsx", "wave.dta", "wave.sav", "wave.xpt", "packed.csv.gz", "packed.zip", "plain.csv"],
)
@pytest.mark.parametrize("kept", [0, 0.3, 0.8])
def test_an_empty_or_truncated_file_is_refused(name, kept, tmp_path):
    WRITERS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content)) // 80 * 80])
    with pytest.raises(InputError, match=r"empty|truncated|cut short"):
        survey(tmp_path / name)


WHOLE = TABLE.assign(w=10, age=30, income=TABLE.income.round().astype(int))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("wave.xlsx", text().encode(), "labelled as excel, but its content is text"),
        ("wave.csv", TABLE.to_parquet(), 'format = "parquet"'),
        ("wave.csv.gz", text().encode(), "not a complete compressed file"),
        ("wave.csv", bytes(range(256)) * 9, "binary data|not valid"),
        ("wave.csv", text(TABLE.assign(age=["$7", "7%", "£8"] * 10)).encode(), "'age'"),
        ("wave.csv", text(TABLE[:0]).encode(), "no rows"),
        ("wave.zip", zipped(text(), ("a.csv", "b.csv")), "duplicated"),
        (
            "wave.csv",
            text().replace("0007,Süd,", "0007,Süd,x").encode(),
            r"'income': text stands among numbers \(row 8; 'x",
        ),
        (
            "wave.csv",
            text().replace(",25.0,", ",refused,").encode(),
            r"'age': text stands among numbers \(row 2; 'refused'",
        ),
        ("wave.csv", text().replace("0007,", "0003,").encode(), r"duplicated \(rows 4, 8; '0003'"),
        ("wave.csv", text().replace("0007,", ",").encode(), r"id is blank \(row 8"),
        ("wave.csv", text().replace("0007,", "0007,7,").encode(), "line 9 has 7"),
        ("wave.csv", text().replace("0007,", '0007,"').encode(), "quotation mark from line 9"),
        ("wave.csv", text().replace("unused", "W").replace(",w,", ", w ,").replace(",W", ",w").encode(), "2 columns"),
        ("wave.csv", (text() + "Total,,99,,300,\n").encode(), "footer_rows"),
        (
            "wave.csv",
            text(WHOLE.assign(income=WHOLE.income.map("{:,}".format))).encode(),
            "thousands or decimals.*Set decimal",
        ),
        (
            "wave.csv",
            text(WHOLE.assign(income=(WHOLE.income / 1000).map("{:.3f}".format)), ";").encode(),
            "Set decimal",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_or_ambiguous_file_names_its_cause(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        survey(tmp_path / name)


def test_the_named_option_settles_it(tmp_path):
    (tmp_path / "wave.csv").write_text(
        text(WHOLE.assign(income=WHOLE.income.map("{:,}".format))) + "Source: us\n", encoding="utf-8"
    )
    assert list(survey(tmp_path / "wave.csv", decimal=".", footer_rows=1).sample.frame.income) == list(WHOLE.income)
    close(survey(tmp_path / "wave.csv", decimal=",", footer_rows=1).sample.frame.income, WHOLE.income / 1000)


def test_a_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "_ALWAYS_ALLOWED_BYTES", 1000)
    for name, pack in (("wave.csv.gz", gzip.compress), ("wave.zip", zipped)):
        (tmp_path / name).write_bytes(pack(b"0" * 5_000_000))
        with pytest.raises(InputError, match="unpacks to over"):
            survey(tmp_path / name)


def test_long_ids_keep_every_digit_or_are_refused(tmp_path):
    long = TABLE.assign(id=[str(10**18 + unit) for unit in range(N)])
    long.to_csv(tmp_path / "wave.csv", index=False)
    long.astype({"id": "int64"}).to_parquet(tmp_path / "wave.parquet")
    for name in ("wave.csv", "wave.parquet"):
        assert list(survey(tmp_path / name).sample.unit_ids) == list(long.id)
    pyreadstat.write_dta(long.astype({"id": float}), tmp_path / "wave.dta")
    with pytest.raises(InputError, match="last digits are lost"):
        survey(tmp_path / "wave.dta")


def test_declared_missing_values_are_missing_and_counted(tmp_path):
    coded = TABLE.assign(age=[97, 99, -1, *TABLE.age[3:]])
    pyreadstat.write_sav(coded, tmp_path / "wave.sav", missing_ranges={"age": [{"lo": 97, "hi": 99}]})
    lettered = TABLE.assign(age=pd.Series(["a", "z", -1.0, *TABLE.age[3:]], dtype=object))
    pyreadstat.write_dta(lettered, tmp_path / "wave.dta", missing_user_values={"age": ["a", "z"]})
    for name in ("wave.sav", "wave.dta"):
        found = survey(tmp_path / name, missing_codes={"age": [-1], "region": ["west side"]})
        assert list(found.sample.frame.age.isna()) == [True] * 3 + [False] * (N - 3)
        assert found.sample.frame.region.isna().sum() == 10
        assert "age: the file declares 2 values missing." in found.table.notes
        assert "age: missing_codes made 1 value missing." in found.table.notes


def test_labels_are_shown_and_warn_but_never_merge_codes(tmp_path, cli):
    coded = TABLE.assign(region=1.0 + TABLE.index % 3, age=[*TABLE.age[:-1], 88])
    labels = {"region": {1: "Kust", 2: "Kust", 3: "Höjd"}, "age": {88: "Don't know"}}
    pyreadstat.write_dta(
        coded, tmp_path / "wave.dta", variable_value_labels=labels, column_labels={"age": "Age at interview"}
    )
    content = (tmp_path / "wave.dta").read_bytes()
    (tmp_path / "wave.dta").write_bytes(content.replace("Höjd".encode(), "Höjde".encode("cp1252")))
    found = survey(tmp_path / "wave.dta", "income ~ C(region)")
    assert steps.fit(found).fit.terms == ("Intercept", "C(region)[T.2]", "C(region)[T.3]")
    cli("run", tmp_path / "wave.dta", "--formula", "income ~ age + C(region)", "--out", tmp_path)
    report = next(tmp_path.glob("*/*/report.html")).read_text(encoding="utf-8")
    assert all(words in report for words in ("Age at interview", "3 = Höjde", "age: 88 (1 row) is labelled"))


def test_a_join_reports_unmatched_rows_and_refuses_repeated_keys(tmp_path):
    TABLE.drop(columns="age").to_csv(tmp_path / "main.csv", index=False)
    extra = pd.concat([TABLE[["id", "age"]][:0:-1], pd.DataFrame({"id": ["9999"], "age": [1]})])
    extra.to_parquet(tmp_path / "extra.parquet")
    found = survey(tmp_path / "main.csv", join=[{"path": "extra.parquet", "on": "id"}])
    pd.testing.assert_frame_equal(found.sample.frame[list(EXPECTED)], EXPECTED)
    assert "Unmatched: 1 row of the main file, which get missing values, and 1 row" in found.table.notes[-1]
    pd.concat([extra, extra[:1]]).to_parquet(tmp_path / "extra.parquet")
    with pytest.raises(InputError, match=r"duplicated in 'extra.parquet' \(rows 1, 31"):
        survey(tmp_path / "main.csv", join=[{"path": "extra.parquet", "on": "id"}])


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_in_random_dialects_come_back_as_written(seed, tmp_path):
    rng = np.random.default_rng(seed)
    n, pieces = int(rng.integers(12, 40)), ["é", "a b", ",", ";", '"', "|", "\t", "'", "\n", "0", "=", "ß"]
    table = pd.DataFrame(
        {
            "id": [f"{unit:03d}{''.join(rng.choice(pieces, rng.integers(3)))}x" for unit in range(n)],
            "income": rng.normal(size=n) * 10.0 ** rng.integers(-6, 18, n),
            "age": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
            "region": [f"r{''.join(rng.choice(pieces[:7], 1))}z" for _ in range(n)],
            "w": rng.random(n) + 1,
        }
    )
    choices = {
        "sep": ",;\t|",
        "decimal": ".,",
        "na_rep": ["", "NA", "."],
        "quoting": [0, 1],
        "lineterminator": ["\n", "\r\n"],
    }
    dialect = {option: values[rng.integers(len(values))] for option, values in choices.items()}
    written = table[list(rng.permutation(table.columns))].to_csv(index=False, **dialect)
    title = str(rng.choice(["", "Wave 3; final, really\n\n"]))
    (tmp_path / "wave.csv").write_bytes(
        (title + written).encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    )
    pd.testing.assert_frame_equal(survey(tmp_path / "wave.csv").sample.frame[list(table)], table, check_exact=True)


def test_a_file_without_a_header_is_not_quoted(tmp_path):
    (tmp_path / "wave.csv").write_text(text(header=False), encoding="utf-8")
    with pytest.raises(InputError, match="has a header row") as caught:
        survey(tmp_path / "wave.csv")
    assert "Nord" not in str(caught.value)


def test_codes_that_are_equal_as_numbers_stay_apart(tmp_path):
    TABLE.assign(region=np.array(["1.1", "1.10", "2"])[TABLE.index % 3]).to_csv(tmp_path / "wave.csv", index=False)
    assert steps.fit(survey(tmp_path / "wave.csv", "income ~ C(region)")).fit.terms[1:] == (
        "C(region)[T.1.10]",
        "C(region)[T.2]",
    )


def test_one_column_cannot_be_spelt_two_ways(tmp_path):
    TABLE.to_csv(tmp_path / "wave.csv", index=False)
    with pytest.raises(InputError, match="spells one column as 'AGE' and 'age'"):
        survey(tmp_path / "wave.csv", missing_codes={"AGE": [-9]})


def test_a_workbook_is_as_careful_as_text(tmp_path):
    WHOLE.assign(income=(WHOLE.income / 1000).map("{:.3f}".format)).to_excel(tmp_path / "wave.xlsx", index=False)
    with pytest.raises(InputError, match="Set decimal"):
        survey(tmp_path / "wave.xlsx")
    with pytest.raises(InputError, match="no rows"):
        survey(tmp_path / "wave.xlsx", decimal=",", footer_rows=40)


def test_fixed_width_codes_are_as_written_and_a_cut_number_is_refused(tmp_path):
    layout = {
        "id": {"start": 1, "end": 1},
        "w": {"start": 2, "end": 2},
        "income": {"start": 3, "end": 5, "decimals": 1},
    }
    (tmp_path / "wave.dat").write_text("a1999\nb1 25\nc1131\nd1\n")
    found = survey(tmp_path / "wave.dat", "income ~ 1", layout=layout, missing_codes={"income": [999]})
    close(found.sample.frame.income, [np.nan, 2.5, 13.1, np.nan])
    (tmp_path / "wave.dat").write_text("a199\nb1 25\nc1131\n")
    with pytest.raises(InputError, match=r"ends inside this number \(row 1\)"):
        survey(tmp_path / "wave.dat", "income ~ 1", layout=layout)


def test_a_join_key_is_tidied_like_any_other_model_variable(tmp_path):
    TABLE.drop(columns="age").replace({"Nord": "NA"}).to_csv(tmp_path / "main.csv", index=False)
    pd.DataFrame({"region": ["NA", "Süd"], "age": [1, 2]}).to_csv(tmp_path / "lookup.csv", index=False)
    frame = survey(tmp_path / "main.csv", join=[{"path": "lookup.csv", "on": "region"}]).sample.frame
    assert list(frame.region.isna()[:3]) == [True, False, False]
    assert list(frame.age.fillna(0)[:3]) == [1, 2, 0]
