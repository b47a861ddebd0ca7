import asyncio
import os
import signal
import subprocess
import sys
import time
from functools import partial

import pytest
from fastapi import HTTPException

from perfsift.core.errors import InputError
from perfsift.profiler import procfs
from perfsift.server.pushes import readers
from perfsift.server.pushes.intake import check
from perfsift.server.pushes.readers import Readers
from perfsift.server.pyroscope.ingest import Ingestion
from perfsift.server.pyroscope.uploads import batch_of
from perfsift.store import Store
from tests.daemons import ROOT, eventually


def test_a_backlog_is_bounded_and_brings_in_processes_whose_death_costs_one_push(tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "MOST_WAITING", 10)
    store, lanes = Store(tmp_path), Readers()

    async def scenario():
        assert await lanes.run(os.getpid) == os.getpid()
        naps = await asyncio.gather(*(lanes.run(partial(time.sleep, 0)) for _ in range(12)), return_exceptions=True)
        assert [nap and nap.status_code for nap in naps] == [None] * 10 + [503] * 2
        async with asyncio.timeout(120):
            while await lanes.run(os.getpid) == os.getpid():
                await asyncio.sleep(0.05)

        uploads = partial(Ingestion.of({"name": "shop"}, "", "127.0.0.1").uploads_in, b"main;work 3")
        assert (await lanes.run(partial(batch_of, uploads, {}, store))).samples == 3
        with pytest.raises(InputError, match="not a batch"):
            await lanes.run(partial(check, b"<html>", store))
        with pytest.raises(HTTPException, match="503"):
            await lanes.run(partial(os._exit, 1))
        assert await lanes.run(os.getpid) == os.getpid()

    asyncio.run(scenario())


@pytest.mark.long
def test_the_processes_end_with_a_server_that_is_killed():
    code = (
        "from perfsift.server.pushes.readers import *; r = Readers(); r._start_processes(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, **pipes) as server:
        server.stdout.readline()
        children = procfs.children(server.pid)
        server.send_signal(signal.SIGKILL)
    assert children
    eventually(lambda: not any(map(procfs.is_running, children)))
