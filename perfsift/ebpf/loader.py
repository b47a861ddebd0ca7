"""What a loader does: it turns `sampler.c` into programs in the kernel. Maps and attaching are not its business."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

SOURCE = Path(__file__).with_name("sampler.c")

_PERF_EVENT, _RAW_TRACEPOINT = 7, 17  # enum bpf_prog_type
PROGRAMS = {"on_clock": _PERF_EVENT, "walk_python": _PERF_EVENT, "on_fork": _RAW_TRACEPOINT, "on_exit": _RAW_TRACEPOINT}


class Loader(Protocol):
    name: str

    def load(self, maps: Mapping[str, int]) -> dict[str, int]:
        """Loads `PROGRAMS` on the given maps, or raises `MachineError`. The caller owns the file descriptors."""
