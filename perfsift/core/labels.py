"""Labels for the work that a service does: FBDetect's `SetFrameMetadata` and its endpoint-level detection.

A label is a real Python frame named `[key=value]`. So it belongs to one thread or task with no shared state, and every
sampler sees it. This module runs inside other people's services: it keeps to Python 3.9 and imports next to nothing.
"""

from __future__ import annotations

from functools import partial, wraps
from types import AsyncGeneratorType, CoroutineType, GeneratorType

TYPE_CHECKING = False  # `typing` takes longer to import than all of this
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, ParamSpec, Protocol, TypeVar

    P = ParamSpec("P")
    R = TypeVar("R")
    F = TypeVar("F", bound=Callable[..., Any])

    class Caller(Protocol):
        def __call__(self, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> R: ...


MAX_KEYS = 16
MAX_VALUES = 500  # of one key; each is a series to scan, and some memory for as long as the process lives
MAX_KEY_LENGTH, MAX_VALUE_LENGTH = 24, 96
OTHER = "other"

_FILE = "<perfsift>"
_labels: dict[str, dict[str, Label]] = {}


class Label:
    """A decorator. Its `call(function, *args, **kwargs)` labels a single call."""

    __slots__ = ("_frames", "_run", "call")

    def __init__(self, frames: tuple[str, ...], call: Caller, run: Caller) -> None:
        self._frames = frames
        self._run = run  # as `call`, but the result stays as it is
        self.call = call

    def __repr__(self) -> str:
        return f"<label {''.join(self._frames)}>"

    def __call__(self, function: F) -> F:
        if isinstance(function, (staticmethod, classmethod)):
            method: Any = type(function)(self(function.__func__))
            return method  # type: ignore[no-any-return]
        for frame in reversed(self._frames):
            function = wraps(function)(_named(frame, _wrapper(function)))  # type: ignore[assignment]
        return function


def label(**labels: object) -> Label:
    """Labels the CPU time of a function, and of all that it calls, awaits or yields from.

    Use it as `@label(job="billing")`, or as `label(plan=user.plan).call(render, page)`. A value is taken as text.
    """
    found = None
    for key in labels:
        value = str(labels[key])
        try:
            one = _labels[key][value]
        except KeyError:
            one = _new_label(key, value)
        found = one if found is None else _nested(found, one)
    if found is None:
        raise TypeError("label() needs a key and a value, as in label(job='billing')")
    return found


def _nested(outer: Label, inner: Label) -> Label:
    call: Any = inner.call
    run: Any = inner._run
    return Label(outer._frames + inner._frames, partial(outer.call, call), partial(outer._run, run))


def _new_label(key: str, value: str) -> Label:
    """Two threads may both make one. That does no harm, whereas a lock could be held at a fork."""
    key, value = _plain(key[:MAX_KEY_LENGTH]).replace("=", "_").replace("]", "_"), _plain(value[:MAX_VALUE_LENGTH])
    if not key or (key not in _labels and len(_labels) >= MAX_KEYS):
        key = value = OTHER
    values = _labels.setdefault(key, {})
    if value not in values and len(values) >= MAX_VALUES:
        value = OTHER
    return values.get(value) or values.setdefault(value, _label_of(f"[{key}={value}]"))


def _plain(text: str) -> str:
    return text if text.isprintable() else "".join(letter if letter.isprintable() else "?" for letter in text)


def _label_of(frame: str) -> Label:
    def same(result: Any) -> Any:
        return result

    # These do their work after the call has returned, so they need the frame again.
    later = {kind: _named(frame, wrap(same)) for kind, wrap in _WRAPPERS.items()}

    def call(function: Any, /, *args: Any, **kwargs: Any) -> Any:
        result = function(*args, **kwargs)
        return later[type(result)](result) if type(result) in later else result

    def run(function: Any, /, *args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    return Label((frame,), _named(frame, call), _named(frame, run))


def _named(frame: str, function: F) -> F:
    code = function.__code__
    names: dict[str, Any] = {"co_qualname": frame} if hasattr(code, "co_qualname") else {}
    function.__code__ = code.replace(co_name=frame, co_filename=_FILE, **names)
    return function


def _wrapper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of the same kind, since frameworks decide by its kind how to call one."""
    import inspect

    for asked in (function, type(function).__call__):
        if inspect.iscoroutinefunction(asked):
            return _awaiting(function)
        if inspect.isgeneratorfunction(asked):
            return _yielding(function)
        if inspect.isasyncgenfunction(asked):
            return _streaming(function)
    return lambda *args, **kwargs: function(*args, **kwargs)


def _awaiting(function: Callable[..., Any]) -> Callable[..., Any]:
    async def wrapper(*args: Any, **kwargs: Any) -> Any:
        return await function(*args, **kwargs)

    return wrapper


def _yielding(function: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        return (yield from function(*args, **kwargs))

    return wrapper


def _streaming(function: Callable[..., Any]) -> Callable[..., Any]:
    async def wrapper(*args: Any, **kwargs: Any) -> Any:  # an asynchronous generator has no `yield from`
        stream = function(*args, **kwargs)
        step = stream.asend(None)
        while True:
            try:
                item = await step
            except StopAsyncIteration:
                return
            try:
                sent = yield item
            except GeneratorExit:
                await stream.aclose()
                raise
            except BaseException as error:
                step = stream.athrow(error)
            else:
                step = stream.asend(sent)

    return wrapper


_WRAPPERS = {CoroutineType: _awaiting, GeneratorType: _yielding, AsyncGeneratorType: _streaming}
