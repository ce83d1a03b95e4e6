"""A run's large tables are folders of parts, which read as one file would."""

import secrets

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import strict_runner
from survdiag.errors import StoreError
from survdiag.partitioned.frames import PartitionedFrame
from survdiag.partitioned.scratch import Scratch
from survdiag.store.files import parquet_parts
from survdiag.store.places import delete, place, remove
from survdiag.store.runs import RunStore

FRAME = pd.DataFrame({"id": [f"u{k}" for k in range(23)], "y": np.arange(23.0), "k": pd.array([1, None, *range(21)])})


@pytest.fixture(params=["disk", "bucket"])
def root(request, tmp_path):
    root = tmp_path if request.param == "disk" else place(f"memory://{secrets.token_hex(4)}")
    yield root
    remove(root)


def published(root, work=lambda part: part.load(None)):
    scratch = Scratch(root / ".staging" / "scratch")
    parts = parquet_parts(PartitionedFrame.cut(FRAME, 5, strict_runner(), scratch), work, "writing")
    run = RunStore(root).publish("spec", "wave", "run", {"parts.parquet": parts, "whole.parquet": FRAME})
    remove(scratch.folder)
    return run


def test_parts_read_as_one_table(root):
    run = published(root)
    for name in ("parts.parquet", "whole.parquet"):
        pd.testing.assert_frame_equal(run.table(name), FRAME)
        pd.testing.assert_frame_equal(run.rows(name, lambda rows: rows["y"] % 7 == 0, ["y"]), FRAME[["y"]][::7])


def test_other_programs_read_the_folder_though_parts_are_empty(tmp_path):
    run = published(tmp_path, lambda part: part.load(None).query("y > 11"))
    expected = FRAME[12:].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_parquet(run.folder / "parts.parquet"), expected)
    pd.testing.assert_frame_equal(run.table("parts.parquet"), expected)


@pytest.mark.parametrize("rows", [3, 11, 100])
@pytest.mark.parametrize("names", [("parts.parquet", "whole.parquet"), ("whole.parquet", "parts.parquet")])
def test_either_form_gives_partitions_in_step(root, names, rows):
    table = published(root).partitions(names, rows, strict_runner(), Scratch(root))
    assert len(table) == len(FRAME)
    for part in table.partitions:
        expected = FRAME.iloc[part.rows].reset_index(drop=True)
        assert len(expected) <= rows
        pd.testing.assert_frame_equal(part.load(None), expected)
        pd.testing.assert_frame_equal(part.beside[names[1]](["k"]), expected[["k"]])


@pytest.mark.parametrize("lost", ["part-00004.parquet", "_parts"])
def test_a_lost_part_is_noticed(root, lost):
    run = published(root)
    delete(run.folder / "parts.parquet" / lost)
    with pytest.raises(StoreError, match="Restore the run"):
        run.table("parts.parquet")
