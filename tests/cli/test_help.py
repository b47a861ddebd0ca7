"""Help, its examples, and completion."""

import resource
import shlex
import subprocess
import sys
from itertools import takewhile

import pytest

from perfsift.cli import make_parser


def commands(parser):
    for action in parser._actions:
        for command in action.choices.values() if isinstance(action.choices, dict) else ():
            yield command.prog
            yield from commands(command)


@pytest.mark.parametrize("command", list(commands(make_parser())))
def test_every_command_has_help_with_an_example_that_parses(perfsift, command):
    status, out, _ = perfsift(*command.split()[1:], "--help")
    example = out.partition("\nexample:")[2]
    assert (status, command in example) == (0, True)
    words = shlex.split(example.partition("perfsift ")[2].splitlines()[0])
    make_parser().parse_args(list(takewhile(lambda word: word not in ("|", ">"), words)))


def test_help_takes_under_a_third_of_a_second():
    def seconds():  # of CPU, which other tests do not lengthen
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, "-m", "perfsift", "--help"], stdout=subprocess.DEVNULL, check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime

    assert any(seconds() < 0.3 for _ in range(10))


def test_bash_completes_commands_and_options(perfsift):
    def completed(*words):
        ask = (
            f"COMP_WORDS=(perfsift {' '.join(words)}); COMP_CWORD={len(words)}; _shtab_perfsift; echo ${{COMPREPLY[@]}}"
        )
        script = f"{perfsift('completion', 'bash').out}\n{ask}"
        return subprocess.run(["bash"], input=script, text=True, capture_output=True).stdout.split()

    assert (completed("expl"), completed("scan", "--rep")) == (["explain"], ["--replay-from"])
    assert completed("results", "comp") == ["compare"]


@pytest.mark.parametrize("shell", ["zsh", "fish", "tcsh"])
def test_the_other_shells_get_the_options_too(perfsift, shell):
    status, out, _ = perfsift("completion", shell)
    assert (status, "replay-from" in out) == (0, True)
