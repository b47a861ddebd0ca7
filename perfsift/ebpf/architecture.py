"""What differs between the processors. The BPF program takes it as settings, so one object serves all."""

import platform
from collections.abc import Mapping
from functools import cache
from typing import Literal, NamedTuple

from perfsift.core.errors import MachineError


class Registers(NamedTuple):
    """The places of registers among some saved ones, in words."""

    ip: int
    sp: int
    bp: int
    link: int  # x86-64 has no link register, and no rule there asks for it


Call = Literal["lock", "sleep", "select", "child"]


def _calls(numbers: Mapping[Call, tuple[int, ...]]) -> dict[int, Call]:
    return {number: call for call, listed in numbers.items() for number in listed}


class Architecture(NamedTuple):
    bpf_call: int
    perf_event_open_call: int
    thread_pointer: str  # the kernel's field
    registers: Registers  # in `struct pt_regs`
    signal_registers: Registers  # in what the kernel puts under a signal's handler
    call_registers: tuple[int, int]  # in `struct pt_regs`: a system call's number, and its first argument
    calls: Mapping[int, Call]  # the system calls that wait for something other than plain I/O, by their numbers


ARCHITECTURES = {
    "x86_64": Architecture(
        321,
        298,
        "task_struct.thread.fsbase",
        Registers(16, 19, 4, 0),
        Registers(21, 20, 15, 0),
        (15, 14),
        _calls(
            {
                # futex, futex_waitv, futex_wait, flock, fcntl, semop, semtimedop
                "lock": (202, 449, 455, 73, 72, 65, 220),
                "sleep": (35, 230, 34, 128, 130),  # nanosleep, clock_nanosleep, pause, rt_sigtimedwait, rt_sigsuspend
                "select": (7, 271, 23, 270),
                "child": (61, 247, 58, 56, 435),  # wait4, waitid, vfork, clone, clone3
            }
        ),
    ),
    "aarch64": Architecture(
        280,
        241,
        "task_struct.thread.uw.tp_value",
        Registers(32, 31, 29, 30),
        Registers(71, 70, 68, 69),
        (35, 34),
        _calls(
            {
                "lock": (98, 449, 455, 32, 25, 193, 192),
                "sleep": (101, 115, 137, 133),
                "select": (72, 73),
                "child": (260, 95, 220, 435),
            }
        ),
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
