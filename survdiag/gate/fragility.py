"""How few units carry each term's sign and significance. This is reported, and never gated on.

The units are ordered as in Broderick, Giordano and Meager, "An automatic finite-sample robustness metric". Every
count is confirmed by a refit, so it is an upper bound on the fewest that would do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, largest
from ..regression.fitting import Fit
from ..regression.pooling import Pooled

LARGEST_SHARE = 0.1
MOST_UNITS = 1_000
_ROWS_REFITTED = 40_000_000


def fragility(fit: Fit) -> pd.DataFrame:
    """Return, by term, the fewest units found whose removal flips its sign, and its significance at 5%."""
    limit = min(max(int(LARGEST_SHARE * fit.n), 1), MOST_UNITS, fit.n - fit.p - 1)
    # On a very large file there is time to confirm a count, but not to trim it.
    refinements = int(np.clip(_ROWS_REFITTED // (fit.n * fit.p**2 * len(fit.completed)), 0, 12))
    pooled = fit.pooled
    rows = [_term(pooled, fit.unit_ids, j, limit, refinements) for j in range(fit.p)]
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    columns |= {name: pd.array(columns[name], dtype="Int64") for name in ("to_flip_sign", "to_flip_significance")}
    return pd.DataFrame(columns | {"searched_up_to": limit}, index=pd.Index(fit.terms, name="term"))


def _term(fit: Pooled, unit_ids: pd.Index, j: int, limit: int, refinements: int) -> dict[str, object]:
    sign, critical = np.sign(fit.beta[j]) or 1.0, fit.critical_t[j]
    size, error = abs(fit.beta[j]), fit.std_error[j]
    significant = bool(size > critical * error)
    pull = sign * np.nan_to_num(fit.dfbeta[:, j])

    def refit(units: Ints) -> Pooled | None:
        rest = fit.without(units)
        return rest if rest.estimable[j] and rest.design_df >= 1 else None

    def changes_sign(units: Ints) -> bool:
        return (rest := refit(units)) is not None and sign * rest.beta[j] < 0

    def changes_significance(units: Ints) -> bool:
        return (rest := refit(units)) is not None and rest.is_significant(j) != significant

    by_sign = _fewest(pull, size, limit, refinements, changes_sign)
    # To first order a unit takes its pull from the estimate, and half its share of the variance from the error.
    margin = pull - critical * pull**2 / (2 * error) if error else pull
    by_test = _fewest(
        margin if significant else -margin, abs(size - critical * error), limit, refinements, changes_significance
    )
    return {
        "significant": significant,
        "to_flip_sign": None if by_sign is None else len(by_sign),
        "to_flip_significance": None if by_test is None else len(by_test),
        "sign_units": [] if by_sign is None else unit_ids[by_sign].tolist(),
        "significance_units": [] if by_test is None else unit_ids[by_test].tolist(),
    }


def _fewest(pull: Floats, needed: float, limit: int, refinements: int, flips: Callable[[Ints], bool]) -> Ints | None:
    """Guess the count from the summed pulls, grow it until a refit confirms it, and then bisect."""
    order = largest(pull, max(limit, 0))
    order = order[pull[order] > 0]
    reach = np.cumsum(pull[order])
    if not len(order) or reach[-1] < needed / (2 if refinements else 1):
        return None
    low, high = 0, min(int(np.searchsorted(reach, needed)) + 1, len(order))
    while not flips(order[:high]):
        if high == len(order):
            return None
        low, high = high, min(high + high // 2 + 1, len(order))
    for _ in range(refinements):
        if high - low <= 1:
            break
        middle = (low + high) // 2
        low, high = (low, middle) if flips(order[:middle]) else (middle, high)
    return order[:high]
