"""The Prefect flows, and the same steps run in-process. The names in `__all__` are public."""

from typing import TYPE_CHECKING

from survdiag.lazy import lazy_exports

if TYPE_CHECKING:
    from .gate import ReleaseBlockedError, gate_back_waves, release_gate
    from .inbox import gate_new_wave, watch_inbox
    from .local import run_gate
    from .rehearsal import rehearse_gate

__all__ = [
    "ReleaseBlockedError",
    "gate_back_waves",
    "gate_new_wave",
    "rehearse_gate",
    "release_gate",
    "run_gate",
    "watch_inbox",
]

_HOMES = {
    ".gate": ("ReleaseBlockedError", "gate_back_waves", "release_gate"),
    ".inbox": ("gate_new_wave", "watch_inbox"),
    ".local": ("run_gate",),
    ".rehearsal": ("rehearse_gate",),
}

__getattr__, __dir__ = lazy_exports(__name__, _HOMES)
