"""What the spec itself demands: release expectations, limits on changes, and declared missing-value codes."""

from collections.abc import Iterator

from ...errors import listed
from ..file_inquiry import FileInquiry
from ..finding import Evidence, Finding, Grade, Kind, Subject
from ..rules import Verdict


def expectations(inquiry: FileInquiry) -> Iterator[Finding]:
    for item in inquiry.expectations:
        if item.severity != Verdict.PASS:
            sentence = f"The release expectation {item.description} is broken. {item.detail}"
            evidence = Evidence(Grade.CONTRADICTED, sentence, declared=item.severity)
            yield Finding("expectations", Subject(Kind.FILE, item.description, label=item.detail), evidence)


def limits(inquiry: FileInquiry) -> Iterator[Finding]:
    for change in inquiry.comparison.changes if inquiry.comparison else ():
        if change.severity != Verdict.PASS:
            evidence = Evidence(Grade.CONTRADICTED, f"Since the last wave: {change.message}", declared=change.severity)
            yield Finding("limits", Subject(Kind.FILE, change.kind, label=change.message), evidence)


def undeclared_codes(inquiry: FileInquiry) -> Iterator[Finding]:
    if inquiry.coded_columns:
        sentence = f"Some values of {listed(inquiry.coded_columns)} look like undeclared missing-value codes."
        subject = Subject(Kind.COLUMN, "undeclared codes", label=sentence)
        yield Finding("values", subject, Evidence(Grade.UNEXPLAINED, sentence))


def doubts(inquiry: FileInquiry) -> Iterator[Finding]:
    for sentence in inquiry.doubts:
        yield Finding("reading", Subject(Kind.FILE, "a doubt", label=sentence), Evidence(Grade.UNEXPLAINED, sentence))
