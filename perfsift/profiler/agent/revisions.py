"""The revision that a process runs.

The agent is privileged and these files are the service's. So git is not run, as it obeys a repository's settings.
"""

import re
from itertools import pairwise
from pathlib import PurePosixPath

from perfsift.config.agent import RevisionSource
from perfsift.profiler import process_titles
from perfsift.profiler.agent.files import Files

_REVISION = re.compile(r"[\w.+/@:~-]{1,128}", re.ASCII)
_COMMIT = r"[0-9a-f]{40}(?:[0-9a-f]{24})?"
_MOVE = re.compile(rf"^({_COMMIT}) {_COMMIT} [^\t\n]*> (\d{{1,12}}) [-+]\d{{4}}", re.MULTILINE)
_LONGEST_PATH = 4096


def running_revision(pid: int, source: RevisionSource, started: float) -> str | None:
    """Return a process's revision: from the variable, else the file, else its git checkout as of `started`."""
    files = Files(pid)
    if source.env and (found := first_line(process_titles.environment(pid).get(source.env, ""))):
        return found
    if source.file and (found := first_line(files.text(files.working / source.file))):
        return found
    for start in code_places(files, process_titles.original_arguments(pid)):
        real = files.resolved(start)
        for folder in (real, *real.parents):
            if commit := _checked_out(files, folder / ".git", started):
                return commit
    return None


def code_places(files: Files, arguments: list[str]) -> list[PurePosixPath]:
    """Return where to look for a checkout: the script or uvicorn's --app-dir, if any, and the working folder."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--app-dir=") else [word])]
    named = [files.working / word for option, word in pairwise(words) if word.endswith(".py") or option == "--app-dir"]
    return [*(place for place in named[:1] if "site-packages" not in place.parts), files.working]


def first_line(text: str) -> str | None:
    line = text.strip().partition("\n")[0].strip()
    return line if _REVISION.fullmatch(line) else None


def _checked_out(files: Files, git: PurePosixPath, started: float) -> str | None:
    if (pointer := files.text(git)[:_LONGEST_PATH]).startswith("gitdir: "):  # a linked work tree or a submodule
        git = git.parent / pointer.removeprefix("gitdir: ").strip()
    if not (head := files.text(git / "HEAD")[:_LONGEST_PATH].strip()):
        return None
    for before, time in _MOVE.findall(files.text(git / "logs/HEAD")):
        if int(time) > started and before.strip("0"):  # the checkout has moved on under the running process
            return str(before)
    if head.startswith("ref: "):
        name, common = head.removeprefix("ref: "), git / files.text(git / "commondir")[:_LONGEST_PATH].strip()
        if not (head := files.text(common / name).strip()):
            packed = re.search(rf"^(\w+) {re.escape(name)}$", files.text(common / "packed-refs"), re.MULTILINE)
            head = packed[1] if packed else ""
    return head if re.fullmatch(_COMMIT, head) else None
