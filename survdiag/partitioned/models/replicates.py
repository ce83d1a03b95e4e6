"""Refitting a logistic or Poisson model in every replicate, at two passes a step for all of them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...arrays import Floats, Ints, blocks, product
from ...design.variance import Covariance
from ...merging import Range
from ...regression.newton import Reweighted, replicate_steps
from ..design.sample import Excerpt, PartitionedSample
from .fits import Whole

_DOING = "refitting replicates"
_WEIGHTS_HELD = 2**21


def replicate_covariance(sample: PartitionedSample, whole: Whole) -> Covariance:
    def derivatives(going: Ints, changes: Floats) -> tuple[Floats, Floats]:
        found = sample.gather(partial(_derivatives, whole, going, changes), _DOING)
        assert found is not None
        return found

    def reach(going: Ints, step: Floats) -> Floats:
        found = sample.gather(partial(_reach, whole, going, step), _DOING)
        return np.zeros(0) if found is None else np.asarray(found.greatest)

    count, p = len(sample.replicates), len(whole.factorization.kept)
    return sample.variances.of_refits(*replicate_steps(count, p, derivatives, reach))


def _derivatives(whole: Whole, going: Ints, changes: Floats, part: Excerpt) -> tuple[Floats, Floats] | None:
    found = [units.derivatives(own, changes[places]) for units, own, places in _batches(whole, going, part)]
    return (np.concatenate([gram for gram, _ in found]), np.vstack([score for _, score in found])) if found else None


def _reach(whole: Whole, going: Ints, step: Floats, part: Excerpt) -> Range | None:
    found = [units.reach(own, step[places]) for units, own, places in _batches(whole, going, part)]
    return Range(*[np.concatenate(found)] * 2) if found else None


def _batches(whole: Whole, going: Ints, part: Excerpt) -> Iterator[tuple[Reweighted, Ints, Ints]]:
    """Yield a few replicates at a time, with the places of those `going`: among the few, and among all such."""
    fit = whole.on(part)
    if fit.response is None or not len(fit.y):
        return
    tallies, eta = part.tallies(fit.model.rows), fit.linear_predictor
    whitened, weight = product(np.asarray(fit.x), fit.whitener), fit.weight * ~fit.separated
    for few in blocks(len(part.replicates), max(_WEIGHTS_HELD // len(fit.y), 1)):
        if len(places := np.flatnonzero((going >= few.start) & (going < few.stop))):
            yield (
                Reweighted(whitened, fit.response, tallies.ratios(few) * weight, eta),
                going[places] - few.start,
                places,
            )
