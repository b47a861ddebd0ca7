"""How much the eBPF sampler slows a program at 99 Hz, and how much of that is the machine's price for an interrupt.

A shared machine's speed drifts by far more than that from run to run. So one process does the same 20 ms of work with
the sampler's clocks off, with clocks that run no program, and with the sampler's on, hundreds of times over. It samples
at 499 Hz, and scales the result. It needs root.
"""

import argparse
import fcntl
import itertools
import random
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import sampled_service

from perfsift.ebpf import kernel
from perfsift.profiler.recorder import Recorder

RATE, SCALED_TO = 499, 99
TARGET = 0.003
ENABLE, DISABLE = 0x2400, 0x2401  # PERF_EVENT_IOC_*
WARM_UP_ROUNDS = 100
PROGRAMS = {"one function, 40 deep": 1, "40 different functions": sampled_service.FUNCTIONS}


def work(functions):
    runs = []
    paths = sampled_service.call_paths([sampled_service.function(number + 1) for number in range(functions)], runs)
    for line in sys.stdin:
        chosen = random.Random(line).choices(paths, k=12)
        start = time.perf_counter()
        for path in chosen:
            path[0](path, 1)
        print(time.perf_counter() - start, flush=True)
        runs.clear()


def open_clocks():
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            if "perf_event" in str(link.readlink()):
                yield int(link.name)


def switch(clocks, request):
    for clock in clocks:
        fcntl.ioctl(clock, request)


def slowdowns(recorder, clocks, functions, rounds):
    """For the bare clocks and the sampler's, each round's."""
    argv = [sys.executable, __file__, "--work", str(functions)]
    found, orders = {"bare": [], "sampler": []}, itertools.cycle(itertools.permutations(clocks))
    with recorder.launch(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as worker:
        for number in range(-WARM_UP_ROUNDS, rounds):
            seconds = {}
            for name in next(orders):
                switch(clocks["sampler" if number < 0 else name], ENABLE)
                print(number, file=worker.stdin, flush=True)
                seconds[name] = float(worker.stdout.readline())
                switch(itertools.chain(*clocks.values()), DISABLE)
            for name in found if number >= 0 else ():
                found[name].append((seconds[name] / seconds["off"] - 1) * SCALED_TO / RATE)
    if not any("timed_steps" in frame for stack in recorder.take().stacks for frame in stack):
        sys.exit("the sampler did not see the work")
    return found


def described(values):
    """The median, and how far it may be off at 95% confidence."""
    ordered, middle, reach = sorted(values), len(values) // 2, int(len(values) ** 0.5)
    return f"{ordered[middle]:.2%} ± {(ordered[middle + reach] - ordered[middle - reach]) / 2:.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--work", type=int, help=argparse.SUPPRESS)
    options, worst = parser.parse_args(), 0
    if options.work:
        return work(options.work)
    with Recorder(RATE, "libbpf") as recorder:
        clocks = {"off": [], "sampler": list(open_clocks())}
        clocks["bare"] = [kernel.open_clock(cpu, 10**9 // RATE) for cpu in kernel.cpus("online")]
        for name, functions in PROGRAMS.items():
            found = slowdowns(recorder, clocks, functions, options.rounds)
            print(f"{name:24} {described(found['sampler'])}; the interrupts alone {described(found['bare'])}")
            worst = max(worst, statistics.median(found["sampler"]))
    print(f"target <= {TARGET:.1%}")
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
