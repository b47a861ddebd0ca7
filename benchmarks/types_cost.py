"""What recording waits and memory costs beside the CPU profile. It needs root.

Two programs run with no recorder, with one for `cpu`, and with one for all three types, by turns. Two threads that pass
a byte to and fro give the CPU time that is added to a context switch. A service with 50 asyncio tasks gives the
recorder's own CPU time. All figures are CPU time, so a busy machine changes them little.
"""

import argparse
import statistics
import subprocess
import sys
import time
from contextlib import nullcontext

from perfsift.profiler.recorder import Recorder

SWITCHES_A_SECOND = 20_000
MOST_SLOWDOWN, MOST_RATIO = 0.01, 2
MODES = {"none": (), "cpu": ("cpu",), "all": ("cpu", "wait", "memory")}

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
SERVICE = """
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


def own_cpu(recorder, seconds):
    """The share of a core that this process takes to record the service, once it has warmed up."""
    with recorder.launch([sys.executable, "-c", SERVICE]) as service:
        for length in (seconds / 2, seconds):
            start = time.process_time()
            time.sleep(length)
            taken = [recorder.take(type=type).samples for type in recorder.types]
        share = (time.process_time() - start) / seconds
        service.terminate()
    if not all(taken[:2]):
        sys.exit("the recorder did not see the service")
    return share


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=10, help="for which the service is recorded")
    options, switch, own = parser.parse_args(), {mode: [] for mode in MODES}, {}
    for number in range(options.rounds):
        for mode, types in MODES.items():
            with Recorder(sampler="libbpf", types=types) if types else nullcontext() as recorder:
                launch = recorder.launch if recorder else subprocess.Popen
                with launch([sys.executable, "-S", "-c", SWITCHING], stdout=subprocess.PIPE) as program:
                    switch[mode].append(float(program.communicate()[0]))
                if recorder and not number:
                    own[mode] = own_cpu(recorder, options.seconds)
    plain = statistics.median(switch["none"])
    added = statistics.median(with_all - alone for with_all, alone in zip(switch["all"], switch["none"], strict=True))
    slowdown, ratio = added * SWITCHES_A_SECOND, own["all"] / own["cpu"]
    print(f"a context switch takes {1e6 * plain:.2f} µs, and {1e9 * added:.0f} ns more with all three types")
    print(f"at {SWITCHES_A_SECOND:,} a second, that is {slowdown:.2%} of a core (target < {MOST_SLOWDOWN:.0%})")
    print(f"the recorder takes {own['cpu']:.2%} of a core for `cpu`, and {own['all']:.2%} for all three")
    print(f"that is {ratio:.1f} times as much (target <= {MOST_RATIO})")
    return int(slowdown >= MOST_SLOWDOWN or ratio > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
