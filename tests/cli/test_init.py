import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import jsonschema
import pytest
import yaml

from perfsift.config.agent import ProcessRule
from perfsift.config.file import load_config
from perfsift.profiler.agent.discovery import Candidate
from perfsift.profiler.agent.revisions import running_revision
from perfsift.profiler.discovery.commands import python_command
from perfsift.profiler.discovery.programs import Program
from tests.daemons import ROOT, eventually
from tests.profiler.agent.conftest import mark, spawn
from tests.profiler.agent.test_running import cgroups

__all__ = ["cgroups", "mark", "spawn"]

PUBLISHED = Path(__file__).parents[2] / "docs/pipeline.schema.json"


def test_it_writes_settings_that_load_and_overwrites_nothing(perfsift, tmp_path):
    name = "größe: #1 'no'"
    assert perfsift("init", "--service", name, "--repo", tmp_path / "my repo").status == 0
    assert load_config().services[name].repo == tmp_path / "my repo"
    written = Path("pipeline.yaml").read_text()
    assert (perfsift("init").status, Path("pipeline.yaml").read_text()) == (5, written)


@pytest.mark.parametrize(
    ("given", "url", "subdirectory"),
    [
        ("git@git.example:acme/shop.git", "git@git.example:acme/shop.git", ""),
        ("ssh://git@git.example:2222/shop.git", "ssh://git@git.example:2222/shop.git", ""),
        ("https://me:hunter2@git.example/all.git#subdirectory=shop", "https://git.example/all.git", "shop"),
        ("https://hunter2@git.example/shop.git", "https://git.example/shop.git", ""),
    ],
)
def test_a_url_is_written_as_the_repository_without_its_secret(perfsift, given, url, subdirectory):
    status, out, _ = perfsift("init", "--service", "shop", "--repo", given)
    repo = load_config().services["shop"].repo
    assert (status, repo.url, repo.subdirectory) == (0, url, subdirectory)
    assert ("hunter2" in out + Path("pipeline.yaml").read_text(), "credentials" in out) == (False, "hunter2" in given)


def test_the_published_schema_is_current(perfsift):
    assert perfsift("init", "--schema").out == PUBLISHED.read_text(), f"perfsift init --schema > {PUBLISHED}"


def test_the_schema_admits_every_example_and_refuses_a_wrong_key(perfsift):
    perfsift("init")
    text, schema = Path("pipeline.yaml").read_text(), json.loads(Path("pipeline.schema.json").read_text())
    for example in (text, text.replace("#~ ", "")):
        jsonschema.validate(yaml.safe_load(example), schema)
    with pytest.raises(jsonschema.ValidationError, match="treshold"):
        jsonschema.validate({"services": {"shop": {"scans": [{"name": "a", "treshold": "1%"}]}}}, schema)


APP = "def app(environ, start_response): ...\nasync def asgi(scope, receive, send): ...\n"
SCRIPT = "import time\ntime.sleep(600)\n"
SECRET = "hunter2"


def checkout(folder, files):
    """Its commit."""
    folder.mkdir(parents=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    git = ["git", "-C", folder, "-c", "user.name=Test", "-c", "user.email=test@example.com"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "one"]):
        subprocess.run([*git, *words], check=True)
    return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()


@pytest.fixture
def run(spawn):
    def until_it_shows(shown, folder, command, **env):
        """The id of a process that has come to show this in its command line."""
        pid = spawn(f"env -C {shlex.quote(str(folder))} {command}", **env).pid
        eventually(lambda: shown in (one := Candidate(pid)).command and not one.command.startswith(("env", "/bin/sh")))
        return pid

    return until_it_shows


@pytest.fixture
def gunicorn(run):
    def serve(folder, application, options="", **env):
        command = f"{sys.executable} -m gunicorn --bind 127.0.0.1:0 {options} {application}"
        return run("gunicorn: master", folder, command, HOME=str(folder), **env)  # for its control socket

    return serve


def service_of(pid):
    """The name and the settings of the one service that has a rule for it."""
    [found] = [one for one in load_config().services.items() if any(map(Candidate(pid).matches, one[1].processes))]
    return found


def test_gunicorn_with_its_title_variable_and_checkout(perfsift, tmp_path, gunicorn, run, mark):
    commit = checkout(tmp_path / "code", {f"{mark}.py": APP, "idle.py": SCRIPT})
    env = {"GIT_COMMIT": commit, "GIT_COMMIT_TOKEN": "abcdef123", "PASSWORD": SECRET}
    master = gunicorn(tmp_path / "code", f"{mark}:app", f"--env KEY={SECRET}", **env)
    viewer = run("tail", tmp_path, f"bash -c 'tail -f /dev/null; : gunicorn {mark}:app'")
    status, out, _ = perfsift("init")
    name, service = service_of(master)
    assert (status, name, service.repo, service.revision.env) == (0, mark, tmp_path / "code", "GIT_COMMIT")
    assert list(load_config().services) == [mark]
    assert not any(map(Candidate(viewer).matches, service.processes))
    written = Path("pipeline.yaml").read_text()
    assert (f"REVIEW: found as process {master}" in written, commit[:12] in out) == (True, True)
    assert SECRET not in written + out
    assert service_of(gunicorn(tmp_path / "code", f"{mark}:app", "--workers 2"))[0] == mark


def test_a_script_in_a_release_folder_is_found_in_the_next_one(perfsift, tmp_path, run, mark):
    commit = checkout(tmp_path / "source", {"main.py": SCRIPT})
    top = tmp_path / mark
    subprocess.run(["git", "clone", "-q", "--bare", tmp_path / "source", top / "repo"], check=True)

    def release(name, revision):
        (folder := top / "releases" / name).mkdir(parents=True)
        (folder / "main.py").write_text(SCRIPT)
        (folder / "REVISION").write_text(revision)
        return run("main.py", folder, f"{sys.executable} -u {folder}/main.py --password {SECRET}")

    release("20260101", commit)
    assert perfsift("init").status == 0
    name, service = service_of(later := release("20260202", "v2"))
    assert (name, service.repo, service.roots) == (mark, top / "repo", (f"{top}/releases/*",))
    assert running_revision(later, service.revision, time.time()) == "v2"
    assert SECRET not in Path("pipeline.yaml").read_text()


def test_two_applications_with_one_name_are_told_apart(perfsift, tmp_path, gunicorn):
    names = ["ads", "größe: #1 \n[x]\N{NO-BREAK SPACE}'\""]
    for name in names:
        checkout(tmp_path / name, {"app.py": APP})
    masters = [gunicorn(tmp_path / name, "app:app") for name in names]
    assert perfsift("init").status == 0
    assert [service_of(pid)[1].repo for pid in masters] == [tmp_path / name for name in names]
    assert service_of(masters[0])[0] == "ads"


def test_uvicorn_django_and_a_native_server(perfsift, tmp_path, run, tool, mark):
    checkout(tmp_path / "search", {f"{mark}.py": APP})
    checkout(tmp_path / "site", {"manage.py": SCRIPT})
    native = shutil.copy(tool("servers/bin/prometheus"), tmp_path / "metrics-1.2.3")
    uvicorn = f"{sys.executable} -m uvicorn --app-dir {tmp_path}/search --port 0 --lifespan off {mark}:asgi"
    pids = [
        run("uvicorn", "/", uvicorn),
        run("manage.py", tmp_path / "site", f"{sys.executable} manage.py rqworker"),
        run("metrics", tmp_path, f"{native} --config.file=/dev/null --web.listen-address=127.0.0.1:0"),
    ]
    run("manage.py", tmp_path / "site", f"{sys.executable} manage.py shell")
    eventually(lambda: Program(pids[2]).is_service)  # once it listens
    assert perfsift("init").status == 0
    assert [service_of(pid)[0] for pid in pids] == list(load_config().services) == [mark, "site-rqworker", "metrics"]
    assert service_of(pids[0])[1].repo == tmp_path / "search"
    assert service_of(pids[2])[1].processes[0].executable.endswith("/metrics-*")


def test_a_unit_is_the_rule_unless_it_holds_others(perfsift, tmp_path, cgroups, run, mark):
    checkout(tmp_path / "code", {"one.py": SCRIPT, "other.py": SCRIPT})

    def in_the_unit(script):
        command = f"sh -c 'echo $$ > {cgroups[0]}/cgroup.procs; exec {sys.executable} -u {script}'"
        pid = run(script, tmp_path / "code", command)
        eventually(lambda: Program(pid).is_python)
        return pid

    first = in_the_unit("one.py")
    perfsift("init")
    name, service = service_of(first)
    assert (name, service.processes) == (mark, (ProcessRule(unit=f"{mark}@*.service"),))
    Path("pipeline.yaml").unlink()
    second = in_the_unit("other.py")
    perfsift("init")
    assert [service_of(pid)[0] for pid in (first, second)] == ["one", "other"]


@pytest.fixture
def elsewhere(tmp_path_factory, run, mark):
    """A service whose code is not in the test's folder."""
    folder = tmp_path_factory.mktemp("elsewhere") / "code"
    checkout(folder, {f"{mark}.py": SCRIPT})
    return run(mark, folder, f"{sys.executable} {mark}.py"), folder


def test_a_service_from_elsewhere_is_commented_out_until_it_is_asked_for(perfsift, elsewhere, mark):
    (pid, folder), path = elsewhere, Path("pipeline.yaml")
    assert f"Commented out: {mark}" in perfsift("init").out
    assert load_config().services == {}
    path.write_text(path.read_text().replace("#? ", ""))
    assert service_of(pid)[0] == mark
    for words, name in (
        (["--pid", pid], mark),
        (["--service", mark], mark),
        (["--service", "shop", "--repo", folder], "shop"),
    ):
        path.unlink()
        perfsift("init", *words)
        assert (list(load_config().services), service_of(pid)[1].repo) == ([name], folder)
    path.unlink()
    perfsift("init", "--yes")
    assert service_of(pid)[0] == mark


@pytest.mark.parametrize("agrees", [True, False])
def test_on_a_terminal_it_asks(tmp_path, monkeypatch, elsewhere, mark, agrees):
    monkeypatch.chdir(tmp_path)
    ours, theirs = pty.openpty()
    argv, env = [sys.executable, "-m", "perfsift", "init"], os.environ | {"PYTHONPATH": str(ROOT)}
    with subprocess.Popen(argv, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as init:
        os.close(theirs)
        said = b""
        with suppress(OSError):  # it has ended
            while True:
                said += os.read(ours, 4096)
                if said.lower().endswith((b"[y/n] ", b"]: ")):
                    is_ours = f"{mark}, found".encode() in said and agrees
                    os.write(ours, b"no: #1\n" if said.endswith(b"]: ") else b"y\n" if is_ours else b"n\n")
                    said = b""
        os.close(ours)
    assert (init.returncode, list(load_config().services)) == (0, ["no: #1"] * agrees)
    assert (f'#? "{mark}"' in Path("pipeline.yaml").read_text()) != agrees


def test_a_process_that_is_not_there(perfsift):
    assert (perfsift("init", "--pid", 2**30).status, Path("pipeline.yaml").exists()) == (4, False)


@pytest.mark.parametrize(
    ("line", "marks"),
    [
        (
            "python /v/bin/celery -b amqp://u:hunter2@h -A shop.tasks worker -Q a",
            ("celery", "-A shop.tasks ", "worker"),
        ),
        ("python -m celery beat --app=shop", ("celery", "beat ", "--app=shop")),
        ("python -m celery -A shop inspect", None),
        ("python /v/bin/gunicorn -k a.Worker --name hunter2 shop:make('hunter2')", ("gunicorn", "[ []shop:make")),
        ("python -X dev -um shop.jobs hunter2", ("-*m*shop.jobs",)),
        ("python -c hunter2", None),
        ("python", None),
    ],
)
def test_the_telling_words_of_a_command(line, marks):
    command = python_command(line.split())
    assert (command and command.marks) == marks
