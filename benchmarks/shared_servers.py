"""Pushes a second with one server on SQLite and a folder, and with one and two on PostgreSQL and S3.

Everything runs on this machine, with the PostgreSQL and SeaweedFS that `make tools` installs. Clients push as fast as
they get replies. Each run ends when all pushes are in Parquet, and fails if a sample is missing.
"""

import argparse
import asyncio
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from server_load import (
    SAMPLES,
    VARIETIES,
    agent_requests,
    cpu_seconds,
    job_processes,
    make_profile,
    make_stacks,
    wait_for,
)

sys.path.insert(0, str(Path(__file__).parents[1]))

from perfsift.config.file import load_config
from perfsift.store import Store
from perfsift.store.inbox import inboxes
from tests.conftest import find_tool
from tests.postgres import new_database, running_postgres
from tests.store.test_s3 import running_s3

CLIENTS = 128


async def push_all(ports, requests):
    async def client(port):
        for data in waiting:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(data)
            assert (reply := await reader.read())[9:12] == b"200", reply
            writer.close()

    waiting = iter(requests)
    await asyncio.gather(*(client(ports[number % len(ports)]) for number in range(CLIENTS)))


def measure(folder, settings, count, requests):
    folder.mkdir()
    (folder / "pipeline.yaml").write_text(json.dumps(settings | {"server": {"schedule": False}}))
    store, command = (
        Store.of(load_config(folder / "pipeline.yaml")),
        [sys.executable, "-m", "perfsift", "serve", "--port", "0"],
    )
    with ExitStack() as stack:
        servers, ports = [], []
        for log in (folder / f"{number}.log" for number in range(count)):
            servers.append(
                stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=stack.enter_context(log.open("w"))))
            )
            stack.callback(servers[-1].terminate)
            ports.append(
                int(wait_for(lambda log=log: re.search(r"http://[\d.]+:(\d+),", log.read_text()), servers[-1])[1])
            )
        before, began = sum(cpu_seconds(server.pid) for server in servers), time.monotonic()
        asyncio.run(push_all(ports, requests))
        rate = len(requests) / (time.monotonic() - began)
        wait_for(
            lambda: not inboxes(store)[0].waiting() and not any(job_processes(one.pid) for one in servers), servers[0]
        )
        cpu = 1000 * sum(sum(cpu_seconds(server.pid) for server in servers) - before) / len(requests)
    assert store.profile("pushed").samples == len(requests) * SAMPLES
    return f"{rate:,.0f} pushes a second, and {cpu:.1f} ms of the servers' CPU to take and store each"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pushes", type=int, default=2000)
    pushes, random = parser.parse_args().pushes, np.random.default_rng(1)
    stacks = make_stacks(random)
    requests = list(
        agent_requests([make_profile(random, stacks, int(time.time())) for _ in range(VARIETIES)], 1000, pushes)
    )
    with tempfile.TemporaryDirectory() as name, running_s3(find_tool) as endpoint:
        (top := Path(name)).joinpath("postgres").mkdir()
        with running_postgres(find_tool, top / "postgres", "perfsift", fsync=True) as port:
            print("SQLite and a folder, 1 server:", measure(top / "0", {}, 1, requests), flush=True)
            for count in (1, 2):
                shared = {"store": f"s3://profiles/{count}", "s3": {"endpoint": endpoint}, "state": new_database(port)}
                print(f"PostgreSQL and S3, {count}:", measure(top / str(count), shared, count, requests), flush=True)


if __name__ == "__main__":
    main()
