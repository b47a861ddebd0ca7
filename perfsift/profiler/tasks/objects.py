"""Reads CPython's objects from a running process, which may change them meanwhile: any read may give rubbish."""

import struct
from collections.abc import Iterator

from perfsift.ebpf.abi import MAX_TEXT, Layout, words
from perfsift.profiler.caches import Memo
from perfsift.profiler.memory import Memory

MAX_ITEMS = 1 << 17  # of a container
MAX_REMEMBERED = 8192

_INLINE_VALUES, _MANAGED_DICT = 1 << 2, 1 << 4  # of `tp_flags`
_TYPE = struct.Struct("QQ128xQ112xq")  # tp_name, tp_basicsize, tp_flags and tp_dictoffset, after the size
_KEYS = struct.Struct("9xBB13xq")  # of a dict: log2 of the bytes of its index, its kind, and its number of entries
_DELETED = 2**64 - 1  # the hash of a set's dummy
_ATTRIBUTES = 8  # as many are read where an instance does not tell how many it has
_ENCODINGS = {1: "latin-1", 2: "utf-16-le", 4: "utf-32-le"}


class Objects:
    """Objects are given by their addresses."""

    def __init__(self, memory: Memory, minor: int, layout: Layout) -> None:
        self.memory, self.minor, self.layout = memory, minor, layout
        self.head = layout.object_type + 8  # the size of `PyObject`, which is larger in a free-threaded build
        self.type_names = Memo(self._type_name, MAX_REMEMBERED)

    def word(self, address: int) -> int:
        return int.from_bytes(self.memory.read(address, 8), "little")

    def words(self, address: int, count: int) -> list[int]:
        return words(self.memory.read(address, 8 * count)) if 0 <= count <= 3 * MAX_ITEMS else []

    def type_of(self, address: int) -> str:
        return self.type_names[self.word(address + self.layout.object_type)] if address else ""

    def text(self, address: int) -> str:
        layout = self.layout
        head = self.memory.read(address, layout.text_ascii_data)
        state = struct.unpack_from("I", head, layout.text_state)[0] >> layout.text_width_bit
        if (width := state & 7) not in _ENCODINGS or not state & 8:
            return ""
        size = struct.unpack_from("Q", head, layout.text_length)[0] * width
        end = address + (layout.text_ascii_data if state & 16 else layout.text_compact_data) + size
        size = min(size, MAX_TEXT)  # the end, as the BPF program takes it
        return self.memory.read(end - size, size).decode(_ENCODINGS[width], "replace")

    def size(self, container: int) -> int:
        """Return the length of a dict or a list."""
        return self.word(container + self.head)

    def members(self, container: int) -> list[int]:
        """Return the members of a list or a set. Any other object has none."""
        kind = self.type_of(container)
        if kind == "list":
            size, items = self.words(container + self.head, 2)
            return self.words(items, size)
        if kind == "set":
            mask, table = self.words(container + self.head + 16, 2)
            slots = self.words(table, 2 * (mask + 1))
            return [key for key, hashed in zip(slots[::2], slots[1::2], strict=True) if key and hashed != _DELETED]
        return []

    def items(self, dictionary: int) -> Iterator[tuple[int, int]]:
        """Return the keys and values of a dict."""
        keys, split_values = self.words(dictionary + self.head + 16, 2)
        index_bits, kind, count = _KEYS.unpack(self.memory.read(keys, _KEYS.size))
        step = 2 if kind else 3  # an entry has a hash too, unless all keys are str
        entries = self.words(keys + _KEYS.size + (1 << index_bits), step * count)
        values = self.words(split_values + 8 * (self.minor >= 13), count) if split_values else entries[step - 1 :: step]
        return ((key, value) for key, value in zip(entries[step - 2 :: step], values, strict=False) if key and value)

    def attributes(self, instance: int) -> list[int]:
        """Return the values of an instance's attributes, wherever this version keeps them."""
        _, size, flags, dict_offset = self._type(self.word(instance + self.layout.object_type))
        if not flags & _MANAGED_DICT:
            dictionary = self.word(instance + dict_offset) if dict_offset > 0 else 0
        else:
            dictionary = self.word(instance - (24 if self.head == 16 else 8))
            if self.minor == 11 and not dictionary:
                return self.words(self.word(instance - 32), _ATTRIBUTES)
            if self.minor == 12 and dictionary & 1:
                return self.words(dictionary + 1, _ATTRIBUTES)
            if self.minor >= 13 and flags & _INLINE_VALUES and not dictionary:
                return self.words(instance + size + 8, self.memory.read(instance + size, 1)[0])
        return [value for _, value in self.items(dictionary)] if dictionary else []

    def held_in(self, instance: int, container: str) -> list[int]:
        """Return the instance's first attribute of a type, in a list that is empty if there is none."""
        return next(([value] for value in self.attributes(instance) if self.type_of(value) == container), [])

    def _type(self, address: int) -> tuple[int, ...]:
        return _TYPE.unpack(self.memory.read(address + self.head + 8, _TYPE.size))

    def _type_name(self, address: int) -> str:
        return self.memory.read(self._type(address)[0], 48).partition(b"\0")[0].decode("latin-1")
