"""The sums that `init` proposes."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest

from prefect_survdiag.schemas.drafting import draft_spec
from prefect_survdiag.schemas.loading import parse_spec
from support import FIELD, load
from survdiag.edits.sums import find_sums


def proposed(frame, folder):
    """Draft a spec, and take the comment signs off its edit rules."""
    frame.to_csv(folder / "d.csv", index=False)
    text = draft_spec(str(folder / "d.csv"), "d.csv")
    assert "edits" not in tomllib.loads(text)
    text = re.sub(
        r"^# \[\[edits\]\].*(\n# .*)+", lambda block: re.sub("(?m)^# ", "", block[0]), text, flags=re.MULTILINE
    )
    return parse_spec(text, folder=folder, name="d").edits


def test_nested_sums_are_found_despite_errors_rounding_blanks_and_rare_parts(tmp_path):
    rng, n = np.random.default_rng(0), 400
    f = pd.DataFrame(rng.lognormal(8, 1, (n, 1)) * rng.lognormal(0, 1, (n, 6)), columns=list("abcdez"))
    f["c"] *= rng.random(n) < 0.03
    f = f.assign(sub=f.a + f.b + f.c).assign(**{"in all": lambda f: f["sub"] + f.d}).round()
    f = f.assign(net=f["in all"] - f.e, men=rng.integers(101, size=n)).assign(women=lambda f: 100 - f.men)
    f.loc[:11, "a"] *= 10
    f = f.assign(c=f.c.mask(f.c == 0), code=rng.integers(1, 4, n))
    assert [(edit.rule, edit.tolerance, edit.blanks) for edit in proposed(f, tmp_path)] == [
        ("sub == a + b + c", 1, "zero"),
        ("Q('in all') == d + sub", 1, "skip"),
        ("net == Q('in all') - e", 0, "skip"),
        ("men + women == 100", 0, "skip"),
    ]


def test_nothing_is_made_of_chance():
    rng = np.random.default_rng(0)
    codes = pd.DataFrame(1 + (rng.random((500, 25)) < 0.02)).add_prefix("q")
    amounts = pd.DataFrame((rng.lognormal(5, 1, (30, 1)) * rng.lognormal(0, 0.02, (30, 20))).round()).add_prefix("x")
    assert find_sums(codes) == find_sums(amounts) == find_sums(load("duncan")) == find_sums(codes.head(3)) == []


@pytest.mark.parametrize(
    ("survey", "totals"),
    [
        (
            "eia861",
            {
                "exchange_net": [2],
                "wheeled_net": [2],
                "total_sources": [5, 1],
                "total_disposition": [5],
                "rev_total": [6],
            },
        ),
        ("ontario_libraries", {"rev_total": [8], "exp_materials": [2], "exp_total": [11]}),
    ],
)
def test_the_identities_of_real_returns(survey, totals, tmp_path):
    if not (path := FIELD.parent / "series" / f"{survey}.parquet").exists():
        pytest.skip("the real surveys are not beside the field data folder; see docs/development.md")
    wave, found = pd.read_parquet(path).query("wave == '2019'").drop(columns="wave"), {}
    for edit in proposed(wave, tmp_path):
        total, *parts = edit.test.uses
        found.setdefault(total, []).append(len(parts))
        assert (wave.eval(edit.rule.replace("==", "- (") + ")").abs() <= 1.001).mean() > 0.99
    assert found == totals
