"""The one place that says how kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Serial and without the GIL, because Prefect runs tasks in threads. Kernels never see NaN or infinity.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nnan", "nsz"}}


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    try:
        return cast(Kernel, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Kernel, numba.njit(**_OPTIONS)(function))
