"""Makes git repositories that depend on nothing of the user's: no settings, hooks, templates or identity."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path

from perfsift.core.errors import MachineError

BRANCH = "main"


def git(repository: Path, *arguments: str, given: bytes = b"") -> str:
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    environment |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    command = ["git", "-C", str(repository), "-c", f"core.attributesFile={os.devnull}", *arguments]
    try:
        done = subprocess.run(command, input=given, capture_output=True, env=environment, check=True)
    except FileNotFoundError as error:
        raise MachineError("git is not installed", "Install it, such as with `apt-get install git`.") from error
    except subprocess.CalledProcessError as error:
        cause = f"git {arguments[0]} failed ({' '.join(error.stderr.decode(errors='replace').split())})"
        raise MachineError(cause, "Check that the folder is writable and has room.", str(repository)) from error
    return done.stdout.decode()


def create_repository(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    git(folder, "init", "--quiet", "--template=", f"--initial-branch={BRANCH}")


def commit_record(title: str, team: str, time: int, files: Mapping[str, str], parent: str = "") -> bytes:
    """One commit in the language of `git fast-import`. A file with no text is deleted."""

    def data(text: str) -> str:
        return f"data {len(text.encode())}\n{text}\n"

    record = f"commit refs/heads/{BRANCH}\ncommitter {team} team <{team.lower()}@example.com> {time} +0000\n"
    record += data(f"{title}\n") + (f"from {parent}\n" if parent else "")
    record += "".join(f"M 644 inline {path}\n{data(text)}" if text else f"D {path}\n" for path, text in files.items())
    return record.encode()


def import_commits(repository: Path, records: bytes) -> list[str]:
    """Adds commits to the branch and returns the hashes of all that it has, oldest first."""
    git(repository, "fast-import", "--quiet", given=records)
    return git(repository, "rev-list", "--reverse", BRANCH, "--").split()


def check_out(repository: Path) -> None:
    git(repository, "reset", "--quiet", "--hard")
