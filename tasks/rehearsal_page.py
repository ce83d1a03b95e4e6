"""Where a rehearsal's page goes, and writing it there."""

from pathlib import Path

from survdiag.errors import StoreError, refuse
from survdiag.io.opening import cause_of
from survdiag.rehearsal.results import Rehearsal
from survdiag.report.rehearsal_output import render_rehearsal
from survdiag.store.places import place, write

from .job import BLOCK_PREFIX, SpecSource
from .rehearsing import rehearse


def page_for(spec: SpecSource, page: str | Path | None) -> Path:
    """Only a page is ever overwritten, so that a slip of the hand cannot cost a spec or a data file."""
    if page is None:
        in_a_file = isinstance(spec, str | Path) and not str(spec).startswith(BLOCK_PREFIX)
        page = f"{str(spec).removesuffix('.toml')}-rehearsal.html" if in_a_file else "rehearsal.html"
    if not str(page).lower().endswith((".html", ".htm")):
        raise refuse(f"The page cannot be named {str(page)!r}", "Give a name that ends in .html.")
    return place(page)


def rehearse_onto(page: Path, spec: SpecSource, out: str | Path | None) -> Rehearsal:
    result = rehearse(spec, out)
    try:
        write(page, render_rehearsal(result))
    except OSError as error:
        raise StoreError(f"Cannot write the page {page}: {cause_of(error)}. Choose another with --page.") from None
    return result
