import random
import struct
from contextlib import suppress

import pytest

from perfsift.core.errors import MachineError
from perfsift.ebpf.btf import KernelTypes
from tests.fuzzing import ROUNDS, damaged

STRUCT = 4 << 24
NAMES = b"\0task\0thread\0base\0"
# struct task { struct { ... base, at 4; } thread, at 16; }, with `base` inside an anonymous member at 8
TYPES = struct.pack("6I", 1, STRUCT | 1, 64, 6, 2, 128)
TYPES += struct.pack("6I", 0, STRUCT | 1, 32, 0, 3, 64)
TYPES += struct.pack("6I", 0, STRUCT | 1, 16, 13, 0, 32)
BTF = struct.pack("HBB5I", 0xEB9F, 1, 0, 24, 0, len(TYPES), len(TYPES), len(NAMES)) + TYPES + NAMES


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_types_give_an_offset_or_a_clear_error(tmp_path, rounds):
    path, chance = tmp_path / "vmlinux", random.Random(1)
    path.write_bytes(BTF)
    assert KernelTypes(path).offset("task.thread.base") == 16 + 8 + 4
    for _ in range(rounds):
        path.write_bytes(damaged(BTF, chance))
        with suppress(MachineError):
            assert KernelTypes(path).offset("task.thread.base") >= 0
