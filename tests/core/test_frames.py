import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core import frames


@pytest.mark.parametrize(
    ("frame", "name", "file"),
    [
        ("Cart.total (shop/cart.py)", "Cart.total", "shop/cart.py"),
        ("main", "main", ""),
        ("run(int, char)", "run(int, char)", ""),
        ("call(void (*)(int)) (libapp.so)", "call(void (*)(int))", "libapp.so"),
        ("f (a (b) (c).py)", "f", "a (b) (c).py"),
        ("f (a.py))", "f (a.py))", ""),
        ("f (old (copy)/a.py)", "f", "old (copy)/a.py"),
    ],
)
def test_splits_a_frame(frame, name, file):
    assert frames.split_frame(frame) == (name, file)


@pytest.mark.parametrize(
    ("path", "portable"),
    [
        ("/srv/shop/releases/41/shop/cart.py", "shop/cart.py"),
        ("/opt/shop-3f2a9c1/shop/cart.py", "shop/cart.py"),
        ("/opt/20260302143000/shop/cart.py", "shop/cart.py"),
        ("/opt/shop-1.4.2/shop/cart.py", "shop/cart.py"),
        ("/opt/env/lib/python3.12/site-packages/flask/app.py", "flask/app.py"),
        ("/usr/lib/python3.11/json/encoder.py", "json/encoder.py"),
        ("/data/blue/shop/cart.py", "shop/cart.py"),
        ("/app/shop/v2/cart.py", "/app/shop/v2/cart.py"),
        ("api/v1.2/cart.py", "api/v1.2/cart.py"),
    ],
)
def test_a_path_loses_the_folder_of_its_release(path, portable):
    assert frames.portable_path(path, ["/data/*"]) == portable


def test_identity_has_no_line_number_or_separator():
    assert frames.tidied_frame(" total (./shop/cart.py:41) ") == "total (shop/cart.py)"
    assert frames.join_frame("a;b\nc", "d.py") == "a:b c (d.py)"


@pytest.mark.parametrize(
    ("frame", "word", "owner"),
    [
        ("Cart.total (a.py)", "total", "Cart (a.py)"),
        ("Cart.__init__ (a.py)", "Cart", "Cart (a.py)"),
        ("outer.<locals>.inner (a.py)", "inner", ""),
        ("shop::Cart::total(int) (shop)", "total", "shop::Cart (shop)"),
        ("total (a.py)", "total", ""),
        ("[endpoint=GET /api/cart/add]", "add", "[endpoint=GET /api/cart/*]"),
        ("[tier=paid.gold]", "gold", "[tier=paid.*]"),
        ("[endpoint=/health]", "health", ""),
    ],
)
def test_knows_how_code_calls_a_frame_and_its_class(frame, word, owner):
    assert (frames.call_name(frame), frames.family_of(frame)) == (word, owner)


PIECES = ["a", " (", "(", ")", " ", ";", "\n", ":1", "/", "v1.2", ".", "[", "=", "]"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_is_a_frame_that_a_folded_stack_can_hold(text):
    frame = frames.tidied_frame(text, ["/*"])
    assert not set(frame) & set(";\n")
    assert frames.call_name(frame) in frame
    assert not set(frames.family_of(frame)) & set(";\n")
    assert frame.startswith(frames.split_frame(frame)[0])
