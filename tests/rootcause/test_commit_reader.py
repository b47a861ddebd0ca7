import pytest

from perfsift.core.model import Edit
from perfsift.rootcause.commit_reader import MAX_FILE_BYTES


@pytest.fixture
def change(checkout):
    """The change from one set of files to the next."""

    def read(before, after):
        checkout.commit("before", 10, before)
        checkout.commit("after", 20, after)
        return checkout.changes()[-1]

    return read


def test_tests_documents_and_comments_are_no_part_of_a_change(change):
    idle = ["tests/a.py", "shop/test_a.py", "a_test.go", "conftest.py", "README.md", "docs/conf.py", "a.spec.ts"]
    commented = {
        "a.py": "x = 1  # {}\n",
        "a.c": "/* One\n * {} */\nint x;\n",
        "a.yaml": "# {}\nx: 1\n",
        "requirements.txt": "six  # {}\n",
        "a.html": "<!-- {} --><p>\n",
    }
    texts = dict.fromkeys(idle, "x = {}\n") | commented
    found = change(*({name: text.format(number) for name, text in texts.items()} for number in (1, 2)))
    assert (found.title, found.files, found.edits) == ("after", (), ())


def test_other_files_give_their_changed_lines(change):
    found = change(
        {"requirements.txt": "six==1\nrich\n", "a.yaml": "colour: 'a #1'\n"},
        {"requirements.txt": "six==2\r\nrich\r\n", "a.yaml": "colour: 'a #2'\n"},
    )
    assert found.edits == (
        Edit("<module>", "a.yaml", "changed", ("colour: 'a #2'",), ("colour: 'a #1'",)),
        Edit("<module>", "requirements.txt", "changed", ("six==2",), ("six==1",)),
    )


def test_a_moved_file_is_removed_and_added(change):
    text, lines = "def f():\n    return 1\n", ("def f():", "return 1")
    found = change({"a.py": text}, {"a.py": None, "b.py": text})
    assert found.edits == (Edit("f", "a.py", "removed", (), lines), Edit("f", "b.py", "added", lines, ()))


def test_huge_and_binary_files_are_listed_but_not_read(change):
    found = change({"a.py": ""}, {"model.bin": b"\0\1", "table.py": "x = 1\n" * (MAX_FILE_BYTES // 5)})
    assert (found.files, found.edits) == (("model.bin", "table.py"), ())


def test_a_submodule_gives_its_commits(checkout):
    checkout.git("update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},vendor")
    checkout.git("commit", "-qm", "Add a library")
    assert checkout.changes()[0].edits == (Edit("<module>", "vendor", "added", ("1" * 40,)),)


@pytest.mark.parametrize(
    ("file", "text", "name"),
    [
        (
            "a.go",
            "package cart\nfunc a() {\n}\n\nfunc (c *Cart) Total() int {\n\t// Sum.\n\tLINE\n}\n",
            "cart.(*Cart).Total",
        ),
        (
            "A.java",
            "class A {\n    public List<Row> total(int n) {\n        go();\n        LINE\n    }\n}\n",
            "A.total",
        ),
        ("A.cs", "class A {\n    public int Total(int n) {\n        LINE\n    }\n}\n", "Total"),
        ("a.cpp", "static int *Cart::total(int n)\n{\n    if (n) {\n        LINE\n    }\n}\n", "Cart::total"),
        ("a.rs", "impl Cart {\n    pub fn total(&self) -> u32 {\n        LINE\n    }\n}\n", "Cart::total"),
        ("a.js", "export async function total(n) {\n  LINE\n}\n", "total"),
        ("a.rb", "class Cart\n  def total\n    LINE\n  end\nend\n", "total"),
        ("a.py", "print 'old'\nclass Cart:\n    def total(\n        self,\n    ):\n        LINE\n", "Cart.total"),
    ],
)
def test_code_in_any_language_is_named_after_its_function(change, file, text, name):
    found = change({file: text.replace("LINE", "fast();")}, {file: text.replace("LINE", "slow();")})
    assert found.edits == (Edit(name, file, "changed", ("slow();",), ("fast();",)),)


def test_a_new_function_is_not_put_down_to_the_one_above(change):
    old = "func a() {\n\tx()\n}\n"
    found = change({"a.go": old}, {"a.go": old + "\nfunc b() {\n\ty()\n}\n"})
    assert found.edits == (Edit("b", "a.go", "added", ("func b() {", "y()", "}")),)


def test_commenting_code_out_is_a_change(change):
    found = change({"a.c": "int a;\nint b;\n"}, {"a.c": "int a;\n/*\nint b;\n*/\n"})
    assert found.edits == (Edit("<module>", "a.c", "changed", (), ("int b;",)),)
