"""Notifies each channel once of a regression and once of its end. Failures are retried with exponential backoff."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

from perfsift.config import Config, Service
from perfsift.config.notify import NOBODY, Channel, EmailChannel, StandingChannel
from perfsift.core.errors import PerfsiftError
from perfsift.core.units import HOUR, MINUTE, counted
from perfsift.notify.channels import Sender, recipients, sender_for
from perfsift.notify.news import Event, News
from perfsift.notify.sending import DeliveryError
from perfsift.notify.standing import may_be_owed, update_for
from perfsift.queries.reporting import report_on
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.report.contents import by_cost
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.owners import Owners
from perfsift.scan.services import repository_of
from perfsift.state import State
from perfsift.state.deliveries import Delivery
from perfsift.store import Store

_FIRST_WAIT, _LONGEST_WAIT = MINUTE, 6 * HOUR
_FAILURES_IN_A_ROW = 3  # then the channel is taken to be down, and the rest of its news waits

log = logging.getLogger(__name__)

Key = tuple[str, str, str]
Owed = dict[Key, tuple[Channel, News]]


def notify(config: Config, now: int | None = None, retry: bool = False) -> list[Delivery]:
    """Sends what is due, and raises if some of it failed. With `retry`, what failed before need not wait."""
    if not config.notify.channels:
        return []
    state, now = State.of(config), int(time.time()) if now is None else now
    with state.store.locked(None, "notify"):
        deliveries = state.deliveries
        earlier = {delivery.key: delivery for delivery in deliveries.all()}
        owed = owed_news(config, earlier, now)
        deliveries.forget(delivery for key, delivery in earlier.items() if delivery.error and key not in owed)
        failed_before = {key: delivery for key, delivery in earlier.items() if delivery.error}
        due = {
            key: owed[key] for key in owed if retry or key not in failed_before or _next_attempt(earlier[key]) <= now
        }
        made, told = [], _by_regression_and_channel(earlier)
        state.store.check_locks()  # finding what is owed takes time. Each `save` below checks again
        for delivery in _send(due, {key: delivery.attempts for key, delivery in failed_before.items()}, now):
            deliveries.save(delivery)
            made.append(delivery)
            if not delivery.error and isinstance(due[delivery.key][0], StandingChannel):  # it replaces what they gave
                superseded = told[delivery.regression, delivery.channel]
                deliveries.forget(past for past in superseded if past.key != delivery.key)
    if failed := [delivery for delivery in made if delivery.error]:
        reasons = " ".join(dict.fromkeys(f"{delivery.channel}: {delivery.error}" for delivery in failed))
        raise DeliveryError(f"{counted(len(failed), 'message')} failed, and will be tried again", reasons)
    return made


def _next_attempt(failed: Delivery) -> int:
    return failed.time + min(_FIRST_WAIT << max(failed.attempts - 1, 0), _LONGEST_WAIT)


def _by_regression_and_channel(earlier: Mapping[Key, Delivery]) -> defaultdict[tuple[str, str], list[Delivery]]:
    told = defaultdict[tuple[str, str], list[Delivery]](list)
    for delivery in earlier.values():
        told[delivery.regression, delivery.channel].append(delivery)
    return told


def owed_news(config: Config, earlier: Mapping[Key, Delivery], now: int) -> Owed:
    """Return the notifications that are still to be sent, the costliest regression's first."""
    state, owed, oldest = State.of(config), Owed(), now - config.notify.max_age
    triages, channels = state.triage.read(), config.notify.channels
    told = _by_regression_and_channel(earlier)

    def event_for(regression: Regression, channel: Channel) -> Event | None:
        if isinstance(channel, StandingChannel) and (past := told.get((regression.id, channel.name))):
            present: Event = "recovered" if regression.status is Status.RECOVERED else "opened"
            return present if may_be_owed(regression, past) else None
        return _event(regression, channel, earlier, oldest) if regression.id in newsworthy else None

    briefs = state.regressions.briefs()
    newsworthy = {regression.id for regression in triages.newsworthy(briefs)}
    ids = [
        regression.id
        for regression in triages.applied(briefs)
        if any(event_for(regression, channel) for channel in channels)
    ]
    report = report_on(config, state.regressions.by_id(ids))
    owners_in = cache(lambda service: _owners(state.store, config.service(service)))
    for regression in by_cost(report.regressions, report.cores):
        for channel in channels:
            if event := event_for(regression, channel):
                news = News(
                    event,
                    regression,
                    report.added_cores(regression),
                    owners_in(regression.service).of(regression),
                    config.notify.pages or "",
                    report.commit_urls[regression.service],
                    regression.service not in report.without_repository,
                    report.triages[regression.id],
                )
                if isinstance(channel, StandingChannel):
                    past = told[regression.id, channel.name]
                    if (past or _is_for(channel, news)) and (update := update_for(channel, news, report, past, now)):
                        owed.setdefault((regression.id, update[0], channel.name), (channel, update[1]))
                elif _is_for(channel, news):
                    owed.setdefault((regression.id, event, channel.name), (channel, news))
    return owed


def _owners(store: Store, service: Service) -> Owners:
    try:
        with repository_of(store, service) as repository:
            return ChangeLog(repository, [], []).owners()
    except PerfsiftError as error:  # it must not hold up the news
        log.warning("the code's owners are unknown: %s", error)
        return Owners()


def _event(regression: Regression, channel: Channel, earlier: Mapping[Key, Delivery], oldest: int) -> Event | None:
    def was_told(event: Event) -> bool:
        return (delivery := earlier.get((regression.id, event, channel.name))) is not None and not delivery.error

    if regression.status.needs_attention:
        is_recent = regression.settled >= oldest or (regression.id, "opened", channel.name) in earlier
        size = regression.size if regression.measure.is_share else abs(regression.relative or channel.threshold)
        is_wanted = size >= channel.threshold and regression.service in (channel.services or [regression.service])
        return "opened" if is_recent and is_wanted and not was_told("opened") else None
    if regression.status is Status.MERGED:  # the regression that explains it has the news
        return None
    ending: Event = "withdrawn" if regression.status is Status.WITHDRAWN else "recovered"
    return ending if was_told("opened") and not was_told(ending) else None


def _is_for(channel: Channel, news: News) -> bool:
    """Whoever heard of a regression hears of its end, though its owners may have changed."""
    if isinstance(channel, EmailChannel) and not recipients(channel, news):
        return False
    return (
        news.event != "opened" or not channel.owners or bool(_folded(channel.owners) & _folded(news.owners or [NOBODY]))
    )


def _folded(owners: Sequence[str]) -> set[str]:
    return {owner.casefold() for owner in owners}


def _send(due: Owed, attempts: Mapping[Key, int], now: int) -> Iterator[Delivery]:
    """Send them and yield each outcome. The least tried go first, so that a refused message blocks no other."""
    senders, errors = dict[str, Sender](), dict[str, list[str]]()
    for key in sorted(due, key=lambda key: attempts.get(key, 0)):
        channel, news = due[key]
        in_a_row = errors.setdefault(channel.name, [])
        if is_tried := len(in_a_row) < _FAILURES_IN_A_ROW:
            try:
                senders[channel.name] = senders.get(channel.name) or sender_for(channel)
                senders[channel.name](news)
                in_a_row.clear()
            except DeliveryError as error:
                in_a_row.append(str(error))
        yield Delivery(*key, now, attempts.get(key, 0) + is_tried, in_a_row[-1] if in_a_row else "")
