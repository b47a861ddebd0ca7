"""Compiles and loads the program with BCC, on a machine that need not have kernel headers."""

import importlib.util
import os
import platform
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import IO

from perfsift.core.errors import MachineError
from perfsift.ebpf import abi
from perfsift.ebpf.loader import SOURCE, Programs, program_text
from perfsift.ebpf.refusals import refusal

SYSTEM_HEADERS = Path("/usr/include")

_PRELUDE = """\
#define DECLARE_MAP(name)
#define MAP(name) ((void *)bpf_pseudo_fd(1, FD_##name))
#define PROGRAM(section)
#line 1 "sampler.c"
"""
# The program needs no header, but BCC puts its own before it, and those need this much of a kernel's tree.
_KCONFIG = """\
#define CONFIG_BPF_SYSCALL 1
#define NULL ((void *)0)
#include <linux/types.h>
typedef __u8 u8; typedef __u16 u16; typedef __u32 u32; typedef __u64 u64;
typedef __s8 s8; typedef __s16 s16; typedef __s32 s32; typedef __s64 s64;
typedef _Bool bool; typedef unsigned long size_t, uintptr_t;
"""
_STAND_INS = {
    "include/linux/kconfig.h": _KCONFIG,
    "include/linux/bpf.h": "",
    "include/linux/log2.h": "",
    "include/asm/page.h": "",
    "arch/x86/include/uapi/linux/bpf.h": "",  # hides the system's, as BCC brings its own
    "arch/arm64/include/uapi/linux/bpf.h": "",
}


class BccLoader:
    name = "bcc"

    def __init__(self, source: Path = SOURCE) -> None:
        self._source = source

    def load(self, maps: Mapping[str, int], programs: Programs) -> dict[str, int]:
        bcc = import_bcc()
        macros = abi.constants() | {f"FD_{name}": fd for name, fd in maps.items()}
        flags = [f"-D{name}={value}" for name, value in macros.items()]
        with _stand_in_kernel_tree(), _captured_standard_error() as log, ExitStack() as cleanup:
            try:
                module = bcc.BPF(text=(_PRELUDE + program_text(self._source)).encode(), cflags=flags)
                cleanup.callback(module.cleanup)
                loaded = {name: module.load_func(name.encode(), kind).fd for name, kind in programs.items()}
            except Exception as error:  # BCC raises nothing more exact
                log.seek(0)
                raise refusal("BCC", log.read(), str(error)) from error
            return {name: os.dup(fd) for name, fd in loaded.items()}


def import_bcc() -> ModuleType:
    """Return the distribution's BCC, which is pure Python and suits any environment. PyPI's `bcc` is unrelated."""
    if hasattr(sys.modules.get("bcc"), "BPF"):
        return sys.modules["bcc"]
    remedy = "Install your distribution's package: python3-bpfcc on Debian and Ubuntu, python3-bcc on Fedora."
    system = sorted(Path("/usr").glob("lib*/python3*/*-packages"))
    folders = [str(folder) for folder in (*map(Path, sys.path), *system) if (folder / "bcc/libbcc.py").is_file()]
    spec = PathFinder.find_spec("bcc", folders)
    if not spec or not spec.loader:
        raise MachineError("BCC is not installed", remedy)
    module = sys.modules["bcc"] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except (ImportError, OSError, AttributeError) as error:
        del sys.modules["bcc"]
        raise MachineError(f"BCC cannot be imported ({error})", remedy, str(spec.origin)) from error
    return module


def header_folders() -> dict[str, Path]:
    """Return the folders of the kernel's user-space headers that the C library installs."""
    folders = {}
    for name in ("linux", "asm", "asm-generic"):
        places = (SYSTEM_HEADERS / f"{platform.machine()}-linux-gnu" / name, SYSTEM_HEADERS / name)
        if not (found := [place for place in places if (place / "types.h").is_file()]):
            remedy = "Install linux-libc-dev on Debian and Ubuntu, or kernel-headers on Fedora."
            raise MachineError(f"BCC needs the header {name}/types.h", remedy, str(SYSTEM_HEADERS))
        folders[name] = found[0]
    return folders


@contextmanager
def _stand_in_kernel_tree() -> Iterator[None]:
    with tempfile.TemporaryDirectory(prefix="perfsift-") as tree:
        for name, text in _STAND_INS.items():
            Path(tree, name).parent.mkdir(parents=True, exist_ok=True)
            Path(tree, name).write_text(text)
        Path(tree, "include/uapi").mkdir()
        for name, folder in header_folders().items():
            Path(tree, "include/uapi", name).symlink_to(folder)
        before = os.environ.get("BCC_KERNEL_SOURCE")
        os.environ["BCC_KERNEL_SOURCE"] = tree
        try:
            yield
        finally:
            del os.environ["BCC_KERNEL_SOURCE"]
            if before is not None:
                os.environ["BCC_KERNEL_SOURCE"] = before


@contextmanager
def _captured_standard_error() -> Iterator[IO[bytes]]:
    """Capture standard error, where libbcc prints the compiler's and the verifier's logs."""
    with tempfile.TemporaryFile() as log:
        saved = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield log
        finally:
            os.dup2(saved, 2)
            os.close(saved)
