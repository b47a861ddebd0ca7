"""Charts, flame graphs and sparklines as the data that the pages' scripts read."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from perfsift.core.errors import printable
from perfsift.core.frames import is_python, split_frame
from perfsift.core.model import Floats, Stack
from perfsift.report.charts import Chart
from perfsift.report.contents import outline
from perfsift.report.differences import Comparison, Entry
from perfsift.report.flames import Flame, Suspect, typed_flame
from perfsift.report.words import readable

SPARK_WIDTH, SPARK_HEIGHT = 120, 28

_SPARK_POINTS = 40


def chart_data(chart: Chart) -> dict[str, object]:
    heights = np.abs(chart.lines[0].values[np.isfinite(chart.lines[0].values)])
    factor, unit = readable(float(np.median(heights)) if len(heights) else 0, chart.unit)

    def rounded(values: Floats) -> list[float | None]:
        return [float(f"{value:.7g}") if math.isfinite(value) else None for value in (factor * values).tolist()]

    return {
        "x": chart.x.tolist(),
        "names": [printable(name) for name in chart.names],
        "lines": [
            {"name": printable(line.name), "style": line.style, "values": rounded(line.values)} for line in chart.lines
        ],
        "band": chart.band and {"low": rounded(chart.band.low), "high": rounded(chart.band.high)},
        "markers": [asdict(marker) | {"label": printable(marker.label)} for marker in chart.markers],
        "unit": printable(unit),
        "isShare": chart.is_share,
    }


def flame_data(flame: Flame) -> dict[str, object]:
    return {
        "frames": [[printable(part) for part in split_frame(frame)] for frame in flame.frames],
        "parent": flame.parent,
        "frame": flame.frame,
        "after": [round(count, 1) for count in flame.after],
        "before": flame.before and [round(count, 1) for count in flame.before],
        "of": flame.of,
        "whole": flame.whole,
        "wholeAfter": flame.whole_after,
        "change": [round(count, 1) for count in flame.change],
        "focus": flame.frames.index(flame.focus) if flame.focus in flame.frames else None,
    }


def spark(values: Sequence[float], change: float | None = None) -> tuple[str, str]:
    """Return the SVG points of a sparkline before and after `change`, which is a fraction of its length."""
    heights = outline(values, _SPARK_POINTS) or [0.5, 0.5] * bool(len(values))
    step = (SPARK_WIDTH - 4) / max(len(heights) - 1, 1)
    points = [f"{2 + n * step:.1f},{2 + (1 - height) * (SPARK_HEIGHT - 4):.1f}" for n, height in enumerate(heights)]
    edge = len(points) if change is None else max(round(change * len(points)), 1)
    return " ".join(points[:edge]), " ".join(points[edge - 1 :])


def comparison_flame(comparison: Comparison) -> Flame | None:
    before, after = comparison.before.counts, comparison.after.counts
    changed = [_suspect(difference, after) for difference in comparison.differences if difference.kind != "traffic"]
    focus = next((difference.subroutine for difference in comparison.differences if difference.kind == "slower"), "")
    return typed_flame(comparison.type, after, before, focus, changed) if before and after else None


def _suspect(difference: Entry, stacks: Iterable[Stack]) -> Suspect:
    """Own code includes what it calls outside Python."""
    if difference.callee or difference.part != "own":
        return Suspect(difference.subroutine, [difference.callee] if difference.callee else None)
    calls = (pair for stack in stacks if difference.subroutine in stack for pair in pairwise(stack))
    return Suspect(difference.subroutine, {to for by, to in calls if by == difference.subroutine and not is_python(to)})
