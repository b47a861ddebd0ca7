"""The agent with only the packages that docs/agent.md lists."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import distribution

import pytest
from packaging.requirements import Requirement

from tests.daemons import ROOT, eventually


def listed(file):
    [command] = re.findall(r"pip install ('.*)", (ROOT / file).read_text().replace("\\\n", ""))
    return shlex.split(command)


def with_dependencies(requirements):
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield (found := distribution(requirement.name))
            yield from with_dependencies(found.requires or ())


@pytest.fixture(scope="module")
def light_python(tmp_path_factory):
    """A new environment, with links to those packages as they are installed here."""
    folder = tmp_path_factory.mktemp("light")
    venv.create(folder, symlinks=True)
    [site] = folder.glob("lib/*/site-packages")
    tops = {(one, file.parts[0]) for one in with_dependencies(listed("docs/agent.md")) for file in one.files}
    for name, place in {name: one.locate_file(name) for one, name in tops if name != ".."}.items():
        (site / name).symlink_to(place)
    return folder / "bin/python"


def test_the_list_is_the_images_and_has_the_projects_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert listed("docs/agent.md") == listed("examples/kubernetes/Dockerfile")
    assert set() < set(listed("docs/agent.md")) <= set(project["dependencies"])


def test_the_list_has_what_is_imported_only_when_needed(light_python):
    sources = "".join(path.read_text() for path in (ROOT / "perfsift/profiler").rglob("*.py"))
    late = set(re.findall(r"^ +(?:import|from) (?!perfsift)(\w+)", sources, re.MULTILINE))
    subprocess.run([light_python, "-c", f"import {', '.join(late)}"], check=True)


def test_the_agent_pushes(light_python, monkeypatch, start, configure, spawn, work, mark, away, spooled):
    configure({"shop": {"processes": [{"command": f"* {mark}"}]}}, away)
    spawn(f"{work} late {mark}")
    monkeypatch.setattr(sys, "executable", str(light_python))
    agent = start("agent")
    eventually(lambda: any("work_as (work.py)" in stack for *_, stack in spooled()))
    eventually(lambda: agent.metric("perfsift_agent_delivery_failures_total"))
    agent.stop()


def test_it_records_into_a_file_and_refuses_a_store(light_python, tmp_path, configure):
    def run(*words):
        keywords = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}, "capture_output": True}
        return subprocess.run([light_python, "-m", "perfsift", *words], text=True, timeout=120, **keywords)

    configure({"shop": {"processes": [{"executable": "no-such-program"}]}})
    assert run("record", "--output", "out.folded", "--", "true").returncode == 0
    refused = run("agent")
    assert (refused.returncode, "without duckdb and pyarrow. Set `agent.server`" in refused.stderr) == (6, True)
