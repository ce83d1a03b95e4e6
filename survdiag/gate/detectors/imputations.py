"""Imputations against each other. They are draws from one law, so none should stand out, in a unit or as a whole."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Floats, divide
from ...design.strays import Strays
from ..constants import BETWEEN_BATCHES, BETWEEN_IMPUTATIONS, FEW_UNITS, LEAST_SPREAD
from ..finding import WEIGHT, Edit, Finding, Undo, log_chance_beyond, surprise
from ..slips import unit_slips
from ..waves import Wave
from ..wording import number, recorded
from .value import Tail


def detect(wave: Wave) -> Iterator[Finding]:
    if (imputations := wave.sample.imputations) is None:
        return
    varying = {name: strays for name, strays in imputations.columns.items() if name in wave.columns}
    varying |= {WEIGHT: imputations.weights} if imputations.weights else {}
    for name, strays in varying.items():
        yield from _of_whole_imputations(wave, name, strays, imputations.labels, len(varying))
        if name in wave.numbers and strays.bend is not None:
            yield from _of_units(wave, name, strays, imputations.labels, len(varying))


def _of_units(wave: Wave, name: str, strays: Strays, labels: Sequence[str], columns: int) -> Iterator[Finding]:
    """Hold the gap that parts a unit's imputations to the tail of the other units' gaps."""
    shown = strays.values[strays.shown, np.arange(len(strays.gap))]
    # A value that is no longer shown was a missing-value code, or has been edited.
    imputed = np.flatnonzero((strays.gap > 0) & (wave.numbers[name] == shown) & ~wave.declared(name))
    gaps = strays.gap[imputed]
    chances = Tail.fitted(gaps, np.zeros(len(gaps))).log_chance(gaps, np.ones(len(gaps)))
    surprises = surprise(chances, max(len(gaps), 1) * columns)
    told = (surprises > 0) & strays.marks[:, imputed].any(axis=0)
    for row, found in zip(imputed[told], surprises[told], strict=True):
        units, marks = np.array([row]), strays.marks[:, row]
        others = np.array([np.nanmedian(strays.values[~marks, row])])
        yield Finding(
            rule="value.imputation",
            surprise=float(found),
            clause=f"whose imputations of {name} lie far apart",
            column=name,
            undo=Undo.EXPECTED,
            edit=Edit(name, units, others),
            units=units,
            details=(
                f"{name} is {recorded(shown[row])} in imputation {labels[int(marks.argmax())]}, "
                f"where the rest have about {number(others[0])}",
            ),
            slips=unit_slips(shown[units], others, LEAST_SPREAD),
        )


def _of_whole_imputations(
    wave: Wave, name: str, strays: Strays, labels: Sequence[str], columns: int
) -> Iterator[Finding]:
    """Look for one imputation at another level, as in a wrong unit, or far from the others, as after a bad merge."""
    values = strays.values[:, wave.asked(name) & ~np.isnan(strays.values).any(axis=0)]
    m, n = values.shape
    if n < FEW_UNITS:
        return
    scaled = values if strays.bend is None else strays.scaled(values)
    # With an even count, the median of codes must still be a code.
    centre = np.quantile(scaled, 0.5, axis=0, method="lower" if strays.bend is None else "linear")
    distance = 1.0 * (scaled != centre) if strays.bend is None else np.abs(scaled - centre)
    spread = np.median(scaled.std(axis=1)) * np.hypot(BETWEEN_IMPUTATIONS, 1 / np.sqrt(n))
    tests = {"is at another level than in the others": np.abs(_apart(scaled, spread))}
    if m > 2:
        usual = np.median(distance.mean(axis=1))
        tests["agrees with the others far less than they do among themselves"] = _apart(
            distance, BETWEEN_BATCHES * usual
        )
    words, z = max(tests.items(), key=lambda test: test[1].max())
    if (found := float(surprise(log_chance_beyond(z.max()), m * len(tests) * columns))) > 0 < z.max():
        yield Finding(
            rule="batch.imputation",
            surprise=found,
            sentence=f"In imputation {labels[int(z.argmax())]}, {name} {words}.",
            column=name,
            level=labels[int(z.argmax())],
            undo=Undo.UNKNOWN,
        )


def _apart(values: Floats, least: float) -> Floats:
    """Set each imputation's mean against the others', over their spread, its own noise and a `least` difference."""
    (m, n), means = values.shape, values.mean(axis=1)
    differences = (m * values - values.sum(axis=0)) / (m - 1)
    between = np.array([np.delete(means, own).var(ddof=int(m > 2)) for own in range(m)])
    return np.nan_to_num(divide(differences.mean(axis=1), np.sqrt(between + differences.var(axis=1) / n + least**2)))
