"""One Prefect task a step. The names in `__all__` are public, and importing one imports Prefect."""

from typing import TYPE_CHECKING

from survdiag.lazy import lazy_exports

if TYPE_CHECKING:
    from .confidential import StepError
    from .definitions import (
        check_edits,
        check_expectations,
        create_artifacts,
        estimate_table,
        family_tasks,
        fit_model,
        gate_model,
        publish_run,
        search_forward,
        validate_survey,
    )

__all__ = [
    "StepError",
    "check_edits",
    "check_expectations",
    "create_artifacts",
    "estimate_table",
    "family_tasks",
    "fit_model",
    "gate_model",
    "publish_run",
    "search_forward",
    "validate_survey",
]

__getattr__, __dir__ = lazy_exports(__name__, {".confidential": __all__[:1], ".definitions": __all__[1:]})
