"""Finding the sums that nearly all records of a file obey.

Each column is regressed on the smaller ones by least absolute deviations, which fits most records exactly if anything
can. Coefficients that round to 1, 0 and -1 make a candidate, and the records then have to confirm it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..columns import as_numbers, has_few_values, is_number
from ..gate.constants import FEW_UNITS
from .expected import Digits
from .linear import FLOAT_NOISE, ROUNDING

NEARLY_ALL = 0.9
# Percentages add up to this. It stands as one more column.
WHOLE = 100

_MOST_ROWS, _FITTED_ROWS, _MOST_COLUMNS, _MOST_PARTS = 20_000, 3_000, 300, 60
_ROUNDS, _FIRST_LOOK, _NEAR, _SLIGHT = 30, 6, 0.02, 0.05
_SIGNS = (0, 1, -1)


@dataclass(frozen=True)
class Sum:
    """`total` is the sum of the columns `added`, less those `subtracted`. Without a total, they add up to 100.

    Attributes:
        blanks_as_zero: Whether it holds in the records with blanks too, if those count as zero.
        holds: The records that meet it, of those `checked`. Records of zeros are not among either.
    """

    total: str | None
    added: tuple[str, ...]
    subtracted: tuple[str, ...]
    tolerance: float
    blanks_as_zero: bool
    holds: int
    checked: int


def find_sums(frame: pd.DataFrame) -> list[Sum]:
    """Return the sums among a frame's columns of numbers, in the order of their totals. None follows from others."""
    sample = frame.iloc[:: len(frame) // _MOST_ROWS + 1]
    names = [str(name) for name, column in sample.items() if is_number(column) and column.nunique() > 1][:_MOST_COLUMNS]
    if len(names) < 2 or len(sample) < FEW_UNITS:
        return []
    table = _Table.of(np.column_stack([*(as_numbers(sample[name]) for name in names), np.full(len(sample), WHOLE)]))
    found = _shortest([*table.identities()], table)
    return [table.described(signs, names) for signs in sorted(found, key=table.total_of)]


@dataclass(frozen=True, eq=False)
class _Table:
    """`values` has zeros for blanks. An identity is an array of `signs`, by which a record adds up to nothing."""

    values: Floats
    blank: Bools
    steps: Floats

    @classmethod
    def of(cls, values: Floats) -> "_Table":
        blank = ~np.isfinite(values)
        return cls(np.where(blank, 0, values), blank, np.array([Digits.of(column).last for column in values.T]))

    def identities(self) -> Iterator[Floats]:
        count = self.values.shape[1] - 1
        free, most = list[int](), min(_MOST_PARTS, len(self.values) // 3)
        codes, sizes = np.array([has_few_values(column) for column in self.values.T]), np.abs(self.values).sum(axis=0)
        for column in np.argsort(sizes[:count], kind="stable").tolist():
            # A questionnaire keeps a total near its parts.
            parts = [count, *sorted(free, key=lambda part: abs(part - column))[:most]]
            # Beside large amounts, a small code is as good as nothing, and would enter by chance.
            slight = codes & (sizes < _SLIGHT * sizes[column])
            signs = self._candidate(column, [count, *(part for part in parts[1:] if not slight[part])])
            if signs is not None and self.confirms(signs := self._polished(signs, column, parts)):
                yield signs
            else:
                free.append(column)

    def _candidate(self, column: int, parts: list[int]) -> Floats | None:
        """Reweighted least squares finds the least absolute deviations, and then lets the records that miss go."""
        rows = np.flatnonzero(~self.blank[:, column])
        rows = rows[:: len(rows) // _FITTED_ROWS + 1]
        x, y = self.values[rows][:, parts], self.values[rows, column]
        if not (filled := y != 0).any():
            return None
        size = np.abs(y) + np.median(np.abs(y[filled]))
        x, y = x / size[:, np.newaxis], y / size
        lengths, weight = np.sqrt((x * x).sum(axis=0)) + np.finfo(float).tiny, np.ones(len(y))
        x = x / lengths
        for done in range(_ROUNDS):
            weighted = x.T * weight
            gram = weighted @ x
            beta = np.linalg.solve(gram + np.diag(1e-12 * gram.diagonal() + 1e-30), weighted @ y)
            miss = np.abs(y - x @ beta)
            if done == _FIRST_LOOK and np.median(miss[filled]) > _NEAR:
                return None
            weight = 1 / np.maximum(miss, 1e-7)
        signs = np.zeros(self.values.shape[1])
        signs[parts], signs[column] = np.clip(np.rint(beta / lengths), -1, 1), -1
        return signs

    def _polished(self, signs: Floats, column: int, parts: list[int]) -> Floats:
        """Change one sign at a time while more records agree. A rare or a tiny part is easily missed by the fit."""
        signs, x = signs.copy(), self.values[:, parts]
        for _ in parts:
            gap, noise, merits = (self.values @ signs)[:, np.newaxis], self._noise(signs)[:, np.newaxis], []
            for sign in _SIGNS:
                miss = np.abs(gap + x * (sign - signs[parts])) - noise
                # A record that agrees exactly counts twice, and one more term must earn that much.
                agreement = (miss <= self._rounding(signs)).sum(axis=0) + (miss <= 0).sum(axis=0)
                merits.append(agreement - 1.5 * (abs(sign) - np.abs(signs[parts])))
            choice, part = np.unravel_index(np.argmax(merits), (len(_SIGNS), len(parts)))
            if merits[choice][part] <= merits[_SIGNS.index(signs[parts[0]])][0]:
                break
            signs[parts[part]] = _SIGNS[choice]
        return signs

    def _noise(self, signs: Floats) -> Floats:
        return np.asarray(FLOAT_NOISE * np.abs(self.values[:, signs != 0]).sum(axis=1))

    def _rounding(self, signs: Floats) -> float:
        """Return how far rounding each term could move the sum, if that is small beside the terms."""
        sizes = np.abs(self.values[:, signs != 0]).max(axis=1)
        most = float(self.steps[signs != 0].max() * np.ceil(np.count_nonzero(signs) / 2))
        return most if sizes.any() and most <= ROUNDING * np.median(sizes[sizes > 0]) else 0.0

    def _counts(self, signs: Floats, tolerance: float) -> tuple[Bools, Bools, Bools]:
        """Mark the records that meet an identity, those that say anything of it, and those with a blank."""
        terms = np.flatnonzero(signs[:-1])
        meets = np.abs(self.values @ signs) <= tolerance + self._noise(signs)
        return meets, np.asarray(self.values[:, terms].any(axis=1)), np.asarray(self.blank[:, terms].any(axis=1))

    def _checked(self, signs: Floats) -> tuple[Bools, bool]:
        meets, telling, blank = self._counts(signs, self._rounding(signs))
        as_zero = bool((telling & blank).any() and meets[telling & blank].mean() >= NEARLY_ALL)
        return telling & (as_zero | ~blank), as_zero

    def confirms(self, signs: Floats) -> bool:
        """Codes and nearly constant columns add up by chance, so the records must differ too."""
        checked, terms = self._checked(signs)[0], self.values[:, np.flatnonzero(signs[:-1])]
        meets = self._counts(signs, self._rounding(signs))[0][checked]
        if terms.shape[1] < 2 or len(meets) < FEW_UNITS or meets.mean() < NEARLY_ALL:
            return False
        if terms.shape[1] == 2 and has_few_values(terms[checked, 0]):
            return False
        commonest = [np.unique(own[own != 0], return_counts=True)[1].max(initial=0) for own in terms[checked].T]
        return bool(max(commonest) <= NEARLY_ALL * len(meets))

    def total_of(self, signs: Floats) -> int:
        """The total is the term that stands alone on its side. A balance, which has both signs, goes before it."""
        terms = np.flatnonzero(signs)
        if signs[-1]:
            return len(signs) - 1
        sizes = np.abs(self.values[:, terms]).sum(axis=0)
        balances = terms[(self.values[:, terms] < 0).any(axis=0)]
        if len(terms) == 3 and len(balances) == 1 and balances[0] == terms[-1]:
            return int(balances[0])
        if len(terms) == 2:
            return int(terms[0])
        alone = [np.count_nonzero(signs == signs[term]) == 1 for term in terms]
        return int(terms[np.lexsort((terms, sizes, alone))[-1]])

    def described(self, signs: Floats, names: list[str]) -> Sum:
        total, (checked, as_zero), most = self.total_of(signs), self._checked(signs), self._rounding(signs)
        parts = np.where(np.arange(len(signs)) == total, 0, -signs * signs[total])[:-1]
        holds = checked & self._counts(signs, most)[0]
        step = self.steps[signs != 0].min()
        gap = np.abs(self.values @ signs)[holds] - self._noise(signs)[holds]
        tolerance = float(f"{np.ceil(max(gap.max(), 0) / step) * step:.12g}")
        added, subtracted = (tuple(names[place] for place in np.flatnonzero(parts == sign)) for sign in (1, -1))
        return Sum([*names, None][total], added, subtracted, tolerance, as_zero, int(holds.sum()), int(checked.sum()))


def _shortest(identities: list[Floats], table: _Table) -> list[Floats]:
    """Add identities to each other while that makes one shorter, or brings its columns closer together."""

    def length(signs: Floats) -> tuple[int, ...]:
        """Of two totals that are as near, the one below the parts is theirs."""
        terms = np.flatnonzero(signs[:-1])
        return int(np.count_nonzero(signs)), int(np.ptp(terms)), -int(terms[-1])

    improved = True
    while improved:
        improved = False
        for one, other in permutations(range(len(identities)), 2):
            for signs in (identities[one] + identities[other], identities[one] - identities[other]):
                shorter = np.abs(signs).max() == 1 and signs[:-1].any() and length(signs) < length(identities[one])
                if shorter and table.confirms(signs):
                    identities[one], improved = signs, True
                    break
    return identities
