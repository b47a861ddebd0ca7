import numpy as np
import pytest
from scipy import sparse

from perfsift.core.calls import StackTable
from perfsift.detect.calltree.traffic import fit_traffic

PATHS = {
    "a": ("main", "router"),
    "b": ("main", "router"),
    "c": ("main", "router", "api", "v2"),
    "d": ("main", "router", "api", "v2"),
}


@pytest.fixture
def service(bench):
    """Four entry points at two depths, each with its own traffic and eight functions."""
    traffic = {name: bench.wobble(0.15) * (1 + 0.3 * np.sin(bench.t / 23 + 2 * n)) for n, name in enumerate(PATHS)}
    stacks = [(*path, name, f"{name}_work", f"{name}{n}") for name, path in PATHS.items() for n in range(8)]
    rates = np.array([400 * traffic[stack[-3]] for stack in stacks]) * bench.wobble(0.03, [len(stacks)])
    return StackTable.of(stacks), rates, traffic


def fitted(bench, stacks, rates):
    return fit_traffic(stacks, sparse.csc_array(bench.random.poisson(rates).astype(float)), bench.bins)


def test_entry_points_are_found_at_any_depth(bench, service):
    stacks, rates, _ = service
    groups = fitted(bench, stacks, rates).groups
    assert [stacks.frames[groups.entry[group]] for group in groups.of_stack] == [
        stacks[s][-3] for s in range(len(stacks))
    ]


@pytest.mark.parametrize("factor", [0.1, 3])
def test_a_function_that_changed_has_no_say_in_the_traffic(bench, service, factor):
    stacks, rates, traffic = service
    rates[0] *= 3 * (1 + (factor - 1) * bench.between(1450))
    model = fitted(bench, stacks, rates)
    share = model.direct[model.groups.of_stack[0]] / traffic["a"]
    assert share[1450:].mean() == pytest.approx(share[:1450].mean(), rel=0.02)


def test_a_steady_mix_has_no_entry_points(bench, service):
    stacks, rates, _ = service
    steady = 400 * bench.wobble(0.2) * bench.wobble(0.1, [len(rates)])
    assert len(fitted(bench, stacks, steady).groups.parent) == 1


def test_a_slowly_moving_mix_shows_in_few_samples(bench, service):
    stacks = service[0]
    traffic = {name: 1 + 0.5 * np.sin(bench.t / (60 + 25 * n) + n) for n, name in enumerate(PATHS)}
    flat = StackTable.of([("main", "router", *stacks[row][-3:]) for row in range(len(stacks))])
    rates = np.array([0.5 * traffic[flat[row][-3]] for row in range(len(flat))])
    assert [flat.frames[entry] for entry in fitted(bench, flat, rates).groups.entry[1:]] == list(PATHS)
