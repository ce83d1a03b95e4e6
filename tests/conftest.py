"""Keeps Prefect and Great Expectations away from the network and the developer's settings, and shares out the tests."""

import gc
import os
import tempfile

import pytest
from xdist.scheduler import LoadFileScheduling

for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
_HOME = tempfile.TemporaryDirectory(prefix="survdiag-tests-")
os.environ |= {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "OPENBLAS_NUM_THREADS": "1",  # The workers fill the cores, and BLAS's idle threads spin.
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_HOME": _HOME.name,
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
}

ON_ONE_SERVER = "tests/runs/on_server/"
# Long files start first, so that the workers end together. While one is busy with Prefect, the other compiles the
# forward search for both.
LONG = ("runs/on_server", "forward", "partitions", "test_old_decisions", "gate", "runs", "reports", "rehearsal")


class FileScheduling(LoadFileScheduling):
    """Gives a worker whole files, in their order. The files that share the Prefect server count as one."""

    def _split_scope(self, nodeid):
        return ON_ONE_SERVER if nodeid.startswith(ON_ONE_SERVER) else super()._split_scope(nodeid)


def pytest_xdist_make_scheduler(config, log):
    config.option.loadscopereorder = False
    return FileScheduling(config, log)


def pytest_collection_modifyitems(items):
    def place(item):
        return next((k for k, name in enumerate(LONG) if item.nodeid.startswith(f"tests/{name}")), len(LONG))

    items.sort(key=place)


def pytest_collection_finish():
    """Spare the garbage collector the imported libraries, which take it a quarter of a second each time."""
    gc.freeze()


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status, output and errors."""
    from prefect_survdiag.flows.cli.main import main

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def panel(tmp_path):
    """A series of unweighted waves of y on x, linked by id."""
    from builders import Series

    return Series(tmp_path, "y ~ x", "")
