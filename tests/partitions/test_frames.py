"""Passes, shuffles and merged summaries, against the same work on the whole table."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from survdiag.columns import as_numbers
from survdiag.errors import InputError
from survdiag.merging import Moments, Range, Top, merge
from survdiag.partitioned import shuffling
from survdiag.partitioned.frames import TO


@pytest.fixture
def frame():
    generator = np.random.default_rng(0)
    columns = {
        "amount": 1e9 + generator.normal(size=103).round(1),
        "count": pd.array([*generator.integers(0, 5, 102), None], dtype="Int64"),
        "word": pd.array([None, *generator.choice(["a", "b"], 102)], dtype="str"),
        "truth": pd.array([None, *(generator.random(102) < 0.5)], dtype="boolean"),
        "group": generator.integers(0, 4, 103),
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize("rows", [1, 10, 103])
def test_merged_summaries_are_those_of_all_rows(frame, rows):
    values, groups = frame["amount"].to_numpy(), frame["group"].to_numpy()
    parts = [np.arange(start, min(start + rows, 103)) for start in range(0, 103, rows)]
    moments, top, ends = reduce(
        merge, [(Moments.of(groups[p], values[p], 5), Top.of(20, values[p], p), Range.of(values[p])) for p in parts]
    )
    by_group = (frame["amount"] - 1e9).groupby(groups)
    assert moments.squares[:4] == pytest.approx(by_group.var(ddof=0) * by_group.size(), rel=1e-6)
    assert top.rows.tolist() == frame.sort_values("amount", ascending=False, kind="stable").index[:20].tolist()
    assert (ends.least, ends.greatest) == (values.min(), values.max())


def test_rows_that_are_taken_keep_their_types(frame, tmp_path):
    taken = split(frame, 10, tmp_path).take(np.array([102, 0, 55, 0]))
    pd.testing.assert_frame_equal(taken.load(None), frame.iloc[[0, 55, 102]].reset_index(drop=True))


@pytest.mark.parametrize("count", [1, 6])
def test_a_shuffle_sends_each_row_where_it_asks_to_go(frame, tmp_path, monkeypatch, count):
    monkeypatch.setattr(shuffling, "_CELLS_A_ROUND", 500)
    frame = frame.assign(row=np.arange(103), **{TO: frame["group"] % count})
    for number, partition in enumerate(split(frame, 30, tmp_path).shuffled(count, "moving").partitions):
        found = partition.load(None).sort_values("row", ignore_index=True)
        pd.testing.assert_frame_equal(found, frame[frame[TO] == number].drop(columns=TO).reset_index(drop=True))
        assert len(partition.rows) == len(found)


def test_refusals_are_joined_and_name_the_rows_of_the_whole_table(tmp_path):
    frame = pd.DataFrame({"pay": pd.array([str(row) if row % 7 else f"no {row}" for row in range(100)], dtype="str")})
    with pytest.raises(InputError) as whole:
        as_numbers(frame["pay"])
    with pytest.raises(InputError) as in_parts:
        split(frame, 30, tmp_path).gather(lambda part: as_numbers(part.load(None)["pay"]).sum(), "adding")
    assert in_parts.value.problems == whole.value.problems


def test_a_task_cannot_take_the_whole_file_along(frame, tmp_path):
    file = split(frame, 50, tmp_path)
    with pytest.raises(TypeError, match="plain values"):
        file.gather(lambda part: len(file), "counting")
