"""Loads the compiled program with libbpf, which needs no compiler and no headers on this machine."""

import ctypes
import mmap
import os
from collections.abc import Mapping
from ctypes import c_char_p, c_int, c_size_t, c_void_p
from functools import cache
from pathlib import Path

from perfsift.ebpf.compiled import read_object
from perfsift.ebpf.loader import PROGRAMS, SOURCE, refusal
from perfsift.errors import MachineError

LIBRARY = "libbpf.so.1"

_LOG_SIZE = 16 << 20  # before Linux 6.4, a log that does not fit loses its end, where the reason is
_SIGNATURES = {  # the result, then the arguments
    "libbpf_version_string": (c_char_p,),
    "libbpf_set_print": (c_void_p, c_void_p),
    "bpf_object__open_mem": (c_void_p, c_char_p, c_size_t, c_void_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_program__fd": (c_int, c_void_p),
}


class LibbpfLoader:
    name = "libbpf"

    def __init__(self, source: Path = SOURCE) -> None:
        self._source = source

    def load(self, maps: Mapping[str, int]) -> dict[str, int]:
        libbpf, data = open_libbpf(), read_object(self._source)
        if not (bundle := libbpf.bpf_object__open_mem(data, len(data), None)):
            cause = f"libbpf cannot read the compiled sampler ({os.strerror(ctypes.get_errno())})"
            raise MachineError(cause, "Install perfsift again.")
        try:
            log = (ctypes.c_char * _LOG_SIZE).from_buffer(mmap.mmap(-1, _LOG_SIZE))  # takes memory only once written
            programs = {name: libbpf.bpf_object__find_program_by_name(bundle, name.encode()) for name in PROGRAMS}
            for program in programs.values():
                libbpf.bpf_program__set_log_buf(program, log, _LOG_SIZE)
            for name, fd in maps.items():
                if status := libbpf.bpf_map__reuse_fd(libbpf.bpf_object__find_map_by_name(bundle, name.encode()), fd):
                    raise refusal("libbpf", b"", os.strerror(-status))
            if status := libbpf.bpf_object__load(bundle):
                raise refusal("libbpf", log.value, os.strerror(-status))
            return {name: os.dup(libbpf.bpf_program__fd(program)) for name, program in programs.items()}
        finally:
            libbpf.bpf_object__close(bundle)


@cache
def open_libbpf() -> ctypes.CDLL:
    try:
        libbpf = ctypes.CDLL(LIBRARY, use_errno=True)
    except OSError as error:
        remedy = "Install your distribution's package: libbpf1 on Debian and Ubuntu, libbpf on Fedora."
        raise MachineError(f"{LIBRARY} is not installed", remedy) from error
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(libbpf, name)
        function.restype, function.argtypes = result, arguments
    libbpf.libbpf_set_print(None)
    return libbpf
