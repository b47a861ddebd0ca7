"""Releases a real FastAPI service again and again under the agent, and grades what the scans report. It needs root.

Four releases are regressions that cost next to no CPU: calls made sequential, a lock held longer, a blocking call in a
coroutine, and a leak. Two are harmless. The traffic also doubles and falls, and a dependency gets slow with no release.
It takes about ten minutes. With a folder that holds an earlier run, it only scans that again.
"""

import argparse
import asyncio
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from profiling_rig import running

from perfsift.config.file import load_config
from perfsift.core.frames import split_frame
from perfsift.core.units import format_time
from perfsift.queries.checking import check_types

SOURCE = """\
import asyncio, os, socket
from fastapi import FastAPI
from perfsift.middleware import ASGIMiddleware

api, stock, seen, PORT = FastAPI(), asyncio.Lock(), [], int(os.environ["BACKEND"])

async def call(name):
    reader, writer = await asyncio.open_connection("127.0.0.1", PORT)
    writer.write(name.encode() + b"\\n")
    await reader.readline()
    writer.close()

async def quote(carrier):
    await call("carrier")

async def shipping():
    await asyncio.gather(quote(1), quote(2), quote(3))

async def reserve():
    async with stock:
        await call("stock")
    await call("ledger")

async def audit():
    await call("log")

async def prices():
    await call("prices")

def remember(page):
    return len(page)

@api.post("/orders")
async def order():
    await shipping()
    await call("payment")

@api.post("/cart")
async def add():
    await reserve()
    await prices()

@api.get("/items")
async def items():
    await audit()
    await prices()
    remember("item " * 10_000)

app = ASGIMiddleware(api)
"""
MILLISECONDS = {"carrier": 20, "stock": 10, "ledger": 45, "log": 5, "prices": 15, "payment": 30}
PATHS, RATE = ["POST /orders", "POST /cart", "GET /items"], 30
SCAN = {"name": "steps", "every": "10s", "history": "40s", "analysis": "20s", "extended": "20s"}


class Phase(NamedTuple):
    title: str
    edit: tuple[str, str] | None = None
    wanted: str = ""  # the function that a report must name
    traffic: float = 1
    slow: str = ""


PHASES = [
    Phase("The first release"),
    Phase("Rename a function", ("prices()", "price_list()")),
    Phase(
        "Ask the carriers in turn",
        (
            "await asyncio.gather(quote(1), quote(2), quote(3))",
            "for carrier in (1, 2, 3):\n        await quote(carrier)",
        ),
        "shipping",
    ),
    Phase("Twice the traffic", traffic=2),
    Phase("Half the traffic", traffic=1),
    Phase("Write the ledger under the lock", ('    await call("ledger")', '        await call("ledger")'), "reserve"),
    Phase("Return the size of an order", ('    await call("payment")', '    await call("payment")\n    return 3')),
    Phase("Payments get slow", wanted="order", slow="payment"),
    Phase(
        "Audit at once",
        (
            '    await call("log")',
            '    with socket.create_connection(("127.0.0.1", PORT)) as log:\n        log.send(b"log\\n"), log.recv(9)',
        ),
        "audit",
        slow="payment",
    ),
    Phase("Remember each page", ("    return len(page)", "    seen.append(page.upper())"), "remember", slow="payment"),
]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def git(folder, *words):
    command = ["git", "-c", "user.name=team", "-c", "user.email=team@example.com", *words]
    return subprocess.check_output(command, cwd=folder / "repo", text=True).strip()


async def serve_phases(folder, seconds):
    """Returns each phase's start and revision. Requests come at random times, whatever became of the earlier ones."""
    log, source, server, tasks = [], SOURCE, None, set()

    async def backend(reader, writer):
        name = (await reader.readline()).decode().strip()
        mean = MILLISECONDS.get(name, 0) * (3 if name == phase.slow else 1)
        await asyncio.sleep(mean / 1000 * random.lognormvariate(-0.125, 0.5))
        writer.write(b"ok\n")
        writer.close()

    async def request(path):
        with suppress(OSError):
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(f"{path} HTTP/1.1\r\nHost: shop\r\nConnection: close\r\n\r\n".encode())
            await reader.read()
            writer.close()

    port, backend_port = free_port(), free_port()
    async with await asyncio.start_server(backend, "127.0.0.1", backend_port):
        try:
            for phase in PHASES:
                if phase.edit or not server:
                    source = source.replace(*phase.edit) if phase.edit else source
                    (folder / "repo/shop.py").write_text(source)
                    git(folder, "add", "shop.py"), git(folder, "commit", "-qm", phase.title)
                    if server:
                        server.terminate(), await server.wait()
                    revision = git(folder, "rev-parse", "HEAD")
                    server = await asyncio.create_subprocess_exec(
                        *[sys.executable, "-m", "uvicorn", "shop:app", "--port", str(port), "--log-level", "error"],
                        cwd=folder / "repo",
                        env=os.environ | {"BACKEND": str(backend_port), "REVISION": revision},
                    )
                log.append((due := time.time(), revision))
                while (due := due + random.expovariate(RATE * phase.traffic)) < log[-1][0] + seconds:
                    await asyncio.sleep(due - time.time())
                    tasks.add(task := asyncio.create_task(request(random.choice(PATHS))))
                    task.add_done_callback(tasks.discard)
        finally:
            server.terminate(), await server.wait()
    return [*log, (time.time(), "")]


def perfsift(folder, *words):
    return subprocess.check_output([sys.executable, "-m", "perfsift", *map(str, words)], cwd=folder, text=True)


def record(folder, seconds):
    (folder / "repo").mkdir(parents=True)
    git(folder, "init", "-q")
    rule = {"command": "*uvicorn shop:app*", "folder": str(folder / "repo")}
    service = {"repo": "repo", "bin": "2s", "processes": [rule], "revision": {"env": "REVISION"}, "scans": [SCAN]}
    agent = {"types": ["cpu", "wait", "memory"], "interval": "10s", "metrics": "off"}
    (folder / "pipeline.yaml").write_text(json.dumps({"store": "store", "agent": agent, "services": {"shop": service}}))
    with running(sys.executable, "-m", "perfsift", "agent", cwd=folder):
        log = asyncio.run(serve_phases(folder, seconds))
    (folder / "phases.json").write_text(json.dumps(log))


def graded(title, seen, wanted, sizes):
    print(f"{'right' if seen == wanted else 'WRONG':7}{title:34}{', '.join(sizes) or 'nothing'}", flush=True)
    return seen == wanted


def grade_scans(folder, log):
    """Yields whether each phase has the reports that it should have, of any type, and no other."""
    print("Scans:")
    perfsift(folder, "scan", "--replay-from", format_time(int(log[1][0])), "--as-of", format_time(int(log[-1][0])))
    reports = json.loads(perfsift(folder, "report", "--all", "--format", "json"))["regressions"]
    reports = [found for found in reports if found["status"] != "merged"]  # those are never announced
    for phase, (start, revision), (end, _) in zip(PHASES, log, log[1:], strict=False):
        began = [format_time(int(edge) - 10) for edge in (start, end)]
        own = [found for found in reports if began[0] <= found["started"] < began[1]]
        seen = [(found["subroutine"], [cause["id"] for cause in found["causes"][:1]]) for found in own]
        seen += [None for found in own if not found["unit"]]  # no phase costs more CPU time
        sizes = [
            f"{found['subroutine']} +{found['after'] - found['before']:.3g} {found['unit'] or 'of the CPU'}"
            for found in own
        ]
        yield graded(phase.title, seen, [(phase.wanted, [revision] * bool(phase.edit))] * bool(phase.wanted), sizes)


def grade_checks(folder, log):
    """Yields the same for the check of each release, as of the end of its first phase."""
    print("Checks:")
    config = load_config(folder / "pipeline.yaml")
    for phase, (_, revision), (end, _) in zip(PHASES, log, log[1:], strict=False):
        if phase.edit:
            check = check_types(config, "shop", revision, None, int(end))
            seen = [
                (split_frame(found.subroutine)[0], [cause.id for cause in found.causes[:1]]) for found in check.slower
            ]
            sizes = [f"{check.verdict} in {check.type}", *(name for name, _ in seen)]
            yield graded(phase.title, seen, [(phase.wanted, [revision])] * bool(phase.wanted), sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).absolute())
    parser.add_argument("--seconds", type=int, default=54, help="of each phase")
    options = parser.parse_args()
    if not (folder := options.folder).exists():
        record(folder, options.seconds)
    log = json.loads((folder / "phases.json").read_text())
    with tempfile.TemporaryDirectory() as scratch:  # so that the recording stays without any finding
        copy = shutil.copytree(folder, Path(scratch, "run"))
        return int(not all([*grade_scans(copy, log), *grade_checks(copy, log)]))


if __name__ == "__main__":
    sys.exit(main())
