"""Units and groups that are separated from the rest on some score."""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from ...arrays import Bools, Floats, Ints, any_of
from ...columns import as_codes
from ...formulas.expressions import holds, parse_condition
from ...regression.model import Model
from ..evidence import UNEXPLAINED, Suspect
from ..finding import WEIGHT, Evidence, Grade, Kind, Subject
from ..inquiry import ByGroup, Inquiry
from ..measures.scores import distance_scores, size_scores, weight_score
from ..measures.separation import (
    FAINT,
    IN_A_DOMAIN,
    IN_THE_FILE,
    Score,
    beyond_all_others,
    separated_groups,
    within_a_step,
)
from ..policy import most_that_are_few
from ..waves import Wave

NAME = "groups"
_FAINT = Evidence(Grade.PLAUSIBLE, "That stands only faintly apart, and may be no more than a long tail.", misfit=True)
_NEAR = Evidence(Grade.PLAUSIBLE, "That is only a short step beyond the other units, and no known slip fits.")
_AS_FAR_OUT = 0.8
_FEWEST_FOR_A_MEDIAN = 3


def check(inquiry: Inquiry) -> Iterator[Suspect]:
    """In a domain, a unit is also judged against the whole file, where an order of magnitude means more."""
    fit = inquiry.fit
    in_domain = inquiry.group is not None or fit.model.domain is not None
    most = most_that_are_few(fit.n)
    for score in inquiry.scores():
        clear = separated_groups(score, IN_A_DOMAIN.shared_by(inquiry.models) if score.strict else inquiry.standard)
        faint = separated_groups(score, FAINT.shared_by(inquiry.models)) if score.faint else []
        if (score.column or score.strict) and not in_domain:
            clear.append(beyond_all_others(score))
        found = {len(units): (units, _FAINT) for units in faint[:1]} | {len(units): (units, None) for units in clear}
        for units, evidence in (found[size] for size in found if size):
            subject = Subject(Kind.GROUP, score.words, units, score.column, large=len(units) > most)
            off_zero = score.column is None and subject.large and _parts_amounts_from_zeros(fit.observed, units)
            before = _share_off_zero if off_zero else partial(_share_before, score, units)
            near = subject.few and len(units) > 1 and score.column != WEIGHT and within_a_step(score, units)
            yield Suspect(NAME, subject, evidence, before, _NEAR if near else UNEXPLAINED)
    for column in [*inquiry.numbers, WEIGHT] if in_domain else ():
        apart = apart_in_the_file(inquiry.wave, fit.model, inquiry.group, column)[inquiry.rows]
        if len(units := np.flatnonzero(apart & ~inquiry.set_apart.get(column, np.False_))):
            yield Suspect(NAME, Subject(Kind.GROUP, f"{column} that stands apart in the whole file", units, column))


def _parts_amounts_from_zeros(outcome: Floats, units: Ints) -> bool:
    """Say whether a robust fit has settled on the zeros. By chance, it may not have done so in the last wave."""
    rest = np.delete(outcome, units)
    return bool(np.mean(rest == 0) >= 0.5 and np.count_nonzero(outcome[units]) >= np.count_nonzero(rest))


def _share_off_zero(before: Inquiry) -> float:
    return float(np.mean(before.fit.observed != 0))


def _share_before(score: Score, units: Ints, before: Inquiry) -> float | None:
    """Return the share of the last wave's units that lie about as far out, each wave on its own scale."""
    earlier = next((other for other in before.scores() if other.words == score.words), None)
    if earlier is None:
        return None
    share = len(units) / len(score.distance)
    scale, earlier_scale = _scale(score.distance, share), _scale(earlier.distance, share)
    edge = _AS_FAR_OUT * np.median(score.distance[units])
    reached = np.mean(earlier.distance >= edge * (earlier_scale / scale if scale and earlier_scale else 1))
    return min(float(reached / np.mean(score.distance[units] >= edge)), 1.0)


def _scale(distance: Floats, share: float) -> float:
    """Return the typical size of a score, without that share of the units that lie furthest out."""
    known = np.sort(distance[~np.isnan(distance)])
    sizes = np.abs(known[: max(len(known) - round(share * len(distance)), 0)])
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def apart_in_the_file(wave: Wave, model: Model, group: ByGroup | None, column: str) -> Bools:
    """Mark the rows whose value is separated in the whole file, as it stands or relative to its own domain's."""
    key = (NAME, group.by if group else None, model.domain, column)
    if key not in wave.cache:
        wave.cache[key] = _apart(wave, _domains(wave, model, group), column)
    return cast(Bools, wave.cache[key])


def _domains(wave: Wave, model: Model, group: ByGroup | None) -> Ints:
    frame = wave.sample.frame
    domains = as_codes(frame[group.by])[0] + 1 if group else np.ones(len(frame), dtype=np.intp)
    return domains if model.domain is None else domains * holds(parse_condition(model.domain), frame)


def _apart(wave: Wave, domains: Ints, column: str) -> Bools:
    weight = np.where(wave.sample.weight > 0, wave.sample.weight, np.nan)
    if column == WEIGHT:
        scores = [weight_score(weight, _typical(weight, wave.sample.stratum))]
    else:
        values = np.where(wave.declared(column) | np.isnan(weight), np.nan, wave.numbers(column))
        typical = _typical(values, domains)
        relative = values - typical if (values < 0).any() else values / typical
        scores = [
            score
            for v in (values, relative)
            for score in (*distance_scores(column, column, v), *size_scores(column, v))
        ]
    groups = [units for score in scores for units in (*separated_groups(score, IN_THE_FILE), beyond_all_others(score))]
    most = most_that_are_few(len(weight))
    return any_of((np.isin(np.arange(len(weight)), units) for units in groups if len(units) <= most), len(weight))


def _typical(values: Floats, groups: Ints) -> Floats:
    """Return the median of the values other than zero in each row's group, or in the file if the group has few."""
    known = pd.Series(np.where(values == 0, np.nan, values))
    grouped = known.groupby(groups)
    medians = grouped.transform("median").where(grouped.transform("count") >= _FEWEST_FOR_A_MEDIAN)
    return medians.fillna(known.median() if known.notna().any() else 1.0).to_numpy()
