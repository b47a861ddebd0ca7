"""What inputs cost: ten times as much of each format, and small requests that stand for huge ones.

Each case runs in a process of its own, under a cap on memory, from its bytes to Parquet. It exits 1 if ten times the
input costs over twenty times the CPU time, or if a case ends in anything but samples or a refusal.
"""

import argparse
import gzip
import io
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from perfsift.core.batches import write_batch
from perfsift.core.compression import inflate
from perfsift.core.errors import InputError
from perfsift.core.model import Profile
from perfsift.core.units import format_time
from perfsift.ingest import Source, parse_profiles
from perfsift.ingest.changes import parse_change_records
from perfsift.ingest.pprof import Pprof
from perfsift.ingest.pprof.writing import pprof_bytes
from perfsift.ingest.speedscope import speedscope_bytes
from perfsift.server.pushes.intake import check
from perfsift.server.pyroscope import connect
from perfsift.server.pyroscope.ingest import Ingestion
from perfsift.server.pyroscope.uploads import batch_of
from perfsift.store import Store
from perfsift.store.inbox_entries import read_entry

T, MEMORY_CAP = 1_772_000_000, 1 << 30
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["pandas", "pyarrow.acero", "perfsift.server.pyroscope.routes"])


def stacks(number, depth=20):
    calls = np.random.default_rng(1).integers(number // 4 + 10, size=(number, depth)).tolist()
    return [tuple(f"step_{call} (shop/steps.py)" for call in stack) for stack in calls]


def folded(stacks):
    return "".join(f"{';'.join(stack)} 3\n" for stack in stacks).encode()


def perf_script(stacks):
    samples = ("".join(f"\t4005d0 {frame}\n" for frame in stack) for stack in stacks)
    return "".join(f"shop 7 {at}.5: 1000000 cpu-clock:\n{frames}\n" for at, frames in enumerate(samples)).encode()


def cpuprofile(stacks):
    nodes, leaves = [], []
    for stack in stacks:
        for depth, frame in enumerate(stack):
            nodes.append({"id": len(nodes) + 1, "parent": depth and len(nodes), "callFrame": {"functionName": frame}})
        leaves.append(len(nodes))
    return json.dumps({"nodes": nodes, "samples": leaves}).encode()


def csv_table(stacks):
    return "".join(
        ["time,stack,count\n", *(f"{T + at},{';'.join(stack)},3\n" for at, stack in enumerate(stacks))]
    ).encode()


def parquet_table(stacks):
    columns = {"time": T + np.arange(len(stacks)), "stack": list(map(";".join, stacks)), "count": [3] * len(stacks)}
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def agent_batch(stacks):
    return write_batch([("shop", Profile.from_counts({(T, stack): 3 for stack in stacks}, origin="a"))])


def changes(number):
    records = ({"time": format_time(T + at), "kind": "deploy", "revision": f"v{at}"} for at in range(number))
    return "\n".join(map(json.dumps, records)).encode()


def as_file(data, store):
    store.write("shop", parse_profiles(Source("the file", data, T)), 600)


def as_changes(data, _):
    parse_change_records(Source("the file", inflate(data, "the file"), T))


def as_push(data, store):
    store.write("shop", read_entry(check(data, store).batch, "").by_service().get("shop", []), 600)


def as_ingest(format, data, store):
    uploads = partial(Ingestion.of({"name": "shop", "format": format}, "", "127.0.0.1").uploads_in, data)
    as_push(batch_of(uploads, {}, store).batch, store)


def as_connect(kind, data, store):
    as_push(batch_of(partial(connect.uploads_in, data, kind, "127.0.0.1"), {}, store).batch, store)


GROWING = {
    "folded": (as_file, lambda n: folded(stacks(n))),
    "folded, one deep stack": (as_file, lambda n: folded([["main"], chain(*stacks(n))])),
    "pprof": (as_file, lambda n: gzip.decompress(pprof_bytes(dict.fromkeys(stacks(n), 3), 10**7, T, T + 10))),
    "perf script": (as_file, lambda n: perf_script(stacks(n))),
    "speedscope": (as_file, lambda n: speedscope_bytes(dict.fromkeys(stacks(n), 3), 10**7, "shop")),
    ".cpuprofile": (as_file, lambda n: cpuprofile(stacks(n))),
    "CSV": (as_file, lambda n: csv_table(stacks(n))),
    "Parquet": (as_file, lambda n: parquet_table(stacks(n))),
    "an agent's push": (as_push, lambda n: agent_batch(stacks(n))),
    "changes.jsonl": (as_changes, lambda n: changes(10 * n)),
}


def batch_with(frames=b'"a"', stacks=b"[0]"):
    text = (
        b'{"version":1,"profiles":[{"service":"shop","origin":"a","frames":[%b],"stacks":[%b],"samples":[[0,%d,1]]}]}'
    )
    return text % (frames, stacks, T)


def pprof_with(samples, inlined=1):
    profile = Pprof.FromString(gzip.decompress(pprof_bytes({("a",): 1}, None, T, T + 1)))
    for _ in range(inlined - 1):
        profile.location[0].line.add(function_id=1)
    return profile.SerializeToString() + b"\x12\x04\x08\x01\x10\x01" * samples


def pprof_of_one_name(functions, letters):
    profile = Pprof.FromString(pprof_with(0))
    profile.string_table.append(b"a" * letters)
    for id in range(2, functions):
        profile.function.add(id=id, name=len(profile.string_table) - 1, filename=1)
        profile.location.add(id=id).line.add(function_id=id)
    return profile.SerializeToString()


SPEEDSCOPE = b'{"shared":{"frames":[]},"profiles":[%b[]]}'
HOSTILE = {
    "push: 200 MB of zeros": (as_push, lambda: bytes(200_000_000)),
    "push: 8 million stacks": (as_push, lambda: batch_with(stacks=b"[0]," * 8_000_000 + b"[0]")),
    "push: a million stacks": (as_push, lambda: batch_with(stacks=b"[0]," * 1_000_000 + b"[0]")),
    "push: 3 million frames deep": (as_push, lambda: batch_with(stacks=b"[%b0]" % (b"0," * 3_000_000))),
    "push: a frame of 1 MB, 500 deep": (
        as_push,
        lambda: batch_with(b'"%b"' % (b"a" * 10**6), b"[%b0]" % (b"0," * 499)),
    ),
    "push: JSON a million deep": (as_push, lambda: b"[" * 1_000_000),
    "folded: 4 million lines": (partial(as_ingest, "folded"), lambda: b"a 1\n" * 4_000_000),
    "folded: 8 million frames deep": (partial(as_ingest, "folded"), lambda: b"a;" * 8_000_000 + b"a 1"),
    "folded: a frame of brackets": (partial(as_ingest, "folded"), lambda: b"a" + b" ()" * 1_000_000 + b") 1"),
    "folded: a count of 8 MB": (partial(as_ingest, "folded"), lambda: b"a 1" + b",000" * 2_000_000 + b"x"),
    "pprof: 2 million samples": (partial(as_ingest, "pprof"), lambda: pprof_with(2_000_000)),
    "pprof: 8 million empty samples": (partial(as_ingest, "pprof"), lambda: pprof_with(0) + b"\x12\0" * 8_000_000),
    "pprof: a billion inlined frames": (partial(as_ingest, "pprof"), lambda: pprof_with(100_000, 10_000)),
    "pprof: one long name, many times": (partial(as_ingest, "pprof"), lambda: pprof_of_one_name(150_000, 10**6)),
    "changes: a time of brackets": (as_changes, lambda: b'{"kind": "deploy", "time": "%b"}' % (b"(" * 10**6)),
    "speedscope: 5 million lists": (partial(as_ingest, "speedscope"), lambda: SPEEDSCOPE % (b"[]," * 5_000_000)),
    "Connect: 8 million series": (partial(as_connect, connect.PROTO), lambda: b"\x0a\0" * 8_000_000),
    "Connect: the same in JSON": (
        partial(as_connect, connect.JSON),
        lambda: b'{"series":[%b{}]}' % (b"{}," * 5_000_000),
    ),
}


def held():
    """The data that this process has now, and the most that it has had in memory, in bytes."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return [1024 * int(status[key].split()[0]) for key in ("VmData", "VmHWM")]


def measure(read, data):
    """The outcome, the CPU seconds and the memory that it added."""
    with tempfile.TemporaryDirectory() as folder:
        as_file(b"main;work 1", Store(Path(folder, "warm")))
        (data_before, peak_before), began = held(), time.process_time()
        resource.setrlimit(resource.RLIMIT_DATA, (data_before + MEMORY_CAP,) * 2)
        try:
            read(data, Store(Path(folder, "store")))
            outcome = "taken"
        except InputError as error:
            outcome = f"refused: {error.cause[:70]}"
        return outcome, time.process_time() - began, held()[1] - peak_before


def measured(read, data):
    with ProcessPoolExecutor(1, FORKS) as pool:
        return pool.submit(measure, read, data).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stacks", type=int, default=2000, help="in the smaller input")
    size, worst = parser.parse_args().stacks, 0
    for name, (read, make) in GROWING.items():
        (_, small, _), (outcome, large, _) = (measured(read, make(number)) for number in (size, 10 * size))
        worst = max(worst, large / small if outcome == "taken" else np.inf)
        print(f"{name:<34}{small:>6.2f} s{large:>6.2f} s{large / small:>6.1f} times", flush=True)
    for name, (read, make) in HOSTILE.items():
        outcome, seconds, memory = measured(read, gzip.compress(make(), 1))
        print(f"{name:<34}{seconds:>6.2f} s{memory / 1e6:>5.0f} MB  {outcome}", flush=True)
    return int(worst > 20)


if __name__ == "__main__":
    sys.exit(main())
