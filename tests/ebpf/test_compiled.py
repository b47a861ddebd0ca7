import shutil
import sys
from pathlib import Path

import pytest

from perfsift.core.errors import MachineError
from perfsift.ebpf.compiled import object_path, read_object
from perfsift.ebpf.loader import SOURCE


def test_a_stale_object_is_never_loaded(tmp_path, monkeypatch):
    source = Path(shutil.copy(SOURCE, tmp_path))
    first = read_object(source)
    source.write_text(source.read_text().replace("RED_ZONE 128", "RED_ZONE 256"))
    with monkeypatch.context() as without_compiler:
        without_compiler.setitem(sys.modules, "ziglang", None)
        with pytest.raises(MachineError, match="older than its source"):
            read_object(source)
    assert read_object(source) != first
    assert list(tmp_path.glob("*.o")) == [object_path(source)]
