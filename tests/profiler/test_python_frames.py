import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from perfsift.core.frames import TRUNCATED, UNKNOWN


def test_names_in_any_script_are_exact_and_share_equal_work(ebpf, record, script, python):
    names = ["plain", "größe", "計算", "𠀀"]
    methods = "".join(f"    def {name}(self): repeat(0.15, lambda: sum(range(999)))\n" for name in names)
    calls = "".join(f"Shop().{name}()\n" for name in names)
    stacks = record(ebpf, python, script(f"repeat(0.1)\nclass Shop:\n{methods}{calls}", "läden/店.py"))
    for name in names:
        assert stacks.count(f"Shop.{name}") == pytest.approx(0.15 * ebpf.rate, rel=0.35)
        assert {stack[:2] for stack in stacks.holding(f"Shop.{name}")} == {("<module> (店.py)", f"Shop.{name} (店.py)")}


@pytest.mark.usefixtures("every_version")
def test_each_thread_has_its_own_frames_with_or_without_the_gil(ebpf, record, script, python):
    source = """
        import threading, zlib
        data, done, waiting = bytes(n * n % 251 for n in range(100_000)), threading.Event(), threading.Barrier(6)
        def idle(): waiting.wait(); rest()
        def rest(): done.wait()
        def squeeze(): repeat(0.3, lambda: zlib.compress(data, 9))
        def spin(): repeat(0.3, lambda: sum(range(999)))
        threads = [threading.Thread(target=job) for job in [idle] * 5 + [squeeze]]
        for thread in threads: thread.start()
        waiting.wait(); spin(); threads[-1].join(); done.set()
    """
    stacks = record(ebpf, python, script(source))
    assert stacks.count("spin") == pytest.approx(0.3 * ebpf.rate, rel=0.3)
    assert stacks.count("squeeze") == pytest.approx(0.3 * ebpf.rate, rel=0.3)
    assert stacks.count("rest") < 0.05 * stacks.profile.samples  # falling asleep takes some CPU
    assert stacks.count("squeeze", "deflate") == stacks.count("deflate") > 0.5 * stacks.count("squeeze")
    assert stacks.paths_to("squeeze") == {"Thread._bootstrap;Thread._bootstrap_inner;Thread.run;squeeze"}
    assert {stack[0] for stack in stacks.holding("squeeze")} == {"Thread._bootstrap (threading.py)"}


def test_256_frames_are_whole_and_more_are_marked_as_cut(ebpf, record, script, python):
    source = """
        def fits():
            for _ in range(3_000_000): pass
        def overflows():
            for _ in range(3_000_000): pass
        def down(levels, leaf): return down(levels - 1, leaf) if levels > 1 else leaf()
        repeat(0.1); down(254, fits); down(255, overflows)
    """
    stacks = record(ebpf, python, script(source))
    assert stacks.paths_to("fits") == {"<module>;" + "down;" * 254 + "fits"}
    assert stacks.paths_to("overflows") == {f"{TRUNCATED};" + "down;" * 255 + "overflows"}
    assert stacks.losses["python_stack_too_deep"] == stacks.count("overflows")


def test_frames_survive_a_native_stack_too_large_to_copy(ebpf, record, script, python):
    source = """
        def leaf():
            for _ in range(3_000_000): pass
        def down(levels): return max([levels - 1], key=down) if levels > 1 else leaf()
        repeat(0.1); down(200)
    """
    stacks = record(ebpf, python, script(source))
    assert stacks.paths_to("leaf") == {"<module>;" + "down;" * 200 + "leaf"}
    assert stacks.losses["native_stack_incomplete"] >= stacks.count("leaf")


def test_a_stack_that_changes_fast_is_whole_or_marked(ebpf, record, script, python):
    chain = "".join(f"def f{n}(): return f{n + 1}()\n" for n in range(60))
    stacks = record(ebpf, python, script(f"{chain}def f60(): pass\nrepeat(0.4, *[f0] * 100)"))
    full = ["<module>", "repeat", *(f"f{n}" for n in range(61))]
    paths = [[frame.split()[0] for frame in stack if frame.endswith("(main.py)")] for stack in stacks.whole]
    for stack, path in zip(stacks.whole, paths, strict=True):
        assert stack[0] == TRUNCATED or path == full[: len(path)]
    assert stacks.count("<module>", "f0") > 0.25 * ebpf.rate


@pytest.mark.usefixtures("every_version")
def test_constructors_callbacks_generators_and_coroutines(ebpf, record, script, python):
    source = """
        def work():
            for _ in range(300): pass
        class Cart:
            def __init__(self): work()
        def key(n): work(); return n
        def rows():
            for _ in range(20): yield work()
        async def inner(): work()
        async def outer():
            for _ in range(20): await inner()
        def build():
            for _ in range(20): Cart()
        def order(): sorted(range(20), key=key)
        def consume(): list(rows())
        def drive():
            for _ in outer().__await__(): pass
        repeat(0.6, build, order, consume, drive)
    """
    stacks = record(ebpf, python, script(source))
    callers = ["build;Cart.__init__", "order;key", "consume;rows", "drive;outer;inner"]
    assert stacks.paths_to("work") == {f"<module>;repeat;{caller};work" for caller in callers}
    for stack in stacks.holding("work"):
        assert not any(frame.startswith("_PyEval_EvalFrame") or frame == "__init__ (__init__)" for frame in stack)
        if "key (main.py)" in stack:
            assert stack.index("key (main.py)") - stack.index("order (main.py)") > 1  # sorted's own frames


def test_what_only_passes_a_call_on_is_hidden(ebpf, record, script, python):
    source = """
        def work():
            for _ in range(3000): pass
        class Cart:
            def __init__(self): self.total
            @property
            def total(self): return self[0]
            def __getitem__(self, at): return self(*[at])
            def __call__(self, at):
                for _ in self.rows(): pass
            def rows(self): yield work()
        repeat(0.2, Cart)
    """
    stacks = record(ebpf, python, script(source))
    names = stacks.names(max(stacks.holding("work"), key=stacks.whole.get))
    methods = [f"Cart.{name}" for name in ("__init__", "total", "__getitem__", "__call__", "rows")]
    named = [name for name in names[: names.index("work")] if name != UNKNOWN]  # a stripped build has no more to go by
    assert named == ["<module>", "repeat", *methods]


def test_functions_that_come_and_go_never_get_anothers_name(ebpf, record, script, python):
    source = """
        def run(kind, n):
            scope = {}
            text = f"def {kind}_{n:05}():\\n for _ in range(5000): pass"
            exec(compile(text, f"{kind}_{n:05}.py", "exec"), scope)
            scope.pop(f"{kind}_{n:05}")()
        def left(n): run("l", n)
        def right(n): run("r", n)
        for n in range(2500): left(n); right(n)
    """
    stacks = record(ebpf, python, script(source))
    seen = set()
    for caller in ("left", "right"):
        for stack in stacks.holding(caller):
            assert UNKNOWN not in stack
            for frame in (frame for frame in stack if frame[:2] in ("l_", "r_") and frame.endswith(".py)")):
                assert frame == f"{caller[0]}{frame[1:7]} ({caller[0]}{frame[1:7]}.py)"
                seen.add(frame)
    assert len(seen) > 30


def test_an_interpreter_embedded_under_another_name(ebpf, record, script, build_setting, cc):
    folder, library = build_setting("LIBDIR"), f"python{build_setting('LDVERSION')}"
    if not Path(folder, f"lib{library}.so").exists():  # conda's have one, though their own program is static
        pytest.skip("this build has no libpython")
    source = "#include <Python.h>\nint main(int count, char **words) { return Py_BytesMain(count, words); }"
    flags = [f"-I{build_setting('INCLUDEPY')}", f"-L{folder}", f"-Wl,-rpath,{folder}", f"-l{library}"]
    program = script("def serve(): repeat(0.3)\nserve()")
    stacks = record(ebpf, cc(source, "shopd", *flags), program, env={"PYTHONHOME": build_setting("prefix")})
    assert stacks.paths_to("serve") == {"<module>;serve"}


def test_an_interpreter_in_a_library_of_another_name(ebpf, record, script, cc, tmp_path):
    if not sysconfig.get_config_var("Py_ENABLE_SHARED"):
        pytest.skip("this build has no libpython")
    engine = shutil.copy("/".join(sysconfig.get_config_vars("LIBDIR", "INSTSONAME")), tmp_path / "libengine.so")
    source = f"""#include <dlfcn.h>
    int main(int count, char **words) {{
        return ((int (*)(int, char **))dlsym(dlopen("{engine}", RTLD_NOW | RTLD_GLOBAL), "Py_BytesMain"))(count, words);
    }}"""
    program = script("def serve(): repeat(0.3)\nserve()")
    stacks = record(ebpf, cc(source, "shopd", "-ldl"), program, env={"PYTHONHOME": sys.base_prefix})
    assert stacks.paths_to("serve") == {"<module>;serve"}


def test_cpythons_perf_trampolines_are_unwound_and_hidden(ebpf, record, script, python):
    source = """
        import os
        if not hasattr(sys, "activate_stack_trampoline"): print("none"); sys.exit()
        try: sys.activate_stack_trampoline("perf")
        except ValueError: print("none"); sys.exit()
        def key(n): repeat(0.15)
        def order(): sorted([1], key=key)
        order(); print(f"/tmp/perf-{os.getpid()}.map")
    """
    stacks = record(ebpf, python, script(source))
    if stacks.output == "none\n":
        pytest.skip("this build has no trampolines")
    Path(stacks.output.strip()).unlink()
    busiest = max(stacks.holding("key"), key=stacks.whole.get)
    assert busiest.index("key (main.py)") - busiest.index("order (main.py)") > 1
    assert not any(frame == UNKNOWN or frame.startswith("py::") for frame in busiest)


def test_an_unknown_version_is_listed_and_gets_native_stacks(ebpf, record, script, unsupported_python):
    stacks = record(ebpf, unsupported_python, script("repeat(0.3, lambda: sum(range(999)))"))
    assert any("CPython 3.9 to 3.15" in reason for reason in ebpf.unsupported().values())
    assert stacks.count("repeat") == 0
    assert stacks.count("Py_RunMain", "_PyEval_EvalFrameDefault") > 0.2 * ebpf.rate


@pytest.mark.usefixtures("every_version")
def test_a_function_is_one_frame_whichever_of_its_lines_runs(ebpf, record, script, python):
    """No line is ever reported, as an edit above a function would change its identity."""
    source = """
        class Left:
            @staticmethod
            def run():
                n = 0
                while n < 9999:
                    n += 1
                    if n % 2:
                        continue
        class Right:
            def run(self): Left.run()
        repeat(0.2, Right().run)
    """
    stacks = record(ebpf, python, script(source))
    frames = {tuple(frame for frame in stack if "main.py" in frame) for stack in stacks.holding("Left.run")}
    assert frames == {tuple(f"{name} (main.py)" for name in ("<module>", "repeat", "Right.run", "Left.run"))}


@pytest.mark.usefixtures("every_version")
def test_a_subinterpreter_and_then_its_creator_have_their_own_frames(ebpf, record, script, python):
    source = """
        def creator(): repeat(0.1, lambda: sorted(range(999)))
        creator()
        if sys.version_info >= (3, 14):
            from concurrent import interpreters
            interpreters.create().exec("import time\\ndef inside(end):\\n while time.thread_time() < end: pass\\n"
                                       "inside(time.thread_time() + 0.2)")
            print("it has them")
        creator()
    """
    stacks = record(ebpf, python, script(source))
    assert stacks.count("inside") == pytest.approx(0.2 * ebpf.rate * bool(stacks.output), rel=0.35)
    assert stacks.count("creator") == pytest.approx(0.2 * ebpf.rate, rel=0.35)
    assert not [frame for stack in stacks.holding("creator") for frame in stack if "StackRefSteal" in frame]
