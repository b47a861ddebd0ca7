"""Offsets in the running kernel's structs, from its BTF (Documentation/bpf/btf.rst), in place of kernel headers."""

import struct
from pathlib import Path

from perfsift.core.errors import MachineError

KERNEL_BTF = Path("/sys/kernel/btf/vmlinux")

_STRUCT, _UNION = 4, 5
_ALIASES = (8, 9, 10)  # typedef, volatile, const
_BYTES_AFTER_TYPE = {1: 4, 3: 12, 14: 4, 17: 4}  # by kind: int, array, variable, tag
_BYTES_PER_MEMBER = {_STRUCT: 12, _UNION: 12, 6: 8, 13: 8, 15: 12, 19: 12}  # also enum, prototype, section, enum64
_THREE_WORDS = struct.Struct("III")


class KernelTypes:
    """Reads only as far as it must: the core structs come early among some 100,000 types."""

    def __init__(self, path: Path = KERNEL_BTF) -> None:
        try:
            data = path.read_bytes()
            header, types, types_size, names, names_size = struct.unpack_from("4x5I", data)
        except (OSError, struct.error) as error:
            remedy = "Use a kernel built with CONFIG_DEBUG_INFO_BTF, and mount /sys."
            raise MachineError("the kernel does not describe its types", remedy, str(path)) from error
        self._types = data[header + types :][:types_size]
        self._names = data[header + names :][:names_size]
        self._starts = [-1, 0]  # of each type by its id, and of the first unread one; 0 is void
        self._structs: dict[str, int] = {}

    def offset(self, path: str) -> int:
        """The offset of a member such as `task_struct.thread.fsbase`."""
        name, *members = path.split(".")
        try:
            while name not in self._structs:
                self._read_type()
            type_id, total = self._structs[name], 0
            for member in members:
                type_id, offset = self._members(type_id)[member]
                total += offset
        except (KeyError, ValueError, RecursionError, struct.error):
            raise MachineError(f"this kernel has no {path}", "Use --sampler py-spy.") from None
        return total

    def size(self, name: str) -> int:
        """The size of a struct that `offset` has found."""
        size: int = _THREE_WORDS.unpack_from(self._types, self._starts[self._structs[name]])[2]
        return size

    def has_tracepoint(self, name: str) -> bool:
        return f"\0btf_trace_{name}\0".encode() in self._names

    def _read_type(self) -> None:
        start = self._starts[-1]
        name, info, _ = _THREE_WORDS.unpack_from(self._types, start)
        kind, count = info >> 24 & 0x1F, info & 0xFFFF
        if kind == _STRUCT:
            self._structs.setdefault(self._name(name), len(self._starts) - 1)
        self._starts.append(start + 12 + _BYTES_AFTER_TYPE.get(kind, 0) + count * _BYTES_PER_MEMBER.get(kind, 0))

    def _members(self, type_id: int) -> dict[str, tuple[int, int]]:
        """The type and offset of each member, with those of anonymous members."""
        while type_id >= len(self._starts):
            self._read_type()
        start = self._starts[type_id]
        _, info, target = _THREE_WORDS.unpack_from(self._types, start)
        if info >> 24 & 0x1F in _ALIASES:
            return self._members(target)
        members: dict[str, tuple[int, int]] = {}
        if info >> 24 & 0x1F in (_STRUCT, _UNION):
            for name, member_type, bits in _THREE_WORDS.iter_unpack(self._types[start + 12 :][: 12 * (info & 0xFFFF)]):
                inner = {self._name(name): (member_type, 0)} if name else self._members(member_type)
                members |= {key: (kind, (bits & 0xFFFFFF) // 8 + at) for key, (kind, at) in inner.items()}
        return members

    def _name(self, offset: int) -> str:
        return self._names[offset : self._names.index(0, offset)].decode()
