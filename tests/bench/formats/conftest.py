import json

import pytest

from perfsift.bench.formats import Reading, read_results


@pytest.fixture
def read(tmp_path, monkeypatch):
    """The series by metric, of one content or of several by their file names. Anything but text is saved as JSON."""
    monkeypatch.chdir(tmp_path)

    def run(content=None, files=None, paths=None, **flags):
        files = files or {"results": content}
        for name, data in files.items():
            data = data if isinstance(data, str | bytes) else json.dumps(data)
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return {one.metric: one for one in read_results(paths or list(files), Reading(**flags))}

    return run
