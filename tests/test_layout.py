"""Imports run one way, and starting up stays cheap."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import survdiag
from support import ROOT

# A module may import from its own layer and from those before it. The longest matching prefix counts.
LAYERS = [
    "survdiag",
    "survdiag.formulas",
    "survdiag.design",
    "survdiag.regression",
    "survdiag.tables",
    "survdiag.forward",
    "survdiag.diagnostics",
    "survdiag.gate",
    "survdiag.edits",
    "survdiag.diagnosis",
    "survdiag.partitioned",
    "survdiag.io",
    "survdiag.estimating",
    "survdiag.store",
    "survdiag.rehearsal",
    "survdiag.report",
    "prefect_survdiag.schemas",
    "prefect_survdiag.tasks",
    "prefect_survdiag.flows",
    "prefect_survdiag.deployments",
    "prefect_survdiag.flows.cli",
]
SOURCES = [
    path
    for folder in ("survdiag", "schemas", "tasks", "flows", "deployments")
    for path in (ROOT / folder).rglob("*.py")
]


def layer(module):
    return max(
        ((len(name), place) for place, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")),
        default=(0, -1),
    )[1]


def imports(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    parts = parts if parts[0] == "survdiag" else ("prefect_survdiag", *parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((".".join(parts), alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
            yield from ((".".join(parts), f"{base}.{alias.name}") for alias in node.names)


EDGES = [edge for path in SOURCES for edge in imports(path) if edge[0] != "survdiag.__init__"]


def test_imports_run_one_way():
    assert len(EDGES) > 500
    assert [(module, target) for module, target in EDGES if layer(target) > layer(module)] == []


def test_reading_a_file_needs_no_gate():
    assert [edge for edge in EDGES if edge[0].startswith("survdiag.io") and "survdiag.gate" in edge[1]] == []


def test_no_detector_decides_a_severity():
    checks = [target for module, target in EDGES if module.startswith("survdiag.gate.detectors")]
    assert "survdiag.gate.finding.Finding" in checks
    assert [target for target in checks if ".policy" in target or ".targets" in target] == []


def test_no_detector_keeps_a_tuned_number_of_its_own():
    paths = [path for path in SOURCES if path.parent.name == "detectors" and path.stem != "funnel"]
    assigned = [node for path in paths for node in ast.parse(path.read_text(encoding="utf-8")).body]
    values = [node.value for node in assigned if isinstance(node, ast.Assign) and not isinstance(node.value, ast.Dict)]
    found = [node.value for value in values for node in ast.walk(value) if isinstance(node, ast.Constant)]
    assert found
    assert [value for value in found if not isinstance(value, str)] == []


def test_the_library_never_imports_prefect_and_the_mathematics_touches_no_file():
    outside = {(module, target.split(".")[0]) for module, target in EDGES if module.startswith("survdiag.")}
    assert [pair for pair in outside if pair[1] == "prefect"] == []
    mathematics = [pair for pair in outside if layer(pair[0]) <= LAYERS.index("survdiag.diagnosis")]
    assert [pair for pair in mathematics if pair[1] in ("matplotlib", "logging", "pathlib", "os", "io")] == []


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        (
            "from prefect_survdiag.flows.cli.main import main; main(['--help'])",
            "numpy pandas scipy numba prefect pyarrow",
        ),
        ("from prefect_survdiag.flows import run_gate", "prefect great_expectations matplotlib pandera numba"),
        (
            "import pandas, survdiag; survdiag.diagnose('api00 ~ ell', pandas.read_csv('tests/data/apistrat.csv'))",
            "numba matplotlib",
        ),
        ("import prefect_survdiag.schemas.block", "scipy numba formulaic"),
    ],
)
def test_heavy_libraries_load_only_when_used(code, unwanted):
    script = f"{code}\nimport sys\nprint('LOADED', [name for name in {unwanted.split()} if name in sys.modules])"
    assert (
        "LOADED []" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT).stdout
    )


def test_every_public_name_loads():
    assert dir(survdiag) == sorted(survdiag.__all__)
    assert all(callable(getattr(survdiag, name)) for name in survdiag.__all__)
