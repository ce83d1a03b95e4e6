"""What the plots of one diagnosis are drawn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...diagnosis import Diagnosis
from ...diagnostics.family import SIZE, Check, FamilyResult
from ...regression.fitting import Fit
from .scene import Panel


@dataclass(frozen=True)
class Source:
    result: Diagnosis
    fit: Fit

    @cached_property
    def marked(self) -> Ints:
        """The units above the cut, in rank order."""
        flagged = self.result.gate.flagged
        rows = flagged["row"][flagged["severity"] != "note"].unique() - 1
        return np.asarray(np.searchsorted(self.fit.rows, rows[np.isin(rows, self.fit.rows)]))

    @property
    def rows(self) -> Floats:
        return self.fit.rows + 1.0

    def columns(self, *names: str) -> list[Floats]:
        """Fetch columns, or the sizes of checks. A large fit works them out anew, so ask for a plot's at once."""
        found: dict[str, Floats] = {}
        for family, own in self._names.items():
            if wanted := own.intersection(names):
                found |= family.named(wanted)
        return [found[name] for name in names]

    def has(self, name: str) -> bool:
        return any(name in own for own in self._names.values())

    @cached_property
    def _names(self) -> dict[FamilyResult, set[str]]:
        families = self.result.families.values()
        return {own: {*own.statistics(slice(0, 1)), *(SIZE + check.name for check in own.checks)} for own in families}

    def flagged(self, name: str) -> Bools:
        return next(family.flags[name] for family in self.result.families.values() if name in family.flags)

    def check(self, name: str) -> Check:
        return next(c for family in self.result.families.values() for c in family.checks if c.name == name)

    def scatter(self, panel: Panel, x: Floats, y: Floats, **more: Floats | Ints | None) -> Panel:
        return panel.scatter(x, y, self.marked, self.fit.unit_ids, **more)  # type: ignore[arg-type]

    def leading_terms(self, count: int) -> list[int]:
        """Choose the terms to draw: all of them, or else those that the findings move most."""
        moved = self.result.before_and_after["shift"].abs().fillna(0).to_numpy()
        return sorted(np.argsort(-moved, kind="stable")[:count].tolist())

    def slopes(self, count: int) -> list[int]:
        """Choose the first terms that are numeric predictors as they stand."""
        return [j for j, term in enumerate(self.fit.terms) if term in self.fit.predictors][:count]


def plotting_positions(values: Floats) -> Floats:
    """Return each value's rank as a probability. Undefined values come last."""
    positions = np.empty(len(values))
    positions[np.argsort(values)] = (np.arange(len(values)) + 0.5) / len(values)
    return positions
