import gc
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from perfsift.core.errors import InputError
from perfsift.core.frames import UNKNOWN, is_python
from perfsift.profiler.recorder import Recorder

ON_DEMAND = """
    def serve(): repeat(0.3)
    print("ready", flush=True)
    while sys.stdin.readline():
        serve()
        print("done", flush=True)
"""
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}


def ask(process):
    print(file=process.stdin, flush=True)
    assert process.stdout.readline() == "done\n"


def samples_of(profile, frame):
    return sum(count for stack, count in profile.merged().items() if frame in stack)


def test_each_take_has_the_samples_since_the_last_at_their_own_seconds(recorder, script):
    origins = set()
    for revision in ("one", "two"):
        with recorder.launch([sys.executable, script(ON_DEMAND, f"{revision}.py")], **PIPES) as process:
            process.stdout.readline()
            recorder.take()
            start = int(time.time())
            for _ in range(4):
                ask(process)
            profile = recorder.take(revision)
        assert samples_of(profile, f"serve ({revision}.py)") > 0.7 * max(profile.samples, 1.2 * recorder.rate)
        assert start - 1 <= profile.times.min() < profile.times.max() <= time.time()
        assert (profile.revision, profile.labels) == (revision, {"host": os.uname().nodename})
        assert profile.period_ns == round(1e9 / recorder.rate)
        origins.add(profile.origin)
    assert len(origins) == 2


def test_only_the_watched_process_and_its_children_are_sampled(recorder, script):
    parent = ["sh", "-c", '"$@"; true', "sh", sys.executable, script(ON_DEMAND, "watched.py")]
    with (
        subprocess.Popen(parent, **PIPES) as watched,
        subprocess.Popen([sys.executable, script(ON_DEMAND, "other.py")], **PIPES) as other,
    ):
        watched.stdout.readline()
        other.stdout.readline()
        recorder.watch(watched.pid)
        ask(other)
        ask(watched)
        profile = recorder.take()
    assert samples_of(profile, "serve (watched.py)") > 0.1 * recorder.rate
    assert samples_of(profile, "serve (other.py)") == 0


def test_both_samplers_give_the_same_python_frames(recorder, record, script, python):
    script("class Basket:\n    def __init__(self):\n        for _ in range(99999): pass", "app/orders.py")
    script("", "app/__init__.py")
    source = """
        import threading
        from app.orders import Basket
        def nap(): time.sleep(99)
        threading.Thread(target=nap, daemon=True).start()
        repeat(0.6, Basket)
    """
    stacks = record(recorder, python, script(source))
    frames = {tuple(frame for frame in stack if ".py)" in frame) for stack in stacks.holding("Basket.__init__")}
    assert frames == {("<module> (main.py)", "repeat (main.py)", "Basket.__init__ (app/orders.py)")}
    assert stacks.count("nap") < 0.1 * stacks.count("repeat")


def test_forks_and_execs_are_followed(recorder, record, script, python):
    source = """
        import os
        def forked(): repeat(0.4)
        def replaced(): repeat(0.4)
        if sys.argv[1:]:
            replaced()
        elif os.fork():
            os.wait()
            os.execv(sys.executable, [sys.executable, __file__, "again"])
        else:
            forked()
    """
    stacks = record(recorder, "sh", "-c", 'exec "$@"', "sh", python, script(source))
    assert stacks.paths_to("forked") == {"<module>;forked"}
    assert stacks.paths_to("replaced") == {"<module>;replaced"}


def test_short_processes_are_named_and_then_forgotten(ebpf, record, script):
    source = """
        import os
        def brief(): repeat(0.001)
        repeat(0.1)
        for _ in range(500):
            if not os.fork():
                brief()
                os._exit(0)
            os.wait()
    """
    stacks = record(ebpf, sys.executable, script(source))
    assert stacks.count("brief") == pytest.approx(0.5 * ebpf.rate, rel=0.35)  # though none lived for a whole period
    assert stacks.paths_to("brief") == {"<module>;brief"}
    assert not ebpf._sampler._builder.processes


@pytest.mark.long
def test_memory_levels_off_while_5000_programs_come_and_go(ebpf):
    def blocks_after(programs):
        loop = ["sh", "-c", f'for n in $(seq {programs}); do "$@"; done', "sh"]
        ebpf.launch([*loop, sys.executable, "-ISc", "sum(range(99999))"]).wait()
        assert ebpf.take().samples > programs
        gc.collect()
        return sys.getallocatedblocks()

    first, second = blocks_after(4000), blocks_after(1000)
    assert second - first < 10_000  # a process that is remembered takes a hundred
    assert not ebpf.watched()
    assert not ebpf._sampler._builder.processes


def test_a_program_that_may_not_be_read_is_listed_with_the_remedy(ebpf, cc, tmp_path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    program = cc("#include <time.h>\nint main(void) { while (clock() < CLOCKS_PER_SEC / 5); }", "secret")
    os.chown(program, 65534, 65534)
    program.chmod(0o711)
    less = ["setpriv", "--bounding-set=-dac_override,-dac_read_search", sys.executable, "-m", "perfsift"]
    words = ["record", "--sampler", ebpf.sampler, "--output", tmp_path / "out", "--", program]
    said = subprocess.run([*less, *words], capture_output=True, text=True, check=True).stderr
    assert f"{program} is unsupported" in said
    assert "CAP_DAC_READ_SEARCH" in said


@pytest.mark.usefixtures("every_version")
def test_short_programs_are_whole_though_they_end_before_a_sample_is_read(ebpf, script, python, tmp_path):
    script("def brief(): repeat(0.03, lambda: sorted(range(999), key=abs))", "app/jobs/tasks.py")
    script("sys.path.append('jobs')\nimport tasks\ntasks.brief()", "app/main.py")
    loop = 'cd app; for n in 1 2 3 4 5 6 7 8 9 10; do "$@"; done'
    before = ebpf.losses().get("interpreter_not_ready")
    with ebpf._sampler._lock:  # as on a machine so busy that the reader never gets a turn
        ebpf.launch(["sh", "-c", loop, "sh", python, "-S", "main.py"], cwd=tmp_path).wait()
    stacks = ebpf.take().merged()
    brief = {stack: count for stack, count in stacks.items() if "brief (jobs/tasks.py)" in stack}
    assert sum(brief.values()) > 0.8 * 0.3 * ebpf.rate
    assert {stack[0] for stack in brief} == {"<module> (main.py)"}
    assert any(not is_python(stack[-1]) and stack[-1] != UNKNOWN for stack in brief)
    assert ebpf.losses().get("interpreter_not_ready") == before


@pytest.mark.parametrize("who", ["workload", "both"])
def test_a_child_pid_namespace(ebpf, record, script, who):
    unshare = ["unshare", "--pid", "--fork", "--mount-proc"]
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a PID namespace")
    program = script("def inside(): repeat(0.3)\ninside()")
    if who == "workload":
        assert record(ebpf, *unshare, sys.executable, program).paths_to("inside") == {"<module>;inside"}
        return
    output = program.with_suffix(".folded")
    command = [sys.executable, "-m", "perfsift", "record", "--sampler", ebpf.sampler, "--output", output, "--"]
    subprocess.run([*unshare, *command, sys.executable, program], check=True)
    assert "<module> (main.py);inside (main.py)" in output.read_text()
    refused = subprocess.run([*unshare[:-1], *command, "true"], capture_output=True, text=True)
    assert (refused.returncode, "PID namespace" in refused.stderr) == (6, True)


def test_closing_gives_back_every_descriptor_and_keeps_the_samples(ebpf, script):
    before = len(list(Path("/proc/self/fd").iterdir()))
    with Recorder(499, ebpf.sampler) as recorder:
        recorder.launch([sys.executable, script("repeat(0.3)")]).wait()
    assert len(list(Path("/proc/self/fd").iterdir())) == before
    assert samples_of(recorder.take(), "repeat (main.py)") > 0


def test_what_cannot_be_sampled_is_refused(recorder):
    with pytest.raises(InputError, match="no-such-program: cannot start it"):
        recorder.launch(["./no-such-program"])
    with pytest.raises(InputError, match="no such process"):
        recorder.watch(2**22 + 1)


def test_the_recorder_loads_no_heavy_library_and_not_the_systems_packages(ebpf):
    source = """if True:
        import sys
        before = list(sys.path)
        import perfsift.profiler.recording as recording
        recording.Recorder(sampler=sys.argv[1]).close()
        print(sorted({"ray", "scipy", "sklearn"} & set(sys.modules)), sys.path == before)
    """
    assert subprocess.check_output([sys.executable, "-c", source, ebpf.sampler], text=True) == "[] True\n"


def test_services_keep_their_own_tags_and_roots(recorder, script, tmp_path):
    through_a_shell = ["sh", "-c", '"$@"; true', "sh", sys.executable]
    with (
        subprocess.Popen([*through_a_shell, script(ON_DEMAND, "shop/main.py")], **PIPES) as shop,
        subprocess.Popen([sys.executable, script(ON_DEMAND, "mail/main.py")], **PIPES) as mail,
    ):
        for process in (shop, mail):
            process.stdout.readline()
        recorder.watch(shop.pid, "shop", [str(tmp_path)])
        recorder.watch(mail.pid, "post")
        recorder.watch(mail.pid, "mail")
        assert sorted(recorder.watched().values()) == ["mail", "shop", "shop"]
        ask(shop)
        ask(mail)
        recorder.unwatch(mail.pid)
        assert mail.pid not in recorder.watched()
        taken = recorder.take_by_tag()
        ask(mail)
        assert "mail" not in recorder.take_by_tag()
    served = {tag: {frame for stack in taken[tag].stacks for frame in stack if "serve (" in frame} for tag in taken}
    assert served == {"shop": {"serve (shop/main.py)"}, "mail": {"serve (main.py)"}}
    assert recorder.watched() == {}


def test_a_label_stands_without_a_file(recorder, record, script):
    source = """
        def through(job): job()
        names = {"co_name": "[endpoint=/cart]", "co_qualname": "[endpoint=/cart]", "co_filename": "<perfsift>"}
        through.__code__ = through.__code__.replace(**names)
        def serve(): repeat(0.5)
        through(serve)
    """
    stacks = record(recorder, sys.executable, script(source))
    assert stacks.paths_to("serve") == {"<module>;[endpoint=/cart];serve"}


def test_files_are_found_in_the_mount_namespace_of_their_process(recorder, record, script, tmp_path):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("cannot make a mount namespace")
    script("", "image/shop/__init__.py")
    script("class Cart:\n    def total(self): repeat(1.5)\nCart().total()", "image/shop/cart.py")
    (tmp_path / "app").mkdir()
    inside = 'mount --bind image app && exec "$0" "$PWD/app/shop/cart.py"'
    stacks = record(recorder, "unshare", "--mount", "sh", "-c", inside, sys.executable, cwd=tmp_path)
    assert {stack[1] for stack in stacks.holding("Cart.total")} == {"Cart.total (shop/cart.py)"}
