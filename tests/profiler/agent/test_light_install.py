"""What `pip install ./agent` gives."""

import re
import subprocess
import sys
import venv
import zipfile
from importlib.metadata import PathDistribution, distribution

import pytest
from packaging.requirements import Requirement

from perfsift.config.file import load_config
from perfsift.profiler import procfs
from tests.daemons import ROOT, eventually


def with_dependencies(requirements):
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield (found := distribution(requirement.name))
            yield from with_dependencies(found.requires or ())


def build(project, folder):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=project, check=True)
    [wheel] = folder.glob("*.whl")
    return wheel


def pip(python, *words):
    subprocess.run([sys.executable, "-m", "pip", "--quiet", "--python", python, *words], check=True)


def requirements(wheel):
    [info] = (path for path in zipfile.Path(wheel).iterdir() if path.name.endswith(".dist-info"))
    return PathDistribution(info).requires


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build(ROOT / "agent", tmp_path_factory.mktemp("agent"))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return build(ROOT, tmp_path_factory.mktemp("whole"))


@pytest.fixture(scope="module")
def light_python(tmp_path_factory, wheel):
    """A new environment with the agent's wheel, and links to its libraries as they are installed here."""
    folder = tmp_path_factory.mktemp("light")
    venv.create(folder, symlinks=True)
    [site] = folder.glob("lib/*/site-packages")
    tops = {(one, file.parts[0]) for one in with_dependencies(requirements(wheel)) for file in one.files}
    for name, place in {name: one.locate_file(name) for one, name in tops if name != ".."}.items():
        (site / name).symlink_to(place)
    pip(folder / "bin/python", "install", "--no-index", "--no-compile", wheel)
    return folder / "bin/python"


def test_it_has_the_files_of_the_whole_and_a_part_of_its_requirements(wheel, whole):
    def files(path):
        with zipfile.ZipFile(path) as packed:
            return {name for name in packed.namelist() if ".dist-info/" not in name}

    assert files(wheel) == files(whole)
    assert set() < set(requirements(wheel)) < set(requirements(whole))


def test_it_and_the_whole_replace_each_other(wheel, whole, tmp_path):
    venv.create(tmp_path, symlinks=True)
    versions = []
    for one in (wheel, whole, wheel):
        pip(tmp_path / "bin/python", "install", "--no-index", "--no-compile", "--no-deps", one)
        versions.append(subprocess.check_output([tmp_path / "bin/perfsift", "--version"], text=True).strip())
        assert len(list(tmp_path.glob("lib/*/site-packages/*.dist-info"))) == 1
    assert versions[0] == versions[2] == f"{versions[1]}+agent"


def test_it_has_what_is_imported_only_when_needed(light_python):
    paths = [path for part in ("profiler", "core/names") for path in ROOT.glob(f"perfsift/{part}/**/*.py")]
    sources = "".join(path.read_text() for path in paths)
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


def test_it_records_into_a_file_and_says_how_to_get_the_rest(light_python, tmp_path, configure):
    def run(*words):
        command = [light_python.with_name("perfsift"), *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    configure({"shop": {"processes": [{"executable": "no-such-program"}]}})
    assert run("record", "--output", "out.folded", "--", "true").returncode == 0
    refused = run("agent")
    assert (refused.returncode, "without duckdb and pyarrow. Set `agent.server`" in refused.stderr) == (6, True)
    for words in (["agent"], ["scan"], ["serve"], ["report"], ["analyze", "out.folded"]):
        refused = run(*words)
        assert (refused.returncode, "`pip install .` in its clone" in refused.stderr) == (6, True), refused.stderr


def test_init_finds_a_service(light_python, tmp_path, spawn, work, mark):
    service = spawn(f"{work} late {mark}")
    eventually(lambda: procfs.arguments(service.pid)[-1:] == [mark])
    subprocess.run([light_python.with_name("perfsift"), "init"], cwd=tmp_path, capture_output=True, check=True)
    assert list(load_config(tmp_path / "pipeline.yaml").services) == ["work"]
