"""The sampler in the kernel, as user space drives it."""

import os
import platform
import select
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from perfsift.ebpf import abi, kernel
from perfsift.ebpf.btf import KernelTypes
from perfsift.ebpf.kernel import Map, MapType, Update
from perfsift.ebpf.loader import Loader
from perfsift.ebpf.losses import Loss
from perfsift.errors import MachineError

MAX_PROCESSES = 8192
MAX_SENT_TEXTS = 16384

_KERNEL_FIELDS = (  # in the order of `struct settings`
    "task_struct.group_leader",
    "task_struct.thread_pid",
    "task_struct.signal",
    "task_struct.self_exec_id",
    "task_struct.thread.fsbase",
    "pid.level",
    "pid.numbers",
    "pid_namespace.ns.inum",
    "signal_struct.live",
)
_SETTINGS = struct.Struct(f"II{len(_KERNEL_FIELDS)}I")
_MAPS = {  # the type, the sizes of a key and a value, and the number of entries
    "settings_map": (MapType.ARRAY, 4, _SETTINGS.size, 1),
    "processes": (MapType.HASH, 4, abi.PROCESS.size, MAX_PROCESSES),
    "scratches": (MapType.PER_CPU_ARRAY, 4, abi.SCRATCH_SIZE, 1),
    "sent_texts": (MapType.LRU_HASH, 8, 4, MAX_SENT_TEXTS),
    "losses": (MapType.ARRAY, 4, 8, len(Loss)),
    "walkers": (MapType.PROGRAM_ARRAY, 4, 4, 1),
    "ring": (MapType.RING, 0, 0, abi.RING_SIZE),
}


@contextmanager
def refusal_explained(action: str) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise MachineError(f"this user lacks the privilege to {action}", kernel.PRIVILEGE_REMEDY) from error
    except OSError as error:
        remedy = "The eBPF sampler needs Linux 5.15 or later with BPF and perf events; otherwise use --sampler py-spy."
        raise MachineError(f"Linux {platform.release()} refused to {action} ({error.strerror})", remedy) from error


class Probe:
    """Samples the processes that it is told to watch, and their children, until it is closed."""

    def __init__(self, loader: Loader, period_ns: int) -> None:
        kernel.check_platform()
        with ExitStack() as opened, ExitStack() as attached:
            self._maps: dict[str, Map] = {}
            with refusal_explained("use BPF"):
                for name, shape in _MAPS.items():
                    self._maps[name] = Map(*shape)
                    opened.callback(self._maps[name].close)
                self._ring = kernel.Ring(self._maps["ring"].fd, abi.RING_SIZE)
                opened.callback(self._ring.close)
            clocks = []
            with refusal_explained("open perf events"):
                for cpu in kernel.online_cpus():
                    clocks.append(kernel.open_clock(cpu, period_ns))
                    attached.callback(os.close, clocks[-1])
            self._offsets = list(map(KernelTypes().offset, _KERNEL_FIELDS))
            self._namespace = Path("/proc/self/ns/pid").stat().st_ino
            self._write_settings(launching_thread=0)
            programs = loader.load({name: table.fd for name, table in self._maps.items()})
            for program in programs.values():
                opened.callback(os.close, program)
            with refusal_explained("attach the sampler"):
                self._maps["walkers"].put(0, struct.pack("I", programs["walk_python"]))
                for event in ("fork", "exit"):
                    link = kernel.attach_tracepoint(f"sched_process_{event}", programs[f"on_{event}"])
                    attached.callback(os.close, link)
                for clock in clocks:
                    kernel.attach_to_clock(clock, programs["on_clock"])
            self._opened, self._attached = opened.pop_all(), attached.pop_all()
        self._launch_lock = threading.Lock()
        self._wakeups = select.epoll()
        self._wakeups.register(self._maps["ring"].fd, select.EPOLLIN | select.EPOLLET)
        self._opened.callback(self._wakeups.close)

    def watch(self, pid: int, owner: int = 0) -> None:
        """Its samples, and those of its later children, will carry the number of the owner."""
        known = self._process(pid)
        process = bytearray(known or abi.PROCESS.size)
        process[abi.OWNER] = owner.to_bytes(4, "little")
        with refusal_explained("watch another process"):
            self._maps["processes"].put(pid, bytes(process), Update.IF_PRESENT if known else Update.ALWAYS)

    def owner_of(self, pid: int) -> int | None:
        return int.from_bytes(process[abi.OWNER], "little") if (process := self._process(pid)) else None

    def owners(self) -> dict[int, int]:
        pids = self._maps["processes"].keys()
        return {pid: owner for pid in pids if (owner := self.owner_of(pid)) is not None}

    def unwatch(self, pid: int) -> None:
        self._maps["processes"].discard(pid)

    @contextmanager
    def watching_launches(self) -> Iterator[None]:
        """Meanwhile, a process that this thread starts is watched from its first instruction."""
        with self._launch_lock:
            self._write_settings(threading.get_native_id())
            try:
                yield
            finally:
                self._write_settings(0)

    def describe(self, pid: int, exec_id: int, interpreter: abi.Interpreter) -> None:
        """Tells the walker where a process has its interpreter. That holds for its forks, and until it execs."""
        if (owner := self.owner_of(pid)) is not None:
            self._maps["processes"].put(pid, abi.pack_process(exec_id, owner, interpreter), Update.IF_PRESENT)

    def forget_text(self, fingerprint: int) -> None:
        """Has the text sent again when it is next seen."""
        self._maps["sent_texts"].discard(fingerprint)

    def wait(self, seconds: float) -> None:
        """Returns early only if there is haste: for a new program, or a filling buffer."""
        self._wakeups.poll(seconds)

    def events(self) -> Iterator[abi.Event]:
        return map(abi.parse_event, self._ring.records())

    def losses(self) -> dict[Loss, int]:
        return {loss: int.from_bytes(self._maps["losses"].get(number), "little") for number, loss in enumerate(Loss)}

    def detach(self) -> None:
        """Ends the sampling. What was sampled can still be read."""
        self._attached.close()

    def close(self) -> None:
        self.detach()
        self._opened.close()

    def _process(self, pid: int) -> bytes:
        try:
            return self._maps["processes"].get(pid)
        except FileNotFoundError:
            return b""

    def _write_settings(self, launching_thread: int) -> None:
        self._maps["settings_map"].put(0, _SETTINGS.pack(self._namespace, launching_thread, *self._offsets))
