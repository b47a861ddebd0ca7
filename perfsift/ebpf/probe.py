"""The sampler in the kernel, as user space drives it."""

import mmap
import os
import platform
import select
import struct
import threading
import time
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from operator import itemgetter
from pathlib import Path

from perfsift.core.errors import MachineError
from perfsift.ebpf import abi, kernel, mappings
from perfsift.ebpf.architecture import own_architecture
from perfsift.ebpf.btf import KernelTypes
from perfsift.ebpf.kernel import Map, MapType, Update
from perfsift.ebpf.loader import LIFECYCLE, ON_PERF_EVENTS, ON_SCHEDULER, WALKERS, Loader, Programs
from perfsift.ebpf.losses import Loss

MAX_PROCESSES = 8192
MAX_SENT_FUNCTIONS = 16384
MAX_SPACES = 1024
MAX_BLOCKS = 32768
MAX_WAITERS = 16384  # threads

_SAMPLES_PER_PERIOD, _LEAST_SAMPLES = 2, 50  # of waits or of pages, in one process; the second is for a second
_PAGE_BITS = mmap.PAGESIZE.bit_length() - 1
_IN_FLIGHT_NS = 50_000_000  # for which an event may have its time and not yet be readable
_KERNEL_FIELDS = (  # in the order of `struct settings`
    "task_struct.group_leader",
    "task_struct.thread_pid",
    "task_struct.signal",
    "task_struct.self_exec_id",
    "{thread_pointer}",
    "task_struct.clear_child_tid",
    "task_struct.mm",
    "task_struct.fs",
    "pid.level",
    "pid.numbers",
    "pid_namespace.ns.inum",
    "signal_struct.live",
    "mm_struct.exec_vm",
    "mm_struct.saved_auxv",
    "mm_struct.arg_start",
    "mm_struct.arg_end",
    "fs_struct.root",
    "fs_struct.pwd",
    "dentry.d_parent",
    "dentry.d_name.name",
    "mount.mnt_parent",
    "mount.mnt_mountpoint",
    "mount.mnt",
    "vfsmount.mnt_root",
)
_SETTINGS = struct.Struct(f"8x7I7I{len(_KERNEL_FIELDS)}I3I0Q")
_MAPS = {  # the type, the sizes of a key and a value, and the number of entries
    "settings_map": (MapType.ARRAY, 4, _SETTINGS.size, 1),
    "recipes": (MapType.ARRAY, 4, abi.RECIPE.size, 64),
    "builds": (MapType.LRU_HASH, 8, abi.BUILD.size, MAX_SPACES),
    "processes": (MapType.HASH, 4, abi.PROCESS.size, MAX_PROCESSES),
    "sent_functions": (MapType.LRU_HASH, 8, 4, MAX_SENT_FUNCTIONS),
    "spaces": (MapType.LRU_HASH, 8, abi.SPACE.size, MAX_SPACES),
    "blocks": (MapType.LRU_HASH, 8, abi.BLOCK_SIZE, MAX_BLOCKS),
    "losses": (MapType.ARRAY, 4, 8, len(Loss)),
    "ring": (MapType.RING, 0, 0, abi.RING_SIZE),
}


@contextmanager
def refusal_explained(action: str) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise MachineError(f"this user lacks the privilege to {action}", kernel.privilege_remedy()) from error
    except OSError as error:
        remedy = "The eBPF sampler needs a kernel with BPF and perf events; otherwise use --sampler py-spy."
        raise MachineError(f"Linux {platform.release()} refused to {action} ({error.strerror})", remedy) from error


def _offsets(kernel_types: KernelTypes, types: Collection[abi.Type]) -> list[int]:
    """Return the places of the registers and of the kernel's fields, in the order of `struct settings`."""
    architecture = own_architecture()
    return [
        8 * (max(architecture.registers) + 1),
        *architecture.registers,
        *architecture.call_registers,
        *(kernel_types.offset(field.format_map(architecture._asdict())) for field in _KERNEL_FIELDS),
        kernel_types.offset("task_struct.__state") if abi.Type.WAIT in types else 0,
        kernel_types.offset("perf_sample_data.addr") if abi.Type.MEMORY in types else 0,
        _anonymous_pages(kernel_types) if abi.Type.MEMORY in types else 0,
    ]


def _anonymous_pages(kernel_types: KernelTypes) -> int:
    """Return the offset of the second of a process's counters of resident pages, which Linux 6.2 made per-CPU ones."""
    with suppress(MachineError):
        return kernel_types.offset("mm_struct.rss_stat.count") + 8
    count = kernel_types.offset("percpu_counter.count")
    return kernel_types.offset("mm_struct.rss_stat") + kernel_types.size("percpu_counter") + count


class Probe:
    """Samples the processes that it is told to watch, and their children, until it is closed."""

    def __init__(
        self, loader: Loader, period_ns: int, kernel_frames: bool = False, types: Collection[abi.Type] = (abi.Type.CPU,)
    ) -> None:
        self._loader = loader
        self._namespace = Path("/proc/self/ns/pid").stat().st_ino
        with ExitStack() as self._opened, ExitStack() as self._attached:
            with refusal_explained("use BPF"):
                waiters = (MapType.LRU_HASH, 8, abi.WAITER_SIZE, MAX_WAITERS if abi.Type.WAIT in types else 1)
                self._maps = {name: self._new_map(*shape) for name, shape in (_MAPS | {"waiters": waiters}).items()}
                self._ring = kernel.Ring(self._maps["ring"].fd, abi.RING_SIZE, abi.MAX_RECORD)
                self._opened.callback(self._ring.close)
            events: list[tuple[int, str]] = []
            self._logs = []
            with refusal_explained("open perf events"):
                for cpu in kernel.cpus("online"):
                    if abi.Type.CPU in types:
                        events.append((self._attach(kernel.open_clock(cpu, period_ns)), "on_clock"))
                    if abi.Type.MEMORY in types:
                        events.append((self._attach(kernel.open_page_faults(cpu)), "on_fault"))
                    self._logs.append(mappings.MappingLog(cpu))
                    self._opened.callback(self._logs[-1].close)
            kernel_types = KernelTypes()
            returns = "sched_exit_tp" if kernel_types.has_tracepoint("sched_exit_tp") else "sys_exit"
            most_samples = max(_LEAST_SAMPLES, round(_SAMPLES_PER_PERIOD * 1e9 / period_ns))
            self._settings = [kernel_frames, period_ns, most_samples, returns != "sys_exit", _PAGE_BITS]
            self._settings += _offsets(kernel_types, types)
            self._write_settings(launching_thread=0)
            programs = self._load(LIFECYCLE | (ON_PERF_EVENTS if events else {}))
            tracepoints = {f"sched_process_{event}": programs[f"on_{event}"] for event in ("fork", "exec", "exit")}
            if abi.Type.WAIT in types:
                waits = self._load(ON_SCHEDULER)
                tracepoints |= {returns: waits["on_return"], "sched_wakeup": waits["on_wakeup"]}
                tracepoints["sched_switch"] = waits["on_switch"]
            with refusal_explained("attach the sampler"):
                for tracepoint, program in tracepoints.items():
                    self._attach(kernel.attach_tracepoint(tracepoint, program))
                for event, name in events:
                    kernel.attach_to_event(event, programs[name])
            opened, attached = self._opened.pop_all(), self._attached.pop_all()
        self._opened, self._attached = opened, attached
        self._launch_lock = threading.Lock()
        self._wakeups = select.epoll()
        self._wakeups.register(self._maps["ring"].fd, select.EPOLLIN | select.EPOLLET)
        self._opened.callback(self._wakeups.close)
        for log in self._logs:
            self._wakeups.register(log.fd, select.EPOLLIN | select.EPOLLET)
        self._held: deque[mappings.Entry] = deque()
        self._interruption = os.eventfd(0)
        self._opened.callback(os.close, self._interruption)
        self._wakeups.register(self._interruption, select.EPOLLIN)

    def put_recipes(self, recipes: Mapping[tuple[int, bool], abi.Recipe]) -> None:
        """Store the layouts of CPython 3, by the minor version and whether the build is free-threaded."""
        for (minor, is_free_threaded), recipe in recipes.items():
            self._maps["recipes"].put(2 * minor + is_free_threaded, abi.pack_recipe(recipe))

    def watch(self, pid: int, owner: int = 0) -> None:
        """Sample a process and its later children, marking their samples with the number `owner`."""
        known = self.process(pid)
        process = abi.PROCESS.pack(*(known or abi.Process())._replace(owner=owner))
        with refusal_explained("watch another process"):
            self._maps["processes"].put(pid, process, Update.IF_PRESENT if known else Update.ALWAYS)

    def process(self, pid: int) -> abi.Process | None:
        """Return the kernel's record of a process, if it is watched."""
        try:
            return abi.Process._make(abi.PROCESS.unpack(self._maps["processes"].get(pid)))
        except FileNotFoundError:
            return None

    def owner_of(self, pid: int) -> int | None:
        return process.owner if (process := self.process(pid)) else None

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

    def describe(self, pid: int, process: abi.Process) -> None:
        """Update the record of a watched process. Its later forks inherit that, until they exec."""
        self._maps["processes"].put(pid, abi.PROCESS.pack(*process), Update.IF_PRESENT)

    def put_build(self, file_key: int, runtime: int, code_type: int, minor: int) -> None:
        """Store the link-time addresses and the version of a CPython build."""
        self._put("builds", file_key, abi.BUILD.pack(runtime, code_type, minor))

    def put_space(self, key: int, space: bytes) -> None:
        self._put("spaces", key, space)

    def put_block(self, key: int, block: bytes) -> None:
        self._put("blocks", key, block)

    def forget_function(self, fingerprint: int) -> None:
        """Has the function sent again when it is next seen."""
        self._maps["sent_functions"].discard(fingerprint)

    def wait(self, seconds: float) -> bool:
        """Sleep, and return whether that ended early: for code without unwind rules, or for a filling buffer."""
        return bool(self._wakeups.poll(seconds))

    def interrupt(self) -> None:
        """Ends the present wait, and all later ones."""
        os.eventfd_write(self._interruption, 1)

    def events(self) -> Iterator[abi.Event | mappings.Entry]:
        """Yield the events that are there now, in the order in which they happened."""
        settled_ns = time.monotonic_ns() - _IN_FLIGHT_NS
        records = self._ring.records()  # before the logs, so that no sample is ahead of its mappings
        held = self._held = deque(sorted(chain(self._held, *(log.entries() for log in self._logs)), key=itemgetter(0)))
        for event in map(abi.parse_event, records):
            while held and not isinstance(event, (abi.Function, abi.LineTable)) and held[0].time_ns <= event.time_ns:
                yield held.popleft()
            yield event
        while held and held[0].time_ns <= settled_ns:
            yield held.popleft()

    def losses(self) -> dict[Loss, int]:
        return {loss: int.from_bytes(self._maps["losses"].get(number), "little") for number, loss in enumerate(Loss)}

    def detach(self) -> None:
        """Ends the sampling. What was sampled can still be read."""
        self._attached.close()

    def close(self) -> None:
        self.detach()
        self._opened.close()

    def _new_map(self, kind: MapType, key_size: int, value_size: int, entries: int) -> Map:
        table = Map(kind, key_size, value_size, entries)
        self._opened.callback(table.close)
        return table

    def _attach(self, descriptor: int) -> int:
        self._attached.callback(os.close, descriptor)
        return descriptor

    def _load(self, programs: Programs) -> dict[str, int]:
        """Load programs with walkers and scratches of their own, as one type of program may interrupt another."""
        with refusal_explained("use BPF"):
            walkers = self._new_map(MapType.PROGRAM_ARRAY, 4, 4, len(WALKERS))
            # A per-CPU array would allow only 32 KiB for each.
            scratches = self._new_map(MapType.ARRAY, 4, abi.SCRATCH_SIZE, max(kernel.cpus("possible")) + 1)
        maps = self._maps | {"walkers": walkers, "scratches": scratches}
        loaded = self._loader.load({name: table.fd for name, table in maps.items()}, programs)
        for program in loaded.values():
            self._opened.callback(os.close, program)
        with refusal_explained("attach the sampler"):
            for number, name in enumerate(WALKERS):
                if name in loaded:
                    walkers.put(number, struct.pack("I", loaded[name]))
        return loaded

    def _put(self, table: str, key: int, value: bytes) -> None:
        """Store an entry in an LRU map, which may evict it again."""
        with suppress(OSError):  # without the rules, samples merely cost more
            self._maps[table].put(key, value)

    def _write_settings(self, launching_thread: int) -> None:
        settings = _SETTINGS.pack(self._namespace, launching_thread, *self._settings)
        self._maps["settings_map"].put(0, settings)
