"""A service with more stacks than fit its `memory`. A release slows one function and renames another."""

from dataclasses import replace

import numpy as np

from perfsift.config.file import load_config
from perfsift.core.calls import StackTable
from perfsift.core.model import Profile
from perfsift.store import Store

START, BIN, BINS, RELEASE = 1_790_035_200, 600, 36, 27
END = START + BINS * BIN
LEVELS, WIDTH = 7, 12
SLOWER, OLD_NAME, NEW_NAME = "work_5_3 (shop/work.py)", "work_2_1 (shop/work.py)", "tidied (shop/work.py)"
SETTINGS = "services: {shop: {memory: 30MB, scans: [{name: steps, every: 1h, analysis: 1h, extended: 1h}]}}\n"
FRAMES = [f"work_{level}_{at} (shop/work.py)" for level in range(LEVELS) for at in range(WIDTH)] + [
    "main (shop/app.py)"
]
CALLEES = np.random.default_rng(0).integers(WIDTH, size=(LEVELS, WIDTH, 5))


def profile(number, samples):
    random, is_released = np.random.default_rng(number), number >= RELEASE
    paths = [random.choice(WIDTH, samples, p=random.dirichlet(np.full(WIDTH, 30)))]  # the endpoints' traffic varies
    for level in range(1, LEVELS):
        paths.append(CALLEES[level, paths[-1], random.integers(5, size=samples)])
    paths = np.column_stack([np.full(samples, len(FRAMES) - 1), np.array(paths).T + WIDTH * np.arange(LEVELS)])
    depths = random.integers(3, LEVELS + 2, samples)
    frames = [NEW_NAME if is_released and frame == OLD_NAME else frame for frame in FRAMES]
    stacks = StackTable(frames, paths[np.arange(LEVELS + 1) < depths[:, None]], np.append(0, np.cumsum(depths)))
    counts = 1 + is_released * (stacks.leaf == FRAMES.index(SLOWER))
    times = np.full(samples, START + number * BIN)
    return Profile(stacks, np.arange(samples), times, counts, f"r{int(is_released)}", origin=str(number))


def make(folder, samples=3000, bins=range(BINS), at_once=12):
    """Returns its settings."""
    (folder / "pipeline.yaml").write_text(SETTINGS)
    config = load_config(folder / "pipeline.yaml")
    for first in bins[::at_once]:
        numbers = range(first, min(first + at_once, bins.stop))
        Store.of(config).write("shop", [profile(number, samples) for number in numbers], BIN, tidy=False)
    return config


def make_counted(folder, samples=3000):
    """The same, with an endpoint in the place of each outermost function, and a request for each stack drawn."""
    (folder / "pipeline.yaml").write_text(SETTINGS)
    store = Store.of(config := load_config(folder / "pipeline.yaml"))
    costs, requests = [], []
    for number in range(BINS):
        cost = profile(number, samples)
        frames = [f"[endpoint=/{at}]" if at < WIDTH else frame for at, frame in enumerate(cost.stacks.frames)]
        costs.append(replace(cost, stacks=replace(cost.stacks, frames=frames), period_ns=10**7))
        served = np.bincount(cost.stacks.flat[cost.stacks.offsets[:-1] + 1]).tolist()
        counts = {(START + number * BIN, (frames[at],)): count for at, count in enumerate(served)}
        requests.append(Profile.from_counts(counts, revision=cost.revision, type="requests"))
    store.write("shop", costs, BIN, tidy=False)
    store.write("shop", requests, BIN, tidy=False)
    return config
