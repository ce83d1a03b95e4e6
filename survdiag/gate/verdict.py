"""The verdict on a run: each cause once, under the gravest ruling of any table or model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from .assessment import Concern
from .causes import Cause
from .detection import Detection
from .finding import Finding
from .reviews import Acceptances
from .rules import Verdict
from .rulings import Ruling, without_harm


class Entry(NamedTuple):
    """A cause's gravest ruling, with the `part` that gave it and its `number` there. Its `moves` are of every part."""

    ruling: Ruling
    part: str | None
    number: int


@dataclass(frozen=True)
class RunVerdict:
    """`reasons` are all that counts against the file, worst first. `peaks` are the greatest harmful surprises."""

    reasons: list[Concern]
    causes: list[Cause]
    entries: list[Entry]
    peaks: dict[str, float]

    @property
    def of_the_file(self) -> list[Ruling]:
        """The rulings on the causes that are decided as a whole."""
        return [entry.ruling for entry in self.entries if self.causes[entry.ruling.cause].whole]


def reach_verdict(
    detection: Detection,
    demands: Sequence[Finding],
    rulings: Mapping[str, Sequence[Ruling]],
    own_concerns: Mapping[str, Sequence[Concern]],
    acceptances: Acceptances,
) -> RunVerdict:
    """Join the parts' `rulings` and `own_concerns`, by name, with the spec's `demands` that were not met."""
    causes = [*detection.causes, *(Cause((finding,)) for finding in demands)]
    by_cause: list[list[Entry]] = [[] for _ in causes]
    for part, found in rulings.items():
        for number, ruling in enumerate(found, 1):
            by_cause[ruling.cause].append(Entry(ruling, part, number))
    entries = []
    for place, (cause, each) in enumerate(zip(causes, by_cause, strict=True)):
        each.sort(key=lambda entry: entry.ruling.gravity, reverse=True)
        if each:
            moves = "; ".join(dict.fromkeys(entry.ruling.moves for entry in each if entry.ruling.moves))
            entries.append(each[0]._replace(ruling=replace(each[0].ruling, moves=moves)))
        elif cause.whole:
            entries.append(
                Entry(without_harm(place, cause, detection.thresholds, detection.wave.rules, acceptances), None, 0)
            )

    def precedence(entry: Entry) -> tuple[float, ...]:
        """The spec's own demands come first, and what is wrong with the whole file before its units."""
        place = entry.ruling.cause
        return entry.ruling.concern.level, place >= len(detection.causes), causes[place].whole, *entry.ruling.gravity

    entries.sort(key=precedence, reverse=True)

    def named(part: str | None, sentence: str) -> str:
        return f"{part}: {sentence}" if part is not None and len(rulings) > 1 else sentence

    reasons: list[tuple[Verdict, str]] = [
        (ruling.concern, named(part, ruling.summary)) for ruling, part, _ in entries if ruling.concern != Verdict.PASS
    ]
    reasons += [(severity, named(part, text)) for part, found in own_concerns.items() for severity, text in found]
    peaks = dict(sorted(pair for found in rulings.values() for ruling in found for pair in ruling.harmful))
    return RunVerdict(sorted(dict.fromkeys(reasons), key=lambda reason: -reason[0].level), causes, entries, peaks)
