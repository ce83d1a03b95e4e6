"""The docs' examples run, their links lead somewhere, and the references leave nothing out."""

import doctest
import importlib
import re

import pytest

import survdiag
from manual import run_page
from prefect_survdiag.flows import run_gate
from prefect_survdiag.schemas.loading import _keys
from prefect_survdiag.schemas.spec import Spec
from support import ROOT, project, sample
from survdiag.formulas.expressions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def missing_from(page, names):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    words = {word for code in re.findall(r"`([^`\n]+)`", text) for word in re.findall(r"--[\w-]+|\w+", code)}
    return sorted(set(names) - words)


# The examples in operations.md need a server, and run with the other Prefect tests.
@pytest.mark.parametrize("page", [page for page in PAGES if page.name != "operations.md"], ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page(page, cli)
    if "FAMILY" in names:
        assert "flag:weight_share" in names["FAMILY"].compute(survdiag.fit("y ~ a", sample(0)), None, 0).units


@pytest.mark.parametrize(
    "module",
    ["diagnosis", "design.declaration", "regression.fitting", "forward.signals", "estimating.entry", "edits.locating"],
)
def test_docstring_examples_run(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"survdiag.{module}"))
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"(?<!\")\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_references_are_complete(tmp_path, cli):
    keys = [key for name, kind in _keys(Spec).items() for key in (name, *_keys(kind))]
    assert missing_from("spec.md", [*keys, *FUNCTIONS]) == []
    assert missing_from("python.md", survdiag.__all__) == []
    commands = [
        "run",
        "demo",
        "init",
        "adopt",
        "rehearse",
        "reconcile",
        "history",
        "status",
        "withdraw",
        "prune",
        "expect",
        "serve",
        "review accept",
        "review import",
    ]
    flags = {flag for command in commands for flag in re.findall(r"--[a-z-]+", cli(*command.split(), "--help")[1])}
    assert missing_from("command-line.md", flags - {"--help"}) == []
    run = run_gate(project(tmp_path))
    assert missing_from("formats.md", [*run.summary, *run.summary["models"][0], *run.flagged]) == []
    columns = survdiag.diagnose("y ~ a", sample(0).assign(w=2), survdiag.Design(weight="w")).units.columns
    assert missing_from("methods.md", missing_from("formats.md", [name.split(":")[0] for name in columns])) == []
