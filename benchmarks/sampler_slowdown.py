"""How much the eBPF sampler slows Django at 99 Hz, and how much of that is the machine's price for an interrupt.

A shared machine's speed drifts by far more than that from run to run. So one process serves the same few requests with
the sampler's clocks off, with clocks that run no program, and with the sampler's on, hundreds of times over. It samples
at 499 Hz, and scales the result. It needs root.
"""

import argparse
import fcntl
import gc
import itertools
import random
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import sampled_shop

from perfsift.ebpf import kernel
from perfsift.profiler.recorder import Recorder

RATE, SCALED_TO = 499, 99
TARGET = 0.003
ENABLE, DISABLE = 0x2400, 0x2401  # PERF_EVENT_IOC_*
WARM_UP_ROUNDS = 100
REQUESTS = 4


def work():
    serve = sampled_shop.start()
    for line in sys.stdin:
        chance = random.Random(line)
        requests = [sampled_shop.request(chance) for _ in range(REQUESTS)]
        gc.collect(1)  # so that collections fall alike in a round's runs
        start = time.perf_counter()
        for request in requests:
            serve(request)
        print(time.perf_counter() - start, flush=True)


def open_clocks():
    for link in Path("/proc/self/fd").iterdir():
        with suppress(FileNotFoundError):
            if "perf_event" in str(link.readlink()):
                yield int(link.name)


def switch(clocks, request):
    for clock in clocks:
        fcntl.ioctl(clock, request)


def slowdowns(recorder, clocks, rounds):
    """For the bare clocks and the sampler's, each round's."""
    argv = [sys.executable, __file__, "--work"]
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
    if not any(sampled_shop.SEEN_FRAME in frame for stack in recorder.take().stacks for frame in stack):
        sys.exit("the sampler did not see the work")
    return found


def described(values):
    """The median, and how far it may be off at 95% confidence."""
    ordered, middle, reach = sorted(values), len(values) // 2, int(len(values) ** 0.5)
    return f"{ordered[middle]:.2%} ± {(ordered[middle + reach] - ordered[middle - reach]) / 2:.2%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--work", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work()
    with Recorder(RATE, "libbpf") as recorder:
        clocks = {"off": [], "sampler": list(open_clocks())}
        clocks["bare"] = [kernel.open_clock(cpu, 10**9 // RATE) for cpu in kernel.cpus("online")]
        found = slowdowns(recorder, clocks, options.rounds)
    print(f"{described(found['sampler'])} (target <= {TARGET:.1%}); the interrupts alone {described(found['bare'])}")
    return int(statistics.median(found["sampler"]) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
