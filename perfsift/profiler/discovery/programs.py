"""Tells the programs that may be services from shells, tools and the system's daemons."""

import os
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from perfsift.profiler import process_titles, procfs
from perfsift.profiler.agent.discovery import Candidate
from perfsift.profiler.discovery.commands import Command, native_command, python_command

_PYTHON = re.compile(r"(python|pypy|platform-python)[\d.]*[dmt]*")
# They start other programs, and do no work of their own.
_WRAPPERS = re.compile(
    r"(ba|da|z|k|c|tc|fi|a)?sh|busybox|sudo|su|runuser|env|timeout|nohup|flock|tini|dumb-init|docker-init|make|uv|uvx"
    r"|poetry|pipenv|pdm|hatch|tee|cat|logger|sleep|watchmedo|watchfiles"
)
_TOOLS = re.compile(
    r"perfsift|py-spy|pip[\d.x]*|pytest|py\.test|unittest|tox|nox|mypy|dmypy|ruff|black|pylsp|pyright.*|jedi.*|debugpy.*"
    r"|pdb|ipython\d?|ipykernel.*|jupyter.*|ansible.*|conda|multiprocessing\..*|supervisor(d|ctl)|circusd|honcho"
    r"|n?vim?(\..*)?|emacs.*|nano|code|code-server|tmux|screen|ssh|git|gdb|firefox.*|chrom(e|ium).*|qemu.*"
)
_DAEMONS = re.compile(
    r"systemd.*|init|sshd.*|dropbear|cron|atd|dbus.*|r?syslog.*|chronyd|ntpd|cups.*|avahi.*|rpc.*|dnsmasq|named|unbound"
    r"|exim\d?|master|sendmail.*|smbd|nmbd|snmpd|x?inetd|Xorg|Xvfb|containerd.*|docker.*|podman|conmon|crio|runc|k3s"
    r"|kubelet|kube-.*|snapd|tailscaled|.*[-_]exporter|.*[-_]agent|agent|telegraf|fluent.*|promtail|[a-z]+beat|salt-.*"
)
_SYSTEM_FOLDER = re.compile(r"/(usr/)?(s?bin|lib\w*|share)/|/snap/")
_EDITOR_FOLDER = re.compile(r"/\.(vscode|cursor)[\w-]*/|/JetBrains/")
# These hold whatever was started through them.
_SHARED_UNIT = re.compile(
    r"(user@.*|run-.*|ssh.*|crond?|anacron|atd|.*getty@.*|rc[-.]local|supervisord?|circus|runit.*|pm2.*|monit|tmux.*"
    r"|docker|containerd|podman.*|crio|k3s.*|kubelet|nomad|cloud-.*|.*[-_.](agent|runner).*|jenkins|gdm\d?)\.service"
)
_LISTENING = "0A"


class Program(Candidate):
    @cached_property
    def executable(self) -> str:
        return procfs.link(self.pid, "exe")

    @property
    def name(self) -> str:
        return self.executable.rpartition("/")[2]

    @property
    def is_python(self) -> bool:
        return bool(_PYTHON.fullmatch(self.name))

    @cached_property
    def arguments(self) -> list[str]:
        return process_titles.original_arguments(self.pid) if self.is_python else procfs.arguments(self.pid)

    @cached_property
    def title(self) -> str:
        """The process title that a Python program has set in place of its arguments, or empty."""
        is_plain = self.command == " ".join(self.arguments).strip() and (self.arguments[1:] or " " not in self.command)
        return self.command if self.is_python and not is_plain else ""

    @cached_property
    def runs(self) -> Command | None:
        if not self.is_python:
            return native_command(self.executable, self.arguments) if self.executable else None
        if self.title and not self.arguments[1:]:  # its memory is not ours to read
            return Command("Python", self.name)
        return python_command(self.arguments)

    @cached_property
    def unit(self) -> str:
        """Its systemd service, unless that is one for any program."""
        paths = sorted((path for path in self.cgroups if path.endswith((".service", ".scope"))), key=len)
        name = paths[-1].rpartition("/")[2] if paths else ""
        return name if name.endswith(".service") and not _SHARED_UNIT.fullmatch(name) else ""

    @property
    def is_wrapper(self) -> bool:
        return bool(_WRAPPERS.fullmatch(self.runs.name if self.runs else self.name))

    @property
    def is_perfsift(self) -> bool:
        return bool(self.runs and self.runs.name.partition(".")[0] == "perfsift")

    @cached_property
    def is_service(self) -> bool:
        if not (runs := self.runs) or self.is_wrapper or _TOOLS.fullmatch(runs.name) or self.is_perfsift:
            return False
        if _EDITOR_FOLDER.search(f"{self.executable} {runs.program}"):
            return False
        if self.is_python:
            return runs.is_server or not _SYSTEM_FOLDER.match(runs.program)
        is_packaged = bool(_SYSTEM_FOLDER.match(runs.program))
        return not _DAEMONS.fullmatch(self.name) and ((bool(self.unit) and not is_packaged) or self._listens())

    def _listens(self) -> bool:
        """Return whether it listens on a TCP port."""
        files = set()
        with suppress(OSError):
            files = {procfs.link(self.pid, f"fd/{entry.name}") for entry in Path(f"/proc/{self.pid}/fd").iterdir()}
        if not any(file.startswith("socket:") for file in files):
            return False
        rows = (
            line.split() for table in ("tcp", "tcp6") for line in procfs.read(self.pid, f"net/{table}").splitlines()
        )
        return any(row[3] == _LISTENING and f"socket:[{row[9]}]" in files for row in rows)


def running_programs() -> dict[int, Program]:
    """Return all processes by id, parents first, with this one and without kernel threads and zombies."""
    programs = sorted(
        map(Program, {*procfs.processes(), os.getpid()}), key=lambda program: (program.started, program.pid)
    )
    return {program.pid: program for program in programs if program.exists and program.command}
