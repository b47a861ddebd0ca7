"""Makes a service with as many series as are asked for: a store, a repository, deploys and what was planted.

Its functions form a random call tree under 40 endpoints, and their costs span five orders of magnitude. Each endpoint's
traffic has a daily season and wanders. Counts are Poisson, with a few percent of noise of each function's own.
"""

import json
from pathlib import Path

import numpy as np

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import format_time
from perfsift.sim.git import commit_record, create_repository, import_commits
from perfsift.store import Store

SERVICE, START, WIDTH, BINS = "large", 1_772_409_600, 600, 1500
END = START + BINS * WIDTH
SAMPLES_PER_FUNCTION = 10  # in each bin, on average
OWN_NOISE = 0.07
LEAST_SCORE = 8  # standard errors in a planted rise. A small service has few samples, and so needs larger ones
ENDPOINTS, LIBRARY = 40, 1000
CALLING_LIBRARY = 0.15
SERIES_PER_FUNCTION = 1.71  # own code, inclusive for those that call others, and calls to the library
REGRESSIONS = MOVES = SPIKES = 20
RELEASES = (1442, 1448, 1454, 1460)  # bins of the analysis window
BINS_AT_ONCE = 144
SETTINGS = f"""\
services:
  {SERVICE}:
    repo: repo
    changes: changes.jsonl
    scans:
      - {{name: steps, threshold: 0.003%, every: 2h, history: 10d, analysis: 4h, extended: 6h}}
"""


class Service:
    def __init__(self, series: int, seed: int = 1) -> None:
        self.random = random = np.random.default_rng(seed)
        self.functions = size = round(series / SERIES_PER_FUNCTION)
        number = np.arange(size)
        self.parent = (random.random(size) * (number // ENDPOINTS)).astype(int) * ENDPOINTS + number % ENDPOINTS
        trunk = ("main (server.py)", "Server.handle (server.py)", "dispatch (router.py)")
        self.stacks: list[tuple[str, ...]] = []
        for function, parent in enumerate(self.parent.tolist()):
            self.stacks.append((*(trunk if function < ENDPOINTS else self.stacks[parent]), frame(function)))
        callers = np.flatnonzero(random.random(size) < CALLING_LIBRARY)
        self.stacks += [
            (*self.stacks[caller], f"routine_{random.integers(LIBRARY)} (libwork.so)") for caller in callers
        ]
        self.endpoint = np.append(number, callers) % ENDPOINTS
        costs = random.lognormal(0, 2, len(self.stacks))
        self.shares = costs / costs.sum()
        phases, wander = random.random((ENDPOINTS, 1)), random.normal(0, 0.003, (ENDPOINTS, BINS)).cumsum(axis=1)
        self.traffic = np.exp(0.2 * np.sin(2 * np.pi * (np.arange(BINS) / 144 + phases)) + wander)
        self.traffic[:2, RELEASES[1] :] *= 1.4
        self.extra: dict[int, np.ndarray] = {}  # by function, the share that is added in each bin
        self.commits: list[tuple[int, list[int], bool]] = []  # the bin, the functions, and whether it is guilty
        self._plant()

    def _plant(self) -> None:
        random, bins, shares = self.random, np.arange(BINS), self.shares[: self.functions]
        usable = random.permutation(np.flatnonzero((shares > 5e-5) & (shares < 1e-3))).tolist()
        for _ in range(REGRESSIONS):
            function, start = usable.pop(), random.choice(RELEASES)
            size, share = np.exp(random.uniform(np.log(5e-5), np.log(5e-4))), shares[function]
            variance = share / (SAMPLES_PER_FUNCTION * self.functions) + (OWN_NOISE * share) ** 2 / 3
            self.extra[function] = (bins >= start) * max(size, LEAST_SCORE * np.sqrt(variance / (BINS - start)))
            self.commits.append((start, [function], True))
        for _ in range(MOVES):
            giver, start = usable.pop(), random.choice(RELEASES)
            self.extra[giver] = (bins >= start) * -0.8 * shares[giver]
            taker = int(self.parent[giver])
            self.extra[taker] = self.extra.get(taker, 0) - self.extra[giver]
            self.commits.append((start, [giver, taker], False))
        for _ in range(SPIKES):
            start = random.integers(RELEASES[0], RELEASES[-1])
            self.extra[usable.pop()] = ((bins >= start) & (bins < start + 8)) * 3e-4
        self.commits += [
            (random.choice(RELEASES), [int(number)], False) for number in random.choice(self.functions, 60)
        ]
        self.commits.sort(key=lambda commit: commit[0])

    def profile(self, bins: range) -> Profile:
        rows, counts = [], []
        for index in bins:
            shares = self.shares * self.random.uniform(1 - OWN_NOISE, 1 + OWN_NOISE, len(self.shares))
            shares[list(self.extra)] += [extra[index] for extra in self.extra.values()]
            drawn = self.random.poisson(
                shares * self.traffic[self.endpoint, index] * SAMPLES_PER_FUNCTION * self.functions
            )
            rows.append(np.flatnonzero(drawn).astype(np.int32))
            counts.append(drawn[rows[-1]])
        times = np.repeat(START + WIDTH * np.array(bins), [len(bin_rows) for bin_rows in rows])
        return Profile(self.stacks, np.concatenate(rows), times, np.concatenate(counts))

    def write(self, folder: Path) -> None:
        create_repository(folder / "repo")
        edited = {function for _, functions, _ in self.commits for function in functions}
        files = {path(number): "" for number in range(self.functions)}
        first = dict.fromkeys(files, "# nothing that the samples name\n") | {
            path(number): source(edited, number, {}) for number in edited
        }
        records, versions = commit_record("Start", "Core", START, first), {}
        for number, (start, functions, _) in enumerate(self.commits, 1):
            versions |= dict.fromkeys(functions, number)
            changed = {path(number): source(edited, number, versions) for number in functions}
            records += commit_record(f"Change {number}", "Core", START + start * WIDTH - 900, changed)
        ids = import_commits(folder / "repo", records)
        deploys = {0: ids[0]} | {start: id for (start, *_), id in zip(self.commits, ids[1:], strict=True)}
        lines = [
            {"time": format_time(START + at * WIDTH), "kind": "deploy", "revision": id} for at, id in deploys.items()
        ]
        (folder / "changes.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
        (folder / "pipeline.yaml").write_text(SETTINGS)
        store = Store.of(load_config(folder / "pipeline.yaml"))
        for first_bin in range(0, BINS, BINS_AT_ONCE):
            store.write(SERVICE, [self.profile(range(first_bin, min(first_bin + BINS_AT_ONCE, BINS)))], WIDTH)
        guilty = zip(self.commits, ids[1:], strict=True)
        planted = {f"work_{functions[0]}": id for (_, functions, is_guilty), id in guilty if is_guilty}
        (folder / "planted.json").write_text(json.dumps(planted))


def path(function: int) -> str:
    return f"app/part_{function // 50}.py"


def frame(function: int) -> str:
    return f"work_{function} ({path(function)})"


def source(edited: set[int], function: int, versions: dict[int, int]) -> str:
    """The file of a function, with only those of its functions that some commit edits."""
    inside = sorted(number for number in edited if path(number) == path(function))
    return "\n\n".join(f"def work_{number}(items):\n    return items[{versions.get(number, 0)}]\n" for number in inside)
