"""Replicates built from the first stage of a design, for files that carry none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import hadamard

from ..arrays import Bools, Floats, Ints, group_sums, members, sums
from ..errors import InputError, Problem, examples, refuse
from .declaration import LonelyPsu, Replicates
from .linearization import Linearization
from .replication import Replication, Reweighting, Spread, WeightTable, method_scale
from .stages import Stage
from .variance import Cells

MOST_JACKKNIFE_PSUS = 20_000
MOST_FACTORS = 100_000_000


@dataclass(frozen=True)
class Jackknife:
    """Each replicate drops one PSU and scales up the rest of its stratum. No table of weights is stored."""

    psu: Ints
    stratum: Ints
    dropped: Ints
    gain: Floats

    def restrict(self, positions: Ints) -> "Jackknife":
        return replace(self, psu=self.psu[positions])

    def totals(self, weighted: Floats, block: slice) -> Floats:
        return self._from_psus(group_sums(self.psu[block], weighted.T, len(self.stratum)))

    def cell_totals(self, cells: Cells, weighted: Floats) -> Floats:
        by_psu = sums(self.psu * cells.count + cells.of, weighted, len(self.stratum) * cells.count)
        return self._from_psus(by_psu.reshape(-1, cells.count))

    def ratios(self, replicates: slice) -> Floats:
        dropped = self.dropped[replicates, np.newaxis]
        beside = self.stratum[self.psu] == self.stratum[dropped]
        return np.where(self.psu == dropped, 0, 1 + beside * self.gain[replicates, np.newaxis])

    def _from_psus(self, by_psu: Floats) -> Floats:
        by_stratum = group_sums(self.stratum, by_psu, int(self.stratum.max()) + 1)
        own = by_psu[self.dropped]
        others = by_stratum[self.stratum[self.dropped]] - own
        totals: Floats = by_stratum.sum(axis=0) - own + self.gain[:, np.newaxis] * others
        return totals


def build_replicates(settings: Replicates, stage: Stage, labels: list[str], lonely_psu: LonelyPsu) -> Replication:
    """Build jackknife, balanced half-sample or Rao-Wu bootstrap replicates. All honour the first-stage fpc."""
    varies = resampled_strata(settings, stage, labels, lonely_psu)
    psu = np.arange(len(stage.stratum)) if stage.cluster is None else stage.cluster
    unsampled = np.where(varies, 1 - stage.fraction, 0)
    weights: Reweighting
    if settings.method in ("brr", "fay", "bootstrap"):
        swings = _bootstrap(settings, stage) if settings.method == "bootstrap" else _half_samples(stage)
        factors = 1 + swings * (1 - (settings.rho or 0)) * np.sqrt(unsampled)[stage.stratum]
        weights = WeightTable(factors, psu, np.ones(len(psu)))
        multipliers = np.full(len(factors), method_scale(settings, len(factors)))
    else:
        dropped = np.flatnonzero(varies[stage.stratum])
        sampled = stage.sampled[stage.stratum[dropped]]
        weights = Jackknife(psu, stage.stratum, dropped, 1 / np.maximum(sampled - 1, 1))
        # A lonely PSU is treated as one of H that were drawn from all H strata together.
        peers = np.where(sampled > 1, sampled, len(stage.sampled))
        multipliers = unsampled[stage.stratum[dropped]] * (peers - 1) / peers
    if lonely_psu == "average":
        # R's jackknife averages over PSUs, where its linearization averages over strata.
        count = len(stage.stratum) if isinstance(weights, Jackknife) else len(stage.sampled)
        multipliers *= count / (count - np.count_nonzero(stage.lonely))
    names = tuple(f"{settings.method} {number}" for number in range(1, len(multipliers) + 1))
    spread = Spread(names, multipliers, settings.center == "mean")
    return Replication(weights, spread, Linearization.of([stage], lonely_psu))


def resampled_strata(settings: Replicates, stage: Stage, labels: list[str], lonely_psu: LonelyPsu) -> Bools:
    """Mark the strata that the replicates vary, or refuse to build them. Only the counts of PSUs are read."""
    varies: Bools = ~stage.census & (~stage.lonely | (lonely_psu == "adjust"))
    if not varies.any():
        raise refuse("No stratum has PSUs to resample", "Remove the replicates from the design.")
    if settings.method == "bootstrap":
        _require_room(settings.count, stage)
    elif settings.method in ("brr", "fay"):
        if len(large := np.flatnonzero((stage.sampled > 2) & ~stage.census)):
            cause, remedy = f"BRR needs two PSUs a stratum, and {len(large):,} have more", 'Use method = "jackknife".'
            raise InputError(Problem(cause, remedy, values=examples(labels[code] for code in large)))
        _require_room(_hadamard_order(stage), stage)
    elif stage.sampled[varies].sum() > MOST_JACKKNIFE_PSUS:
        raise _too_large(f"A jackknife is built for at most {MOST_JACKKNIFE_PSUS:,} PSUs")
    return varies


def _hadamard_order(stage: Stage) -> int:
    return 1 << len(stage.sampled).bit_length()


def _half_samples(stage: Stage) -> Floats:
    """Return +1 for the PSUs in each half-sample and -1 for the others, balanced by a Hadamard matrix."""
    side = np.full(len(stage.stratum), -1.0)
    side[np.unique(stage.stratum, return_index=True)[1]] = 1
    swings: Floats = hadamard(_hadamard_order(stage), dtype=np.int8)[:, stage.stratum + 1] * side
    return swings


def _bootstrap(settings: Replicates, stage: Stage) -> Floats:
    """Draw n_h - 1 of each stratum's n_h PSUs with replacement, and return each PSU's factor less one."""
    generator = np.random.default_rng(settings.seed)
    swings = np.empty((settings.count, len(stage.stratum)))
    for psus in members(stage.stratum):
        size = len(psus)
        if size == 1:
            swings[:, psus] = generator.choice([-1.0, 1.0], (settings.count, 1))
        else:
            draws = generator.multinomial(size - 1, np.full(size, 1 / size), settings.count)
            swings[:, psus] = draws * size / (size - 1) - 1
    return swings


def _require_room(count: int, stage: Stage) -> None:
    if count * int(stage.sampled.sum()) > MOST_FACTORS:
        raise _too_large(f"Replicates times PSUs may not pass {MOST_FACTORS:,}")


def _too_large(cause: str) -> InputError:
    return refuse(cause, "Remove the replicates: with this many PSUs, linearization gives nearly the same variance.")
