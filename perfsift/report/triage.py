"""What `triage` prints."""

from collections.abc import Iterator

from rich.text import Text

from perfsift.core.findings import Regression
from perfsift.core.triage import Triage
from perfsift.core.units import format_time
from perfsift.report.terminal import text
from perfsift.report.words import caveats, describe_action, sentence, status_of


def triage_lines(regression: Regression, triage: Triage) -> Iterator[Text]:
    yield text(f"{regression.id}, {status_of(regression, triage)}: ", "bold") + text(sentence(regression))
    for action in triage.actions:
        yield text(f"  {format_time(action.time)}  ", "dim") + text(
            f"{action.by or 'Someone'} {describe_action(action)}"
        )
        yield from (text(f"    {line}") for line in action.note.splitlines())
    if not triage.actions:
        yield text("  Nobody has triaged it yet.", "dim")
    yield from (text(f"  {caveat}", "yellow") for caveat in caveats(regression, triage))
