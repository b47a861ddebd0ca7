"""Whether `prove` names the guilty commit of real releases.

Usage: proofs.py CLONES CASE...

The arguments are those of `cause_ranking.py`. No detector is used: the regression is the function of a case that rose
most surely, with the causes that the ranking gives it. The command is the case's workload, for about half a second.
"""

import gzip
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from cause_ranking import TIME, load

from perfsift.cli import main
from perfsift.config.file import load_config
from perfsift.core.causes import Release
from perfsift.regressions.life import Life
from perfsift.regressions.regression import Regression
from perfsift.rootcause.ranking import rank_by_evidence
from perfsift.state import State

SECONDS = 0.5
LOOP = "import workload\nfor _ in range({}): workload.step()"


def command(folder, case):
    header = gzip.decompress((folder / "before.folded.gz").read_bytes()).decode().partition("\n")[0].split()
    steps = round(SECONDS * int(header[4]) / float(header[6]))
    libraries = [path for path in sys.path if path.endswith("site-packages")]
    paths = "PYTHONPATH=" + ":".join([case["pythonpath"], *libraries])
    return shlex.join(["env", paths, sys.executable, "-SWignore", "-c", LOOP.format(steps)])


def prove(folder, clones, scratch):
    case = json.loads((folder / "case.json").read_text(encoding="utf-8"))
    _, guilty, candidates, changes, touches = load(folder, clones)
    if not candidates:
        print(f"{folder.name}: no function rose surely")
        return
    rise = rank_by_evidence(candidates[0], changes, touches)
    clone = clones / case["repo"].replace("/", "+") / "repo"
    subprocess.run(["git", "clone", "-q", "--bare", "--shared", clone, scratch / "repo"], check=True)
    subprocess.run(["git", "-C", scratch / "repo", "remote", "remove", "origin"], check=True)
    (settings := scratch / "pipeline.yaml").write_text("services: {app: {repo: repo}}")
    found = {name: getattr(rise, name) for name in ("subroutine", "started", "settled", "before", "after", "growth")}
    deploy = Release(case["after"], case["before"], TIME, (), 0)
    regression = Regression(
        id="a", service="app", scan="steps", life=Life(TIME), causes=rise.causes, deploy=deploy, **found
    )
    State.of(load_config(settings)).regressions.save([regression])
    print(
        f"{folder.name}: {rise.subroutine}; {guilty[:10]} is guilty, {case['measured']['guilty_percent'][0]:+}%",
        flush=True,
    )
    setup = shlex.join(["cp", str(folder / "workload.py"), "."])
    main(["prove", "a", "--config", str(settings), "--together", "--setup", setup, "--run", command(folder, case)])


if __name__ == "__main__":
    for folder in sys.argv[2:]:
        with tempfile.TemporaryDirectory() as scratch:
            prove(Path(folder).resolve(), Path(sys.argv[1]).resolve(), Path(scratch))
