"""How often the guilty commit ranks first on real releases, and whether the scores are probabilities.

Usage: cause_ranking.py CLONES CASE...

A case is a folder as `real_cases.py` writes it, and CLONES has each history in `owner+name/repo`. No detector is used:
the ranking is asked about up to three functions of each case that grew with the guilty commit and rose in the samples.
It is then asked again without the guilty commit, when every cause that it names is wrong.
"""

import gzip
import json
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from perfsift.core.causes import SURE, Onset
from perfsift.core.findings import Candidate, Growth
from perfsift.core.model import Deploy
from perfsift.core.names import normal_frame
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.git import Repository
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.ranking import rank_by_evidence

TIME, WIDTH = 2_000_000_000, 600
FUNCTIONS, LEAST_Z, STACKS = 3, 3, 100
BANDS = (SURE, 0.7, 0.5, 0.3, 0)


def stacks(path):
    counts = Counter()
    for line in gzip.decompress(path.read_bytes()).decode().splitlines():
        if not line.startswith("# slice "):
            stack, count = line.rsplit(" ", 1)
            counts[stack] += int(count)
    names = {frame: normal_frame(frame) for frame in {frame for stack in counts for frame in stack.split(";")}}
    merged = Counter()
    for stack, count in counts.items():
        merged[tuple(names[frame] for frame in stack.split(";"))] += count
    return merged


def rises(case, before, after):
    """Returns candidates for the functions whose samples rose most surely, but for the workload's own."""
    found, totals = [], (before.total(), after.total())
    for frame in case["grew"]:
        rows = [stack for stack in {**before, **after} if frame in stack]
        old, new = (sum(side[stack] for stack in rows) for side in (before, after))
        z = (new / totals[1] - old / totals[0]) * totals[0] / (old + new + 1) ** 0.5
        if z >= LEAST_Z and "(workload.py)" not in frame:
            growth = [Growth(stack, before[stack] / totals[0], after[stack] / totals[1]) for stack in rows]
            growth = tuple(sorted(growth, key=lambda row: -abs(row.after - row.before))[:STACKS])
            onset = Onset(np.array([TIME]), np.ones(1), WIDTH)
            found.append(
                (z, Candidate(frame, TIME, TIME, old / totals[0], new / totals[1], growth=growth, onset=onset))
            )
    return [candidate for _, candidate in sorted(found, key=lambda pair: -pair[0])[:FUNCTIONS]]


def load(folder, clones):
    case = json.loads((folder / "case.json").read_text(encoding="utf-8"))
    if not case["guilty"]:
        return folder.name, None, [], [], []
    before, after = (stacks(folder / f"{side}.folded.gz") for side in ("before", "after"))
    deploys = [Deploy(TIME - 1_000_000, case["before"]), Deploy(TIME, case["after"])]
    with ChangeLog(Repository(clones / case["repo"].replace("/", "+") / "repo"), deploys, []) as log:
        changes = log.between(TIME, TIME)
    touches = find_touches(changes, sorted({frame for stack in {**before, **after} for frame in stack}))
    return folder.name, case["guilty"], rises(case, before, after), changes, touches


def grade(cases):
    firsts, accusations, top = [], [], 0
    for name, guilty, candidates, changes, touches in cases:
        for candidate in candidates:
            causes = rank_by_evidence(candidate, changes, touches).causes
            firsts.append((causes[0].score, causes[0].id == guilty) if causes else (-1, False))
            top += guilty in [cause.id for cause in causes]
            others = rank_by_evidence(candidate, [change for change in changes if change.id != guilty], touches).causes
            accusations.append(others[0].score if others else 0)
            scores = " ".join(f"{'*' * (cause.id == guilty)}{cause.score:.2f}" for cause in causes)
            print(f"{name:24} {candidate.subroutine.split(' (')[0]:44} {scores:18} without it {accusations[-1]:.2f}")
    print(f"{len(firsts)} functions of {sum(bool(case[2]) for case in cases)} releases:", end=" ")
    print(f"first {sum(is_right for _, is_right in firsts)}, in the top three {top}")
    for high, low in zip((2, *BANDS), BANDS, strict=False):
        band = [is_right for score, is_right in firsts if low <= score < high]
        print(f"  first causes from {low}: {sum(band)} of {len(band)} are right")
    print(f"  without the guilty commit, another reaches {SURE} in {sum(score >= SURE for score in accusations)}")


if __name__ == "__main__":
    grade([load(Path(folder), Path(sys.argv[1])) for folder in sys.argv[2:]])
