"""How far the design widens the sampling error of each column's summaries."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats, Ints, sums
from ..merging import Range
from .finding import WEIGHT

if TYPE_CHECKING:
    from .waves import Wave


def design_effects(wave: "Wave") -> dict[str, float]:
    """Return how far clustering inflates each column's variances beyond Kish's.

    Under "" is the relative variance of the weight total.
    """
    sample = wave.sample
    clustered = sample.psu is not None or sample.design.replication is not None
    names = [name for name in wave.columns if clustered and name != WEIGHT and wave.examines(name)]
    bulk = {name: _bulk(wave.ordered[name]) for name in names if name in wave.numbers}
    total, found = wave.gather(partial(_centres, names, bulk), "measuring the design effects")
    centres = {name: centre for name, own in found.items() if (centre := own.centre())}
    variances = wave.file.variances(wave.lifted(partial(_scores, bulk, centres)))
    of_total, squares = np.maximum(variances.pop(""), 0)
    effects = dict.fromkeys(wave.columns, 1.0) | {"": of_total / total**2}
    effects |= {name: max(variance / own, 1) for name, (variance, own) in variances.items()}
    return effects | ({WEIGHT: max(of_total / squares, 1)} if clustered else {})


class _Centre(NamedTuple):
    """The weighted `mean` of a number, or the share of a code's commonest `level`."""

    mean: float
    level: int = -1


class _Number(NamedTuple):
    weight: float
    total: float
    ends: Range

    def centre(self) -> _Centre | None:
        return _Centre(self.total / self.weight) if self.ends.least < self.ends.greatest else None


class _Code(NamedTuple):
    units: Ints
    weights: Floats

    def centre(self) -> _Centre | None:
        if np.count_nonzero(self.units) < 2:
            return None
        commonest = int(self.units.argmax())
        return _Centre(self.weights[commonest] / self.weights.sum(), commonest)


def _centres(
    names: Sequence[str], bulk: Mapping[str, Floats], wave: "Wave"
) -> tuple[float, dict[str, _Number | _Code]]:
    weight, found = wave.sample.weight, dict[str, _Number | _Code]()
    for name in names:
        if name in bulk:
            values = np.clip(wave.numbers[name], *bulk[name])
            known, total = float(weight @ ~np.isnan(values)), float(weight @ np.nan_to_num(values))
            found[name] = _Number(known, total, Range.of(values))
        else:
            codes, labels = wave.levels(name)
            units = np.bincount(codes + 1, minlength=len(labels) + 1)
            found[name] = _Code(units[1:], sums(codes + 1, weight, len(units))[1:])
    return float(weight.sum()), found


def _scores(bulk: Mapping[str, Floats], centres: Mapping[str, _Centre], wave: "Wave") -> Iterator[tuple[str, Floats]]:
    yield "", wave.sample.weight
    for name, (mean, level) in centres.items():
        if name in bulk:
            values = np.clip(wave.numbers[name], *bulk[name])
        else:
            values = np.where((codes := wave.levels(name)[0]) >= 0, codes == level, np.nan)
        yield name, np.nan_to_num(wave.sample.weight * (values - mean))


def _bulk(sample: Floats) -> Floats:
    return np.quantile(sample, [0.1, 0.9]) if len(sample) else np.zeros(2)
