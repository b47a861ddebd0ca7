"""Programs that are not Python, and names that are not in their own symbol tables."""

import lzma
import os
import subprocess
import sys
from pathlib import Path

import pytest

from perfsift.core.frames import TRUNCATED, UNKNOWN
from perfsift.profiler import debug_files
from perfsift.profiler.recorder import Recorder

C = """\
#include <signal.h>
#include <time.h>
static volatile long total;
static __attribute__((noipa)) void inner(void) { for (int n = 0; n < 100000; n++) total += n; }
static __attribute__((noipa)) void outer(int _) { while (clock() < CLOCKS_PER_SEC / 6) inner(); total = 0; }
int main(int count, char **_) { if (count > 1) signal(SIGUSR1, outer), raise(SIGUSR1); else outer(0); return total; }
"""
CPP = """\
#include <ctime>
namespace shop {
volatile long total;
template <class T> __attribute__((noipa)) void add(T n) { for (int i = 0; i < 100000; i++) total = total + n; }
struct Cart { __attribute__((noipa)) void operator()(int n) { while (clock() < CLOCKS_PER_SEC / 6) add(n); } };
}
int main() { shop::Cart()(1); return shop::total < 0; }
"""
RUST = """\
struct Cart(u64);
impl Cart {
    #[inline(never)] fn total(&self) -> u64 { (0..self.0).map(std::hint::black_box).sum() }
}
#[inline(never)] fn serve() -> u64 { (0..400).map(|n| Cart(1_000_000 + n).total()).sum() }
fn main() { std::hint::black_box(serve()); }
"""
GO = """\
package main

type Cart struct{ sum int }

//go:noinline
func (cart *Cart) Add(n int) { cart.sum += n }

//go:noinline
func serve(done chan int) {
	var cart Cart
	for n := 0; n < 150_000_000; n++ { cart.Add(n) }
	done <- cart.sum
}

func main() { done := make(chan int); go serve(done); <-done }
"""
JIT = """
    import ctypes, mmap, os
    memory = mmap.mmap(-1, 4096, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
    memory.write(bytes.fromhex("55 4889e5 ffcf 75fc 5d c3"))  # with a frame pointer, count the argument down
    start, path = ctypes.addressof(ctypes.c_char.from_buffer(memory)), f"/tmp/perf-{os.getpid()}.map"
    with open(path, "w") as names: names.write(f"{start:x} 100 gone\\n{start:x} a JS:*total cart.js:3:14\\n")
    if sys.argv[1:]: os.utime(path, (0, 0))
    def call(): repeat(0.3, lambda: ctypes.CFUNCTYPE(None, ctypes.c_int)(start)(10**7))
    call()
    print(path)
"""


def callers(stacks, name):
    """The whole native stacks that lead to a function."""
    return {tuple(names[: names.index(name)]) for names in map(stacks.names, stacks.holding(name))}


def binutils(*argv):
    subprocess.run(argv, check=True)


@pytest.mark.parametrize("linking", ["-pie", "-no-pie", "-static"])
def test_c(ebpf, record, cc, linking):
    stacks = record(ebpf, cc(C, "shop", "-O2", linking))
    assert {(path[0], *path[-2:]) for path in callers(stacks, "inner")} == {("_start", "main", "outer")}


def test_a_signal_handler_keeps_the_code_that_it_interrupted(ebpf, record, cc):
    paths = callers(record(ebpf, cc(C, "shop", "-O2"), "signal"), "inner")
    assert {(path[0], "main" in path, path[-1]) for path in paths} == {("_start", True, "outer")}


def test_cpp(ebpf, record, tmp_path, tool):
    subprocess.run([tool("g++"), "-O2", "-xc++", "-", "-o", tmp_path / "shop"], input=CPP, text=True, check=True)
    paths = callers(record(ebpf, tmp_path / "shop"), "shop::add<int>")
    assert {(path[0], *path[-2:]) for path in paths} == {("_start", "main", "shop::Cart::operator()")}


@pytest.fixture(scope="module")
def rust_program(tmp_path_factory, tool):
    program = tmp_path_factory.mktemp("rust") / "shop"
    subprocess.run([tool("rustc"), "-O", "--crate-name=shop", "-", "-o", program], input=RUST, text=True, check=True)
    return program


def test_rust(ebpf, record, rust_program):
    stacks = record(ebpf, rust_program)
    [total] = filter(stacks.holding, ["shop::Cart::total", "<shop::Cart>::total"])  # by the two ways of mangling
    assert {(path[0], *path[-2:]) for path in callers(stacks, total)} == {("_start", "shop::main", "shop::serve")}


@pytest.fixture(scope="module", params=["exe", pytest.param("pie", marks=pytest.mark.long)])
def stripped_go_program(request, tmp_path_factory, tool):
    folder = tmp_path_factory.mktemp("go")
    (folder / "shop.go").write_text(GO)
    offline = {"GOTOOLCHAIN": "local", "GOPROXY": "off", "CGO_ENABLED": "0", "GOFLAGS": "-ldflags=-s"}
    build = [tool("go"), "build", f"-buildmode={request.param}", "shop.go"]
    subprocess.run(build, cwd=folder, env=os.environ | offline, check=True)
    return folder / "shop"


def test_go_without_symbols(ebpf, record, stripped_go_program):
    paths = callers(record(ebpf, stripped_go_program), "main.(*Cart).Add")
    assert {(path[0], path[-1]) for path in paths} == {("runtime.goexit", "main.serve")}


@pytest.mark.parametrize("place", ["build id", "link", "link without an id", "embedded", "of another build"])
def test_names_come_from_a_separate_debug_file(ebpf, record, cc, tmp_path, monkeypatch, place):
    program = cc(C, "shop", "-O2", "-Wl,--build-id=" + ("none" if "without" in place else "0xabcdef12"))
    debug = tmp_path / ("system/.build-id/ab/cdef12.debug" if place == "build id" else ".debug/shop.debug")
    debug.parent.mkdir(parents=True)
    monkeypatch.setattr(debug_files, "DEBUG_FOLDER", str(tmp_path / "system"))
    binutils("objcopy", "--only-keep-debug", cc(C, "other", "-O2") if "another" in place else program, debug)
    binutils("strip", program)
    if place == "embedded":
        debug.write_bytes(lzma.compress(debug.read_bytes()))
        binutils("objcopy", f"--add-section=.gnu_debugdata={debug}", program)
    elif place != "build id":
        binutils("objcopy", f"--add-gnu-debuglink={debug}", program)
    stacks = record(ebpf, program)
    busiest = max(stacks.whole, key=stacks.whole.get)
    expected = (f"{UNKNOWN} (shop)",) if "another" in place else ("main (shop)", "outer (shop)", "inner (shop)")
    assert busiest[-len(expected) :] == expected
    assert busiest[0] != TRUNCATED


def test_generated_code_is_named_by_its_perf_map_and_keeps_its_callers(ebpf, record, script):
    with ebpf._sampler._lock:  # so the map is only read once its process has ended
        stacks = record(ebpf, sys.executable, script(JIT))
    Path(stacks.output.strip()).unlink()
    busiest = max(stacks.whole, key=stacks.whole.get)
    assert busiest[-1] == "total (cart.js)"
    assert "ffi_call" in stacks.names(busiest)
    assert stacks.paths_to("call") == {"<module>;call"}


def test_the_perf_map_of_an_earlier_process_is_ignored(ebpf, record, script):
    stacks = record(ebpf, sys.executable, script(JIT), "stale")
    Path(stacks.output.strip()).unlink()
    assert max(stacks.whole, key=stacks.whole.get)[-1] == UNKNOWN


def test_kernel_frames_are_an_option(ebpf, record, script):
    source = "def drain(): repeat(0.25, lambda: open('/dev/urandom', 'rb', 0).read(1 << 20))\ndrain()"
    with Recorder(ebpf.rate, ebpf.sampler, kernel_frames=True) as recorder:
        stacks = record(recorder, sys.executable, script(source))
    busiest = max(stacks.holding("drain"), key=stacks.whole.get)
    in_kernel = [frame.endswith("([kernel])") for frame in busiest]
    assert in_kernel == sorted(in_kernel)
    assert stacks.count("drain", "do_syscall_64", "vfs_read") > 0.5 * stacks.count("drain")
    assert not record(ebpf, sys.executable, script(source)).holding("vfs_read")
