"""JFR's binary layout: chunks that each hold events, pools of constants, and metadata that describes both.

Constants are only indexed, and decoded when asked for. Each value takes a byte or more, and nesting is limited, so
time and memory are linear in the size of a file whatever it claims. Damage raises `ValueError` or `LookupError`.
"""

import re
import struct
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

MAGIC = b"FLR\0"

_HEADER = struct.Struct(">4sHHqqqqqqqI")
_CHECKPOINT = 1  # the id of the event that holds pools
_COMPRESSED_INTEGERS = 1
_DEEPEST = 8
_MOST_ELEMENTS = 200_000  # the JDK's metadata has about 5,000
_CONSTANT_COST = 4  # frames that take as much memory as one entry of the index
_VARINT = re.compile(rb"[\x80-\xff]{0,8}+[\x00-\xff]")  # LEB128, but that a ninth byte counts whole
_VARINTS = [(count, re.compile(b"(?:%s){%d}" % (_VARINT.pattern, count))) for count in (256, 64, 16, 4, 1)]
_INTEGERS = {"char", "short", "int", "long"}
_WIDTHS = {"boolean": 1, "byte": 1, "float": 4, "double": 8}
STRING = "java.lang.String"

Record = dict[str, Any]


class Field(NamedTuple):
    name: str
    type: "Type"
    is_integer: bool  # a number, or the key of a constant
    is_array: bool


@dataclass(eq=False)
class Type:
    name: str
    fields: list[Field] = field(default_factory=list, repr=False)
    is_flat: bool = False  # it has only integers, so that an array of it is a run of them


class Array(NamedTuple):
    """It is skipped, and decoded only if it is wanted."""

    type: Type
    length: int
    start: int
    end: int


class _Element(NamedTuple):
    name: str
    attributes: dict[str, str]
    children: list["_Element"]


class _Cursor:
    def __init__(self, data: memoryview, at: int) -> None:
        self.data, self.at = data, at

    def integer(self) -> int:
        data, at = self.data, self.at
        value, shift = 0, 0
        while (byte := data[at]) > 0x7F and shift < 56:
            value, shift, at = value | (byte & 0x7F) << shift, shift + 7, at + 1
        self.at = at + 1
        return value | byte << shift

    def count(self) -> int:
        if (count := self.integer()) > len(self.data) - self.at:
            raise ValueError("a list is longer than its chunk")
        return count

    def take(self, size: int) -> bytes:
        self.at += size
        return bytes(self.data[self.at - size : self.at])

    def string(self) -> str | int:
        """The text, or its key among the constants."""
        encoding, self.at = self.data[self.at], self.at + 1
        if encoding in (0, 1):
            return ""
        if encoding == 2:
            return self.integer()
        if encoding == 4:  # UTF-16, with each unit as an integer
            units = bytearray()
            for _ in range(self.count()):
                units += (self.integer() & 0xFFFF).to_bytes(2)
            return units.decode("utf-16-be", "replace")
        return _decoded(self.take(self.count()), {3: "utf-8", 5: "latin-1"}[encoding])

    def value(self, type: Type, depth: int = 0) -> Any:
        if type.name == STRING:
            return self.string()
        if type.name in _INTEGERS:
            return self.integer()
        if type.name in _WIDTHS:
            return int.from_bytes(self.take(_WIDTHS[type.name]))
        if depth > _DEEPEST or (depth and not type.fields):
            raise ValueError("a type is empty, or holds itself")
        record: Record = {}
        for name, inner, is_integer, is_array in type.fields:
            if is_array:
                record[name] = self._array(inner, is_integer, depth + 1)
            else:
                record[name] = self.integer() if is_integer else self.value(inner, depth + 1)
        return record

    def _array(self, type: Type, of_integers: bool, depth: int) -> Array:
        length, start = self.count(), self.at
        if of_integers or type.is_flat:
            left = length if of_integers else length * len(type.fields)
            for count, pattern in _VARINTS:  # several times quicker than a loop over the bytes
                for _ in range(left // count):
                    if not (found := pattern.match(self.data, self.at)):
                        raise ValueError("a list is longer than its chunk")
                    self.at = found.end()
                left %= count
        else:
            for _ in range(length):
                self.value(type, depth)
        return Array(type, length, start, self.at)


def _decoded(raw: bytes, encoding: str) -> str:
    """The JVM's own UTF-8 writes a character beyond the first plane as two surrogates."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        try:
            return raw.decode(encoding, "surrogatepass").encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            return raw.decode(encoding, "replace")


class Chunk:
    def __init__(self, rest: memoryview, reserve: Callable[[int], None]) -> None:
        """Takes the first chunk of `rest`. `reserve` is told of the memory that it uses, in frames."""
        if len(rest) < _HEADER.size or rest[:4] != MAGIC:
            raise ValueError("no chunk starts where one should")
        _, major, minor, self.size, _, metadata, self.start_ns, _, self._start_ticks, self.ticks_a_second, features = (
            _HEADER.unpack_from(rest)
        )
        if major not in (1, 2) or not features & _COMPRESSED_INTEGERS:
            raise ValueError(f"it has version {major}.{minor}, and not that of JDK 11 and later or of OpenJDK 8")
        if not _HEADER.size <= metadata < self.size <= len(rest) or self.ticks_a_second <= 0:
            raise ValueError("a chunk is unfinished")
        self._data, self._reserve = rest[: self.size], reserve
        self.types = _types(_Cursor(self._data, metadata))
        self._pools: dict[str, tuple[Type, dict[int, int]]] = {}  # where each constant starts

    def second(self, ticks: int) -> int:
        ticks -= (ticks >> 63) << 64
        return int((self.start_ns + (ticks - self._start_ticks) * 10**9 // self.ticks_a_second) // 10**9)

    def events(self, names: Collection[str], pools: Collection[str]) -> Iterator[tuple[str, Record]]:
        """Yields the events of these types. Once it is exhausted, the constants of `pools` can be asked for."""
        wanted = {id: type for id, type in self.types.items() if type.name in names}
        cursor, at = _Cursor(self._data, 0), _HEADER.size
        while at < self.size:
            cursor.at = at
            at, id = at + cursor.integer(), cursor.integer()
            record = None
            if id == _CHECKPOINT:
                self._index(cursor, pools)
            elif id in wanted:
                record = cursor.value(wanted[id])
            if not cursor.at <= at <= self.size:
                raise ValueError("an event is not as long as it says")
            if record:
                yield wanted[id].name, record

    def constant(self, pool: str, key: int) -> Any:
        """None if there is none, which is also how the JVM writes null."""
        type, starts = self._pools.get(pool, (None, {}))
        return _Cursor(self._data, starts[key]).value(type) if type and key in starts else None

    def text(self, value: str | int) -> str:
        found = value if isinstance(value, str) else self.constant(STRING, value)
        return found if isinstance(found, str) else ""

    def columns(self, array: Array, *names: str) -> list[list[bytes]]:
        """Returns some fields of each record in an array, still encoded. `integer` decodes them."""
        if not array.type.is_flat:
            raise ValueError(f"{array.type.name} has fields that are no integers")
        self._reserve(array.length * len(array.type.fields) // _CONSTANT_COST)
        fields, cells = [field.name for field in array.type.fields], _VARINT.findall(self._data, array.start, array.end)
        return [cells[fields.index(name) :: len(fields)] for name in names]

    def _index(self, cursor: _Cursor, pools: Collection[str]) -> None:
        for _ in ("start", "duration", "offset of the one before", "kind"):
            cursor.integer()
        for _ in range(cursor.count()):
            type, count = self.types[cursor.integer()], cursor.count()
            starts = self._pools.setdefault(type.name, (type, {}))[1] if type.name in pools else None
            self._reserve(0 if starts is None else _CONSTANT_COST * count)
            for _ in range(count):
                key = cursor.integer()
                if starts is not None:
                    starts.setdefault(key, cursor.at)
                cursor.value(type)


def integer(cell: bytes) -> int:
    return _Cursor(memoryview(cell), 0).integer()


def chunks(data: bytes, reserve: Callable[[int], None]) -> Iterator[Chunk]:
    rest = memoryview(data)
    while rest:
        yield (chunk := Chunk(rest, reserve))
        rest = rest[chunk.size :]


def _types(cursor: _Cursor) -> dict[int, Type]:
    """Reads the metadata event: a table of strings, and then a tree of elements as in XML."""
    for _ in ("size", "type", "start", "duration", "id"):
        cursor.integer()
    left = _MOST_ELEMENTS

    def counted() -> range:
        nonlocal left
        if (left := left - (count := cursor.count())) < 0:
            raise ValueError("its metadata is too large")
        return range(count)

    def element(depth: int) -> _Element:
        if depth > _DEEPEST:
            raise ValueError("its metadata is nested too deeply")
        name = strings[cursor.integer()]
        attributes = {strings[cursor.integer()]: strings[cursor.integer()] for _ in counted()}
        return _Element(name, attributes, [element(depth + 1) for _ in counted()])

    strings = [str(cursor.string()) for _ in counted()]
    classes = [child for part in element(0).children for child in part.children if child.name == "class"]
    types = {int(declared.attributes["id"]): Type(declared.attributes["name"]) for declared in classes}
    for declared in classes:
        type = types[int(declared.attributes["id"])]
        for about in (child.attributes for child in declared.children if child.name == "field"):
            inner = types[int(about["class"])]
            is_integer = inner.name in _INTEGERS or about.get("constantPool") == "true"
            type.fields.append(Field(about["name"], inner, is_integer, about.get("dimension", "0") != "0"))
    for type in types.values():
        type.is_flat = bool(type.fields) and all(field.is_integer and not field.is_array for field in type.fields)
    return types
