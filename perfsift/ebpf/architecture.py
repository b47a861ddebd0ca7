"""What differs between the processors. The BPF program takes it as settings, so one object serves all."""

import platform
from functools import cache
from typing import NamedTuple

from perfsift.core.errors import MachineError


class Registers(NamedTuple):
    """The places of registers among some saved ones, in words."""

    ip: int
    sp: int
    bp: int
    link: int  # x86-64 has no link register, and no rule there asks for it


class Architecture(NamedTuple):
    bpf_call: int
    perf_event_open_call: int
    thread_pointer: str  # the kernel's field
    registers: Registers  # in `struct pt_regs`
    signal_registers: Registers  # in what the kernel puts under a signal's handler


ARCHITECTURES = {
    "x86_64": Architecture(321, 298, "task_struct.thread.fsbase", Registers(16, 19, 4, 0), Registers(21, 20, 15, 0)),
    "aarch64": Architecture(
        280, 241, "task_struct.thread.uw.tp_value", Registers(32, 31, 29, 30), Registers(71, 70, 68, 69)
    ),
}


@cache
def own_architecture() -> Architecture:
    """Return this machine's architecture. Any other is refused, as the system call numbers would be wrong."""
    if platform.system() != "Linux" or platform.machine() not in ARCHITECTURES:
        found = f"{platform.system()} on {platform.machine()}"
        raise MachineError(
            f"the eBPF sampler needs Linux on x86-64 or ARM64, and this is {found}", "Use --sampler py-spy."
        )
    return ARCHITECTURES[platform.machine()]
