"""Which sampling scheme a design implies, and so which joint inclusion probabilities."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, members
from ..errors import refuse
from . import joint
from .declaration import Design
from .joint import Block, HorvitzThompson, JointProbabilities
from .linearization import Linearization
from .stages import Stage


def joint_probabilities(design: Design, stages: Sequence[Stage], weight: Floats) -> JointProbabilities:
    """Return the joint probabilities of the declared scheme, or of the one that the design implies.

    Raises:
        InputError: If the design does not determine them. The message says what is missing.
    """
    if (weight[weight > 0] < 1 - 1e-9).any():
        cause = "Some weights are below 1, so they are not inverse inclusion probabilities"
        raise refuse(cause, "Use weights that have not been normalized.")
    # A row of weight zero was not drawn. Treated as a certainty, it has no bearing on the others.
    probability = 1 / np.maximum(weight, 1)
    if design.certainty:
        probability = np.where(stages[0].census[stages[0].row_stratum] & (stages[0].cluster is None), 1.0, probability)
    if (probability == 1).all():
        raise refuse("Every unit has inclusion probability 1", "Declare the weights of a sample.")
    blocks, scheme, words = _blocks(design, stages, probability)
    stated = design.sampling is not None or design.joint_probabilities is not None
    return JointProbabilities(probability, blocks, scheme, f"{words} ({'stated' if stated else 'inferred'})")


def horvitz_thompson(design: Design, stages: Sequence[Stage], weight: Floats) -> HorvitzThompson:
    """Build the estimator. A PSU can be lonely only if the scheme draws a fixed number of them from its stratum."""
    pairs, source, stage = joint_probabilities(design, stages, weight), Linearization.of(stages, "remove"), stages[0]
    fixed = pairs.scheme == "cluster" or (pairs.scheme in ("srs", "hajek") and stage.cluster is None)
    if design.lonely_psu != "adjust" or not fixed or not stage.lonely.any():
        return HorvitzThompson(pairs, source)
    drawn, first = np.ones(len(stage.sampled)), pairs.probability
    np.minimum.at(drawn, stage.row_stratum, first if stage.cluster is None else _first_stage(stages, first)[0])
    return HorvitzThompson(pairs, source, replace(source.terms[0], factor=(1 - drawn) * stage.lonely))


def _blocks(design: Design, stages: Sequence[Stage], probability: Floats) -> tuple[tuple[Block, ...], str, str]:
    everyone = np.arange(len(probability))
    if design.joint_probabilities is not None:
        return (joint.from_matrix(design.joint_probabilities, probability),), "matrix", "the given joint probabilities"
    if design.sampling == "poisson":
        nothing = np.zeros((len(probability), 1))
        return (Block(everyone, nothing, nothing),), "poisson", "Poisson sampling"
    if design.sampling == "midzuno":
        size = design.population_size or 0
        return (Block(everyone, *joint.midzuno(probability, size)),), "midzuno", f"Midzuno sampling from {size:,} units"
    strata = members(stages[0].row_stratum)
    within = " within strata" if len(strata) > 1 else ""
    if design.sampling == "cluster" or (design.sampling is None and stages[0].cluster is not None):
        cluster = stages[0].cluster
        if cluster is None:
            raise refuse("Cluster sampling is stated, but no PSU", "Name the psu column.")
        first, words = _first_stage(stages, probability)
        blocks = tuple(joint.clustered(rows, cluster[rows], first[rows], probability[rows]) for rows in strata)
        return blocks, "cluster", words + within
    equal = all(joint.all_equal(probability[rows]) for rows in strata)
    if design.sampling == "srs" and not equal:
        raise refuse("Simple random sampling is stated, but the weights vary" + within, 'Use sampling = "hajek".')
    hajek = design.sampling == "hajek"
    blocks = tuple(Block(rows, *joint.fixed_size(probability[rows], hajek=hajek)) for rows in strata)
    if equal and not hajek:
        return blocks, "srs", "simple random sampling without replacement" + within
    return blocks, "hajek", f"unequal-probability sampling of units{within}, by Hajek's approximation"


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
