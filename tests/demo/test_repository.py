import json
import subprocess
import sys

import pytest

from perfsift.core.errors import InputError
from perfsift.demo import BURST, CALM, READY, STEPS, DemoRepository

# Counts the lines that each function runs, which unlike time is the same on every run.
COUNT_LINES = """
import collections, json, os, sys
from shop.app import handle_request
from shop.server import MIX, make_requests

lines, requests = collections.Counter(), make_requests(MIX, rounds=2)
def trace(frame, event, _):
    lines[frame.f_code] += event == "line"
    return trace
sys.settrace(trace)
for request in requests:
    handle_request(*request)
sys.settrace(None)
print(json.dumps({f"{code.co_qualname} ({os.path.relpath(code.co_filename)})": n for code, n in lines.items()}))
"""


@pytest.fixture
def repository(tmp_path):
    return DemoRepository.create(tmp_path / "shop")


def lines_run(repository):
    return json.loads(subprocess.check_output([sys.executable, "-B", "-c", COUNT_LINES], cwd=repository.folder))


def test_each_step_does_to_the_work_what_it_says(repository, git):
    assert sorted(step.planted for step in STEPS) == ["harmless"] * 10 + ["moved", "slower"]
    before = lines_run(repository)
    for step in STEPS:
        revision = repository.commit(step)
        assert git(repository.folder, "log", "-1", "--format=%H %s").strip() == f"{revision} {step.title}"
        after, total = lines_run(repository), sum(before.values())
        grown = [name for name in after if after[name] - before.get(name, 0) > 0.02 * total]
        assert grown == ([step.subroutine] if step.subroutine else []), step.title
        assert (sum(after.values()) > 1.02 * total) == (step.planted == "slower"), step.title
        before = after


def test_the_service_follows_its_input_and_leaves_no_files(repository, git):
    orders = f"{BURST}\nnonsense\n{CALM}\n"
    done = subprocess.run(repository.command(), input=orders, capture_output=True, text=True, check=True, timeout=60)
    assert (done.stdout.split(), done.stderr) == ([READY, BURST, CALM], "")
    assert git(repository.folder, "status", "--porcelain", "--ignored") == ""


def test_the_users_git_settings_do_not_matter(tmp_path, monkeypatch):
    (tmp_path / ".gitconfig").write_text("[core]\nautocrlf = true\n[commit]\ngpgsign = true\n[user]\nuseConfigOnly\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("GIT_DIR", str(tmp_path / "elsewhere"))
    repository = DemoRepository.create(tmp_path / "shop")
    assert repository.commit(STEPS[0]) == repository.head
    assert b"\r" not in (repository.folder / "README.md").read_bytes()
    assert not (tmp_path / "elsewhere").exists()


def test_nothing_is_overwritten(repository):
    with pytest.raises(InputError, match="not empty"):
        DemoRepository.create(repository.folder)
    head = repository.commit(STEPS[1])
    with pytest.raises(InputError, match="does not fit"):
        repository.commit(STEPS[1])
    assert repository.head == head
