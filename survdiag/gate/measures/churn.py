"""Panels in which many units jump, both ways, as people's earnings do when they leave work and take it up.

Some share of honest units passes any fixed limit, and in a large panel that share moves an estimate. So such changes
are counted, and set against those of the released waves and those that go the other way.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from ...arrays import Bools, Ints
from .pairs import LEAST_MOVE
from .steps import Movement, Step

FEWEST_EACH_WAY = 5
TIMES_THE_MEAN, SHARE_OF_MEDIAN = 5, 0.5
LESSER_CHANGES = 2
TIMES, TIMES_WITHOUT_A_PAST, LEVEL = 2, 3, 0.01
_UP, _DOWN = 1, -1

# Marks the changes of one kind that go one way.
Kind = Callable[[Movement, int], Bools]


def steps_after_churn(movement: Movement, past: Sequence[Movement]) -> Ints:
    """Grade the jumps that are ordinary in number as moves, and too many stops or starts as a concert."""
    step, modest = movement.step.copy(), _modest_jumps(movement)
    for way in () if movement.coded else (_UP, _DOWN):
        crossings, leaps = _crossings(movement, way), _leaps(movement, way)
        if not (_as_before(_crossings, way, movement, past) or _mirrored(_crossings, way, movement, past)):
            step[crossings & (step != Step.JUMPED)] = Step.IN_CONCERT
        elif _both_ways(_crossings, movement):
            step[modest & ((movement.earlier if way == _UP else movement.now) == 0)] = Step.MOVED
        if _both_ways(_leaps, movement) and _ordinary_leaps(way, movement, past):
            step[leaps] = Step.MOVED
    return step


def moves_as_before(movement: Movement, past: Sequence[Movement]) -> bool:
    """Say whether a released wave had about as many units that were not steady, each way."""
    return all(_as_before(_unsteady, way, movement, past) for way in (_UP, _DOWN))


def _unsteady(movement: Movement, way: int) -> Bools:
    return np.asarray((movement.step > Step.STEADY) & (way * movement.change > 0))


def _modest_jumps(movement: Movement) -> Bools:
    """A jump that is unheard of, or large enough to matter alone, is never churn."""
    sizes = np.abs(movement.expected)
    modest = np.abs(movement.now - movement.expected) <= TIMES_THE_MEAN * sizes[sizes > 0].mean()
    return np.asarray((movement.step == Step.JUMPED) & ~movement.outside & modest)


def _leaps(movement: Movement, way: int) -> Bools:
    """Mark the modest jumps that neither start nor end at zero."""
    return np.asarray(_modest_jumps(movement) & (way * movement.change > 0) & (movement.now * movement.earlier != 0))


def _crossings(movement: Movement, way: int) -> Bools:
    """Mark the values of some size that cease to be zero or, downwards, that turn zero."""
    zero, other = (movement.expected, movement.now)[::way]
    sizes = np.abs(movement.expected)
    return np.asarray((zero == 0) & (np.abs(other) >= SHARE_OF_MEDIAN * np.median(sizes[sizes > 0])))


def _both_ways(kind: Kind, movement: Movement) -> bool:
    return all(kind(movement, way).sum() >= FEWEST_EACH_WAY for way in (_UP, _DOWN))


def _ordinary_leaps(way: int, movement: Movement, past: Sequence[Movement]) -> bool:
    """Values that changed places leap both ways too. But they have no precedent, and few lesser changes lead up."""
    if past:
        return _as_before(_leaps, way, movement, past)
    large = (movement.now * movement.expected > 0) & (np.abs(movement.change) > np.log(LEAST_MOVE))
    jumped = movement.step[large] == Step.JUMPED
    return bool((~jumped).sum() >= LESSER_CHANGES * jumped.sum()) and _mirrored(_leaps, way, movement, past)


def _as_before(kind: Kind, way: int, movement: Movement, past: Sequence[Movement]) -> bool:
    own, linked = kind(movement, way), np.count_nonzero(movement.step)
    return any(_within(own, kind(wave, way), TIMES * linked / np.count_nonzero(wave.step)) for wave in past)


def _mirrored(kind: Kind, way: int, movement: Movement, past: Sequence[Movement]) -> bool:
    """Honest changes can be lopsided. Until a past shows how far, more is allowed."""
    return _within(kind(movement, way), kind(movement, -way), TIMES if past else TIMES_WITHOUT_A_PAST)


def _within(own: Bools, honest: Bools, times: float) -> bool:
    """Say whether one count could be at most some multiple of another, by the exact test of two Poisson rates."""
    count = int(own.sum())
    return not count or bool(special.bdtrc(count - 1, count + int(honest.sum()), times / (times + 1)) > LEVEL)
