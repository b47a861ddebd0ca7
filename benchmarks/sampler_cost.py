"""What it costs to profile a busy Django service at 99 Hz: perfsift's agent beside py-spy and pyroscope-io.

The total is the service's slowdown plus the profiler's own CPU, both as shares of a core. The peers run in their
cheapest ways, without native frames and without pausing the service. It needs root, and `make tools`.
"""

import argparse
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import django
from profiling_rig import RATE, SERVICE, agent, cpu_seconds, megabytes, running, sink
from sampled_shop import SEEN_FRAME

from perfsift.profiler.pyspy import find_py_spy

PYTHON = Path(__file__).parents[1] / ".tools/pyroscope-1/bin/python"
SECONDS = 10  # pyroscope-io uploads every ten seconds, and the agent is set to do the same
TARGET = 0.15
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(django.__file__).parents[1])}  # pyroscope-io's Python has no Django
PEERS = ("py-spy", "pyroscope-io")


def measure(name, warm_up):
    """The share of time that the service lost, the profiler's CPU, the memory of both, and the rate of requests."""
    with ExitStack() as stack:
        server, folder = stack.enter_context(sink()), stack.enter_context(tempfile.TemporaryDirectory())
        words = ["--probe", *(["--pyroscope", RATE, server.url] if name == "pyroscope-io" else [folder])]
        service = stack.enter_context(running(PYTHON, SERVICE, *words, stdout=subprocess.PIPE, env=ENVIRONMENT))
        profiler, output = None, Path(folder, "out")
        if name == "perfsift":
            profiler = stack.enter_context(agent(f"*{SERVICE.name} --probe {folder}", server, SECONDS))
        service.stdout.readline()
        if name == "py-spy":
            options = f"--pid {service.pid} --rate {RATE} --nonblocking --function --format raw --output".split()
            profiler = stack.enter_context(running(find_py_spy(), "record", *options, output, stdout=subprocess.PIPE))
        for _ in range(warm_up - 1):
            threads_before = float(service.stdout.readline().split()[1])
        start, before = time.monotonic(), cpu_seconds(profiler.pid) if profiler else 0
        lines = [service.stdout.readline().split() for _ in range(SECONDS)]
        lost, threads, rates = zip(*(map(float, line) for line in lines), strict=True)
        cpu = cpu_seconds(profiler.pid) - before if profiler else threads[-1] - threads_before
        cpu /= time.monotonic() - start
        memory = sum(megabytes(process.pid) for process in (service, profiler) if process)
        if name == "py-spy":
            profiler.send_signal(signal.SIGINT)
            profiler.communicate()
        if name != "none" and not (server.size or SEEN_FRAME in output.read_text()):
            sys.exit(f"{name} gave no profile")
        return statistics.median(lost), cpu, memory, statistics.median(rates)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--warm-up", type=int, default=30, help="the seconds of profiling before it is measured")
    options, names = parser.parse_args(), ("none", "perfsift", *PEERS)
    rounds = [{name: measure(name, options.warm_up) for name in names} for _ in range(options.rounds)]
    totals = {}
    print(f"{'':14}{'slowdown':>10}{'own CPU':>10}{'total':>10}{'memory':>10}{'requests/s':>12}")
    for name in names[1:]:
        lost, cpu, memory = (
            statistics.median(costs[name][at] - costs["none"][at] for costs in rounds) for at in range(3)
        )
        totals[name], rate = lost + cpu, statistics.median(costs[name][3] for costs in rounds)
        print(f"{name:14}{lost:10.3%}{cpu:10.3%}{totals[name]:10.3%}{memory:7.0f} MB{rate:12.1f}")
    print(f"{'no profiler':54}{statistics.median(costs['none'][3] for costs in rounds):12.1f}")
    ratio = totals["perfsift"] / min(totals[peer] for peer in PEERS)
    print(f"perfsift's total is {ratio:.2f} of the better peer's (target <= {TARGET})")
    return int(ratio > TARGET)


if __name__ == "__main__":
    sys.exit(main())
