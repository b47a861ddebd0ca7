"""Finds the processes of the configured services, and has the recorder watch them."""

import logging
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import NamedTuple

from perfsift.config import Service
from perfsift.config.agent import ProcessRule
from perfsift.core.errors import InputError, MachineError
from perfsift.profiler import procfs
from perfsift.profiler.agent.pods import STARTING_SECONDS, Container, Pods, container_id
from perfsift.profiler.agent.revisions import running_revision
from perfsift.profiler.caches import LruCache
from perfsift.profiler.procfs import cpu_time
from perfsift.profiler.recorder import Recorder

LONGEST_PAUSE = 30.0  # seconds between two polls of an unmatched process, which may yet exec a service's program
LIST_EVERY = 60.0  # seconds between two listings of all processes, for any that trying new ids has missed
RETRIED_IDS = 8  # so many of the newest ids are tried twice, as a process has its id a moment before it can be found
FEW_IDS = 500  # trying so many costs no more than a listing on any host
SHORT_LIFE = 0.5  # seconds for which a service's child just keeps its parent's revision, as most end by then
MAX_LOGGED = 1024

_FORKED_WITHOUT_EXEC, _KERNEL_THREAD = 0x40, 0x200000  # PF_FORKNOEXEC and PF_KTHREAD

log = logging.getLogger(__name__)


class Release(NamedTuple):
    """The tag of a watched process."""

    service: str
    revision: str | None


class Candidate:
    """A process, of which only as much is read as the rules ask for."""

    def __init__(self, pid: int, pods: Pods | None = None) -> None:
        self.pid, self._pods = pid, pods
        fields = procfs.stat_fields(pid) or ["0"] * 36
        self.exists = fields[0] != "0" and fields[35] != "-1"  # a thread sends no signal when it ends
        self.parent, self.started = int(fields[1]), int(fields[19])
        self.is_fork = bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
        self.is_kernel_thread = bool(int(fields[6]) & _KERNEL_THREAD)
        self.program = (self.started, *fields[23:26])  # the addresses of code and stack change at an exec

    @cached_property
    def command(self) -> str:
        return " ".join(procfs.arguments(self.pid)).strip()

    @cached_property
    def cgroups(self) -> frozenset[str]:
        return _cgroups(procfs.read(self.pid, "cgroup"))

    @cached_property
    def container(self) -> Container | None:
        if not self._pods or not (id := container_id(self.cgroups)):
            return None
        return self._pods.container(id, self.age < STARTING_SECONDS)

    @property
    def age(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) - self.started / os.sysconf("SC_CLK_TCK")

    def matches(self, rule: ProcessRule) -> bool:
        return (
            (not (rule.cgroup or rule.unit) or _cgroups_match(self.cgroups, rule.cgroup, rule.unit))
            and (not rule.executable or self._runs(rule.executable))
            and (not rule.command or fnmatchcase(self.command, rule.command))
            and (not rule.folder or fnmatchcase(procfs.link(self.pid, "cwd"), rule.folder.rstrip("/")))
            and bool(self.command)  # zombies have none
            and (not rule.names_pods or bool(self.container and self.container.matches(rule)))
        )

    def _runs(self, pattern: str) -> bool:
        path = procfs.link(self.pid, "exe")
        return fnmatchcase(path if "/" in pattern else path.rpartition("/")[2], pattern)


@lru_cache(256)  # most processes are in the same few
def _cgroups(listing: str) -> frozenset[str]:
    """Return the process's cgroup in each hierarchy, and all above. `..` leads out of the agent's cgroup namespace."""
    paths = {line.split(":", 2)[-1] for line in listing.split("\n")}
    names = [[name for name in path.split("/") if name not in ("", "..")] for path in paths]
    return frozenset("/" + "/".join(path[:depth]) for path in names for depth in range(1, len(path) + 1))


@lru_cache(1024)
def _cgroups_match(cgroups: frozenset[str], cgroup: str | None, unit: str | None) -> bool:
    names = [path.rpartition("/")[2] for path in cgroups]
    return (not cgroup or any(fnmatchcase(path, cgroup.rstrip("/")) for path in cgroups)) and (
        not unit or any(fnmatchcase(name, unit) or fnmatchcase(name, f"{unit}.service") for name in names)
    )


@dataclass(slots=True)
class _Seen:
    pid: int
    program: tuple[object, ...]
    service: str | None
    cpu_time: float | None  # None while reading it is deferred
    started_at: float | None  # None if it is due at every poll


class Discovery:
    """Polls with backoff: a process is read when it is new, then ever more rarely, and only if it has used the CPU."""

    def __init__(self, recorder: Recorder, services: Mapping[str, Service], pods: Pods | None = None) -> None:
        self._recorder = recorder
        self._services, self._pods = services, pods
        self._seen: dict[int, _Seen] = {}
        self._due: defaultdict[int, list[_Seen]] = defaultdict(list)  # by second
        self._logged: LruCache[object, None] = LruCache(MAX_LOGGED)
        self._last_id, self._listing_due = 0, 0.0

    def poll(self) -> None:
        now = time.monotonic()
        cpu_times = {pid: cpu for pid in self._new_pids(now) if (cpu := cpu_time(pid)) is not None}
        cpu_times.update(self._have_run(now))
        watched: Mapping[int, object] | None = None
        candidates = (Candidate(pid, self._pods) for pid in cpu_times)
        parents_first = sorted(candidates, key=lambda candidate: (candidate.started, candidate.pid))
        for process in parents_first:
            before = self._seen.pop(process.pid, None)
            if not process.exists:
                continue
            is_same = before and before.cpu_time is not None and before.program == process.program
            known = before.service if before and is_same else None
            service, age = known or self._service_of(process), process.age
            parent = self._seen.get(process.parent)
            is_deferred = not known and age < SHORT_LIFE and bool(service and parent and parent.service == service)
            if service and not known and not is_deferred:
                watched = watched or self._recorder.watched()
                has_execed = before and before.program[0] == process.started and before.program != process.program
                if self._watch(process, service, watched.get(process.pid), 0 if has_execed else age):
                    watched = None
            # A service that starts itself anew has a new revision, which should be seen at once.
            started_at = None if service and not process.is_fork else now - age
            seen = _Seen(
                process.pid, process.program, service, None if is_deferred else cpu_times[process.pid], started_at
            )
            self._seen[process.pid] = seen
            if not process.is_kernel_thread:
                self._schedule(seen, now)

    def _schedule(self, seen: _Seen, now: float) -> None:
        pause = 0 if seen.started_at is None else (now - seen.started_at) / 2
        self._due[int(now + (pause if pause < LONGEST_PAUSE else LONGEST_PAUSE))].append(seen)

    def _have_run(self, now: float) -> Iterator[tuple[int, float]]:
        """Yield the due processes that have used the CPU, with their CPU time.

        No other can have changed its command.
        """
        for due in [self._due.pop(second) for second in list(self._due) if second <= now]:
            for seen in due:
                if self._seen.get(seen.pid) is not seen:  # it has been read again since
                    continue
                if (cpu := cpu_time(seen.pid)) is None:
                    del self._seen[seen.pid]
                elif cpu == seen.cpu_time:
                    self._schedule(seen, now)
                else:
                    yield seen.pid, cpu

    def _new_pids(self, now: float) -> Iterable[int]:
        """Return the ids that may be new processes.

        Ids are given out in order, so trying them is cheaper than a listing.
        """
        before, self._last_id = self._last_id, procfs.last_id()
        if before and 0 <= self._last_id - before <= max(FEW_IDS, len(self._seen)) and now < self._listing_due:
            again = (pid for pid in range(max(before - RETRIED_IDS, 0) + 1, before + 1) if pid not in self._seen)
            return {*again, *range(before + 1, self._last_id + 1)} - {os.getpid()}
        self._listing_due = now + LIST_EVERY
        pids = procfs.processes()
        for pid in self._seen.keys() - pids:
            del self._seen[pid]
        return pids - self._seen.keys()

    def _service_of(self, process: Candidate) -> str | None:
        if process.parent == os.getpid() or process.is_kernel_thread:
            return None
        return next(
            (name for name, service in self._services.items() if any(map(process.matches, service.processes))), None
        )

    def _watch(self, process: Candidate, name: str, inherited: object, age: float) -> bool:
        """Start sampling a process, and return whether anything changed. `age` is its program's, in seconds."""
        service = self._services[name]
        is_known = isinstance(inherited, Release) and inherited.service == name
        if is_known and process.is_fork:  # it runs its parent's code, whatever the disk holds by now
            return False
        revision = running_revision(process.pid, service.revision, time.time() - age)
        release = Release(name, revision or (process.container.revision if process.container else None))
        if is_known and (release == inherited or not release.revision):
            return False
        try:
            self._recorder.watch(process.pid, release, service.roots)
        except InputError:  # it has ended
            return False
        except MachineError as error:
            if procfs.is_running(process.pid) and self._is_first_mention(name):
                log.warning("service %s: %s", name, error)
            return False
        if self._is_first_mention(release):
            revision = f"at {release.revision}" if release.revision else "at an unknown revision"
            log.info("watching %s %s: process %d", name, revision, process.pid)
        return True

    def _is_first_mention(self, subject: object) -> bool:
        """Return whether this has not been logged yet. A service with a process for each job would fill the log."""
        is_new = subject not in self._logged
        self._logged[subject] = None
        return is_new
