"""The output of benchmark tools. Each reader returns None for what is not its tool's."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from perfsift.bench.formats.snapshots import Snapshot
from perfsift.bench.formats.tools import asv, criterion, go, google_benchmark, hyperfine, jmh, pytest_benchmark

FROM_JSON: dict[str, Callable[[Any, Path], Snapshot | None]] = {
    "pytest-benchmark": pytest_benchmark.from_json,
    "Google Benchmark": google_benchmark.from_json,
    "JMH": jmh.from_json,
    "hyperfine": hyperfine.from_json,
    "asv": asv.from_json,
    "Criterion": criterion.from_json,
}
FROM_TEXT: dict[str, Callable[[Sequence[str]], list[Snapshot] | None]] = {
    "Go": go.from_text,
    "Criterion": criterion.from_text,
    "Google Benchmark": google_benchmark.from_text,
    "JMH": jmh.from_text,
}
