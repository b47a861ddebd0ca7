"""What sampled lines add to a store and to a push. It samples Rich as it renders the manual, for six CPU seconds."""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from perfsift.core.batches import write_batch
from perfsift.core.model import NO_LINE
from perfsift.profiler.recorder import Recorder
from perfsift.store import Store

RATE, PROFILES = 499, 3
WORK = """
import io, itertools, pathlib, time
from rich.console import Console
from rich.markdown import Markdown
for page in itertools.cycle(sorted(pathlib.Path("docs").glob("*.md"))):
    Console(file=io.StringIO(), force_terminal=True).print(Markdown(page.read_text()))
    if time.process_time() > 2:
        break
"""


def sizes(profiles):
    with tempfile.TemporaryDirectory() as folder:
        Store(Path(folder)).write("app", profiles, 600)
        stored = sum(path.stat().st_size for path in Path(folder).rglob("*.parquet"))
    return stored, sum(len(write_batch([("app", profile)])) for profile in profiles)


if __name__ == "__main__":
    profiles = []
    with Recorder(RATE) as recorder:
        for _ in range(PROFILES):
            recorder.launch([sys.executable, "-c", WORK]).wait()
            profiles.append(recorder.take())
    samples = sum(profile.samples for profile in profiles)
    placed = samples - sum(profile.lines.get(NO_LINE, 0) for profile in profiles)
    print(f"{samples} samples, {placed / samples:.1%} with a line")
    without = sizes([replace(profile, lines={}) for profile in profiles])
    for name, old, new in zip(("store", "pushes"), without, sizes(profiles), strict=True):
        print(f"{name}: {old:,} bytes, and {new / old - 1:+.1%} with lines")
