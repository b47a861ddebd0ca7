"""The sampler in the kernel, as user space drives it."""

import os
import platform
import select
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from perfsift.ebpf import abi, kernel
from perfsift.ebpf.btf import KernelTypes
from perfsift.ebpf.kernel import Map, MapType, Update
from perfsift.ebpf.loader import Loader
from perfsift.ebpf.losses import Loss
from perfsift.errors import MachineError

MAX_PROCESSES = 8192
MAX_SENT_FUNCTIONS = 16384
MAX_BLOCKS = 16384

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
_SETTINGS = struct.Struct(f"III{len(_KERNEL_FIELDS)}I")
_MAPS = {  # the type, the sizes of a key and a value, and the number of entries
    "settings_map": (MapType.ARRAY, 4, _SETTINGS.size, 1),
    "processes": (MapType.HASH, 4, abi.PROCESS.size, MAX_PROCESSES),
    "sent_functions": (MapType.LRU_HASH, 8, 4, MAX_SENT_FUNCTIONS),
    "blocks": (MapType.LRU_HASH, 8, abi.BLOCK_SIZE, MAX_BLOCKS),
    "losses": (MapType.ARRAY, 4, 8, len(Loss)),
    "walkers": (MapType.PROGRAM_ARRAY, 4, 4, len(abi.Walker)),
    "ring": (MapType.RING, 0, 0, abi.RING_SIZE),
}


@contextmanager
def refusal_explained(action: str) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise MachineError(f"this user lacks the privilege to {action}", kernel.privilege_remedy()) from error
    except OSError as error:
        remedy = "The eBPF sampler needs Linux 5.15 or later with BPF and perf events; otherwise use --sampler py-spy."
        raise MachineError(f"Linux {platform.release()} refused to {action} ({error.strerror})", remedy) from error


class Probe:
    """Samples the processes that it is told to watch, and their children, until it is closed."""

    def __init__(self, loader: Loader, period_ns: int, kernel_frames: bool = False) -> None:
        kernel.check_platform()
        self._kernel_frames = kernel_frames
        with ExitStack() as opened, ExitStack() as attached:
            self._maps: dict[str, Map] = {}
            with refusal_explained("use BPF"):
                # A per-CPU array would allow only 32 KiB for each.
                scratches = (MapType.ARRAY, 4, abi.SCRATCH_SIZE, max(kernel.cpus("possible")) + 1)
                for name, shape in (_MAPS | {"scratches": scratches}).items():
                    self._maps[name] = Map(*shape)
                    opened.callback(self._maps[name].close)
                self._ring = kernel.Ring(self._maps["ring"].fd, abi.RING_SIZE, abi.MAX_RECORD)
                opened.callback(self._ring.close)
            clocks = []
            with refusal_explained("open perf events"):
                for cpu in kernel.cpus("online"):
                    clocks.append(kernel.open_clock(cpu, period_ns))
                    attached.callback(os.close, clocks[-1])
            self._offsets = list(map(KernelTypes().offset, _KERNEL_FIELDS))
            self._namespace = Path("/proc/self/ns/pid").stat().st_ino
            self._write_settings(launching_thread=0)
            programs = loader.load({name: table.fd for name, table in self._maps.items()})
            for program in programs.values():
                opened.callback(os.close, program)
            with refusal_explained("attach the sampler"):
                for walker in abi.Walker:
                    self._maps["walkers"].put(walker, struct.pack("I", programs[walker.name.lower()]))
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
        self._interruption = os.eventfd(0)
        self._opened.callback(os.close, self._interruption)
        self._wakeups.register(self._interruption, select.EPOLLIN)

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

    def describe(self, pid: int, exec_id: int, space: int, interpreter: abi.Interpreter | None) -> None:
        """Tells the walkers of a process's code and interpreter. That holds for its forks, and until it execs."""
        if known := self._process(pid):
            described = abi.described_process(known, exec_id, space, interpreter)
            self._maps["processes"].put(pid, described, Update.IF_PRESENT)

    def teach(self, key: int, block: bytes) -> None:
        """Lets the kernel unwind by itself at an `abi.block_key`. It forgets the blocks that it has not used lately."""
        with suppress(OSError):  # without the rules, samples merely cost more
            self._maps["blocks"].put(key, block)

    def forget_function(self, fingerprint: int) -> None:
        """Has the function sent again when it is next seen."""
        self._maps["sent_functions"].discard(fingerprint)

    def wait(self, seconds: float) -> None:
        """Returns early only if there is haste: for new code, or a filling buffer."""
        self._wakeups.poll(seconds)

    def interrupt(self) -> None:
        """Ends the present wait, and all later ones."""
        os.eventfd_write(self._interruption, 1)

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
        settings = _SETTINGS.pack(self._namespace, launching_thread, self._kernel_frames, *self._offsets)
        self._maps["settings_map"].put(0, settings)
