"""Finds the processes of the configured services, and has the recorder watch them."""

import logging
import math
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import NamedTuple

from perfsift.config import Service
from perfsift.config.agent import ProcessRule
from perfsift.errors import InputError, MachineError
from perfsift.profiler import procfs
from perfsift.profiler.agent.revisions import running_revision
from perfsift.profiler.bounded import Bounded
from perfsift.profiler.recorder import Recorder

LONGEST_PAUSE = 30.0  # seconds between two looks at a stranger, which may yet start a service's program
LIST_EVERY = 10.0  # seconds; a process that was only half made when its id was tried is found then
MAX_SAID = 1024

_FORKED_WITHOUT_EXEC, _KERNEL_THREAD = 0x40, 0x200000  # PF_FORKNOEXEC and PF_KTHREAD

log = logging.getLogger(__name__)


class Release(NamedTuple):
    """The tag of a watched process."""

    service: str
    revision: str | None


class Candidate:
    """A process, of which only as much is read as the rules ask for."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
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
    def cgroups(self) -> set[str]:
        """Its cgroup in each hierarchy, and those above. `..` leads out of the agent's own cgroup namespace."""
        paths = {line.split(":", 2)[-1] for line in procfs.read(self.pid, "cgroup").split("\n")}
        names = [[name for name in path.split("/") if name not in ("", "..")] for path in paths]
        return {"/" + "/".join(path[:depth]) for path in names for depth in range(1, len(path) + 1)}

    @property
    def age(self) -> float:
        return time.clock_gettime(time.CLOCK_BOOTTIME) - self.started / os.sysconf("SC_CLK_TCK")

    def meets(self, rule: ProcessRule) -> bool:
        return (
            (not rule.cgroup or any(fnmatchcase(path, rule.cgroup.rstrip("/")) for path in self.cgroups))
            and (not rule.unit or any(self._is_unit(path.rpartition("/")[2], rule.unit) for path in self.cgroups))
            and (not rule.executable or self._runs(rule.executable))
            and (not rule.command or fnmatchcase(self.command, rule.command))
            and (not rule.folder or fnmatchcase(procfs.link(self.pid, "cwd"), rule.folder.rstrip("/")))
            and bool(self.command)  # zombies have none
        )

    @staticmethod
    def _is_unit(name: str, pattern: str) -> bool:
        return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.service")

    def _runs(self, pattern: str) -> bool:
        path = procfs.link(self.pid, "exe")
        return fnmatchcase(path if "/" in pattern else path.rpartition("/")[2], pattern)


@dataclass(slots=True)
class _Seen:
    program: tuple[object, ...]
    service: str | None
    due: float


class Discovery:
    """A process is read when it is new and then ever more rarely, so that a host with thousands stays cheap."""

    def __init__(self, recorder: Recorder, services: Mapping[str, Service]) -> None:
        self._recorder = recorder
        self._services = services
        self._seen: dict[int, _Seen] = {}
        self._said: Bounded[object, None] = Bounded(MAX_SAID)
        self._last_id, self._listing_due = 0, 0.0

    def look(self) -> None:
        now = time.monotonic()
        due = map(Candidate, {*self._newcomers(now), *(pid for pid, one in self._seen.items() if one.due <= now)})
        watched: Mapping[int, object] | None = None
        for process in sorted(due, key=lambda one: (one.started, one.pid)):  # parents first
            before = self._seen.pop(process.pid, None)
            if not process.exists:
                continue
            known = before.service if before and before.program == process.program else None
            service = known or self._service_of(process)
            if service and not known:
                watched = watched or self._recorder.watched()
                has_execed = before and before.program[0] == process.started and before.program != process.program
                if self._watch(process, service, watched.get(process.pid), 0 if has_execed else process.age):
                    watched = None
            # A service that starts itself anew has a new revision, which should be seen at once.
            pause = 0 if service and not process.is_fork else min(process.age / 2, LONGEST_PAUSE)
            pause = math.inf if process.is_kernel_thread else pause
            self._seen[process.pid] = _Seen(process.program, service, now + pause)

    def _newcomers(self, now: float) -> Iterable[int]:
        """Ids are given out in order, and trying a few new ones is cheaper than listing all."""
        before, self._last_id = self._last_id, procfs.last_id()
        if before and 0 <= self._last_id - before <= len(self._seen) // 8 and now < self._listing_due:
            return range(before + 1, self._last_id + 1)
        self._listing_due = now + LIST_EVERY
        pids = procfs.processes()
        for pid in self._seen.keys() - pids:
            del self._seen[pid]
        return pids - self._seen.keys()

    def _service_of(self, process: Candidate) -> str | None:
        if process.parent == os.getpid() or process.is_kernel_thread:
            return None
        return next((name for name, one in self._services.items() if any(map(process.meets, one.processes))), None)

    def _watch(self, process: Candidate, name: str, inherited: object, age: float) -> bool:
        """Returns whether anything changed. `age` is that of the program, in seconds."""
        service = self._services[name]
        is_known = isinstance(inherited, Release) and inherited.service == name
        if is_known and process.is_fork:  # it runs its parent's code, whatever the disk holds by now
            return False
        release = Release(name, running_revision(process.pid, service.revision, time.time() - age))
        if is_known and (release == inherited or not release.revision):
            return False
        try:
            self._recorder.watch(process.pid, release, service.roots)
        except InputError:  # it has ended
            return False
        except MachineError as error:
            if procfs.is_running(process.pid) and self._is_news(name):
                log.warning("service %s: %s", name, error)
            return False
        if self._is_news(release):
            revision = f"at {release.revision}" if release.revision else "at an unknown revision"
            log.info("watching %s %s: process %d", name, revision, process.pid)
        return True

    def _is_news(self, subject: object) -> bool:
        """A service that starts a process for each job would fill the log."""
        is_new = subject not in self._said
        self._said[subject] = None
        return is_new
