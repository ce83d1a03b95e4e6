"""The unweighted sum of squares along a weighted search.

The envelopes are for equal weights. A weighted sigma varies far more than they allow, and would signal in a third of
clean samples whose weights are very unequal.
"""

import numpy as np

from ..arrays import Floats, blocks, take_rows
from .path import Path
from .start import Rows

_STEPS = 128


def unweighted_squares(rows: Rows, path: Path, first: int) -> Floats:
    """Return each subset's plain sum of squared residuals from its weighted fit, for the sizes from `first` on."""
    places = np.arange(int(path.at(np.array([first]))[0]), len(path.sizes))
    origin = path.beta[places[0]]
    columns = np.column_stack([rows.x, rows.y - rows.x @ origin])
    inside = take_rows(columns, np.flatnonzero(path.subset(first)))
    gram, squares = inside.T @ inside, np.empty(len(places))
    done = np.searchsorted(path.move_step, path.sizes[places], side="right")
    # With c = (origin - beta, 1), a unit's residual is its row times c, and the sum of squares is c'Gc.
    change = np.column_stack([origin - path.beta[places], np.ones(len(places))])
    taken = done[0]
    for block in blocks(len(places), _STEPS):
        moves = np.arange(taken, done[block][-1])
        moved, sign = columns[path.move_unit[moves]], np.where(path.move_enters[moves], 1.0, -1.0)
        since = (change[block] @ moved.T) ** 2 * (moves < done[block, np.newaxis])
        squares[block] = ((change[block] @ gram) * change[block]).sum(axis=1) + since @ sign
        gram, taken = gram + (moved.T * sign) @ moved, done[block][-1]
    return np.maximum(squares, 0)
