"""A rehearsal as a Prefect flow."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.states import Completed

from survdiag.errors import SurvdiagError, printable
from survdiag.rehearsal.results import Rehearsal
from survdiag.report.rehearsal_output import rehearsal_markdown
from survdiag.report.rehearsal_view import answers

from ..tasks.confidential import confidential
from ..tasks.job import get_spec
from ..tasks.rehearsal_page import page_for, rehearse_onto
from ..tasks.rehearsing import PROGRESS
from .unattended import gate_flow, stopped


@gate_flow("survdiag-rehearsal", lambda parameters: get_spec(parameters["spec"]).name)
def rehearse_gate(spec: Any, out: Any = None, page: Any = None) -> Any:
    """Replay the released waves and plant errors in the latest. The store is only read.

    Args:
        spec: The path of a spec, or `block:NAME`.
        out: The run store, in place of the spec's.
        page: The page to write. By default it goes beside the spec.
    """
    try:
        result = _rehearse(spec, out, page)
    except SurvdiagError as error:
        return stopped(error)
    key = "-".join(["survdiag", *re.findall(r"[a-z0-9]+", result.name.lower()), "rehearsal"])
    create_markdown_artifact(rehearsal_markdown(result), key=key, description="What the gate can see")
    message = " ".join(f"{answer.question} {answer.figure}." for answer in answers(result))
    return Completed(name="Rehearsed", message=printable(f"{result.name}: {message}"), data=result)


@confidential
def _rehearse(spec: Any, out: Any, page: Any) -> Rehearsal:
    with _progress_in_the_log():
        result = rehearse_onto(path := page_for(spec, page), spec, out)
    get_run_logger().info("Page: %s", printable(str(path)))
    return result


class _ToTheRun(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        get_run_logger().info("%s", record.getMessage())


@contextmanager
def _progress_in_the_log() -> Iterator[None]:
    handler, level = _ToTheRun(), PROGRESS.level
    PROGRESS.addHandler(handler)
    PROGRESS.setLevel(logging.INFO)
    try:
        yield
    finally:
        PROGRESS.removeHandler(handler)
        PROGRESS.setLevel(level)
