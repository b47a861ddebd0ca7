"""The output of benchmark tools. To add a tool, write a module here and give it a line in `TOOLS`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from perfsift.bench.formats.snapshots import Snapshot
from perfsift.bench.formats.tools import asv, criterion, go, google_benchmark, hyperfine, jmh, pytest_benchmark


class Tool(NamedTuple):
    """Each reader returns None for what is not its tool's output."""

    name: str
    from_json: Callable[[Any, Path], Snapshot | None] | None = None  # one document
    from_text: Callable[[Sequence[str]], list[Snapshot] | None] | None = None  # the lines of a log
    signs: Sequence[str] = ()  # such a log holds one of these, so that a large CSV need not be searched
    is_side_file: Callable[[Path], bool] = lambda _: False  # in a folder, such a file is not read as results


TOOLS = [
    Tool("pytest-benchmark", pytest_benchmark.from_json),
    Tool("Go", None, go.from_text, ["Benchmark", "FAIL\t"]),
    Tool("Criterion", criterion.from_json, criterion.from_text, ["time: ", "bench: "], criterion.is_side_file),
    Tool("Google Benchmark", google_benchmark.from_json, google_benchmark.from_text, ["Benchmark"]),
    Tool("JMH", jmh.from_json, jmh.from_text, ["Benchmark"]),
    Tool("hyperfine", hyperfine.from_json),
    Tool("asv", asv.from_json, is_side_file=asv.is_side_file),
]
