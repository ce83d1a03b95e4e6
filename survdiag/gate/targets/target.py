"""What a table and a model have in common: figures, and a yardstick for a change in each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ...arrays import Bools, Floats, Ints, divide, largest
from ...tables.completed import Estimated
from ...tables.definition import Statistic
from ...tables.series import Extent
from ..constants import BY_CHANCE, FEW_UNITS, ROUNDING
from ..harm import Change, Harm
from ..policy import share_of_a_figure
from ..rules import GateRules
from ..versions import Version, Where

_MOST_CHANGES = 250


class Target(Protocol):
    @property
    def rules(self) -> GateRules: ...

    @property
    def columns(self) -> Sequence[str]:
        """The columns that its figures are made from."""

    @property
    def rows_in(self) -> Where | None:
        """The rows that could count in it, in order, unless all could."""

    def harm(self, faulty: Version, sound: Version, column: str, since: Where | None) -> Harm:
        """Compare the figures that use a column. With `since`, `sound` is the last wave, and only these rows count.

        Raises:
            SurvdiagError: If the figures of either version cannot be estimated.
        """


@dataclass(frozen=True)
class Figures:
    """Estimates from `n` units each, and the `length` that counts as one standard error.

    Where that is `by_share`, it is a share of the figure's `size`.
    """

    words: Callable[[int], str]
    estimate: Floats
    length: Floats
    by_share: Bools
    size: Floats
    n: Ints
    sampled: Bools
    suppressed: Bools | None = None

    @classmethod
    def of_cells(
        cls,
        words: Callable[[int], str],
        statistic: Statistic,
        extent: Extent,
        rules: GateRules,
        known: tuple[Floats, Floats],
    ) -> "Figures":
        """A census has no sampling error, and a few units give no reliable one. There a share of the cell serves."""
        (estimate, error), size, sampled = known, extent.size(statistic), extent.sampled > 0
        error = np.where(sampled, np.nan_to_num(error), 0)
        unreliable = (extent.n < FEW_UNITS) | (error <= ROUNDING * size)
        floor = share_of_a_figure(rules) * size * np.where(unreliable, 1, extent.certain_share(statistic))
        return cls(words, estimate, np.maximum(error, floor), floor > error, size, extent.n, sampled)

    @classmethod
    def of_completed(cls, words: Callable[[int], str], completed: Estimated, rules: GateRules) -> "Figures":
        """Measure a change against the standard error that is published, which under imputation is the combined one."""
        known = completed.combined.estimate, completed.combined.std_error
        each = [cls.of_cells(words, completed.statistic, extent, rules, known) for extent in completed.extents]
        # An imputation may leave a cell empty, and then says nothing of its size.
        length, size = (np.max([getattr(own, name) for own in each], axis=0) for name in ("length", "size"))
        return replace(each[0], length=length, size=size, n=completed.sizes, sampled=completed.sampled)

    def changes(self, before: Floats, rules: GateRules, compared: Bools | None = None) -> list[Change]:
        """Return the largest change from other estimates, and all that could warn. One that is lost counts as zero.

        If only some are `compared`, these are another sample's. What chance would do to the worst is then taken off.
        """
        before = np.where(np.isnan(before), 0, before)
        moved = np.nan_to_num(np.abs(before - self.estimate))
        shift = np.where(moved > ROUNDING * self.size, divide(moved, self.length), 0)
        if compared is not None:
            compared = compared & ~(self.sampled & (self.n < FEW_UNITS))
            by_chance = -np.sqrt(2) * special.ndtri(BY_CHANCE / max(compared.sum(), 1))
            shift = np.where(compared, np.maximum(shift - by_chance * self.sampled, 0), 0)
        order = (
            shift if self.suppressed is None else np.where(self.suppressed, np.minimum(shift, rules.fail_shift), shift)
        )
        chosen = largest(without_noise(order), int(np.clip((shift > rules.warn_shift).sum(), 1, _MOST_CHANGES)))
        return [
            Change(
                self.words(k),
                float(before[k]),
                float(self.estimate[k]),
                float(shift[k]),
                bool(self.by_share[k]),
                int(self.n[k]),
                self.suppressed is not None and bool(self.suppressed[k]),
            )
            for k in chosen[shift[chosen] > 0].tolist()
        ]


def without_noise(shifts: ArrayLike) -> Floats:
    """Round shifts for ranking. The two levels of a share move alike, and a rounding error must not choose one."""
    fraction, exponent = np.frexp(shifts)
    return np.asarray(np.ldexp(np.round(fraction, 9), exponent))


def largest_first(changes: Iterable[Change]) -> tuple[Change, ...]:
    """Suppressed cells never crowd out one that is published."""
    every = list(changes)
    keys, suppressed = -without_noise([change.shift for change in every]), [change.suppressed for change in every]
    kept = np.lexsort((keys, np.array(suppressed)))[:_MOST_CHANGES]
    return tuple(every[place] for place in kept[np.argsort(keys[kept], kind="stable")])
