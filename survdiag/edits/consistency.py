"""Rules that no record could meet together, found by linear programming."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from ..errors import Problem, listed
from .linear import ONE, Constraint, Form

_LEAST_ROOM = 1e-7
_INFEASIBLE = 2


def contradictions(rules: Mapping[str, Sequence[Constraint]]) -> Iterator[Problem]:
    """Yield sets of rules that contradict each other. Without any one of its rules, a set could be met."""
    left = {name: constraints for name, constraints in rules.items() if constraints}
    while not _can_be_met(left):
        fault = dict(left)
        for name in left:
            if not _can_be_met(rest := {other: fault[other] for other in fault if other != name}):
                fault = rest
        left = {name: constraints for name, constraints in left.items() if name not in fault}
        # So far every denominator was taken to be positive, as it nearly always is.
        denominators = _denominators(fault)
        choices = product((False, True), repeat=len(denominators))
        if any(_can_be_met(fault, [per for per, flip in zip(denominators, c, strict=True) if flip]) for c in choices):
            continue
        names = listed([repr(name) for name in fault], len(fault))
        if len(fault) == 1:
            yield Problem(f"No record can meet the edit rule {names}", "Correct it.")
        else:
            yield Problem(f"The edit rules {names} contradict each other", "Correct one, or limit it with where.")


def _denominators(rules: Mapping[str, Sequence[Constraint]]) -> list[Form]:
    every = [c.per for constraints in rules.values() for c in constraints if c.per != ONE]
    return [per for place, per in enumerate(every) if per not in every[:place]]


def _can_be_met(rules: Mapping[str, Sequence[Constraint]], negative: Sequence[Form] = ()) -> bool:
    """Make as much room as possible under the strict bounds. They can be met if there is any."""
    bounds = [(per.times(1 if per in negative else -1), True) for per in _denominators(rules)]
    for constraint in (constraint for constraints in rules.values() for constraint in constraints):
        sign = -1 if constraint.per in negative else 1
        for side in (1, -1) if constraint.equality else (1,):
            form = constraint.form.times(side).plus(constraint.per, -constraint.tolerance)
            bounds.append((form.times(sign), constraint.strict))
    if all(form.constant < 0 if strict else form.constant <= 0 for form, strict in bounds):
        return True  # A record of zeros meets them, as it does most sums, and the solver is slow to import.
    from scipy.optimize import linprog

    fields = list({name: None for form, _ in bounds for name in form.terms})
    matrix = np.array([[*(form.terms.get(name, 0) for name in fields), strict] for form, strict in bounds])
    room = np.append(np.zeros(len(fields)), 1)
    limits = [-form.constant for form, _ in bounds]
    result = linprog(-room, matrix, limits, bounds=[*[(None, None)] * len(fields), (0, 1)])
    return bool(result.x[-1] > _LEAST_ROOM if result.success else result.status != _INFEASIBLE)
