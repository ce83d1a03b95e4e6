"""The statistics that cost a full refit, and so are computed at chosen steps only."""

import numpy as np
import pandas as pd

from ..arrays import Ints, divide
from ..regression.fitting import Fit
from .path import Path

MOST_CHECKPOINTS = 200
FEWEST_CHECKPOINTS = 20
_GLANCES, _FEWEST_GLANCES = 60, 8
_ROWS_REFITTED = 4_000_000


def checkpoints(fit: Fit, path: Path, *, glance: bool) -> Ints:
    """Choose the sizes to refit at. A `glance` takes fewer, from the second half alone."""
    most, fewest = (_GLANCES, _FEWEST_GLANCES) if glance else (MOST_CHECKPOINTS, FEWEST_CHECKPOINTS)
    rows = _ROWS_REFITTED // (10 if glance or fit.response is not None else 1)
    first = max(len(path.start) + 1, 2 * fit.p + 1, fit.n // 2 * glance)
    return path.spaced(min(first, fit.n), int(np.clip(rows // fit.n, fewest, most)))


def monitor(fit: Fit, path: Path, sizes: Ints) -> pd.DataFrame:
    """Return the design-based t statistics, and the modified Cook's distance of the unit that just entered."""
    t, cook = np.full((len(sizes), fit.p), np.nan), np.full(len(sizes), np.nan)
    for row, m in enumerate(sizes):
        members = np.flatnonzero(path.subset(m))
        part = fit.subset(members)
        if part.p < fit.p or path.rss[path.at(m)] == 0 or part.separated.any():
            continue
        t[row] = divide(part.beta, part.std_error)
        moves = slice(*np.searchsorted(path.move_step, [m, m + 1]))
        entered = np.searchsorted(members, path.move_unit[moves][path.move_enters[moves]])
        basis = part.basis_rows[entered]
        change = basis * divide(part.weighted_residual[entered], 1 - (basis**2).sum(axis=1))[:, np.newaxis]
        precision = np.linalg.pinv(part.basis_covariance.matrix, hermitian=True)
        with np.errstate(invalid="ignore"):
            distance = np.sqrt(m * ((change @ precision) * change).sum(axis=1) / fit.p)
        cook[row] = np.fmax.reduce(distance, initial=np.nan)
    columns = {f"t:{term}": t[:, j] for j, term in enumerate(fit.terms)} | {"modified_cook": cook}
    return pd.DataFrame(columns, index=pd.Index(sizes, name="m"))
