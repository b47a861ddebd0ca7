import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from perfsift.ebpf.compiled import object_path, read_object
from perfsift.ebpf.loader import SOURCE
from perfsift.errors import MachineError


def test_a_stale_object_is_never_loaded(tmp_path, monkeypatch):
    pytest.importorskip("ziglang")
    source = Path(shutil.copy(SOURCE, tmp_path))
    first = read_object(source)
    source.write_text(source.read_text().replace("URGENT_SAMPLES 32", "URGENT_SAMPLES 31"))
    with monkeypatch.context() as without_compiler:
        without_compiler.setitem(sys.modules, "ziglang", None)
        with pytest.raises(MachineError, match="older than its source"):
            read_object(source)
    assert read_object(source) != first
    assert list(tmp_path.glob("*.o")) == [object_path(source)]


def test_the_wheel_holds_the_object_and_no_path_of_the_machine_that_built_it(tmp_path):
    pytest.importorskip("ziglang")
    pytest.importorskip("hatchling")
    project, copy = Path(__file__).parents[2], tmp_path / "copy"
    shutil.copytree(project / "perfsift", copy / "perfsift", ignore=shutil.ignore_patterns("*.o", "__pycache__"))
    for file in filter(Path.is_file, project.iterdir()):
        shutil.copy(file, copy)
    subprocess.run([sys.executable, "-m", "hatchling", "build", "--target", "wheel"], cwd=copy, check=True)
    [wheel] = copy.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as files:
        data = files.read(object_path().relative_to(project).as_posix())
        assert files.read("perfsift/ebpf/sampler.c") == SOURCE.read_bytes()
    assert data.startswith(b"\x7fELF")
    assert b"/perfsift-" not in data
