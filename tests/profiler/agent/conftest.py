import os
import shlex
import signal
import socket
import subprocess
import sys
import uuid
from collections import Counter
from contextlib import ExitStack, suppress

import pytest
import yaml

from perfsift.core.batches import read_batch
from tests.daemons import start
from tests.needs import need_bpf

__all__ = ["start"]

# It is busy for a tenth of the time, in a function with the name that it is given.
PROGRAM = """\
import os, sys, time

def work_as(name):
    exec(f"def {name}():\\n    for _ in range(100_000): pass", globals())
    while True:
        globals()[name]()
        time.sleep(0.02)

if sys.argv[1] == "parent":
    if not os.fork():
        work_as("forked")
    if not os.fork():
        os.execv(sys.executable, [sys.executable, "-S", __file__, "execed"])
work_as(sys.argv[1])
"""


@pytest.fixture(scope="session")
def ebpf():
    need_bpf()


@pytest.fixture
def mark():
    """A word that no other process of this machine has in it."""
    return f"m{uuid.uuid4().hex[:12]}"


@pytest.fixture
def work(tmp_path):
    """The shell command of a program that works in the function whose name follows it."""
    (tmp_path / "work.py").write_text(PROGRAM)
    return shlex.join([sys.executable, "-S", str(tmp_path / "work.py")])


@pytest.fixture
def spawn(tmp_path):
    def kill(process):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    with ExitStack() as stack:

        def run(command, **env):
            options = {"cwd": tmp_path, "env": {"PATH": os.environ["PATH"], **env}, "start_new_session": True}
            process = stack.enter_context(subprocess.Popen(f"exec {command}", shell=True, **options))
            stack.callback(kill, process)
            return process

        yield run


@pytest.fixture
def away():
    """A port that refuses connections, and that nobody else can take."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder


@pytest.fixture
def configure(tmp_path, ebpf):
    def write(services, server=None, **agent):
        agent = {"rate": 299, "interval": "1s", "metrics": "127.0.0.1:0"} | agent
        agent |= {"server": f"http://127.0.0.1:{server.getsockname()[1]}"} if server else {}
        settings = {"agent": agent, "services": services, "server": {"schedule": False}, "executor": "local"}
        (tmp_path / "pipeline.yaml").write_text(yaml.safe_dump(settings))

    return write


@pytest.fixture
def spooled(tmp_path):
    def read():
        """The samples in the spool, by service, revision, labels and stack."""
        counts = Counter()
        for path in (tmp_path / "spool").glob("[0-9]*.batch"):
            for service, profiles in read_batch(path.read_bytes(), str(path)).by_service().items():
                for one in profiles:
                    source = (service, one.revision, tuple(sorted(one.labels.items())))
                    counts.update({(*source, stack): count for stack, count in one.merged().items()})
        return counts

    return read
