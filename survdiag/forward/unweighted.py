"""The unweighted sum of squares along a weighted search.

The envelopes are for equal weights. A weighted sigma varies far more than they allow, and would signal in a third of
clean samples whose weights are very unequal.
"""

import numpy as np

from ..arrays import Floats, Selection, blocks, deferred, row_dots, weighted_gram
from .path import Path
from .start import Rows

_STEPS = 128


def unweighted_squares(rows: Rows, path: Path, first: int) -> Floats:
    """Return each subset's plain sum of squared residuals from its weighted fit, for the sizes from `first` on."""
    place = int(path.at(np.array([first]))[0])
    sizes, beta = path.sizes[place:], path.beta[place:]
    residual = rows.y - rows.x @ beta[0]

    def columns(units: Selection) -> Floats:
        return np.column_stack([rows.x[units], residual[units]])

    gram = weighted_gram(deferred((len(residual), beta.shape[1] + 1), columns), 1.0 * path.subset(first))
    done, squares = np.searchsorted(path.move_step, sizes, side="right"), np.empty(len(sizes))
    taken = done[0]
    for block in blocks(len(sizes), _STEPS):
        # With c = (first beta - beta, 1), a unit's residual is its row times c, and the sum of squares is c'Gc.
        change = np.column_stack([beta[0] - beta[block], np.ones(block.stop - block.start)])
        moves = np.arange(taken, done[block][-1])
        moved, sign = columns(path.move_unit[moves]), np.where(path.move_enters[moves], 1.0, -1.0)
        since = (change @ moved.T) ** 2 * (moves < done[block, np.newaxis])
        squares[block] = row_dots(change @ gram, change) + since @ sign
        gram, taken = gram + (moved.T * sign) @ moved, done[block][-1]
    return np.maximum(squares, 0)
