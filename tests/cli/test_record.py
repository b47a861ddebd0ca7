import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from perfsift.profiler.procfs import is_running, link, processes
from perfsift.store import Store
from tests.needs import need_bpf, without_privileges

SERVICE = """\
import os, sys, time
class Größe:
    def serve(self):
        while time.process_time() < 1: pass
Größe().serve()
print(os.getpid(), flush=True)
"""
FOREVER = "while True: pass\n"
FRAME = "Größe.serve (serve.py)"
PERFSIFT = [sys.executable, "-m", "perfsift"]


@pytest.fixture
def serve(tmp_path):
    def write(ending=""):
        (tmp_path / "serve.py").write_text(SERVICE + ending, encoding="utf-8")
        return [sys.executable, str(tmp_path / "serve.py")]

    return write


@contextmanager
def running(argv, **keywords):
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True, **keywords) as process:
        try:
            yield process
        finally:
            process.terminate()


def folded(path="out.folded"):
    return Path(path).read_text(encoding="utf-8")


def test_the_only_service_gets_the_samples_and_the_commands_output_passes(perfsift, serve):
    Path("pipeline.yaml").write_text("services: {shop: {bin: 1s}}")
    status, out, err = perfsift("record", "--revision", "abc", "--", *serve("print('oh', file=sys.stderr)"))
    assert (status, out.strip().isdigit()) == (0, True)
    for words in ("oh\n", "sampling at 99 Hz with", "lost or incomplete samples:"):
        assert words in err
    assert sum(count for stack, count in Store(Path("store")).merged("shop").items() if FRAME in stack) > 30


def test_configured_roots_shorten_paths(perfsift, serve, tmp_path):
    Path("pipeline.yaml").write_text(f"services: {{shop: {{roots: ['{tmp_path.parent}']}}}}")
    assert perfsift("record", "--output", "out.folded", "--", *serve()).status == 0
    assert f"Größe.serve ({tmp_path.name}/serve.py)" in folded()
    assert not Path("store").exists()


@pytest.mark.parametrize(("ending", "status"), [("sys.exit(9)", 9), ("os.kill(os.getpid(), 9)", 137)])
def test_a_failed_command_fails_the_recording_and_keeps_its_samples(perfsift, serve, ending, status):
    outcome = perfsift("record", "--output", "out.folded", "--", *serve(ending))
    assert (outcome.status, "its samples are kept" in outcome.err) == (status, True)
    assert FRAME in folded()


def test_the_duration_ends_a_program_that_ignores_sigterm(perfsift):
    need_bpf()
    words = ["--output", "out.folded", "--rate", 499, "--duration", "1500ms"]
    status, out, _ = perfsift("record", *words, "--", "sh", "-c", "trap '' TERM; echo $$; while :; do :; done")
    assert (status, is_running(int(out))) == (0, False)
    samples = sum(int(line.split()[-1]) for line in folded().splitlines())
    assert 0 < samples < 4 * 499  # none from the three seconds before it is killed


def test_of_300_threads_only_the_busy_one_counts(perfsift):
    need_bpf()
    source = """if True:
        import threading, time
        for _ in range(300): threading.Thread(target=time.sleep, args=[999], daemon=True).start()
        def loop():
            end = time.thread_time() + 1
            while time.thread_time() < end: sum(range(999))
        loop()
    """
    status, _, err = perfsift("record", "--output", "out.folded", "--", sys.executable, "-c", source)
    assert status == 0, err
    counts = {line: int(line.split()[-1]) for line in folded().splitlines()}
    assert sum(count for line, count in counts.items() if "loop (<string>)" in line) > 0.5 * sum(counts.values())


def test_a_daemon_that_the_command_left_is_ended(perfsift):
    status, out, err = perfsift("record", "--output", "out.folded", "--", "sh", "-c", "setsid sleep 60 & echo $!")
    assert (status, Path(f"/proc/{int(out)}").exists()) == (0, False)
    assert "left running" in err


@pytest.mark.parametrize(
    ("sampler", "number"), [("auto", signal.SIGINT), ("auto", signal.SIGTERM), ("py-spy", signal.SIGINT)]
)
def test_a_signal_stores_what_there_is_and_ends_the_command(serve, tmp_path, sampler, number):
    argv = [*PERFSIFT, "record", "--service", "shop", "--sampler", sampler, "--", *serve(FOREVER)]
    with running(argv, cwd=tmp_path, start_new_session=True) as recorder:
        pid = int(recorder.stdout.readline())
        (os.killpg if number == signal.SIGINT else os.kill)(recorder.pid, number)  # Ctrl-C goes to the whole group
        assert recorder.wait(120) == 128 + number
    assert not is_running(pid)
    assert [other for other in processes() if link(other, "cwd") == str(tmp_path)] == []  # as py-spy's would be
    assert any(FRAME in stack for stack in Store(tmp_path / "store").merged("shop"))


def test_a_watched_process_is_left_running(perfsift, serve):
    with running(serve(FOREVER)) as service:
        service.stdout.readline()
        assert perfsift("record", "--output", "out.folded", "--duration", "700ms", "--pid", service.pid).status == 0
        assert service.poll() is None
    assert "<module> (serve.py)" in folded()


def test_without_the_privilege_it_says_so_and_samples_with_py_spy(serve, tmp_path, tool):
    record = [*without_privileges(tool), *PERFSIFT, "record", "--output", "out.folded"]
    keywords = {"cwd": tmp_path, "capture_output": True, "text": True, "env": {"PATH": os.defpath}}
    done = subprocess.run([*record, "--", *serve()], check=True, **keywords)
    assert "with py-spy: this user lacks the privilege" in done.stderr
    assert f"<module> (serve.py);{FRAME} " in folded(tmp_path / "out.folded")
    refused = subprocess.run([*record, "--sampler", "libbpf", "--", "true"], **keywords)
    assert (refused.returncode, refused.stderr.count("\n"), "CAP_BPF" in refused.stderr) == (6, 1, True)
    assert FRAME in folded(tmp_path / "out.folded")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--output o", 4, "nothing to record"),
        ("--output o --pid 99999999 -- touch ran", 4, "both a process and a command"),
        ("-- touch ran", 4, "no service is configured"),
        ("--config two.yaml -- touch ran", 4, "the services a, b are configured"),
        ("--output nowhere/o -- touch ran", 4, "nowhere/o: cannot write it"),
        ("--output . -- touch ran", 4, "cannot write it"),
        ("--config two.yaml --service a -- touch ran", 7, "cannot write"),
        ("--output o --sampler py-spy -- ./missing", 4, "./missing: cannot start it"),
        ("--output o --sampler py-spy --pid 99999999", 4, "no such process"),
        ("--output o --rate 0 -- touch ran", 2, "is not a rate"),
        ("--output o --duration 5 -- touch ran", 2, "is not a duration"),
        ("--output o --duration 0s -- touch ran", 2, "must be above 0"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(perfsift, words, status, message):
    Path("two.yaml").write_text("store: two.yaml/store\nservices: {a: {}, b: {}}")
    outcome = perfsift("record", *words.split())
    assert (outcome.status, message in outcome.err) == (status, True), outcome.err
    assert [path.name for path in Path().iterdir()] == ["two.yaml"]
