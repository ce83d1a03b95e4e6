"""`estimate` gives the same table from a path as from the frame."""

import pandas as pd
import pytest

import survdiag
from partitions.test_table_estimates import CLUSTERED, DESIGNS, assert_same, survey
from survdiag import Design, InputError

KEYS = {"of": "[xy]", "by": ["side", "kind"], "margins": True, "quality": {"min_n": 9}}


@pytest.fixture
def frame():
    return survey().replace({"kind": {" ": None}})


@pytest.fixture
def path(frame, tmp_path):
    frame.to_parquet(tmp_path / "survey.parquet", row_group_size=40)
    return tmp_path / "survey.parquet"


@pytest.mark.parametrize("form", ["parquet", "folder", "csv"])
def test_a_path_gives_the_table_of_its_frame(form, frame, path, tmp_path):
    if form == "csv":
        frame.to_csv(path := tmp_path / "survey.csv", index=False)
    elif form == "folder":
        (path := tmp_path / "parts").mkdir()
        frame[:70].to_parquet(path / "0.parquet")
        frame[70:].to_parquet(path / "1.parquet")
    design = CLUSTERED if form == "csv" else DESIGNS["replicates"]
    found = survdiag.estimate("mean", str(path), design, **KEYS, partition_rows=64)
    wanted = survdiag.estimate("mean", frame, design, **KEYS)
    assert isinstance(found, survdiag.Estimate)
    pd.testing.assert_frame_equal(found.table, wanted.table, rtol=1e-9)
    assert_same(found.published, wanted.published)


def test_a_domain_is_centred_on_the_whole_file(frame, path):
    keys = {"of": "y", "q": [0.5], "domain": "center(stratum) > 0.5"}
    found = survdiag.estimate("quantile", path, **keys, partition_rows=40)
    assert_same(found.table, survdiag.estimate("quantile", frame, **keys).table)


@pytest.mark.parametrize("domain", ["kind == 'c'", "side == 3"])
def test_a_level_that_no_row_has_is_warned_of(domain, path):
    with pytest.warns(UserWarning, match="No row has"):
        assert survdiag.estimate("total", path, of="y", domain=domain).table["outcome"].tolist() == ["empty"]


def test_a_path_gives_no_units(path):
    with pytest.raises(InputError, match="estimates only"):
        _ = survdiag.estimate("total", path, of="y").units


@pytest.mark.parametrize(
    ("design", "keys", "message"),
    [
        (None, {"partition_rows": 0}, "partition_rows cannot be 0"),
        (None, {"by": "sides"}, "Did you mean 'side'"),
        (None, {"of": "id"}, "words"),
        (Design(weight="tied"), {}, "negative"),
        (Design(imputation="side", unit_id="id"), {}, "pass the frame"),
    ],
)
def test_a_refusal_names_its_cause(design, keys, message, path):
    with pytest.raises(InputError, match=message):
        survdiag.estimate("total", path, design, **{"of": "y"} | keys)


def test_a_frame_has_no_partitions(frame):
    with pytest.raises(InputError, match="goes with a path"):
        survdiag.estimate("total", frame, of="y", partition_rows=10)
