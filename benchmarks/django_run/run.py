"""The agent, the server and its schedule on code that we did not write: Django, through twenty releases.

It runs under gunicorn from a git repository, with load and a mix of requests that both vary. Each slowdown must be
reported with its commit, and nothing else. With --harmless the slowdowns are left out, and nothing may be reported.
"""

import argparse
import http.client
import json
import math
import os
import random
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import django
from commits import COMMITS

from perfsift.core.git import Git
from perfsift.core.units import parse_time
from perfsift.sim.git import create_repository

RELEASE_SECONDS, LEAD_IN, LEAD_OUT = 12, 7, 4  # the last two in releases
PATHS = {"/books": 2, "/books/3": 4, "/search": 2, "/export": 2, "/check": 1}
SETTINGS = """\
agent: {{server: "http://127.0.0.1:{server}", rate: 499, interval: 2s, metrics: off}}
services:
  library:
    repo: repo
    bin: 1s
    processes: [{{command: "*gunicorn*{name}*"}}]
    scans:
      - {{name: steps, threshold: 0.3%, every: 30s, history: 5m, analysis: 45s, extended: 30s}}
"""


@contextmanager
def running(*argv, **keywords):
    with subprocess.Popen([sys.executable, *map(str, argv)], **keywords) as process:
        try:
            yield process
        finally:
            process.terminate()


def commit(repo, title):
    Git.isolated(repo).run("add", "--all")
    Git.isolated(repo).run(
        "-c", "user.name=Library team", "-c", "user.email=library@example.com", "commit", "--quiet", "-m", title
    )
    return Git.isolated(repo).run("rev-parse", "HEAD").strip()


def start_repository(repo):
    create_repository(repo)
    shutil.copytree(Path(django.__file__).parent, repo / "django")
    shutil.copytree(Path(__file__).with_name("site"), repo, dirs_exist_ok=True)
    (repo / ".gitignore").write_text("__pycache__/\n*.mo\n*.po\n")
    commit(repo, "Start the library")


def apply(repo, change):
    text = (repo / change.file).read_text()
    for old, new in change.edits.items():
        if old not in text:
            sys.exit(f"{change.title!r} does not fit Django {django.__version__}; install Django 5.2")
        text = text.replace(old, new)
    (repo / change.file).write_text(text)
    return commit(repo, change.title)


def load(port, seconds, dice):
    """Each path's popularity and the whole load swell and ebb, each with a period of its own."""
    end = time.time() + seconds
    while (now := time.time()) < end:
        weights = [usual * (1 + 0.5 * math.sin(now / (9 + 7 * n))) for n, usual in enumerate(PATHS.values())]
        connection = http.client.HTTPConnection("127.0.0.1", port)
        connection.request("GET", dice.choices(list(PATHS), weights)[0], headers={"Accept-Encoding": "gzip"})
        with connection.getresponse() as answer:
            if answer.read() is None or answer.status != 200:
                sys.exit(f"the library answered {answer.status}")
        time.sleep(min(time.time() - now, 0.01) * 0.3 * (1 + math.sin(now / 13)))


def report(folder):
    command = sys.executable, "-m", "perfsift", "report", "--all", "--format=json"
    return json.loads(subprocess.check_output(command, cwd=folder))


def release_all(folder, changes):
    """Each slowed subroutine's commit."""
    repo, name, dice, guilty = folder / "repo", f"library-{os.getpid()}", random.Random(1), {}
    start_repository(repo)
    with socket.create_server(("127.0.0.1", 0)) as free:
        server = free.getsockname()[1]
    (folder / "pipeline.yaml").write_text(SETTINGS.format(server=server, name=name))
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        stack.enter_context(running("-m", "perfsift", "serve", "--port", server, cwd=folder))
        stack.enter_context(running("-m", "perfsift", "agent", cwd=folder))
        gunicorn = "-m", "gunicorn", "--bind", f"fd://{listener.fileno()}", "--name", name, "--log-level", "warning"
        for number, change in enumerate([None, *changes]):
            if change:
                guilty[change.slows] = apply(repo, change)
                print(f"{number:2} {change.title}", file=sys.stderr)
            releases = LEAD_IN if number == 0 else LEAD_OUT if number == len(changes) else 1
            with running(*gunicorn, "library.wsgi", cwd=repo, pass_fds=[listener.fileno()]):
                load(listener.getsockname()[1], RELEASE_SECONDS * releases, dice)
        loaded_until = time.time()
        while all(parse_time(scan["as_of"]) < loaded_until - 30 for scan in report(folder)["scans"]):
            time.sleep(5)  # the server's scans may lag on a busy machine
    return {subroutine: id for subroutine, id in guilty.items() if subroutine}


def main(folder, harmless):
    if not (answers := folder / "guilty.json").exists():
        answers.write_text(
            json.dumps(release_all(folder, [commit for commit in COMMITS if not (harmless and commit.slows)]))
        )
    guilty = json.loads(answers.read_text())
    reports = report(folder)["regressions"]
    seen = [
        (regression["subroutine"], regression["causes"][0]["id"] if regression["causes"] else "")
        for regression in reports
    ]
    for regression, pair in zip(reports, seen, strict=True):
        verdict = "right" if pair in guilty.items() else "FALSE"
        print(
            f"{verdict}: {regression['subroutine']} {regression['before']:.2%} to {regression['after']:.2%}, "
            f"commit {pair[1][:10] or 'none'}"
        )
    for subroutine, _ in guilty.items() - set(seen):
        print(f"MISSED: {subroutine}")
    print(f"{len(reports)} reports for {len(guilty)} slowdowns")
    return int(sorted(seen) != sorted(guilty.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="a new one, or an earlier run's to grade again")
    parser.add_argument("--harmless", action="store_true")
    options = parser.parse_args()
    sys.exit(main(options.folder.absolute(), options.harmless))
