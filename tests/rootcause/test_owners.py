from types import SimpleNamespace

import pytest

from perfsift.core.measure import CPU
from perfsift.rootcause.owners import Owners

FILE = "src/shop/my digest.py"


def owners(data, place):
    regression = SimpleNamespace(subroutine=f"digest ({FILE})", measure=CPU, causes=[])
    return " ".join(Owners(data, [FILE], place=place).of(regression))


@pytest.mark.parametrize("place", [".gitlab/CODEOWNERS", "CODEOWNERS"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("[Crypto] @crypto\n/src/shop/my\\ digest.py", "@crypto"),
        ("[Crypto]\n*.py @crypto\n[Back end]\n/src/ @back", "@back @crypto"),
        ("* @all\n^[Crypto][2] @crypto @@maintainer\n*.py", "@@maintainer @all @crypto"),
        ("[Crypto] @crypto\n*.py @ann", "@ann"),
        ("[Crypto]\n*.py @ann\n[Docs]\n*.md @bob\n[CRYPTO]\nshop/ @eve", "@eve"),
        ("[A] @ann\n*.py\n!/src/shop/\n* @eve\n[B] @bob\n*", "@bob"),
        ("[A]\nshop/*.py no-owner @ann", "@ann"),
    ],
)
def test_gitlabs_sections(text, expected, place):
    assert owners(text.encode(), place) == expected


@pytest.mark.parametrize(
    "line", [b"*.py[ @bob", b"*.py bob", b"*.py @bob, @eve", b"!*.py @bob", b"***.py @bob", b"\xe9 @bob"]
)
def test_an_invalid_line_is_skipped_with_a_warning(line, caplog):
    assert owners(b"* @all\n*.py @ann # caf\xe9\n" + line + b"\n*.md @docs", ".github/CODEOWNERS") == "@ann"
    [warning] = caplog.messages
    assert ".github/CODEOWNERS:3: this line is skipped" in warning


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_githubs_rules(encoding):
    assert owners("# Größe\r\n* @all\r\nshop/*.py @ann\r\n".encode(encoding), "CODEOWNERS") == "@all"
    assert owners("* @all\n/src/\n".encode(encoding), "CODEOWNERS") == ""
