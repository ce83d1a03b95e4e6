"""A file takes its place in line, and only then is it read: whole, or in partitions."""

from .capacity import partition_rows
from .job import Job
from .validation import ValidatedFile, validate


def receive(job: Job) -> ValidatedFile:
    """Begin a run that is to be published. `validate` alone leaves the store as it is."""
    job.take_place()
    if (rows := partition_rows(job)) is None:
        return validate(job)
    from .partitioned_file import validate_in_partitions

    return validate_in_partitions(job, rows)
