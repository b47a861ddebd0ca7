"""A shop's waits and memory, simulated with heavy tails, and a repository with a commit for each change."""

import subprocess
from dataclasses import dataclass, field

import numpy as np

from perfsift.core import waits
from perfsift.core.frames import IMPORT
from perfsift.core.model import Profile
from perfsift.core.resident import READINGS

START, BIN, BINS, RELEASE = 1_772_409_600, 60, 110, 75
END, BEGAN = START + BINS * BIN, START + RELEASE * BIN
SETTINGS = """\
store: store
services:
  shop:
    repo: repo
    bin: 1m
    scans: [{name: steps, history: 60m, analysis: 30m, extended: 20m}]
"""
ORDERS, CART = "[endpoint=POST /orders]", "[endpoint=GET /cart]"
NAMES = ["order", "quote", "tax", "reserve", "restock", "audit", "cart", "query", "fetch", "remember"]
ORDER, QUOTE, TAX, RESERVE, RESTOCK, AUDIT, VIEW, QUERY, FETCH, REMEMBER = (f"{name} (shop.py)" for name in NAMES)
READ = ("StreamReader.read (asyncio/streams.py)", waits.AWAIT)
QUOTED, LOCKED = (ORDERS, ORDER, QUOTE, *READ), (ORDERS, ORDER, RESERVE, "Lock.acquire (asyncio/locks.py)", waits.AWAIT)
QUERIED, BESIDE = (CART, VIEW, QUERY, *READ), (waits.OVERLAPPED, QUOTE, *READ)
BLOCKED = (ORDERS, ORDER, AUDIT, "recv (libc.so)", waits.BLOCKING, waits.IO)
MILLISECONDS = {  # for each request
    QUOTED: 20,
    BESIDE: 40,
    LOCKED: 5,
    (ORDERS, ORDER, TAX, *READ): 15,
    (ORDERS, ORDER, QUERY, *READ): 8,
    QUERIED: 10,
    (CART, VIEW, TAX, *READ): 6,
}


@dataclass
class Release:
    """What differs from the bin `RELEASE` on. With `edits`, that is a deploy of a commit to that function."""

    edits: str = ""
    waits: dict = field(default_factory=dict)
    traffic: float = 1
    grows: object = None  # the MB that `remember` takes in a bin, from the bins since then
    keeps: bool = True  # whether the process is larger by that
    cpu: float | None = None  # the share of `remember`, which was 0.2
    is_counted: bool = True
    is_fixed_at: int = BINS
    starts_for: int = 0  # the bins in which it serves nothing
    type: str = "wait"  # under which the waits are stored: as samples of 10 ms, or with a microsecond for a byte


def repository(folder, edited):
    """Return two revisions, the second with an edit of one function."""
    (folder / "repo").mkdir()

    def git(*words, time=START):
        dates = dict.fromkeys(["GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"], f"{time} +0000")
        command = ["git", "-c", "user.name=team", "-c", "user.email=team@example.com", *words]
        return subprocess.check_output(command, cwd=folder / "repo", env={"PATH": "/usr/bin:/bin", **dates}, text=True)

    git("init", "-q", "-b", "main")
    for title, changed, time in (("Begin", "", START - 86400), ("Change it", edited, BEGAN - 600)):
        source = "".join(f"def {name}():\n    return {int(name == changed)}\n\n" for name in NAMES)
        (folder / "repo/shop.py").write_text(source)
        git("add", ".")
        git("commit", "-q", "--allow-empty", "-m", title, time=time)
    return git("rev-list", "--reverse", "HEAD").split()


def profiles(release, revisions, seed=0):
    """Yield lists of profiles, each of one type."""
    random = np.random.default_rng(seed)
    rows = {type: ({}, {}) for type in ("wait", "requests", "memory", "resident", "cpu")}
    size = 100e6
    for at in range(BINS):
        time, is_out = START + at * BIN, RELEASE <= at < release.is_fixed_at
        side = int(at >= RELEASE and bool(release.edits))
        if 0 <= at - RELEASE < release.starts_for:
            rows["wait"][side][time, (waits.CORE,)] = 10**6
            rows["cpu"][side][time, (IMPORT, "<module> (shop.py)")] = 5000
            continue
        rate = 600 * (release.traffic if is_out else 1) * random.lognormal(0, 0.1)
        requests = {ORDERS: random.poisson(rate), CART: random.poisson(3 * rate)}
        for endpoint, count in requests.items():
            rows["requests"][side][time, (endpoint,)] = count
        for stack, mean in (MILLISECONDS | release.waits if is_out else MILLISECONDS).items():
            each = (
                mean * random.lognormal(-0.5, 1, requests.get(stack[0], requests[ORDERS])) * random.lognormal(0, 0.04)
            )
            stall = 30_000 * (random.random() < 0.03)  # a call that times out
            rows["wait"][side][time, stack] = round(1000 * (each.sum() + stall)) * bool(mean)
        rows["wait"][side][time, ("flush (shop.py)", waits.SLEEP)] = 59_000_000
        grown = 1e6 * release.grows(at - RELEASE) if is_out and release.grows else 0
        rows["memory"][side][time, (VIEW, REMEMBER)] = 65536 * random.poisson(grown / 65536 + 0.05)
        size += grown * release.keeps
        process = f"[process=web/{side}]"
        rows["resident"][side].update({(time, (process,)): round(size), (time, (process, READINGS)): 1})
        in_a_task = (ORDER, QUOTE) if is_out and release.waits.get(BESIDE) == 0 else (QUOTE,)
        share = release.cpu if is_out and release.cpu else 0.2
        for stack, mean in (((VIEW, REMEMBER), share), ((VIEW,), 0.4), ((ORDER,), 0.3), (in_a_task, 0.1)):
            rows["cpu"][side][time, stack] = random.poisson(5000 * mean)
    for type, sides in rows.items():
        is_left_out = {"requests": not release.is_counted, "cpu": not release.cpu, "wait": bool(release.grows)}
        if not is_left_out.get(type, type in ("memory", "resident") and not release.grows):
            yield [
                _profile(counts, revision, release.type if type == "wait" else type)
                for counts, revision in zip(sides, revisions, strict=True)
                if counts
            ]


def _profile(counts, revision, type):
    if type == "wall":
        samples = {key: round(n / 10_000) for key, n in counts.items() if n >= 10_000}
        return Profile.from_counts(samples, revision=revision, type=type, period_ns=10**7)
    return Profile.from_counts({key: n for key, n in counts.items() if n}, revision=revision, type=type)
