"""Chooses rules that match a service's processes and no others, also after a restart or a release."""

import re
from collections.abc import Iterator, Sequence
from enum import Flag, auto
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from perfsift.config.agent import ProcessRule
from perfsift.profiler import procfs
from perfsift.profiler.discovery.commands import Command
from perfsift.profiler.discovery.programs import Program
from perfsift.profiler.discovery.releases import any_release, any_version, folder_pattern, literal

Rules = tuple[ProcessRule, ...]

_GUNICORN_TITLE = re.compile(r"gunicorn: \w+ \[([\w.:-]+)(\]|\()")
_TITLE_NAME = re.compile(r"\W?[A-Za-z][A-Za-z_.-]+:?")  # what follows may change, or be a secret
_NAMES_ITS_CODE = re.compile(r"/.*\.(py|[cm]?js|jar|rb)|--(app-dir|pythonpath).*")


class _Detail(Flag):
    """What a rule can match besides the words that identify a command. A release may change any of them."""

    FOLDER = auto()
    IF_IT_MATTERS = auto()  # the folder, only if the process finds its code by that
    LAUNCHER = auto()
    WORD_END = auto()
    PORT = auto()


_FOR_COMMON_NAMES = (_Detail.FOLDER | _Detail.IF_IT_MATTERS, _Detail.LAUNCHER)
_FOR_ALL = (
    _Detail(0),
    _Detail.WORD_END,
    _Detail.LAUNCHER,
    _Detail.FOLDER,
    _Detail.FOLDER | _Detail.WORD_END,
    _Detail.PORT,
)


def choose_rules(leaders: Sequence[Program], others: Sequence[Program], is_common: bool) -> tuple[Rules, list[Program]]:
    """Return the rules for these process trees with the fewest false matches, and those matches.

    `is_common` is for an application with a name such as `app:app`, which a later service may have as well.
    """
    tried = []
    for choice in zip(*(_choices(leader, is_common) for leader in leaders), strict=True):
        rules = tuple(dict.fromkeys(rule for leader_rules in choice for rule in leader_rules))
        if all(any(map(leader.matches, rules)) for leader in leaders):
            false_matches = [other for other in others if any(map(other.matches, rules))]
            # The script that starts a service is in its unit.
            false_matches = [
                other for other in false_matches if not (other.is_wrapper and all(rule.unit for rule in rules))
            ]
            tried.append((rules, false_matches))
    return min(tried, key=lambda attempt: len(attempt[1]), default=((), []))


def unit_pattern(unit: str) -> str:
    name, is_instance, _ = unit.removesuffix(".service").partition("@")
    return f"{any_version(name)}{'@*' if is_instance else ''}.service"


def _choices(program: Program, is_common: bool) -> Iterator[Rules]:
    """Yield candidate rules, the best first. Every program yields equally many, so some are empty."""
    yield _rule(unit=unit_pattern(program.unit)) if program.unit else ()
    yield _rule(unit=literal(program.unit)) if program.unit else ()
    for details in (_FOR_COMMON_NAMES if is_common else ()) + _FOR_ALL:
        yield _command_rules(program, details)


def _command_rules(program: Program, details: _Detail) -> Rules:
    folder = None
    if _Detail.FOLDER in details:
        if _Detail.IF_IT_MATTERS in details and any(map(_NAMES_ITS_CODE.fullmatch, program.arguments)):
            return ()
        folder = folder_pattern(PurePosixPath(procfs.link(program.pid, "cwd")))
    if not (runs := program.runs):
        return ()
    if not program.is_python:
        command = next(iter(_patterns(runs, details & ~_Detail.LAUNCHER)), None)
        return _rule(executable=any_release(program.executable), command=command, folder=folder)
    executable = re.sub(r"[\d.]*[dmt]*$", "*", program.name, count=1)  # it keeps `vim main.py` out
    patterns = _python_patterns(program, _patterns(runs, details))
    return tuple(rule for pattern in patterns for rule in _rule(command=pattern, executable=executable, folder=folder))


def _patterns(runs: Command, details: _Detail) -> list[str]:
    """Return candidate patterns for the command line, not all of which need match."""
    if not runs.marks:
        return []
    body = "*".join(runs.marks)
    if _Detail.LAUNCHER in details and runs.launcher and not (runs.launcher == runs.program and body.startswith(" /")):
        body = f"{any_release(runs.launcher.rpartition('/')[0] + '/')}*{body}"
    if _Detail.PORT in details and runs.port:
        return [f"*{body}*[ :=]{runs.port}*", f"*{body.replace('*[ []', f'*[ :=]{runs.port} *', 1)}*"]
    return [f"*{body}", f"*{body}[] ]*"] if _Detail.WORD_END in details else [f"*{body}*"]


def _python_patterns(program: Program, patterns: list[str]) -> list[str]:
    """Return the first pattern that matches the command line, and one for the process title if that differs."""
    started_as = " ".join(program.arguments)
    patterns = [pattern for pattern in patterns if fnmatchcase(started_as, pattern)][:1]
    if program.title and not any(fnmatchcase(program.title, pattern) for pattern in patterns):
        if named := _GUNICORN_TITLE.match(program.title):
            patterns.append(f"gunicorn: * {literal(f'[{named[1]}{named[2]}')}*")
        elif program.runs and program.runs.kind == "Celery":
            patterns += _patterns(program.runs, _Detail(0))
        elif name := _TITLE_NAME.match(program.title):
            patterns.append(f"{literal(name[0])}*")
    return patterns


def _rule(**patterns: str | None) -> Rules:
    try:
        return (ProcessRule.model_validate(patterns),)
    except ValueError:  # all that is left of it is wildcards
        return ()
