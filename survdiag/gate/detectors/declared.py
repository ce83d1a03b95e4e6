"""Fact: what the spec itself demands, and doubts about how the file was read."""

from collections.abc import Iterator, Sequence

from ...errors import listed
from ..comparison import Comparison
from ..finding import Finding
from ..rules import ExpectationResult, Verdict


def expectations(results: Sequence[ExpectationResult]) -> Iterator[Finding]:
    for item in (item for item in results if item.severity != Verdict.PASS):
        sentence = f"The release expectation {item.description} is broken. {item.detail}"
        yield Finding(rule="fact.expectation", sentence=sentence, level=item.description, declared=item.severity)


def limits(comparison: Comparison | None) -> Iterator[Finding]:
    for change in comparison.changes if comparison else ():
        if change.severity != Verdict.PASS:
            sentence, level = f"Since the last wave: {change.message}", f"{change.kind} {change.of} {change.size:.6g}"
            yield Finding(rule="fact.limit", sentence=sentence, level=level, declared=change.severity)


def labelled_codes(columns: Sequence[str]) -> Iterator[Finding]:
    if columns:
        sentence = f"Some values of {listed(columns)} look like undeclared missing-value codes."
        yield Finding(rule="fact.labelled_code", sentence=sentence, level=" ".join(columns))


def doubts(sentences: Sequence[str]) -> Iterator[Finding]:
    return (Finding(rule="fact.doubt", sentence=sentence, level=sentence) for sentence in sentences)
