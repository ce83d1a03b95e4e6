"""The edit rules' steps, as plain functions."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from survdiag.edits.findings import EditCheck
from survdiag.edits.review import EditReview, review
from survdiag.gate.review_list import empty_list
from survdiag.gate.reviews import in_force
from survdiag.report.content import ModelResult

from .validation import ValidatedFile


def check_edits(survey: ValidatedFile) -> EditCheck | None:
    """Hold every record to the edit rules, and localise the errors. The file keeps the result for the later steps."""
    return survey.edits


def review_edits(survey: ValidatedFile, parts: Sequence[ModelResult]) -> EditReview | None:
    """List the breaks that the tables and models have not. Only a decision on this wave can excuse a broken rule."""
    if survey.edits is None:
        return None
    spec, wave = survey.spec, survey.job.wave
    units = in_force(survey.decisions, survey.sample, spec.reviewed_columns(*spec.parts), wave, ())
    acceptances = replace(survey.acceptances(None), units={key: d for key, d in units.items() if d.wave == wave})
    return review(survey.edits, pd.concat([empty_list(), *(part.flagged for part in parts)]), acceptances)
