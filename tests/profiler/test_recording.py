import logging
import sys
from pathlib import Path

import pytest

from perfsift.config import Config
from perfsift.core.errors import InputError
from perfsift.core.model import Profile
from perfsift.profiler.destinations import FoldedFile, StoredService
from perfsift.profiler.recorder import Recorder
from perfsift.profiler.recording import Recording
from perfsift.store import Store


def test_a_long_recording_reaches_the_store_while_it_runs(script, tmp_path):
    source = """
        import glob
        def serve(): repeat(0.1)
        for _ in range(200):
            serve()
            if len(glob.glob(sys.argv[1] + "/**/stacks/*.parquet", recursive=True)) > 1:
                sys.exit(0)
        sys.exit(1)
    """
    store = tmp_path / "store"
    config = Config(store=store, services={"shop": {"bin": "1s"}})
    with Recorder(199) as recorder:
        recording = Recording(recorder, StoredService(config, "shop"), flush_every=0.4)
        assert recording.of_command([sys.executable, str(script(source)), str(store)]) == 0
    assert any("serve (main.py)" in stack for stack in Store(store).merged("shop"))


def test_samples_that_cannot_be_written_are_saved_elsewhere(tmp_path, caplog):
    (tmp_path / "gone").mkdir()
    destination = FoldedFile(tmp_path / "gone/out.folded")
    destination.add(Profile.from_counts({(1, ("main (a.py)",)): 3}))
    (tmp_path / "gone").rmdir()
    with caplog.at_level(logging.WARNING), pytest.raises(InputError, match="cannot write it"):
        destination.finish()
    saved = Path(caplog.messages[0].split()[-1])
    assert saved.read_text() == "main (a.py) 3\n"
    saved.unlink()
