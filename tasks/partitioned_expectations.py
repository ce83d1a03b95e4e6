"""The release expectations of a file in partitions."""

from survdiag.gate.rules import ExpectationResult

from ..schemas.partitioned_expectations import run_in_partitions
from .partitioned_file import PartitionedFile
from .validation import ValidatedFile


def expect_in_partitions(survey: ValidatedFile) -> list[ExpectationResult]:
    assert isinstance(survey, PartitionedFile)
    results, not_run = run_in_partitions(survey.expectations, survey.partitions, survey.table.frame)
    survey.reductions.extend(sentence for sentence in not_run if sentence not in survey.reductions)
    return results
