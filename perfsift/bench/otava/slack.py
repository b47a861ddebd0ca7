"""Slack messages of a run of `analyze`: the changes by time, red where they are for the worse."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from perfsift.bench.otava.changes import Change, Findings
from perfsift.bench.otava.output import moment
from perfsift.bench.otava.selection import Selection
from perfsift.core.units import counted
from perfsift.notify.slack import (
    FIELD_LENGTH,
    Block,
    context,
    divider,
    escape,
    fields,
    header,
    paginate,
    section,
)

MOST_MESSAGES = 3
CHANGES, NO_DATA = "Performance has changed", "Some performance tests have no data"


def messages(tests: Mapping[str, Findings | None], selection: Selection, since: float | None) -> list[list[Block]]:
    """Return the blocks of each message; none if there is nothing to say.

    If there is too much, the latest changes are kept.
    """
    chosen = {key: value for key, value in asdict(selection).items() if value} | (
        {"changes_since": since} if since else {}
    )
    about = [escape(f"{key.replace('_', ' ')}: {_formatted(key, value)}") for key, value in chosen.items()]
    scope = [context(" · ".join(about))] if about else []
    lacking = [escape(name) for name, findings in tests.items() if findings is None or not findings.history.times]
    pages = paginate([header(NO_DATA), *scope], [fields(lacking)])[:1]
    by_time: dict[float, list[str]] = {}
    for name, findings in tests.items():
        for index, changes in findings.by_run().items() if findings else ():
            if findings and (time := findings.history.times[index]) >= (since or 0):
                by_time.setdefault(time, []).extend(_change_fields(name, changes))
    groups = [[divider(), section(f"*{moment(time)}*"), *fields(by_time[time])] for time in sorted(by_time)]
    room, left_out = MOST_MESSAGES - len(pages), 0
    while True:
        note = [context(f"Left out for lack of space: {counted(left_out, 'earlier run')} with changes.")] * bool(
            left_out
        )
        rest = paginate([header(CHANGES), *scope, *note], groups[left_out:])
        if len(rest) <= room or left_out == len(groups) - 1:
            return pages + rest[:room]
        left_out += 1


def _formatted(key: str, value: object) -> str:
    if isinstance(value, int | float) and key != "last":
        return moment(value)
    return ", ".join(value) if isinstance(value, list | tuple) else str(value)


def _change_fields(test: str, changes: Sequence[Change]) -> list[str]:
    """Return Slack fields in pairs: the test's name, and as many of its changes as a field holds."""
    texts = [""]
    for change in changes:
        dot = ":red_circle:" if change.is_regression else ":large_blue_circle:"
        decimals = int(abs(change.forward_percent) < 5)
        line = f"{dot} *{escape(change.metric)}*: {change.forward_percent:.{decimals}f}%\n"
        if texts[-1] and len(texts[-1]) + len(line) > FIELD_LENGTH:
            texts.append("")
        texts[-1] += line
    return [cell for text in texts for cell in (f"*{escape(test)}*", text)]
