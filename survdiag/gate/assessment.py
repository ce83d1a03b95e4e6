"""The gate on one model: its findings, their severities, the review list and the verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints, row_dots
from ..errors import counted
from ..regression.fitting import Fit
from ..regression.model import Model
from ..regression.outcomes import Degeneracy, Outcome
from . import policy, search
from .checks.groups import apart_in_the_file
from .checks.registry import MODEL_CHECKS, SUSPECT_CHECKS
from .exhibits import Distributions
from .finding import Evidence, Finding, Grade, Kind, Subject
from .inquiry import ByGroup, Inquiry
from .measures.profile import Entry, Statistic, correlation, effective_size, ranks, weighted_correlation
from .review_list import ALONE, SEPARATING, empty_list, review_list, unassessed_list
from .reviews import Acceptances
from .rules import Verdict, worst
from .rulings import Ruling, rule
from .watched import MEAN
from .waves import Wave

Concern = tuple[Verdict, str]


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the gate decided. `headline` and `concerns` hold counts and coefficients, and no unit's data.

    Attributes:
        aside: The units of the findings that warn or fail, as positions in the fit.
        remaining_shift: The largest shift of any other unit or suspect group.
        statistics: What later waves compare of this model.
    """

    concerns: list[Concern]
    outcomes: tuple[Outcome, ...]
    rulings: Sequence[Ruling] = ()
    flagged: pd.DataFrame = field(default_factory=empty_list)
    aside: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    remaining_shift: float = np.nan
    statistics: Sequence[Entry] = ()
    notes_left_off: int = 0

    @property
    def verdict(self) -> Verdict:
        return worst(severity for severity, _ in self.concerns)

    @property
    def headline(self) -> str:
        calm = f"No {'open ' if self.rulings else ''}unit, group or batch moves an estimate enough to matter."
        return next((sentence for severity, sentence in self.concerns if severity == self.verdict), calm)


def assess(
    inquiry: Inquiry, flags: Mapping[str, Bools], acceptances: Acceptances, transformation: str = ""
) -> Assessment:
    """Run every check. Accepted units stay in the fit and on the list, but no longer count towards the verdict.

    `transformation` is the fan plot's advice, for a group that the model does not fit.
    """
    fit, rules = inquiry.fit, inquiry.rules
    accepted = np.asarray(fit.unit_ids.isin(list(acceptances.units)))
    measured = [finding for check in MODEL_CHECKS for finding in check(inquiry)]
    measured = distinct([f for f in measured if policy.by_impact(f.impact, rules) != Verdict.PASS], inquiry)
    failing = units_of([f for f in measured if policy.severity(f, rules) == Verdict.FAIL])
    suspects = [suspect for check in SUSPECT_CHECKS for suspect in check(inquiry)]
    result = search.SuspectSearch(inquiry, suspects, failing).run(accepted)

    findings = [
        _explained(finding, inquiry, transformation) for finding in distinct([*measured, *result.findings], inquiry)
    ]
    rulings = [rule(finding, rules, acceptances, accepted) for finding in findings]
    outcomes, concerns = fit.outcomes, [ruling.concern for ruling in rulings if ruling.concern]
    if not result.finished:
        message = f"The search stopped after {search.MOST_FINDINGS} findings, and there may be more."
        outcomes = (*outcomes, Outcome(Degeneracy.UNFINISHED, f"{message} Deal with these, and rerun."))
    alone = _alone(inquiry)
    if count := int((alone & ~accepted).sum()):
        concerns.append((Verdict.WARN, f"{counted(count, 'unit')} of leverage 1 cannot be checked against any other."))
    separating = fit.separating & ~alone
    if count := int((separating & ~accepted).sum()):
        sentence = (
            f"A coefficient rests on {counted(count, 'unit')}: removing one causes separation. Merge rare levels."
        )
        concerns.append((Verdict.WARN, sentence))
    concerns += [(Verdict.WARN, outcome.message) for outcome in outcomes]

    aside = units_of([ruling.finding for ruling in rulings if ruling.severity != Verdict.PASS])
    aside = aside if len(aside) < fit.n else aside[:0]
    lone = {ALONE: alone, SEPARATING: separating}
    flagged, left_off = review_list(inquiry, rulings, inquiry.refits.without(aside), lone, flags, accepted, acceptances)
    remaining = result.remaining_shift if result.finished else np.nan
    return Assessment(concerns, outcomes, rulings, flagged, aside, remaining, _statistics(inquiry), left_off)


def without_a_fit(
    model: Model, outcome: Outcome, wave: Wave, group: ByGroup | None, acceptances: Acceptances
) -> Assessment:
    """Judge a model that has no standard errors. The units of a small group are still held against the file."""
    if outcome.kind == Degeneracy.NO_EVENTS:
        return Assessment([(Verdict.WARN, outcome.message)], (outcome,))
    message = f"Not assessed. {outcome.message}"
    if not policy.too_small_to_block(outcome.kind, one_of_many=group is not None):
        return Assessment([(Verdict.FAIL, message)], (outcome,))
    accepted, rulings = np.asarray(model.unit_ids.isin(list(acceptances.units))), []
    for column in (name for name in model.formula.columns if name in wave.columns.numbers):
        if len(units := np.flatnonzero(apart_in_the_file(wave, model, group, column)[model.rows])):
            sentence = f"{counted(len(units), 'unit')} with {column} that stands apart in the whole file."
            subject = Subject(Kind.GROUP, f"{column} that stands apart in the whole file", units, column)
            finding = Finding("groups", subject, Evidence(Grade.UNEXPLAINED, f"This small group has {sentence}"))
            rulings.append(rule(finding, wave.rules, acceptances, accepted))
    concerns = [*(ruling.concern for ruling in rulings if ruling.concern), (Verdict.WARN, message)]
    return Assessment(concerns, (outcome,), rulings, unassessed_list(model, rulings, accepted))


def units_of(findings: Sequence[Finding]) -> Ints:
    listed = [finding.subject.units for finding in findings if finding.lists_units]
    return np.unique(np.concatenate([np.empty(0, dtype=np.intp), *listed]))


def distinct(findings: Sequence[Finding], inquiry: Inquiry) -> list[Finding]:
    """Order findings by severity, and drop those that say again what one at least as severe has said.

    Several scores often find one large group, or its two sides. So only the first such group is kept.
    """
    rules, kept, misfit = inquiry.rules, list[Finding](), False
    listed, named = np.zeros((2, inquiry.fit.n), dtype=bool)

    def order(finding: Finding) -> tuple[int, bool, bool, bool, float]:
        level, shift = policy.rank(finding, rules)
        unlisted = not finding.lists_units and finding.check != "groups"
        return level, finding.lists_units, not finding.subject.joint, unlisted, shift

    for finding in sorted(findings, key=order, reverse=True):
        units = finding.subject.units
        large_group = finding.subject.kind == Kind.GROUP and not finding.lists_units
        if len(units) and (listed[units].all() if finding.lists_units else 2 * named[units].sum() > len(units)):
            continue
        if large_group and misfit and finding.check == "groups":
            continue
        misfit |= large_group
        listed[units] |= finding.lists_units
        named[units] = True
        kept.append(finding)
    return kept


def pictured(finding: Finding, inquiry: Inquiry) -> Finding:
    """Give a large group its picture."""
    subject, column = finding.subject, finding.subject.column or inquiry.outcome
    large = subject.kind == Kind.GROUP and not (subject.few and finding.lists_units) and not subject.causes
    if not large or column not in inquiry.numbers:
        return finding
    values = inquiry.numbers[column]
    sets = {"the other units": np.delete(values, subject.units), "the group": values[subject.units]}
    return replace(finding, exhibit=Distributions.of(column, sets))


def _explained(finding: Finding, inquiry: Inquiry, transformation: str) -> Finding:
    """If nothing speaks against a large group, say what might fit it better."""
    finding = pictured(finding, inquiry)
    if not isinstance(finding.exhibit, Distributions) or finding.evidence.grade != Grade.UNEXPLAINED:
        return finding
    values = inquiry.numbers[column := finding.exhibit.column]
    advice = _advice(inquiry.fit, column, values[finding.subject.units], values)
    sentence = f"The model does not fit this group, which need not be wrong. {advice} {transformation}".strip()
    return replace(finding, evidence=replace(finding.evidence, sentence=sentence))


def _advice(fit: Fit, column: str, group: Floats, values: Floats) -> str:
    if not np.ptp(group):
        return f"Model the heap and the other values of {column} apart, or declare it legitimate."
    if (
        fit.response is None
        and fit.model.formula.outcome.value.column == column
        and values.min() >= 0
        and values.mean() > 1.2 * np.median(values)
    ):
        return f"The logarithm of {column}, or a predictor that tells the group apart, might fit better."
    return "A predictor that tells the group apart, or a domain, might fit better."


def _alone(inquiry: Inquiry) -> Bools:
    """Mark the units of leverage 1 on which a watched term rests."""
    fit, watched = inquiry.fit, inquiry.refits.watched.terms
    alone = fit.indispensable.copy()
    if not watched.all():
        for unit in np.flatnonzero(alone):
            alone[unit] = not fit.without(np.array([unit])).factorization.estimable[watched].all()
    return alone


def _statistics(inquiry: Inquiry) -> list[Entry]:
    """Describe the fit for later waves. A jackknife floor keeps one influential unit from passing for a change."""
    fit, watched = inquiry.fit, inquiry.refits.watched
    dfbeta = np.nan_to_num(fit.dfbeta)
    floors = (
        row_dots(watched.matrix @ covariance, watched.matrix)
        for covariance in (dfbeta.T @ dfbeta, fit.model_covariance)
    )
    variances = np.max([inquiry.refits.std_errors(inquiry.refits.whole) ** 2, *floors], axis=0)
    # The mean of the whole file is compared through its quantiles, which allow for growth.
    in_domain = inquiry.group is not None or fit.model.domain is not None
    entries = [
        Entry(Statistic.COEFFICIENT, "", name, value, variance, fit.n)
        for name, value, variance in zip(watched.names, watched.matrix @ fit.beta, variances, strict=True)
        if not name.startswith(MEAN) or in_domain
    ]
    if fit.p > 2:
        r = weighted_correlation(ranks(fit.observed, fit.weight), ranks(fit.fitted, fit.weight), fit.weight)
        entries.append(correlation(Statistic.FIT, "", "", r, effective_size(fit.weight) / fit.p, fit.n))
    return entries
