"""Records releases of real libraries, and labels them by measurements that use none of perfsift's detectors.

Usage: real_cases.py RECIPES CLONES OUTPUT [CASE...]

RECIPES is a folder with `cases.csv` and the workloads, each of which defines `step()`. The table's columns are `name`,
`repo`, `workload`, `pythonpath`, `before`, `guilty`, `after` and `set_aside`. CLONES has each history in
`owner+name/repo`. A case without `guilty` is a control. Where `before` is newer than `after`, the release is the
reverts of the commits between them, and the guilty one reverts an optimisation.

Each case becomes a folder with `case.json`, `workload.py`, `lines.json` and 100 slices of samples for each side.
OUTPUT/mirror gets the histories to replay them with. It takes about 45 CPU seconds for a case.
"""

import csv
import gzip
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from real_labels import ROOT, Cost, labels

from perfsift.core.frames import join_frame, portable_path
from perfsift.profiler.recorder import Recorder

RATE, SLICES, SLICE_SECONDS = 499, 100, 0.2
ROUNDS, ROUND_SECONDS = 24, 0.008
LEAST_PERCENT = 3
PROFILES = 41
WORKER = Path(__file__).with_name("real_worker.py").read_text()


def git(repo, *words, **environment):
    return subprocess.check_output(["git", "-C", repo, *words], text=True, env=os.environ | environment).strip()


def reverts(repo, recipe):
    """Returns `before`, `guilty` and `after` of a branch that reverts each commit from `before` back to `after`."""
    tip = git(repo, "rev-parse", recipe["before"])
    before, guilty, time = tip, None, int(git(repo, "log", "-1", "--format=%ct", tip))
    for line in git(repo, "log", "--first-parent", "--format=%H %s", f"{recipe['after']}..{tip}").splitlines():
        commit, _, title = line.partition(" ")
        time += 600
        person = {"NAME": "Team", "EMAIL": "team@example.com", "DATE": f"{time} +0000"}
        signature = {f"GIT_{role}_{key}": value for role in ("AUTHOR", "COMMITTER") for key, value in person.items()}
        tip = git(repo, "commit-tree", f"{commit}^^{{tree}}", "-p", tip, "-m", f'Revert "{title}"', **signature)
        guilty = tip if recipe["guilty"] and commit.startswith(recipe["guilty"]) else guilty
    git(repo, "branch", "-f", recipe["name"], tip)
    return before, guilty, tip


def ask(worker, question):
    print(question, file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def percent(old, new):
    """Returns the median ratio of runs made by turns, as a change in percent, and the median's 95% interval."""
    ratios = sorted(100 * (b[1] / b[0] / (a[1] / a[0]) - 1) for a, b in zip(old, new, strict=True))
    edge = max(int(len(ratios) / 2 - 0.98 * len(ratios) ** 0.5), 0)
    return [round(ratio, 1) for ratio in (statistics.median(ratios), ratios[edge], ratios[-1 - edge])]


def costs_of(workers, roots):
    """Returns each side's cost of each function. The sides take turns."""

    def named(side, question):
        found = {}
        for name, path, *values in ask(workers[side], question):
            frame = join_frame(name, portable_path(path, roots[side]))
            found[frame] = found.get(frame, 0) + np.array(values)
        return found

    rounds, costs = [{side: named(side, "profile") for side in workers} for _ in range(PROFILES)], {}
    for side in workers:
        bytecodes, costs[side] = named(side, "bytecodes"), {}
        for name in {name for profiles in rounds for name in profiles[side]}:
            calls, *times = np.array([profiles[side].get(name, np.zeros(3)) for profiles in rounds]).T
            low = np.quantile(times, 0.2, axis=1)  # noise only adds time
            costs[side][name] = Cost(np.median(calls), *low, *bytecodes.get(name, (0, 0)))
    return costs


def record(workers, roots, output):
    """Writes the slices and the lines of both sides, which run by turns. Returns each slice's steps and seconds."""
    runs, folded, lines = ({"before": [], "after": []} for _ in range(3))
    with Recorder(RATE) as recorder:
        for side in runs:
            recorder.watch(workers[side].pid, side, roots[side])
        for number in range(SLICES):
            for side, done in runs.items():
                done.append(ask(workers[side], SLICE_SECONDS))
            profiles = recorder.take_by_tag()
            for side, done in runs.items():
                stacks = Counter()
                for stack, count in profiles[side].merged().items() if side in profiles else ():
                    if ROOT in stack:
                        stacks[";".join(stack[stack.index(ROOT) :])] += count
                folded[side].append(f"# slice {number} iterations {done[-1][0]} cpu_seconds {done[-1][1]:.4f}")
                folded[side] += [f"{stack} {count}" for stack, count in sorted(stacks.items())]
                sampled = profiles[side].lines if side in profiles else {}
                lines[side].append([[*place, count] for place, count in sampled.items()])
    (output / "lines.json").write_text(json.dumps(lines))
    for side, text in folded.items():
        (output / f"{side}.folded.gz").write_bytes(gzip.compress("\n".join([*text, ""]).encode(), 3))
    return runs


def start(repo, commit, recipe, workload, folder):
    folder.mkdir()
    archive = subprocess.check_output(["git", "-C", repo, "archive", commit])
    subprocess.run(["tar", "-xC", folder], input=archive, check=True)
    shutil.copy(workload, folder / "workload.py")
    environment = {"PYTHONPATH": f"{folder}:{folder / recipe['pythonpath']}", "PYTHONHASHSEED": "0"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-BSWignore", "-c", WORKER], cwd=folder, env=environment, **pipes)


def make(recipe, recipes, clones, output):
    place = Path(recipe["repo"].replace("/", "+"), "repo")
    repo, folder = output / "mirror" / place, output / ("aside" if recipe["set_aside"] else "open") / recipe["name"]
    if not repo.exists():
        subprocess.run(["git", "clone", "-q", "--bare", "--shared", clones / place, repo], check=True)
    before, guilty, after = (
        recipe[key] and git(repo, "rev-parse", recipe[key]) for key in ("before", "guilty", "after")
    )
    if is_reverted := git(repo, "merge-base", before, after) == after:
        before, guilty, after = reverts(repo, recipe)
    commits = {"before": before, "after": after} | ({"guilty^": f"{guilty}^", "guilty": guilty} if guilty else {})
    folder.mkdir(parents=True, exist_ok=True)
    workload = shutil.copy(recipes / recipe["workload"], folder / "workload.py")
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        folders = {side: Path(scratch, str(number)) for number, side in enumerate(commits)}
        roots = {
            side: [str(own), *filter(os.path.isabs, recipe["pythonpath"].split(":"))] for side, own in folders.items()
        }
        workers = {
            side: stack.enter_context(start(repo, commit, recipe, workload, folders[side]))
            for side, commit in commits.items()
        }
        for worker in workers.values():
            ask(worker, ROUND_SECONDS)
        measured = {}
        if guilty:
            pairs = [[ask(workers[side], ROUND_SECONDS) for side in ("guilty^", "guilty")] for _ in range(ROUNDS)]
            measured["guilty_percent"] = percent(*zip(*pairs, strict=True))
            if measured["guilty_percent"][1] < LEAST_PERCENT:
                shutil.rmtree(folder)
                print(recipe["name"], "is left out, as the workload is not surely slower:", measured, flush=True)
                return
        runs = record(workers, roots, folder)
        measured["range_percent"] = percent(runs["before"], runs["after"])
        costs = costs_of(workers, roots)
    case = {
        "repo": recipe["repo"],
        "kind": "regression" if guilty else "control",
        "labels": "model-labelled",
        "reverted": is_reverted,
        "before": before,
        "after": after,
        "guilty": guilty or None,
        "commits": int(git(repo, "rev-list", "--count", f"{before}..{after}")),
        "pythonpath": recipe["pythonpath"],
        "measured": measured,
        **labels(repo, guilty, costs),
        "recording": {"rate_hz": RATE, "slice_cpu_seconds": SLICE_SECONDS, "python": sys.version.split()[0]},
    }
    (folder / "case.json").write_text(json.dumps(case, indent=1), encoding="utf-8")
    print(recipe["name"], case["commits"], "commits", measured, flush=True)


if __name__ == "__main__":
    recipes, clones, output = (Path(path).resolve() for path in sys.argv[1:4])
    with (recipes / "cases.csv").open(encoding="utf-8", newline="") as table:
        for recipe in csv.DictReader(table):
            if recipe["name"] in (sys.argv[4:] or [recipe["name"]]):
                make(recipe, recipes, clones, output)
