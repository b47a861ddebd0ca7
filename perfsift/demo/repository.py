"""The demo's git repository, which grows by one step at a time."""

import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from perfsift.core.errors import InputError
from perfsift.core.git import Git
from perfsift.demo.steps import Step
from perfsift.sim.folders import new_folder
from perfsift.sim.git import check_out, commit_record, create_repository, import_commits

READY = "ready"  # the line that the service prints once it serves
BURST, CALM = "burst", "calm"  # lines for its standard input; it prints each back once it has switched

_LAUNCHER = "serve.py"
_TOP_FILES = {
    _LAUNCHER: "from shop.server import Server\n\nServer().serve()\n",
    "README.md": "# Shop\n\nStart it with `python serve.py`.\n",
}


@dataclass(frozen=True)
class DemoRepository:
    folder: Path

    @classmethod
    def create(cls, folder: Path) -> Self:
        """Makes the repository, with its first commit, in a new or empty folder."""
        repository = cls(folder.absolute())
        sources = sorted(Path(__file__).with_name("shop").glob("*.py"))
        with new_folder(folder):
            create_repository(folder)
        repository._commit("Open the shop", {f"shop/{path.name}": path.read_text() for path in sources} | _TOP_FILES)
        return repository

    @property
    def head(self) -> str:
        return Git.isolated(self.folder).run("rev-parse", "HEAD")

    def command(self, python: str = sys.executable) -> list[str]:
        """Runs the checked-out service from any folder, until its standard input closes."""
        return [python, "-B", "-E", "-s", str(self.folder / _LAUNCHER)]

    def commit(self, step: Step) -> str:
        """Commits the step, checks it out and returns its hash. Steps go in the order of `STEPS`."""
        files: dict[str, str] = {}
        for path, old, new in step.edits:
            text = files.get(path) or (Git.isolated(self.folder).run("show", f"HEAD:{path}") + "\n" if old else "")
            if text.count(old) != 1:
                cause = f"the step {step.title!r} does not fit {path}"
                raise InputError(cause, "Commit each step once, in order.", str(self.folder))
            files[path] = text.replace(old, new)
        return self._commit(step.title, files, parent=self.head)

    def _commit(self, title: str, files: Mapping[str, str], parent: str = "") -> str:
        hashes = import_commits(self.folder, commit_record(title, "Shop", int(time.time()), files, parent))
        check_out(self.folder)
        return hashes[-1]
