"""The checks of `perfsift doctor`. Each tries one requirement, and returns what it found or raises what is wrong."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from perfsift.config.file import DEFAULT_FILE, load_config
from perfsift.config.remotes import Remote
from perfsift.core import processes
from perfsift.core.errors import ConfigError, MachineError, PerfsiftError
from perfsift.core.git import Git
from perfsift.ebpf import bcc_loader, kernel
from perfsift.ebpf.architecture import own_architecture
from perfsift.ebpf.btf import KernelTypes
from perfsift.ebpf.libbpf_loader import libbpf_version
from perfsift.ebpf.probe import refusal_explained
from perfsift.profiler import procfs, v8
from perfsift.profiler.binaries import Binaries
from perfsift.profiler.cpython import find_python
from perfsift.profiler.discovery.programs import Program, running_programs
from perfsift.profiler.recorder import SAMPLERS, Recorder
from perfsift.rootcause.sources import mirror_of

OLDEST_KERNEL = (5, 15)  # for bpf_task_pt_regs
OLDEST_TRIED_KERNEL = (6, 1)
TIMEOUT = 5.0  # seconds for a busy function to show in the samples

_BUSY = """\
import os
def busy(parent):
    print(flush=True)
    while os.getppid() == parent:
        sum(range(9999))
busy(os.getppid())
"""


@dataclass(frozen=True)
class Check:
    name: str
    found: str = ""
    error: PerfsiftError | None = None
    essential: bool = False  # perfsift is unusable without it


def run_checks(settings: Path | None) -> Iterator[Check]:
    for name, trial in (
        ("kernel", _kernel),
        ("BPF privilege", _privilege),
        ("perf events", _perf_events),
        ("libbpf", lambda: f"version {libbpf_version()}"),
        ("BCC", lambda: f"version {bcc_loader.import_bcc().__version__}"),
        ("BCC's headers", lambda: f"{bcc_loader.header_folders()['linux']}; the kernel's own are not needed"),
    ):
        yield _check(name, trial)
    with ExitStack() as opened:
        working: list[Recorder] = []

        def sampler(name: str) -> str:
            recorder = opened.enter_context(Recorder(sampler=name))
            _sample(recorder, sys.executable)
            working.append(recorder)
            return "sampled a busy function"

        def chosen() -> str:
            if not working:
                raise MachineError("no sampler works", "Fix one of them, or ingest profiles that were made elsewhere.")
            return f"record will use {working[0].sampler}"

        for name in SAMPLERS:
            yield _check(f"{name} sampler", partial(sampler, name))
        yield _check("sampling", chosen, essential=True)
        for python in _interpreters() if working else ():
            yield _check("interpreter", partial(_sample, working[0], python))
    yield _check("git", _git)
    yield _check("settings", partial(_settings, settings), essential=True)
    with suppress(PerfsiftError):  # of the settings, which has just been shown
        yield from node_checks(settings)
        for repo in dict.fromkeys(service.repo for service in load_config(settings).services.values() if service.repo):
            yield _check("repository", partial(_repository, repo))


def node_checks(settings: Path | None) -> list[Check]:
    return [_check("Node", partial(_node, program)) for program in _node_services(settings)]


def _check(name: str, trial: Callable[[], str], essential: bool = False) -> Check:
    try:
        return Check(name, found=trial(), essential=essential)
    except PerfsiftError as error:
        return Check(name, error=error, essential=essential)


def _kernel() -> str:
    architecture = own_architecture()
    release = platform.release()
    version, tried = tuple(map(int, re.findall(r"\d+", release)[:2])), ".".join(map(str, OLDEST_TRIED_KERNEL))
    if version < OLDEST_KERNEL:
        remedy = f"Upgrade to {tried} or later, or use --sampler py-spy."
        raise MachineError(f"Linux {release} is too old for the eBPF sampler", remedy)
    KernelTypes().offset(architecture.thread_pointer)
    untried = f"; the eBPF sampler has not been tried before {tried}" if version < OLDEST_TRIED_KERNEL else ""
    return f"Linux {release} on {platform.machine()}, with BTF{untried}"


def _privilege() -> str:
    with refusal_explained("use BPF"):
        kernel.Map(kernel.MapType.LRU_HASH, 4, 4, 1).close()  # a type that is never open to all users
    return "made a BPF map"


def _perf_events() -> str:
    with refusal_explained("open perf events"):
        os.close(kernel.open_clock(kernel.cpus("online")[0], 10**9))
    return "opened the CPU clock"


def _interpreters() -> list[str]:
    """Return this interpreter and those on PATH that start. A shim counts as the interpreter behind it."""
    names = [path for folder in os.get_exec_path() for path in Path(folder).glob("python3*")]
    found = {str(Path(sys.executable).resolve())}
    for path in {path.resolve() for path in names if re.fullmatch(r"python3(\.\d+t?)?", path.name)}:
        if executable := _output(str(path), "-I", "-S", "-c", "import sys; print(sys.executable)"):
            found.add(str(Path(executable).resolve()))
    return sorted(found)


def _sample(recorder: Recorder, python: str) -> str:
    recorder.take()
    known = recorder.unsupported()
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with recorder.launch([python, "-I", "-S", "-c", _BUSY], **pipes) as process, ExitStack() as running:
        running.callback(process.kill)
        if process.stdout:
            process.stdout.readline()
        found = find_python(process.pid, procfs.regions(process.pid), Binaries())
        version = f"CPython {found.version}" if found else "this interpreter"
        if found and found.unsupported and recorder.sampler != "py-spy":
            remedy = "It gives native stacks only; for its Python frames, use --sampler py-spy."
            raise MachineError(f"{version} is unsupported: {found.unsupported}", remedy, python)
        deadline, reasons = time.monotonic() + TIMEOUT, list[str]()
        while time.monotonic() < deadline and not reasons:
            time.sleep(0.2)
            if any("busy (<string>)" in stack for stack in recorder.take().stacks):
                return f"{python}: {version}"
            reasons = [why for what, why in recorder.unsupported().items() if what not in known]
    remedy = "Run as root. In a container, py-spy needs CAP_SYS_PTRACE."
    raise MachineError(reasons[0] if reasons else f"no Python frame of {version} was seen", remedy, python)


def _node_services(settings: Path | None) -> list[Program]:
    """Return the Node processes that the agent would sample or, without any rule for that, `init` would offer."""
    rules = [rule for service in load_config(settings).services.values() for rule in service.processes]
    programs = running_programs()
    if rules:
        pids = procfs.family(pid for pid, program in programs.items() if any(map(program.matches, rules)))
        return [programs[pid] for pid in pids if pid in programs and v8.is_node(pid)]
    return [program for pid, program in programs.items() if v8.is_node(pid) and program.is_service]


def _node(program: Program) -> str:
    place = f"process {program.pid} ({program.runs.name if program.runs else program.name})"
    if flags := v8.missing_flags(program.pid):
        raise MachineError("its JavaScript functions would not all be seen", v8.remedy(flags), place)
    return f"{place} has the flags that name its functions"


def _git() -> str:
    try:
        return Git.as_user(None).run("--version")
    except MachineError as error:
        raise MachineError("git does not run, so no commit can be named as a cause", "Install git.") from error


def _settings(path: Path | None) -> str:
    config = load_config(path)
    if not path and not DEFAULT_FILE.exists():
        return f"there is no {DEFAULT_FILE} here, so the defaults apply"
    for name, service in config.services.items():
        for key, target in (("repo", service.repo), ("changes", service.changes)):
            if isinstance(target, Path) and not target.exists():
                place = f"{path or DEFAULT_FILE}: services.{name}.{key}"
                raise ConfigError(f"{target} does not exist", "Correct the path, or remove the setting.", place)
    return f"{path or DEFAULT_FILE}, with services: {', '.join(config.services) or 'none'}"


def _repository(repo: Path | Remote) -> str:
    with tempfile.TemporaryDirectory() as nowhere:
        if not (mirror := mirror_of(repo, Path(nowhere))):
            return f"{repo} has no remote, so keep it up to date yourself"
        mirror.listing()
    return f"{mirror.remote} answers without a prompt"


def _output(*argv: str) -> str:
    try:
        done = processes.run(argv, timeout=TIMEOUT)
        done.check_returncode()
    except (OSError, subprocess.SubprocessError):
        return ""
    return os.fsdecode(done.stdout).strip()
