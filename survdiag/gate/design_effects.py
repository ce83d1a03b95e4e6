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
    of_total, squares = max(variances[""][0], 0), variances.pop("")[1]
    effects = dict.fromkeys(wave.columns, 1.0) | {"": of_total / total**2}
    effects |= {name: max(variance / own, 1) for name, (variance, own) in variances.items()}
    return effects | ({WEIGHT: max(of_total / squares, 1)} if clustered else {})


class _Column(NamedTuple):
    """The units of each level of a code and their weights, or of a number the weight that has one and its total."""

    counts: Ints | None
    weights: Floats
    ends: Range | None

    def centre(self) -> tuple[int, float] | None:
        """Return the commonest level and its share, or else the mean, unless the column does not vary."""
        if self.counts is None:
            assert self.ends is not None
            return (0, self.weights[1] / self.weights[0]) if self.ends.least < self.ends.greatest else None
        if np.count_nonzero(self.counts) < 2:
            return None
        return (level := int(self.counts.argmax())), self.weights[level] / self.weights.sum()


def _centres(names: Sequence[str], bulk: Mapping[str, Floats], wave: "Wave") -> tuple[float, dict[str, _Column]]:
    weight, found = wave.sample.weight, {}
    for name in names:
        if name in bulk:
            values = np.clip(wave.numbers[name], *bulk[name])
            totals = np.array([weight @ ~np.isnan(values), weight @ np.nan_to_num(values)])
            found[name] = _Column(None, totals, Range.of(values))
        else:
            codes, labels = wave.levels(name)
            counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
            found[name] = _Column(counts, sums(codes + 1, weight, len(labels) + 1)[1:], None)
    return float(weight.sum()), found


def _scores(
    bulk: Mapping[str, Floats], centres: Mapping[str, tuple[int, float]], wave: "Wave"
) -> Iterator[tuple[str, Floats]]:
    yield "", wave.sample.weight
    for name, (level, mean) in centres.items():
        if name in bulk:
            values = np.clip(wave.numbers[name], *bulk[name])
        else:
            values = np.where((codes := wave.levels(name)[0]) >= 0, codes == level, np.nan)
        yield name, np.nan_to_num(wave.sample.weight * (values - mean))


def _bulk(sample: Floats) -> Floats:
    return np.quantile(sample, [0.1, 0.9]) if len(sample) else np.zeros(2)
