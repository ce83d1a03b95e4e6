"""One frame, written in every format, gives the same estimates and the same account of rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from files.surveys import TOTAL, WRITERS, N, read, survey, write

from support import close
from survdiag.io.account import FileRows, JoinedRows, PartRows
from survdiag.tables.estimation import Estimate


def random_survey(seed):
    rng = np.random.default_rng(seed)

    def holed(values):
        return pd.Series(values).mask(rng.random(N) < rng.uniform(0.05, 0.2))

    frame = survey(seed, fte=holed(rng.choice([0.3, 0.7, 0.8, 1.1], N)), psu=rng.integers(1, 9, N))
    return frame.assign(
        id=[f"{number:05}" for number in rng.permutation(5 * N)[:N]],
        region=holed(rng.choice(["01", "02", "10.11.12", "None", "a b"], N)),
        y=holed((rng.normal(size=N) * 10.0 ** rng.integers(1, 7)).round(2)),
        w=frame.w.mask(rng.random(N) < 0.05, 0),
        ends=rng.choice(["2018-05-31", "2027-01-01", "9999-12-31"], N),
    )


@pytest.mark.parametrize("seed", range(3))
def test_every_format_gives_the_same_estimates_and_the_same_account(seed, tmp_path):
    frame = random_survey(seed)
    amounts = pd.concat([frame[["id", "y"]][9:], pd.DataFrame({"id": ["x1", "x2"], "y": 1.0})], ignore_index=True)
    table, design = (
        TOTAL | {"by": "region", "domain": "fte >= 0.7 and ends > '2019-01-01'"},
        {"weight": "w", "psu": "psu"},
    )

    late = frame.ends > "2019"
    inside = (frame.fte >= 0.7) & late
    weighted = inside & (frame.w > 0)
    joined = weighted & (frame.index >= 9)
    counted = joined & frame.y.notna() & frame.region.notna()
    totals = (frame.w * frame.y)[counted].groupby(frame.region).sum()
    left_out = {
        "outside the domain": ((frame.fte < 0.7) | ~late).sum(),
        "domain unknown": (frame.fte.isna() & late).sum(),
        "zero weight": (inside & ~weighted).sum(),
        "no partner": (weighted & ~joined).sum(),
        "missing y": (joined & frame.y.isna()).sum(),
        "blank region": (joined & frame.y.notna() & ~counted).sum(),
    }
    errors = []
    for form in WRITERS:
        join = write(amounts, tmp_path, form, "amounts") | {"on": "id"}
        found = read(tmp_path, write(frame.drop(columns="y"), tmp_path, form) | {"join": [join]}, table, design=design)
        figures = Estimate.of(found.spec.estimates[0], found.sample).table
        assert list(figures.region) == list(totals.index), form
        close(figures.estimate, totals, 1e-12)
        errors.append(figures.std_error)
        rows = found.rows
        assert replace(rows.source, name="") == FileRows(name="", in_source=N, read=N), form
        counts = {"in_source": N - 7, "read": N - 7, "matched": N - 9, "unmatched": 9, "unused": 2}
        assert replace(rows.joins[0], name="") == JoinedRows(name="", **counts), form
        reasons = {why.replace("partner", f"partner in {rows.joins[0].name}"): n for why, n in left_out.items() if n}
        part = PartRows(name="t", variable="y", in_domain=inside.sum(), in_cell=counted.sum(), left_out=reasons)
        assert (rows.parts, found.doubts) == ((part,), []), form
    close(errors, [errors[0]] * len(errors), 1e-12)
