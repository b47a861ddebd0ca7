"""What a command line says about the program that it runs.

Any argument may be a secret. So only the names of programs, scripts, modules and subcommands are taken from it, and a
port's number.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePosixPath

from perfsift.profiler.discovery.releases import any_release, literal

_WEB_SERVERS = {"gunicorn", "uvicorn", "hypercorn", "daphne", "granian", "waitress-serve"}
_FLAG_WITHOUT_VALUE = re.compile(
    r"-[DR]|--(preload|reload|daemon|factory|capture-output|reuse-port|proxy-headers|no-.*)|-\w.+|.*=.*"
)
_MODULE = r"[A-Za-z_]\w*(?:\.[A-Za-z_]\w*)*"
_APPLICATION = re.compile(rf"{_MODULE}(?::{_MODULE})?(?=\(|$)")  # a factory's arguments are left out
_SUBCOMMAND = re.compile(r"[a-z][a-z_]{1,29}")
_PORT = re.compile(r"(?:--port[ =]|(?:--bind[ =]|-b ?|runserver )(?:[\w.]*:)?)(\d{2,5})(?= |$)")
_DJANGO_ONE_OFFS = {"shell", "shell_plus", "dbshell", "migrate", "makemigrations", "test", "collectstatic"}


@dataclass(frozen=True)
class Command:
    kind: str
    program: str  # the script as it was given, or the module
    subject: str = ""  # what the service may be named after
    role: str = ""  # what tells it from other services of the same code
    marks: tuple[str, ...] = ()  # patterns for the words that identify it, in their order
    launcher: str = ""  # the absolute path of the script, or else of the interpreter
    port: str = ""
    is_server: bool = False  # and not just some script

    @property
    def name(self) -> str:
        return PurePosixPath(self.program).name.removesuffix(".py")


def python_command(arguments: list[str]) -> Command | None:
    """Return what a Python command line runs; None for a prompt, `-c`, or a one-off such as `manage.py migrate`."""
    program, is_module, rest = _program(arguments[1:])
    if not program:
        return None
    launcher = next((path for path in (program, arguments[0]) if path.startswith("/")), "")
    port = found[1] if (found := _PORT.search(" ".join(rest))) else ""
    path = PurePosixPath(program)
    name = path.parent.name if path.name == "__main__.py" else path.name
    if name in _WEB_SERVERS:
        application = _application(rest)
        marks = (name, f"[ []{application}") if application else (name,)  # gunicorn's title has it in brackets
        return Command(name, program, application, "", marks, launcher, port, is_server=True)
    if name == "celery":
        return _celery(program, rest, launcher)
    pattern = f" {any_release(program)}"
    if is_module:
        pattern = f"-m {literal(program)}" if "-m" in arguments else f"-*m*{literal(program)}"
    if name in ("manage.py", "django-admin", "django"):
        if not rest or not _SUBCOMMAND.fullmatch(rest[0]) or rest[0] in _DJANGO_ONE_OFFS:
            return None
        role = "" if rest[0].startswith("runserver") else rest[0]
        return Command("Django", program, "", role, (f"{pattern} {rest[0]}",), launcher, port, is_server=True)
    subject = name if is_module else name.removesuffix(".py")
    return Command("Python", program, subject, "", (pattern,), launcher, port)


def _program(arguments: list[str]) -> tuple[str, bool, list[str]]:
    """Return the script or the module, whether it is a module, and its own arguments."""
    words = iter(arguments)
    for word in words:
        if module := re.fullmatch(r"-[bBdEiIOPqsSuv]*m(.*)", word):
            return module[1] or next(words, ""), True, list(words)
        if word == "-" or re.match(r"-[bBdEiIOPqsSuv]*c", word):
            break
        if word in ("-W", "-X"):
            next(words, None)
        elif not word.startswith("-"):
            return word, False, list(words)
    return "", False, []


def _application(arguments: list[str]) -> str:
    """Return the application, such as `shop.wsgi:application`, if it is surely not an option's value."""
    for before, word in pairwise(["", *arguments]):
        is_value = before.startswith("-") and not _FLAG_WITHOUT_VALUE.fullmatch(before)
        if (found := _APPLICATION.match(word)) and (not is_value or found[0].endswith((":app", ":application"))):
            return found[0]
    return ""


def _celery(program: str, arguments: list[str], launcher: str) -> Command | None:
    line = " ".join(arguments)
    role = re.search(r"(?<!\S)(worker|beat|flower)(?!\S)", line)
    application = re.search(rf"(?<!\S)(?:-A ?|--app[ =])({_MODULE}(?::{_MODULE})?)(?!\S)", line)
    if not role:
        return None
    words = [found[0] for found in sorted(filter(None, (role, application)), key=re.Match.start)]
    marks = ("celery", *(f"{word} " for word in words[:-1]), words[-1])
    return Command("Celery", program, application[1] if application else "", role[1], marks, launcher, is_server=True)


def native_command(executable: str, arguments: list[str]) -> Command:
    """Return what a native command line runs. A runtime such as node or java is identified by its script."""
    path = PurePosixPath(executable)
    for before, word in pairwise(arguments):
        if re.fullmatch(r"[\w./@+-]+\.([cm]?js|ts|jar|rb|pl)", word) and (before == "-jar" or before[:1] != "-"):
            return Command(path.name, word, PurePosixPath(word).stem, marks=(f" {any_release(word)}",))
    return Command("native", executable, path.name)
