"""Groups the running processes into services, and names them."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path

from perfsift.core.errors import InputError, MachineError
from perfsift.profiler import procfs
from perfsift.profiler.discovery.programs import Program, running_programs
from perfsift.profiler.discovery.releases import any_version, folder_pattern
from perfsift.profiler.discovery.rules import Rules, choose_rules, unit_pattern
from perfsift.profiler.discovery.sources import Sources, sources_of

# These say nothing about whose code it is.
_COMMON = re.compile(
    r"app|application|main|__main__|index|server|serve|service|run|start|wsgi|asgi|api|web|worker|tasks|celery|config"
    r"|core|project|src|lib|s?bin|dist|build|target|release|releases|current|code|backend|srv|opt|usr|local|var|www|"
)


@dataclass(frozen=True)
class DiscoveredService:
    name: str
    kind: str
    pids: tuple[int, ...]  # the first is the oldest
    rules: Rules
    false_matches: tuple[int, ...]  # other processes that the rules fit
    sources: Sources

    def is_at(self, folder: Path) -> bool:
        """Return whether its code is in the folder or encloses it.

        Broad folders, such as a home or /tmp, do not count.
        """
        places = [place for place in (Path(self.sources.folder), self.sources.repo) if isinstance(place, Path)]
        pairs = [pair for place in places for pair in ((place, folder), (folder, place))]
        return any(inner.is_relative_to(outer) and _is_particular(outer) for inner, outer in pairs)


@dataclass(frozen=True)
class Discovered:
    services: list[DiscoveredService]
    unreadable: int  # processes


def discover_services(only: Sequence[int] = ()) -> Discovered:
    """Return all running services, or else those led by the processes in `only`, whatever they look like."""
    procfs.check_own_view()
    programs = running_programs()
    leaders = [_named(programs, pid) for pid in dict.fromkeys(only)] or list(_leaders(programs))
    sources = {leader.pid: sources_of(leader) for leader in leaders}
    members = defaultdict(list)
    for pid in programs:
        members[next((ancestor.pid for ancestor in _lineage(programs, pid) if ancestor.pid in sources), 0)].append(pid)
    groups = defaultdict(list)
    for leader in leaders:  # replicas are one service
        groups[_identity(leader, sources[leader.pid])].append(leader)
    services: dict[str, DiscoveredService] = {}
    for group in groups.values():
        pids = dict.fromkeys(pid for leader in group for pid in members[leader.pid])
        others = [program for pid, program in programs.items() if pid not in pids and pid != os.getpid()]
        found = _service(group, tuple(pids), others, sources[group[-1].pid])
        numbered = (f"{found.name}-{number}" for number in count(2))
        names = chain([found.name, f"{found.name}-{_plain(found.kind.lower())}"], numbered)
        name = next(name for name in names if name not in services)
        if found.rules:
            services[name] = replace(found, name=name)
        elif only:
            remedy = "Run `perfsift init` without it, and write a rule as the manual's page on the agent shows."
            raise InputError("it has no unit, script or module to know it by", remedy, f"process {group[0].pid}")
    return Discovered(list(services.values()), sum(not program.executable for program in programs.values()))


def _named(programs: Mapping[int, Program], pid: int) -> Program:
    if pid not in programs:
        raise InputError("there is no such process", "Look up its id with `ps`.", f"process {pid}")
    if not programs[pid].executable:
        raise MachineError("this user may not look at it", "Run as its user or as root.", f"process {pid}")
    # A worker stands for its master.
    same = (ancestor for ancestor in _lineage(programs, pid) if ancestor.program[1:] == programs[pid].program[1:])
    return list(same)[-1]


def _lineage(programs: Mapping[int, Program], pid: int) -> Iterator[Program]:
    """Yield the process, and then its ancestors."""
    for _ in programs:  # ids that were given out again meanwhile could make a loop
        if pid not in programs:
            return
        yield programs[pid]
        pid = programs[pid].parent


def _leaders(programs: Mapping[int, Program]) -> Iterator[Program]:
    """Yield the root process of each service. A script that starts a server does not hide it."""
    our_lineage = {ancestor.pid for ancestor in _lineage(programs, os.getpid())}
    for program in programs.values():
        above = [ancestor for ancestor in _lineage(programs, program.parent) if ancestor.pid not in our_lineage]
        if program.pid in our_lineage or any(
            ancestor.is_perfsift or ancestor.program[1:] == program.program[1:] for ancestor in above
        ):
            continue
        is_server = bool(program.runs and program.runs.is_server)
        hiding = (
            ancestor
            for ancestor in above
            if ancestor.is_service and (not is_server or (ancestor.runs and ancestor.runs.is_server))
        )
        if program.is_service and not any(hiding):
            yield program


def _identity(leader: Program, sources: Sources) -> object:
    runs = leader.runs
    code = runs and (runs.kind, runs.marks or any_version(runs.name))
    return leader.unit and unit_pattern(leader.unit), code, folder_pattern(sources.folder)


def _service(group: list[Program], pids: tuple[int, ...], others: list[Program], sources: Sources) -> DiscoveredService:
    leader = group[0]
    subject, role, kind = (leader.runs.subject, leader.runs.role, leader.runs.kind) if leader.runs else ("", "", "")
    module = _plain(re.split("[.:]", subject)[0] if leader.is_python else subject)
    rules, false_matches = choose_rules(group, others, is_common=bool(_COMMON.fullmatch(module)))
    if rules and rules[0].unit:
        name = _plain(leader.unit.removesuffix(".service").partition("@")[0])
    else:
        folders = [sources.folder, *sources.folder.parents[:3]]
        names = [module, *(_plain(folder.name) for folder in folders if folder.parent.name != "releases")]
        name = next((name for name in names if not _COMMON.fullmatch(name)), module or _plain(kind.lower()))
        role = role or (module if module == "worker" != name else "")
        name = f"{name}-{role}" if role else name
    return DiscoveredService(
        name or "service", kind or "a program", pids, rules, tuple(program.pid for program in false_matches), sources
    )


def _plain(name: str) -> str:
    """Return the name without its version, safe for a URL and a shell."""
    return re.sub(r"[^\w.]+", "-", any_version(name)).strip("-_.")[:64]


def _is_particular(folder: Path) -> bool:
    return len(folder.parts) > 2 and folder.parent != Path("/home") and folder != Path("/var/tmp")
