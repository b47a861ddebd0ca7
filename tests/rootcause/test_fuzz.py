"""Any file that a commit holds gives edits or owners, or a clear error."""

import random
from contextlib import suppress
from types import SimpleNamespace

import pytest

from perfsift.core.errors import InputError
from perfsift.core.measure import CPU
from perfsift.rootcause.languages import language_of
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.owners import Owners
from perfsift.rootcause.plain_text import text_edits
from perfsift.rootcause.python_source import outline, python_edits
from perfsift.rootcause.syntax import syntax_edits
from tests.fuzzing import ROUNDS, damaged
from tests.rootcause.test_python_source import SOURCE
from tests.rootcause.test_syntax import SOURCES

PYTHON = ["\n", "\r", "\f", "\t", "\\\n", "    ", "@", "(", ")", '"""', "#", ";", "def f():\n", "class A:", "lambda: "]
BRACED = b"/* Sums. */\nint total(int n) {\n  return n + 1; // one\n}\nfunc (c *Cart) Add(s string) {\n  log(`a`)\n}\n"
OWNERS = b"* @all\n[Cart] @cart\n/shop/**/c?rt.py @ann a@b.example # why\n"


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_python_gives_edits_or_is_left_to_the_reader_of_text(rounds):
    chance, sound, parsed = random.Random(1), outline(SOURCE.encode()), 0
    for _ in range(rounds):
        source = damaged(SOURCE.encode(), chance, PYTHON)
        if (found := outline(source)) is not None:
            there, back = python_edits("a.py", sound, found), python_edits("a.py", found, sound)
            assert {edit.name for edit in there or ()} == {edit.name for edit in back or ()}, source
            parsed += there is not None
    assert parsed > rounds / 20


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("file", ["a.py", "a.cs", "a.rb", "a.yaml", "a.ini", "a.sql", "a.html", "a.bin"])
def test_any_text_differs_from_another_and_not_from_itself(file, rounds):
    chance, sound = random.Random(file), SOURCE.encode() if file == "a.py" else BRACED
    for _ in range(rounds):
        source = damaged(sound, chance, [*PYTHON, "/*", "*/", "`", "<!--", "--", "{#", "\xa0", "\x1c"])
        assert all(edit.added or edit.removed for edit in text_edits(file, sound, source)), source
        assert text_edits(file, source, source) == [], source


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("file", SOURCES)
def test_any_source_gives_the_same_edits_in_both_directions(file, rounds):
    chance, sound, language = random.Random(file), SOURCES[file].encode(), language_of(file)
    for _ in range(rounds):
        source = damaged(sound, chance, ["{", "}", "(", ")", "/*", "`", '"', "<", "::", "=>", "#[", "@", "\n"])
        there, back = syntax_edits(file, language, sound, source), syntax_edits(file, language, source, sound)
        assert {edit.name for edit in there} == {edit.name for edit in back}, source
        assert find_touches([SimpleNamespace(edits=there)], ["unrelated (b.py)"]) == []


@pytest.mark.parametrize("rounds", ROUNDS)
def test_any_codeowners_gives_owners_or_a_clear_error(rounds):
    def owners(data):
        regression = SimpleNamespace(subroutine="total (shop/cart.py)", measure=CPU, causes=[])
        return Owners(data, ["shop/cart.py"]).of(regression)

    chance = random.Random(1)
    assert owners(OWNERS) == ("@all", "@ann", "a@b.example")
    for _ in range(rounds):
        with suppress(InputError):
            assert all("@" in one for one in owners(damaged(OWNERS, chance, ["[", "]", "^[", "\\", "\\ ", "\n", "/"])))
