"""The `survdiag` command."""

import io
import sys
import traceback
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError

import survdiag
from survdiag.errors import InputError, SurvdiagError

from ..server import switch_off_telemetry
from . import adopting, keeping, operating, rehearsing, reviewing, running, starting
from .console import INTERNAL_ERROR, REFUSED, complain

app = App(
    name="survdiag",
    help="Stop a bad survey file from being released.\n\n"
    "Exit status: 0 pass or warn, 1 the gate failed, 2 input refused, 3 internal error.",
    version=survdiag.__version__,
    help_format="plaintext",
    result_action="return_value",
)
_COMMANDS: tuple[Callable[..., object], ...] = (
    starting.demo,
    starting.init,
    adopting.adopt,
    running.run,
    rehearsing.rehearse,
    reviewing.review,
    keeping.history,
    keeping.status,
    keeping.withdraw,
    keeping.reconcile,
    keeping.prune,
    reviewing.expect,
    operating.serve,
    operating.notify,
    starting.examples,
)
for command in _COMMANDS:
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    switch_off_telemetry()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A scheduler's locale may be plain ASCII.
    try:
        return int(app(arguments, exit_on_error=False) or 0)
    except CycloptsError:
        return REFUSED
    except SurvdiagError as error:
        complain(str(error))
        return REFUSED if isinstance(error, InputError) else INTERNAL_ERROR
    except OSError as error:
        complain(f"{error}. Nothing has passed the gate.")
        return INTERNAL_ERROR
    except Exception:
        traceback.print_exc(file=sys.stderr)
        complain("That is a fault in survdiag. Nothing has passed the gate.")
        return INTERNAL_ERROR
