"""The gate on a table. After its findings, its list holds the units above the cut, and then the next scores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, largest
from ...errors import counted, listed
from ...regression.outcomes import Degeneracy, Outcome
from ...tables.variable import Variable
from ..assessment import Assessment, Concern, blamed_rows
from ..detection import Detection
from ..finding import NO_UNITS
from ..review_list import NOTE, review_list
from ..reviews import Acceptances
from ..rules import Verdict
from ..rulings import rule
from ..scores import Scores
from ..wording import describe_change
from .selection import Exposure, select
from .table import TableTarget

# A smaller shift would be shown as 0.00 standard errors.
_LEAST_NOTED = 0.005


@dataclass(frozen=True, eq=False)
class Scored:
    """One variable, over its own rows. `selected` marks the units that only their scores put above the cut."""

    variable: Variable
    scores: Scores
    exposures: Sequence[Exposure]
    selected: Bools
    checked: Bools

    @cached_property
    def score(self) -> Floats:
        """A unit's largest expected error in any of its cells, as a share of that cell."""
        return np.asarray(np.max([exposure.score for exposure in self.exposures], axis=0))


def assess_table(
    detection: Detection, target: TableTarget, acceptances: Acceptances
) -> tuple[Assessment, list[Scored]]:
    rulings, variables = rule(detection, target, acceptances), target.estimate.variables
    blamed = blamed_rows(detection, rulings)
    scored = [
        _scored(detection, target, v, np.isin(v.model.rows, blamed), acceptances)
        for v in variables
        if len(v.model.rows)
    ]
    others = pd.DataFrame({"unit": NO_UNITS})
    if scored:
        others = pd.concat([_by_score(variable, target.rules.notes) for variable in scored])
        others = others.sort_values(["severity", "score"], ascending=False, kind="stable").drop_duplicates("unit")
    flagged, left_off = review_list(detection, target, rulings, others, acceptances)
    concerns, outcomes = list[Concern](), []
    if empty := [variable.name for variable in variables if not len(variable.model.rows)]:
        message = f"No unit is in the domain, of positive weight and with a value of {listed(empty)}."
        outcomes.append(Outcome(Degeneracy.NO_UNITS, message))
        concerns.append((Verdict.FAIL, f"Not assessed. {message}"))
    if count := int((flagged["above_cut"] & flagged["finding"].isna()).sum()):
        sentence = f"The error expected in some cells is over the tolerance. Check {counted(count, 'unit')} for it."
        concerns.append((Verdict.WARN, sentence))
    return Assessment(detection, rulings, flagged, left_off, concerns, tuple(outcomes)), scored


def _scored(
    detection: Detection, target: TableTarget, variable: Variable, blamed: Bools, acceptances: Acceptances
) -> Scored:
    """Only a table with a tolerance asks for selective editing. Any other is cut after its findings."""
    estimate, scores = target.estimate, detection.scores(variable.name)
    accepted = np.asarray(variable.model.unit_ids.isin(list(acceptances.units_in(variable.name))))
    values, errors = estimate.figures[["estimate", "std_error"]].to_numpy().T
    exposures = [
        Exposure.of(block, scores, blamed & ~accepted, values[block.lines], errors[block.lines], target.rules)
        for block in estimate.blocks
        if block.variable is variable
    ]
    selected = select(exposures, blamed | accepted) if target.rules.tolerance else np.zeros(len(blamed), dtype=bool)
    return Scored(variable, scores, exposures, selected, accepted)


def _by_score(scored: Scored, notes: int) -> pd.DataFrame:
    shifts, rows = np.array([exposure.shift for exposure in scored.exposures]), scored.variable.model.rows
    noted = np.where(scored.selected | (shifts.max(axis=0) < _LEAST_NOTED), 0, scored.score)
    top = largest(noted, notes)
    units = np.concatenate([np.flatnonzero(scored.selected), top[noted[top] > 0]])
    changes = [
        scored.exposures[place].of_unit(unit)
        for place, unit in zip(shifts[:, units].argmax(axis=0), units, strict=True)
    ]
    manner = "without it" if scored.variable.definition.statistic == "proportion" else "with the expected value"
    effects = [
        f"{manner}, {describe_change(change)}. The chance of an error is put at {chance:.{int(chance < 0.01)}%}"
        for change, chance in zip(changes, scored.scores.probability[rows[units]], strict=True)
    ]
    columns = {
        "unit": rows[units],
        "severity": np.where(scored.selected[units], Verdict.WARN.value, NOTE),
        "driver": scored.variable.name,
        "effect": effects,
        "impact": shifts[:, units].max(axis=0),
        "moves": [change.name for change in changes],
        "score": scored.score[units],
    }
    return pd.DataFrame(columns)
