"""The one place that says how kernels are compiled."""

import warnings
import zlib
from collections.abc import Callable
from importlib.resources import files
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Serial and without the GIL, because Prefect runs tasks in threads. Kernels never see NaN or infinity.
# Inlining spares counting the references to every array in a tuple at each call, which costs a fifth of a step.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "forceinline": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nnan", "nsz"},
}
_NOT_CACHED = (
    "The compiled forward search cannot be cached, so each run compiles it again, which takes about 20 seconds. "
    "Set NUMBA_CACHE_DIR to a folder that can be written."
)
_SOURCES = zlib.crc32(b"".join(sorted(file.read_bytes() for file in files(__package__).iterdir() if file.is_file())))


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    # numba notices a change to a kernel's own file only, not to the files of the kernels that it calls.
    function.__qualname__ += f"_{_SOURCES:x}"
    try:
        return cast(Kernel, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        warnings.warn(_NOT_CACHED, stacklevel=1)
        return cast(Kernel, numba.njit(**_OPTIONS)(function))
