"""The interface of a loader, which turns `sampler.c` into programs in the kernel. `Probe` makes maps and attaches."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from perfsift.ebpf.abi import Walker

SOURCE = Path(__file__).with_name("sampler.c")

_PERF_EVENT, _RAW_TRACEPOINT = 7, 17  # enum bpf_prog_type
Programs = Mapping[str, int]  # the type of each, by its name

LIFECYCLE = dict.fromkeys(("on_fork", "on_exec", "on_exit"), _RAW_TRACEPOINT)
WALKERS = [walker.name.lower() for walker in Walker]
# A tail call must stay within one type of program, so the walkers are loaded once for each type that starts samples.
ON_PERF_EVENTS = dict.fromkeys(("on_clock", "on_fault", *WALKERS), _PERF_EVENT)
ON_SCHEDULER = dict.fromkeys(("on_switch", "on_wakeup", "on_return", *WALKERS), _RAW_TRACEPOINT)
ALL_NAMES = sorted({*LIFECYCLE, *ON_PERF_EVENTS, *ON_SCHEDULER})


def program_text(source: Path) -> str:
    """Return the source with its includes inlined, as neither loader's compiler is given our folder."""
    text = source.read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda part: SOURCE.parent.joinpath(part[1]).read_text(encoding="utf-8"), text)


class Loader(Protocol):
    name: str

    def load(self, maps: Mapping[str, int], programs: Programs) -> dict[str, int]:
        """Loads the programs on the given maps, or raises `MachineError`. The caller owns the file descriptors."""
