"""The threads or the Dask cluster on which a file's partitions are worked."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from survdiag.errors import ReadError, refuse
from survdiag.io.opening import without_credentials
from survdiag.partitioned.running import Runner, on_dask, on_threads

from ..schemas.spec import ExecutionSection

# By default a worker gives each freed array back to the system, and then spends half of its time getting the next.
_KEEPING_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**29,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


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
        from dask import config
        from distributed import Client, LocalCluster
    except ImportError:
        raise refuse('runner = "dask" needs Dask\'s distributed', "Install survdiag with its dask extra.") from None
    with ExitStack() as stack:
        if not execution.address:
            stack.enter_context(config.set(_KEEPING_MEMORY))
            # `silence_logs` reaches only Dask's own handler, and in a flow Prefect's would bury the progress.
            stack.callback((log := logging.getLogger("distributed")).setLevel, log.level)
            log.setLevel(logging.ERROR)
        try:
            cluster = execution.address or stack.enter_context(LocalCluster(**local_cluster(execution)))
            client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        except OSError:
            where = without_credentials(execution.address or "this machine")
            raise ReadError(f"No Dask scheduler answers at {where}. Check address under [execution].") from None
        yield on_dask(client, wave)
