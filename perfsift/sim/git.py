"""Makes git repositories that depend on nothing of the user's: no settings, hooks, templates or identity."""

from collections.abc import Mapping
from pathlib import Path

from perfsift.core.git import Git

BRANCH = "main"


def create_repository(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    Git.isolated(folder).run("init", "--quiet", "--template=", f"--initial-branch={BRANCH}")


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
    Git.isolated(repository).run("fast-import", "--quiet", input=records)
    return Git.isolated(repository).run("rev-list", "--reverse", BRANCH, "--").split()


def check_out(repository: Path) -> None:
    Git.isolated(repository).run("reset", "--quiet", "--hard")
