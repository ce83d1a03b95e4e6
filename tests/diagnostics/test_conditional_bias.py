import itertools

import numpy as np
import pytest

import oracles
import survdiag
from support import API, CLUSTERED, close, family, load, matrix, sample
from survdiag import Design
from survdiag.design.sample import bind

NORMS = [
    "conditional_bias",
    *(f"conditional_bias_{norm}" for norm in ("m1_c2", "m2_c1", "m2_c2", "m3_c1", "m3_c2", "m4")),
]


def srs(pi):
    n = len(pi)
    return np.outer(pi, pi) * (n - 1) / (n - pi[0])


def hajek(pi):
    return np.outer(pi, pi) * (1 - np.outer(1 - pi, 1 - pi) / (1 - pi).sum())


def within(groups, pi, rule):
    joint = np.outer(pi, pi)
    for group in np.unique(groups):
        inside = np.flatnonzero(groups == group)
        joint[np.ix_(inside, inside)] = rule(pi[inside])
    return joint


def scheme(name, frame):
    """Return inclusion probabilities, their full joint matrix, and the design that should lead to it."""
    n, rng, stratum = len(frame), np.random.default_rng(0), frame.stratum.to_numpy()
    pi, cluster = 1 / frame.w.to_numpy(), (3 * frame.stratum + frame.psu).to_numpy()
    same = cluster[:, None] == cluster
    if name == "srs":
        return np.full(n, 0.2), srs(np.full(n, 0.2)), {}
    if name == "stratified":
        return 0.1 + 0.3 * stratum, within(stratum, 0.1 + 0.3 * stratum, srs), {"strata": "stratum"}
    if name == "poisson":
        return pi, np.outer(pi, pi), {"sampling": "poisson"}
    if name == "hajek":
        pi[:4] = 1
        return pi, within(stratum, pi, hajek), {"strata": "stratum"}
    if name in ("midzuno", "matrix"):
        size = 5 * n
        pi = (n - 1 + (size - n) * rng.uniform(0, 0.02, n)) / (size - 1)
        joint = (n - 1) / (size - 2) * (pi[:, None] + pi - n / (size - 1))
        np.fill_diagonal(joint, pi)
        return (
            pi,
            joint,
            {"joint_probabilities": joint} if name == "matrix" else {"sampling": "midzuno", "population_size": size},
        )
    design = {"strata": "stratum", "psu": "psu"}
    if name == "one stage":
        first = rng.uniform(0.1, 0.6, 9)
        between = within(np.arange(9) // 3, first, hajek)[np.ix_(cluster, cluster)]
        return first[cluster], np.where(same, first[cluster], between), design
    second = 0.2 + 0.05 * cluster
    between = within(np.arange(9) // 3, np.full(9, 0.25), srs)[np.ix_(cluster, cluster)] * np.outer(second, second)
    return (
        0.25 * second,
        np.where(same, 0.25 * within(cluster, second, srs), between),
        design | {"psu": ["psu", "id"], "fpc": "share"},
    )


@pytest.mark.parametrize("n", [30, 330])
@pytest.mark.parametrize(
    "name", ["srs", "stratified", "poisson", "hajek", "midzuno", "matrix", "one stage", "two stage"]
)
def test_the_linear_forms_equal_the_definitions(name, n):
    frame = sample(n, n).assign(share=0.25)
    pi, joint, design = scheme(name, frame)
    np.fill_diagonal(joint, pi)
    fit = survdiag.fit(
        "y ~ a + b", frame.assign(w=1 / pi), Design(weight="w", variance="horvitz_thompson", **design), domain="v < 2.7"
    )
    keep = (frame.v < 2.7).to_numpy()
    x, y, pi, joint = matrix(frame)[keep], frame.y.to_numpy()[keep], pi[keep], joint[np.ix_(keep, keep)]
    gram, beta = (x.T / pi) @ x, oracles.wls(x, y, 1 / pi)
    scores = x * ((y - x @ beta) / pi)[:, None] @ np.linalg.inv(gram)
    covariance = scores.T @ (1 - np.outer(pi, pi) / joint) @ scores
    close(fit.covariance, covariance)
    c1, expected = ((y - x @ beta) ** 2 / pi).sum() / (len(y) - 3), []
    for i in range(len(y)):
        weight = pi[i] / joint[i]
        given, conditional = (x.T * weight) @ x, oracles.wls(x, y, weight)
        bias = np.linalg.solve(given, gram @ (beta - conditional))
        c2 = (weight * (y - x @ conditional) ** 2).sum() / (len(y) - 3)
        forms = [bias @ m @ bias for m in (given @ np.linalg.solve(gram, given), given, gram)]
        expected.append(
            [*(form / c for form in forms for c in (c1, c2)), bias @ np.linalg.solve(covariance, bias), *bias]
        )
    table = family("conditional_bias", fit).units[keep]
    np.testing.assert_allclose(
        table[[*NORMS, *(f"conditional_bias:{t}" for t in fit.terms)]], expected, rtol=1e-7, atol=1e-13
    )
    close(table["design_residual"], (y - x @ beta) / ((x @ covariance) * x).sum(axis=1) ** 0.5)


def test_enumerating_every_midzuno_sample_gives_formula_4_1():
    size, n = np.array([3.0, 1, 4, 1, 5, 9, 2]), 3
    values, samples = np.array([7.0, 2, 9, 1, 12, 30, 4]), [list(s) for s in itertools.combinations(range(7), n)]
    chance = np.array([size[s].sum() for s in samples])
    chance /= chance.sum()
    member = np.array([np.isin(np.arange(7), s) for s in samples])
    pi, joint = chance @ member, (member.T * chance) @ member
    totals = member @ (values / pi)
    enumerated = (member.T * chance) @ totals / pi - chance @ totals
    close(enumerated, (joint / np.outer(pi, pi) - 1) @ values)
    # The library's estimate, averaged over the samples that hold a unit, is that bias.
    averaged = np.zeros(7)
    for s, p in zip(samples, chance, strict=True):
        drawn = bind(Design(weight="w", sampling="midzuno", population_size=7), sample(0, n).assign(w=1 / pi[s]))
        averaged[s] += p / pi[s] * drawn.joint.times((values / pi)[s, None])[:, 0]
    close(averaged, enumerated)


def test_the_sampford_example():
    table = family("conditional_bias", survdiag.fit("y ~ z", load("sampford50"), Design(weight="weight"))).units
    assert list(table["conditional_bias"].nlargest(4).round(3).items()) == [
        ("7", 0.811),
        ("36", 0.805),
        ("11", 0.578),
        ("5", 0.273),
    ]
    assert table["conditional_bias_m1_c2"].idxmax() == "11"


def test_the_andalusia_example_and_its_deletion_form():
    frame, design = load("andalusia120"), Design(weight="weight", sampling="midzuno", population_size=708)
    fit = survdiag.fit("irpf ~ enterprises + energy", frame, design)
    table = family("conditional_bias", fit).units
    assert list(table["conditional_bias"].nlargest(3).round(3).items()) == [("81", 1.388), ("113", 0.777), ("3", 0.473)]
    assert set(table[NORMS].idxmax()) == {"81"}
    pi = 1 / fit.weight
    share = (pi - 119 / 707) * 707 / 588
    for i in (2, 80, 112):
        ratio = (share.sum() - share[i]) / (119 * share.sum()) * (119 + 707 * share[i] / (1 - share[i]))
        smaller = oracles.wls(fit.x, fit.y, (np.arange(120) != i) / (118 / 707 + share * 589 / 707))
        close(table.filter(like="deletion_bias:").iloc[i], (1 - pi[i]) * (fit.beta - ratio * smaller))


def test_table_2_and_the_deletion_form_under_simple_random_sampling():
    frame, size, n = sample(0).assign(w=5.0), 200, 40
    fit = survdiag.fit("y ~ a + b", frame, Design(weight="w"))
    table, g, e = family("conditional_bias", fit).units, (size - n) / (size - 1) * fit.leverage, fit.residual
    c1, f = 5 * (e @ e) / 37, n / size
    for j, norm in enumerate(NORMS[:5:2], 1):
        close(table[norm] * c1, (size - n) * (n - 1) ** (j - 1) / ((size - 1) * f) ** j * g / (1 - g) ** (j + 1) * e**2)
    close(
        table.filter(like="deletion_bias:").iloc[3],
        (1 - f) * (fit.beta - oracles.wls(fit.x, fit.y, 1.0 * (np.arange(n) != 3))),
    )


def test_the_assumption_is_printed_and_an_unsound_one_is_not_made():
    assert (
        "one-stage cluster sampling"
        in family("conditional_bias", survdiag.fit(API, load("apiclus1"), CLUSTERED)).notes[0]
    )
    unknown = family("conditional_bias", survdiag.fit("y ~ a", sample(0), Design(weight="w", psu="psu")))
    assert "does not give the PSUs' inclusion probabilities" in unknown.not_applicable
    normalized = family("conditional_bias", survdiag.fit("y ~ a", sample(0).assign(w=0.5), Design(weight="w")))
    assert "below 1" in normalized.not_applicable
