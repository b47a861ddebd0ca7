"""Adds up the events of a format in which each has its own time, type and labels, as in JFR and OpenTelemetry."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from perfsift.core.frames import UNKNOWN, label_frame
from perfsift.core.measure import ProfileType
from perfsift.core.model import NO_LINE, Profile, Stack
from perfsift.core.source import Source
from perfsift.ingest.labels import ENDPOINT_KEYS, Labels, kept_keys
from perfsift.ingest.lines import summed_lines
from perfsift.ingest.tally import Tally, round_counts
from perfsift.tables.numbers import check_counts
from perfsift.tables.times import EARLIEST_NUMBER, LATEST

LETTERS_OF_A_FRAME = 32  # take about as much memory as one frame of a stack does

_FRAMES_IN_A_ROW = 8  # take as much memory as it does


class Series(NamedTuple):
    """What the rows of one profile share."""

    type: ProfileType
    period_ns: int | None = None
    service: str = ""
    revision: str | None = None
    labels: Labels = ()  # of the process, and kept however many sets of them there are


class Place(NamedTuple):
    """Where an event happened."""

    stack: int
    labels: Labels
    line: tuple[str, int] = NO_LINE  # the innermost frame that has one, and its number


class Rows:
    def __init__(self, source: Source) -> None:
        self._source, self.reserve = source, Tally(source).reserve
        self._stacks: dict[Stack, int] = {}
        self._amounts = defaultdict[Series, dict[tuple[Place, int | None], float]](dict)

    def place(self, stack: Stack, labels: Labels = ()) -> Place:
        """Labels that name an endpoint become root frames."""
        self.reserve(len(stack) + len(labels))
        endpoints = [label_frame(key, value) for key, value in labels if key in ENDPOINT_KEYS]
        number = self._stacks.setdefault((*endpoints, *(stack or (UNKNOWN,))), len(self._stacks))
        return Place(number, tuple(pair for pair in labels if pair[0] not in ENDPOINT_KEYS))

    def add(self, series: Series, place: Place, second: int, amount: float) -> None:
        amounts, key = self._amounts[series], (place, second if EARLIEST_NUMBER <= second < LATEST else None)
        if key not in amounts:
            self.reserve(_FRAMES_IN_A_ROW)
        amounts[key] = amounts.get(key, 0) + amount

    def profiles(self, stamp: str) -> list[Profile]:
        """One for each series and set of labels. `stamp` tells this recording from others."""
        sets = {place.labels for amounts in self._amounts.values() for place, _ in amounts}
        keys, stacks, profiles = kept_keys(sets), list(self._stacks), []
        kept = {labels: tuple(pair for pair in labels if pair[0] in keys) for labels in sets}
        for series, amounts in self._amounts.items():
            groups = defaultdict[tuple[Labels, bool], list[tuple[int, int, float]]](list)
            lines = defaultdict[tuple[Labels, bool], list[tuple[str, int]]](list)
            for (place, second), amount in amounts.items():
                lines[kept[place.labels], second is None].append(place.line)
                groups[kept[place.labels], second is None].append(
                    (place.stack, second or self._source.modified, amount)
                )
            for (labels, is_assumed), rows in groups.items():
                numbers, seconds, values = (np.array(column) for column in zip(*rows, strict=True))
                check_counts(values := values.astype(float), lambda _: self._source.name)
                used, index = np.unique(numbers, return_inverse=True)
                own = [stacks[number] for number in used.tolist()]
                profile = Profile(own, index, seconds, round_counts(values, index, seconds), stamp=stamp, counted=True)
                details: dict[str, Any] = series._asdict() | {
                    "labels": dict(series.labels + labels),
                    "time_assumed": is_assumed,
                    "lines": summed_lines(lines[labels, is_assumed], profile.counts.tolist()),
                }
                profiles.append(replace(profile, **details))
        return profiles
