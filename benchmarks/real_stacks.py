"""Every step from a push to a page, on the stacks of a real framework.

It traces Django as it serves the site of `django_run`, which gives some thousands of call paths with their real costs.
A service of 40 endpoints is then made of those: each calls a few of the site's views through functions of its own. One
host with five busy cores pushes a minute in every ten. A release makes two functions slower, and renames a third.
With `--against`, another perfsift does the same work in the same run.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from wsgiref.util import setup_testing_defaults

import numpy as np

from perfsift.core.batches import PUSH_PATH, pieces, write_batch
from perfsift.core.calls import StackTable
from perfsift.core.frames import join_frame, portable_path
from perfsift.core.model import Profile
from perfsift.core.units import format_time

START, BIN, ENDPOINTS, HELPERS, ADDED = 1_790_035_200, 600, 40, 4, 0.003
PATHS = ["/books", "/books/7", "/search", "/export", "/check"]
SETTINGS = (
    "server: {schedule: false}\nservices: {shop: {scans: [{name: steps, every: 1h, analysis: 1h, extended: 1h}]}}\n"
)


def traced():
    """Each view's call paths with their own times, built-in functions included."""
    sys.path.insert(0, str(Path(__file__).with_name("django_run") / "site"))
    from library.wsgi import application

    def note(frame, event, function):
        nonlocal since, stack
        costs[stack] += time.perf_counter() - since
        if event == "call":
            stack = (*stack, (frame.f_code.co_qualname, frame.f_code.co_filename))
        else:
            stack = (*stack, (function.__qualname__, "python")) if event == "c_call" else stack[:-1]
        since = time.perf_counter()

    for path in PATHS:
        request, costs, stack = {"PATH_INFO": path, "HTTP_ACCEPT_ENCODING": "gzip"}, Counter(), ()
        setup_testing_defaults(request)
        for profiler in (None, note, note, note):  # the first request fills caches
            since = time.perf_counter()
            sys.setprofile(profiler)
            application(dict(request), lambda *_: None)
            sys.setprofile(None)
            stack = ()
        yield {tuple(frame_of(*frame) for frame in stack): cost for stack, cost in costs.items() if len(stack) > 1}


def frame_of(name, file):
    return join_frame(name, portable_path(file).rpartition("/site/")[2])


class Service:
    def __init__(self):
        self.random = random = np.random.default_rng(1)
        views, stacks, shares, endpoints = list(traced()), [], [], []
        for endpoint in range(ENDPOINTS):
            for helper, view in enumerate(random.choice(len(views), HELPERS)):
                own = tuple(
                    f"{name} (shop/part_{endpoint}.py)" for name in (f"view_{endpoint}", f"step_{endpoint}_{helper}")
                )
                weight = random.lognormal() / (endpoint + 1) / sum(views[view].values())
                for stack, cost in views[view].items():
                    at = next((at for at, frame in enumerate(stack) if "library/views.py" in frame), None)
                    stacks.append(stack if at is None else (*stack[:at], *own, *stack[at + 1 :]))
                    shares.append(weight * cost)
                    endpoints.append(endpoint)
        self.stacks, self.endpoint = StackTable.of(stacks), np.array(endpoints)
        self.shares, frames = np.array(shares) / sum(shares), self.stacks.frames
        own = np.bincount(self.stacks.leaf, self.shares, len(frames))
        in_django = [number for number, frame in enumerate(frames) if "(django/" in frame and "<" not in frame]
        slower = [self.stacks.number["step_2_0 (shop/part_2.py)"], min(in_django, key=lambda at: abs(own[at] - ADDED))]
        self.planted = {frames[frame].partition(" (")[0] for frame in slower}
        self.added = sum(ADDED * self.shares * (self.stacks.leaf == frame) / own[frame] for frame in slower)
        renamed = [frame.replace("step_1_1 ", "renamed_step ") for frame in frames]
        self.released = StackTable(renamed, self.stacks.flat, self.stacks.offsets)
        self.phases, self.seen = random.random(ENDPOINTS), np.zeros(len(stacks), bool)

    def pushes(self, number, samples, is_released):
        """One minute, in the format that every perfsift takes."""
        traffic = np.exp(0.3 * np.sin(2 * np.pi * (number / 144 + self.phases)) + self.random.normal(0, 0.1, ENDPOINTS))
        shares = (self.shares + is_released * self.added) * traffic[self.endpoint]
        drawn = self.random.choice(len(shares), samples, p=shares / shares.sum())
        self.seen[drawn] = True
        used, index = np.unique(drawn, return_inverse=True)
        stacks = (self.released if is_released else self.stacks).take(used)
        times = START + number * BIN + self.random.integers(60, size=samples)
        whole = Profile(stacks, index, times, np.ones(samples, int), f"r{int(is_released)}", {"host": "a1"}, 10_101_010)
        for at, piece in enumerate(pieces(whole)):
            yield write_batch([("shop", replace(piece, origin=f"{number}/{at}"))], version=1)


def cost(process):
    """CPU seconds and peak megabytes, of its children too."""
    _, status, used = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return f"{used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss / 1024:,.0f} MB" + " (failed)" * bool(status)


def measure(command, folder, pushes, bins, planted, samples):
    def start(*words, **options):
        return subprocess.Popen([*command, *words], cwd=folder, stdout=subprocess.DEVNULL, **options)

    def ingest(bodies):
        with start("serve", "--port", "0", stderr=subprocess.PIPE, text=True) as server:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+\d", line)))
            for body in bodies:
                urllib.request.urlopen(url + PUSH_PATH, body.read_bytes()).close()
            while any(folder.glob("store/inbox/*.batches")):
                time.sleep(0.5)
            server.terminate()
            return cost(server)

    def scan(end):
        return cost(start("scan", "--as-of", format_time(START + end * BIN), stderr=subprocess.DEVNULL))

    (folder / "pipeline.yaml").write_text(SETTINGS)
    figures = {"Ingest": ingest(body for bodies in pushes[:bins] for body in bodies), "Compact": cost(start("compact"))}
    size = sum(path.stat().st_size for path in folder.glob("store/services/shop/*/*.parquet"))
    figures |= {"On disk": f"{size / samples / bins:.1f} bytes a sample", "Scan": scan(bins)}
    report = json.loads(subprocess.check_output([*command, "report", "--format", "json"], cwd=folder))
    found = [regression["subroutine"] for regression in report["regressions"]]
    figures["Reports"] = (
        f"{len(planted & set(found))} of {len(planted)}, and {len(found) - len(planted & set(found))} false"
    )
    ingest(body for bodies in pushes[bins:] for body in bodies)
    return figures | {
        "Scan, an hour later": scan(len(pushes)),
        "`diff` of the two releases": cost(start("diff", "--shares-only", "r0", "r1")),
        "`check` of the second": cost(start("check", "--service", "shop", "--revision", "r1")),
        "`explain`": cost(start("explain", "--service", "shop", min(planted))),
    }


def write_pushes(top, bins, samples):
    service = Service()
    for number in range(bins + 6):
        (top / f"{number:04}").mkdir()
        for at, body in enumerate(service.pushes(number, samples, number >= bins - 9)):
            (top / f"{number:04}" / str(at)).write_bytes(body)
    seen = set(service.stacks.take(np.flatnonzero(service.seen)))
    depths = [len(stack) for stack in seen]
    print(f"{len(seen):,} distinct stacks, {np.mean(depths):.0f} frames deep on average and up to {max(depths)}")
    return service.planted


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bins", type=int, default=36, help="before the first scan; at least 24")
    parser.add_argument("--samples", type=int, default=30_000, help="in a minute")
    parser.add_argument("--against", metavar="PROGRAM", type=Path, help="the `perfsift` of another installation")
    options = parser.parse_args()
    commands = {"This": [sys.executable, "-m", "perfsift"]}
    commands |= {"The other": [options.against.absolute()]} if options.against else {}
    with tempfile.TemporaryDirectory() as temporary:
        with ProcessPoolExecutor(1) as apart:  # or every step would inherit its peak memory
            planted = apart.submit(write_pushes, Path(temporary), options.bins, options.samples).result()
        pushes, columns = [sorted(minute.iterdir()) for minute in sorted(Path(temporary).iterdir())], []
        for name, command in commands.items():
            (folder := Path(temporary, name)).mkdir()
            columns.append(measure(command, folder, pushes, options.bins, planted, options.samples))
    print(f"| Step | {' | '.join(commands)} |\n" + "| --- " * (len(commands) + 1) + "|")
    for step in columns[0]:
        print(f"| {step} | {' | '.join(column[step] for column in columns)} |")
