"""The readers of tables that a sampled program supplies, and which may therefore hold anything."""

import io
import struct
import subprocess
from pathlib import Path

import pytest
from elftools.elf.elffile import ELFFile
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.frames import UNKNOWN
from perfsift.ebpf import abi
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.golang import GoTable
from perfsift.profiler.kernel_symbols import KernelSymbols
from perfsift.profiler.perf_maps import PerfMap
from perfsift.profiler.symbols import function_name

fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=60)


@pytest.mark.parametrize(
    ("symbol", "name"),
    [
        ("_ZN4shop4Cart5totalEi", "shop::Cart::total"),
        ("_ZN4shop4Cart5totalEi.isra.0.cold", "shop::Cart::total"),
        ("_ZN4shop4cart5total17h0123456789abcdefE.llvm.8274", "shop::cart::total"),
        ("_RNvNtCs1234_4shop4cart5total", "shop::cart::total"),
        ("_Read", "_Read"),
        ("_Zonk", "_Zonk"),
        ("memcpy@@GLIBC_2.14", "memcpy"),
    ],
)
def test_a_name_survives_a_rebuild(symbol, name):
    assert function_name(b"\0" + symbol.encode() + b"\0", 1) == name


def test_a_later_line_of_a_perf_map_replaces_those_that_it_overlaps():
    names = PerfMap(0)
    names.add(b"1000 20 first\n1020 20 second\n1040 20 third\nnoise\n0x1010 0x20 new; one\r\n")
    found = [code and code.frame for code in map(names.code_at, (0xFFF, 0x1000, 0x1010, 0x102F, 0x1030, 0x1040))]
    assert found == [None, None, "new: one ([jit])", "new: one ([jit])", None, "third ([jit])"]


@fuzz
@given(st.lists(st.sampled_from([b"10", b"ff", b"0", b" ", b" ", b"\n", b"0x", b"\xff", b":1", b"JS:"])).map(b"".join))
def test_any_perf_map_can_be_read(data):
    names = PerfMap(0)
    names.add(data)
    assert all(code.frame.endswith(" ([jit])") for code in map(names.code_at, range(300)) if code)


@fuzz
@given(st.binary(min_size=100, max_size=200), st.lists(st.integers(0, 80), min_size=5, max_size=5))
def test_any_go_table_can_be_read(data, index):
    header = struct.pack("I4xQ8xQQ16xQQ", 0xFFFFFFF1, 2, 0, 90, 90, 72)
    table = GoTable(header + struct.pack("5I", *index) + bytes(byte * (byte < 20) for byte in data), 0)
    for address in range(0, 90, 3):
        assert all(isinstance(stretch.end, int) for stretch in table.at(address) or ())


@pytest.fixture(scope="module")
def library(tmp_path_factory, tool):
    path = tmp_path_factory.mktemp("elf") / "lib.so"
    source = 'int g(int), f(int) asm("_ZN4shop4Cart5totalEi");\nint f(int n) { return g(n) + g(n + 1); }'
    subprocess.run([tool("cc"), "-O2", "-shared", "-fPIC", "-xc", "-", "-o", path], input=source, text=True, check=True)
    return path.read_bytes()


def parts(library):
    """Where the headers and the tables are."""
    elf = ELFFile(io.BytesIO(library))
    names = (".eh_frame", ".eh_frame_hdr", ".symtab", ".strtab", ".note.gnu.build-id")
    tables = [(section["sh_offset"], section["sh_size"]) for section in map(elf.get_section_by_name, names) if section]
    return [(4, 60), (elf["e_phoff"], 56 * elf["e_phnum"]), (elf["e_shoff"], 64 * elf["e_shnum"]), *tables]


@settings(fuzz, max_examples=150)
@given(st.data())
def test_a_damaged_library_is_listed_or_gives_whole_blocks(library, data):
    (start, size), damaged = data.draw(st.sampled_from(parts(library))), bytearray(library)
    for place, byte in data.draw(st.dictionaries(st.integers(0, size - 1), st.integers(0, 255))).items():
        damaged[start + place] = byte
    binaries = Binaries()
    binary = binaries.parse(io.BytesIO(damaged), "lib.so")
    assert binary or ("cannot be read" in binaries.unsupported["lib.so"] and damaged != library)
    for address in (*range(0x1000, 0x1200, 16), -1, 2**64) if binary else ():
        assert binary.code_at(address).frame.endswith(" (lib.so)")
        assert len(binary.block_at(address).table) <= abi.BLOCK_SIZE


@pytest.mark.parametrize(("kind", "reasons"), [(1, ["over 256 MiB"]), (8, [])], ids=["in the file", "said to be zeros"])
def test_a_header_cannot_ask_for_a_terabyte(library, kind, reasons):
    elf, damaged, binaries = ELFFile(io.BytesIO(library)), bytearray(library), Binaries()
    header = elf["e_shoff"] + 64 * elf.get_section_index(".eh_frame")
    struct.pack_into("I", damaged, header + 4, kind)
    struct.pack_into("Q", damaged, header + 32, 1 << 40)
    assert bool(binaries.parse(io.BytesIO(damaged), "lib.so")) != bool(reasons)
    assert all(reason in binaries.unsupported["lib.so"] for reason in reasons)


def test_mapped_code_that_is_no_library_is_no_fault():
    binaries = Binaries()
    assert (binaries.parse(io.BytesIO(b"\x90" * 99), "/memfd:jit"), binaries.unsupported) == (None, {})


def test_a_kernel_that_hides_its_addresses_gives_placeholders_and_a_remedy(tmp_path, caplog):
    Path(tmp_path, "kallsyms").write_text("0000000000000000 T vfs_read\n")
    assert KernelSymbols(tmp_path / "kallsyms").frame_at(2**63) == f"{UNKNOWN} ([kernel])"
    assert "CAP_SYSLOG" in caplog.text
