"""Which sampling scheme a design implies, and so which joint inclusion probabilities."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, members
from ..errors import refuse
from . import joint
from .declaration import Design
from .joint import Block, HorvitzThompson, JointProbabilities
from .linearization import Linearization
from .stages import Stage


class Scheme(NamedTuple):
    """A scheme's `name`, and the `assumption` in words. A cluster sample has each row's `first_stage` probability."""

    name: str
    assumption: str
    first_stage: Floats | None = None


def joint_probabilities(design: Design, stages: Sequence[Stage], weight: Floats) -> JointProbabilities:
    """Return the joint probabilities of the declared scheme, or of the one that the design implies.

    Raises:
        InputError: If the design does not determine them. The message says what is missing.
    """
    return _joint(design, stages, weight)[0]


def horvitz_thompson(design: Design, stages: Sequence[Stage], weight: Floats) -> HorvitzThompson:
    (pairs, scheme), source = _joint(design, stages, weight), Linearization.of(stages, "remove")
    factor = lonely_factors(design, stages[0], scheme, pairs.probability)
    return HorvitzThompson(pairs, source, None if factor is None else replace(source.terms[0], factor=factor))


def require_inverse_probabilities(least_weight: float) -> None:
    if least_weight < 1 - 1e-9:
        cause = "Some weights are below 1, so they are not inverse inclusion probabilities"
        raise refuse(cause, "Use weights that have not been normalized.")


def inclusion_probabilities(design: Design, first: Stage, weight: Floats) -> Floats:
    # A row of weight zero was not drawn. Treated as a certainty, it has no bearing on the others.
    probability = 1 / np.maximum(weight, 1)
    if design.certainty and first.cluster is None:
        return np.where(first.census[first.row_stratum], 1.0, probability)
    return probability


def draws_psus(design: Design, first: Stage) -> bool:
    return first.cluster is not None and design.sampling in (None, "cluster")


def scheme_of(design: Design, stages: Sequence[Stage], probability: Floats) -> Scheme:
    """It depends only on the least and the greatest probability below 1 in each stratum, or each PSU that is drawn."""
    if (probability == 1).all():
        raise refuse("Every unit has inclusion probability 1", "Declare the weights of a sample.")
    scheme = _scheme(design, stages, probability)
    stated = design.sampling is not None or design.joint_probabilities is not None
    return scheme._replace(assumption=f"{scheme.assumption} ({'stated' if stated else 'inferred'})")


def lonely_factors(design: Design, stage: Stage, scheme: Scheme, probability: Floats) -> Floats | None:
    """Return each stratum's factor, if lonely PSUs are adjusted. Only a scheme that draws a fixed number has any."""
    fixed = scheme.name == "cluster" or (scheme.name in ("srs", "hajek") and not design.psu)
    if design.lonely_psu != "adjust" or not fixed or not stage.lonely.any():
        return None
    drawn = np.ones(len(stage.sampled))
    np.minimum.at(drawn, stage.row_stratum, probability if scheme.first_stage is None else scheme.first_stage)
    return (1 - drawn) * stage.lonely


def _joint(design: Design, stages: Sequence[Stage], weight: Floats) -> tuple[JointProbabilities, Scheme]:
    require_inverse_probabilities(weight[weight > 0].min(initial=1))
    probability = inclusion_probabilities(design, stages[0], weight)
    scheme = scheme_of(design, stages, probability)
    blocks = _blocks(design, stages[0], scheme, probability)
    return JointProbabilities(probability, blocks, scheme.name, scheme.assumption), scheme


def _scheme(design: Design, stages: Sequence[Stage], probability: Floats) -> Scheme:
    if design.joint_probabilities is not None:
        return Scheme("matrix", "the given joint probabilities")
    if design.sampling == "poisson":
        return Scheme("poisson", "Poisson sampling")
    if design.sampling == "midzuno":
        return Scheme("midzuno", f"Midzuno sampling from {design.population_size or 0:,} units")
    within = " within strata" if len(stages[0].sampled) > 1 else ""
    if draws_psus(design, stages[0]):
        first, words = _first_stage(stages, probability)
        return Scheme("cluster", words + within, first)
    if design.sampling == "cluster":
        raise refuse("Cluster sampling is stated, but no PSU", "Name the psu column.")
    equal = all(joint.all_equal(probability[rows]) for rows in members(stages[0].row_stratum))
    if design.sampling == "srs" and not equal:
        raise refuse("Simple random sampling is stated, but the weights vary" + within, 'Use sampling = "hajek".')
    if equal and design.sampling != "hajek":
        return Scheme("srs", "simple random sampling without replacement" + within)
    return Scheme("hajek", f"unequal-probability sampling of units{within}, by Hajek's approximation")


def _blocks(design: Design, stage: Stage, scheme: Scheme, probability: Floats) -> tuple[Block, ...]:
    everyone = np.arange(len(probability))
    if scheme.name == "matrix":
        return (joint.from_matrix(design.joint_probabilities, probability),)
    if scheme.name == "poisson":
        nothing = np.zeros((len(probability), 1))
        return (Block(everyone, nothing, nothing),)
    if scheme.name == "midzuno":
        return (Block(everyone, *joint.midzuno(probability, design.population_size or 0)),)
    strata, cluster, first = members(stage.row_stratum), stage.cluster, scheme.first_stage
    if cluster is not None and first is not None:
        return tuple(joint.clustered(rows, cluster[rows], first[rows], probability[rows]) for rows in strata)
    return tuple(Block(rows, *joint.fixed_size(probability[rows], hajek=design.sampling == "hajek")) for rows in strata)


def _first_stage(stages: Sequence[Stage], probability: Floats) -> tuple[Floats, str]:
    """Return the probability of each unit's PSU, where the design gives it."""
    stage = stages[0]
    assert stage.cluster is not None
    shared = np.ones(len(stage.stratum))
    np.minimum.at(shared, stage.cluster, probability)
    fraction = stage.fraction[stage.row_stratum]
    drawn = probability < 1
    two_stage = bool((probability <= fraction * (1 + 1e-6))[drawn].all()) and len(stages) <= 2
    if len(stages) == 1 and np.allclose(probability[drawn], shared[stage.cluster][drawn], atol=0):
        return shared[stage.cluster], "one-stage cluster sampling, with every unit of a sampled PSU observed"
    if two_stage:
        return fraction, "two-stage sampling, with a simple random sample of PSUs"
    remedy = 'Give the first-stage fpc of a two-stage design, or joint_probabilities, or state sampling = "hajek" '
    raise refuse("The design does not give the PSUs' inclusion probabilities", remedy + "to ignore the clustering.")
