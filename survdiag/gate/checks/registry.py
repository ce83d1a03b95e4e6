"""The one list of checks. A new check is one module, and one line here."""

from collections.abc import Callable, Iterable

from ..evidence import Suspect
from ..file_inquiry import FileInquiry
from ..finding import Finding
from ..inquiry import Inquiry
from . import batches, controls, declared, duplicates, entrants, exits, groups, history, modes, novelties, panel, values

# These measure their own findings on one model. Units that they fail are set aside before the search begins.
MODEL_CHECKS: tuple[Callable[[Inquiry], Iterable[Finding]], ...] = (
    duplicates.check,
    panel.check,
    exits.check,
    entrants.check,
    batches.check,
    values.blanks,
)

# These name suspects, which can hide one another, so the search measures them in turn.
SUSPECT_CHECKS: tuple[Callable[[Inquiry], Iterable[Suspect]], ...] = (
    values.check,
    novelties.check,
    groups.check,
    modes.check,
)

FILE_CHECKS: tuple[Callable[[FileInquiry], Iterable[Finding]], ...] = (
    controls.check,
    history.check,
    declared.expectations,
    declared.limits,
    declared.undeclared_codes,
    declared.doubts,
)
