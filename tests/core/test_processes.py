import os
import signal
import subprocess
import sys
from subprocess import PIPE, TimeoutExpired

import pytest

from perfsift.core.processes import Child, run
from perfsift.profiler import procfs


def test_input_and_outputs_may_be_larger_than_a_pipe():
    data = os.urandom(1 << 20)
    done = run(["sh", "-c", "cat; echo failed >&2; exit 3"], input=data)
    assert (done.returncode, done.stdout == data, done.stderr) == (3, True, b"failed\n")
    assert run(["true"], input=data).returncode == 0


@pytest.mark.parametrize("limit", ["timeout", "idle_timeout"])
@pytest.mark.parametrize("script", ["sleep 600 & wait", "exec >&- 2>&-; sleep 600"])
def test_a_time_limit_ends_the_whole_group(limit, script):
    before = set(procfs.children(os.getpid()))
    reader, writer = os.pipe()
    with pytest.raises(TimeoutExpired):
        run(["sh", "-c", script], own="session", end_with_parent=True, pass_fds=[writer], **{limit: 0.1})
    os.close(writer)
    with os.fdopen(reader, "rb") as held_by_the_group:
        assert held_by_the_group.read() == b""
    assert set(procfs.children(os.getpid())) <= before


def test_a_daemon_that_keeps_the_pipes_is_neither_awaited_nor_killed():
    daemon = int(run(["sh", "-c", "sleep 600 & echo $!"], own="session", end_with_parent=True).stdout)
    assert procfs.is_running(daemon)
    os.kill(daemon, signal.SIGKILL)


def test_a_group_ends_with_a_parent_that_is_killed():
    code = "from perfsift.core.processes import Child\n"
    code += "child = Child(['sh', '-c', 'sleep 600 & wait'], 'session', True); print(flush=True); child.wait()"
    with subprocess.Popen([sys.executable, "-c", code], stdout=PIPE) as parent:
        assert parent.stdout.readline() == b"\n"
        parent.kill()
        assert parent.communicate(timeout=60)[0] == b""  # the pipe closes when the last of the group has gone


def test_a_command_that_cannot_start_leaves_no_watchdog():
    before = set(procfs.children(os.getpid()))
    with pytest.raises(FileNotFoundError):
        Child(["/no/such/program"], "session", end_with_parent=True)
    assert set(procfs.children(os.getpid())) <= before
