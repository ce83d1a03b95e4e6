"""The gate on one table or model: the causes that harm it, its review list and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..regression.outcomes import Outcome
from .detection import Detection
from .finding import NO_UNITS
from .findings_table import findings_table
from .rules import Verdict, worst
from .rulings import Ruling

Concern = tuple[Verdict, str]


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the gate decided. `headline` and `concerns` hold no unit's data.

    Attributes:
        own_concerns: What counts against it apart from the wave's causes, such as a model that is degenerate.
        aside: The units of the findings that warn or fail, as positions in a fit.
        remaining_shift: The largest shift of any other unit.
    """

    detection: Detection
    rulings: Sequence[Ruling]
    flagged: pd.DataFrame
    notes_left_off: int
    own_concerns: Sequence[Concern]
    outcomes: tuple[Outcome, ...]
    aside: Ints = field(default_factory=lambda: NO_UNITS)
    remaining_shift: float = np.nan

    @property
    def concerns(self) -> list[Concern]:
        found = [(ruling.concern, ruling.summary) for ruling in self.rulings if ruling.concern != Verdict.PASS]
        return sorted(dict.fromkeys([*found, *self.own_concerns]), key=lambda concern: -concern[0].level)

    @property
    def verdict(self) -> Verdict:
        return worst(severity for severity, _ in self.concerns)

    @property
    def headline(self) -> str:
        settled = any(ruling.severity != Verdict.PASS for ruling in self.rulings)
        calm = f"Nothing {'open ' * settled}is both surprising and harmful to its figures."
        return next((sentence for _, sentence in self.concerns), calm)

    def findings(self, *, keyed: bool) -> pd.DataFrame:
        return findings_table(self.rulings, self.detection.causes, self.detection.thresholds, keyed=keyed)


def blamed_rows(detection: Detection, rulings: Sequence[Ruling]) -> Ints:
    """Return the rows of the units that warn or fail, accepted or not."""
    causes = [detection.causes[ruling.cause] for ruling in rulings if ruling.severity != Verdict.PASS]
    return np.unique(np.concatenate([NO_UNITS, *(f.units for cause in causes for f in cause.findings if not f.absent)]))
