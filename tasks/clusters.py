"""The threads or the Dask cluster on which a file's partitions are worked."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from survdiag.errors import ReadError, refuse
from survdiag.io.opening import without_credentials
from survdiag.partitioned.running import Runner, on_dask, on_threads

from ..schemas.spec import ExecutionSection


def local_cluster(execution: ExecutionSection) -> dict[str, Any]:
    """Return the settings of a cluster that listens on this machine alone."""
    return {
        "n_workers": execution.workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.ERROR,
    }


@contextmanager
def partition_runner(execution: ExecutionSection, wave: str) -> Iterator[Runner]:
    if execution.runner != "dask":
        with on_threads(execution.workers, wave) as runner:
            yield runner
        return
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise refuse('runner = "dask" needs Dask\'s distributed', "Install survdiag with its dask extra.") from None
    with ExitStack() as stack:
        try:
            cluster = execution.address or stack.enter_context(LocalCluster(**local_cluster(execution)))
            client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        except OSError:
            where = without_credentials(execution.address or "this machine")
            raise ReadError(f"No Dask scheduler answers at {where}. Check address under [execution].") from None
        yield on_dask(client, wave)
