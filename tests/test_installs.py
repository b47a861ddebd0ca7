"""perfsift in new environments at both ends of what it allows: the newest Pythons, and the oldest libraries."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from perfsift.config import Config
from perfsift.core.errors import MachineError
from perfsift.core.optional import NEWEST_PYTHON
from perfsift.scan.executors import Executors, InProcess

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
FOR_USERS = [*PROJECT["dependencies"], *EXTRAS["plots"], *EXTRAS["train"]]
OUTSIDE = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
USES_OF_LIBRARIES = """
    cli/test_analyze.py cli/test_diff.py cli/test_export.py cli/test_help.py cli/test_online.py cli/test_scan.py dedup
    detect/test_paper_filters.py detect/test_registry.py ingest otava pipeline/test_ray.py
    profiler/agent/test_delivery.py profiler/agent/test_light_install.py profiler/test_languages.py report
    rootcause/test_ranking.py server/web/test_access.py server/pushes/test_pushes.py server/pyroscope/test_pyroscope.py
    server/pages/test_routes.py sim/test_figures.py store/test_compaction.py store/test_format_1.py
    store/test_reading.py store/test_round_trip.py store/test_s3.py store/test_state.py test_config_file.py
"""


def install(python, folder, *wanted):
    """Nothing may need a C compiler. MiniSom has no wheel, but is one file of Python."""
    subprocess.run([python, "-m", "venv", folder], check=True)
    options = "--quiet", "--no-compile", "--only-binary=:all:", "--no-binary=minisom"
    subprocess.run([folder / "bin/pip", "install", *options, *wanted], env=OUTSIDE, check=True)
    return folder / "bin"


@pytest.mark.parametrize("minor", range(11, 17))
def test_the_markers_leave_out_what_the_messages_say(minor):
    marked = [one for one in map(Requirement, FOR_USERS + EXTRAS["dev"]) if one.marker]
    left_out = {one.name for one in marked if not one.marker.evaluate({"python_version": f"3.{minor}"})}
    assert left_out == {name for name, newest in NEWEST_PYTHON.items() if newest < (3, minor)}


def test_without_ray_only_a_scan_that_asks_for_it_fails(monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert isinstance(Executors(Config()).choose(10**12), InProcess)
    for settings in ({"executor": "ray"}, {"ray": {"address": "auto"}}):
        with pytest.raises(MachineError, match=r"needs the package ray.*`executor: local`"):
            Executors(Config.model_validate(settings)).choose(1)


@pytest.mark.long
@pytest.mark.parametrize(("version", "has_ray"), [("3.14", True), ("3.15", False)])
def test_a_new_python_lacks_only_what_has_no_wheel(tool, tmp_path, version, has_ray):
    programs = install(tool(f"python-{version}/bin/python"), tmp_path / "env", f"{ROOT}[plots,train]")

    def run(*words, status=0):
        done = subprocess.run(
            [programs / "perfsift", *words], cwd=tmp_path, env=OUTSIDE, capture_output=True, text=True
        )
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    (tmp_path / "runs.csv").write_text("time_ms\n" + "".join(f"{n * 7 % 5 + 50 * (n >= 60)}\n" for n in range(90)))
    for method in ([], ["--online"], ["--method", "page-hinkley"], ["--method", "hunter"]):
        [series] = json.loads(run("analyze", "runs.csv", "--format", "json", *method))["series"]
        assert [change["index"] for change in series["changes"]] == [60]
    for method in ("pelt", "vote-offline"):
        message = run("analyze", "runs.csv", "--method", method, status=6)
        assert f"ruptures, which has no wheel for Python {version}. Install perfsift on Python 3.13" in message
    assert "record will use" in run("doctor")
    assert "Promotions.best_discount (shop/promotions.py) got slower" in run("demo", "--seconds", "4")
    settings = tmp_path / "perfsift-demo/pipeline.yaml"
    assert ("executor: ray" in settings.read_text()) == has_ray
    if not has_ray:
        settings.write_text(settings.read_text().replace("executor: local", "executor: ray"))
        assert "ray, which has no wheel" in run("scan", "--config", settings, status=6)
        assert "pymoo, which has no wheel" in run("train", "--output", "model.json", status=6)


@pytest.mark.long
@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the oldest libraries have wheels for the oldest Python")
def test_the_oldest_libraries_that_are_allowed_pass_the_tests(tmp_path):
    assert all(">=" in line for line in FOR_USERS)
    oldest = [line.replace(">=", "==", 1) for line in FOR_USERS]
    programs = install(sys.executable, tmp_path / "env", *oldest, f"{ROOT}[dev]")
    tests = [ROOT / "tests" / name for name in USES_OF_LIBRARIES.split()]
    # Some damage to a footer makes every pyarrow abort, and which damage is drawn depends on its version.
    options = "--quiet", f"--basetemp={tmp_path}/t", "-k", "not test_any_damage_to_parquet"
    subprocess.run([programs / "pytest", *options, *tests], cwd=ROOT, check=True)


@pytest.mark.long
def test_the_agent_installs_from_a_git_url_and_the_whole_replaces_it(tmp_path):
    programs = install(sys.executable, tmp_path / "env", f"git+{ROOT.as_uri()}#subdirectory=agent")

    def run(*words):
        return subprocess.check_output([programs / "perfsift", *words], cwd=tmp_path, env=OUTSIDE, text=True).strip()

    assert run("--version") == f"perfsift {PROJECT['version']}+agent"
    assert "record will use" in run("doctor")
    assert not list(tmp_path.glob("env/lib/*/site-packages/scipy"))
    install(sys.executable, tmp_path / "env", "--no-deps", f"git+{ROOT.as_uri()}")
    assert run("--version") == f"perfsift {PROJECT['version']}"
