"""What the views of a model and of a table share: the gate's summary, and the details of the units listed."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..design.sample import Sample
from ..gate.assessment import Assessment
from ..gate.review_list import NOTE
from ..gate.reviews import Acceptances, recorded_values
from ..gate.rulings import OPEN
from ..gate.wording import number
from ..io.source import Labels
from ..store.summary import Reason

MOST_LISTED, MOST_NOTES = 400, 100
_BRIEF_LISTED, _BRIEF_NOTES = 50, 3

Details = dict[str, list[tuple[str, str]]]


def gate_summary(gate: Assessment, exclusion: "pd.Categorical[str] | Mapping[str, int]") -> dict[str, object]:
    """Return the keys of a summary that come from the gate. `exclusion` says why each row was left out, or "".

    It may instead count the rows for each reason.
    """
    if isinstance(exclusion, pd.Categorical):
        exclusion = dict(zip(exclusion.categories, np.bincount(exclusion.codes, minlength=1).tolist(), strict=False))
    flagged = gate.flagged
    return {
        "verdict": gate.verdict,
        "headline": gate.headline,
        "reasons": [Reason(severity=severity, message=message) for severity, message in gate.concerns],
        "n": exclusion[""],
        "not_assessed": {why: count for why, count in exclusion.items() if why and count},
        "outcomes": [{"kind": outcome.kind.value, "message": outcome.message} for outcome in gate.outcomes],
        "flagged": len(flagged),
        "to_check": int((flagged["above_cut"] & (flagged["status"] == OPEN)).sum()),
        "accepted": int((flagged["status"] != OPEN).sum()),
        "notes_left_off": gate.notes_left_off,
        "findings": gate.findings(keyed=False).to_dict("records") if gate.rulings else [],
    }


def shown_units(flagged: pd.DataFrame, *, brief: bool) -> pd.DataFrame:
    most, notes = (_BRIEF_LISTED, _BRIEF_NOTES) if brief else (MOST_LISTED, MOST_NOTES)
    return flagged.head(min(int((flagged["severity"] != NOTE).sum()) + notes, most))


def unit_details(
    shown: pd.DataFrame,
    sample: Sample,
    columns: Sequence[str],
    statistics: Mapping[str, Floats],
    labels: Labels,
    accepted: Acceptances,
) -> list[Details]:
    """Give each unit shown its values of some columns and of the design's, and its `statistics`."""
    names = [name for name in dict.fromkeys([*columns, *sample.design.columns]) if name != sample.design.imputation]
    sample, rows = sample.holding(np.maximum(shown["row"].to_numpy() - 1, 0))
    imputed, file_rows = [name for name in names if sample.varies(name)], sample.file_rows[rows]
    values = recorded_values(sample.frame[names].iloc[rows])
    each = [recorded_values(own.frame[imputed].iloc[rows]) for own in sample.completed]
    details: list[Details] = []
    for place, (unit_id, driver, row) in enumerate(shown[["unit_id", "driver", "row"]].to_numpy()):
        if not row:
            details.append({"Values": [("", "This unit is not in the file.")]})
            continue
        held = [
            (
                _with_label(name, labels.variables.get(name)),
                _with_label(_tidy(cell), labels.values.get(name, {}).get(cell or "")),
            )
            for name, cell in values[place].items()
        ]
        detail = {
            "Values": [*held, ("row", f"{file_rows[place] + 1:,}")],
            "Statistics": [(name, number(column[place]) or "undefined") for name, column in statistics.items()],
        }
        if imputed:
            detail["In each imputation"] = [
                (name, ", ".join(_tidy(own[place][name]) for own in each)) for name in imputed
            ]
        if decision := accepted.units.get((unit_id, driver)) or accepted.units.get((unit_id, None)):
            detail["Accepted"] = [("by", decision.reviewer), ("on", decision.time), ("because", decision.reason)]
        details.append(detail)
    return details


def _tidy(cell: str | None) -> str:
    """Cut the noise off a float that was stored in single precision."""
    whole, _, fraction = (cell or "").partition(".")
    noisy = cell and len(fraction) > 8 and (whole.lstrip("-") + fraction).isdigit()
    return f"{float(cell or 0):.7g}" if noisy else cell or "missing"


def _with_label(text: str, label: str | None) -> str:
    return f"{text} ({label})" if label else text
