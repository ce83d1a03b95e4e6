"""The gate on a table. After its findings, its list holds the units above the cut, and then the next scores."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints
from ...errors import counted, listed
from ...merging import Top
from ...regression.outcomes import Degeneracy, Outcome
from ...tables.variable import Variable
from ..assessment import Assessment, Concern, blamed_rows
from ..detection import Detection
from ..finding import NO_UNITS
from ..review_list import NOTE, review_list
from ..reviews import Acceptances
from ..rules import Verdict
from ..rulings import Ruling, rule
from ..scores import Scores
from ..wording import describe_change
from .selection import Exposure, restored, select
from .table import TableTarget
from .target import without_noise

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

    @property
    def shifts(self) -> Floats:
        return np.array([exposure.shift for exposure in self.exposures])

    def notes(self, count: int) -> Top:
        """Return the highest scores below the cut, with their units' places."""
        noted = np.where(self.selected | (self.shifts.max(axis=0) < _LEAST_NOTED), 0, self.score)
        units = np.flatnonzero(noted > 0)
        return Top.of(count, noted[units], self.variable.model.sample.positions[self.variable.model.rows[units]], units)


def assess_table(
    detection: Detection, target: TableTarget, acceptances: Acceptances
) -> tuple[Assessment, list[Scored]]:
    rulings = rule(detection, target, acceptances)
    blamed = blamed_rows(detection, rulings)
    scored = [_scored(detection, target, v, blamed, acceptances) for v in target.estimate.with_units]
    return concluded(detection, target, rulings, scored, acceptances), scored


def concluded(
    detection: Detection,
    target: TableTarget,
    rulings: Sequence[Ruling],
    scored: Sequence[Scored],
    acceptances: Acceptances,
) -> Assessment:
    """The `scored` units need only be those above the cut and those with the highest scores below it."""
    variables, with_units = target.estimate.variables, target.estimate.with_units
    others = pd.DataFrame({"unit": NO_UNITS})
    if scored:
        others = pd.concat([_by_score(variable, target.rules.notes) for variable in scored])
        others = others.sort_values(["severity", "score"], ascending=False, kind="stable").drop_duplicates("unit")
    flagged, left_off = review_list(detection, target, rulings, others, acceptances)
    concerns, outcomes = list[Concern](), []
    if empty := [variable.name for variable in variables if variable not in with_units]:
        message = f"No unit is in the domain, of positive weight and with a value of {listed(empty)}."
        outcomes.append(Outcome(Degeneracy.NO_UNITS, message))
        concerns.append((Verdict.FAIL, f"Not assessed. {message}"))
    if count := int((flagged["above_cut"] & flagged["finding"].isna()).sum()):
        sentence = f"The error expected in some cells is over the tolerance. Check {counted(count, 'unit')} for it."
        concerns.append((Verdict.WARN, sentence))
    return Assessment(detection, rulings, flagged, left_off, concerns, tuple(outcomes))


def among(variable: Variable, unit_ids: Collection[str]) -> Bools:
    """Mark those of a variable's units that have one of some ids."""
    model = variable.model
    return np.asarray(model.unit_ids.isin(list(unit_ids))) if unit_ids else np.zeros(len(model.rows), dtype=bool)


def _scored(
    detection: Detection, target: TableTarget, variable: Variable, blamed_units: Ints, acceptances: Acceptances
) -> Scored:
    """Only a table with a tolerance asks for selective editing. Any other is cut after its findings."""
    estimate, scores, rows = target.estimate, detection.scores(variable.name), variable.model.rows
    blamed, accepted = np.isin(rows, blamed_units), among(variable, acceptances.units_in(variable.name))
    values, errors = estimate.figures[["estimate", "std_error"]].to_numpy().T
    doubted, expected, exposures = blamed & ~accepted, scores.expected[rows], []
    for block in (block for block in estimate.blocks if block.variable is variable):
        error = errors[block.lines]
        if doubted.any() and block.series.statistic != "proportion" and not np.isnan(expected).all():
            error = np.fmin(error, restored(block.series, doubted, expected).figures(block.cells).std_error[:-1])
        exposures.append(Exposure.of(block, scores, values[block.lines], error, target.rules))
    selected = select(exposures, blamed | accepted) if target.rules.tolerance else np.zeros(len(blamed), dtype=bool)
    return Scored(variable, scores, exposures, selected, accepted)


def _by_score(scored: Scored, notes: int) -> pd.DataFrame:
    shifts, rows = scored.shifts, scored.variable.model.rows
    units = np.concatenate([np.flatnonzero(scored.selected), *scored.notes(notes).carried])
    changes = [
        scored.exposures[place].of_unit(unit)
        for place, unit in zip(without_noise(shifts[:, units]).argmax(axis=0), units, strict=True)
    ]
    manner = "without it" if scored.variable.definition.statistic == "proportion" else "with the expected value"
    effects = [
        f"{manner}, {describe_change(change)}. The chance of an error is put at {chance:.{int(chance < 0.01)}%}"
        for change, chance in zip(changes, scored.scores.probability[rows[units]], strict=True)
    ]
    columns = {
        "unit": scored.variable.model.sample.positions[rows[units]],
        "severity": np.where(scored.selected[units], Verdict.WARN.value, NOTE),
        "driver": scored.variable.name,
        "effect": effects,
        "impact": shifts[:, units].max(axis=0),
        "moves": [change.name for change in changes],
        "score": scored.score[units],
    }
    return pd.DataFrame(columns)
