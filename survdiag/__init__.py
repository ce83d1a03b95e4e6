"""Design-based regression diagnostics, and a release gate for survey files.

The names in `__all__` are the public interface. They load on first use, so that importing the package is instant.
"""

from typing import TYPE_CHECKING

from .lazy import lazy_exports

if TYPE_CHECKING:
    from .design.declaration import Design, Replicates
    from .diagnosis import Diagnosis, diagnose, diagnose_by
    from .diagnostics.family import DiagnosticOptions
    from .diagnostics.joint_influence import deletion_effect
    from .diagnostics.li_valliant import influence
    from .edits.locating import locate_errors
    from .errors import InputError, StoreError, SurvdiagError
    from .estimating.entry import estimate
    from .forward.search import forward_search
    from .gate.rules import GateRules, Verdict
    from .regression.fitting import Fit, fit
    from .regression.outcomes import NotAssessedError
    from .report.plots.figures import figures
    from .tables.estimation import Estimate

__version__ = "0.1.0"

__all__ = [
    "Design",
    "Diagnosis",
    "DiagnosticOptions",
    "Estimate",
    "Fit",
    "GateRules",
    "InputError",
    "NotAssessedError",
    "Replicates",
    "StoreError",
    "SurvdiagError",
    "Verdict",
    "deletion_effect",
    "diagnose",
    "diagnose_by",
    "estimate",
    "figures",
    "fit",
    "forward_search",
    "influence",
    "locate_errors",
]

_HOMES = {
    ".design.declaration": ("Design", "Replicates"),
    ".diagnosis": ("Diagnosis", "diagnose", "diagnose_by"),
    ".diagnostics.family": ("DiagnosticOptions",),
    ".diagnostics.joint_influence": ("deletion_effect",),
    ".diagnostics.li_valliant": ("influence",),
    ".edits.locating": ("locate_errors",),
    ".errors": ("InputError", "StoreError", "SurvdiagError"),
    ".estimating.entry": ("estimate",),
    ".forward.search": ("forward_search",),
    ".gate.rules": ("GateRules", "Verdict"),
    ".regression.fitting": ("Fit", "fit"),
    ".regression.outcomes": ("NotAssessedError",),
    ".report.plots.figures": ("figures",),
    ".tables.estimation": ("Estimate",),
}


__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
