"""Finds a process's asyncio tasks: in a weak set before CPython 3.14, and from then on in a list for each thread."""

from perfsift.ebpf.abi import Interpreter
from perfsift.profiler.caches import Memo
from perfsift.profiler.tasks.objects import MAX_ITEMS, Objects

_MODULES = {11: 888, 12: 944}  # where an interpreter has `sys.modules`
_MODULES_WORD = {13: 11, 14: 12, 15: 12}  # the word of `_Py_DebugOffsets` that tells it
_WEAK_SETS = ("_all_tasks", "_scheduled_tasks")  # in `asyncio.tasks`
_TASK_NODE = 136  # where a task is linked into its thread's list, after its header
_THREAD_WORDS = 256  # of a thread's state, which are searched for the head of that list
_MAX_THREADS = 1000


class Registry:
    def __init__(self, objects: Objects, interpreter: Interpreter) -> None:
        self.is_found = False
        self._objects, self._runtime = objects, interpreter.runtime
        self._names = Memo(objects.text, MAX_ITEMS)
        self._module_count = 0
        self._weak_set = 0
        self._list_offset = 0
        self._lists: list[int] = []

    def search(self) -> None:
        """Look for asyncio, or for threads that have begun to run tasks. It costs little while nothing changes."""
        objects = self._objects
        if not self.is_found:
            offset = _MODULES.get(objects.minor) or objects.word(self._runtime + 8 * _MODULES_WORD[objects.minor])
            modules = objects.word(self._main_interpreter() + offset)
            if (count := objects.size(modules)) == self._module_count:
                return
            self._module_count = count
            if not (module := self._lookup(modules, ("asyncio.tasks",))):
                return
            weak_set = self._lookup(objects.word(module + objects.head), _WEAK_SETS)
            self._weak_set = next(iter(objects.held_in(weak_set, "set")), 0) if weak_set else 0
            self.is_found = bool(self._weak_set)
            self._module_count = 0  # or it is still being imported
            self._names.clear()
        if self.is_found and objects.minor >= 14:
            threads = self._threads()
            self._list_offset = self._list_offset or next(filter(None, map(self._find_list, threads)), 0)
            heads = [thread + self._list_offset for thread in threads] if self._list_offset else []
            self._lists = [head for head in heads if objects.word(head) != head]

    def tasks(self) -> list[int]:
        objects = self._objects
        if objects.minor < 14:
            return [objects.word(reference + objects.head) for reference in objects.members(self._weak_set)]
        if not self._lists:
            self.search()
        nodes: dict[int, None] = {}
        for head in self._lists:
            node = objects.word(head)
            while node and node != head and node not in nodes and len(nodes) < MAX_ITEMS:
                nodes[node] = None
                node = objects.word(node)
        return [node - objects.head - _TASK_NODE for node in nodes]

    def _lookup(self, dictionary: int, names: tuple[str, ...]) -> int:
        return next((value for key, value in self._objects.items(dictionary) if self._names[key] in names), 0)

    def _main_interpreter(self) -> int:
        return self._objects.word(self._runtime + self._objects.layout.runtime_interpreters + 8)

    def _threads(self) -> list[int]:
        objects, threads = self._objects, list[int]()
        thread = objects.word(self._main_interpreter() + objects.layout.interpreter_threads)
        while thread and len(threads) < _MAX_THREADS:
            threads.append(thread)
            thread = objects.word(thread + objects.layout.thread_next)
        return threads

    def _find_list(self, thread: int) -> int:
        """Return the offset of the word that points at a task which points back, or 0. Bug-fix releases move it."""
        objects = self._objects
        for number, node in enumerate(objects.words(thread, _THREAD_WORDS)):
            is_linked = node and objects.word(node + 8) == thread + 8 * number
            if is_linked and objects.type_of(node - objects.head - _TASK_NODE).endswith("Task"):
                return 8 * number
        return 0
