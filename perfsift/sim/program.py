"""The simulated service as a call graph. Its source and its stacks are both derived from this, so they agree."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from perfsift.core.frames import join_frame
from perfsift.core.model import Floats


@dataclass
class Call:
    times: float  # for each call of the caller
    code: str = "ctx = {}(ctx)"


@dataclass(eq=False, repr=False)
class Function:
    name: str
    file: str
    cost: float  # of its own code, for each call
    cost_factor: Floats  # multiplies `cost` over time: noise, and whatever else no commit explains
    noise: float = (
        0.0  # the noise in `cost_factor`: the relative standard error of its mean over a scan's extended window
    )
    lines: list[str] = field(default_factory=list)
    calls: dict["Function", Call] = field(default_factory=dict)
    loop: str = ""  # a `for` line around all of its calls
    demand: Floats | None = None  # multiplies over time how often it is called
    routes: list["Function"] = field(default_factory=list)  # where it hands requests on to
    requests: Floats | None = None  # over time, if it is an entry point
    decorator: str = ""
    slowdown: float = 1.0  # by which commits have multiplied `cost`; its decorator costs what it did
    recursive: bool = False
    garbage: float = 0.0  # the part of `cost` that is spent collecting garbage

    @property
    def frame(self) -> str:
        return join_frame(self.name, self.file)

    def below(self) -> Iterator["Function"]:
        """Everything that it calls, directly or not, once for each path."""
        for callee in self.calls:
            yield callee
            yield from callee.below()


class Program:
    """The repository's content. Every method that changes it notes the files, for the next commit."""

    def __init__(self) -> None:
        self.roots: list[Function] = []
        self.modules: dict[str, list[Function]] = {}
        self.texts: dict[str, str] = {}  # files that hold none of the call graph
        self.changed: set[str] = set()

    def functions(self) -> Iterator[Function]:
        for module in self.modules.values():
            yield from module

    def callers(self, callee: Function) -> list[Function]:
        return [function for function in self.functions() if callee in function.calls or callee in function.routes]

    def add(self, function: Function) -> Function:
        self.modules.setdefault(function.file, []).append(function)
        self.changed.add(function.file)
        return function

    def remove(self, function: Function) -> None:
        self.modules[function.file].remove(function)
        self.changed.add(function.file)

    def edit(self, function: Function) -> Function:
        """The function, which the caller is about to change."""
        self.changed.add(function.file)
        return function

    def insert(self, function: Function, line: str, factor: float = 1.0) -> None:
        self.edit(function).lines.insert(len(function.lines) // 2, line)
        function.cost *= factor
        function.slowdown *= factor

    def withdraw(self, function: Function, line: str, factor: float) -> None:
        """Undoes `insert`."""
        self.edit(function).lines.remove(line)
        function.cost /= factor
        function.slowdown /= factor

    def rename(self, function: Function, name: str) -> None:
        self.changed.update(caller.file for caller in self.callers(function))
        self.edit(function).name = name

    def move_module(self, old: str, new: str) -> None:
        for function in list(self.modules[old]):
            self.changed.update(caller.file for caller in self.callers(function))
            self.remove(function)
            function.file = new
            self.add(function)

    def move_code(self, source: Function, destination: Function, part: float, calls_ratio: float) -> None:
        """Moves `part` of the giver's own work. It is called `calls_ratio` times for each call of the taker."""
        count = max(1, round(part * len(source.lines)))
        self.edit(destination).lines.extend(source.lines[:count])
        del self.edit(source).lines[:count]
        destination.cost += source.cost * part * calls_ratio
        source.cost *= 1 - part

    def append(self, path: str, text: str) -> None:
        self.write(path, self.texts.get(path, "") + text)

    def write(self, path: str, text: str) -> None:
        self.texts[path] = text
        self.changed.add(path)
