"""What recording waits and memory costs beside the CPU profile. It needs root.

Two threads that pass a byte to and fro give the CPU time that is added to a context switch: they run with no recorder,
beside one, and under one, by turns. Then two agents watch one service at the same time, one for `cpu` and one for all
three types. All figures are CPU time, so a busy machine changes them little.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack

from profiling_rig import SERVICE as DJANGO_SHOP
from profiling_rig import agent, cpu_seconds, running, sink

from perfsift.profiler.recorder import Recorder

SWITCHES_A_SECOND = 20_000
MOST_SLOWDOWN, MOST_RATIO = 0.01, 2
ALL_TYPES = ("cpu", "wait", "memory")
INTERVAL = 10

SWITCHING = """
import os, resource, threading, time
os.sched_setaffinity(0, {0})
(there, ask), (back, answer) = os.pipe(), os.pipe()
def echo():
    while os.write(answer, os.read(there, 1)): pass
def used():
    usage = resource.getrusage(resource.RUSAGE_SELF)
    return time.process_time(), usage.ru_nvcsw + usage.ru_nivcsw
threading.Thread(target=echo, daemon=True).start()
costs = []
for _ in range(21):
    before = used()
    for _ in range(1000):
        os.write(ask, b"?"), os.read(back, 1)
    after = used()
    costs.append((after[0] - before[0]) / (after[1] - before[1]))
print(sorted(costs)[10])
"""
TASKS = """
import asyncio, json, random
async def query():
    await asyncio.sleep(random.expovariate(50))
    return [json.dumps({"id": row}) for row in range(20)]
async def handle():
    await query()
    await asyncio.gather(query(), query())
async def serve():
    while True: await handle()
async def main(): await asyncio.gather(*(serve() for _ in range(50)))
asyncio.run(main())
"""


def switch_cost(launch=subprocess.Popen):
    with launch([sys.executable, "-S", "-c", SWITCHING], stdout=subprocess.PIPE) as program:
        return float(program.communicate()[0])


def added_to_a_switch(rounds):
    """The median seconds of a plain switch, and those added to one of another process and of a watched one."""
    rows = []
    for _ in range(rounds):
        before = switch_cost()
        with Recorder(sampler="libbpf", types=ALL_TYPES) as recorder:
            other, watched = switch_cost(), switch_cost(recorder.launch)
        plain = (before + switch_cost()) / 2
        rows.append((plain, other - plain, watched - plain))
    return [statistics.median(column) for column in zip(*rows, strict=True)]


def agents_cpu(words, warm_up, seconds):
    """The shares of a core that an agent for `cpu` and one for all types take."""
    with ExitStack() as stack:
        mark = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(running(sys.executable, *words, mark, stdout=subprocess.DEVNULL))
        servers = [stack.enter_context(sink()) for _ in range(2)]
        agents = [
            stack.enter_context(agent(f"* {mark}", server, INTERVAL, types))
            for server, types in zip(servers, (["cpu"], ALL_TYPES), strict=True)
        ]
        time.sleep(warm_up)
        before = [cpu_seconds(process.pid) for process in agents]
        time.sleep(seconds)
        if not all(server.samples for server in servers):
            sys.exit("an agent did not see the service")
        return [(cpu_seconds(process.pid) - start) / seconds for process, start in zip(agents, before, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15, help="of context switches")
    parser.add_argument("--warm-up", type=float, default=20, help="seconds")
    parser.add_argument("--seconds", type=float, default=2 * INTERVAL, help="for which the agents are measured")
    options = parser.parse_args()
    plain, other, watched = added_to_a_switch(options.rounds)
    slowdown = watched * SWITCHES_A_SECOND
    print(f"a context switch takes {1e6 * plain:.2f} µs; all three types add {1e9 * watched:.0f} ns to it")
    print(f"at {SWITCHES_A_SECOND:,} a second, that is {slowdown:.2%} of a core (target < {MOST_SLOWDOWN:.0%})")
    print(f"they add {1e9 * other:.0f} ns to a switch of a process that is not watched", flush=True)
    ratios = []
    for name, words in (("a busy Django shop", [DJANGO_SHOP]), ("50 asyncio tasks", ["-c", TASKS])):
        alone, together = agents_cpu(words, options.warm_up, options.seconds)
        ratios.append(together / alone)
        print(f"{name}: the agent takes {alone:.2%} of a core for `cpu`, and {together:.2%} for all three types")
        print(f"that is {ratios[-1]:.1f} times as much (target <= {MOST_RATIO})", flush=True)
    return int(slowdown >= MOST_SLOWDOWN or max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
