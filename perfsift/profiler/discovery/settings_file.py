"""Writes the text of a first pipeline.yaml, for `perfsift init`."""

import os
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

import yaml

from perfsift.config.remotes import Remote
from perfsift.core.errors import InputError
from perfsift.profiler.discovery.services import DiscoveredService

UNCONFIRMED = "#? "


def settings_text(
    active: Sequence[DiscoveredService], inactive: Sequence[DiscoveredService], is_confirmed: bool, folder: Path
) -> str:
    """Return the template with the discovered services put before its example."""
    lines = []
    for found in active:
        remark = "" if is_confirmed else "REVIEW: "
        lines += [f"# {remark}{origin(found)}.", *service_lines(found, folder), ""]
    for found in inactive:
        lines += [f"# REVIEW: {origin(found)}. To use it, remove each `{UNCONFIRMED}` below."]
        lines += [*(UNCONFIRMED + line for line in service_lines(found, folder)), ""]
    template = files("perfsift.config").joinpath("template.yaml").read_text(encoding="utf-8")
    head, key, example = template.partition("\nservices:\n")
    return head + key + "".join(f"  {line}".rstrip() + "\n" for line in lines) + example


def with_example_as(text: str, name: str, repo: Path | Remote | None, folder: Path) -> str:
    """Return the text with the template's example turned into this service."""
    head, _, example = text.rpartition("\n  #~ shop:\n")
    if repo:
        example = example.replace("#~ repo: ../shop", f"repo: {_quoted(_path(repo, folder))}", 1)
    return f"{head}\n  {_quoted(name)}:\n{example}"


def origin(found: DiscoveredService) -> str:
    more = f" and {len(found.pids) - 1} more" if found.pids[1:] else ""
    return f"found as process {found.pids[0]}{more} ({found.kind})"


def service_lines(found: DiscoveredService, folder: Path) -> list[str]:
    sources = found.sources
    lines = ["processes:", *(f"  - {_mapping(rule.model_dump(exclude_defaults=True))}" for rule in found.rules)]
    if found.false_matches:
        lines[0] += f"  # CAUTION: this also fits process {', '.join(map(str, found.false_matches[:5]))}"
    if sources.repo and _is_text(str(sources.repo)):
        lines.append(f"repo: {_quoted(_path(sources.repo, folder))}")
    else:
        lines.append("# repo: none was found. Give a clone of its repository, so that commits can be named")
    if sources.roots:
        lines.append(f"roots: [{', '.join(map(_quoted, sources.roots))}]")
    now = f"now {sources.revision[:12]}" if sources.revision else ""
    if (source := sources.source.model_dump(exclude_none=True)) and _is_text("".join(source.values())):
        lines.append(f"revision: {_mapping(source)}  # {now}")
    elif now:
        lines.append(f"# revision: that of its git checkout, {now}")
    else:
        lines.append("# revision: none was found. Put the commit in a variable, and name that: {env: GIT_COMMIT}")
    return [f"{_quoted(found.name)}:", *(f"  {line}" for line in lines)]


def _path(path: Path | Remote, folder: Path) -> str:
    """Return the path to write: relative if the settings lie inside it, so that both can move, and else as given."""
    if isinstance(path, Remote):
        return path.setting
    if path.is_absolute() and not folder.is_relative_to(path):
        return str(path)
    return re.sub("^~", "./~", os.path.relpath(path, folder))


def _mapping(values: Mapping[str, str]) -> str:
    return "{" + ", ".join(f"{key}: {_quoted(value)}" for key, value in values.items()) + "}"


def _is_text(text: str) -> bool:
    return not re.search("[\ud800-\udfff]", text)


def _quoted(text: str) -> str:
    if not _is_text(text):
        raise InputError("a settings file cannot hold these bytes", "Give a name in UTF-8.", ascii(text))
    quoted = yaml.safe_dump(text, default_style='"', allow_unicode=True, width=float("inf")).strip()
    return quoted.replace("\N{NO-BREAK SPACE}", r"\_")  # which is otherwise read as a space
