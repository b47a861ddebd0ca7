"""Where a service's code is, and where its revision can be read."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from perfsift.config.agent import RevisionSource
from perfsift.config.remotes import Remote
from perfsift.profiler import process_titles, procfs
from perfsift.profiler.agent.files import Files
from perfsift.profiler.agent.revisions import code_places, first_line, running_revision
from perfsift.profiler.discovery.programs import Program
from perfsift.profiler.discovery.releases import folder_pattern, release_folder

# The agent sends the value to the server, so the name must leave no doubt that it is no secret.
_COMMIT_VARIABLE = re.compile(
    r"(\w+_)?(GIT_?(COMMIT|SHA1?|HASH|REV|REVISION)|COMMIT|REVISION)(_?(SHA|HASH|ID))?|GITHUB_SHA|VCS_REF|SOURCE_VERSION"
)
_RELEASE_VARIABLE = re.compile(r"(\w+_)?GIT_TAG|(APP_|SENTRY_)?RELEASE|(APP|RELEASE|SERVICE|DD)_VERSION")
_NOT_A_RELEASE = re.compile(r".*(SECRET|TOKEN|KEY|PASS|PREVIOUS).*")
_HASH = re.compile(r"[0-9a-f]{7,64}")
_FILES = ("REVISION", ".revision", "GIT_COMMIT", "COMMIT")
_SYSTEM = {("/", "usr", name) for name in ("bin", "sbin", "lib", "libexec", "share")}


@dataclass(frozen=True)
class Sources:
    folder: PurePosixPath  # the top of its code, as the process sees it
    repo: Path | Remote | None
    roots: tuple[str, ...]
    source: RevisionSource
    revision: str | None


def sources_of(program: Program) -> Sources:
    files = Files(program.pid)
    places = _places(program, files)
    checkouts = (top for place in places for top in _around(place) if _is_checkout(files, top))
    checkout = next(checkouts, None)
    release = release_folder(checkout or places[0])
    if checkout and release != checkout:  # a folder with a version in its name holds the checkout, and stays
        release = None
    top = checkout or release or places[0]
    source = _variable(program.pid) or _file(files, [places[0], top]) or RevisionSource()
    revision = running_revision(program.pid, source, procfs.start_time(program.pid) + 1)
    roots = (folder_pattern(release),) if release else ()
    return Sources(top, _repository(program.pid, files, checkout, release), roots, source, revision)


def _places(program: Program, files: Files) -> list[PurePosixPath]:
    """Return the folders that may hold the program's code, the likeliest first."""
    *named, working = code_places(files, program.arguments)
    places = [real.parent if (real := files.resolved(place)).suffix == ".py" else real for place in named]
    if program.runs and not program.is_python:
        places = [files.resolved(working / program.runs.program).parent]
    places.append(working)
    if program.runs and (launcher := PurePosixPath(program.runs.launcher)).parent.name == "bin":
        environment = files.resolved(launcher.parent.parent)
        places += [environment.parent] if files.text(environment / "pyvenv.cfg") else []
    return [place for place in places if place.name and place.parts[:3] not in _SYSTEM] or [PurePosixPath("/")]


def _around(folder: PurePosixPath) -> list[PurePosixPath]:
    return [place for place in (folder, *folder.parents) if place.name]


def _is_checkout(files: Files, folder: PurePosixPath) -> bool:
    return bool(files.text(folder / ".git/HEAD")) or files.text(folder / ".git").startswith("gitdir: ")


def _variable(pid: int) -> RevisionSource | None:
    values = {
        name: value for name, value in process_titles.environment(pid).items() if not _NOT_A_RELEASE.fullmatch(name)
    }
    commits = [name for name, value in values.items() if _COMMIT_VARIABLE.fullmatch(name) and _HASH.fullmatch(value)]
    known = [name for name in values if _RELEASE_VARIABLE.fullmatch(name) or name in ("GIT_COMMIT", "REVISION")]
    names = sorted(commits, key=len) or sorted(name for name in known if first_line(values[name]))
    return RevisionSource(env=names[0]) if names else None


def _file(files: Files, folders: list[PurePosixPath]) -> RevisionSource | None:
    """Return a file that holds the revision, by a path that will lead to the next release's file too."""
    for path in (folder / name for folder in folders for name in _FILES):
        if not first_line(files.text(path)):
            continue
        if not (release := release_folder(path.parent)):
            return RevisionSource(file=str(path.relative_to(files.working) if path.parent == files.working else path))
        if files.working.is_relative_to(release):
            return RevisionSource(file=os.path.relpath(path, files.working))
        if link := _current(files, release):
            return RevisionSource(file=str(link / path.relative_to(release)))
    return None


def _current(files: Files, release: PurePosixPath) -> PurePosixPath | None:
    links = (folder / "current" for folder in release.parents[:2])
    return next((link for link in links if files.resolved(link) == release), None)


def _repository(pid: int, files: Files, checkout: PurePosixPath | None, release: PurePosixPath | None) -> Path | None:
    """Return a repository that outlasts this release, if any. One inside a container is of no use to a scan."""
    found = [checkout] if checkout else []
    if release:
        pointer = re.fullmatch(r"gitdir: (.*?)(/\.git)?/worktrees/[^/]+\s*", files.text(release / ".git"))
        lasting = [files.resolved(release / pointer[1])] if pointer else []
        lasting += [release.parent.parent / "repo"] if files.text(release.parent.parent / "repo/HEAD") else []
        lasting += [link] if checkout and (link := _current(files, release)) else []
        found = lasting + found
    for folder in found:
        with suppress(OSError):
            if Path(folder).samefile(f"/proc/{pid}/root{folder}"):
                return Path(folder)
    return None
