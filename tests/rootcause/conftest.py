import json
import os
import random
import subprocess

import pytest

from perfsift.cli import main
from perfsift.core.model import Deploy
from perfsift.core.units import format_time
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.git import Repository

EPOCH = 1_700_000_000


class Checkout:
    """A real repository. Tests count time from `EPOCH`, as git takes small numbers for other things."""

    def __init__(self, path):
        self.path = path
        self.logs = []
        path.mkdir()
        self.git("init", "-q", "-b", "main")

    def git(self, *words, time=0):
        environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
        for role in ("AUTHOR", "COMMITTER"):
            environment |= {f"GIT_{role}_NAME": "Team", f"GIT_{role}_EMAIL": "team@example.com"}
            environment[f"GIT_{role}_DATE"] = f"{EPOCH + time} +0000"
        return subprocess.check_output(["git", *map(str, words)], cwd=self.path, env=environment, text=True).strip()

    def commit(self, title, time=0, files=None):
        """Writes `files`, where None deletes one; without them, a file named after the commit."""
        for name, content in (files or {f"{title}.py": f"def {title}():\n    return 1\n"}).items():
            file = self.path / name
            file.parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                file.unlink()
            else:
                file.write_bytes(content.encode() if isinstance(content, str) else content)
        self.git("add", "-A")
        self.git("commit", "-qm", title, time=time)
        return self.git("rev-parse", "HEAD")

    def log(self, deploys=(), config_changes=(), path=None):
        deploys = [Deploy(EPOCH + time, revision) for time, revision in dict(deploys).items()]
        self.logs.append(ChangeLog(Repository(path or self.path), deploys, config_changes))
        return self.logs[-1]

    def changes(self, deploys=(), path=None):
        return self.log(deploys, path=path).between(0, 2 * EPOCH)

    def story(self, deploys=(), path=None):
        return [(change.title, change.time - EPOCH, change.deployed) for change in self.changes(deploys, path)]


@pytest.fixture
def epoch():
    return EPOCH


@pytest.fixture
def checkout(tmp_path):
    checkout = Checkout(tmp_path / "repo")
    yield checkout
    for log in checkout.logs:
        log.close()


class Shop:
    """A service whose samples are sent as a table. Times are bins of ten minutes from `EPOCH`."""

    STEP, END, WIDTH = 352, 400, 600
    SOURCE = "def digest(rows):\n    return {}\n"

    def __init__(self, checkout, folder, capsys):
        self.checkout, self.folder, self._capsys = checkout, folder, capsys
        self.old = self.commit("Begin", -1, "max(rows)", **{"app.py": ""})
        self.settings(checkout.path)

    def commit(self, title, bin, body=None, **files):
        files |= {"work.py": self.SOURCE.format(body)} if body else {}
        return self.checkout.commit(title, self.time(bin) - EPOCH, files)

    def slow_down(self, bin=STEP - 2):
        return self.commit("Sort the rows", bin, "sorted(rows)[-1]")

    def time(self, bin):
        return (EPOCH // self.WIDTH + 1 + bin) * self.WIDTH

    def settings(self, repo, records=()):
        lines = [json.dumps({"time": self.time(bin), "kind": "deploy", "revision": name}) for bin, name in records]
        (self.folder / "changes.jsonl").write_text("\n".join(lines))
        service = {"repo": str(repo), "changes": "changes.jsonl", "scans": [{"name": "steps"}]}
        (self.folder / "pipeline.yaml").write_text(json.dumps({"executor": "local", "services": {"shop": service}}))

    def ingest(self, fleet=None, strays=(), end=END, is_new_code=False):
        """`fleet` gives for a bin each revision with its part of the hosts, and whether `digest` is slow there."""
        chance, rows = random.Random(1), ["time,stack,count,revision"]
        for bin in range(end):
            for revision, part, is_slow in fleet(bin) if fleet else [("", 1, bin >= self.STEP)]:
                for name in ("parse", "render", "store", "digest", "route"):
                    below = ["", ";sort (work.py)" * is_new_code] if is_slow and name == "digest" else [""]
                    for callee in below:
                        count = round(chance.gauss(5000 * part, (5000 * part) ** 0.5))
                        rows.append(f"{self.time(bin)},main (app.py);{name} (work.py){callee},{count},{revision}")
        rows += [f"{self.time(bin)},main (app.py),1,{revision}" for bin, revision in strays]
        (self.folder / "samples.csv").write_text("\n".join(rows))
        self.run("ingest", "--service", "shop", "samples.csv")

    def run(self, *words):
        assert main(list(words)) == 0
        self.said = "".join(self._capsys.readouterr())
        return self.said

    def scan(self, bin=END):
        """The one regression."""
        self.run("scan", "--as-of", format_time(self.time(bin)))
        assert main(["report", "--all", "--format", "json"]) == 0
        [regression] = json.loads(self._capsys.readouterr().out)["regressions"]
        return regression

    def causes(self):
        return [cause["title"] for cause in self.scan()["causes"]]


@pytest.fixture
def shop(checkout, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    return Shop(checkout, tmp_path, capsys)
