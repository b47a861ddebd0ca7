"""Unwinds a copied x86-64 stack from where the kernel lacked a rule, by the same steps as `sampler.c`.

Where there is no rule the walk stops, as a guess would give frames that never ran.
"""

import struct
from collections.abc import Callable
from typing import NamedTuple

from perfsift.ebpf.abi import Sample, Step
from perfsift.profiler.instructions import Code

_WORD = struct.Struct("Q")
_SIGNAL_BP, _SIGNAL_SP, _SIGNAL_IP = 120, 160, 168  # in the `ucontext_t` that the kernel puts under a handler


class Unwound(NamedTuple):
    address: int
    code: Code
    end: int  # of the frame on the stack or, where that is not known, its beginning


def unwind(sample: Sample, code_at: Callable[[int], Code | None], until: int, most: int) -> list[Unwound]:
    """The frames, innermost first, as far as the one that ends beyond `until`."""

    def saved(address: int) -> int:
        at = address - sample.stack_start
        return _WORD.unpack_from(sample.stack, at)[0] if 0 <= at <= len(sample.stack) - 8 else 0

    found: list[Unwound] = []
    ip, sp, bp = sample.ip, sample.sp, sample.bp
    while ip > 0 and sp <= until and len(found) < most and (code := code_at(ip)):
        step, end_offset, saved_bp, _ = code.rule
        end = saved(sp + _SIGNAL_SP) if step is Step.SIGNAL else (bp if step is Step.FROM_BP else sp) + end_offset
        if step is Step.UNKNOWN or end <= sp:
            return [*found, Unwound(ip, code, sp)]
        found.append(Unwound(ip, code, end))
        if step is Step.OUTERMOST:
            break
        if step is Step.SIGNAL:
            ip, sp, bp = saved(sp + _SIGNAL_IP), end, saved(sp + _SIGNAL_BP)
        else:  # within the call, which may be its function's last instruction
            ip, sp, bp = saved(end - 8) - 1, end, saved(end + saved_bp) if saved_bp else bp
    return found
