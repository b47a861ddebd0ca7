"""`sampler.c` as an object for libbpf. The wheel's build hook runs this too, so it needs no other package."""

import hashlib
import importlib.util
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from perfsift.core import processes
from perfsift.core.errors import MachineError
from perfsift.ebpf import abi
from perfsift.ebpf.loader import SOURCE, program_text

# A map's shape is of no matter here: the loader puts an existing map in its place.
_PRELUDE = """\
#define SECTION(name) __attribute__((section(name), used))
#define DECLARE_MAP(name) struct { int (*type)[1]; } name SECTION(".maps");
#define MAP(name) (&name)
#define PROGRAM(section) SECTION(section)
char terms[] SECTION("license") = "GPL"; /* the kernel keeps the helpers that read memory for such programs */
"""
_FLAGS = ("-target", "bpfel-freestanding", "-mcpu=v2", "-O2", "-g", "-fdebug-compilation-dir=.")


def object_path(source: Path = SOURCE) -> Path:
    """Return the object's path. Its name holds a hash of all inputs, so a stale one is never found."""
    digest = hashlib.sha256(" ".join((*_FLAGS, _text(source))).encode()).hexdigest()
    return source.with_name(f"sampler-{digest[:16]}.o")


def read_object(source: Path = SOURCE) -> bytes:
    """Return the installed object or, in a checkout whose source has changed since, a newly compiled one."""
    with suppress(OSError):
        return object_path(source).read_bytes()
    data = _compile(source)
    with suppress(OSError):
        _keep(data, object_path(source))
    return data


def _text(source: Path) -> str:
    macros = "".join(f"#define {name} {value}\n" for name, value in abi.constants().items())
    return macros + _PRELUDE + program_text(source)


def _compile(source: Path) -> bytes:
    remedy = "Install perfsift again, or `pip install ziglang` to have it compiled here."
    if not importlib.util.find_spec("ziglang"):
        raise MachineError("the compiled sampler is not installed, or is older than its source", remedy)
    with tempfile.TemporaryDirectory(prefix="perfsift-") as folder:
        Path(folder, "sampler.c").write_text(_text(source), encoding="utf-8")
        command = [sys.executable, "-m", "ziglang", "cc", *_FLAGS, "-c", "sampler.c", "-o", "sampler.o"]
        caches = {"ZIG_GLOBAL_CACHE_DIR": folder, "ZIG_LOCAL_CACHE_DIR": folder}
        done = processes.run(command, cwd=folder, env=os.environ | caches)
        if done.returncode:
            lines = done.stderr.decode(errors="replace").splitlines()
            errors = [line for line in lines if "error" in line] or [f"status {done.returncode}"]
            raise MachineError(f"the sampler does not compile ({errors[0]})", remedy, str(source))
        return Path(folder, "sampler.o").read_bytes()


def _keep(data: bytes, path: Path) -> None:
    unfinished = path.with_name(f"{path.stem}-{os.getpid()}.o")
    unfinished.write_bytes(data)
    unfinished.replace(path)
    for stale in path.parent.glob("sampler-*.o"):
        if not stale.name.startswith(path.stem):
            stale.unlink(missing_ok=True)
