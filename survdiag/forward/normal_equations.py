"""The subset's fit, kept up to date as single patterns enter and leave."""

from typing import NamedTuple

from ..arrays import Floats
from .compilation import compiled
from .selection import FAR

# The entries of `Normal.scalars`. EIGENVALUE bounds the inverse's largest, and GROWTH how far it has grown.
RSS, SQUARES, WEIGHT, PEAK_SQUARES, _PEAK_DIAGONAL, EIGENVALUE, GROWTH = range(SCALARS := 7)
NEARLY_SINGULAR = 1e-5


class Normal(NamedTuple):
    """The subset's normal equations `gram @ beta = moment`, kept by rank-one updates. `gram` is a lower triangle."""

    gram: Floats
    moment: Floats
    inverse: Floats
    beta: Floats
    scalars: Floats
    row: Floats
    gain: Floats


@compiled
def refresh(normal: Normal) -> float:
    """Solve the normal equations afresh, against drift. Return a measure of their condition."""
    inverse, scalars, p = normal.inverse, normal.scalars, len(normal.beta)
    gram, moment, beta, row = normal.gram, normal.moment, normal.beta, normal.row
    for i in range(p):
        scalars[_PEAK_DIAGONAL] = max(scalars[_PEAK_DIAGONAL], gram[i, i])
        for j in range(i + 1):
            inverse[i, j] = inverse[j, i] = gram[i, j]
    # Gauss-Jordan needs no pivoting on a positive definite matrix.
    for k in range(p):
        pivot = inverse[k, k]
        if pivot <= 1e-12 * scalars[_PEAK_DIAGONAL]:
            return FAR
        inverse[k, k] = 1.0
        for j in range(p):
            row[j] = inverse[k, j] / pivot
        for i in range(p):
            factor = inverse[i, k]
            inverse[i, k] = 0.0
            for j in range(p):
                inverse[i, j] -= factor * row[j]
        for j in range(p):
            inverse[k, j] = row[j]
    explained, widest, largest = 0.0, 0.0, 0.0
    for i in range(p):
        value, width = 0.0, 0.0
        for j in range(p):
            value += inverse[i, j] * moment[j]
            width += abs(inverse[i, j])
        beta[i] = value
        explained += value * moment[i]
        widest, largest = max(widest, width), max(largest, inverse[i, i])
    scalars[RSS] = scalars[SQUARES] - explained
    scalars[EIGENVALUE] = widest
    return float(scalars[_PEAK_DIAGONAL] * largest)


@compiled
def quadratic(x: Floats, entry: int, inverse: Floats, row: Floats, gain: Floats) -> float:
    """Return x' A^-1 x for one entry, and leave x in `row` and A^-1 x in `gain`."""
    p = len(row)
    for j in range(p):
        row[j] = x[j, entry]
    total = 0.0
    for i in range(p):
        value = 0.0
        for j in range(p):
            value += inverse[i, j] * row[j]
        gain[i] = value
        total += value * row[i]
    return total


@compiled
def update(normal: Normal, x: Floats, entry: int, observed: float, change: float) -> float:
    """Add `change` to one entry's weight, by Sherman and Morrison's formula.

    Return the factor by which the determinant changes. If that is below NEARLY_SINGULAR, nothing is done.
    """
    gram, moment, inverse, beta, scalars, row, gain = normal
    p, scale = len(beta), 1 + change * quadratic(x, entry, inverse, row, gain)
    if scale < NEARLY_SINGULAR:
        return scale
    miss, stretch = observed, 0.0
    for j in range(p):
        miss -= row[j] * beta[j]
        stretch += gain[j] ** 2
    for i in range(p):
        a, g = change * row[i], change * gain[i] / scale
        beta[i] += g * miss
        moment[i] += a * observed
        for j in range(i + 1):
            gram[i, j] += a * row[j]
        for j in range(p):
            inverse[i, j] -= g * gain[j]
    scalars[RSS] += change * miss * miss / scale
    scalars[PEAK_SQUARES] = max(scalars[PEAK_SQUARES], scalars[SQUARES])
    scalars[SQUARES] += change * observed * observed
    scalars[WEIGHT] += change
    if change < 0:
        scalars[EIGENVALUE] -= change * stretch / scale
        scalars[GROWTH] = min(scalars[GROWTH] / scale, 1e100)
    return scale
