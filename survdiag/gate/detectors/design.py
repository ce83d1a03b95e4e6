"""Doubts about a design whose parts imply different populations."""

from collections.abc import Iterator

import numpy as np

from ...arrays import Floats, Ints, sums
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
    (rows, by_weights, by_fpc), strata = (
        sample.gather(_populations, "comparing the weights with the fpc"),
        len(first.sampled),
    )
    ratio = np.divide(by_weights, by_fpc, out=np.ones(strata), where=rows >= FEWEST_UNITS)
    complete = _stages_with_fractions(sample) == len(sample.stages) and (
        first.cluster is None or _ends_with_units(sample)
    )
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


def _stages_with_fractions(sample: Sample) -> int:
    return max(len(as_names(sample.design.fpc)), 1)


def _populations(sample: Sample) -> tuple[Ints, Floats, Floats]:
    """Return each stratum's rows that have a weight and an fpc, and the population that either implies."""
    known = [stage.fraction[stage.row_stratum] for stage in sample.stages[: _stages_with_fractions(sample)]]
    fraction, strata = np.prod(known, axis=0), len(sample.stratum_labels)
    counts = (sample.weight > 0) & (fraction > 0)
    stratum = sample.stratum[counts]
    by_weights, by_fpc = sums(stratum, sample.weight[counts], strata), sums(stratum, 1 / fraction[counts], strata)
    return np.bincount(stratum, minlength=strata), by_weights, by_fpc


def _ends_with_units(sample: Sample) -> bool:
    """Say whether the last stage's clusters are single rows, so that no later stage can explain larger weights."""
    return sample.cluster_counts[-1] == sample.size


def _error_factor(fraction: Floats) -> Floats:
    return np.asarray(np.sqrt(1 - np.minimum(fraction, 1)))


def _against_the_size(sample: Sample) -> Iterator[str]:
    size, total = sample.design.population_size, sample.weighting.total
    if size and sample.psu is None and not 1 / FAR_APART < total / size < FAR_APART:
        yield f"The weights imply a population of {number(total, 3)}, and population_size is {size:,}. Check both."


def _below_one(sample: Sample, has_totals: bool) -> Iterator[str]:
    if has_totals and sample.weighting.greatest <= 1 and sample.weighting.least < 1:
        yield (
            "No weight is above 1, so the weights imply a population smaller than the sample, and totals are too "
            "small. If they are inclusion probabilities, name the column under probability."
        )
