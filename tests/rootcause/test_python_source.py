import inspect
import types
from pathlib import Path

import pytest

from perfsift.core.model import Edit
from perfsift.rootcause.python_source import outline, python_edits

SOURCE = '''\
"""A shop."""
LIMIT = 1

class Cart:
    size = 2

    @cached(3)
    def total(self, tax=4):
        """The sum."""
        def inner():
            return 5
        for row in [n * 6 for n in self.rows]:
            add(lambda: 7)
        finish()

    class Line:
        async def price(self):
            return 8

if LIMIT:
    def helper():
        text = """
def not_a_function():
    return 9
"""
        return text
'''


def edits(old, new):
    return python_edits("a.py", outline(old.encode()), outline(new.encode()))


@pytest.mark.parametrize(
    ("number", "name"),
    [
        *((number, "<module>") for number in "12"),
        *((number, "Cart.total") for number in "3467"),
        ("5", "Cart.total.<locals>.inner"),
        ("8", "Cart.Line.price"),
        ("9", "helper"),
    ],
)
def test_a_change_belongs_to_one_subroutine(number, name):
    [edit] = edits(SOURCE, SOURCE.replace(number, "0"))
    assert (edit.name, edit.kind) == (name, "changed")
    assert [line.replace(number, "0") for line in edit.removed] == list(edit.added)
    assert len(edit.added) == 1


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("The sum.", "All of it."),
        ('"""A shop."""', "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    import shop"),
        ("finish()", "finish(  # at last\n        )"),
        ("tax=4)", "tax: int = 4,\n    ) -> int"),
        ("size = 2", "size: int = 2\n    name: str"),
        ("    ", "\t"),
        ("\n", "\r\n"),
    ],
)
def test_comments_layout_and_annotations_are_no_edit(old, new):
    head = SOURCE.partition("if LIMIT")[0]
    assert old in head
    assert edits(head, head.replace(old, new)) == []


def test_moving_a_statement_into_a_loop_is_an_edit():
    [edit] = edits(SOURCE, SOURCE.replace("finish()", "    finish()"))
    assert edit == Edit("Cart.total", "a.py", "changed", ("finish()",), ("finish()",))


def test_extracting_a_function():
    assert edits("def f():\n    return a * b\n", "def g():\n    return a * b\ndef f():\n    return g()\n") == [
        Edit("f", "a.py", "changed", ("return g()",), ("return a * b",)),
        Edit("g", "a.py", "added", ("def g():", "return a * b")),
    ]


def test_a_setter_and_its_getter_share_a_name():
    text = "class A:\n    @property\n    def x(s): return 1\n    @x.setter\n    def x(s, v): s.y = 2\n"
    assert [[edit.name for edit in edits(text, text.replace(n, "0"))] for n in "12"] == [["A.x"], ["A.x"]]


def test_a_new_field_of_a_data_class_is_an_edit():
    text = "@dataclass\nclass A:\n    x: int\n"
    assert edits(text, text + "    y: int\n") == [Edit("<module>", "a.py", "changed", ("y",))]


def function_names(code):
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            if inner.co_flags & inspect.CO_OPTIMIZED and not inner.co_name.startswith("<"):
                yield inner.co_qualname
            yield from function_names(inner)


@pytest.mark.parametrize(
    "source",
    [SOURCE.encode(), Path(inspect.__file__).read_bytes(), b"def f():\n    global g\n    def g():\n        pass\n"],
    ids=["shop", "inspect", "global"],
)
def test_names_are_those_of_the_interpreter(source):
    assert set(outline(source)) == {"<module>", *function_names(compile(source, "a.py", "exec"))}


@pytest.mark.parametrize("source", [b"def f(:\n", b"def f():\n    x = = 1\n", b"x = '\xff'\n", b"\0", b"(" * 9999])
def test_source_that_does_not_parse_has_no_outline(source):
    assert outline(source) is None
