"""Reads what each suspended task of a process is waiting for, as a stack of coroutines."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

from perfsift.core import frames, waits
from perfsift.core.model import Stack
from perfsift.ebpf.abi import CODE_SIZE, MAX_FRAMES
from perfsift.profiler.caches import Memo
from perfsift.profiler.tasks.objects import MAX_REMEMBERED, Objects


class TaskLayout(NamedTuple):
    """Offsets after an object's header. CPython installs no header with them, so tests run on each version."""

    future_state: int
    task_waiter: int  # the future that it waits for; its coroutine comes next
    coroutine_frame: int
    frame_locals: int  # from the frame's start
    suspended: tuple[int, ...]  # the values of `gi_frame_state`, with that of a coroutine that has yet to start


LAYOUTS = {  # by the minor version
    11: TaskLayout(72, 112, 64, 72, (0xFE, 0xFF)),
    12: TaskLayout(72, 112, 56, 72, (0xFE, 0xFF)),
    13: TaskLayout(80, 96, 56, 72, (0xFD, 0xFE, 0xFF)),
    14: TaskLayout(88, 104, 56, 80, (0xFD, 0xFE, 0xFF)),
    15: TaskLayout(88, 104, 56, 80, (0, 1, 2, 3)),
}
_FRAME_STATE, _FRAME_TOP = -5, 64  # from a coroutine's frame
_COROUTINE_BYTES = 512  # are read at once, which mostly holds the top of its stack
_TAGS = 3  # the low bits of a reference, from 3.14
_COROUTINES = {"coroutine", "generator", "async_generator"}
_WRAPPERS = {"async_generator_asend", "async_generator_athrow", "coroutine_wrapper", "anext_awaitable"}
_AWAIT_THEIR_ARGUMENT = ("_wait (asyncio/tasks.py)", "wait_for (asyncio/tasks.py)")
_HANDS_TO_A_THREAD = "run_sync_in_worker_thread (anyio/"  # as FastAPI does with each `def` route
_RUNS_THE_REST = "call_next (starlette/middleware/base.py)"  # in a task of a group that is one of its closure's cells
_MOST_LOCALS = 32
_NEAR = 6  # frames from the innermost
_MAX_NESTING = 32  # of tasks that await tasks

_word_at = struct.Struct("Q").unpack_from


class _Task(NamedTuple):
    stack: Stack  # empty while it runs
    kind: str
    awaited: list[int]  # among which may be tasks


class Snapshots:
    def __init__(self, objects: Objects, frame_of: Callable[[str, str], str]) -> None:
        self._objects, self._layout, self._frame_of = objects, LAYOUTS[objects.minor], frame_of
        self._frames = Memo(self._frame, MAX_REMEMBERED)

    def forget_code(self) -> None:
        """Drop what is known by address, as addresses are used again."""
        self._frames.clear()
        self._objects.type_names.clear()

    def take(self, addresses: list[int]) -> Iterator[tuple[Stack, float]]:
        """Yield stacks, each with its part of the time that the snapshot stands for.

        A task that awaits other tasks shares its time among them, and they stand under it. The rest of their time
        stands under `[overlapped]`. So each function's total is the time for which its callers waited for it.
        """
        tasks = {address: task for address in addresses if (task := self._task(address))}
        children = {address: [child for child in task.awaited if child in tasks] for address, task in tasks.items()}

        def spread(address: int, above: Stack, share: float, nesting: int) -> Iterator[tuple[Stack, float]]:
            task = tasks[address]
            if children[address] and nesting < _MAX_NESTING:
                for child in children[address]:
                    yield from spread(child, above + task.stack, share / len(children[address]), nesting + 1)
            elif task.stack:
                yield (*above, *task.stack, task.kind), share

        shares: dict[int, float] = {}
        for address, awaited in children.items():  # of several tasks that await one, the first takes it
            children[address] = awaited = [child for child in dict.fromkeys(awaited) if child not in shares]
            shares |= dict.fromkeys(awaited, 1 / max(len(awaited), 1))
        for address in tasks:
            if address not in shares:
                yield from spread(address, (), 1.0, 0)
            elif shares[address] < 1:
                yield from spread(address, (waits.OVERLAPPED,), 1 - shares[address], 0)

    def _task(self, address: int) -> _Task | None:
        objects, layout = self._objects, self._layout
        data = objects.memory.read(address + objects.head, layout.task_waiter + 16)
        waiter, coroutine = struct.unpack_from("QQ", data, layout.task_waiter)
        if data[layout.future_state] or not coroutine:  # it is done
            return None
        stack, argument, group = self._chain(coroutine)
        if stack and group and (members := self._members_of(group)):
            return _Task(stack, waits.AWAIT, members)
        if not stack or not waiter or objects.memory.read(waiter + objects.head + layout.future_state, 1)[0]:
            return _Task(stack, waits.LOOP, [])
        if any(_HANDS_TO_A_THREAD in frame for frame in stack[-_NEAR:]):
            return _Task(stack, waits.THREAD, [])
        return _Task(stack, waits.AWAIT, self._awaited(waiter, stack[-1], argument))

    def _awaited(self, waiter: int, innermost: str, argument: int) -> list[int]:
        objects = self._objects
        if innermost in _AWAIT_THEIR_ARGUMENT:
            return objects.members(argument) or [argument]
        if innermost.startswith("TaskGroup."):  # asyncio's or AnyIO's
            return self._members_of(argument)
        if objects.type_of(waiter) == "_GatheringFuture":
            return self._members_of(waiter, "list")
        return [waiter]

    def _members_of(self, group: int, container: str = "set") -> list[int]:
        objects = self._objects
        return [member for held in objects.held_in(group, container) for member in objects.members(held)]

    def _group_in_closure(self, frame_locals: int, count: int) -> int:
        """Return the task group that one of a frame's cells holds, or 0."""
        objects = self._objects
        for local in reversed(objects.words(frame_locals, min(count, _MOST_LOCALS))):
            if objects.type_of(local & ~_TAGS) == "cell":
                content = objects.word((local & ~_TAGS) + objects.head)
                if objects.type_of(content) == "TaskGroup":
                    return content
        return 0

    def _chain(self, address: int) -> tuple[Stack, int, int]:
        """Return the frames of a coroutine and of those that it awaits, and the first argument of the last.

        The third is the task group in which a Starlette middleware runs the rest of the request, or 0.
        """
        objects, layout = self._objects, self._layout
        frame, stack, argument = objects.head + layout.coroutine_frame, list[str](), 0
        start, group = frame + layout.frame_locals, 0
        for _ in range(MAX_FRAMES):
            data = objects.memory.read(address, _COROUTINE_BYTES)
            kind = objects.type_names[_word_at(data, objects.layout.object_type)[0]]
            if kind in _WRAPPERS:
                address = _word_at(data, objects.head)[0]
                continue
            if kind not in _COROUTINES:
                break
            if data[frame + _FRAME_STATE] not in layout.suspended:
                return (), 0, 0
            stack.append(self._frames[_word_at(data, frame + objects.layout.frame_code)[0] & ~_TAGS])
            argument = _word_at(data, start)[0] & ~_TAGS
            if data[frame + _FRAME_STATE] == layout.suspended[0]:
                break
            top = _word_at(data, frame + _FRAME_TOP)[0]
            end = top - address if objects.minor >= 14 else start + 8 * (top & 0xFFFF)
            if stack[-1].endswith(_RUNS_THE_REST):
                group = self._group_in_closure(address + start, (end - start) // 8)
            at = end - (16 if objects.minor >= 15 else 8)  # what it awaits is on top of its stack, or under an index
            address = (_word_at(data, at)[0] if 0 <= at <= len(data) - 8 else objects.word(address + at)) & ~_TAGS
        return tuple(stack), argument, group

    def _frame(self, code: int) -> str:
        objects = self._objects
        data = objects.memory.read(code, CODE_SIZE)
        if objects.type_names[_word_at(data, objects.layout.object_type)[0]] != "code":
            return frames.UNKNOWN
        name, file = (
            objects.text(_word_at(data, at)[0]) for at in (objects.layout.code_name, objects.layout.code_file)
        )
        return self._frame_of(name, file)
