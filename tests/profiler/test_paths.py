import pytest

from perfsift.profiler.paths import stable_path
from perfsift.profiler.qualnames import qualified_name


@pytest.mark.parametrize(
    ("markers", "roots", "base_folders", "expected"),
    [
        (["blue/.git", "blue/src/shop/__init__.py"], ["*/src/shop"], [], "cart/total.py"),
        (["blue/.git", "blue/src/shop/__init__.py"], [], ["blue/src"], "src/shop/cart/total.py"),
        (["blue/src/shop/__init__.py", "blue/src/shop/cart/__init__.py"], [], ["blue"], "shop/cart/total.py"),
        (["blue/src/shop/__init__.py"], [], [], "shop/cart/total.py"),
        ([], [], ["blue/src", "blue"], "shop/cart/total.py"),
        ([], [], ["blue/bin", "blue"], "src/shop/cart/total.py"),
    ],
)
def test_the_first_rule_that_applies_shortens_a_path(tmp_path, markers, roots, base_folders, expected):
    (tmp_path / "blue/src/shop/cart").mkdir(parents=True)
    for marker in markers:
        (tmp_path / marker).touch()
    roots, base_folders = ([str(tmp_path / folder) for folder in folders] for folders in (roots, base_folders))
    assert stable_path(f"{tmp_path}/blue/bin/../src/shop/cart/total.py", roots, base_folders) == expected


@pytest.mark.parametrize("path", ["<frozen importlib._bootstrap>", "<string>", "shop/cart.py", "/nowhere/cart.py"])
def test_other_paths_stay(path):
    assert stable_path(path, [], ["/"]) == path


def test_qualified_names_come_from_the_source(tmp_path):
    file = tmp_path / "shop.py"
    file.write_text(
        "class Cart:\n"
        "    @property\n"
        "    def total(self):\n"
        "        def price(): pass\n"
        "class Order:\n"
        "    def total(self): pass\n"
    )
    assert qualified_name("total", str(file), 2) == "Cart.total"
    assert qualified_name("total", str(file), 6) == "Order.total"
    assert qualified_name("price", str(file), 40) == "Cart.total.<locals>.price"
    assert qualified_name("total", str(file), 40) == "total"
    assert qualified_name("total", str(tmp_path / "gone.py"), 2) == "total"


@pytest.mark.parametrize(
    "source", [b"def (", b"\0", b"\xff", b"# coding: none", b"-" * 99_999 + b"1", b"a." * 99_999 + b"a"], ids=range(6)
)
def test_a_source_that_does_not_compile_leaves_the_name_alone(tmp_path, source):
    (tmp_path / "shop.py").write_bytes(source)
    assert qualified_name("total", str(tmp_path / "shop.py"), 1) == "total"
