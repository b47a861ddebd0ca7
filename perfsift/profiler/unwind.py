"""Unwinds a copied stack from where the kernel lacked a rule, by the same steps as `ebpf/parts/native.h`.

Where there is no rule the walk stops, as a guess would give frames that never ran.
"""

from array import array
from collections.abc import Callable, Mapping
from typing import NamedTuple

from perfsift.ebpf.abi import MARK, MAX_NATIVE_FRAMES, Flag, Role, Step, Walk
from perfsift.ebpf.architecture import own_architecture
from perfsift.profiler.instructions import Code
from perfsift.profiler.native_frames import Numbered

_ADDRESS_MASK = (1 << 48) - 1  # ARM64 signs a return address in the bits above
_MARK = int.from_bytes(MARK)
_FROM_SP, _FROM_BP, _LOOP, _HIDDEN_BETWEEN = Step.FROM_SP, Step.FROM_BP, Role.LOOP.value, Role.HIDDEN_BETWEEN.value


class Unwound(NamedTuple):
    native: bytes  # as the kernel would have gone on
    flags: int  # that it would have set
    addresses: list[int]


def unwind(walk: Walk, code_at: Callable[[int], Code | None], functions: Mapping[str, Numbered]) -> Unwound:
    ip, sp, bp, link, stack_start, marks, marks_wanted, steps, entries, stack = walk
    words, size = memoryview(stack).cast("Q"), len(stack)

    def saved(address: int) -> int:
        return words[at >> 3] if 0 <= (at := address - stack_start) < size else 0

    native, addresses, roles, step = array("Q"), list[int](), 0, Step.UNKNOWN
    hidden = _HIDDEN_BETWEEN if marks else Role.HIDDEN_AT_LEAF * bool(marks_wanted)
    for _ in range(steps, MAX_NATIVE_FRAMES):
        if ip <= 0 or not (code := code_at(ip)):
            break
        frame, (step, end_offset, saved_bp, saved_ip) = code
        number, role = functions[frame]
        addresses.append(ip)
        roles |= role
        end = (bp if step is _FROM_BP else sp) + end_offset
        if (step is _FROM_SP or step is _FROM_BP) and (end > sp or (end == sp and not saved_ip)):
            sp, bp = end, saved(end + saved_bp) if saved_bp else bp
            # Within the call, which may be its function's last instruction.
            ip, link = ((saved(end + saved_ip) if saved_ip else link) & _ADDRESS_MASK) - 1, 0
        elif step is Step.SIGNAL:
            ip, sp, bp, link = (saved(sp + 8 * place) for place in own_architecture().signal_registers)
        else:
            ip = 0
        if sp > entries[marks] if marks < len(entries) else marks < marks_wanted and role & _LOOP:
            native.append(_MARK)
            marks, hidden = marks + 1, _HIDDEN_BETWEEN
            if marks == marks_wanted:
                break
        elif not role & hidden:
            native.append(number)
    flags = Flag.WHOLE * (step is Step.OUTERMOST) | Flag.IN_LOOP * bool(roles & _LOOP)
    return Unwound(native.tobytes(), flags, addresses)
