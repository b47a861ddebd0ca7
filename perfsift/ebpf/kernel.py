"""The system calls for BPF maps, the ring buffer, tracepoints and perf events. Every loader shares them."""

import ctypes
import fcntl
import mmap
import os
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from pathlib import Path
from typing import Literal

from perfsift.ebpf.architecture import own_architecture

PARANOIA = Path("/proc/sys/kernel/perf_event_paranoid")

_MAP_CREATE, _MAP_LOOKUP, _MAP_UPDATE, _MAP_DELETE, _MAP_NEXT_KEY, _RAW_TRACEPOINT_OPEN = 0, 1, 2, 3, 4, 17
_PERF_SET_BPF = 0x40042408
_EVENT = struct.Struct("IIQQQ8xQI40xi")  # perf_event_attr
_libc = ctypes.CDLL(None, use_errno=True)


class MapType(IntEnum):
    HASH = 1
    ARRAY = 2
    PROGRAM_ARRAY = 3
    LRU_HASH = 9
    RING = 27


class Update(IntEnum):
    ALWAYS = 0
    IF_ABSENT = 1
    IF_PRESENT = 2


def privilege_remedy() -> str:
    remedy = "Run as root or with CAP_BPF and CAP_PERFMON; in a container, grant it those."
    with suppress(OSError, ValueError):
        if (level := int(PARANOIA.read_text())) > 2:  # levels that Debian and Ubuntu add, where CAP_PERFMON may not do
            remedy += f" Also lower kernel.perf_event_paranoid from {level} to 2, or grant CAP_SYS_ADMIN."
    return remedy


def _call(number: int, attributes: bytes, before: tuple[int, ...] = (), after: tuple[int, ...] = ()) -> int:
    buffer = ctypes.create_string_buffer(attributes, 128)
    result: int = _libc.syscall(*map(ctypes.c_long, (number, *before, ctypes.addressof(buffer), *after)))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def _bpf(command: int, attributes: bytes) -> int:
    return _call(own_architecture().bpf_call, attributes, (command,), (len(attributes),))


class Map:
    """A BPF map whose keys are integers."""

    def __init__(self, kind: MapType, key_size: int, value_size: int, entries: int) -> None:
        self.fd = _bpf(_MAP_CREATE, struct.pack("4I", kind, key_size, value_size, entries))
        self._value_size = value_size

    def get(self, key: int) -> bytes:
        value = ctypes.create_string_buffer(self._value_size)
        self._command(_MAP_LOOKUP, key, ctypes.addressof(value))
        return value.raw

    def keys(self) -> set[int]:
        """Return the keys of a hash map. The kernel starts over where a key vanishes meanwhile, so none is missed."""
        found: set[int] = set()
        key = ctypes.c_uint64(2**32 - 1)
        with suppress(FileNotFoundError):
            while True:
                self._command(_MAP_NEXT_KEY, key.value, ctypes.addressof(key))
                found.add(key.value)
        return found

    def put(self, key: int, value: bytes, when: Update = Update.ALWAYS) -> None:
        buffer = ctypes.create_string_buffer(value, self._value_size)
        with suppress(FileExistsError, FileNotFoundError):
            self._command(_MAP_UPDATE, key, ctypes.addressof(buffer), when)

    def discard(self, key: int) -> None:
        with suppress(FileNotFoundError):
            self._command(_MAP_DELETE, key)

    def close(self) -> None:
        os.close(self.fd)

    def _command(self, command: int, key: int, value_address: int = 0, flags: int = 0) -> None:
        key_buffer = ctypes.c_uint64(key)  # little-endian, so it serves shorter keys too
        _bpf(command, struct.pack("I4xQQQ", self.fd, ctypes.addressof(key_buffer), value_address, flags))


class Ring:
    """The reading end of a BPF ring buffer (Documentation/bpf/ringbuf.rst)."""

    _BUSY = 1 << 31

    def __init__(self, fd: int, size: int, longest_record: int) -> None:
        self._size = size
        self._consumer = mmap.mmap(fd, mmap.PAGESIZE)
        # The kernel shows the data twice in a row, so that a record never wraps. What is mapped counts as our memory.
        self._producer = mmap.mmap(fd, mmap.PAGESIZE + size + longest_record, prot=mmap.PROT_READ, offset=mmap.PAGESIZE)
        self._read = memoryview(self._consumer).cast("Q")  # whole words, as the kernel uses them meanwhile
        self._written = memoryview(self._producer).cast("Q")

    def records(self) -> Iterator[bytes]:
        """Return the records that are there now, so that a fast writer cannot hold the reader for ever."""
        return self._records_until(self._written[0])

    def _records_until(self, end: int) -> Iterator[bytes]:
        position = self._read[0]
        while position < end:
            start = mmap.PAGESIZE + position % self._size + 8
            size = self._written[start // 8 - 1] & 0xFFFFFFFF
            if size & self._BUSY:
                return
            record = self._producer[start : start + size]
            self._read[0] = position = position + (size + 15) // 8 * 8
            yield record

    def close(self) -> None:
        self._read.release()
        self._written.release()
        self._consumer.close()
        self._producer.close()


def attach_tracepoint(name: str, program: int) -> int:
    text = ctypes.create_string_buffer(name.encode())
    return _bpf(_RAW_TRACEPOINT_OPEN, struct.pack("QI4x", ctypes.addressof(text), program))


def open_clock(cpu: int, period_ns: int) -> int:
    """Open a CPU's software clock event. A clock for each thread would miss those that live under one period."""
    cpu_clock, exclude_idle = 0, 1 << 7
    return _open_software_event(cpu, cpu_clock, period_ns, 0, exclude_idle)


def open_page_faults(cpu: int) -> int:
    """Open a CPU's event for each page fault that was served without I/O, as those for new memory are."""
    minor_faults = 5
    return _open_software_event(cpu, minor_faults, 1, 0, 0)


def open_mapping_log(cpu: int, wake_at: int) -> int:
    """Open a dummy perf event that logs each exec and each mapping of code, with its monotonic time."""
    dummy, with_time = 9, 1 << 2
    mmap_, comm, watermark, sample_id_all, mmap2, comm_exec, use_clockid = (
        1 << bit for bit in (8, 9, 14, 18, 23, 24, 25)
    )
    flags = mmap_ | comm | watermark | sample_id_all | mmap2 | comm_exec | use_clockid
    return _open_software_event(cpu, dummy, 0, with_time, flags, wake_at)


def _open_software_event(cpu: int, event: int, period: int, sample_type: int, flags: int, wake_at: int = 0) -> int:
    software, close_on_exec = 1, 8
    attributes = _EVENT.pack(software, _EVENT.size, event, period, sample_type, flags, wake_at, time.CLOCK_MONOTONIC)
    return _call(own_architecture().perf_event_open_call, attributes, after=(-1, cpu, -1, close_on_exec))


def attach_to_event(event: int, program: int) -> None:
    fcntl.ioctl(event, _PERF_SET_BPF, program)


def cpus(state: Literal["online", "possible"]) -> list[int]:
    spans = [span.split("-") for span in Path("/sys/devices/system/cpu", state).read_text().split(",")]
    return [cpu for span in spans for cpu in range(int(span[0]), int(span[-1]) + 1)]
