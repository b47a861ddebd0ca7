"""The interface of a loader, which turns `sampler.c` into programs in the kernel. `Probe` makes maps and attaches."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from perfsift.ebpf.abi import Walker

SOURCE = Path(__file__).with_name("sampler.c")

_PERF_EVENT, _RAW_TRACEPOINT = 7, 17  # enum bpf_prog_type
PROGRAMS = {
    "on_clock": _PERF_EVENT,
    **{walker.name.lower(): _PERF_EVENT for walker in Walker},
    "on_fork": _RAW_TRACEPOINT,
    "on_exec": _RAW_TRACEPOINT,
    "on_exit": _RAW_TRACEPOINT,
}


def program_text(source: Path) -> str:
    """Return the source with its includes inlined, as neither loader's compiler is given our folder."""
    text = source.read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda part: SOURCE.parent.joinpath(part[1]).read_text(encoding="utf-8"), text)


class Loader(Protocol):
    name: str

    def load(self, maps: Mapping[str, int]) -> dict[str, int]:
        """Loads `PROGRAMS` on the given maps, or raises `MachineError`. The caller owns the file descriptors."""
