"""Specs and files that tempt a partition to judge by its own rows. Each is gated whole and in partitions."""

import numpy as np
import pandas as pd
import pytest

from builders import EVERY_DIAGNOSTIC, firms
from partitions.test_gate_however_split import numbers_of, to_check
from prefect_survdiag.flows import run_gate
from releasing import without_pages


@pytest.fixture
def both(tmp_path, monkeypatch):
    """Gate some waves in both ways, hold the runs to each other, and return the last one in partitions."""
    without_pages(monkeypatch)

    def gate(spec, *waves):
        runs = []
        for more in ("", f"[execution]\npartition_rows = {len(waves[0]) // 3 + 1}"):
            (path := tmp_path / "spec.toml").write_text(f"[data]\nunit_id = 'id'\n{spec}\n{more}")
            runs.append([run_gate(path, frame, tmp_path / f"{bool(more)}", f"w{k}") for k, frame in enumerate(waves)])
        for whole, split in zip(*runs, strict=True):
            assert split.summary["status"] == "assessed", split.private_errors
            assert split.summary["basis"]["partitions"] > 1
            for key in ("verdict", "reasons", "rows"):
                assert split.summary[key] == whole.summary[key]
            assert split.summary["basis"]["rows_assessed"] == whole.summary["basis"]["rows_assessed"]
            assert to_check(split) == to_check(whole)
            assert numbers_of(split) == pytest.approx(numbers_of(whole), rel=1e-9, nan_ok=True)
            summaries = (pd.read_parquet(run.folder / "summaries.parquet") for run in (split, whole))
            pd.testing.assert_frame_equal(*summaries, rtol=1e-7)
        return split

    return gate


def test_a_domain_is_centred_on_the_whole_file(both):
    frame, place = firms(n=240), np.arange(240)
    # The firms are sorted by size, so the last partition has none above the mean, and needs no weights.
    frame = frame.assign(w=frame["w"].mask(place > 170), kind=pd.Series(place % 2).mask(place % 5 == 0))
    table = "statistic = 'total'\nof = 'y'\nby = 'kind'\ndomain = 'scale(log(x)) > 0'"
    run = both(f"[design]\nweight = 'w'\n[[estimates]]\n{table}", frame)
    assert run.summary["basis"]["rows_assessed"] == (np.log(frame["x"]) > np.log(frame["x"]).mean()).sum()
    assert "is in no cell" in run.headline


def test_a_change_that_is_only_rounding_has_no_sign_and_picks_no_term(both):
    frame = firms(n=90).assign(w=np.random.default_rng(0).uniform(1, 3, 90))
    spec = "[design]\nweight = 'w'\n[[models]]\nformula = 'log(y) ~ log(x)'\n"
    run = both(f"{spec}[diagnostics]\nskip = {list(EVERY_DIAGNOSTIC)}", frame, frame[::-1])
    messages = " ".join(change["message"] for change in run.summary["waves"]["changes"])
    assert "in Intercept, by +0.0 SE" in messages
    assert "-0.0" not in messages
