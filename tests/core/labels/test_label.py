import asyncio
import contextlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import perfsift
from perfsift import label
from perfsift.core import labels
from perfsift.core.frames import label_of
from tests.interpreters import python_of


@pytest.fixture(autouse=True)
def no_labels_yet(monkeypatch):
    monkeypatch.setattr(labels, "_labels", {})


def test_a_call_runs_under_the_label_and_only_then(here):
    assert label(job="billing").call(here) == ["[job=billing]"]
    assert label(job="billing", plan=3).call(here) == ["[job=billing]", "[plan=3]"]
    assert here() == []


def test_arguments_and_errors_pass_through():
    assert label(job="a", plan="b").call(dict, [(1, 2)], function=3, self=4) == {1: 2, "function": 3, "self": 4}
    with pytest.raises(ZeroDivisionError):
        label(job="a").call(divmod, 1, 0)
    with pytest.raises(TypeError, match="needs a key"):
        label()


def test_a_decorated_function_keeps_its_kind_and_signature(here):
    def plain(size: int = 1):
        return here()

    async def coroutine(size: int = 1):
        await asyncio.sleep(0)
        return here()

    def generator(size: int = 1):
        yield here()

    async def stream(size: int = 1):
        await asyncio.sleep(0)
        yield here()

    async def first(items):
        return [item async for item in items][0]  # noqa: RUF015

    both, kinds = (
        label(a=1, b=2),
        (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction),
    )
    for function, finish in [
        (plain, list),
        (coroutine, asyncio.run),
        (generator, next),
        (stream, lambda items: asyncio.run(first(items))),
    ]:
        decorated = both(function)
        assert finish(decorated()) == finish(both.call(function)) == ["[a=1]", "[b=2]"]
        assert [kind(decorated) for kind in kinds] == [kind(function) for kind in kinds]
        assert (decorated.__name__, inspect.signature(decorated)) == (function.__name__, inspect.signature(function))


def test_methods_of_every_kind(here):
    class Job:
        usual = label(job="a")(lambda self: here())
        static = label(job="a")(staticmethod(here))
        of_class = label(job="a")(classmethod(lambda cls: here()))

    assert Job().usual() == Job().static() == Job.of_class() == ["[job=a]"]


def test_tasks_that_take_turns_keep_their_own_labels(here):
    async def work():
        return {await asyncio.sleep(0, here()[0]) for _ in range(3)}

    async def both():
        return await asyncio.gather(label(task=1).call(work), label(task=2).call(work))

    assert asyncio.run(both()) == [{"[task=1]"}, {"[task=2]"}]


def test_an_asynchronous_generator_is_sent_values_errors_and_its_end():
    events = []

    @label(job="a")
    async def echo():
        try:
            while True:
                try:
                    events.append((yield "ready"))
                except KeyError:
                    yield "caught"
        finally:
            events.append("closed")

    async def talk():
        async with contextlib.aclosing(echo()) as stream:
            answers = [await anext(stream), await stream.asend(7), await stream.athrow(KeyError())]
        return answers, list(events)

    assert asyncio.run(talk()) == (["ready", "ready", "caught"], [7, "closed"])


def test_values_and_keys_are_bounded(here):
    values = [label(user=number).call(here)[0] for number in range(2 * labels.MAX_VALUES)]
    assert set(values[labels.MAX_VALUES :]) == {"[user=other]"}
    assert label(user=7).call(here) == ["[user=7]"]
    keys = {label(**{f"key{number}": 1}).call(here)[0] for number in range(100)}
    assert len(keys) == labels.MAX_KEYS
    assert "[other=other]" in keys


@pytest.mark.parametrize(
    ("key", "value", "read"),
    [
        ("a=b]", "x\n\0\ud800", ("a_b_", "x???")),
        ("größe", "計" * 200, ("größe", "計" * labels.MAX_VALUE_LENGTH)),
        ("", "x", ("other", "other")),
    ],
)
def test_any_text_makes_a_frame_that_reads_as_a_label(here, key, value, read):
    assert list(map(label_of, label(**{key: value}).call(here))) == [read]


@pytest.mark.parametrize("version", ["3.9", "3.10", "3.13"])
def test_it_needs_only_the_standard_library_of_any_supported_python(version):
    python = python_of(version)
    code = """if True:
        import sys, perfsift
        assert not {"typing", "re", "inspect"} & set(sys.modules)
        from perfsift.middleware import WSGIMiddleware
        app = WSGIMiddleware(lambda *_: [sys._getframe(1).f_code.co_name])
        print(*app({"REQUEST_METHOD": "GET", "PATH_INFO": "/a/1"}, None))
        print(perfsift.label(a=1)(lambda: sys._getframe(1).f_code.co_name)())
    """
    out = subprocess.check_output([python, "-BSc", code], cwd=Path(perfsift.__file__).parents[1], text=True)
    assert out.splitlines() == ["[endpoint=GET /*]", "[a=1]"]


def test_importing_it_loads_no_other_part():
    code = "import sys, perfsift.middleware; print(*sorted(name for name in sys.modules if 'perfsift.' in name))"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [
        b"perfsift.core",
        b"perfsift.core.counters",
        b"perfsift.core.labels",
        b"perfsift.middleware",
    ]
