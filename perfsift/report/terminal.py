"""The terminal: colour and progress where there is one, plain text in a pipe."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from perfsift.core.errors import printable


def text(words: str, style: str = "") -> Text:
    """Names and titles come from profiles and commits, and must not be taken for markup or control codes."""
    return Text(printable(words), style)


def table(headings: Sequence[str], rows: Iterable[tuple[Sequence[str], str]]) -> list[Text]:
    """Return the lines of a table, never wrapped. Rows come with a style. A heading ending in ":" is over figures."""
    columns = (
        Column(heading.rstrip(":"), justify="right" if heading.endswith(":") else "left") for heading in headings
    )
    grid = Table(*columns, box=None, pad_edge=False, header_style="dim")
    for cells, style in rows:
        grid.add_row(*map(text, cells), style=style)
    rendered = Console(width=sys.maxsize).render_lines(grid, pad=False)
    lines = [Text.assemble(*((segment.text, segment.style or "") for segment in line)) for line in rendered]
    for line in lines:
        line.rstrip()
    return lines


def show(lines: list[Text]) -> None:
    console = Console(highlight=False, soft_wrap=True)
    with console.capture() as captured:  # rich would exit by itself on a closed pipe
        for line in lines:
            console.print(line)
    sys.stdout.write(captured.get())


def progress_bar() -> Progress:
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeRemainingColumn()
    is_seen = console.is_terminal and console.file.isatty()  # FORCE_COLOR, as CI jobs set it, makes a pipe pass for one
    console.quiet = not is_seen
    return Progress(*columns, console=console, transient=True, redirect_stdout=False, disable=not is_seen)


@contextmanager
def working(description: str) -> Iterator[None]:
    """Progress for work whose length is unknown."""
    with progress_bar() as bar:
        bar.add_task(description, total=None)
        yield
