"""What perfsift asks of a git repository. Paths start at the folder that was named, and nothing outside it is seen."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

from perfsift.core.errors import ConfigError
from perfsift.rootcause.plumbing import Plumbing

_PLAIN_DIFF = ("diff-tree", "-r", "--root", "--no-renames", "--no-ext-diff", "--no-textconv", "--no-color")
_NAME = re.compile(r"[^\x00-\x20\x7f:^{}\\]{1,255}")  # without the syntax that makes a revision a search
_BUILD_NUMBER = re.compile(r"\d{1,6}")  # may well be the start of some commit's hash
_HASH_WITHIN = re.compile(r"(?<![^\W_])g?([0-9a-f]{7,64})(?![^\W_])")
_VERSION = re.compile(r"(?:.*:)?v?(\d+\.\d[\w.+-]*)")  # also as the tag of an image
_SUBMODULE = "160000"


@dataclass(frozen=True)
class Commit:
    id: str
    time: int  # the committer's
    parents: tuple[str, ...]


@dataclass(frozen=True)
class Message:
    title: str
    description: str
    author: str


@dataclass(frozen=True)
class ChangedFile:
    """The blobs of a file in a commit's parents and in the commit. The id of an absent one is empty."""

    path: str
    before: tuple[str, ...]
    after: str
    submodule: bool  # then the ids are another repository's commits


class Repository:
    """A repository's history, read only. `copy` is perfsift's mirror of its remote, whose objects `git` reads too."""

    def __init__(self, path: Path, git: Plumbing | None = None, copy: "Repository | None" = None) -> None:
        self.path, self._copy = path, copy
        self._git = git or Plumbing.of_clone(path)
        self.name, self.prefix = self._git.name, self._git.prefix
        self.is_subfolder = bool(self._git.prefix)
        # A bare repository's HEAD may name a branch that was never pushed.
        self.head = (
            self._resolve_locally(["HEAD"]).get("HEAD") or self._text("rev-list", "-1", "--branches").strip() or None
        )
        if self.is_subfolder and not (self.head and self.files(self.head)):
            cause = "this folder lies inside a git repository that tracks none of its files"
            raise ConfigError(cause, "Set the service's `repo` to a git checkout, a bare clone or a URL.", self.name)

    def close(self) -> None:
        self._git.close()

    @cached_property
    def newest(self) -> str | None:
        """The tip of the branch that the clone follows, or else of the remote's default branch. Fetching moves it."""
        tips = self._remote_tips(self.followed) if self.followed else []
        if tips and self._copy and self._copy.head and self.followed not in self._copy.branches:
            # The remote has renamed or deleted the branch, unless it is newer than the copy.
            tips.append(self._copy.head)
            tips.sort(key=self.times(tips).__getitem__)
        return self._freshest([self.head, *tips] if tips else [self.head, self.default_tip])

    @property
    def followed(self) -> str:
        """The name of the branch that the clone follows, or nothing."""
        return self._git.upstream[1]

    @cached_property
    def default_tip(self) -> str | None:
        """The newest commit that is known of the remote's default branch."""
        fetched = self._resolve_locally([f"refs/remotes/{self._git.upstream[0]}/HEAD"]).values()
        if not fetched and not self._copy and not self._text("branch", "--show-current").strip():
            fetched = self._resolve_locally(
                ["refs/heads/master", "refs/heads/main"]
            ).values()  # detached, and without a remote
        return self._freshest([*fetched, self._copy.head if self._copy else None])

    def branch_tip(self, name: str) -> str | None:
        """The newest commit that is known of a branch. None if `name` is no branch."""
        if name == "HEAD":
            return self.newest
        name = re.sub(rf"^(refs/heads/|(refs/remotes/)?{re.escape(self._git.upstream[0])}/)", "", name)
        return self._freshest([*self._resolve_locally([f"refs/heads/{name}"]).values(), *self._remote_tips(name)])

    @cached_property
    def branches(self) -> frozenset[str]:
        """Each name that a branch goes by, but for those that a tag has too."""
        refs = self._text("for-each-ref", "--format=%(refname)", "refs/heads", "refs/remotes", "refs/tags").split()
        tags = {ref.removeprefix("refs/tags/") for ref in refs if ref.startswith("refs/tags/")}
        refs = [ref for ref in refs if not ref.startswith("refs/tags/")]
        names = {name for ref in refs for name in ref.split("/", 2 + ref.startswith("refs/remotes/"))[-1:]}
        names |= {"HEAD", *refs, *(ref.split("/", 2)[-1] for ref in refs), *(self._copy.branches if self._copy else ())}
        return frozenset(names - tags)

    def resolve(self, revisions: Iterable[str]) -> dict[str, str]:
        """Returns the full hash of each revision that the repository has."""
        names = list(revisions)
        return (self._copy.resolve(names) if self._copy else {}) | self._resolve_locally(names)

    def resolve_builds(self, names: Iterable[str]) -> dict[str, str]:
        """As `resolve`, also for names that builds make of a commit or a tag: `main-3f2a9c1`, `1.4.2` for `v1.4.2`."""
        spellings = {name: _spellings(name) for name in set(names)}
        known = self.resolve(chain.from_iterable(spellings.values()))
        return {name: known[guess] for name in spellings for guess in reversed(spellings[name]) if guess in known}

    def times(self, commits: Collection[str]) -> dict[str, int]:
        """Returns the commit time of each commit."""
        rows = self._git.run("rev-list", "--no-walk", "--timestamp", "--stdin", lines=commits) if commits else b""
        return {id: int(time) for time, id in map(str.split, rows.decode().splitlines())}

    def _resolve_locally(self, revisions: Iterable[str]) -> dict[str, str]:
        """As `resolve`, without the mirror. The names go to git as input, so that none is taken for an option."""
        names = [name for name in dict.fromkeys(revisions) if _NAME.fullmatch(name)]
        asked = [f"{'refs/tags/' if _BUILD_NUMBER.fullmatch(name) else ''}{name}^{{commit}}" for name in names]
        answers = self._git.run("cat-file", "--batch-check=%(objectname)", lines=asked).splitlines()
        return {name: answer.decode() for name, answer in zip(names, answers, strict=True) if answer.isalnum()}

    def _remote_tips(self, branch: str) -> list[str]:
        """Returns the commits at which the clone and the mirror last saw the remote's branch."""
        # In a bare clone, a fetch moves no branch and only leaves this note.
        noted = re.findall(
            rf"(?m)^(\w+)\t[\w-]*\t(?:branch '{re.escape(branch)}' of |(?=\S+$))", self._git.own_file("FETCH_HEAD")
        )
        fetched = self._resolve_locally([f"refs/remotes/{self._git.upstream[0]}/{branch}"]) or self._resolve_locally(
            noted[:1]
        )
        return [*fetched.values(), *(self._copy.resolve([f"refs/heads/{branch}"]).values() if self._copy else ())]

    def _freshest(self, tips: Iterable[str | None]) -> str | None:
        """Returns the last tip that is no ancestor of another. After a force push, that is the remote's."""
        known = [tip for tip in tips if tip]
        if len(set(known)) > 1:
            independent = self._text("merge-base", "--independent", *known).split()
            known = [tip for tip in known if tip in independent]
        return known[-1] if known else None

    def commits(self, tip: str, without: str | None = None) -> list[Commit]:
        """Returns the ancestors of `tip`, itself included, that are none of `without`'s. Parents come first."""
        limits = [tip, f"^{without}"] if without else [tip]
        rows = self._text("rev-list", "--topo-order", "--reverse", "--timestamp", "--parents", *limits, "--")
        return [Commit(id, int(time), tuple(parents)) for time, id, *parents in map(str.split, rows.splitlines())]

    def cherry_picks(self, left: str, right: str) -> set[str]:
        """Returns the commits of two diverged branches whose patch the other has too (`git rev-list --cherry-mark`)."""
        rows = self._text("rev-list", "--cherry-mark", f"{left}...{right}", "--").split()
        return {row[1:] for row in rows if row.startswith("=")}

    def is_shallow_root(self, commit: Commit) -> bool:
        """Whether a shallow clone lacks the commit's parents, so that it seems to add every file."""
        return not commit.parents and b"\nparent " in self._git.read_object(commit.id).partition(b"\n\n")[0]

    def shallow_times(self) -> list[int]:
        """Returns the times of the commits at which a shallow clone ends, unless the mirror has their parents."""
        roots = (
            self._text("rev-list", "--max-parents=0", self.newest, "--").split()
            if self.newest and self._git.shallow_roots
            else []
        )
        return list(self.times(set(roots) & set(self._git.shallow_roots)).values())

    def message(self, commit: str) -> Message:
        head, _, body = self._git.read_object(commit).partition(b"\n\n")
        fields = dict(line.partition(b" ")[::2] for line in head.split(b"\n"))
        encoding = fields.get(b"encoding", b"utf-8").decode(errors="replace")
        title, _, description = _decoded(body, encoding).strip().partition("\n")
        author = _decoded(fields.get(b"author", b"").partition(b"<")[0], encoding)
        return Message(title.strip(), description.strip(), author.strip())

    def files(self, commit: str) -> frozenset[str]:
        paths = self._git.run("ls-tree", "-r", "-z", "--name-only", "--full-tree", commit, *self._pathspec())
        return frozenset(self._path(path) for path in paths.split(b"\0") if path)

    def changed_files(self, commits: Collection[str]) -> dict[str, list[ChangedFile]]:
        """The files that each commit changes. For a merge, those that differ from every parent's."""
        changed: dict[str, list[ChangedFile]] = {commit: [] for commit in commits}
        output = self._git.run(
            *_PLAIN_DIFF, "--stdin", "-z", "-c", "--raw", "--no-abbrev", *self._pathspec(), lines=commits
        )
        fields = iter(output.split(b"\0")[:-1])
        files: list[ChangedFile] = []
        for field in fields:
            if not field.startswith(b":"):
                files = changed[field.decode()]
                continue
            *words, _status = field.decode().lstrip(":").split()
            modes, ids = words[: len(words) // 2], words[len(words) // 2 :]
            *before, after = (id if id.strip("0") else "" for id in ids)
            files.append(ChangedFile(self._path(next(fields)), tuple(before), after, _SUBMODULE in modes))
        return changed

    def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        """The size of each blob that the repository has."""
        answers = self._git.run("cat-file", "--batch-check=%(objectsize)", lines=blobs).splitlines()
        return {blob: int(answer) for blob, answer in zip(blobs, answers, strict=True) if answer.isdigit()}

    def blob(self, id: str) -> bytes:
        return self._git.read_object(id)

    def file(self, commit: str, path: str) -> bytes | None:
        """A file's content, by its path from the top of the whole repository."""
        [answer] = self._git.run("cat-file", "--batch-check", lines=[f"{commit}:{path}"]).splitlines()
        id, kind, *_ = answer.decode(errors="replace").split()
        return self.blob(id) if kind == "blob" else None

    def mentions(self, commit: str, words: Collection[str], suffixes: Iterable[str]) -> dict[str, set[str]]:
        """Returns for each of the words the files that hold it, among those whose names end in one of `suffixes`."""
        folder = re.sub(r"[*?\[\\]", r"\\\g<0>", self._git.prefix)
        paths = [f":(top){folder}*{suffix}" for suffix in suffixes]
        options = "-IowFz", "--no-color", "--no-line-number", "--no-column", "--no-recurse-submodules", "--threads=1"
        output = self._git.run("grep", *options, "-f", "-", commit, "--", *paths, lines=words, harmless=1)
        found = defaultdict(set)
        for path, word in re.findall(rb"[0-9a-f]+:([^\0]*)\0(.*)\n", output):
            found[word.decode(errors="replace")].add(self._path(path))
        return found

    def is_published(self, commit: str) -> bool:
        """Whether a branch or a tag has the commit. One that only a pull request has may be anybody's."""
        refs = "refs/heads", "refs/remotes", "refs/tags"
        if self._copy and self._copy.resolve([commit]) and self._copy.is_published(commit):
            return True
        return commit == self.head or bool(self._text("for-each-ref", "--count=1", "--contains", commit, *refs))

    def diff(self, commit: str, files: Sequence[str] = (), reverse: bool = False) -> str:
        """The unified diff from the commit's first parent, or back to it."""
        own, *parents = self._text("rev-list", "--parents", "-1", commit, "--").split()
        relative = [f"--relative={self._git.prefix}"] if self.is_subfolder else []
        back = ["-R", "--src-prefix=b/", "--dst-prefix=a/"] if reverse else []  # -R swaps the prefixes too
        return self._text(
            *_PLAIN_DIFF, "-p", "--no-commit-id", *relative, *back, *parents[:1], own, *self._pathspec(files)
        )

    def _pathspec(self, files: Sequence[str] = ()) -> list[str]:
        paths = [self._git.prefix + file for file in files or [""]]
        return ["--", *(f":(top,literal){path}" for path in paths if path)]

    def _path(self, raw: bytes) -> str:
        return raw.removeprefix(os.fsencode(self._git.prefix)).decode(errors="replace")

    def _text(self, *words: str) -> str:
        return self._git.run(*words).decode(errors="replace")


def _spellings(name: str) -> list[str]:
    """The revisions that a build's name may stand for, the likeliest first."""
    tags = [version[1], f"v{version[1]}"] if (version := _VERSION.fullmatch(name)) else []
    return [name, *reversed(_HASH_WITHIN.findall(name)), *tags]


def _decoded(text: bytes, encoding: str) -> str:
    try:
        return text.decode(encoding)
    except (LookupError, ValueError):
        return text.decode(errors="replace")  # a commit cannot be saved again
