import sys
from subprocess import PIPE
from unittest.mock import Mock

import pytest

from perfsift.core.frames import TRUNCATED, UNKNOWN
from perfsift.core.names.files import library_name
from perfsift.profiler import stacks as builder

CHAIN = """\
#include <time.h>
#define CALLED __attribute__((noinline))
volatile long total;
CALLED long tiny(long n) { return n + total; }
CALLED void middle(void) { for (int n = 0; n < 100000; n++) total = tiny(n); }
CALLED void outer(void) { for (clock_t end = clock() + CLOCKS_PER_SEC / 3; clock() < end;) middle(); total = 0; }
int main(void) { outer(); return total; }
"""
CALLER = "import ctypes\ndef call(): ctypes.CDLL(sys.argv[1]).outer()\ncall()"


@pytest.mark.parametrize("frame_pointers", ["-fomit-frame-pointer", "-fno-omit-frame-pointer"])
def test_a_tiny_leaf_keeps_its_caller(ebpf, record, cc, frame_pointers):
    stacks = record(ebpf, cc(CHAIN, "chain", "-O2", frame_pointers))
    ends = {(stack[0], *stack[-4:]) for stack in stacks.holding("tiny")}
    assert ends == {tuple(f"{name} (chain)" for name in ("_start", "main", "outer", "middle", "tiny"))}


def test_the_kernel_comes_to_unwind_by_itself_and_to_the_same_frames(ebpf, cc, monkeypatch):
    on_demand = CHAIN.replace("{ outer(); return", '{ while (getchar() > 0) outer(), puts(""), fflush(stdout); return')
    program = cc(f"#include <stdio.h>\n{on_demand}", "chain", "-O2")
    copied = Mock(wraps=builder.unwind)
    monkeypatch.setattr(builder, "unwind", copied)

    def work(process):
        copied.reset_mock()
        print(file=process.stdin, flush=True)
        process.stdout.readline()
        profile = ebpf.take()
        return copied.call_count / profile.samples, {stack for stack in profile.stacks if "tiny (chain)" in stack}

    # With the lock held, the kernel is only taught at each take.
    with ebpf._sampler._lock, ebpf.launch([program], stdin=PIPE, stdout=PIPE, text=True) as process:
        (first_share, first), (later_share, later) = work(process), work(process)
    assert first_share == 1
    assert later_share < 0.2
    assert first == later != set()


def test_a_library_follows_its_python_caller(ebpf, record, script, cc):
    stacks = record(ebpf, sys.executable, script(CALLER), cc(CHAIN, "libchain.so.1.2", "-O2", "-shared", "-fPIC"))
    ends = {(*stack[:2], *stack[-3:]) for stack in stacks.holding("tiny")}
    native = (f"{name} (libchain.so)" for name in ("outer", "middle", "tiny"))
    assert ends == {("<module> (main.py)", "call (main.py)", *native)}


def test_where_unwinding_always_fails_python_frames_stay_and_nothing_is_guessed(ebpf, record, script, cc):
    library = cc(CHAIN, "libbare.so", "-O2", "-shared", "-fPIC", "-fno-asynchronous-unwind-tables")
    stacks = record(ebpf, sys.executable, script(CALLER), library)
    assert stacks.holding("middle") == [("<module> (main.py)", "call (main.py)", "middle (libbare.so)")]
    assert stacks.losses["native_stack_incomplete"] >= stacks.count("middle") + stacks.count("tiny")


def test_a_native_stack_that_does_not_reach_its_start_is_marked(ebpf, record, cc):
    stacks = record(ebpf, cc(CHAIN, "bare", "-O2", "-fno-asynchronous-unwind-tables"))
    assert stacks.holding("middle") == [(TRUNCATED, "middle (bare)")]


def test_code_in_anonymous_memory_keeps_a_placeholder(ebpf, record, script, cc):
    source = """
        import ctypes, mmap
        memory = mmap.mmap(-1, 4096, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
        memory.write(bytes.fromhex("50 ffd7 58 c3"))  # push rax; call rdi; pop rax; ret
        jitted = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(ctypes.addressof(ctypes.c_char.from_buffer(memory)))
        def call(): jitted(ctypes.CDLL(sys.argv[1]).outer)
        call()
    """
    stacks = record(ebpf, sys.executable, script(source), cc(CHAIN, "libchain.so", "-O2", "-shared", "-fPIC"))
    starts = {stack[:4] for stack in stacks.holding("outer")}
    assert starts == {("<module> (main.py)", "call (main.py)", UNKNOWN, "outer (libchain.so)")}
    assert stacks.count("call") == pytest.approx(ebpf.rate / 3, rel=0.3)


@pytest.mark.parametrize(
    ("path", "name"),
    [
        ("/usr/lib/libz.so.1.2.13", "libz.so"),
        ("/lib/libc-2.31.so", "libc.so"),
        ("/lib/ld-linux-x86-64.so.2", "ld-linux-x86-64.so"),
        ("/opt/lib/libpython3.13t.so.1.0", "libpython.so"),
        ("/usr/bin/python3.11", "python"),
        ("/app/zlib.cpython-312-x86_64-linux-gnu.so", "zlib.so"),
        ("/app/_rust.abi3.so", "_rust.so"),
        ("/app/libgfortran-040039e1-0352e75f.so.5.0.0", "libgfortran.so"),
        ("/app/libopenblas64_p-r0-0cf96a72.3.23.dev.so", "libopenblas64_p.so"),
        ("/usr/lib/libsqlite3.so.0", "libsqlite3.so"),
        ("/srv/shopd-1.4.2", "shopd"),
        ("[vdso]", "[vdso]"),
    ],
)
def test_a_librarys_name_has_no_version(path, name):
    assert library_name(path) == name


def test_libraries_that_take_turns_in_one_place_keep_their_own_names(ebpf, record, cc):
    spin = "void %s(void) { for (volatile int n = 0; n < 5000000; n++); }"
    libraries = [cc(spin % name, f"lib{name}.so", "-shared", "-fPIC") for name in ("one", "two")]
    source = """#include <dlfcn.h>
    #include <time.h>
    static void use(char *path, char *name) {
        void *library = dlopen(path, RTLD_NOW); ((void (*)(void))dlsym(library, name))(); dlclose(library);
    }
    void first(char **paths) { use(paths[1], "one"); }
    void second(char **paths) { use(paths[2], "two"); }
    int main(int count, char **paths) { while (clock() < CLOCKS_PER_SEC / 2) first(paths), second(paths); }"""
    stacks = record(ebpf, cc(source, "turns", "-ldl"), *libraries)
    named = stacks.count("first", "one") + stacks.count("second", "two")
    assert named + stacks.losses.get("native_stack_incomplete", 0) > 0.4 * ebpf.rate
    assert stacks.count("first", "two") + stacks.count("second", "one") == 0
