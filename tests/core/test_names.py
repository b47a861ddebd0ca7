import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perfsift.core.calls import normal_counts
from perfsift.core.frames import tidied_frame
from perfsift.core.names import normal_frame
from perfsift.rootcause.matching import in_repository

# A normal name, and how builds, processes, releases and tools write it.
SAME = {
    "App$$Lambda.run": [
        "App$$Lambda$31/0x00007f1c2c0a4c00.run",
        "App$$Lambda/0x000000080012a440.run_[j]",
        "App$$Lambda$7967.812636372.run_[i]",
        "App$$Lambda.0x00007f1c2c0a4c00.run",
        "App$$Lambda$31+0x0000000800c03000.run",
        "App$$Lambda$_.run",
    ],
    "App$$Lambda.add": ["App$$Lambda$3.add"],
    "int App$$Lambda.applyAsInt(int) ([jit])": ["int App$$Lambda$1/0x00007f2d54000a08.applyAsInt(int) ([jit])"],
    "java/lang/invoke/LambdaForm$MH.invoke": [
        "java/lang/invoke/LambdaForm$MH.0x0000000800c01000.invoke",
        "java/lang/invoke/LambdaForm$MH/1234567.invoke_[0]",
    ],
    "jdk.proxy.$Proxy.find": ["jdk.proxy2.$Proxy12.find"],
    "sun/reflect/GeneratedMethodAccessor.invoke": ["sun/reflect/GeneratedMethodAccessor7.invoke_[1]"],
    "Cart$$EnhancerBySpringCGLIB.total": ["Cart$$EnhancerBySpringCGLIB$$1a2b3c4d.total"],
    "Cart$$SpringCGLIB.add": ["Cart$$SpringCGLIB$$0.add"],
    "Cart$HibernateProxy.getId": ["Cart$HibernateProxy$Zx81kQpa.getId"],
    "Cart$ByteBuddy$auxiliary.call": ["Cart$ByteBuddy$aB3dE5fG$auxiliary$Qw12Er34.call"],
    "shop.Cart.total": ["shop.Cart.total:41_[j]"],
    "shop.Cart.total (Cart.java)": ["shop.Cart.total(Cart.java:41)"],
    "read (jackson-core.jar)": ["read (/app/lib/jackson-core-2.15.2.jar)"],
    "total (server.js)": [
        "JS:*total /srv/releases/2/server.js:10:3 ([jit])",
        "total /srv/releases/3/server.js ([jit])",
        "total releases/2/server.js ([jit])",
        "JS:^total file:///data/blue/server.js:1:75 ([jit])",
        "LazyCompile:~total /srv/releases/2/server.js:10_[j]",
        "JS:+total /srv/releases/2/server.js:10:3 (/tmp/perf-4711.map)",
        "total server.js:12:1",
        "total /srv/releases/2/server.js",
        "./server.js:total:12",
        "./server.js:total:12 (./server.js)",
        "total (file:///srv/releases/2/server.js:12:1)",
        r"total (C:\shop\releases\2\server.js)",
        "total (server.3f2a9c1d.js)",
    ],
    "f (index.js)": [f"f (index-{hash}.js)" for hash in ("BxK3f9aZ", "D-_q7Lw0", "CqzTrmvP", "5FQXZ2LK", "k3x9q2mz")],
    "f (assets/index.js)": ["f (assets/index-DaveCole.js)", "f (/srv/build-7/assets/index.BxK3f9aZ.js:1:90)"],
    "f (assets/app.js)": [f"f (assets/app-{hash}.js)" for hash in ("c_4k-9xq", "-b3_x0aa", "d4k9x2aa", "________")],
    "f (dist/app.js)": [f"f (dist/app-{hash}.js)" for hash in ("Bo_Ka-12", "DE-xu_Ab", "-CuXabe_")],
    "f (_astro/[id].js)": ["f (_astro/[id].Bo_Ka-12.js)"],
    "<module> (<ipython-input>)": ["<cell line: 3> (<ipython-input-4-0a1b2c3d4e5f>:3)"],
    "f (<ipython-input>)": ["f (<ipython-input-3-0a1b2c3d4e5f>:2)", "f (/tmp/ipykernel_4711/1234567890.py:2)"],
    "caf\u00e9 (men\u00fc.py)": ["cafe\u0301 (menu\u0308.py:3)"],
    "f (shop/release_2/up.py)": [
        f"f ({folder}/shop/release_2/up.py)"
        for folder in ("/srv/deploy-41", "/build_1234", "/opt/shop-release-7", "/ci/builds/88", "../deploy-42")
    ],
    "f (libpcre2-8.so)": ["f (/usr/lib/libpcre2-8.so.0.11.2)", "f (libpcre2-8-516f4c9d.so.0.7.1)"],
    "f (libpcre2-16.dylib)": ["f (/opt/lib/libpcre2-16.0.dylib)"],
    "f (libLLVM.so)": ["f (libLLVM-15.so.1)", "f (libLLVM-16.so.1)"],
    "get size (my shop/a.mjs)": ["JS:~get size file:///data/blue/my shop/a.mjs:1:22 ([jit])"],
    "(anonymous) (node:fs)": ["Eval:~ node:fs:1:1 ([jit])", "node:fs ([jit])", "(anonymous:L#201:C#30) (node:fs)"],
    "map (node_modules/lodash/map.js)": [
        "map (/app/node_modules/.pnpm/lodash@4.17.21/node_modules/lodash/map.js)",
        "map (/srv/releases/2/node_modules/lodash/map.js)",
    ],
    "block (2 levels) in total (app.rb)": [
        "block (2 levels) in total - app.rb:10",
        "block (2 levels) in total - app.rb",
    ],
    "each [c function]": ["each [c function] - (unknown)", "each [c function] - (unknown):0"],
    "call (lib/rack/head.rb)": [
        "call - /usr/local/bundle/gems/rack-3.0.8/lib/rack/head.rb:15",
        "gems/rack-2.2.4/lib/rack/head.rb:12 - call",
    ],
    "- (app.rb)": ["- - app.rb:3"],
    "_views_cart_html_erb (cart.html.erb)": ["_views_cart_html_erb___412345678_70120 - cart.html.erb:3"],
    "total (shop/cart.py)": [
        "shop/cart.py:41 - total",
        "/srv/releases/7/shop/cart.py:42 - total",
        "py::total:/data/green/shop/cart.py",
        "shop/cart.py:total:41",
        "total (/tmp/_MEIa1b2c3/shop/cart.py:41)",
    ],
    "deflate (libz.so)": [
        "deflate+0x1f (/usr/lib/libz.so.1.2.13)",
        "deflate.part.0.cold (libz.so.1)",
        "deflate.cold (libz-040039e1.so.1.3)",
        "deflate@@ZLIB_1.2.0 (libz.so.1)",
        "libz.so.1`deflate+0x2",
    ],
    "Cart::total(int)": ["Cart::total(int) [clone .isra.0] [clone .cold]", "Cart::total(int)+0x1f"],
    "f (librocksdbjni.so)": ["f (/tmp/librocksdbjni1234567890123.so)"],
    "absl::Mutex::Lock": ["absl::lts_20230802::Mutex::Lock"],
    "bpf_prog_sd_fw": ["bpf_prog_6deef7357e7b4530_sd_fw"],
    "f (shop/a.py)": ["f (/tmp/Bazel.runfiles_ab12cd/runfiles/shop/a.py:1)"],
    "f (ruby)": ["f (ruby3.1)"],
    "<main> (/usr/bin/puma)": ["<main> - /usr/bin/puma", "<main> - /usr/bin/puma:25"],
    "require (rubygems/require.rb)": ["require - <internal:/usr/lib/ruby/3.1.0/rubygems/require.rb>:85"],
    "f (_json.so)": ["f (_json.cpython-311-x86_64-linux-gnu.so)"],
    "[unknown]": ["0x7f1c2c0a4c00", "00007f1c2c0a4c00", "[perf-4711.map]", "[unknown <7f1c>]"],
    "[unknown] (libc.so)": ["0x7f1c (libc.so.6)", "[libc-2.31.so]", "/usr/lib/libc.so.6", "libc.so.6+0x2a1f0"],
    "app::digest": [
        "app::digest::h0123456789abcdef",
        "app::digest::h0123456789abcdef.llvm.8274",
        "app::digest::h0123456789abcdef (.llvm.8274)",
        "_ZN3app6digest17h0123456789abcdefE",
        "_RNvCs1234_3app6digest",
        "app[e28293b1aa0f68bd]::digest",
    ],
    "<a::A as core::ops::Drop>::drop (a)": [
        "_$LT$a..A$u20$as$u20$core..ops..Drop$GT$::drop::h865eeefd93269118 (a-0123456789abcdef)"
    ],
    "serde::de::parse (src/de.rs)": ["serde::de::parse (/h/.cargo/registry/src/index-6f17/serde-1.0.1/src/de.rs:4)"],
    "x.org/net/http2.Read (http2/frame.go)": [
        "x.org/net/http2.Read (/go/pkg/mod/x.org/net@v0.17.0/http2/frame.go)",
        "x.org/net/http2.Read (/go/pkg/mod/x.org/net@v0.0.0-20220722155237-a158d28d115b/http2/frame.go)",
    ],
    "main.(*Tree[...]).Add": ["main.(*Tree[go.shape.[]int,go.shape.struct { a [2]int }]).Add"],
    "Cart+<Total>d__.MoveNext()": ["Cart+<Total>d__12.MoveNext()", "Cart+<Total>d__13.MoveNext()[OptimizedTier1]"],
    "Cart+<>c__DisplayClass_0.<Total>b__1()": ["Cart+<>c__DisplayClass5_0.<Total>b__1()"],
    "Cart+<>c.<Total>b__0()": ["Cart+<>c.<Total>b__12_0()"],
    "": ['process 4711:"python app.py"', "thread (0x7F1C): MainThread", "thread (12)", "[pool-1-thread-3 tid=99]"],
}
# Each differs from its neighbours, or only looks like something that is made up.
KEPT = """
    App.lambda$main$0 | App.lambda$main$1 | App$1.run | App$2.run | MyProxy2.run | Cart$Proxy2.run | Cart.cold
    Cart.part (cart.py) | main.cold (main.go) | main.run.func1 | main.run.func1.2 (shop) | shop.init.0 (shop)
    x.org/yaml/v2.Load | gopkg.in/yaml.v3.Load | net/http.(*conn).serve | sha256 | md5::h1 | step.1 | handler_2
    Cart::total(int) | Cart::total(double) | _ZN4Cart5totalEi | std::array<int, 3>::at | Vec<0x10000000>::new
    run::{lambda()#1}::operator() | app::run::{closure#1} | Cart.<Total>b__1() | read_[k] | deadbeefcafe | a - b
    f (api/v1.2/cart.py) | f (sentry/releases/2/api.py) | f (migrations/0002-add.js) | f (chunk-3f2a9c1d.js)
    f (/usr/bin/gunicorn) | f (<frozen os>) | [endpoint=GET /a.js:12] | [order=0x0123456789ab] | [truncated]
    RegExp:a/b.js ([jit]) | Builtin:ArrayMap ([jit]) | Function::Call | thread (pool.py) | process (jobs.py)
    -[Cart add:to:] | Config.so | Cart.rb | _Read | StubRoutines (1) | f (libx86-64.so) | main.part (shop)
    f (libpcre2-16.so) | f (libpcre2-32.so) | f (jquery.scrollTo.js) | f (parse-JSONBody.js) | f (use-debounce.js)
    f (assets/app-settings.js) | f (chunk-BxK3f9aZ.js) | f (/srv/build/a.py) | f (/srv/rebuild-2/a.py)
    f (cipher-aes256v2.js) | f (assets/app-my-utils.js) | f (assets/app-v2-utils.js) | f (my-App-View.js)
"""


def normal(frame):
    return normal_frame(tidied_frame(frame, ["/data/*"]), ["/data/*"])


@pytest.mark.parametrize("name", SAME)
def test_one_function_has_one_name(name):
    assert {frame: normal(frame) for frame in [name, *SAME[name]] if frame} == dict.fromkeys(
        filter(None, [name, *SAME[name]]), name
    )


def test_functions_that_differ_stay_apart():
    frames = [frame for line in KEPT.strip().splitlines() for frame in line.strip().split(" | ")]
    assert [normal(frame) for frame in frames] == frames


@pytest.mark.parametrize("folder", ["", "shop/"])
def test_a_file_is_found_in_a_repository_that_spells_its_accents_apart(folder):
    file = f"{folder}menu\u0308.py"
    assert in_repository([normal(f"f ({file})"), "f (menu.py)"], [file]).tolist() == [True, False]


def test_a_root_keeps_the_versions_of_an_api_apart():
    frames = [normal(f"f (/data/blue/api/{version}/x.py)") for version in ("v1.0", "v2.0")]
    assert frames == ["f (api/v1.0/x.py)", "f (api/v2.0/x.py)"]


def test_a_relative_root_is_taken_off_once():
    assert normal_frame(normal_frame("f - app/app/a.rb:1", ["app"]), ["app"]) == "f (app/a.rb)"


def test_stacks_lose_their_processes_and_threads():
    stacks = [
        'process 1:"gunicorn";process 7:"gunicorn";thread (7): MainThread;main;work',
        "main;work",
        "java-4711/4712;main;step-1",
        "java-?/99;main;step-1",
        "java-17.0.2-12;main;step-2",
        "thread (8)",
        "job-1",
    ]
    counts = normal_counts({tuple(stack.split(";")): 1 for stack in stacks}, ())
    assert {";".join(stack): count for stack, count in counts.items()} == {
        "main;work": 2,
        "java;main;step-1": 2,
        "java;main;step-2": 1,
        "[unknown]": 1,
        "job-1": 1,
    }


PIECES = ["a", " (", ")", " ", " - ", ":1", ":", "/", "-1", ".so", ".js", ".cold", "_[j]", "+0x1", "JS:", " ([jit])"]
PIECES += ["$$Lambda", "$1", "0x12345678", ".", "releases/2/", "node_modules/", "[", "]", "`", "::h0123456789abcdef"]


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.lists(st.sampled_from(PIECES), min_size=1, max_size=9).map("".join), min_size=1, max_size=3))
def test_normal_names_stay_as_they_are(stack):
    once = normal_counts({tuple(stack): 1}, ["/a"])
    assert normal_counts(once, ["/a"]) == once


@pytest.mark.parametrize(
    ("written", "slower"),
    [
        ("<main> - app.rb:9{build};{name} - app.rb:{number}{build}", "digest"),
        ("main;app::run::h0123456789abcdef;app::{name}::h0123456789abcd{number}{build}", "app::digest"),
        ("java-4{build}/7{number};App$$Lambda$3{build}/0x00007f00000{build}.run_[j];App.{name}_[i]", "App.digest"),
        ('process 4{build}:"python a.py";thread (7{build});main (a.py:{build});{name} (a.py:1)', "digest"),
        ("node;JS:*{name} /srv/releases/{build}/server.js:{number}:{build}", "digest"),
    ],
)
def test_diff_blames_the_function_that_changed(written, slower, perfsift, tmp_path):
    costs = {"parse": 3000, "render": 2500, "store": 2000, "digest": 1500, "route": 1000}
    for build, costs_now in enumerate([costs, costs | {"digest": 3000}]):
        lines = [
            f"{written.format(name=name, number=number, build=build)} {cost}\n"
            for number, (name, cost) in enumerate(costs_now.items())
        ]
        (tmp_path / f"{build}.folded").write_text("".join(lines))
    report = json.loads(perfsift("diff", tmp_path / "0.folded", tmp_path / "1.folded", "--format", "json").out)
    assert [(one["kind"], one["subroutine"]) for one in report["differences"]] == [("slower", slower)]
