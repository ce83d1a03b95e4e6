"""Named outcomes for models that are degenerate, wholly or in part."""

from dataclasses import dataclass
from enum import StrEnum

from ..errors import SurvdiagError


class Degeneracy(StrEnum):
    """What is wrong with a model. The values are stored in run summaries."""

    # The model cannot be assessed, and fails the gate.
    NO_UNITS = "no_units"
    TOO_FEW_UNITS = "too_few_units"
    SINGLE_PSU = "single_psu"
    NO_DESIGN_DF = "no_design_df"
    PERFECT_FIT = "perfect_fit"
    NO_TERMS = "no_terms"
    NO_VARIANCE = "no_variance"
    NO_CONVERGENCE = "no_convergence"
    ERROR = "error"
    # If most units are separated the model cannot be assessed. Otherwise the rest are, and the gate warns.
    SEPARATION = "separation"
    # The rest of the model is assessed, and the gate warns.
    ALIASED_TERMS = "aliased_terms"
    SINGLE_LEVEL = "single_level"
    NO_RESIDUAL_DF = "no_residual_df"
    ZERO_VARIANCE = "zero_variance"
    LOST_REPLICATES = "lost_replicates"
    NO_EVENTS = "no_events"
    UNFINISHED = "unfinished"
    DOUBTFUL_INPUT = "doubtful_input"


@dataclass(frozen=True)
class Outcome:
    """A degeneracy, with a message that holds terms and counts but no unit's data."""

    kind: Degeneracy
    message: str


class NotAssessedError(SurvdiagError):
    """The model cannot be assessed on these data. `diagnose` turns this into a verdict that is never a pass."""

    def __init__(self, kind: Degeneracy, message: str) -> None:
        super().__init__(kind, message)
        self.outcome = Outcome(kind, message)

    def __str__(self) -> str:
        return self.outcome.message
