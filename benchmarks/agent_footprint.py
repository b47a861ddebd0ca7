"""The agent's own CPU and memory at 99 Hz: on two cores busy with Django, and with 5,000 short Python processes.

It needs root and two cores.
"""

import argparse
import subprocess
import sys
import time
import uuid

from profiling_rig import RATE, SERVICE, agent, cpu_seconds, megabytes, running, sink

CPU_TARGET, SHORT_CPU_TARGET, MEMORY_TARGET = 0.002, 0.03, 100  # the first is for each busy core
GROWTH_TARGET = 2.0  # MB: what the allocator's whims account for
SECONDS = 30  # of each measurement, and between two pushes

# Each line is a number of programs to run. Every one has its own addresses, and a function of its own.
SHORT_PROGRAMS = """\
import subprocess, sys
for line in sys.stdin:
    for number in range(*map(int, line.split())):
        subprocess.run([sys.executable, "-ISc", f"def job_{number}(): sum(range(99999))\\njob_{number}()"])
    print(flush=True)
"""


def cpu_shares(*processes):
    before = {process.pid: cpu_seconds(process.pid) for process in processes}
    time.sleep(SECONDS)
    return [(cpu_seconds(pid) - seconds) / SECONDS for pid, seconds in before.items()]


def on_busy_cores(process, mark, server, warm_up):
    argv = (sys.executable, SERVICE, mark)
    with running(*argv, stdout=subprocess.PIPE) as one, running(*argv, stdout=subprocess.PIPE) as other:
        learning = [cpu_shares(process)[0] for _ in range(warm_up // SECONDS)]
        cpu, *services = cpu_shares(process, one, other)
        cores = sum(services)  # fewer than two on a busy machine
        memory = megabytes(process.pid, "VmHWM")
    print(f"{cores:.2f} busy cores at {RATE} Hz, {server.samples:,} samples pushed:")
    print(f"  {cpu:.2%} of a core, which is {cpu / cores:.2%} for each busy core (target <= {CPU_TARGET:.1%})")
    print(f"  at most {memory:.0f} MB (target <= {MEMORY_TARGET})")
    print(f"  before, while it came to know the code, for {SECONDS} s each:", *(f"{share:.2%}" for share in learning))
    return cpu / cores <= CPU_TARGET and memory <= MEMORY_TARGET and server.samples > 0


def on_short_programs(process, mark, server, count):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with running(sys.executable, "-c", SHORT_PROGRAMS, mark, **pipes) as parent:
        time.sleep(2)  # until the agent has found it

        def memory_after(first, last):
            print(first, last, file=parent.stdin, flush=True)
            parent.stdout.readline()
            time.sleep(SECONDS + 1)  # until their last samples have been pushed
            return megabytes(process.pid)

        before = memory_after(count, count + 200)  # these make the agent read the files that all of them map
        start, cpu, samples = time.monotonic(), cpu_seconds(process.pid), server.samples
        after = memory_after(0, count)
        cpu = (cpu_seconds(process.pid) - cpu) / (time.monotonic() - start - SECONDS)
        samples = server.samples - samples
    print(f"{count:,} short Python processes, {samples:,} samples pushed:")
    print(f"  {before:.1f} MB before and {after:.1f} MB after (target <= {MEMORY_TARGET})")
    print(f"  {cpu:.1%} of a core meanwhile (target <= {SHORT_CPU_TARGET:.0%})")
    return after <= min(before + GROWTH_TARGET, MEMORY_TARGET) and cpu <= SHORT_CPU_TARGET and samples > 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=5000)
    parser.add_argument("--warm-up", type=int, default=180, help="the seconds of profiling before it is measured")
    options, mark = parser.parse_args(), uuid.uuid4().hex
    with sink() as server, agent(f"*{mark}", server, SECONDS) as process:
        is_light = on_busy_cores(process, mark, server, options.warm_up)
        stays_so = on_short_programs(process, mark, server, options.processes)
    return int(not (is_light and stays_so))


if __name__ == "__main__":
    sys.exit(main())
