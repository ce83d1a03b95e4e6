"""No row goes missing without a word: it is read, or refused by its cause, or its loss is judged by its harm."""

import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from files.surveys import TOTAL, N, cycle, gate, ods, read, rows_of, survey, write
from fsspec.implementations.memory import MemoryFileSystem

from support import close
from survdiag import InputError
from survdiag.errors import ReadError
from survdiag.io import reading

BY_REGION = TOTAL | {"by": "region"}


def losses(run):
    return {f["rule"]: f["severity"] for f in run.summary["findings"] if f["rule"].startswith("rows.")}


def blanked(frame, name, share):
    return frame.assign(**{name: frame[name].mask(frame.id * 0.618 % 1 < share)})


@pytest.mark.parametrize(
    ("table", "share", "verdict", "found"),
    [
        (BY_REGION, 0.45, "warn", {"rows.no_cell": "warn"}),
        (BY_REGION, 0.97, "warn", {"rows.no_cell": "warn"}),
        (BY_REGION | {"statistic": "mean"}, 0.7, "warn", {}),
        (BY_REGION, 1, "fail", {}),
        (BY_REGION, 0.01, "pass", {"rows.no_cell": "pass"}),
        (BY_REGION | {"statistic": "mean"}, 0.45, "warn", {"rows.no_cell": "warn"}),
        (BY_REGION | {"statistic": "mean"}, 0.1, "pass", {}),
        (TOTAL | {"statistic": "mean", "domain": "region != 'West'"}, 0.45, "pass", {}),
        (BY_REGION | {"domain": "not missing(region)"}, 0.45, "pass", {}),
        (TOTAL | {"domain": "region != 'West'"}, 0.45, "warn", {"rows.domain_unknown": "warn"}),
    ],
)
def test_blank_cells_and_domains_are_at_most_a_warning_in_a_first_wave(table, share, verdict, found, tmp_path):
    data = write(blanked(survey(), "region", share), tmp_path, "csv")
    run = gate(tmp_path, data, table)
    assert (run.verdict, losses(run)) == (verdict, found)


def test_rows_that_were_not_asked_are_no_loss(tmp_path):
    assert (
        losses(gate(tmp_path, write(blanked(blanked(survey(), "region", 0.45), "y", 0.45), tmp_path, "csv"), BY_REGION))
        == {}
    )


def test_rows_that_add_nothing_to_a_total_are_no_loss(tmp_path):
    frame = blanked(survey(), "region", 0.45)
    frame.loc[frame.index[frame.region.isna()][1:], "y"] = 0
    run = gate(tmp_path, write(frame, tmp_path, "csv"), BY_REGION, BY_REGION | {"name": "m", "statistic": "mean"})
    assert losses(run) == {"rows.no_cell": "pass"}


def test_a_loss_that_was_released_is_not_raised_again_until_it_grows(tmp_path):
    first = write(blanked(survey(1), "region", 0.3), tmp_path, "csv", "w1")
    assert losses(gate(tmp_path, first, BY_REGION)) == {"rows.no_cell": "warn"}
    for share, raised in ((0.35, False), (0.7, True)):
        later = read(tmp_path, write(blanked(survey(2), "region", share), tmp_path, "csv", "w2"), BY_REGION)
        assert any(finding.rule == "rows.no_cell" for finding in later.detection.findings) == raised


def test_a_loss_that_the_released_wave_did_not_have_blocks(tmp_path):
    gate(tmp_path, write(survey(1), tmp_path, "csv", "w1"), BY_REGION)
    run = gate(tmp_path, write(blanked(survey(2), "region", 0.6), tmp_path, "csv", "w2"), BY_REGION)
    assert (run.verdict, "in no cell" in run.summary["headline"]) == ("fail", True)


def joined(folder, main, other, form="csv"):
    return write(main, folder, "csv") | {"join": [write(other, folder, form, "other") | {"on": "key"}]}


def test_keys_that_fail_to_join_block_a_total_until_the_spec_says_that_they_have_none(tmp_path):
    frame = survey(key=lambda frame: "k" + frame.id.astype(str))
    data = joined(tmp_path, frame.drop(columns="y"), frame[["key", "y"]][18:])
    run = gate(tmp_path, data)
    assert (losses(run), "coalesce(y, 0)" in run.summary["headline"]) == ({"rows.unmatched": "fail"}, True)
    assert run.summary["rows"]["parts"][0]["left_out"] == {"no partner in other.csv": 18}
    for found in (
        read(tmp_path, data | {"derive": {"y": "coalesce(y, 0)"}}),
        read(tmp_path, data, TOTAL | {"statistic": "mean"}),
    ):
        assert found.found_in(found.wave) == []


@pytest.mark.parametrize(
    ("moved", "parts", "rule"),
    [
        ("y", {"estimates": [TOTAL | {"statistic": "mean"}]}, "rows.unmatched"),
        ("region", {"estimates": [TOTAL | {"statistic": "proportion", "of": "region"}]}, "rows.unmatched"),
        ("region", {"estimates": [], "models": [{"formula": "y ~ region"}]}, "rows.unmatched"),
        ("region", {"estimates": [], "models": [{"formula": "y ~ 1", "by": "region"}]}, "rows.no_cell"),
        ("y", {"estimates": [], "models": [{"formula": "w ~ 1", "domain": "y > 400"}]}, "rows.domain_unknown"),
    ],
)
def test_a_join_that_loses_a_large_part_of_a_mean_a_share_or_a_model_is_a_doubt(moved, parts, rule, tmp_path):
    frame = survey(key=lambda frame: "k" + frame.id.astype(str))
    for lost, rules in ((36, [rule]), (12, [])):
        found = read(tmp_path, joined(tmp_path, frame.drop(columns=moved), frame[["key", moved]][lost:]), **parts)
        findings = found.found_in(found.wave)
        assert [f.rule for f in findings if f.undo is None and "The join of 'other.csv'" in f.sentence] == rules


def test_weights_whose_keys_fail_warn_and_those_of_a_subsample_do_not(tmp_path):
    frame, design = survey(key=lambda frame: "k" + frame.id.astype(str)), {"weight": "w", "blank_weight": "zero"}
    weights = frame[["key", "w"]].assign(key=frame.key.mask(frame.id <= 18, frame.key + "?"))
    run = gate(tmp_path, joined(tmp_path, frame.drop(columns="w"), weights), design=design)
    assert losses(run) == {"rows.no_weight": "warn"}
    assert run.summary["rows"]["parts"][0]["left_out"] == {"no partner in other.csv": 18}
    found = read(tmp_path, joined(tmp_path, frame.drop(columns="w"), weights[18:]), design=design, name="subsample")
    assert found.found_in(found.wave) == []


def test_two_joins_of_one_database_are_told_apart(tmp_path):
    source = write(survey(), tmp_path, "db")
    joins = [source | {"query": f"select id, {name} from wave", "on": "id"} for name in "wy"]
    rows = read(tmp_path, source | {"query": "select id from wave", "join": joins}).rows
    assert [join.name for join in rows.joins] == ["wave (join 1)", "wave (join 2)"]


@pytest.mark.parametrize(
    ("form", "spelt"),
    [
        *((form, lambda key: key.astype("int32")) for form in ("dta", "xlsx", "parquet", "db")),
        ("csv", lambda key: key.astype(float)),
        ("csv", lambda key: key.replace("0100000", "1e+05")),
        ("csv", lambda key: key.str.translate({48 + digit: 0xFF10 + digit for digit in range(10)})),
    ],
)
def test_keys_that_differ_only_in_spelling_are_matched(form, spelt, tmp_path):
    frame = survey(key=[f"{row % 60 + 1:02}{row:05}" for row in range(N)])
    found = read(tmp_path, joined(tmp_path, frame.drop(columns="y"), frame[["y"]].assign(key=spelt(frame.key)), form))
    close(found.sample.frame.y, frame.y)
    assert (found.doubts, any("Matched" in note for note in found.table.notes)) == ([], True)


def test_keys_that_only_their_zeros_tell_apart_are_never_confused(tmp_path):
    frame = survey(key=["07", "007", *map(str, range(100, 98 + N))])
    found = read(tmp_path, joined(tmp_path, frame.drop(columns="y"), frame[["key", "y"]][1:].replace({"007": "7"})))
    assert (found.rows.joins[0].unmatched, "does not match 2 rows" in found.doubts[0]) == (2, True)


def merged_xlsx(frame, path, name):
    with xlsxwriter.Workbook(path) as book:
        sheet, at = book.add_worksheet(), list(frame).index(name)
        for place, row in enumerate(rows_of(frame.assign(**{name: None}))):
            sheet.write_row(place, 0, row)
        for first in range(0, N, 30):
            sheet.merge_range(first + 1, at, first + 30, at, frame[name][first])


def merged_ods(frame, path, name):
    span = '<table:table-cell table:number-rows-spanned="30" office:value-type="string">'
    span += "<text:p>{}</text:p></table:table-cell>"
    cells = frame[name].map(span.format).mask(frame.index % 30 > 0, "<table:covered-table-cell/>")
    ods(rows_of(frame.assign(**{name: cells})), path)


@pytest.mark.parametrize(("name", "merge"), [("wave.xlsx", merged_xlsx), ("wave.ods", merged_ods)])
def test_a_merged_label_is_every_rows_and_a_merged_amount_warns(name, merge, tmp_path):
    merge(survey(), tmp_path / name, "region")
    found = read(tmp_path, name, BY_REGION)
    assert (list(found.sample.frame.region), found.doubts) == (list(survey().region), [])
    merge(survey(y=np.repeat([10, 20, 30, 40], 30)), tmp_path / name, "y")
    assert "merged cell" in read(tmp_path, name).doubts[0]


@pytest.mark.parametrize(("delimiter", "place", "end"), [("\t", 4, 40), (",", 1, 11), (";", 0, 119), ("|", 2, 12)])
def test_stray_quotation_marks_never_swallow_rows(delimiter, place, end, tmp_path):
    frame = survey()
    frame.insert(place, "comment", "fine")
    frame.loc[[10, end], "comment"] = ['"Corner shop', 'pipes of 12"']
    (tmp_path / "wave.txt").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows_of(frame)))
    with pytest.raises(InputError, match=f"Lines 12 to {end + 2} .* look like records.*quotes = false"):
        read(tmp_path, "wave.txt")
    close(read(tmp_path, {"path": "wave.txt", "quotes": False}).sample.frame.y, frame.y)
    assert read(tmp_path, {"path": "wave.txt", "quotes": True}).rows.source.read == N - (end - 10)


def test_an_open_answer_of_several_lines_is_one_cell(tmp_path):
    answers = cycle("fine", "We sell pipes, taps, tiles,\nsinks, baths, mirrors, lamps, and more", "1, 2\n3, 4\n5")
    assert read(tmp_path, write(survey(comment=answers), tmp_path, "csv")).rows.source.read == N


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_rows_that_are_skipped_are_accounted_for(form, tmp_path):
    header, *rows = rows_of(survey())
    lines = [["Wave 3"], header, ["", "", "1", "EUR"], *rows[:9], [], *rows[9:], ["Source: us"]]
    lines = pd.DataFrame([[*line, *[None] * (4 - len(line))] for line in lines])
    (lines.to_csv if form == "csv" else lines.to_excel)(tmp_path / f"wave.{form}", index=False, header=False)
    source = read(tmp_path, {"path": f"wave.{form}", "skip_rows": 1, "footer_rows": 1}).rows.source
    assert (source.in_source, source.read) == (N + 4, N)
    assert source.skipped == {"above the header": 1, "skip_rows": 1, "blank": 1, "footer_rows": 1}


def test_a_file_as_long_as_a_worksheet_warns(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_FULL_SHEETS", (N + 1,))
    assert "cut it short" in read(tmp_path, write(survey(), tmp_path, "csv")).doubts[0]


@pytest.fixture
def partitioned(tmp_path):
    survey().to_parquet(tmp_path / "wave", partition_cols=["region"])
    return tmp_path / "wave"


@pytest.mark.parametrize("path", ["wave", "wave/*/*.parquet", "wave/**/*.parquet"])
def test_a_linked_part_is_read_and_a_broken_link_is_refused(path, partitioned, tmp_path):
    (partitioned / "region=West").rename(tmp_path / "other-disk")
    (partitioned / "region=West").symlink_to(tmp_path / "other-disk")
    assert read(tmp_path, path).rows.source.read == N
    (tmp_path / "other-disk").rename(tmp_path / "gone")
    with pytest.raises(InputError, match="'region=West' is a link that leads nowhere"):
        read(tmp_path, path)


@pytest.mark.parametrize("target", ["region=West", "."])
def test_a_link_that_would_count_rows_twice_is_refused(target, partitioned, tmp_path):
    (partitioned / "latest").symlink_to(partitioned / target)
    with pytest.raises(InputError, match="one folder, through a link"):
        read(tmp_path, "wave")


@pytest.mark.parametrize("path", ["wave", "wave/*/*.parquet"])
def test_a_folder_that_cannot_be_listed_refuses_the_file(path, partitioned, tmp_path, monkeypatch):
    def iterdir(folder, listing=Path.iterdir):
        if folder.name == "region=West":
            raise PermissionError(13, "denied")
        return listing(folder)

    monkeypatch.setattr(Path, "iterdir", iterdir)
    with pytest.raises(InputError, match="'region=West': Permission denied"):
        read(tmp_path, path)


@pytest.mark.parametrize("pattern", ["", "/*/*.csv"])
def test_a_listing_that_fails_in_a_bucket_is_an_error_that_may_pass(pattern, tmp_path, monkeypatch):
    for region, rows in survey().groupby("region"):
        fsspec.filesystem("memory").pipe(f"/{tmp_path.name}/{region}/p.csv", rows.to_csv(index=False).encode())
    assert read(tmp_path, f"memory://{tmp_path.name}{pattern}").rows.source.read == N

    def ls(system, path, *args, listing=MemoryFileSystem.ls, **options):
        if path.endswith("West"):
            raise OSError(16, "Please reduce your request rate")
        return listing(system, path, *args, **options)

    monkeypatch.setattr(MemoryFileSystem, "ls", ls)
    with pytest.raises(ReadError, match="Listing 'West' failed"):
        read(tmp_path, f"memory://{tmp_path.name}{pattern}")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(
    ("other", "is_part"),
    [("part3.txt", True), ("west.csv.bz2", True), ("part3", True), ("README.txt", False), ("part1.csv.md5", False)],
)
def test_a_part_in_another_form_is_refused_and_any_other_file_is_named(other, is_part, packed, tmp_path):
    files = {"part1.csv": survey()[:60].to_csv(index=False), "part2.csv": survey()[60:].to_csv(index=False), other: "?"}
    (tmp_path / "wave").mkdir()
    with zipfile.ZipFile(tmp_path / "wave.zip", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
            (tmp_path / "wave" / name).write_text(text)
    if is_part:
        with pytest.raises(InputError, match=f"'{other}' looks like a part"):
            read(tmp_path, "wave" + ".zip" * packed)
    else:
        assert any(other in note for note in read(tmp_path, "wave" + ".zip" * packed).table.notes)


def test_an_empty_partition_warns(partitioned, tmp_path):
    next((partitioned / "region=West").iterdir()).unlink()
    assert "region=West" in read(tmp_path, "wave").doubts[0]
