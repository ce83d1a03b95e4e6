"""Quality marks: whether a cell is fit to publish, and if not, why. They are not full disclosure control."""

import numpy as np

from ..arrays import Bools, Floats, divide
from ..errors import counted
from .completed import Estimated
from .quality_rules import Quality

OK, CAUTION, SUPPRESS = "ok", "caution", "suppress"
_ROUNDING = 1e-12


def marks(rules: Quality, completed: Estimated, estimate: Floats, std_error: Floats) -> dict[str, np.ndarray]:
    """Mark each cell, with every reason for its mark."""
    suppress, caution = _broken(rules, completed, estimate, std_error)
    gone = np.any(list(suppress.values()), axis=0)
    reasons = np.full(len(estimate), "", dtype=object)
    for reason, cells in [*suppress.items(), *((reason, cells & ~gone) for reason, cells in caution.items())]:
        reasons[cells] += np.where(reasons[cells] == "", reason, f"; {reason}").astype(object)
    return {"quality": np.select([gone, reasons != ""], [SUPPRESS, CAUTION], OK), "quality_reason": reasons}


def _broken(
    rules: Quality, completed: Estimated, estimate: Floats, std_error: Floats
) -> tuple[dict[str, Bools], dict[str, Bools]]:
    known = ~np.isnan(estimate)
    suppress, caution = {"no estimate": ~known}, {}
    if rules.cv is not None:
        sampled, cv = completed.uncertain & known, divide(std_error, np.abs(estimate))
        suppress["its coefficient of variation cannot be measured"] = sampled & np.isnan(std_error)
        suppress[f"coefficient of variation above {100 * rules.cv[1]:g}%"] = cv > rules.cv[1]
        caution[f"coefficient of variation above {100 * rules.cv[0]:g}%"] = cv > rules.cv[0]
        caution["a zero in a sample has no coefficient of variation"] = sampled & np.isnan(cv)
    if rules.min_n is not None:
        suppress[f"size: fewer than {counted(rules.min_n, 'unit')}"] = known & (completed.sizes < rules.min_n)
    if rules.dominance is not None:
        count, most = int(rules.dominance[0]), rules.dominance[1]
        share = completed.share_of_largest(count)
        suppress[f"dominance: over {100 * most:g}% from {counted(count, 'unit')}"] = known & (share > most + _ROUNDING)
    return suppress, caution
