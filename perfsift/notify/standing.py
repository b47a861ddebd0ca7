"""What the channels that show a regression's present state are owed: comments are edited, and alerts are kept firing.

A delivery's event says what the channel was last given. News is owed while that differs from what it should show.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from perfsift.config.notify import AlertmanagerChannel, CommentChannel, StandingChannel
from perfsift.core.units import DAY, MINUTE, format_time
from perfsift.notify.forges import Comment, repository_at
from perfsift.notify.news import News
from perfsift.regressions.regression import Regression
from perfsift.report import words
from perfsift.report.contents import Report
from perfsift.report.markdown import regression_details
from perfsift.report.markup import code, document, link, plain
from perfsift.state.deliveries import Delivery

FIRING, RESOLVED = "firing", "resolved"

_REPEAT_AFTER = 4 * MINUTE  # Alertmanager forgets its alerts when it restarts
_ALERT_LASTS = 3 * DAY  # unless it is sent again, so that it outlasts a daily scan that fails once


def may_be_owed(regression: Regression, told: Sequence[Delivery]) -> bool:
    """Whether a channel that was `told` of the regression may need an update. It spares reading those long over."""
    is_final = [not past.error and past.event.split()[0] in (RESOLVED, regression.status) for past in told]
    return bool(told) and (regression.status.needs_attention or not all(is_final))


def update_for(
    channel: StandingChannel, news: News, report: Report, told: Sequence[Delivery], now: int
) -> tuple[str, News] | None:
    """Returns the event and the news that would bring the channel up to date, or None if it is."""
    if isinstance(channel, AlertmanagerChannel):
        is_firing = news.regression.status.needs_attention
        update, fresh_since = (FIRING if is_firing else RESOLVED, news), now - _REPEAT_AFTER if is_firing else 0
    elif isinstance(channel, CommentChannel) and (comment := _comment(channel, news, report, told)):
        digest = hashlib.blake2b(comment.text.encode(errors="replace"), digest_size=6).hexdigest()
        update, fresh_since = (f"{news.regression.status} {digest} {comment.commit}", replace(news, comment=comment)), 0
    else:
        return None
    is_shown = all(past.event == update[0] and not past.error and past.time > fresh_since for past in told)
    return None if told and is_shown else update


def alert(news: News, labels: dict[str, str], now: int) -> dict[str, Any]:
    """An alert of Alertmanager's API v2. Its labels are its identity, so they hold nothing that scans change."""
    regression, is_firing = news.regression, news.regression.status.needs_attention
    identity = {"service": regression.service, "regression": regression.id, "type": regression.measure.type}
    annotations = {
        "summary": news.title,
        "description": news.sentence,
        "subroutine": regression.subroutine,
        "cause": news.change.id if news.change and news.event == "opened" else "",
        "owners": ", ".join(news.owners),
    }
    return {
        "labels": {"alertname": "PerfsiftRegression", "severity": "warning", **labels, **identity},
        "annotations": {key: text for key, text in annotations.items() if text},
        "startsAt": format_time(min(regression.started, now - 1)),
        "endsAt": format_time(now + _ALERT_LASTS if is_firing else now - 1),
    } | ({"generatorURL": news.url} if news.url else {})


def _comment(channel: CommentChannel, news: News, report: Report, told: Sequence[Delivery]) -> Comment | None:
    regression, cause = news.regression, next(iter(news.regression.causes), None)
    is_guilty = (
        cause
        and cause.kind == "commit"
        and not cause.rolled_back
        and (cause.is_named or cause.score >= channel.confidence)
    )
    commit = cause.id if cause and is_guilty else ""
    former = sorted({past.event.split(" ")[2] for past in told} - {"", commit})
    repository = channel.repository or repository_at(channel.api, news.commit_url)
    if not repository or not (told or (commit and regression.is_open)):  # an early warning blames no one in public
        return None
    status = words.status_of(regression, news.triage)
    fix = f" The likely fix is {code(words.short_id(regression.life.fix))}." if regression.life.fix else ""
    opening = (
        f"perfsift traces a regression of {code(regression.service)} to this change. Status: **{plain(status)}**.{fix}"
    )
    ending = link("Open the report", news.url) if news.url else f"More: {code(f'perfsift explain {regression.id}')}"
    retraction = f"perfsift no longer takes this change for the cause of the regression {code(regression.id)}."
    # GitLab takes a line that starts with a slash for a command, and an endpoint's name may start a line.
    text = document([opening, regression_details(report, regression).replace("\n/", "\n\\/"), ending])
    return Comment(repository, f"<!-- perfsift regression {regression.id} -->", text, commit, former, retraction)
