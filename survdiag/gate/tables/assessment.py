"""The gate on one table: its findings, its units' scores, the cut and the verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Ints
from ...errors import counted, listed
from ...regression.outcomes import Degeneracy, Outcome
from ...tables.crossing import Crossing
from ...tables.estimation import Block, Estimate
from ...tables.variable import Variable
from .. import policy
from ..assessment import Assessment, distinct, pictured, units_of
from ..checks import panel
from ..checks.registry import MODEL_CHECKS, SUSPECT_CHECKS
from ..evidence import Suspect, Weighing
from ..finding import WEIGHT, Finding, Grade, Impact, Subject
from ..reviews import Acceptances
from ..rules import GateRules, Verdict
from ..rulings import rule
from ..waves import Wave
from .inquiry import TableInquiry
from .published import cell_statistics
from .review_list import Scored, table_list
from .selection import Exposure, select

FEW_CELLS = 10
_AS_EXPECTED = "With expected values in place of {}"
_USUAL_WEIGHT = "With the usual weight for {}"


@dataclass(frozen=True, eq=False)
class TableAssessment:
    gate: Assessment
    variables: Sequence[Scored]


def assess_table(estimate: Estimate, wave: Wave, rules: GateRules, acceptances: Acceptances) -> TableAssessment:
    """Run every check on each variable. Findings are numbered through the whole table."""
    tolerance = estimate.definition.tolerance
    rules = replace(rules, terms=(), tolerance=rules.tolerance if tolerance is None else tolerance)
    scored = [_assess(estimate, v, wave, rules, acceptances) for v in estimate.variables if len(v.model.rows)]
    rulings = [ruling for variable in scored for ruling in variable.rulings]
    concerns, outcomes = [ruling.concern for ruling in rulings if ruling.concern], []
    if empty := [variable.name for variable in estimate.variables if not len(variable.model.rows)]:
        message = f"No unit is in the domain, of positive weight and with a value of {listed(empty)}."
        outcomes.append(Outcome(Degeneracy.NO_UNITS, message))
        concerns.append((Verdict.FAIL, f"Not assessed. {message}"))
    flagged, left_off = table_list(scored, rules, acceptances)
    if count := int((flagged["above_cut"] & flagged["finding"].isna()).sum()):
        sentence = f"The error expected in some cells is over its limit. Check {counted(count, 'unit')} for it."
        concerns.append((Verdict.WARN, sentence))
    gate = Assessment(list(dict.fromkeys(concerns)), tuple(outcomes), rulings, flagged, notes_left_off=left_off)
    return TableAssessment(replace(gate, statistics=list(cell_statistics(estimate))), scored)


def _assess(estimate: Estimate, variable: Variable, wave: Wave, rules: GateRules, acceptances: Acceptances) -> Scored:
    blocks = [block for block in estimate.blocks if block.variable is variable]
    crossing, whole = estimate.crossings[0], _whole(variable, blocks)
    inquiry = TableInquiry.of(
        variable, crossing, [*(block for block in blocks if block.crossing.by), *whole], wave, rules
    )
    accepted = np.asarray(inquiry.fit.unit_ids.isin(list(acceptances.units)))
    # Among many cells some unit's honest jump always moves one. There a jump must stand apart from the others.
    broad = replace(inquiry, blocks=[b for b in inquiry.blocks if len(b.crossing.labels) <= FEW_CELLS])
    findings = [finding for check in MODEL_CHECKS for finding in check(broad if check is panel.check else inquiry)]
    findings = [finding for finding in findings if policy.by_impact(finding.impact, rules) != Verdict.PASS]
    findings += _measured(inquiry, units_of([f for f in findings if policy.severity(f, rules) == Verdict.FAIL]))
    findings = [_explained(finding, inquiry) for finding in distinct(findings, inquiry)]
    rulings = [rule(finding, rules, acceptances, accepted) for finding in findings]

    found = np.zeros(len(accepted), dtype=bool)
    found[units_of([ruling.finding for ruling in rulings if ruling.severity != Verdict.PASS])] = True
    figures = estimate.figures[["estimate", "std_error"]].to_numpy().T
    exposures = [Exposure.of(inquiry, block, found & ~accepted, *figures[:, block.lines]) for block in blocks]
    return Scored(inquiry, rulings, exposures, select(exposures, found | accepted), accepted)


def _whole(variable: Variable, blocks: Sequence[Block]) -> list[Block]:
    """The figure for the whole domain is watched even where the table has no margins."""
    if found := [block for block in blocks if not block.crossing.by]:
        return found
    crossing = Crossing.of(variable.model.sample.frame, ())
    return [block._replace(crossing=crossing, cells=crossing.cells(variable.model.rows)) for block in blocks]


def _measured(inquiry: TableInquiry, failing: Ints) -> Iterator[Finding]:
    """Measure suspects from the smallest up, without the units that have failed, so that a group answers for itself."""
    weighing, open_ = Weighing(inquiry), ~np.isin(np.arange(inquiry.fit.n), failing)
    suspects: list[Suspect] = [suspect for check in SUSPECT_CHECKS for suspect in check(inquiry)]
    for suspect in sorted(suspects, key=lambda suspect: len(suspect.subject.units)):
        units = suspect.subject.units[open_[suspect.subject.units]]
        steady = weighing.steady(suspect.subject.column)[units]
        for part in (part for part in (units[~steady], units[steady]) if 0 < len(part) < inquiry.fit.n):
            evidence, subject = weighing.grade(suspect, part), replace(suspect.subject, units=part)
            # A table has no model to misfit.
            if evidence.misfit or (evidence.grade == Grade.CORROBORATED and not subject.few):
                continue
            measure = partial(_impact, inquiry, subject)
            finding = Finding(suspect.check, subject, evidence, measure(part), measure)
            if policy.by_impact(finding.impact, inquiry.rules) != Verdict.PASS:
                open_[part] = policy.severity(finding, inquiry.rules) != Verdict.FAIL
                yield finding


def _impact(inquiry: TableInquiry, subject: Subject, units: Ints) -> Impact | None:
    if subject.column == WEIGHT:
        return inquiry.impacts.reweighing(units, inquiry.typical_weight[units], _USUAL_WEIGHT)
    # A unit that stands apart in no one column may have either its value or its weight wrong.
    if subject.few and inquiry.outcome and subject.column == inquiry.outcome:
        return inquiry.impacts.restoring(units, inquiry.outcome, inquiry.expectation.expected[units], _AS_EXPECTED)
    return inquiry.impacts.leaving_out(units)


def _explained(finding: Finding, inquiry: TableInquiry) -> Finding:
    finding = pictured(finding, inquiry)
    if (
        finding.exhibit is None
        or finding.check not in ("values", "groups")
        or finding.evidence.grade != Grade.UNEXPLAINED
    ):
        return finding
    sentence = "So large a group need not be wrong. Declare a heap legitimate, or name predictors that tell it apart."
    return replace(finding, evidence=replace(finding.evidence, sentence=sentence))
