"""`survdiag rehearse`."""

import json
from typing import Annotated, Any

from cyclopts import Parameter

from .console import showing_progress
from .running import Flag


def rehearse(
    spec: str,
    /,
    *,
    out: str | None = None,
    page: str | None = None,
    as_json: Annotated[Flag, Parameter(name="--json")] = False,
    prefect: Flag = False,
) -> None:
    """Show how often the gate would have blocked the released waves, and how large an error could get through.

    Args:
        spec: The spec.
        out: The folder of runs, if it is not the spec's. Nothing in it changes.
        page: The page to write. By default SPEC-rehearsal.html, beside the spec.
        as_json: Print the results as JSON, and nothing else.
        prefect: Run as a Prefect flow, on the configured server or the embedded one.
    """
    from ...tasks.rehearsal_page import page_for, rehearse_onto

    with showing_progress():
        path = page_for(spec, page)
        result = _as_a_flow(spec, out, str(path)) if prefect else rehearse_onto(path, spec, out)
    if as_json:
        print(json.dumps(result.as_json() | {"page": str(path)}))
        return
    from rich.console import Console

    from survdiag.report.rehearsal_output import print_rehearsal

    print_rehearsal(Console(highlight=False), result, path)


def _as_a_flow(spec: str, out: str | None, page: str) -> Any:
    from ..server import prefect_server

    with prefect_server():
        from ...tasks.confidential import original
        from ..rehearsal import rehearse_gate

        state: Any = rehearse_gate(spec, out, page, return_state=True)
        result = state.result(raise_on_failure=False)
    if isinstance(result, BaseException):
        raise original(result)
    return result
