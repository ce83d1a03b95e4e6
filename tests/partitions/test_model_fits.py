"""A model in partitions has the fit that it has in memory, which is held to R, or the same degeneracy."""

import numpy as np
import pandas as pd
import pytest

from partitions.splitting import split
from survdiag import Design, InputError, Replicates
from survdiag.design.sample import bind
from survdiag.formulas.formula import parse_formula
from survdiag.partitioned.design.sample import bind_partitions
from survdiag.partitioned.models.recipe import Recipe
from survdiag.partitioned.models.target import PartitionedModel
from survdiag.regression.fitting import estimate
from survdiag.regression.model import specify
from survdiag.regression.outcomes import Degeneracy, NotAssessedError

N, SAMPLED = 240, 40
CLUSTERED = {"weight": "w", "strata": "stratum", "psu": "psu"}


def survey():
    """The file is sorted by `kind`, so that no partition has all of its levels."""
    rng, row = np.random.default_rng(5), np.arange(N)
    x, psu = rng.lognormal(1, 0.5, N), rng.integers(12, size=N)
    frame = pd.DataFrame({"x": x, "psu": psu, "stratum": psu // 4, "kind": np.array(["c", "a", "b"])[row * 3 // N]})
    frame = frame.assign(
        w=rng.uniform(2, 9, N) * (rng.random(N) > 0.03),
        y=np.where(rng.random(N) < 0.05, np.nan, 3 + 2 * x + psu % 3 + rng.normal(0, 1, N)),
        event=1.0 * (rng.random(N) < x / (x + 3)),
        visits=1.0 * rng.poisson(x),
        exposure=rng.uniform(1, 2, N),
        code=rng.choice([10, 2, 7], N),
        team=[f"t{k}" for k in rng.integers(10, size=N)],
        year=2000.0 + row % 20,
        rare=np.where(row % 60 == 7, "rare", "common"),
        text=np.where(row < 20, "1", np.where(row % 2, "odd", "even")),
        stray=np.where(row == 200, "n/a", (row % 9).astype(str)),
    )
    return frame.assign(lost=frame["event"] * (frame["rare"] == "common"), ends=1.0 * (psu == 3))


FRAME = survey()


def both(folder, formula, design=CLUSTERED, rows=130, frame=FRAME, **keys):
    """Return functions that fit a model in partitions, and in memory."""
    design, recipe = Design(**design), Recipe(parse_formula(formula), **keys)
    given = recipe.domain, recipe.variance, None, recipe.family, recipe.group
    sample = bind_partitions(design, split(frame, rows, folder), SAMPLED)
    return (
        lambda: PartitionedModel.of(sample, recipe).estimate(),
        lambda: estimate(specify(formula, bind(design, frame), *given)),
    )


def same_fit(*arguments, **keys):
    found, wanted = (fit() for fit in both(*arguments, **keys))
    pd.testing.assert_frame_equal(found.coefficients, wanted.coefficients, rtol=1e-9, atol=1e-12)
    assert (found.n, found.design_df, found.outcomes) == (wanted.n, wanted.design_df, wanted.outcomes)
    if wanted.has_events:
        assert (found.r_squared, found.sigma2) == pytest.approx((wanted.r_squared, wanted.sigma2), rel=1e-9)
    return {outcome.kind for outcome in found.outcomes}


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("y ~ x * kind + C(code, contr.sum) + text", {"variance": "x", "domain": "x > 1.5"}),
        ("y ~ 0 + x + C(x > 3) + C(kind, contr.treatment('b'))", {}),
        ("y ~ 0 + x", {"domain": "kind != 'c'"}),
        ("scale(y) ~ center(x) + I(scale(center(year) ^ 2))", {"domain": "scale(x) < 1"}),
        ("y ~ poly(year, 3) + bs(I(x - 3), df=5) + bs(exposure)", {"domain": "code != 7"}),
        ("y ~ x", {"group": ("team", "t3")}),
        ("event ~ x + kind", {"family": "binomial", "group": ("code", "7")}),
        ("visits ~ log(x) + offset(log(exposure))", {"family": "poisson"}),
        ("visits ~ 0 + x", {"family": "poisson"}),
    ],
)
def test_the_terms_and_the_fit_are_the_whole_files(formula, keys, tmp_path):
    assert same_fit(tmp_path, formula, rows=90, **keys) <= {Degeneracy.NO_RESIDUAL_DF}


def test_a_partition_may_be_one_row(tmp_path):
    same_fit(tmp_path, "y ~ center(x) + C(code)", {"weight": "w"}, 1, FRAME[:14], domain="x > 2")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "design",
    [
        {"weight": "w", "variance": "model"},
        {"weight": "w", "strata": "kind", "variance": "horvitz_thompson", "sampling": "poisson"},
        CLUSTERED | {"calibration": "~ kind + exposure"},
        CLUSTERED | {"replicates": Replicates(method="jkn")},
        {"weight": "w", "replicates": Replicates(method="jk1", columns=r"r\d+")},
    ],
    ids=["model", "horvitz_thompson", "calibrated", "built replicates", "replicates"],
)
def test_every_variance_method_gives_its_errors(design, family, tmp_path):
    frame = FRAME.loc[FRAME["w"] > 0, ["event", "x", "w", "psu", "stratum", "kind", "code", "exposure"]]
    frame = frame.assign(**{f"r{k}": frame["w"] * (frame["psu"] != k) * 12 / 11 for k in range(12)})
    same_fit(tmp_path, "event ~ x", design, 130, frame, family=family, domain="code != 2")


@pytest.mark.parametrize(
    ("kind", "formula", "keys"),
    [
        (Degeneracy.ALIASED_TERMS, "y ~ x + I(2 * x) + year", {}),
        (Degeneracy.ALIASED_TERMS, "event ~ x + I(2 * x) + code", {"family": "binomial"}),
        (Degeneracy.SINGLE_LEVEL, "y ~ x + kind", {"domain": "kind == 'a'"}),
        (Degeneracy.NO_EVENTS, "lost ~ x", {"domain": "rare == 'rare'"}),
        (Degeneracy.SEPARATION, "lost ~ scale(x) + rare", {"family": "binomial"}),
        (Degeneracy.NO_RESIDUAL_DF, "y ~ team", {}),
        (Degeneracy.LOST_REPLICATES, "y ~ x + ends", {"design": CLUSTERED | {"replicates": Replicates(method="jkn")}}),
        (
            Degeneracy.LOST_REPLICATES,
            "visits ~ x + ends",
            {"design": CLUSTERED | {"replicates": Replicates(method="jkn")}, "family": "poisson"},
        ),
    ],
)
def test_what_is_degenerate_in_part_is_named(kind, formula, keys, tmp_path):
    assert kind in same_fit(tmp_path, formula, **keys)


@pytest.mark.parametrize(
    ("kind", "formula", "keys"),
    [
        (Degeneracy.NO_UNITS, "y ~ kind", {"domain": "x < 0"}),
        (Degeneracy.NO_UNITS, "y ~ x", {"group": ("team", "none")}),
        (Degeneracy.TOO_FEW_UNITS, "y ~ x + year + exposure + visits", {"domain": "rare == 'rare'"}),
        (Degeneracy.NO_TERMS, "y ~ 0 + I(0 * x)", {}),
        (Degeneracy.PERFECT_FIT, "I(3 * x) ~ x", {}),
        (Degeneracy.SINGLE_PSU, "y ~ x", {"domain": "psu == 3"}),
        (Degeneracy.NO_DESIGN_DF, "y ~ x", {"domain": "psu in (3, 4)"}),
        (Degeneracy.NO_EVENTS, "lost ~ x", {"domain": "rare == 'rare'", "family": "poisson"}),
        (Degeneracy.SEPARATION, "I(x > 0) ~ year", {"family": "binomial"}),
        (Degeneracy.SEPARATION, "I(x > 3) ~ x", {"family": "binomial"}),
    ],
)
def test_what_cannot_be_assessed_says_why(kind, formula, keys, tmp_path):
    raised = []
    for fit in both(tmp_path, formula, **keys):
        with pytest.raises(NotAssessedError) as caught:
            fit()
        raised.append(caught.value.outcome)
    assert raised[0] == raised[1]
    assert raised[0].kind == kind


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("y ~ log(visits)", {}),
        ("y ~ stray", {}),
        ("y ~ absent", {}),
        ("y ~ C(kind, contr.treatment('z'))", {}),
        ("y ~ x", {"variance": "visits"}),
        ("visits ~ x", {"family": "binomial"}),
    ],
)
def test_a_refusal_names_the_same_rows(formula, keys, tmp_path):
    raised = []
    for fit in both(tmp_path, formula, **keys):
        with pytest.raises(InputError) as caught:
            fit()
        raised.append([(p.cause, p.column, p.count, p.rows) for p in caught.value.problems])
    assert raised[0] == raised[1]
