"""`survdiag run`."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Group, Parameter

from survdiag.errors import listed, refuse

from .console import BLOCKED, INTERNAL_ERROR, REFUSED, complain, showing_progress

if TYPE_CHECKING:
    from ...schemas.spec import Spec
    from ...tasks.publishing import Run

_WITHOUT_SPEC = Group("Without a spec", sort_key=2)
Flag = Annotated[bool, Parameter(negative=())]
Many = Annotated[list[str] | None, Parameter(negative=(), json_list=False)]
Inline = Annotated[str | None, Parameter(group=_WITHOUT_SPEC)]
InlineMany = Annotated[Many, Parameter(group=_WITHOUT_SPEC)]


def run(
    target: str,
    /,
    *,
    data: Many = None,
    query: str | None = None,
    out: str | None = None,
    wave: str | None = None,
    as_json: Annotated[Flag, Parameter(name="--json")] = False,
    prefect: Flag = False,
    show_units: Flag = False,
    formula: Inline = None,
    family: Inline = None,
    offset: Inline = None,
    weight: Inline = None,
    strata: InlineMany = None,
    psu: InlineMany = None,
    fpc: InlineMany = None,
    unit_id: Annotated[InlineMany, Parameter(name="--id")] = None,
    domain: Inline = None,
    by: Inline = None,
    lonely_psu: Inline = None,
    calibration: Inline = None,
) -> int:
    """Gate a survey file, and write its report.

    Args:
        target: A spec, or a data file together with --formula.
        data: A file or a database in place of the spec's. Repeat it for back waves, oldest first.
        query: The SQL that selects the wave from a database, in place of the spec's.
        out: The folder of runs. By default the spec's, or survdiag-runs.
        wave: The wave's name. By default the file's.
        as_json: Print the summary as JSON, and nothing else.
        prefect: Run as a Prefect flow, on the configured server or the embedded one.
        show_units: Print the units to check even when the output is not a terminal.
        formula: The model, such as "y ~ x + C(region)".
        family: gaussian, binomial or poisson.
        offset: A term with no coefficient, such as "log(exposure)".
        weight: The weight column.
        strata: The stratum column. Repeat it to cross several.
        psu: The PSU column. Repeat it for each stage.
        fpc: The column of population counts or sampling fractions. Repeat it for each stage.
        unit_id: The id column. Repeat it for an id of several columns.
        domain: A subpopulation, such as "age >= 18".
        by: A column whose groups are each fitted.
        lonely_psu: For strata with one PSU: remove, certainty, adjust or average.
        calibration: What the weights were calibrated on, such as "region + sex:age".
    """
    design = _given(weight=weight, strata=strata, psu=psu, fpc=fpc, lonely_psu=lonely_psu, calibration=calibration)
    model, ids = _given(formula=formula, family=family, offset=offset, domain=domain, by=by), _given(unit_id=unit_id)
    spec: Any = target
    if target.lower().endswith(".toml") or target.startswith("block:"):
        if inline := [*design, *model, *ids]:
            raise refuse(f"A spec is given together with {listed(inline)}", "Put those in the spec.")
    elif formula is None:
        raise refuse(f"{target!r} is not a .toml spec", "Add --formula, or draft a spec with `survdiag init`.")
    else:
        from ...schemas.loading import build_spec

        source = {"path": target, **ids, **_given(query=query)}
        spec = build_spec({"name": formula, "data": source, "design": design, "models": [model]}, Path())
    if wave and len(data or ()) > 1:
        raise refuse(
            "--wave names one wave, and there are several files", "Leave it out: each is named after its file."
        )
    if query is not None:
        spec = queried(spec, query)
    with showing_progress():
        runs = execute(spec, data or [None], out, wave, prefect=prefect)
    for finished in runs:
        show(finished, as_json=as_json, show_units=show_units)
    statuses = {"Blocked": BLOCKED, "Refused": REFUSED, "Failed": INTERNAL_ERROR}
    return max(statuses.get(finished.state, 0) for finished in runs)


def queried(spec: Any, query: str | None) -> "Spec":
    from ...schemas.loading import with_query
    from ...tasks.job import get_spec

    return with_query(get_spec(spec), query)


def _given(**options: Any) -> dict[str, Any]:
    return {
        key: value[0] if isinstance(value, list) and len(value) == 1 else value
        for key, value in options.items()
        if value is not None
    }


def execute(spec: Any, files: Sequence[str | None], out: str | None, wave: str | None, *, prefect: bool) -> list["Run"]:
    """Run the waves in this process or as a flow, and return their runs."""
    from ...tasks.job import BLOCK_PREFIX, Job, get_spec
    from ..server import await_task_history, prefect_server

    if not prefect:
        from ..local import run_locally

        loaded = get_spec(spec)
        return run_locally([Job(loaded, file, out, wave) for file in files])
    if not str(spec).startswith(BLOCK_PREFIX):
        get_spec(spec)  # A bad spec is refused before the wait for a server.
    with prefect_server():
        from ...tasks.confidential import original
        from ..gate import ReleaseBlockedError, gate_back_waves, release_gate

        if len(files) == 1:
            state: Any = release_gate(spec, files[0], out, wave, return_state=True)
        else:
            state = gate_back_waves(spec, list(files), out, return_state=True)
        result = state.result(raise_on_failure=False)
        stopped = isinstance(result, BaseException) and not isinstance(result, ReleaseBlockedError)
        await_task_history(state.state_details.flow_run_id, 0 if stopped else len(files))
    if stopped:
        raise original(result)
    return result.runs if isinstance(result, ReleaseBlockedError) else result if isinstance(result, list) else [result]


def show(finished: "Run", *, as_json: bool, show_units: bool) -> None:
    for error in finished.private_errors:
        complain(error)
    if finished.record.released and not finished.released:
        complain(finished.headline)
        if not as_json:
            return
    if as_json:
        print(json.dumps(finished.summary | {"run_dir": str(finished.folder)}))
        return
    from rich.console import Console

    from survdiag.report.terminal import print_run

    # Output that is not a terminal is usually a log, and logs hold no unit's data.
    shown = show_units or sys.stdout.isatty() or finished.record.shares_units
    print_run(Console(highlight=False), finished.record, finished.folder, finished.flagged if shown else None)
