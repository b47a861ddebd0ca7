"""Runs the call frame instructions of one function (DWARF 5, section 6.4.2), on x86-64 or ARM64.

It follows only what a `Rule` holds: the frame's end, the frame pointer and the return address. pyelftools follows every
register, at a cost that would be most of the agent's while it learns code.
"""

import struct
from functools import lru_cache
from typing import NamedTuple

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler.caches import Memo
from perfsift.profiler.instructions import NO_RULE

IN_PLT = Rule(Step.UNKNOWN, 0)  # x86-64's stubs, whose rule depends on the address


class Registers(NamedTuple):
    """DWARF's numbers."""

    bp: int
    sp: int
    returns: int
    has_link_register: bool


X86_64 = Registers(6, 7, 16, has_link_register=False)
ARM64 = Registers(29, 31, 30, has_link_register=True)

Rows = tuple[list[int], list[Rule]]  # each rule holds from its address to the next

# Where the caller's value of a register is: at an offset from the frame's end, or one of these.
_UNTOUCHED, _UNDEFINED, _ELSEWHERE = "untouched", "undefined", "elsewhere"
_Place = int | str
# The register that the frame's end is counted from and the offset, then the frame pointer and the return address.
_State = tuple[int, int, _Place, _Place]
_BY_EXPRESSION, _BY_PLT_EXPRESSION = -1, -2
_START: _State = (_BY_EXPRESSION, 0, _UNTOUCHED, _UNTOUCHED)

_PLT_EXPRESSION = bytes.fromhex("77 08 80 00 3f 1a 3b 2a 33 24 22")  # sp + 8, and 8 more after the push
_HEAD = struct.Struct("<II")
_POINTERS = {0x0: "Q", 0x2: "H", 0x3: "I", 0x4: "Q", 0xA: "h", 0xB: "i", 0xC: "q"}  # by the low half of DW_EH_PE_*
_RELATIVE = 0x10


class _Common(NamedTuple):
    """A CIE: what the entries of many functions share."""

    code_factor: int
    data_factor: int
    extent: struct.Struct  # an entry's first address, and its length
    is_relative: bool
    has_extras: bool
    is_signal: bool
    state: _State


class Decoder:
    def __init__(self, data: bytes, address: int, registers: Registers) -> None:
        """From the section `.eh_frame` and its address."""
        self._data, self._address, self._registers = data, address, registers
        self._commons = Memo(self._common, 64)
        self._rules = _rules_by_state(registers)

    def rows(self, offset: int, start: int) -> Rows:
        """Return the rows of the FDE at `offset`.

        One that is damaged, or is not for the function at `start`, has no rule.
        """
        try:
            length, parent = _HEAD.unpack_from(self._data, offset)
            if offset < 0 or not 0 < parent <= offset + 4:
                raise ValueError("not an FDE")
            common = self._commons[offset + 4 - parent]
            first, size = common.extent.unpack_from(self._data, offset + 8)
            if first + common.is_relative * (self._address + offset + 8) != start:
                raise ValueError("another function's")
            if common.is_signal:
                return [start, start + size], [Rule(Step.SIGNAL), NO_RULE]
            at = offset + 8 + common.extent.size
            if common.has_extras:
                extras, at = uleb128(self._data, at)
                at += extras
            starts, states = self._run(self._data[at : offset + 4 + length], common, start)
        except (IndexError, KeyError, ValueError, struct.error):
            return [start], [NO_RULE]
        return [*starts, start + size], [*map(self._rules.__getitem__, states), NO_RULE]

    def _common(self, offset: int) -> _Common:
        length, parent = _HEAD.unpack_from(self._data, offset)
        data = self._data[offset + 8 : offset + 4 + length]
        letters = data[1 : data.index(0, 1)].decode()
        code_factor, at = uleb128(data, len(letters) + 2)
        data_factor, at = sleb128(data, at)
        returns, at = uleb128(data, at)
        if parent or returns != self._registers.returns or letters[:1] not in "z":
            raise ValueError("not a CIE that is of use")
        encoding = 0
        if letters:
            extras, extra = uleb128(data, at)
            at = extra + extras
            for letter in letters[1:]:
                if letter == "R":
                    encoding = data[extra]
                elif letter == "P":
                    extra += struct.calcsize(_POINTERS[data[extra] & 0xF])
                extra += letter in "LPR"
        extent = struct.Struct("<2" + _POINTERS[encoding & ~_RELATIVE])
        is_relative = bool(encoding & _RELATIVE)
        common = _Common(code_factor, data_factor, extent, is_relative, bool(letters), "S" in letters, _START)
        return common._replace(state=self._run(data[at:], common, 0)[1][-1])

    def _run(self, code: bytes, common: _Common, address: int) -> tuple[list[int], list[_State]]:
        """Return the addresses at which the state changes, and the states.

        The most frequent instructions are tested first.
        """
        bp_register, _, return_register, _ = self._registers
        code_factor, data_factor = common.code_factor, common.data_factor
        base, offset, bp, returns = common.state
        starts: list[int] = []
        states: list[_State] = []
        remembered: list[_State] = []
        last: _State | None = None
        at, end = 0, len(code)
        while at < end:
            op = code[at]
            at += 1
            if 0x40 <= op < 0x80 or 0x02 <= op <= 0x04:  # advance_loc, and with 1, 2 or 4 bytes
                if (state := (base, offset, bp, returns)) != last:
                    starts.append(address)
                    states.append(last := state)
                if op >= 0x40:
                    address += (op - 0x40) * code_factor
                else:
                    after = at + (1 << op - 2)
                    address, at = address + int.from_bytes(code[at:after], "little") * code_factor, after
                continue
            if op == 0x0E:  # def_cfa_offset
                offset, at = uleb128(code, at)
                continue
            if op >= 0xC0:  # restore
                register, place = op - 0xC0, common.state[2 if op - 0xC0 == bp_register else 3]
            elif op >= 0x80:  # offset
                number, at = uleb128(code, at)
                register, place = op - 0x80, number * data_factor
            else:
                register = -1
                if op in (0x00, 0x2D):  # nop, negate_ra_state: the walkers strip a signature from every address
                    pass
                elif op == 0x0A:  # remember_state
                    remembered.append((base, offset, bp, returns))
                elif op == 0x0B:  # restore_state
                    base, offset, bp, returns = remembered.pop()
                elif op == 0x0C:  # def_cfa
                    base, at = uleb128(code, at)
                    offset, at = uleb128(code, at)
                elif op == 0x0D:  # def_cfa_register
                    base, at = uleb128(code, at)
                elif op == 0x0F:  # def_cfa_expression
                    size, at = uleb128(code, at)
                    base = _BY_PLT_EXPRESSION if code[at : at + size] == _PLT_EXPRESSION else _BY_EXPRESSION
                    at += size
                elif op in (0x12, 0x13):  # def_cfa_sf, def_cfa_offset_sf
                    if op == 0x12:
                        base, at = uleb128(code, at)
                    number, at = sleb128(code, at)
                    offset = number * data_factor
                elif op == 0x2E:  # GNU_args_size
                    _, at = uleb128(code, at)
                else:
                    register, at = uleb128(code, at)
                    place, at = _rare_place(
                        op, code, at, data_factor, common.state[2 if register == bp_register else 3]
                    )
            if register == bp_register:
                bp = place
            elif register == return_register:
                returns = place
        return [*starts, address], [*states, (base, offset, bp, returns)]


def _rare_place(op: int, code: bytes, at: int, data_factor: int, initial: _Place) -> tuple[_Place, int]:
    """Return where an instruction puts the register that it has just named, and the next instruction's offset."""
    if op in (0x06, 0x07, 0x08):  # restore_extended, undefined, same_value
        return (initial, _UNDEFINED, _UNTOUCHED)[op - 0x06], at
    number, at = sleb128(code, at) if op == 0x11 else uleb128(code, at)
    if op in (0x05, 0x11):  # offset_extended, offset_extended_sf
        return number * data_factor, at
    if op in (0x09, 0x14, 0x15):  # register, val_offset, val_offset_sf
        return _ELSEWHERE, at
    if op in (0x10, 0x16):  # expression, val_expression
        return _ELSEWHERE, at + number
    raise ValueError("an unknown instruction")


@lru_cache
def _rules_by_state(registers: Registers) -> Memo[_State, Rule]:
    return Memo(lambda state: _rule(registers, *state), 4096)


def _rule(registers: Registers, base: int, offset: int, bp: _Place, returns: _Place) -> Rule:
    if returns == _UNDEFINED or (returns == _UNTOUCHED and not registers.has_link_register):
        return Rule(Step.OUTERMOST)
    if _ELSEWHERE in (bp, returns) or 0 in (bp, returns):  # in a rule, 0 would mean untouched
        return NO_RULE
    if base == _BY_PLT_EXPRESSION:
        return IN_PLT
    saved_bp, saved_ip = (place if isinstance(place, int) else 0 for place in (bp, returns))
    if (
        base not in (registers.bp, registers.sp)
        or abs(offset) >= 1 << 31
        or max(abs(saved_bp), abs(saved_ip)) >= 1 << 15
    ):
        return NO_RULE
    return Rule(Step.FROM_BP if base == registers.bp else Step.FROM_SP, offset, saved_bp, saved_ip)


def uleb128(data: bytes, at: int) -> tuple[int, int]:
    """Return an unsigned LEB128 number, and the offset after it."""
    if (value := data[at]) < 0x80:
        return value, at + 1
    value -= 0x80
    for length in range(1, 10):
        value |= (data[at + length] & 0x7F) << 7 * length
        if data[at + length] < 0x80:
            return value, at + length + 1
    raise ValueError("a number is too long")


def sleb128(data: bytes, at: int) -> tuple[int, int]:
    value, end = uleb128(data, at)
    return value - (1 << 7 * (end - at) if data[end - 1] & 0x40 else 0), end
