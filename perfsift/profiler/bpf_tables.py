"""Fills the BPF maps with unwind rules and memory layouts, so that the kernel can walk later samples by itself."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple
from weakref import WeakKeyDictionary

from perfsift.ebpf import abi
from perfsift.ebpf.probe import Probe
from perfsift.profiler.binaries import Binary, Block
from perfsift.profiler.cpython import build_of
from perfsift.profiler.native_frames import NativeFrames
from perfsift.profiler.process import Process

_PAGE_BITS = 12
_FILE_BITS = 40  # a shared address is a file's number, above an address that the file was linked for


class _LoadedFile(NamedTuple):
    start: int  # among the shared addresses
    pages: set[int]


class BpfTables:
    """Rules are loaded once for each file. For a process, the kernel needs only where its files are mapped."""

    def __init__(self, probe: Probe, native: NativeFrames) -> None:
        self._probe = probe
        self._native = native
        self._numbers = count(1)
        self._files: WeakKeyDictionary[Binary, _LoadedFile] = WeakKeyDictionary()

    def register(self, process: Process, exec_id: int) -> None:
        """Store a process's mappings and interpreter in the maps, unless it has ended or begun another program."""
        process.has_changed = False
        if process.has_ended or not (known := self._probe.process(process.pid)) or known.exec_id != exec_id:
            process.has_ended = process.has_ended or not known
            return
        python = process.find_python()
        places = sorted(
            (region.start, region.end, self._loaded(binary).start - shift)
            for region, (binary, shift) in process.stable_files().items()
            if 0 <= region.start - shift < region.end - shift < 1 << _FILE_BITS
        )
        process.space = hash(tuple(places)) % abi.END_OF_MEMORY or 1
        if process.stale_space == process.space:  # that library was not in the maps yet
            process.stale_space = -1
        self._probe.put_space(process.space, abi.pack_space(places))
        # Reading the files takes a while, in which the kernel may have found the interpreter, or the process exec.
        if (known := self._probe.process(process.pid)) and known.exec_id == exec_id:
            known = known.with_interpreter(python.interpreter) if python else known
            self._probe.describe(process.pid, known._replace(space=process.space))

    def load_rules(self, process: Process, addresses: Sequence[int], was_registered: bool) -> None:
        """Load the rules of each page that an unfinished walk touched.

        Hot code is clustered, and a walk here is slow.
        """
        for page, address in {address >> _PAGE_BITS: address for address in reversed(addresses)}.items():
            if not (file := process.file_at(address)):  # generated code may yet change
                continue
            binary, shift = file
            loaded, start = self._loaded(binary), (page << _PAGE_BITS) - shift
            if start not in loaded.pages:
                loaded.pages.add(start)
                for block_start in range(start, start + (1 << _PAGE_BITS), 1 << abi.BLOCK_BITS):
                    self._put_block(loaded, block_start, binary.read_block(block_start))
            elif was_registered and address == addresses[0]:  # the LRU map may have evicted it
                self._put_block(loaded, address - shift, binary.block_at(address - shift))

    def put_build(self, core: Binary) -> None:
        if core.file_key and (build := build_of(core)):
            self._probe.put_build(core.file_key, *build)

    def reset(self) -> None:
        self._files.clear()

    def _put_block(self, loaded: _LoadedFile, address: int, block: Block) -> None:
        rules = [(rule, *self._native.functions[frame]) for frame, rule in block.codes]
        self._probe.put_block((loaded.start + address) >> abi.BLOCK_BITS, abi.pack_block(block.table, rules))

    def _loaded(self, binary: Binary) -> _LoadedFile:
        if binary not in self._files:
            self._files[binary] = _LoadedFile(next(self._numbers) % (1 << 24) << _FILE_BITS, set())
        return self._files[binary]
