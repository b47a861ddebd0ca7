"""Each `@word@` in a source is a place to edit. The frames are written as the profilers of that language write them."""

import re

import pytest

from perfsift.core.model import Change
from perfsift.core.names import normal_frame
from perfsift.rootcause.languages import language_of
from perfsift.rootcause.matching import find_touches
from perfsift.rootcause.syntax import syntax_edits

TEMPLATES = {
    "cart/cart.go": """package cart
var limit = @top@
func Total() int { return @free@ }
func (c *Cart[T]) Total() int { go func() { use(@closure@) }(); return @method@ }
func (c Row) Size() int { return @value@ }
""",
    "src/com/shop/Cart.java": """package com.shop;
class Cart<T> {
  int limit = @top@;
  Cart() { use(@new@); }
  @Override int total() { each(row -> use(@closure@)); return @method@; }
  int total(int n) { run(new Runnable() { public void run() { use(@nameless@); } }); return @overload@; }
  static class Row { int size() { return @inner@; } }
}
""",
    "src/cart.js": """const limit = @top@;
export const parse = async (text) => { each((row) => use(@closure@)); return @free@; };
class Cart { constructor() { use(@new@); } get total() { return @method@; } }
Row.prototype.size = function () { function half() { return @inner@; } return @value@; };
app.get('/', (request) => { use(@nameless@); });
""",
    "src/cart.ts": """export class Cart<T> { @cached() private total(n: number): number { return @method@; } }
""",
    "src/cart.rs": """const LIMIT: u32 = @top@;
#[inline(@attribute@)]
pub fn parse<'a>(text: &'a str) -> u32 { each(|row| keep(@closure@)); @free@ }
impl<T> Sum for Cart<T> { fn total(&self) -> u32 { @method@ } }
#[cfg(test)]
mod tests { fn total() -> u32 { @test@ } }
""",
    "src/cart.c": """#define LIMIT @top@
#ifdef FAST
static char **flush(int n) { return use(@free@); }
#endif
""",
    "src/cart.cc": """int flush() { return @free@; }
namespace shop { namespace {
template <class T> T& parse(T n) { each([](int row) { use(@closure@); }); return use(@inner@); }
}
struct SHOP_EXPORT Row { int size_ GUARDED_BY(mu_);
  Row() :
#ifndef NDEBUG
    checked_(1),
#endif
    size_(0) {}
  ~Row() { use(@destructor@); }
  bool operator<(Row b) const LOCKS_EXCLUDED(mu_) { return @value@; } };
template <class T> int Cart<T>::total() const { return @method@; }
}
""",
}


def source(file, edited=""):
    return re.sub(r"@(\w+)@", lambda place: "slow" if place[1] == edited else "fast", TEMPLATES[file])


SOURCES = {file: source(file) for file in TEMPLATES}


def edits(file, old, new):
    return syntax_edits(file, language_of(file), old.encode(), new.encode())


@pytest.mark.parametrize(
    ("suffix", "place", "name", "frames", "namesakes"),
    [
        ("go", "free", "cart.Total", ["shop.example/cart.Total"], ["x/cart.(*Cart).Total", "x/order.Total"]),
        ("go", "method", "cart.(*Cart).Total", ["x/cart.(*Cart[...]).Total (/b/cart/cart.go)"], ["x/cart.Total"]),
        ("go", "closure", "cart.(*Cart).Total", ["x/cart.(*Cart[...]).Total.func1.2"], []),
        ("go", "value", "cart.Row.Size", ["x/cart/v2.Row.Size", "x/cart.(*Row).Size"], ["x/cart.Bag.Size"]),
        ("java", "method", "com.shop.Cart.total", ["com/shop/Cart.total_[j]", "Lcom/shop/Cart:::total"], ["a.B.total"]),
        ("java", "overload", "com.shop.Cart.total", ["com.shop.Cart.total(int)"], ["org.other.Cart.total"]),
        ("java", "closure", "com.shop.Cart.total", ["com.shop.Cart.lambda$total$0"], []),
        ("java", "new", "com.shop.Cart.<init>", ["com/shop/Cart.<init>"], ["com/shop/Cart.total"]),
        ("java", "inner", "com.shop.Cart.Row.size", ["com/shop/Cart$Row:::size"], ["java/util/ArrayList:::size"]),
        ("java", "nameless", "com.shop.Cart.run", ["com/shop/Cart$1:::run"], ["java/lang/Thread:::run"]),
        ("js", "free", "parse", ["LazyCompile:*parse /app/src/cart.js:2"], ["parse (node:url)", "parse (src/a.js)"]),
        ("js", "closure", "parse", ["parse (/app/dist/main.js)"], ["parse (/app/node_modules/x/cart.js)"]),
        ("js", "new", "Cart", ["Cart (src/cart.js)", "new Cart (src/cart.js)"], ["Cart.total (src/cart.js)"]),
        ("js", "method", "Cart.total", ["get total (src/cart.js)"], ["total (shop/cart.py)"]),
        ("js", "value", "Row.size", ["Row.size (src/cart.js)"], []),
        ("js", "inner", "Row.size.half", ["half (src/cart.js)"], ["Row.size (src/cart.js)"]),
        ("js", "nameless", "(anonymous)", ["(anonymous) (src/cart.js)"], ["(anonymous) (dist/main.js)"]),
        ("ts", "method", "Cart.total", ["total (/app/lib/cart.js)"], ["total (/app/lib/order.js)"]),
        ("rs", "free", "cart::parse", ["shop::cart::parse::h0123456789abcdef"], ["shop::order::parse"]),
        ("rs", "attribute", "cart::parse", ["shop::cart::parse (shop)"], []),
        ("rs", "closure", "cart::parse", ["shop::cart::parse::{{closure}}", "shop::cart::parse::{closure#0}"], []),
        (
            *("rs", "method", "Cart::total"),
            ["<shop::Cart<T> as shop::Sum>::total", "shop::cart::<impl shop::Sum for shop::Cart<T>>::total"],
            ["<shop::Row as shop::Sum>::total"],
        ),
        ("c", "free", "flush", ["flush.isra.0 (libshop.so)"], ["std::ostream::flush", "flush (src/other.c)"]),
        ("cc", "free", "flush", ["flush()"], ["std::ostream::flush", "shop::Log::flush", "java/io/out.flush"]),
        ("cc", "inner", "shop::parse", ["int& shop::(anonymous namespace)::parse<int>(int)"], ["json::parse"]),
        ("cc", "closure", "shop::parse", ["shop::parse<int>(int)::{lambda(int)#1}::operator()"], []),
        ("cc", "destructor", "shop::Row::~Row", ["shop::Row::~Row()"], ["shop::Row::Row()"]),
        ("cc", "value", "shop::Row::operator<", ["shop::Row::operator<(shop::Row) const"], []),
        ("cc", "method", "shop::Cart<T>::total", ["shop::Cart<std::pair<int, int> >::total() const"], ["Row::total"]),
    ],
)
def test_an_edit_meets_the_frames_of_its_function_and_no_namesake(suffix, place, name, frames, namesakes):
    [file] = [file for file in TEMPLATES if file.endswith(f".{suffix}")]
    found = edits(file, SOURCES[file], source(file, place))
    assert [(edit.name, edit.kind) for edit in found] == [(name, "changed")]
    sampled = [normal_frame(frame) for frame in (*frames, *namesakes)]
    touches = find_touches([Change("", "commit", "", 0, edits=tuple(found))], sampled)
    assert [touch.frame for touch in touches] == sampled[: len(frames)]


@pytest.mark.parametrize("file", [file for file in TEMPLATES if "@top@" in TEMPLATES[file]])
def test_code_outside_functions_is_the_top_level(file):
    assert [edit.name for edit in edits(file, SOURCES[file], source(file, "top"))] == ["<module>"]


@pytest.mark.parametrize("file", TEMPLATES)
def test_comments_and_layout_are_no_code(file):
    text = SOURCES[file].replace("{ ", "{ // why\n\t/* how */ ").replace("(fast)", "( fast )").replace("\n", "\r\n")
    assert edits(file, SOURCES[file], f"\ufeff// Licence\n{text}") == []


@pytest.mark.parametrize(
    ("file", "old", "new"),
    [
        ("a.js", "f('a', [1, 2]);", 'f(\n  "a",\n  [1, 2,],\n)'),
        ("a.ts", "function f(a) { return a }", "export type A = 1\nfunction f<T>(a: T): T { return a }"),
        ("a.rs", SOURCES["src/cart.rs"], source("src/cart.rs", "test")),
    ],
    ids=["formatter", "types", "tests"],
)
def test_what_does_not_run_is_no_code(file, old, new):
    assert edits(file, old, new) == []


def test_spaces_and_slashes_in_a_string_are_code():
    assert [edit.name for edit in edits("a.js", "function f() { g('a // b') }", "function f() { g('a //  b') }")] == [
        "f"
    ]


def test_deep_nesting_is_read():
    old, new = (f"function f() {{ return {'[' * 5000}{value}{']' * 5000} }}" for value in (1, 2))
    assert [edit.name for edit in edits("a.js", old, new)] == ["f"]
