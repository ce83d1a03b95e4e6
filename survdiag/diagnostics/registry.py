"""The one list of families. `diagnose`, the flow, the unit table and the report all read it."""

from ..errors import require_choice
from . import classical, clusters, collinearity, conditional_bias, joint_influence, li_valliant, local_influence, robust
from .family import DiagnosticOptions, Family

FORWARD_SEARCH = "forward_search"

FAMILIES: tuple[Family, ...] = (
    li_valliant.FAMILY,
    clusters.FAMILY,
    joint_influence.FAMILY,
    robust.FAMILY,
    classical.FAMILY,
    conditional_bias.FAMILY,
    local_influence.FAMILY,
    collinearity.FAMILY,
)


def enabled(options: DiagnosticOptions) -> list[Family]:
    """Return the families that are not switched off."""
    for name in options.skip:
        require_choice("A family to skip", name, [*(family.name for family in FAMILIES), FORWARD_SEARCH])
    return [family for family in FAMILIES if family.name not in options.skip]


def family_named(name: str) -> Family:
    return next(family for family in FAMILIES if family.name == name)
