"""A busy service for the profilers' benchmarks, which says every second what share of its time it lost.

It runs 500 call paths of 40 Python frames, with C frames between. At their end it repeats a step of a few microseconds
and adds up how much longer than usual the steps took. That is steadier than a whole run's time, though on a shared
machine it still varies by a percent. Given a server's address, it profiles itself with pyroscope-io.
"""

import json
import random
import sys
import time

DEPTH, PATHS, FUNCTIONS, FILES = 40, 500, 400, 40
STEPS = 500
DESCHEDULED_NS = 500_000  # a longer gap is another process's turn
ROW = {"id": 7, "tags": ["a", "b"], "price": 1.5}


def function(number):
    call = "max([at], key=lambda at: path[at](path, at + 1))" if number % 15 == 0 else "path[at](path, at + 1)"
    source, scope = f"def handle_step_{number}(path, at): return {call}", {}
    exec(compile(source, f"/srv/shop/lib/python3.11/site-packages/shop/module_{number % FILES}.py", "exec"), scope)
    return scope[f"handle_step_{number}"]


def timed_steps(path, at):
    clock, dumps, times = time.perf_counter_ns, json.dumps, []
    for _ in range(STEPS):
        dumps(ROW)
        times.append(clock())
    return path[-1].append(times) or 0


def call_paths(functions, runs):
    """`path[0](path, 1)` runs one, and adds the times of its steps to `runs`."""
    chance = random.Random(0)
    return [[*chance.choices(functions, k=DEPTH - 3), timed_steps, runs] for _ in range(PATHS)]


def lost_share(runs):
    lost = total = 0
    for times in runs:
        steps = sorted(map(int.__sub__, times[1:], times))
        usual = steps[len(steps) // 2]
        while steps[-1] > 1.5 * usual:
            step = steps.pop()
            lost += step - usual if step < DESCHEDULED_NS else 0
        total += usual * STEPS
    return lost / total


def main():
    if sys.argv[2:]:
        import pyroscope

        pyroscope.configure(application_name="shop", server_address=sys.argv[2], sample_rate=int(sys.argv[1]))
    chance, runs = random.Random(0), []
    paths = call_paths([function(number) for number in range(FUNCTIONS)], runs)
    while True:
        shares, end = [], time.monotonic() + 1
        while time.monotonic() < end:
            for path in chance.choices(paths, k=50):
                path[0](path, 1)
            shares.append(lost_share(runs))
            runs.clear()
        print(sum(shares) / len(shares), time.process_time() - time.thread_time(), flush=True)


if __name__ == "__main__":
    main()
