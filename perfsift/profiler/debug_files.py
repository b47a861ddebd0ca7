"""The symbol table that was stripped from a file, wherever GDB would look for it."""

import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from elftools.elf.elffile import ELFFile

from perfsift.profiler.symbols import SymbolTable, section_data, symbol_table

DEBUG_FOLDER = "/usr/lib/debug"
MAX_EMBEDDED = 64 << 20


def stripped_symbols(elf: ELFFile, path: str, root: str) -> SymbolTable | None:
    """Return the table from a debug file or MiniDebugInfo. `path` is as the process sees it, under `root`."""
    build_id, (name, checksum) = _build_id(elf), _debug_link(elf)
    for candidate in _candidates(build_id, name, Path(path).parent, root):
        with suppress(Exception):  # a debug file that is damaged, in whatever way, must not cost the other names
            if candidate.is_file():
                with candidate.open("rb") as stream:
                    debug = ELFFile(stream)
                    is_its_own = _build_id(debug) == build_id if build_id else _checksum(stream) == checksum
                    if is_its_own and (table := symbol_table(debug, ".symtab")):
                        return table
    if embedded := section_data(elf.get_section_by_name(".gnu_debugdata")):  # Fedora's MiniDebugInfo
        with suppress(Exception):
            unpacked = lzma.LZMADecompressor(memlimit=4 * MAX_EMBEDDED).decompress(embedded, MAX_EMBEDDED)
            return symbol_table(ELFFile(io.BytesIO(unpacked)), ".symtab")
    return None


def _candidates(build_id: str, name: str, folder: Path, root: str) -> Iterator[Path]:
    paths = [f"{DEBUG_FOLDER}/.build-id/{build_id[:2]}/{build_id[2:]}.debug"] if build_id else []
    if name and "/" not in name:
        paths += [f"{folder}/{name}", f"{folder}/.debug/{name}", f"{DEBUG_FOLDER}{folder}/{name}"]
    return (Path(top + path) for top in (root, "") for path in paths)


def _build_id(elf: ELFFile) -> str:
    return section_data(elf.get_section_by_name(".note.gnu.build-id"))[16:].hex()  # after three words and "GNU"


def _debug_link(elf: ELFFile) -> tuple[str, int]:
    link = section_data(elf.get_section_by_name(".gnu_debuglink"))
    return link.partition(b"\0")[0].decode(errors="surrogateescape"), int.from_bytes(link[-4:], "little")


def _checksum(stream: BinaryIO) -> int:
    stream.seek(0)
    checksum = 0
    while block := stream.read(1 << 20):
        checksum = zlib.crc32(block, checksum)
    return checksum
