"""Waits, awaits and growth, on programs that time and weigh themselves, so that a busy machine changes nothing."""

import json
import subprocess
import sys
from collections import Counter

import pytest

from perfsift.core import waits
from perfsift.core.errors import MachineError
from perfsift.ebpf.btf import KernelTypes
from perfsift.profiler.idle import at_work
from perfsift.profiler.recorder import Recorder
from tests.needs import need_bpf
from tests.profiler.conftest import INTERPRETERS, RATE, Stacks

THREADS = """
    import json, queue, socket, subprocess, threading
    spent, lock, (near, far), jobs = {}, threading.Lock(), socket.socketpair(), queue.Queue()
    def nap(): time.sleep(0.02)
    def fetch():
        threading.Timer(0.01, far.send, [b"!"]).start()
        near.recv(1)
    def queue_up():
        lock.acquire()
        threading.Timer(0.01, lock.release).start()
        with lock: pass
    def spawn(): subprocess.run(["sleep", "0.01"])
    def brief():
        for _ in range(20): time.sleep(0.0005)
    def contend(): repeat(0.05, lambda: sum(range(100)))
    def worker(): jobs.get()
    threading.Thread(target=worker).start()
    for job in [nap, fetch, queue_up, spawn, brief] * 10:
        start = time.perf_counter()
        job()
        spent[job.__name__] = spent.get(job.__name__, 0) + 1e6 * (time.perf_counter() - start)
    jobs.put(None)
    rival = threading.Thread(target=contend)
    rival.start(), contend(), rival.join()
    print(json.dumps(spent))
"""
TASKS = """
    import asyncio, os
    async def quote(): await asyncio.sleep(0.3)
    async def rows():
        await quote()
        yield
    async def gathered(): await asyncio.gather(quote(), quote(), quote())
    async def grouped():
        async with asyncio.TaskGroup() as group:
            group.create_task(quote()), group.create_task(quote())
    async def limited(): await asyncio.wait_for(quote(), 60)
    async def raced(): await asyncio.wait([asyncio.create_task(quote())])
    async def streamed():
        async for _ in rows(): pass
    async def serve(handler):
        while True: await handler()
    async def consume(): await asyncio.Queue().get()
    async def blocks(): time.sleep(0.05)
    async def main():
        tasks = [asyncio.create_task(serve(job)) for job in (gathered, grouped, limited, raced, streamed)]
        tasks.append(asyncio.create_task(consume()))
        await blocks()
        await asyncio.to_thread(input)
        os._exit(0)  # `wait_for` can swallow a cancellation, and the loop would never close
    asyncio.run(main())
"""
ROUTES = """
    import asyncio, httpx
    from fastapi import FastAPI
    from perfsift.middleware import ASGIMiddleware
    api = FastAPI()
    @api.middleware("http")
    async def timed(request, call_next): return await call_next(request)
    @api.get("/cart")
    async def cart(): await asyncio.sleep(0.4)
    @api.get("/items")
    def items(): time.sleep(0.4)
    async def main():
        client = httpx.AsyncClient(transport=httpx.ASGITransport(ASGIMiddleware(api)), base_url="http://shop")
        for _ in range(6): await asyncio.gather(client.get("/cart"), client.get("/items"))
    asyncio.run(main())
"""
GROWTH = """
    import mmap
    def resident(): return int(open("/proc/self/statm").read().split()[1]) * mmap.PAGESIZE
    kept = []
    def leak(): kept.append(b"x" * 100_000)
    def huge():
        kept.append(mmap.mmap(-1, 8 << 20, mmap.MAP_PRIVATE))
        kept[-1].madvise(mmap.MADV_HUGEPAGE)
        kept[-1][::4096] = bytes(2048)
    def churn():
        with mmap.mmap(-1, 1 << 19, mmap.MAP_PRIVATE) as scratch: scratch[::4096] = bytes(128)
    start = resident()
    for _ in range(300): leak()
    middle = resident()
    for _ in range(300): churn()
    for _ in range(4): huge()
    print(middle - start, resident() - middle)
"""


@pytest.fixture(scope="module")
def recorders():
    opened = {}
    yield opened
    for recorder in opened.values():
        recorder.close()


@pytest.fixture
def of_all_types(recorders, sampler_name):
    need_bpf()
    if sampler_name not in recorders:
        recorders[sampler_name] = Recorder(RATE, sampler_name, types=("cpu", "wait", "memory"))
    for type in recorders[sampler_name].types:
        recorders[sampler_name].take(type=type)
    return recorders[sampler_name]


def run(recorder, type, *argv):
    with recorder.launch(argv, stdout=subprocess.PIPE, text=True) as process:
        output, _ = process.communicate(timeout=60)
    assert process.returncode == 0
    return Stacks(recorder.take(type=type), {}, output)


def commonest_kind(stacks, name):
    kinds = Counter()
    for stack in stacks.holding(name):
        kinds[stack[-1]] += stacks.whole[stack] * (stack[-1] != waits.CORE)
    return kinds.most_common(1)[0][0]


def check_threads(seen, is_free_threaded=False):
    kinds = {"nap": waits.SLEEP, "fetch": waits.IO, "queue_up": waits.LOCK, "spawn": waits.CHILD, "contend": waits.GIL}
    if is_free_threaded:
        del kinds["contend"]
    assert {name: commonest_kind(seen, name) for name in kinds} == kinds
    spent = json.loads(seen.output)
    for name in ("nap", "brief"):  # the others also work, and may be preempted
        assert seen.count(name) == pytest.approx(spent[name], rel=0.3)
    assert not seen.holding("worker")


def test_each_wait_has_its_time_and_kind_and_an_idle_worker_has_none(of_all_types, python, script):
    check_threads(run(of_all_types, "wait", python, script(THREADS)), INTERPRETERS[python].endswith("t"))


def test_waits_are_the_same_where_the_kernel_shows_only_the_exits_of_system_calls(script, monkeypatch):
    need_bpf()
    monkeypatch.setattr(KernelTypes, "has_tracepoint", lambda *_: False)
    with Recorder(RATE, "libbpf", types=["wait"]) as recorder:
        check_threads(run(recorder, "wait", sys.executable, script(THREADS)))


def test_a_task_stands_under_the_one_that_awaits_it_and_shares_its_time(of_all_types, python, script):
    if INTERPRETERS[python] in ("3.9", "3.10"):
        python = sys.executable  # tasks are read from 3.11 on
    whole = Counter()
    with of_all_types.launch([python, script(TASKS)], stdin=subprocess.PIPE) as process:
        for _ in range(600):
            whole.update(of_all_types.take(type="wait").merged())
            if sum(count for stack, count in whole.items() if stack[0].startswith("serve ")) > 5 * 1.5e6:
                break
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.1)
        process.communicate(b"\n")
    seen = Stacks(of_all_types.take(type="wait"), {}, "")
    seen.whole = whole
    each = seen.count("serve") / 5
    for handler in ("gathered", "grouped", "limited", "raced", "streamed"):
        assert seen.count(handler, "quote", waits.AWAIT) == pytest.approx(each, rel=0.25), handler
    assert seen.count(waits.OVERLAPPED, "quote") == pytest.approx(3 * each, rel=0.25)
    assert all(stack[-1] == waits.LOOP for stack in seen.holding("consume"))  # it is ready only at its start and end
    assert not seen.holding("EpollSelector.select")
    assert seen.count("blocks", waits.BLOCKING, waits.SLEEP) >= 50_000


def test_a_request_waits_once_and_under_its_endpoint_behind_a_middleware_and_in_a_thread(script):
    need_bpf()
    with Recorder(RATE, "libbpf", types=["wait"]) as recorder:
        seen = run(recorder, "wait", sys.executable, script(ROUTES))
    assert seen.count("[endpoint=GET /cart]", "timed", "cart", waits.AWAIT) > 0.9 * seen.count("cart") > 0
    assert seen.count("[endpoint=GET /items]", "items", waits.SLEEP) > 2e6
    assert seen.count("[endpoint=GET /items]", waits.THREAD) > 5 * seen.count("[endpoint=GET /items]", waits.AWAIT)


def test_growth_is_what_stays_also_in_huge_pages(of_all_types, script):
    seen = run(of_all_types, "memory", sys.executable, script(GROWTH))
    leaked, in_huge_pages = map(int, seen.output.split())
    assert seen.count("leak") == pytest.approx(leaked, rel=0.2)
    assert seen.count("huge") == pytest.approx(in_huge_pages, rel=0.3)
    assert seen.count("churn") < leaked / 10


def test_py_spy_refuses_other_types_than_cpu():
    with pytest.raises(MachineError, match="py-spy cannot record `wait`"):
        Recorder(sampler="py-spy", types=["wait"])


@pytest.mark.parametrize(
    ("stack", "is_idle"),
    [
        ("run (gunicorn/workers/sync.py);SyncWorker.wait (gunicorn/workers/sync.py);select (libc.so)", True),
        ("work (app.py);Queue.get (queue.py);Condition.wait (threading.py)", True),
        ("[endpoint=GET /];work (app.py);Queue.get (queue.py);Condition.wait (threading.py)", False),
        ("_get_conn (urllib3/connectionpool.py);Queue.get (queue.py);Condition.wait (threading.py)", False),
        ("view (app.py);Future.result (concurrent/futures/_base.py);Condition.wait (threading.py)", False),
        ("main (app.py);run (uvloop/__init__.py);Runner.run (asyncio/runners.py);epoll_pwait (libc.so)", True),
        ("[job=a];run (asyncio/runners.py);EpollSelector.select (selectors.py)", False),
        ("main (node);uv_run (node);epoll_pwait (libc.so)", True),
        ("main (shop);pthread_mutex_lock (libc.so)", False),
    ],
)
def test_waiting_for_work_is_idle(stack, is_idle):
    assert (at_work((*stack.split(";"), waits.IO)) is None) == is_idle
