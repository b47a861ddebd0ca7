import os
import subprocess

import pytest

from perfsift.model import Deploy
from perfsift.rootcause.changelog import ChangeLog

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
        self.logs.append(ChangeLog(path or self.path, deploys, config_changes))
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
