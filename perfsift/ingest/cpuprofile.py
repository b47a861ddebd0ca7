"""V8's `.cpuprofile`, which `node --cpu-prof` and Chrome's tools write."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

import numpy as np

from perfsift.core.frames import join_frame
from perfsift.core.model import Lines, Profile
from perfsift.core.source import Source
from perfsift.ingest.json_file import document, has_keys, text_of
from perfsift.ingest.lines import summed_lines
from perfsift.ingest.tally import LONGEST_PERIOD_NS, Tally, nominal


class CpuprofileReader:
    description = "V8's .cpuprofile"

    def recognises(self, source: Source) -> bool:
        return has_keys(source, "nodes", "head") and has_keys(source, "functionName")

    def read(self, source: Source) -> list[Profile]:
        tally = Tally(source)
        with document(source, ".cpuprofile") as file:
            file = file.get("profile", file)  # as the inspector answers
            nodes = {node["id"]: node for node in (file["nodes"] if "nodes" in file else _unnested(file["head"]))}
            frames = {id: _frame(node.get("callFrame", node)) for id, node in nodes.items()}
            parents = {id: node["parent"] for id, node in nodes.items() if node.get("parent")}
            parents |= {child: id for id, node in nodes.items() for child in node.get("children") or ()}
            hits = Counter(file.get("samples") or {id: node.get("hitCount", 0) for id, node in nodes.items()})
            idle = _idle_frames(hits, frames)
            for leaf, count in hits.items():
                if count and frames[leaf] not in idle:
                    path = _path(leaf, parents)
                    tally.reserve(len(path))
                    tally.add(tally.number(tuple(frames[id] for id in path if frames[id] != "(root)")), float(count))
            return [
                replace(
                    tally.profile(period_ns=source.period_ns or _period(file)),
                    stamp=str(file.get("startTime")),
                    counted=True,
                    lines=_lines(nodes, frames, idle),
                    type="wall" if source.type == "wall" else "cpu",  # V8's clock serves for both
                )
            ]


def _lines(nodes: dict[int, Any], frames: dict[int, str], idle: set[str]) -> Lines:
    places, counts = [], []
    for id, node in nodes.items():
        if frames[id] not in idle:
            for position in node.get("positionTicks") or [{"line": 0, "ticks": node.get("hitCount", 0)}]:
                places.append((frames[id], int(position["line"])))
                counts.append(int(position["ticks"]))
    return summed_lines(places, counts)


def _idle_frames(hits: Counter[int], frames: dict[int, str]) -> set[str]:
    """Returns the frames that mean idle. Unless V8 is told of waits, it books them as a large `(program)`."""
    idle, program = (sum(hits[id] for id in hits if frames[id] == name) for name in ("(idle)", "(program)"))
    return {"(idle)", "(program)"} if not idle and program > hits.total() / 10 else {"(idle)"}


def _unnested(head: Any) -> Iterator[Any]:
    """The nodes of the old variant, in which each holds its children."""
    waiting = [head]
    while waiting:
        node = waiting.pop()
        children = node.get("children") or []
        waiting += children
        yield node | {"children": [child["id"] for child in children]}


def _frame(call: Any) -> str:
    url = text_of(call, "url").partition("?")[0]
    file = unquote(url.removeprefix("file://")) if url.startswith("file://") else url
    return join_frame(text_of(call, "functionName") or "(anonymous)", file)


def _path(leaf: int, parents: dict[int, int]) -> list[int]:
    path = [leaf]
    while path[-1] in parents:
        path.append(parents[path[-1]])
        if len(path) > len(parents) + 1:
            raise ValueError("a node is its own ancestor")
    return path[::-1]


def _period(file: Any) -> int | None:
    """Returns the median gap between samples, in ns. The file does not say which interval was asked for."""
    gaps = np.array(file["timeDeltas"], float) if "timeDeltas" in file else np.diff(file.get("timestamps") or [0.0])
    gaps = gaps[gaps > 0]
    return nominal(min(1000 * float(np.median(gaps)), LONGEST_PERIOD_NS)) if len(gaps) else None
