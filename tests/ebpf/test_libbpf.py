"""What libbpf 0.5 needs of the object. Where that is the only libbpf, as on Ubuntu 22.04, all other tests use it."""

import io
import struct

import pytest
from elftools.elf.elffile import ELFFile

from perfsift.core.errors import MachineError
from perfsift.ebpf import libbpf_loader
from perfsift.ebpf.compiled import object_path, read_object

# By kind of type, the bytes that follow it, and those of each member. libbpf 0.5 knows no kind after 16.
AFTER_TYPE, PER_MEMBER = {1: 4, 3: 12, 14: 4}, {4: 12, 5: 12, 6: 8, 13: 8, 15: 12}


def section(name):
    return ELFFile(io.BytesIO(read_object())).get_section_by_name(name).data()


def test_the_object_has_no_kind_of_type_that_is_newer():
    btf = section(".BTF")
    header, start, size = struct.unpack_from("4x3I", btf)
    at = header + start
    assert size
    while at < header + start + size:
        [info] = struct.unpack_from("4xI", btf, at)
        kind, count = info >> 24 & 0x1F, info & 0xFFFF
        assert kind <= 16
        at += 12 + AFTER_TYPE.get(kind, 0) + count * PER_MEMBER.get(kind, 0)


def test_the_object_has_no_relocation_that_makes_libbpf_parse_the_kernels_types():
    header, relocations_size = struct.unpack_from("4xI20xI", section(".BTF.ext"))
    assert header < 32 or not relocations_size


def test_a_damaged_object_gives_a_message(tmp_path):
    libbpf_loader.open_libbpf()
    (source := tmp_path / "sampler.c").touch()
    object_path(source).write_bytes(read_object()[:1000])
    with pytest.raises(MachineError, match=r"libbpf \d\.\d+ cannot read the compiled sampler"):
        libbpf_loader.LibbpfLoader(source).load({}, {})


@pytest.mark.parametrize(
    ("library", "message"), [("libbpf.so.none", "libbpf0 on Ubuntu 22.04"), ("libc.so.6", "0.5 or")]
)
def test_a_library_that_is_absent_or_lacks_a_function_gives_a_message(monkeypatch, library, message):
    monkeypatch.setattr(libbpf_loader, "LIBRARIES", (library,))
    with pytest.raises(MachineError, match=message):
        libbpf_loader.open_libbpf.__wrapped__()
