"""What a run says that nothing watches."""

import pandas as pd

from builders import firms, table
from prefect_survdiag.flows import run_gate
from survdiag.store.runs import StoredRun


def test_neither_a_frames_index_nor_a_column_spelt_in_another_case_is_called_unwatched(tmp_path):
    series, frame = table(tmp_path, "statistic = 'total'\nof = 'y'\n", design=""), firms(n=30)
    frame = pd.DataFrame({"id": frame.id, "Y": frame.y, "x": frame.x}).sample(frac=1, random_state=0)
    frame.to_parquet(tmp_path / "wave.parquet")
    basis = StoredRun(run_gate(series.spec, str(tmp_path / "wave.parquet")).folder).summary.basis
    assert (basis.unwatched, basis.columns_watched, basis.columns_in_file) == (["x"], 2, 3)
