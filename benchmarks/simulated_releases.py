"""A simulated service through one release, in the blocks that `check` would read from the store."""

from dataclasses import dataclass

import numpy as np

from perfsift.config import Service
from perfsift.detect.release.blocks import Blocks, Observed
from perfsift.detect.release.verdict import Rules, judge_release
from perfsift.scan.releases.checking import code_of
from perfsift.scan.releases.reading import block_width

STEP, HISTORY = 15, 30  # seconds, and minutes of the control before the release
ENDPOINTS, FUNCTIONS = 6, 20
SAMPLES = 8 * 99 * STEP
RULES, CODE = Rules("[service=app]", 0.005, 0.01, 0.1, 30), code_of(Service(), frozenset(), [])


@dataclass(frozen=True)
class Plan:
    rise: float = 0  # of one function, as a share of the service's CPU
    share: float = 1  # of the requests that the release serves
    traffic: float = 1
    mix: float = 1  # the factor on one endpoint's traffic
    warm_up: float = 0  # the extra cost of some functions at the start, which halves every minute
    neighbour: float = 1  # the factor on all costs for three minutes, soon after the release
    burst: float = 0  # the share of a job that runs for 15 s every five minutes
    is_counted: bool = True


def drift(rng, size, spread, memory):
    """A stationary autoregression along the last axis."""
    values = rng.normal(0, spread, size)
    for at in range(1, size[-1]):
        values[..., at] = memory * values[..., at - 1] + np.sqrt(1 - memory**2) * values[..., at]
    return np.exp(values)


@dataclass(frozen=True)
class SimulatedRelease:
    """Speed wanders by 3%, the mix by 10% and each function by 3%; each run gives each function another 2% for good."""

    plan: Plan
    stacks: list
    samples: np.ndarray  # revisions by stacks by steps
    requests: np.ndarray  # revisions by endpoints by steps
    slowed: str

    @classmethod
    def of(cls, plan, seed, minutes):
        rng, deploy = np.random.default_rng(seed), HISTORY * 60 // STEP
        steps, endpoint = deploy + minutes * 60 // STEP, np.repeat(np.arange(ENDPOINTS), FUNCTIONS)
        names = [f"work_{at} (app/work.py)" for at in range(len(endpoint))]
        stacks = [
            ("main (serve.py)", f"[endpoint=GET /{e}]", f"view_{e} (app/views.py)", name)
            for e, name in zip(endpoint, names, strict=True)
        ]
        rate, cost = rng.uniform(100, 800, ENDPOINTS), rng.lognormal(0, 1.2, len(stacks))
        cost *= SAMPLES / (rate[endpoint] @ cost)
        slowed = rng.choice(len(stacks), p=cost * rate[endpoint] / SAMPLES)  # heavy functions are the hard ones
        age = np.arange(steps) - deploy
        demand = rate[:, None] * drift(rng, (ENDPOINTS, steps), 0.1, 0.97) * np.where(age >= 0, plan.traffic, 1)
        demand[1, deploy:] *= plan.mix
        requests = rng.poisson(demand * np.array([1 - plan.share * (age >= 0), plan.share * (age >= 0)])[:, None])
        costs = (
            cost[:, None] * rng.lognormal(0, 0.02, (2, len(stacks), 1)) * drift(rng, (2, len(stacks), steps), 0.03, 0.7)
        )
        costs[1, slowed] += plan.rise * SAMPLES / rate[endpoint[slowed]]
        costs[1, rng.random(len(stacks)) < 0.2] *= 1 + plan.warm_up * 0.5 ** (np.maximum(age, 0) * STEP / 60)
        noisy = rng.integers(0, 20)
        costs *= drift(rng, (steps,), 0.03, 0.95) * np.where((noisy <= age) & (age < noisy + 12), plan.neighbour, 1)
        job = plan.burst * SAMPLES * ((age + rng.integers(20)) % 20 == 0) * requests.any(axis=1)[:, None]
        samples = rng.poisson(np.concatenate([costs * requests[:, endpoint], job], axis=1))
        return cls(plan, [*stacks, ("main (serve.py)", "tidy (app/jobs.py)")], samples, requests, names[slowed])

    def judge(self, minute):
        deploy, end = HISTORY * 60, (HISTORY + minute) * 60
        width = block_width(minute * 60, STEP)
        spans = [(0, 0, end if self.plan.share < 1 else deploy), (1, deploy, end), (0, 0, min(minute * 60, deploy))]
        observed = [self._observed(*span, end, width) for span in spans]
        return judge_release(Blocks.of(observed, width, CODE.in_repository), CODE, RULES)

    def _observed(self, revision, first, last, end, width):
        starts = np.arange(first + (end - first) % width, last - width + 1, width)
        steps = starts[:, None] // STEP + np.arange(width // STEP)
        samples, requests = (
            values[revision][:, steps].sum(axis=2).astype(float) for values in (self.samples, self.requests)
        )
        counts = {stack: row for stack, row in zip(self.stacks, samples, strict=True) if row.any()}
        served = {f"[endpoint=GET /{at}]": row for at, row in enumerate(requests) if self.plan.is_counted}
        return Observed(first, starts, counts, served, 1 / 99)
