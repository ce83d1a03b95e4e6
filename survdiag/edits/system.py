"""Linear rules that share fields, as matrices."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ..arrays import Bools, Floats, Ints, divide
from .linear import FLOAT_NOISE, ONE, Constraint, Form, met


@dataclass(frozen=True, eq=False)
class System:
    """C constraints on m fields. The gap of constraint c in a record x is (form[c] @ [x, 1]) / (per[c] @ [x, 1]).

    Attributes:
        sources: (C, 2), the two constraints that imply each one, or twice itself if it was stated.
        rule: The rule of each stated constraint. Those come first.
    """

    fields: list[str]
    form: Floats
    per: Floats
    equality: Bools
    strict: Bools
    tolerance: Floats
    sources: Ints
    rule: Ints

    @classmethod
    def of(cls, rules: Mapping[int, Sequence[Constraint]]) -> "System":
        stated = [constraint for constraints in rules.values() for constraint in constraints]
        fields, implied = sorted({name for constraint in stated for name in constraint.fields}), list(_implied(stated))
        every = [*stated, *(constraint for constraint, _ in implied)]

        def row(form: Form) -> list[float]:
            return [*(form.terms.get(name, 0.0) for name in fields), form.constant]

        return cls(
            fields,
            np.array([row(constraint.form) for constraint in every]),
            np.array([row(constraint.per) for constraint in every]),
            np.array([constraint.equality for constraint in every]),
            np.array([constraint.strict for constraint in every]),
            np.array([constraint.tolerance for constraint in every], dtype=float),
            np.array([*((place, place) for place in range(len(stated))), *(pair for _, pair in implied)]),
            np.array([number for number, constraints in rules.items() for _ in constraints]),
        )

    @cached_property
    def holds(self) -> Bools:
        """(C, m): whether a constraint holds a field."""
        return np.asarray((self.form[:, :-1] != 0) | (self.per[:, :-1] != 0))

    @cached_property
    def stated(self) -> Bools:
        return np.arange(len(self.form)) < len(self.rule)

    @cached_property
    def equations_of(self) -> Ints:
        """(m, k): the equalities with no denominator that hold each field, and then -1."""
        marks = self.holds.T & self.equality & ~self.per[:, :-1].any(axis=1)
        first = np.argsort(~marks, axis=1, kind="stable")[:, : marks.sum(axis=1).max()]
        return np.where(np.take_along_axis(marks, first, axis=1), first, -1)

    @cached_property
    def _has_ratios(self) -> bool:
        return bool(self.per[:, :-1].any())

    def applying(self, stated: Bools) -> Bools:
        """Extend marks on the stated constraints to those that they imply."""
        return np.asarray(stated[:, self.sources].all(axis=2))

    def tops(self, values: Floats) -> Floats:
        """Return the numerators (n, C) of the gaps in some records (n, m)."""
        return np.asarray(values @ self.form[:, :-1].T + self.form[:, -1])

    def noise(self, values: Floats) -> Floats:
        """Return how far floating point could move those."""
        return np.asarray(FLOAT_NOISE * (np.abs(values) @ np.abs(self.form[:, :-1]).T + np.abs(self.form[:, -1])))

    def broken(self, values: Floats) -> Bools:
        gaps, noise = self.tops(values), self.noise(values)
        if self._has_ratios:
            per = values @ self.per[:, :-1].T + self.per[:, -1]
            gaps, noise = divide(gaps, per), divide(noise, np.abs(per))
        return ~met(gaps, noise, self.equality, self.strict, self.tolerance)

    def inexact(self, values: Floats) -> Bools:
        """Mark the equalities that do not hold exactly."""
        return np.asarray(self.equality & (np.abs(self.tops(values)) > self.noise(values)))

    def first_to_mend(self, broken: Bools) -> Bools:
        """Choose one broken constraint in each record, with the others that share its fields, as few as can be.

        Every repair changes one of their fields, so nothing is lost by leaving the rest for later.
        """
        neighbours = self.holding(self.holds)
        company = broken.astype(np.float32) @ neighbours.astype(np.float32)
        return np.asarray(broken & neighbours[np.where(broken, company, np.inf).argmin(axis=1)])

    def fields_in(self, constraints: Bools) -> Bools:
        return _any_of(constraints, self.holds)

    def holding(self, fields: Bools) -> Bools:
        return _any_of(fields, self.holds.T)


def _any_of(chosen: Bools, rows: Bools) -> Bools:
    """A product of floats is many times faster than one of truth values."""
    return np.asarray(chosen.astype(np.float32) @ rows.astype(np.float32) > 0)


def systems(rules: Mapping[int, Sequence[Constraint]]) -> list[System]:
    """Split numbered rules into groups that share no field, since each group can be repaired by itself."""
    groups: list[tuple[set[str], list[int]]] = []
    for number, constraints in rules.items():
        fields, numbers = {name for constraint in constraints for name in constraint.fields}, [number]
        for group in [group for group in groups if group[0] & fields]:
            groups.remove(group)
            fields, numbers = fields | group[0], [*group[1], *numbers]
        groups.append((fields, numbers))
    return [System.of({number: rules[number] for number in sorted(numbers)}) for _, numbers in groups]


def _implied(stated: Sequence[Constraint]) -> Iterator[tuple[Constraint, tuple[int, int]]]:
    """Two equations that share two fields can fix both at once. Yield what is left when either is eliminated."""
    equations = [(place, each) for place, each in enumerate(stated) if each.equality and each.per == ONE]
    for (first, one), (second, other) in combinations(equations, 2):
        ratios = {one.form.terms[name] / other.form.terms[name] for name in one.fields if name in other.form.terms}
        for ratio in sorted(ratios) if len(ratios) > 1 else ():
            left = one.form.plus(other.form, -ratio)
            terms = {name: value for name, value in left.terms.items() if abs(value) > FLOAT_NOISE}
            tolerance = one.tolerance + abs(ratio) * other.tolerance
            yield Constraint(Form(terms, left.constant), ONE, True, False, tolerance), (first, second)
