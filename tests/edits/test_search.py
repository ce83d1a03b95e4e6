"""The search against brute force, on small random systems."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from survdiag.edits import search
from survdiag.edits.checking import Outcome, check
from survdiag.edits.costs import Costs
from survdiag.edits.expected import Expected
from survdiag.edits.rules import EditRule
from survdiag.edits.system import System

FIELDS, RECORDS = list("abcd"), 6


def small_system(rng):
    """Return one or two equations and up to two inequalities, as text and as rows, with a record that meets them."""
    true = rng.integers(20, 900, len(FIELDS)).astype(float)
    equations = [True] * rng.integers(1, 3) + [False] * rng.integers(3)
    matrix = np.array([rng.permutation([1, *rng.choice([-1, 1], 2), rng.integers(2)]) for _ in equations])
    matrix[0, ~matrix.any(axis=0)] = 1
    limits = matrix @ true + np.where(equations, 0, rng.integers(0, 300, len(equations)))
    texts = [
        " + ".join(f"{k} * {name}" for k, name in zip(row, FIELDS, strict=True)) + f" {'==' if equal else '<='} {limit}"
        for row, equal, limit in zip(matrix, equations, limits, strict=True)
    ]
    return [EditRule(rule=text) for text in dict.fromkeys(texts)], matrix, limits, np.array(equations), true


def spoiled(true, rng):
    observed = np.tile(true, (RECORDS, 1))
    for record in observed:
        for field in rng.choice(len(true), rng.integers(1, 4), replace=False):
            value = record[field]
            record[field] = rng.choice([10 * value, 1000 * value, -value, 0, value + 9, rng.integers(1, 2000)])
    return observed


def expected_about(true, rng):
    def filled(value):
        return np.full((RECORDS, len(true)), value)

    spread = rng.uniform(0.1, 1, (RECORDS, len(true)))
    return Expected(
        np.log(true) + spread * rng.normal(size=spread.shape), spread, *map(filled, (0.01, 0.09, 0.9, 0, 1.0, 0.9))
    )


def subsets(items):
    return [list(part) for size in range(len(items) + 1) for part in combinations(items, size)]


def least_cost(costs, record, matrix, limits, equations):
    """Try every repair: each field is kept, or put at a trial value, or solved from some of the rules."""
    observed, count = costs.observed[record], len(FIELDS)
    value, cost, _, precision = (part[record] for part in costs.trials)
    # The last choice for a field keeps its value.
    value, cost, precision = (
        np.column_stack(pair) for pair in ((value, observed), (cost, [0] * count), (precision, [0] * count))
    )
    kept, least = value.shape[1] - 1, np.inf

    def meet(records):
        gaps = records @ matrix.T - limits
        return np.where(equations, np.abs(gaps), gaps).max(axis=1) < 1e-7

    for solved, binding in product(subsets(range(count)), subsets(range(len(matrix)))):
        square = matrix[np.ix_(binding, solved)]
        if (
            len(solved) != len(binding)
            or abs(np.linalg.det(square)) < 0.5
            or (len(solved) > 1 and not equations[binding].all())
        ):
            continue
        choice = np.array(list(product(*([kept] if field in solved else range(kept + 1) for field in range(count)))))
        repairs, total, rough = (table[range(count), choice] for table in (value, cost, precision))
        called_for = equations[binding].all() | ((repairs @ matrix.T - limits)[:, binding] > 0).all(axis=1)
        repairs[:, solved] = 0
        repairs[:, solved] = np.linalg.solve(square, (limits - repairs @ matrix.T)[:, binding].T).T.round(9)
        changed = repairs != observed
        valid = called_for & meet(repairs) & changed[:, solved].all(axis=1)
        # A change that no rule calls for is the business of the gate's other detectors.
        for undone in (np.isin(range(count), part) for part in subsets(range(count))):
            valid &= ~(meet(np.where(undone, observed, repairs)) & changed[:, undone].any(axis=1))
        for field in solved:
            cells, bound = np.full(len(choice), record * count + field), np.full(len(choice), ~equations[binding].all())
            total[:, field] = costs.of_result(cells, repairs[:, field], rough.max(axis=1), bound, 1.0).cost
        least = min(least, total.sum(axis=1)[valid].min(initial=np.inf))
    return least


def test_the_cost_of_a_change_is_the_manuals_formula():
    """Brute force takes its costs from the search, so they are held to SciPy's distributions here."""
    true, observed, centre, spread = 5213.0, 8947.0, np.log(5000), 0.3

    def chance(value):
        return np.diff(stats.t(4, centre, spread).cdf(np.log([value - 0.5, value + 0.5])))[0]

    mistake = np.diff(stats.cauchy(np.log(true), np.log(10) / 2).cdf(np.log([observed - 0.5, observed + 0.5])))[0]
    expected = Expected(*(np.full((1, 1), value) for value in (centre, spread, 0.01, 0.09, 0.9, 0, 1.0, 0.9)))
    found = Costs(np.array([[observed]]), expected).of_result(np.array([0]), np.array([true]), np.zeros(1), False, 1.0)
    assert np.exp(-found.cost[0]) == pytest.approx(0.01 * chance(true) * mistake / 2 / chance(observed), 1e-6, 0)


@pytest.mark.parametrize("seed", range(30))
def test_each_repair_meets_every_rule_and_brute_force_finds_no_likelier(seed):
    rng = np.random.default_rng(seed)
    rules, matrix, limits, equations, true = small_system(rng)
    costs = Costs(spoiled(true, rng), expected_about(true, rng))
    system = System.of({place: rule.constraints for place, rule in enumerate(rules)})
    applies = np.ones((RECORDS, len(system.form)), dtype=bool)
    best = search.Search(system, costs, applies, np.zeros(len(system.form)), lambda rows, _: rows >= 0).run().best
    failing = (check(rules, pd.DataFrame(costs.observed, columns=FIELDS)) == Outcome.FAILED).any(axis=1)
    assert best.record.tolist() == np.flatnonzero(failing).tolist() != []
    assert (check(rules, pd.DataFrame(best.values, columns=FIELDS)) == Outcome.PASSED).all()
    assert ((best.values != costs.observed[failing]) == best.changed).all()
    brute_force = np.array([least_cost(costs, record, matrix, limits, equations) for record in best.record])
    assert (best.cost <= brute_force + 1e-9).all()
    assert np.isclose(best.cost, brute_force).mean() >= 0.6
