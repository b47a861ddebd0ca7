"""What /proc says about a process. One that has ended, or is not ours to read, gives empty answers."""

import io
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path

from perfsift.core.errors import MachineError
from perfsift.ebpf.mappings import Region

_EXECUTABLE = re.compile(r"\n([0-9a-f]++)-([0-9a-f]++) ..x. (\w+) \S+ (\d+) *(.*)")


def check_own_view() -> None:
    """Refuse a /proc that was mounted for another PID namespace, where ids mean other processes."""
    if not Path("/proc/self").exists() or _numbers("self", "NSpid") not in ([], [os.getpid()]):
        remedy = "Mount one for it, as `unshare --mount-proc` does, or run perfsift outside it."
        raise MachineError("this is not the /proc of perfsift's PID namespace", remedy, "/proc")


def regions(pid: int) -> list[Region]:
    return [
        Region(int(start, 16), int(end, 16), int(offset, 16), int(inode), path.removesuffix(" (deleted)"))
        for start, end, offset, inode, path in _EXECUTABLE.findall("\n" + read(pid, "maps"))
    ]


def is_forbidden(pid: int) -> bool:
    """Return whether we may not read a process's memory map."""
    try:
        Path(f"/proc/{pid}/maps").open("rb").close()
    except OSError as error:
        return isinstance(error, PermissionError) and is_running(pid)
    return False


def link(pid: int, name: str) -> str:
    """Return the target of a link such as `exe` or `cwd`."""
    try:
        return str(Path(f"/proc/{pid}/{name}").readlink()).removesuffix(" (deleted)")
    except OSError:
        return ""


def mounts(pid: int) -> tuple[int, ...]:
    """Return what identifies a view of the file system: the mount namespace and the root folder."""
    try:
        root = Path(f"/proc/{pid}/root").stat()
        return Path(f"/proc/{pid}/ns/mnt").stat().st_ino, root.st_dev, root.st_ino
    except OSError:
        return ()


def arguments(pid: int) -> list[str]:
    text = read(pid, "cmdline")
    return text.removesuffix("\0").split("\0") if text else []  # a title that the process has set may lack the end mark


def is_running(pid: int) -> bool:
    status = stat_fields(pid)
    return bool(status) and (status[0] not in "ZX" or int(status[17]) > 1)  # threads can outlive the first one


def started(pid: int) -> int | None:
    """Return a process's start in clock ticks since boot, which tells it from a later one with the same id."""
    return int(status[19]) if (status := stat_fields(pid)) else None


def start_time(pid: int) -> float:
    """Return a process's start in epoch seconds, a little early, as a file's times come from a coarser clock."""
    age = time.clock_gettime(time.CLOCK_BOOTTIME) - (started(pid) or 0) / os.sysconf("SC_CLK_TCK")
    return time.time() - age - 1


def cpu_time(pid: int) -> float | None:
    """Return a process's CPU seconds, or None for a thread or a free id. It costs a tenth of reading a file here."""
    try:
        return time.clock_gettime(~pid << 3 | 2)  # the clock that clock_getcpuclockid(3) gives
    except OSError:
        return None


def resident_bytes(pid: int) -> int:
    """Return the resident size without files and shared memory, or 0 if the process is gone."""
    pages = [int(field) for field in read(pid, "statm").split()] or [0, 0, 0]
    return (pages[1] - pages[2]) * os.sysconf("SC_PAGE_SIZE")


def innermost_id(pid: int) -> int:
    """Return a process's id in its own PID namespace."""
    return (_numbers(pid, "NSpid") or [pid])[-1]


def perf_map(pid: int) -> Path:
    """Return where we see the file in which a process names the code that it generates."""
    return Path(f"/proc/{pid}/root/tmp/perf-{innermost_id(pid)}.map")


def parent(pid: int) -> int:
    return int(status[1]) if (status := stat_fields(pid)) else 0


def exec_signature(pid: int) -> list[str]:
    """Return the addresses of the code and the stack, which change at an exec."""
    return stat_fields(pid)[23:26]


def process_of(thread: int) -> int | None:
    return next(iter(_numbers(thread, "Tgid")), None)


def processes() -> set[int]:
    """Return the ids of all processes but this one."""
    return set(map(int, filter(str.isdigit, os.listdir("/proc")))) - {os.getpid()}  # noqa: PTH208 (faster)


def last_id() -> int:
    """Return the id of the newest process or thread, or 0 if the kernel does not say."""
    return int(read("sys", "kernel/ns_last_pid") or 0)


def children(pid: int) -> list[int]:
    return _children_by_parent().get(pid, [])


def family(pids: Iterable[int]) -> list[int]:
    """Return those of the processes that run and their descendants, parents first, and never perfsift itself."""
    found = list(pids)
    unvisited = _children_by_parent() if found else {}
    for pid in found:
        found += unvisited.pop(pid, [])
    return [pid for pid in dict.fromkeys(found) if is_running(pid)]


def _children_by_parent() -> dict[int, list[int]]:
    tree: dict[int, list[int]] = {}
    for pid in sorted(processes()):
        if status := stat_fields(pid):
            tree.setdefault(int(status[1]), []).append(pid)
    return tree


def stat_fields(pid: int) -> list[str]:
    """Return the fields of `stat` from the state on. The name before them may hold anything."""
    return read(pid, "stat").rpartition(")")[2].split()


def _numbers(pid: int | str, field: str) -> list[int]:
    """Return a field of `status`. It splits at newlines only, the one line break that the kernel escapes in a name."""
    return list(map(int, read(pid, "status").partition(f"\n{field}:")[2].partition("\n")[0].split()))


def read(pid: int | str, name: str) -> str:
    try:
        with io.FileIO(f"/proc/{pid}/{name}") as file:  # pathlib would double the cost
            return os.fsdecode(file.readall())
    except OSError:
        return ""
