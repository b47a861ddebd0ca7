"""A process chooses its name, its arguments and its files' names, and /proc shows them amid the kernel's own text."""

import mmap
import os
import subprocess
import sys
from pathlib import Path

from hypothesis import example, given, settings
from hypothesis import strategies as st

from perfsift.profiler import procfs
from perfsift.profiler.agent.discovery import Candidate
from perfsift.profiler.paths import view_of

fuzz = settings(derandomize=True, deadline=None, database=None, max_examples=60)
PIECES = [b"\n", b"\r", b"\x1c", b"\xc2\x85", b"\xff", b") ", b"(", b" ", b"Z", b"1", b"\\", b"Tgid:", b"NSpid:", b"-X"]
names = st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map(b"".join)


@fuzz
@given(names)
@example(b"\rTgid: x")
@example(b"\x1cNSpid: 7")
def test_a_process_of_any_name(name):
    def facts():
        asks = (procfs.is_running, procfs.started, procfs.parent, procfs.process_of, procfs.innermost_id)
        return [ask(os.getpid()) for ask in asks], Candidate(os.getpid()).program

    file = Path("/proc/self/comm")
    usual, expected = file.read_bytes().strip(), facts()
    try:
        file.write_bytes(name)
        assert facts() == expected
    finally:
        file.write_bytes(usual)


@settings(fuzz, max_examples=20)
@given(st.lists(names, max_size=3))
@example([b"x" * 5000])
def test_a_process_with_any_arguments(tmp_path_factory, words):
    folder, pipes = tmp_path_factory.getbasetemp(), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["sh", "-s", "--", *words], cwd=folder, **pipes) as process:
        os.write(process.stdin.fileno(), b"echo\n")
        process.stdout.readline()
        assert procfs.arguments(process.pid)[3:] == list(map(os.fsdecode, words))
        assert view_of(process.pid).base_folders == (str(folder),)


@fuzz
@given(names)
def test_a_mapped_file_of_any_name(tmp_path_factory, name):
    path = tmp_path_factory.getbasetemp() / os.fsdecode(b"lib" + name)
    path.write_bytes(b"\xc3")
    with path.open("rb") as file, mmap.mmap(file.fileno(), 1, prot=mmap.PROT_READ | mmap.PROT_EXEC):
        regions = procfs.regions(os.getpid())
    assert [one.path for one in regions if one.inode == path.stat().st_ino] == [str(path).replace("\n", "\\012")]
    assert os.path.realpath(sys.executable) in {one.path for one in regions}
