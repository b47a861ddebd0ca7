import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import setproctitle

from perfsift.config import Service
from perfsift.config.agent import RevisionSource
from perfsift.profiler import process_titles, procfs
from perfsift.profiler.agent.discovery import Discovery
from perfsift.profiler.agent.revisions import running_revision
from perfsift.profiler.paths import view_of
from perfsift.profiler.recorder import Recorder
from tests.daemons import eventually


@pytest.fixture
def revision(spawn):
    def of_a_process(source=None, started=None, folder=".", through="", **env):
        process = spawn(f"{through} env -C {folder} sleep 60", **env)
        eventually(lambda: procfs.arguments(process.pid)[:1] == ["sleep"])
        return running_revision(process.pid, RevisionSource(**source or {}), started or time.time() + 1)

    return of_a_process


@pytest.fixture
def git(tmp_path):
    def run(command, time=1_700_000_000):
        env = {"PATH": os.environ["PATH"], "GIT_COMMITTER_DATE": f"{time} +0000"}
        words = ["git", "-c", "user.name=Test", "-c", "user.email=test@example.com", *command.split()]
        return subprocess.check_output(words, cwd=tmp_path, env=env, text=True).strip()

    run("init -q")
    run("commit -q --allow-empty -m one")
    return run


def test_the_variable_comes_first_then_the_file_then_git(tmp_path, revision, git):
    source = {"env": "RELEASE", "file": "REVISION"}
    assert revision(source) == git("rev-parse HEAD")
    (tmp_path / "REVISION").write_text("from-file")
    assert revision(source) == "from-file"
    assert revision(source, RELEASE="from-env") == "from-env"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it(tmp_path, revision, encoding):
    (tmp_path / "REVISION").write_text("\r\n v1.2.3 \r\nbuilt on Monday\r\n", encoding)
    assert revision({"file": "REVISION"}) == "v1.2.3"


def test_a_checkout_that_moved_on_under_the_process(revision, git):
    first = git("rev-parse HEAD")
    git("commit -q --allow-empty -m two", 1_700_000_100)
    assert revision(started=1_700_000_050) == first
    git("pack-refs --all")
    assert revision(started=1_700_000_150) == git("rev-parse HEAD")
    git(f"worktree add -q -b old tree {first}")
    assert revision(folder="tree") == first


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("logs/HEAD", f"{'a' * 40} {'b' * 40} A <a@example.com> {'9' * 5000} +0000"),
        ("HEAD", "ref: " + "a/" * 2_000_000),
        ("HEAD", "ref: \0("),
        ("commondir", "a/" * 2_000_000),
    ],
    ids=range(4),
)
def test_a_damaged_checkout_gives_its_commit_or_none(tmp_path, revision, git, name, text):
    commit = git("rev-parse HEAD")
    (tmp_path / ".git" / name).write_text(text)
    assert revision() == (commit if name == "logs/HEAD" else None)


def test_files_that_are_no_revision_or_not_the_processs_to_read(tmp_path, revision, tool):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    (tmp_path / "prose").write_text("not a revision")
    assert [revision({"file": name}) for name in ("pipe", "loop", "prose", "missing")] == [None] * 4
    if os.geteuid():
        pytest.skip("only root can run processes as other users")
    (tmp_path / "REVISION").write_text("r1")
    user = f"{tool('setpriv')} --reuid=60002 --regid=60002 --clear-groups --inh-caps=+dac_read_search"
    user += " --ambient-caps=+dac_read_search"  # to reach the test's folder
    assert revision({"file": "REVISION"}, through=user) == "r1"
    (tmp_path / "REVISION").chmod(0o600)
    assert revision({"file": "REVISION"}, through=user) is None


# It sets its title, and so does its forked worker, which is busy for a tenth of the time.
TITLED = """\
import os, sys, time, setproctitle

def serve():
    while True:
        sum(range(100_000))
        time.sleep(0.02)

setproctitle.setproctitle(f"{sys.argv[1]}: master" + " of many" * int(sys.argv[2]))
if os.fork():
    time.sleep(600)
setproctitle.setproctitle(f"{sys.argv[1]}: worker")
serve()
"""
ARGUMENTS = ["", "größe", "--name=a b"]


@pytest.fixture
def titled(tmp_path, spawn, mark):
    def master_and_worker(name="shop", padding=0, through="", **env):
        (tmp_path / "app").mkdir(exist_ok=True)
        (tmp_path / "app/main.py").write_text(TITLED)
        command = f"{sys.executable} {tmp_path}/app/main.py {mark}-{name} {padding} '' größe '--name=a b'"
        top = spawn(f"{through} env -C / {command}", PYTHONPATH=str(Path(setproctitle.__file__).parents[1]), **env)

        def workers():
            return [pid for pid in procfs.family([top.pid]) if procfs.arguments(pid)[:1] == [f"{mark}-{name}: worker"]]

        [worker] = eventually(workers)
        assert "PATH=" not in procfs.read(worker, "environ")
        return procfs.parent(worker), worker

    return master_and_worker


@pytest.mark.parametrize("padding", [0, 40, 4000], ids=["short", "into the environment", "over all of it"])
def test_the_variable_survives_a_title(titled, padding):
    for pid in titled(padding=padding, RELEASE="r1", RELEASE_NOTES="none", LONG="x" * 5000):
        assert running_revision(pid, RevisionSource(env="RELEASE"), time.time()) == "r1"
        assert running_revision(pid, RevisionSource(env="MISSING"), time.time()) is None


def test_the_script_survives_a_title(tmp_path, titled, git):
    for pid in titled():
        assert process_titles.original_arguments(pid)[4:] == ARGUMENTS
        assert running_revision(pid, RevisionSource(), time.time() + 1) == git("rev-parse HEAD")
        assert view_of(pid).base_folders[0] == str(tmp_path / "app")


def test_the_agent_finds_titled_services_that_start_before_and_after_it(start, configure, titled, mark, away, spooled):
    """The last two are out of reach of an agent without the capabilities: another user's, and a container's."""
    if os.geteuid():
        pytest.skip("only root can run processes as other users")

    def as_user(number, capabilities):
        granted = f"-all,+dac_read_search{capabilities}"
        sets = " ".join(f"--{which}={granted}" for which in ("inh-caps", "ambient-caps", "bounding-set"))
        return f"setpriv --reuid={number} --regid={number} --clear-groups {sets}"

    names = ("before", "after", "foreign", "contained")
    rules = {name: [{"command": f"{mark}-{name}: *"}] for name in names}
    rules["workers"] = [{"command": f"{mark}-workers: worker"}]
    configure({name: {"processes": rule, "revision": {"env": "RELEASE"}} for name, rule in rules.items()}, away)
    titled("before", RELEASE="r-before")
    agent = start("agent", through=as_user(0, ",+bpf,+perfmon,+sys_ptrace").split())
    titled("after", RELEASE="r-after")
    titled("workers", RELEASE="r-workers")
    titled("foreign", through=as_user(60002, ""), RELEASE="r-foreign")
    titled("contained", through="unshare --pid --fork --mount-proc --kill-child", RELEASE="r-contained")

    def seen():
        return {(service, revision) for service, revision, _, stack in spooled() if "serve (main.py)" in stack}

    eventually(lambda: len(seen()) >= len(rules))
    agent.stop()
    assert seen() == {(name, f"r-{name}") for name in rules}


def test_a_sleeping_stranger_that_sets_a_title_and_its_child_with_another_revision(tmp_path, ebpf, spawn, mark):
    os.mkfifo(tmp_path / "go")
    (tmp_path / "late.py").write_text(f"""if True:
        import subprocess, setproctitle
        open("go").read()
        setproctitle.setproctitle("{mark} master")
        open("go").read()
        subprocess.run(["{mark} child", "600"], executable="sleep", env={{"RELEASE": "r2", "PATH": "/bin"}})
    """)
    command = f"sh -c '{sys.executable} late.py; true'"  # the agent passes over its own children
    spawn(command, RELEASE="r1", PYTHONPATH=str(Path(setproctitle.__file__).parents[1]))
    service = Service(processes=[{"command": f"{mark} *"}], revision={"env": "RELEASE"})
    with Recorder(1, "libbpf") as recorder:
        discovery = Discovery(recorder, {"shop": service})

        def revisions():
            discovery.poll()
            return sorted(tag.revision for tag in recorder.watched().values())

        with (tmp_path / "go").open("w"):
            assert revisions() == revisions() == []
        eventually(lambda: revisions() == ["r1"])
        (tmp_path / "go").write_text("")
        eventually(lambda: revisions() == ["r1", "r2"])
