"""Runs in a library's checkout, for `real_cases.py`. It answers each line: a number of CPU seconds, or a measure."""

import cProfile
import json
import sys
import time
from collections import Counter

import workload


def run(seconds):
    start, steps = time.process_time(), 0
    while (used := time.process_time() - start) < seconds:
        workload.step()
        steps += 1
    return steps, used


def profile():
    profiler = cProfile.Profile(builtins=False)
    profiler.runcall(workload.step)
    return [
        (entry.code.co_qualname, entry.code.co_filename, entry.callcount, entry.totaltime, entry.inlinetime)
        for entry in profiler.getstats()
    ]


def bytecodes():
    own, whole, depth, stack, clock = Counter(), Counter(), Counter(), [], 0

    def trace(frame, event, _):
        nonlocal clock
        if event == "opcode":
            clock += 1
            own[stack[-1][0]] += 1
        elif event == "call":
            frame.f_trace_opcodes, frame.f_trace_lines = True, False
            stack.append((key := (frame.f_code.co_qualname, frame.f_code.co_filename), clock))
            depth[key] += 1
        elif event == "return":
            key, start = stack.pop()
            depth[key] -= 1
            whole[key] += 0 if depth[key] else clock - start
        return trace

    sys.settrace(trace)
    workload.step()
    sys.settrace(None)
    return [(*key, whole[key], own[key]) for key in whole]


for line in sys.stdin:
    measure = {"profile": profile, "bytecodes": bytecodes}.get(line.strip())
    print(json.dumps(measure() if measure else run(float(line))), flush=True)
