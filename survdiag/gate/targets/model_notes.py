"""A model's notes: the flagged units with most effect on the fit without the findings."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, blocks, divide
from ...merging import Range, Top, merge
from ...regression.fit import Fit
from ...regression.pooling import Pooled
from ..harm import Change
from ..review_list import NOTE
from ..wording import describe_change
from .contrasts import coefficient_name
from .target import without_noise

_ROWS_AT_ONCE = 2**14


class Shifts(NamedTuple):
    """How far some units move the watched terms. Those of any rows merge.

    The `top` of the `candidates` carry their shifts, the term that each moves most, and its change.
    """

    top: Top
    candidates: int
    span: Range

    @classmethod
    def of(cls, fit: Fit, rest: Pooled, rows: Ints, terms: Bools, flagged: Bools, most: int) -> "Shifts":
        """`rest` is the fit without the findings, and `rows` and `flagged` run over its units.

        A gross error hides others from the papers' cutoffs, so whatever passes the DFBETAS cutoff in that fit is added.
        """
        usable = rest.n > fit.p and rest.p > 0
        error = rest.usable_std_error if usable else np.ones(fit.p)
        cutoff = 3 / np.sqrt(rest.n) if rest.n < fit.n else np.inf
        combined = rest.dfbeta if usable and len(rest.solutions) > 1 else None
        changes = rest.solutions[0].deletion_changes if combined is None else combined.__getitem__

        def of(units: slice) -> "Shifts":
            change: Floats = np.nan_to_num(changes(units)) if usable else np.zeros((len(rows[units]), fit.p))
            shifts = np.nan_to_num(divide(np.abs(change), error), copy=False, posinf=0) * terms
            shift = shifts.max(axis=1)
            chosen = np.flatnonzero(flagged[units] | (shift > cutoff))
            term, top = without_noise(shifts[chosen]).argmax(axis=1), shift[chosen]
            found = Top.of(most, without_noise(top), rows[units][chosen], top, term, change[chosen, term])
            return cls(found, len(chosen), Range.of(shift))

        return reduce(merge, map(of, blocks(len(rows), _ROWS_AT_ONCE)))


@dataclass(frozen=True)
class Notes:
    """Lines for the review list, the number `left_off` it, and the `largest` shift of any unit."""

    table: pd.DataFrame
    left_off: int
    largest: float

    @classmethod
    def of(cls, shifts: Shifts, fit: Fit, rest: Pooled) -> "Notes":
        shift, term, change = shifts.top.carried
        before, roughly = rest.beta[term], "" if fit.response is None else "by one Newton step, "
        each = zip(term.tolist(), before.tolist(), (before - change).tolist(), shift.tolist(), strict=True)
        effects = [
            f"without it, {roughly}{describe_change(Change(coefficient_name(fit, j), old, new, size))}"
            if size >= 0.1
            else "it moves no coefficient by 0.1 SE"
            for j, old, new, size in each
        ]
        columns = {"term": np.array(fit.terms)[term], "shift": shift, "impact": shift, "effect": effects}
        table = pd.DataFrame({"unit": shifts.top.rows, "severity": NOTE, **columns})
        return cls(table, shifts.candidates - len(table), float(shifts.span.greatest))
