"""A file takes its place in line, and only then is it read."""

from .job import Job
from .validation import ValidatedFile, validate


def receive(job: Job) -> ValidatedFile:
    """Begin a run that is to be published. `validate` alone leaves the store as it is."""
    job.take_place()
    return validate(job)
