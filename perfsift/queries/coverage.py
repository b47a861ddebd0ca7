"""Tells a service that has lost most of its hosts or samples from one that is as quiet as it usually is."""

from collections.abc import Callable
from functools import cache
from statistics import median

from perfsift.core.units import DAY, HOUR, WEEK
from perfsift.report.pages.health import Coverage, Volume
from perfsift.store.layout import ServiceFiles
from perfsift.store.selecting import senders

_DAYS = 3  # so a fleet that stays smaller is the usual one after two days
_SLACK = HOUR  # a night does not begin on the minute


def coverage(files: ServiceFiles, first: int, end: int, length: int, width: int) -> Coverage:
    """Return the hosts and samples of the `length` seconds before `end`, and their median on earlier days.

    Hosts are counted, not named, so it does not matter that they are replaced.
    """

    @cache
    def volume(until: int) -> Volume:
        until = until // width * width
        sending = senders(files, max(until - length, 0), until) if until > first else []
        hosts = {host for sender in sending if (host := sender.labels.get("host"))}
        return Volume(len(hosts), sum(sender.samples for sender in sending))

    def at(time: int) -> Coverage:
        days = [[volume(time - n * DAY + slack) for slack in (-_SLACK, 0, _SLACK)] for n in range(1, _DAYS + 1)]
        if lows := [_each(min, sent) for day in days if (sent := [hour for hour in day if hour.samples])]:
            return Coverage(volume(time), _each(median, lows))
        # On its first day there is only the most that it has sent, at ever longer steps back.
        earlier = [max(time - length * 2**n, first + length) for n in range((DAY // length).bit_length() + 1)]
        return Coverage(volume(time), _each(max, [volume(moment) for moment in (time, *earlier) if moment <= time]))

    found = at(end)
    if (
        found.has_dropped and (last_week := at(end - WEEK)).has_dropped and last_week.present.samples
    ):  # as at each weekend
        return Coverage(found.present, _each(min, [found.usual, last_week.present]))
    return found


def _each(choose: Callable[[list[float]], float], volumes: list[Volume]) -> Volume:
    return Volume(*(choose(list(column)) for column in zip(*volumes, strict=True)))
