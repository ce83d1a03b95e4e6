"""However a file is split, it is read, joined, derived and refused as it is in memory."""

import gzip
import os
import random
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from files.surveys import TOTAL, N, cycle, spec_of, survey, write
from files.test_fuzzing import mutated, random_column, random_options
from pyarrow import parquet

from partitions.splitting import strict_runner
from prefect_survdiag.schemas.survey_file import validate_frame
from prefect_survdiag.tasks import capacity
from prefect_survdiag.tasks.job import Job
from prefect_survdiag.tasks.partitioned_reading import read_in_partitions
from prefect_survdiag.tasks.reading import Wanted
from survdiag import InputError, whole
from survdiag.io import database, partitioned_query, partitioned_text, streaming
from survdiag.io.decoding import decode
from survdiag.io.partitioned_reading import SplitSurvey
from survdiag.io.partitioned_sources import Source, Workplace
from survdiag.io.reading import Request, open_source, read_survey
from survdiag.io.scanning import scan
from survdiag.io.source import FileOptions
from survdiag.io.tidying import Role
from survdiag.partitioned.scratch import Scratch

TIMES, SEED = int(os.environ.get("SURVDIAG_FUZZ", 1)), int(os.environ.get("SURVDIAG_FUZZ_SEED", 0))
BY_CODE = {"name": "t", "statistic": "total", "of": "y", "by": "code"}


def outcome(read):
    try:
        return read()
    except InputError as error:
        return error.problems


def stacked(file, rows, beside=None):
    assert all(0 < len(part.rows) <= rows for part in file.partitions)
    frames = [(part.beside[beside] if beside else part.load)(None) for part in file.partitions]
    assert len({tuple(map(str, frame.dtypes)) for frame in frames}) == 1
    return pd.concat(frames, ignore_index=True)


def assert_same(expected, table, file, rows):
    pd.testing.assert_frame_equal(stacked(file, rows), expected.frame, check_exact=True)
    pd.testing.assert_frame_equal(table.frame, expected.frame[:0])
    marks = stacked(file, rows, "unmatched")
    assert {name: (own, list(marks[name])) for name, (own, _) in table.unmatched.items()} == {
        name: (own, list(lost)) for name, (own, lost) in expected.unmatched.items()
    }
    bare = {"frame": None, "unmatched": None}
    assert replace(table, **bare, notes=[n for n in table.notes if "cut up" not in n]) == replace(expected, **bare)


def in_partitions(spec, rows, folder, frame=None):
    job = Job(spec, frame)
    return read_in_partitions(job, Wanted(job.spec, []), rows, strict_runner(), Scratch(folder / "scratch"))


def agrees(folder, data, *tables, splits=(50,), frame=None, **sections):
    """Return what memory makes of a source, a table or its problems, having found the same in partitions."""
    spec = spec_of(folder, data, *tables, **sections)

    def in_memory():
        table = (wanted := Wanted(spec, [])).read(Job(spec, frame))
        domains = [part.domain for part in spec.parts]
        return table, validate_frame(table.frame, table.names, wanted.design, wanted.replicates, wanted.roles, domains)

    expected = outcome(in_memory)
    for rows in splits:
        found = outcome(lambda rows=rows: in_partitions(spec, rows, folder, frame))
        if len(expected) == 2 and isinstance(expected[1], int):
            assert_same(expected[0], found[0], found[1], rows)
            assert found[2] == expected[1]
        else:
            assert found == expected
    return expected[0] if isinstance(expected[-1], int) else expected


def last(usual, odd):
    return [*cycle(*usual)[:-1], odd]


@pytest.mark.parametrize("form", ["csv.gz", "parquet", "db", "parts", "dta"])
def test_every_source_gives_the_frame_and_the_digest_of_memory(tmp_path, form, monkeypatch):
    monkeypatch.setattr(database, "BATCH_ROWS", 25)
    monkeypatch.setattr(partitioned_query, "_MOST_FILES_MERGED", 2)
    frame = survey(code=last(["North", "NORTH", "NORTH", "Süd"], None), y=last([3.0, 40.0], 0.5))
    assert len(agrees(tmp_path, write(frame, tmp_path, form), BY_CODE, splits=(70,)).frame) == N


def test_a_frame_is_cut_up_with_a_note(tmp_path):
    agrees(tmp_path, {}, frame=survey())
    table, _, _ = in_partitions(spec_of(tmp_path, {}), 50, tmp_path, survey())
    assert "read whole, and then cut up" in table.notes[-1]


COLUMNS = {
    "a blank": last("123", ""),
    "a fraction": last("123", "2.5"),
    "a leading zero": last("123", "01"),
    "equal numbers": last(["1.1", "2"], "1.10"),
    "a word": last("123", "many"),
    "None": last("123", "None"),
    "NA among codes": last(["DE", "FR", "US"], "NA"),
    "the commonest spelling": ["oslo"] * 50 + ["Oslo"] * 70,
    "the order of a date": last(["01/02/2026", "03/04/2026"], "01/13/2026"),
    "a decimal comma": last(["1.234", "2.500"], "1.234,5"),
    "a sign that one cell lacks": last(["$5", "$7"], "9"),
    "truth values": last(["true", "FALSE"], ""),
    "a lost digit": last("123", "1.2E+13"),
}
AMOUNTS = ("a blank", "a fraction", "a word", "a decimal comma", "a sign that one cell lacks")


@pytest.mark.parametrize("name", COLUMNS)
def test_the_last_row_decides_for_the_whole_column(tmp_path, name):
    data = write(survey(code=COLUMNS[name]), tmp_path, "csv" if name == "NA among codes" else "parquet")
    assert agrees(tmp_path, data, {**TOTAL, "of": "code"} if name in AMOUNTS else BY_CODE, splits=(60,))


def test_spellings_among_too_many_texts_are_compared_in_the_first_rows_with_a_note(tmp_path, monkeypatch):
    monkeypatch.setattr(whole, "MOST_DISTINCT", 5)
    data = write(survey(code=["a", "A", "A", *(f"c{k}" for k in range(N - 3))]), tmp_path, "parquet")
    table, file, _ = in_partitions(spec_of(tmp_path, data, BY_CODE), 60, tmp_path)
    assert (stacked(file, 60)["code"][0], "code: it has over 5 distinct texts" in table.notes[-1]) == ("A", True)


def test_parquets_types_do_not_depend_on_the_row_group(tmp_path):
    frame = survey(
        code=pd.Categorical(last("ba", "c"), ["c", "b", "z", "a"]),
        flag=last([True, False], None),
        when=last([pd.Timestamp("2026-01-01")], pd.Timestamp("2026-01-01 10:30")),
        y=np.float32(cycle(0.7, 2, 99)),
    )
    table = {**BY_CODE, "by": ["code", "flag", "raw"]}
    arrow = pa.Table.from_pandas(frame).append_column("raw", pa.array([None] * 60 + [b"a"] * 60))
    for group, rows in ((25, 60), (N, 29)):
        parquet.write_table(arrow, tmp_path / "wave.parquet", row_group_size=group)
        data = {"path": "wave.parquet", "unit_id": ["id", "when"], "missing_codes": {"y": [99]}}
        found = agrees(tmp_path, data, table, splits=(rows,))
    assert list(found.frame["code"].cat.categories) == ["c", "b", "z", "a"]


def test_a_folder_whose_parts_differ(tmp_path):
    frame = survey(code=cycle(1, 2))
    for k, (region, rows) in enumerate(frame.groupby("region")):
        (folder := tmp_path / "wave" / f"region={region}").mkdir(parents=True)
        kind = ["int64", "float32", "str", "category"][k]
        rows.drop(columns="region").astype({"code": kind}).iloc[:, :: 1 - 2 * (k % 2)].to_parquet(folder / "0.parquet")
    found = agrees(tmp_path, tmp_path / "wave", {**BY_CODE, "by": ["code", "region", "part"]}, splits=(70,))
    assert found.frame["part"].nunique() == 4


TEXTS = {
    "quoted line breaks": lambda text: text.replace("East", '"Ea\n\nst, ""x"""').replace("West", '5" West').encode(),
    "a title and blank rows": lambda text: ("Wave 1\n\n" + text.replace("\n7", "\n,,,\n\n7")).encode(),
    "Windows": lambda text: (text.replace("West", "Väst").replace("\n", "\r\n") + "\x1a").encode("cp1252"),
    "a stray byte": lambda text: text.replace("East", "Öst").encode().replace(b"120,West", b"120,V\xe4st"),
    "no last line ending": lambda text: text.rstrip().encode("utf-16"),
    "ragged lines": lambda text: text.replace("0,", "0,,").encode(),
    "an open quote": lambda text: text.replace("\n99,", '\n99,"').encode(),
    "a total": lambda text: (text + "Total,,1,1\n\n").encode(),
    "lost rows": lambda text: text.replace("\n99,", "\n" + "\0" * 200).encode(),
    "a cut archive": lambda text: gzip.compress(text.encode())[:-9],
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_is_cut_between_records(tmp_path, name, monkeypatch):
    monkeypatch.setattr(streaming, "_CHECKED_BYTES", 61)
    monkeypatch.setattr(streaming, "_BYTES_AT_ONCE", 61 * 5)
    monkeypatch.setattr(partitioned_text, "_BYTES_A_ROW", 2)
    monkeypatch.setattr(partitioned_text, "PREVIEW_BYTES", 2500)
    (tmp_path / "wave.csv").write_bytes(TEXTS[name](survey().to_csv(index=False)))
    assert agrees(tmp_path, tmp_path / "wave.csv", {**BY_CODE, "by": "region"}, splits=(N,))
    if name == "a total":
        assert len(agrees(tmp_path, {"path": "wave.csv", "footer_rows": 1}).frame) == N


def test_utf16_needs_no_mark_if_it_is_declared():
    assert decode("é\r\n".encode("utf-16-le"), "wave.csv", "utf-16", []) == "é\n".encode()


@pytest.mark.parametrize("seed", range(SEED, SEED + 4 * TIMES))
def test_any_text_is_read_or_refused_as_in_memory(tmp_path, seed):
    rng = random.Random(seed)
    rows = [list("abc"), *zip(*(random_column(rng, 12) for _ in "abc"), strict=True)]
    text = "".join(",".join(f'"{cell}"' if "," in cell else cell for cell in row) + "\n" for row in rows)
    (path := tmp_path / "wave.csv").write_text(mutated(rng, text), rng.choice(["utf-8", "utf-16", "cp1252"]), "replace")
    options = FileOptions(path=str(path), **random_options(rng, quotes=[True, False]))
    request = Request({name: rng.choice(list(Role)) for name in "abc"}, missing_codes={"b": [rng.choice([9, "x"])]})
    at = Workplace(rng.choice([1, 3, 5, 7]), strict_runner(), Scratch(tmp_path / "scratch"))

    def split():
        source = Source.digested(options, None, at, keep=False)
        file = source.opened("abc", at) or open_source(options, "abc", None, source.fetched)
        return SplitSurvey.read([file], request, (), at)

    expected, found = outcome(lambda: read_survey(options, request)), outcome(split)
    if isinstance(expected, tuple):
        assert found == expected
    elif len(expected.frame):
        assert_same(expected, found.table, found.partitions(at), at.rows)


@pytest.mark.parametrize(
    ("columns", "unit_id"),
    [
        ({"w": last([1, -1, None], "x"), "y": last([1.0], "inf")}, "id"),
        ({"id": [*range(50), 49, *range(51, N)]}, "id"),
        ({"id": cycle(*(f"u{k}" for k in range(N - 7)), None)}, ["id", "region"]),
        ({"y": cycle("Yes", "No")}, "number"),
    ],
)
def test_problems_have_the_whole_files_counts_and_rows(tmp_path, columns, unit_id):
    data = write(survey(**columns).assign(region="North"), tmp_path, "csv") | {"unit_id": unit_id}
    assert isinstance(agrees(tmp_path, data, splits=(50,)), tuple)


@pytest.mark.parametrize("ids", [np.arange(N), [f"u{k}" for k in range(N)]])
def test_sorted_ids_need_no_shuffle(tmp_path, ids, monkeypatch):
    monkeypatch.setattr("survdiag.partitioned.frames.shuffle", None)
    assert len(agrees(tmp_path, write(survey(id=ids), tmp_path, "parquet"), splits=(25,)).frame) == N


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        (list(range(100, 130)), "Unmatched: 99 rows"),
        ([*range(200, 2, -1)], "Unmatched: 2 rows"),
        ([f"{k:03}" for k in range(95, 125)], "Matched 5 rows"),
        ([*range(1, 100), 7], None),
    ],
)
def test_joins_and_derived_columns(tmp_path, keys, note):
    other = pd.DataFrame({"id": keys, "size": np.arange(len(keys)), "code": np.resize(["a", "B", "b"], len(keys))})
    derive = {"y": "where(size > 3, y * size, y)", "code": "coalesce(code, 0)", "z": "cut(id, [70], [1, 'high'])"}
    data = write(survey(), tmp_path, "parquet") | {"join": [write(other, tmp_path, "csv", "more") | {"on": "id"}]}
    found = agrees(tmp_path, data | {"derive": derive}, {**BY_CODE, "by": ["code", "z"]})
    assert any(note in own for own in found.notes) if note else found[0].rows == (7, 100)


def test_a_derived_column_is_centred_on_the_whole_file_and_refused_by_its_rows(tmp_path):
    data = write(survey(k=cycle(*range(45))), tmp_path, "parquet")
    _, file, _ = in_partitions(spec_of(tmp_path, data | {"derive": {"y": "scale(y)"}}), 50, tmp_path)
    y = survey()["y"]
    np.testing.assert_allclose(stacked(file, 50)["y"], (y - y.mean()) / y.std(), rtol=1e-12)
    assert agrees(tmp_path, data | {"derive": {"y": "y / k"}})[0].rows == (1, 46, 91)


def test_stray_text_under_a_derived_column_is_one_problem(tmp_path):
    data = write(survey(k=cycle("x", *"1" * 59)), tmp_path, "parquet") | {"derive": {"y": "2 * k"}}
    assert [problem.rows for problem in agrees(tmp_path, data, splits=(60,))] == [(1, 61)]


def test_an_unreadable_partition_is_named(tmp_path):
    survey().to_parquet(path := tmp_path / "wave.parquet", row_group_size=40)
    start, content = parquet.read_metadata(path).row_group(1).column(3).dictionary_page_offset, path.read_bytes()
    path.write_bytes(content[:start] + bytes(20) + content[start + 20 :])
    with pytest.raises(InputError, match=r"rows 41 to 80 of 'wave\.parquet' cannot be read"):
        in_partitions(spec_of(tmp_path, path), 40, tmp_path)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_file_that_changes_after_its_digest_is_refused(tmp_path, form, monkeypatch):
    data, opened = write(survey(), tmp_path, form), Source.opened

    def changing(source, *arguments):
        path = tmp_path / f"wave.{form}"
        status = path.stat()
        path.write_bytes(path.read_bytes().replace(b"North", b"Nurth"))
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
        return opened(source, *arguments)

    monkeypatch.setattr(Source, "opened", changing)
    with pytest.raises(InputError, match="changed while it was being read"):
        in_partitions(spec_of(tmp_path, data), 40, tmp_path)


@pytest.mark.parametrize("form", ["parquet", "parts"])
def test_a_scan_copies_only_what_is_not_plain_numbers(tmp_path, form):
    frame = survey(k=pd.array(last([1, 2], None)))
    path, scratch = write(frame, tmp_path, form)["path"], Scratch(tmp_path / "scratch")
    assert len(scan(path, ["y", "id"], 50, strict_runner(), scratch)) == N
    assert scratch.folder.exists() == (form != "parquet")
    file = scan(path, lambda header: header[:5], 50, strict_runner(), scratch)
    pd.testing.assert_frame_equal(stacked(file, 50)[list(frame)], frame)


@pytest.mark.parametrize("form", ["parquet", "csv", "csv.gz", "tab", "db", "parts", "dta"])
def test_partitions_are_chosen_if_the_file_is_longer_or_does_not_fit(tmp_path, form, monkeypatch):
    def chosen(**sections):
        return capacity.partition_rows(Job(spec_of(tmp_path, data, **sections)))

    data = write(survey(), tmp_path, form)
    assert [chosen(), *(chosen(execution={"partition_rows": rows}) for rows in (N, N - 1))] == [None, None, N - 1]
    monkeypatch.setattr(capacity, "memory", lambda: 4000 * N)
    monkeypatch.setattr(capacity, "MOST_ROWS_HELD", 100)
    assert chosen() is None
    monkeypatch.setattr(capacity, "memory", lambda: 400 * N)
    assert chosen() == 2**19
    assert chosen(design={"weight": "w", "imputation": "region"}) is None
