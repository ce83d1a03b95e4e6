"""Doubts about a design whose parts imply different populations."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, sums
from ...design.declaration import as_names
from ...design.sample import Sample
from ...errors import counted
from ..constants import APART, FAR_APART, FEWEST_UNITS, NOTICEABLE_ERROR
from ..wording import number


def doubts(sample: Sample, *, has_totals: bool) -> list[str]:
    """Weights that are scaled, as to a mean of 1, harm only totals."""
    design = sample.design
    if not (design.weight or design.probability):
        return []
    return [*_against_the_fpc(sample, has_totals), *_against_the_size(sample), *_below_one(sample, has_totals)]


def _against_the_fpc(sample: Sample, has_totals: bool) -> Iterator[str]:
    """Where every stage has an fpc, the weights follow from them. Otherwise they give only a lower bound."""
    design, first = sample.design, sample.stages[0]
    if not (design.fpc or design.certainty):
        return
    stratum, strata = first.row_stratum, len(first.sampled)
    known = [stage.fraction[stage.row_stratum] for stage in sample.stages[: max(len(as_names(design.fpc)), 1)]]
    fraction = np.prod(known, axis=0)
    counts = (sample.weight > 0) & (fraction > 0)
    rows = np.bincount(stratum[counts], minlength=strata)
    by_weights = sums(stratum[counts], sample.weight[counts], strata)
    by_fpc = sums(stratum[counts], 1 / fraction[counts], strata)
    ratio = np.divide(by_weights, by_fpc, out=np.ones(strata), where=rows >= FEWEST_UNITS)
    complete = len(known) == len(sample.stages) and (first.cluster is None or _ends_with_units(sample))
    understated = _error_factor(first.fraction / ratio) > NOTICEABLE_ERROR * _error_factor(first.fraction)
    too_large = (ratio > FAR_APART) & (understated | has_totals)
    # In a take-all stratum, such weights make up for nonresponse.
    too_large |= (ratio > APART) & understated & (first.fraction < 1)
    source = " and ".join(filter(None, ["the fpc" * bool(design.fpc), "certainty" * bool(design.certainty)]))
    for odd, effect in (
        (too_large & complete, "standard errors are too small or totals too large"),
        ((ratio < 1 / FAR_APART) & has_totals, "totals are too small or standard errors too large"),
    ):
        if odd.any():
            where = f"In {counted(int(odd.sum()), 'stratum', 'strata')} of {strata:,}, the" if strata > 1 else "The"
            yield (
                f"{where} weights imply a population of {number(by_weights[odd].sum(), 3)}, and {source} one of "
                f"{number(by_fpc[odd].sum(), 3)}. So {effect}. An fpc counts the population, not the sample issued."
            )


def _ends_with_units(sample: Sample) -> bool:
    """Say whether the last stage's clusters are single rows, so that no later stage can explain larger weights."""
    return len(sample.stages[-1].stratum) == len(sample.weight)


def _error_factor(fraction: Floats) -> Floats:
    return np.asarray(np.sqrt(1 - np.minimum(fraction, 1)))


def _against_the_size(sample: Sample) -> Iterator[str]:
    size, total = sample.design.population_size, sample.weight.sum()
    if size and sample.psu is None and not 1 / FAR_APART < total / size < FAR_APART:
        yield f"The weights imply a population of {number(total, 3)}, and population_size is {size:,}. Check both."


def _below_one(sample: Sample, has_totals: bool) -> Iterator[str]:
    weight = sample.weight[sample.weight > 0]
    if has_totals and weight.max() <= 1 and weight.min() < 1:
        yield (
            "No weight is above 1, so the weights imply a population smaller than the sample, and totals are too "
            "small. If they are inclusion probabilities, name the column under probability."
        )
