"""perfsift as it is installed: from a wheel or a git URL, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from perfsift.ebpf.compiled import object_path

PROJECT = Path(__file__).parents[1]
OUTSIDE = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    copy = tmp_path_factory.mktemp("source")
    shutil.copytree(PROJECT / "perfsift", copy / "perfsift", ignore=shutil.ignore_patterns("*.o", "__pycache__"))
    for file in ("pyproject.toml", "README.md", "hatch_build.py"):
        shutil.copy(PROJECT / file, copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=source, check=True)
    [built] = source.glob("dist/*.whl")
    return built


def test_the_wheel_holds_every_file_and_the_bpf_object(source, wheel):
    files = [path for path in (source / "perfsift").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    with zipfile.ZipFile(wheel) as packed:
        assert {path.relative_to(source).as_posix() for path in files} <= set(packed.namelist())
        compiled = packed.read(object_path().relative_to(PROJECT).as_posix())
    assert compiled.startswith(b"\x7fELF")
    assert bytes(source) not in compiled


@pytest.mark.usefixtures("shop")
def test_the_installed_wheel_has_its_pages_and_its_model(wheel, tmp_path):
    site = tmp_path / "site"
    install = "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-compile", "--target", site, wheel
    subprocess.run([sys.executable, *install], check=True)

    def run(*words):
        return subprocess.check_output(words, cwd=tmp_path, env=OUTSIDE | {"PYTHONPATH": str(site)}, text=True)

    assert run(sys.executable, "-c", "import perfsift; print(perfsift.__file__)").startswith(str(site))
    assert "Cart.total" in run(site / "bin/perfsift", "report", "--format", "html")
    (tmp_path / "runs.csv").write_text("time_ms\n" + "".join(f"{n * 7 % 5 + 50 * (n >= 60)}\n" for n in range(90)))
    [series] = json.loads(run(site / "bin/perfsift", "analyze", "runs.csv", "--online", "--format", "json"))["series"]
    assert [change["index"] for change in series["changes"]] == [60]


@pytest.mark.long
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_demo_runs_in_a_new_environment(request, tmp_path, origin):
    """With the interpreter that `PYTHON` names, or else this one."""
    wanted = request.getfixturevalue("wheel") if origin == "wheel" else f"git+{PROJECT.as_uri()}"
    subprocess.run([os.environ.get("PYTHON", sys.executable), "-m", "venv", tmp_path / "env"], check=True)
    subprocess.run([tmp_path / "env/bin/pip", "install", "--quiet", wanted], env=OUTSIDE, check=True)
    report = subprocess.check_output([tmp_path / "env/bin/perfsift", "demo"], cwd=tmp_path, env=OUTSIDE, text=True)
    assert "Promotions.best_discount (shop/promotions.py) got slower" in report
    assert "1 open regression." in report
