"""An estimated history as text and as JSON."""

from collections.abc import Iterator

import numpy as np
from rich.text import Text

from perfsift.bench.history.records import History, Step
from perfsift.bench.report import contents
from perfsift.core.units import counted
from perfsift.report.schema import Document, JsonModel, OptionalText
from perfsift.report.terminal import text
from perfsift.report.words import figure, relative_change, short_revision

_WIDTH, _HEIGHT = 68, 12
_MOST_SUSPECTS = 8
_STYLES = {"░": "dim", "━": "cyan", "•": "bold"}


class EstimateJson(JsonModel):
    revision: str
    estimate: float
    low: float
    high: float
    measured: bool
    measurements: list[float]
    failure: OptionalText


class StepJson(JsonModel):
    revision: str
    title: str
    pinned: bool
    index: int
    first: int
    last: int
    before: float
    after: float
    regression: bool


class HistoryJson(Document):
    runs: int
    revisions: list[EstimateJson]
    changes: list[StepJson]


def history_json(history: History) -> HistoryJson:
    revisions = [
        EstimateJson.of(row, revision=row.revision.name, estimate=row.value, measured=bool(row.measurements))
        for row in history.estimates
    ]
    return HistoryJson.of(history, revisions=revisions, changes=[_step_json(history, step) for step in history.steps])


def _step_json(history: History, step: Step) -> StepJson:
    revision = history.estimates[step.index].revision
    return StepJson.of(step, revision=revision.name, title=revision.title, pinned=step.is_pinned)


def history_lines(history: History) -> Iterator[Text]:
    yield text(f"{contents.history_title(history)}, from {counted(history.runs, 'run')}.", "bold")
    yield text("")
    yield from _plot(history)
    for step in history.steps:
        yield text("")
        yield from _step_lines(history, step)
    if skipped := contents.skipped(history):
        yield text("")
        yield from (text(sentence, "yellow") for sentence in skipped)
    if any(not step.is_pinned for step in history.steps):
        yield text("")
        yield text("The same command with a larger --budget goes on from here.", "dim")


def _step_lines(history: History, step: Step) -> Iterator[Text]:
    word, style = ("worse", "bold red") if step.regression else ("better", "bold green")
    levels = f"{figure(step.before)} → {figure(step.after)} ({relative_change(step.before, step.after)})"
    place = "this revision" if step.is_pinned else contents.certainty(history, step)
    yield text(word, style) + text(f"  {levels} at {place}")
    if len(suspects := history.suspects(step)) <= _MOST_SUSPECTS:
        for revision in suspects:
            words = short_revision(revision.name), revision.title, f"({revision.author})" if revision.author else ""
            yield text("  " + " ".join(filter(None, words)))


def _plot(history: History) -> Iterator[Text]:
    count = len(history.estimates)
    curves = np.array([(estimate.low, estimate.value, estimate.high) for estimate in history.estimates])
    bottom, top = float(curves.min()), float(curves.max())
    rows = np.rint((top - curves) / (top - bottom or 1) * (_HEIGHT - 1)).astype(int)
    cells = np.full((_HEIGHT, _WIDTH), " ")
    for column in range(_WIDTH):
        start = column * count // _WIDTH
        column_rows = rows[start : max((column + 1) * count // _WIDTH, start + 1)]
        cells[column_rows[:, 2].min() : column_rows[:, 0].max() + 1, column] = "░"
        cells[int(np.median(column_rows[:, 1])), column] = "━"
    columns = (2 * np.arange(count) + 1) * _WIDTH // (2 * count)
    measured = [index for index, estimate in enumerate(history.estimates) if estimate.measurements]
    cells[rows[measured, 1], columns[measured]] = "•"
    axis = np.full(_WIDTH, "─")
    axis[columns[[step.index for step in history.steps]]] = "▲"

    labels = {0: figure(top), _HEIGHT - 1: figure(bottom)}
    margin = max(map(len, labels.values()))
    for number, row in enumerate(cells.tolist()):
        drawn = ((cell, _STYLES.get(cell, "")) for cell in "".join(row).rstrip())
        yield Text.assemble(f"{labels.get(number, ''):>{margin}} │", *drawn)
    first, last = (short_revision(history.estimates[end].revision.name)[:30] for end in (0, -1))
    yield text(f"{'':{margin}} └{''.join(axis)}")
    yield text(f"{'':{margin}}  {first}{last:>{_WIDTH - len(first)}}")
    yield text(f"{'':{margin}}  • measured  ━ estimate  ░ 95% band  ▲ step", "dim")
