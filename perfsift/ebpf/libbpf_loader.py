"""Loads the compiled program with libbpf, which needs no compiler and no headers on this machine.

It calls only what libbpf 0.5, the version of Ubuntu 22.04, already has.
"""

import ctypes
import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from ctypes import c_bool, c_char_p, c_int, c_long, c_size_t, c_void_p
from functools import cache
from pathlib import Path

from perfsift.core.errors import MachineError
from perfsift.ebpf.compiled import read_object
from perfsift.ebpf.loader import ALL_NAMES, SOURCE, Programs
from perfsift.ebpf.refusals import refusal

LIBRARIES = ("libbpf.so.1", "libbpf.so.0")

_INSTALL = "Install the package libbpf1 on Debian and Ubuntu, libbpf0 on Ubuntu 22.04, or libbpf on Fedora."
_SIGNATURES = {  # the result, then the arguments
    "libbpf_get_error": (c_long, c_void_p),
    "libbpf_set_print": (c_void_p, c_void_p),
    "libbpf_strerror": (c_int, c_int, c_char_p, c_size_t),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_program__set_autoload": (c_int, c_void_p, c_bool),
    "bpf_program__set_type": (None, c_void_p, c_int),
    "bpf_program__fd": (c_int, c_void_p),
}
_WARNING = 0  # enum libbpf_print_level
_Printer = ctypes.CFUNCTYPE(c_int, c_int, c_char_p, c_void_p)  # on x86-64 and ARM64, a va_list is passed by address
_printing = threading.Lock()  # libbpf has one printer for the whole process


class LibbpfLoader:
    name = "libbpf"

    def __init__(self, source: Path = SOURCE) -> None:
        self._source = source

    def load(self, maps: Mapping[str, int], programs: Programs) -> dict[str, int]:
        libbpf, data = open_libbpf(), read_object(self._source)
        with _captured_warnings(libbpf) as log:
            bundle = libbpf.bpf_object__open_mem(data, len(data), None)
            if status := libbpf.libbpf_get_error(bundle):  # before 1.0, an error comes as a pointer that is not null
                cause = f"libbpf {libbpf_version()} cannot read the compiled sampler ({_error_text(libbpf, status)})"
                raise MachineError(cause, "Install perfsift again.")
            try:
                for name, fd in maps.items():
                    table = libbpf.bpf_object__find_map_by_name(bundle, name.encode())
                    if status := libbpf.bpf_map__reuse_fd(table, fd):
                        raise refusal("libbpf", bytes(log), _error_text(libbpf, status))
                found = {name: libbpf.bpf_object__find_program_by_name(bundle, name.encode()) for name in ALL_NAMES}
                for name, program in found.items():
                    libbpf.bpf_program__set_autoload(program, name in programs)
                for name, kind in programs.items():
                    libbpf.bpf_program__set_type(found[name], kind)
                if status := libbpf.bpf_object__load(bundle):
                    raise refusal("libbpf", bytes(log), _error_text(libbpf, status))
                return {name: os.dup(libbpf.bpf_program__fd(found[name])) for name in programs}
            finally:
                libbpf.bpf_object__close(bundle)


@cache
def open_libbpf() -> ctypes.CDLL:
    for library in LIBRARIES:
        with suppress(OSError):
            libbpf = ctypes.CDLL(library)
            break
    else:
        raise MachineError("libbpf is not installed", _INSTALL)
    for name, (result, *arguments) in _SIGNATURES.items():
        if not (function := getattr(libbpf, name, None)):
            raise MachineError(f"{library} is too old, as it lacks {name}", "Install libbpf 0.5 or later.")
        function.restype, function.argtypes = result, arguments
    return libbpf


def libbpf_version() -> str:
    if function := getattr(open_libbpf(), "libbpf_version_string", None):
        function.restype = c_char_p
        return str(function().decode().lstrip("v"))
    in_file_name = re.search(rb"/libbpf\.so\.(0\.\d+)", Path("/proc/self/maps").read_bytes())
    return in_file_name[1].decode() if in_file_name else "0.5 or older"  # 0.6 added the function


def _error_text(libbpf: ctypes.CDLL, status: int) -> str:
    text = ctypes.create_string_buffer(256)
    libbpf.libbpf_strerror(status, text, len(text))  # it has error numbers of its own
    return text.value.decode(errors="replace")


@contextmanager
def _captured_warnings(libbpf: ctypes.CDLL) -> Iterator[bytearray]:
    """Capture libbpf's warnings, which include the whole log of a program that the verifier refuses."""
    log, libc = bytearray(), ctypes.CDLL(None)

    def collect(level: int, template: bytes, arguments: int) -> int:
        text = c_char_p()
        if level == _WARNING and libc.vasprintf(ctypes.byref(text), template, c_void_p(arguments)) >= 0:
            log.extend(text.value or b"")
            libc.free(text)
        return 0

    printer = _Printer(collect)
    with _printing:
        before = libbpf.libbpf_set_print(printer)
        try:
            yield log
        finally:
            libbpf.libbpf_set_print(before)  # BCC shares the library
