"""The statistics that cost a full refit, and so are computed at chosen steps only."""

import numpy as np
import pandas as pd

from ..arrays import Ints, divide
from ..regression.fitting import Fit
from .path import Path

MOST_CHECKPOINTS = 200
FEWEST_CHECKPOINTS = 20
_ROWS_REFITTED = 4_000_000


def spaced_steps(first: int, n: int, count: int) -> Ints:
    """Choose up to `count` subset sizes from `first` to n: half evenly, and half ever denser towards the end."""
    if n - first < count:
        return np.arange(first, n + 1)
    even = np.linspace(first, n, count // 2)
    late = n - np.geomspace(1, n - first, count // 2)
    return np.unique(np.concatenate([even, late]).round().astype(np.intp))


def monitor(fit: Fit, path: Path) -> pd.DataFrame:
    """Return the design-based t statistics, and the modified Cook's distance of the unit that just entered."""
    count = int(np.clip(_ROWS_REFITTED // fit.n, FEWEST_CHECKPOINTS, MOST_CHECKPOINTS))
    sizes = spaced_steps(min(max(len(path.start) + 1, 2 * fit.p + 1), fit.n), fit.n, count)
    t, cook = np.full((len(sizes), fit.p), np.nan), np.full(len(sizes), np.nan)
    for row, m in enumerate(sizes):
        members = np.flatnonzero(path.subset(m))
        part = fit.subset(members)
        if part.p < fit.p or path.rss[m - len(path.start)] == 0:
            continue
        t[row] = divide(part.beta, part.std_error)
        moves = slice(*np.searchsorted(path.move_step, [m, m + 1]))
        entered = np.searchsorted(members, path.move_unit[moves][path.move_enters[moves]])
        basis = part.basis[entered]
        change = basis * divide(part.weighted_residual[entered], 1 - (basis**2).sum(axis=1))[:, np.newaxis]
        precision = np.linalg.pinv(part.basis_covariance.matrix, hermitian=True)
        with np.errstate(invalid="ignore"):
            distance = np.sqrt(m * ((change @ precision) * change).sum(axis=1) / fit.p)
        cook[row] = np.fmax.reduce(distance, initial=np.nan)
    columns = {f"t:{term}": t[:, j] for j, term in enumerate(fit.terms)} | {"modified_cook": cook}
    return pd.DataFrame(columns, index=pd.Index(sizes, name="m"))
