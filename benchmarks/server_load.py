"""A fleet of simulated agents against a real `perfsift serve` that is scanning all the while.

Each agent opens a connection and pushes on its own clock, whether or not the server keeps up, and a reply's time counts
from when the push was due. The baseline is one Parquet write for each push. It exits 1 if a target is missed.
"""

import argparse
import asyncio
import gzip
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from perfsift.core.batches import PUSH_PATH, read_batch, write_batch
from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.ingest.pprof.writing import pprof_bytes
from perfsift.profiler import procfs
from perfsift.server.pyroscope.connect import PushRequest
from perfsift.state import State
from perfsift.store import Store
from perfsift.store.inbox import Inbox

INTERVAL, STACKS, SAMPLES, PERIOD_NS = 10, 200, 990, 10**9 // 99
FUNCTIONS, ALL_STACKS, VARIETIES = 3000, 5000, 50
BIN, HISTORY_BINS = 60, 600
SETTINGS = {
    "executor": "local",
    "services": {
        "pushed": {"scans": []},
        "scanned": {
            "bin": "1m",
            "scans": [{"name": "steps", "every": "1s", "history": "8h", "analysis": "1h", "extended": "30m"}],
        },
    },
}


def make_stacks(random):
    """A call tree about 25 frames deep, with names of a usual length."""
    names = [
        f"Handler{number % 97}.process_step_{number} (shop/area{number % 31}/steps.py)" for number in range(FUNCTIONS)
    ]
    stacks = [tuple(names[:15])]
    while len(stacks) < ALL_STACKS:
        callees = random.integers(FUNCTIONS, size=1 + len(stacks) % 2)
        stacks.append((*stacks[random.integers(len(stacks))][:38], *(names[at] for at in callees)))
    return stacks


def make_profile(random, stacks, start):
    chosen = random.choice(len(stacks), STACKS, replace=False)
    index = np.append(np.arange(STACKS), random.zipf(1.3, SAMPLES - STACKS) % STACKS)
    seconds = start + random.integers(INTERVAL, size=SAMPLES)
    counts = Counter((second, stacks[chosen[at]]) for second, at in zip(seconds.tolist(), index, strict=True))
    return Profile.from_counts(
        counts, labels={"host": "HOST"}, period_ns=PERIOD_NS, origin="ORIGIN", revision="3f2a9c1"
    )


def request(path, kind, body):
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: {kind}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def agent_requests(profiles, agents, number):
    texts = [gzip.decompress(write_batch([("pushed", profile)])) for profile in profiles]
    for at in range(number):
        text = texts[at % len(texts)].replace(b"HOST", b"host-%d" % (at % agents)).replace(b"ORIGIN", b"%d" % at)
        yield request(PUSH_PATH, "application/json", gzip.compress(text, 1))


def pprof_requests(profiles, agents, number):
    pprofs = [
        pprof_bytes(profile.merged(), PERIOD_NS, int(profile.times.min()), int(profile.times.max()))
        for profile in profiles
    ]
    for at in range(number):
        message = PushRequest()
        series = message.series.add()
        for name, value in {"__name__": "process_cpu", "service_name": "pushed", "host": f"host-{at % agents}"}.items():
            series.labels.add(name=name, value=value)
        series.samples.add(raw_profile=pprofs[at % len(pprofs)], ID=str(at))
        yield request("/push.v1.PusherService/Push", "application/proto", message.SerializeToString())


def folded_requests(profiles, agents, number):
    texts = [
        "".join(f"{';'.join(stack)} {count}\n" for stack, count in profile.merged().items()) for profile in profiles
    ]
    bodies, start = [gzip.compress(text.encode()) for text in texts], int(profiles[0].times.min())
    for at in range(number):
        query = f"name=pushed%7Bhost=host-{at % agents}%7D&from={start + at // agents * INTERVAL}&sampleRate=99"
        yield request(f"/ingest?{query}", "text/plain", bodies[at % len(bodies)])


FORMATS = {"agent": agent_requests, "pprof": pprof_requests, "folded": folded_requests}


def add_history(store, random, stacks, now):
    """With a last run long ago, the server has more scans to catch up on than it can make."""
    times, index = (grid.ravel() for grid in np.meshgrid(now - BIN * np.arange(HISTORY_BINS), np.arange(len(stacks))))
    store.write("scanned", [Profile(stacks, index, times, random.poisson(5, len(index)))], BIN)
    State(store).save_scan(ScanRun("scanned", "steps", now - 1800))


def direct_cost(folder, profiles):
    batches = [write_batch([("pushed", profile)]) for profile in profiles]
    store, began = Store(folder), time.process_time()
    for batch in batches:
        store.write("pushed", read_batch(batch, "").by_service()["pushed"], 600)
    return (time.process_time() - began) / len(profiles)


async def push_all(port, requests, per_second):
    async def push(data, due):
        try:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(data)
            status = (await reader.read())[9:12].decode()
            writer.close()
        except OSError as error:
            status = type(error).__name__
        return status, time.monotonic() - due

    began, pushes = time.monotonic(), []
    for at, data in enumerate(requests):
        due = began + at / per_second
        await asyncio.sleep(due - time.monotonic())
        pushes.append(asyncio.create_task(push(data, due)))
    return await asyncio.gather(*pushes)


def cpu_seconds(pid):
    """Of the server with the processes that read pushes, and of its children that have ended."""

    def ticks(pid):
        return list(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]))

    readers = set(procfs.children(pid)) - set(job_processes(pid))
    return np.array([sum(sum(ticks(process)[:2]) for process in (pid, *readers)), sum(ticks(pid)[2:])]) / os.sysconf(
        "SC_CLK_TCK"
    )


def job_processes(pid):
    return [child for child in procfs.children(pid) if "perfsift.server.jobs.child" in procfs.arguments(child)]


def wait_for(condition, server):
    while not (result := condition()):
        if server.poll() is not None:
            sys.exit("the server has ended")
        time.sleep(0.2)
    return result


def run(folder, options):
    random, now, store = np.random.default_rng(1), int(time.time()), Store(folder / "store")
    stacks, number = make_stacks(random), options.agents * options.seconds // INTERVAL
    profiles = [make_profile(random, stacks, now) for _ in range(VARIETIES)]
    requests = list(FORMATS[options.format](profiles, options.agents, number))
    add_history(store, random, stacks, now)
    (folder / "pipeline.yaml").write_text(json.dumps(SETTINGS))

    def scans():
        return len(State(store).scans.judged_times("scanned", "steps", 0, now + 1)) - 1

    log, command = folder / "log", [sys.executable, "-m", "perfsift", "serve", "--port", "0"]
    with log.open("w") as errors, subprocess.Popen(command, cwd=folder, stderr=errors) as server:
        try:
            port = int(wait_for(lambda: re.search(r"http://[\d.]+:(\d+),", log.read_text()), server)[1])
            scans_before, cpu_before = wait_for(scans, server), cpu_seconds(server.pid)
            replies = asyncio.run(push_all(port, requests, options.agents / INTERVAL))
            scans_during, ended = scans() - scans_before, time.monotonic()
            is_scanning = store.is_locked("scanned", "scanning")
            wait_for(lambda: not Inbox(store).waiting() and len(job_processes(server.pid)) < 2, server)
            lag, cpu = time.monotonic() - ended, (cpu_seconds(server.pid) - cpu_before) / number
            peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())[1]) / 1000
        finally:
            server.terminate()

    statuses, seconds = Counter(status for status, _ in replies), [seconds for _, seconds in replies]
    acknowledged, stored = statuses["200"] * SAMPLES, store.profile("pushed").samples
    median, p99, worst = np.percentile(seconds, [50, 99, 100])
    direct = direct_cost(folder / "direct", profiles[:30])
    print(f"{options.agents:,} agents for {options.seconds} s on {os.cpu_count()} cores: replies {dict(statuses)}")
    print(f"scans finished meanwhile: {scans_during}; one was running at the end: {is_scanning}")
    print(f"reply: median {median * 1000:.0f} ms, 99th percentile {p99 * 1000:.0f} ms, slowest {worst * 1000:.0f} ms")
    print(f"samples: {acknowledged:,} acknowledged, {stored:,} in Parquet {lag:.0f} s after the last push")
    print(
        f"CPU for a push: {cpu[0] * 1000:.1f} ms to reply, {cpu[1] * 1000:.1f} ms to store; server's peak {peak:.0f} MB"
    )
    print(f"one Parquet write for each push: {direct * 1000:.1f} ms, {direct / cpu[1]:.1f} times as much to store")
    return int(not (p99 < 1 and stored == acknowledged == number * SAMPLES and is_scanning))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=1000)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--format", choices=FORMATS, default="agent", help="pprof goes by Connect, folded to /ingest")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        return run(Path(folder), options)


if __name__ == "__main__":
    sys.exit(main())
