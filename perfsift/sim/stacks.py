"""Unfolds the call graph into stacks, each with the CPU that it uses over time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perfsift.core.model import Floats, Stack
from perfsift.sim.program import Function, Program
from perfsift.sim.source import WRAPPER_FRAMES

COLLECTOR = "gc_collect_main (libpython3.12.so.1.0)"

_WRAPPER_PART = 0.02  # of a decorated function's own cost
_RECURSION_PARTS = (0.55, 0.3, 0.15)  # of a recursive function's own cost, at each depth


class _Visit(NamedTuple):
    function: Function
    outer: Stack
    calls: Floats


def requests_through(function: Function) -> Floats:
    if function.requests is not None:
        return function.requests
    total: Floats = np.sum([requests_through(target) for target in function.routes], axis=0)
    return total


def unfold(program: Program, bins: slice) -> tuple[list[Stack], Floats]:
    """Every stack, and a matrix with its CPU in each of `bins`. A stack may be listed more than once."""
    stacks, parts, rows = [], [], []
    costs: list[Floats] = []
    pending = [_Visit(root, (), requests_through(root)[bins]) for root in program.roots]
    while pending:
        function, outer, calls = pending.pop()
        if function.demand is not None:
            calls = calls * function.demand[bins]
        if function.decorator:
            outer = (*outer, WRAPPER_FRAMES[function.decorator])
        stack = (*outer, function.frame)
        for leaf_stack, part in _own_stacks(function, stack):
            stacks.append(leaf_stack)
            parts.append(part * function.cost)
            rows.append(len(costs))
        costs.append(calls * function.cost_factor[bins])
        pending += [_Visit(callee, stack, calls * call.times) for callee, call in function.calls.items()]
        pending += [_Visit(target, stack, requests_through(target)[bins]) for target in function.routes]
    return stacks, np.array(costs)[rows] * np.array(parts)[:, None]


def _own_stacks(function: Function, stack: Stack) -> Iterator[tuple[Stack, float]]:
    """Where a function's own cost shows. The parts add up to 1."""
    rest = 1 - function.garbage
    if function.garbage:
        yield (*stack, COLLECTOR), function.garbage
    if function.decorator:
        wrapping = min(_WRAPPER_PART / function.slowdown, rest / 2)
        rest -= wrapping
        yield stack[:-1], wrapping
    for depth, part in enumerate(_RECURSION_PARTS if function.recursive else (1.0,)):
        yield stack + stack[-1:] * depth, rest * part


def cost_per_call(function: Function) -> float:
    """With all that it calls."""
    return function.cost + sum(call.times * cost_per_call(callee) for callee, call in function.calls.items())


def usual_calls(program: Program) -> dict[Function, float]:
    """How often each function is called at a usual time, when no batch job runs."""
    calls: dict[Function, float] = {}

    def visit(function: Function, times: float) -> None:
        calls[function] = calls.get(function, 0.0) + times
        for callee, call in function.calls.items():
            visit(callee, times * call.times)
        for target in function.routes:
            visit(target, float(np.median(requests_through(target))))

    for root in program.roots:
        visit(root, float(np.median(requests_through(root))))
    return calls
