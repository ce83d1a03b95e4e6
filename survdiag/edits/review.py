"""Every break of an edit rule on the run's review list, and a finding for each rule whose breaks are still untold.

The tables and models list the repairs that harm them. The harmless ones are facts too, and so are those in columns
that nothing publishes. Together they warn once for each rule.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Ints
from ..errors import counted
from ..gate.causes import Cause
from ..gate.constants import FEWEST_UNITS
from ..gate.finding import Finding
from ..gate.review_list import COLUMNS, MOVES, NOTE, empty_list
from ..gate.reviews import Acceptances
from ..gate.rules import Verdict, worst
from ..gate.rulings import ACCEPTED, OPEN
from .checking import Outcome
from .findings import NOT_LOCALISED, REPAIR, RIVAL, EditCheck
from .rules import EditRule

PART, BROKEN, UNCHECKED = "edit rules", "fact.edit", "fact.edit_unchecked"
ADDED = {"edit": "str", "suggested": "float64", "rival": "str"}
_SEVERITIES = {"fail": Verdict.FAIL, "warn": Verdict.WARN, "note": Verdict.PASS, None: Verdict.WARN}
_KEY = ["unit_id", "driver"]


@dataclass(frozen=True, eq=False)
class EditReview:
    """`lines` have the columns of a review list and the `ADDED` ones, the most harmful first.

    Attributes:
        suspects: The `ADDED` columns for each unit and field in doubt.
        findings: What the rules hold against the file, apart from the harm of their repairs.
    """

    lines: pd.DataFrame
    suspects: pd.DataFrame
    findings: Sequence[Finding]

    @property
    def to_check(self) -> set[str]:
        return set(self.lines["unit_id"][self.lines["above_cut"]])

    def merged(self, flagged: pd.DataFrame) -> pd.DataFrame:
        """Add these lines to the list of the tables and models, and say which rule and value answer each of theirs."""
        theirs = flagged.merge(self.suspects, how="left", on=_KEY)
        # A unit that is listed for cause needs no note, and a harmless repair is told by its own line.
        against = self.lines["unit_id"][self.lines["severity"] != NOTE]
        theirs = theirs[(theirs["severity"] != NOTE) | ~(theirs["unit_id"].isin(against) | theirs["edit"].notna())]
        table = pd.concat([theirs.assign(own=False), self.lines.assign(own=True)], ignore_index=True)
        level = table["severity"].map({Verdict.FAIL.value: 0, Verdict.WARN.value: 1, NOTE: 2})
        table = table.iloc[np.lexsort((table["own"], table["status"] != OPEN, level, ~table["above_cut"]))]
        told = table["edit"].notna() & table["driver"].notna() & table.duplicated(_KEY)
        table = table[~told].drop(columns="own").reset_index(drop=True)
        return table.assign(rank=np.arange(1, len(table) + 1)).fillna({"edit": "", "rival": ""})


def review(check: EditCheck, listed: pd.DataFrame, acceptances: Acceptances) -> EditReview:
    """`listed` holds the lists of all tables and models."""
    suspects = check.suspects.rename(columns={"column": "driver"}).rename_axis("line").reset_index()
    lines, findings = _untold(check, suspects, listed), list[Finding]()
    done, (still_open, above_cut) = _accepted(lines, acceptances), np.zeros((2, len(lines)), dtype=bool)
    against = listed[listed["rule"].isin([REPAIR, RIVAL, NOT_LOCALISED]) & (listed["severity"] != NOTE)]
    harmful = lines["unit_id"].isin(against["unit_id"]).to_numpy()
    for place, rule in enumerate(check.rules):
        findings += _unchecked(check, place)
        left = np.array([place in own for own in lines["rules"]], dtype=bool) & ~done
        if not left.any() and not check.left_out[place]:
            continue
        rows = np.unique(check.file_rows(lines)[left])
        findings.append(_broken(rule, rows, int(check.left_out[place]), harmless=not harmful[left].any()))
        if acceptances.decision_on(Cause((findings[-1],))) is None:
            # Like any cause that is decided as a whole, a rule that only warns has a few examples above the cut.
            most = {Verdict.FAIL: len(lines), Verdict.WARN: FEWEST_UNITS, Verdict.PASS: 0}[_SEVERITIES[rule.severity]]
            still_open, above_cut = still_open | left, above_cut | (left & (left.cumsum() <= most))
    # A second choice and a derived value suggest nothing, so that a record's suggestions can be applied together.
    others = pd.concat([check.rivals, check.derived]).rename(columns={"column": "driver"}).assign(suggested=np.nan)
    added = pd.concat([table[[*_KEY, *ADDED]] for table in (suspects, others)]).drop_duplicates(_KEY)
    return EditReview(_as_list(check, lines, still_open, above_cut), added, findings)


def _untold(check: EditCheck, suspects: pd.DataFrame, listed: pd.DataFrame) -> pd.DataFrame:
    """Return the lines that no table or model holds against the file, the most harmful first, with their `impact`."""
    of_a_rule = listed["rule"].isin([REPAIR, NOT_LOCALISED])
    told = (listed["severity"] != NOTE) & (of_a_rule | ((listed["status"] == OPEN) & listed["above_cut"]))
    measured = listed.assign(told=told.astype(float), impact=listed["impact"].where(of_a_rule))
    suspects = suspects.join(measured.groupby(_KEY)[["told", "impact"]].max(), on=_KEY)
    lines = check.lines.join(suspects.groupby("line")[["told", "impact", "published", "share"]].max())
    lines = lines.sort_values(["published", "share", "unit_id"], ascending=[False, False, True], kind="stable")
    # A rule with a severity of its own has it whatever the tables and models say.
    rules = [
        [place for place in places if is_told != 1 or check.rules[place].severity]
        for places, is_told in zip(lines["rules"], lines["told"], strict=True)
    ]
    lines = lines.assign(rules=pd.Series(rules, lines.index, dtype=object))
    return lines.loc[np.array([bool(own) for own in rules], dtype=bool)]


def _accepted(lines: pd.DataFrame, acceptances: Acceptances) -> Bools:
    units, subjects = acceptances.units, zip(lines["unit_id"], lines["column"], strict=True)
    return np.array([(unit, None) in units or (unit, column) in units for unit, column in subjects], dtype=bool)


def _broken(rule: EditRule, rows: Ints, left_out: int, *, harmless: bool) -> Finding:
    sentence = f"The edit rule {rule.name!r} is broken in {counted(len(rows) + left_out, 'record')}"
    if left_out:
        sentence += f". So many break rules that {left_out:,} of these, which weigh less, were not localised."
    else:
        sentence += ", with little harm to any published figure." if harmless and not rule.severity else "."
    return Finding(rule=BROKEN, sentence=sentence, level=rule.name, units=rows, declared=_SEVERITIES[rule.severity])


def _unchecked(check: EditCheck, place: int) -> Iterator[Finding]:
    """A rule that checks nothing has not been met."""
    rule = check.rules[place]
    if not check.count(place, Outcome.PASSED) + check.count(place, Outcome.FAILED):
        applies = check.count(place, Outcome.NOT_APPLICABLE) < check.wave.sample.size
        why = "every record that it applies to has a blank or an undefined value" if applies else "it applies to none"
        sentence = f"The edit rule {rule.name!r} could not be checked on any record: {why}."
        declared = Verdict.PASS if rule.severity == "note" else Verdict.WARN
        yield Finding(rule=UNCHECKED, sentence=sentence, level=rule.name, declared=declared)


def _as_list(check: EditCheck, lines: pd.DataFrame, still_open: Bools, above_cut: Bools) -> pd.DataFrame:
    severities = [worst(_SEVERITIES[check.rules[place].severity] for place in own) for own in lines["rules"]]
    table = lines.assign(
        model=PART,
        rank=np.arange(1, len(lines) + 1),
        severity=[NOTE if severity == Verdict.PASS else severity.value for severity in severities],
        reasons=lines["reasons"] + ("; likely " + lines["likely_slip"]).where(lines["likely_slip"] != "", ""),
        status=np.where(still_open, OPEN, ACCEPTED),
        above_cut=above_cut,
        finding=[own[0] + 1 for own in lines["rules"]],
        driver=lines["column"],
        expected=lines["likeliest"],
        weight=check.held.sample.weight[lines["row"]],
        row=check.file_rows(lines) + 1,
        evidence="contradicted",
        rule=BROKEN,
        **dict.fromkeys(("flags", MOVES), ""),
    )
    kinds = {"model": "str", **COLUMNS, **ADDED}
    return table.reindex(columns=["model", *empty_list().columns, *ADDED]).astype(kinds).reset_index(drop=True)
