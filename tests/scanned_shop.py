"""A small service with a real repository, really scanned. Its names try to be markup wherever a user chooses them."""

import json
import os
import shutil
import subprocess
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.scan.runner import plan_scans, run_plan
from perfsift.state import State
from perfsift.store import Store

MARKUP = (
    "</script><img src=x onerror=\"document.title='run'\"> {{7*7}} '\" & @all [a](b) `|` \N{RIGHT-TO-LEFT OVERRIDE}"
)
TOTAL, RANK, ODD = "Cart.total (shop/cart.py)", "rank (shop/search.py)", f"{MARKUP} (shop/odd.py)"
START = 1_772_409_600
SLOWER, END = START + 40 * HOUR, START + 2 * DAY
CART = "class Cart:\n    def total(self):\n        seen = {}\n        return seen\n"
SETTINGS = """
executor: local
server: {schedule: false}
services:
  shop:
    repo: repo
    changes: changes.jsonl
    cores: 200
    scans: [{name: steps, threshold: 0.05%, every: 2h, history: 1d, analysis: 4h, extended: 6h}]
"""


def samples(start, end, extra=300):
    """`Cart.total` gains `extra` samples a bin at SLOWER, and `rank` has a spike that goes away."""
    rates = {("main (shop/app.py)", "view (shop/app.py)", f"part_{n} (shop/app.py)"): 800 + 90 * n for n in range(12)}
    rates |= {("main (shop/app.py)", "view (shop/app.py)", frame): 600 for frame in (TOTAL, RANK, ODD)}
    random, counts = np.random.default_rng(start), {}
    for time in range(start, end, 600):
        more = {TOTAL: extra * (time >= SLOWER), RANK: 500 * (0 <= time - SLOWER < 2 * HOUR)}
        counts |= {(time, stack): int(random.poisson(rate + more.get(stack[-1], 0))) for stack, rate in rates.items()}
    return Profile.from_counts(counts, labels={"host": "web-1<b>"})


def scan(config, as_of):
    results = list(run_plan(config, plan_scans(config, as_of)))
    assert [result.run.problem for result in results] == [""]
    return list(results[0].news)


def _commit(repo, title, time, **files):
    for name, text in files.items():
        (repo / "shop" / f"{name}.py").write_text(text)
    people = {
        f"GIT_{who}_{what}": value
        for who in ("AUTHOR", "COMMITTER")
        for what, value in (("NAME", "Cart team"), ("EMAIL", "cart@example.org"), ("DATE", f"{time} +0000"))
    }
    environment = {"PATH": os.environ["PATH"], **people}
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", title], ["rev-parse", "HEAD"]):
        printed = subprocess.check_output(["git", *words], cwd=repo, env=environment, text=True)
    return printed.strip()


@cache
def _built(base):
    folder, repo = base / "scanned-shop", base / "scanned-shop/repo"
    (repo / "shop").mkdir(parents=True)
    first = _commit(repo, "Open the shop", START, cart=CART.format("set()"), app="", search="", odd="")
    other = _commit(repo, "Rename a page", SLOWER - 2 * HOUR, app="TITLE = 'Shop'\n")
    guilty = _commit(repo, f"Keep the order {MARKUP}", SLOWER - HOUR, cart=CART.format("['<b>']"))
    subprocess.run(["git", "remote", "add", "origin", "https://me:secret@git.example/shop.git"], cwd=repo, check=True)
    deploys = [{"time": format_time(t), "kind": "deploy", "revision": r} for t, r in ((START, first), (SLOWER, guilty))]
    flag = {"time": format_time(SLOWER - 5 * HOUR), "kind": "config", "id": "flag-7", "title": MARKUP}
    (folder / "changes.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in [*deploys, flag]))
    (folder / "pipeline.yaml").write_text(SETTINGS)
    config = load_config(folder / "pipeline.yaml")
    Store.of(config).write("shop", [samples(START, END)], 600)
    scan(config, END)
    return folder, first, other, guilty


@pytest.fixture
def shop(tmp_path, tmp_path_factory):
    """A copy in the test's own folder, where the `perfsift` fixture finds it."""
    folder, first, other, guilty = _built(tmp_path_factory.getbasetemp())
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    config = load_config(tmp_path / "pipeline.yaml")
    [regression] = (state := State.of(config)).regressions.all()
    commits = {"first": first, "other": other, "guilty": guilty}
    return SimpleNamespace(
        config=config, store=state.store, state=state, regression=regression, id=regression.id, **commits
    )
