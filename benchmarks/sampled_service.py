"""A busy Django shop for the profilers' benchmarks, driven through WSGI in its own process.

Every second it prints three numbers: the share of time that it lost, its other threads' CPU seconds so far, and the
requests that it served per second of CPU.

That rate varies by several percent on a shared machine. So with --probe it stops at each query and each price, deep in
Django's stacks, to repeat a step of a few microseconds, and adds up how much longer than usual the steps took. That is
steadier, though it still varies by a percent, and it misses what cold caches cost afterwards.
Without --probe the share is 0.
"""

import argparse
import gc
import json
import random
import time

import sampled_shop

STEPS, COLD_STEPS = 120, 20
DESCHEDULED_NS = 500_000  # a longer gap is another process's turn
ROW = {"id": 7, "tags": ["a", "b"], "price": 1.5}


def timed_steps(runs):
    clock, dumps, times = time.perf_counter_ns, json.dumps, []
    gc.disable()  # a collection would count as lost time
    for _ in range(STEPS):
        dumps(ROW)
        times.append(clock())
    gc.enable()
    runs.append(times)


def lost_share(runs):
    lost = total = 0
    for times in runs:
        steps = sorted(map(int.__sub__, times[COLD_STEPS + 1 :], times[COLD_STEPS:]))
        usual = steps[len(steps) // 2]
        total += usual * len(steps)
        while steps[-1] > 1.5 * usual:
            step = steps.pop()
            lost += step - usual if step < DESCHEDULED_NS else 0
    return lost / total if total else 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mark", nargs="?", help="a word for the agent's rule to find")
    parser.add_argument("--probe", action="store_true")
    parser.add_argument("--pyroscope", nargs=2, metavar=("RATE", "URL"), help="profile itself with pyroscope-io")
    options, chance, runs = parser.parse_args(), random.Random(0), []
    serve = sampled_shop.start(probe=(lambda: timed_steps(runs)) if options.probe else None)
    if options.pyroscope:
        import pyroscope

        rate, url = options.pyroscope
        pyroscope.configure(application_name="shop", server_address=url, sample_rate=int(rate))
    while True:
        served, cpu, end = 0, time.thread_time(), time.monotonic() + 1
        runs.clear()
        while time.monotonic() < end:
            serve(sampled_shop.request(chance))
            served += 1
        rate = served / (time.thread_time() - cpu)
        print(lost_share(runs), time.process_time() - time.thread_time(), rate, flush=True)


if __name__ == "__main__":
    main()
