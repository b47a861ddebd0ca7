"""Unwinds a copied stack from where the kernel lacked a rule, by the same steps as `ebpf/parts/native.h`.

Where there is no rule the walk stops, as a guess would give frames that never ran.
"""

from array import array
from collections.abc import Callable, Mapping
from typing import NamedTuple

from perfsift.ebpf.abi import NATIVE_MARK, Step, Walk
from perfsift.ebpf.architecture import own_architecture
from perfsift.profiler.instructions import Code
from perfsift.profiler.merge import is_loop

_ADDRESS_MASK = (1 << 48) - 1  # ARM64 signs a return address in the bits above
_MARK = int.from_bytes(NATIVE_MARK)
_FROM_SP, _FROM_BP = Step.FROM_SP, Step.FROM_BP


class Unwound(NamedTuple):
    native: bytes  # as the kernel would have gone on
    addresses: list[int]
    whole: bool  # it reached the start of the thread


def unwind(walk: Walk, code_at: Callable[[int], Code | None], numbers: Mapping[str, int], most: int) -> Unwound:
    ip, sp, bp, link, stack_start, marks, marks_wanted, entries, stack = walk
    words = memoryview(stack).cast("Q")
    size = len(stack)

    def saved(address: int) -> int:
        return words[at >> 3] if 0 <= (at := address - stack_start) < size else 0

    native, addresses, whole = array("I"), list[int](), False
    while ip > 0 and len(addresses) < most and (code := code_at(ip)):
        frame, (step, end_offset, saved_bp, saved_ip) = code
        addresses.append(ip)
        if step is _FROM_SP or step is _FROM_BP:
            end = (bp if step is _FROM_BP else sp) + end_offset
            if end < sp or (end == sp and saved_ip):
                native.append(numbers[frame])
                break
            sp = end
            bp = saved(end + saved_bp) if saved_bp else bp
            # Within the call, which may be its function's last instruction.
            ip, link = ((saved(end + saved_ip) if saved_ip else link) & _ADDRESS_MASK) - 1, 0
        elif step is Step.SIGNAL:
            ip, sp, bp, link = (saved(sp + 8 * place) for place in own_architecture().signal_registers)
        else:
            native.append(numbers[frame])
            whole = step is Step.OUTERMOST
            break
        if sp > entries[marks] if marks < len(entries) else marks < marks_wanted and is_loop(frame):
            native.append(_MARK)
            if (marks := marks + 1) == marks_wanted:
                break
        else:
            native.append(numbers[frame])
    return Unwound(native.tobytes(), addresses, whole)
