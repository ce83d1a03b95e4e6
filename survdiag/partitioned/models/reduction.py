"""The units on which a step runs if it needs all of its units at once: a hash sample, and the most extreme."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Ints
from ...design.declaration import Design
from ...design.sample import bind
from ...errors import SurvdiagError
from ...regression.fit import Fit
from ...regression.fitting import estimate
from ...regression.model import specify
from .estimation import PartitionedFit
from .overview import Overview

_WEIGHT, _ID = "survey weight (reduced)", "unit id (reduced)"


@dataclass(frozen=True, eq=False)
class Reduction:
    """`held` is the whole file's fit with the arrays of these units, and `sampled` has the places of the sample's."""

    held: PartitionedFit
    sampled: Ints

    @classmethod
    def of(cls, fit: PartitionedFit, overview: Overview) -> "Reduction":
        held = fit.holding(np.union1d(overview.sampled, overview.extreme))
        return cls(held, np.flatnonzero(np.isin(held.rows, overview.sampled)))

    @property
    def is_whole(self) -> bool:
        return len(self.sampled) == self.held.n

    @property
    def words(self) -> str:
        return f"a sample of {len(self.sampled):,} units and the {len(self.held.y) - len(self.sampled):,} most extreme"

    @cached_property
    def fit(self) -> Fit | None:
        """The same terms fitted on these units alone, as if they were a file, unless they cannot estimate them all."""
        held, model = self.held, self.held.model
        frame = model.sample.frame.take(model.rows).assign(**{_WEIGHT: held.weight, _ID: held.unit_ids.array})
        sample = bind(Design(weight=_WEIGHT, unit_id=_ID, variance="model"), pd.DataFrame(frame))
        own = specify(model.formula.text, sample, None, model.variance_column, None, model.family)
        try:
            fit = estimate(replace(own, formula=model.formula))
        except SurvdiagError:
            return None
        return fit if (fit.terms, fit.n) == (held.terms, len(held.y)) else None
