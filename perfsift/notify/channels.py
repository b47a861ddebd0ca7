"""Sends news down each kind of channel. Any failure is a `DeliveryError` that holds no secret."""

import hmac
import logging
import os
import smtplib
import ssl
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from perfsift.config.notify import (
    AlertmanagerChannel,
    Channel,
    CommentChannel,
    EmailChannel,
    GithubChannel,
    GrafanaChannel,
    SlackChannel,
    WebhookChannel,
    is_mailbox,
)
from perfsift.notify.forges import Forge
from perfsift.notify.grafana import Grafana
from perfsift.notify.news import News, annotation, email_message, slack_blocks, webhook_body
from perfsift.notify.sending import TIMEOUT_SECONDS, DeliveryError, send, without
from perfsift.notify.slack import Slack
from perfsift.notify.standing import alert

Sender = Callable[[News], None]

_SMTP_PORTS = {"starttls": 587, "tls": 465, "none": 25}

log = logging.getLogger(__name__)


def sender_for(channel: Channel) -> Sender:
    match channel:
        case SlackChannel():
            hook = _secret(channel.webhook_env) if channel.webhook_env else ""
            slack = Slack("" if hook else _secret(channel.token_env), hook, channel.api)
            return lambda news: slack.post(slack_blocks(news), news.title, channel.channel or "")
        case GrafanaChannel():
            grafana = Grafana(channel.url, token=_secret(channel.token_env))
            return lambda news: grafana.create(annotation(news, channel.tags))
        case WebhookChannel():
            return partial(_post, _secret(channel.url_env), _secret(channel.secret_env) if channel.secret_env else "")
        case EmailChannel():
            return partial(_mail, channel, _secret(channel.password_env) if channel.user else "")
        case CommentChannel():
            forge = Forge(
                "GitHub" if isinstance(channel, GithubChannel) else "GitLab", channel.api, _secret(channel.token_env)
            )
            return lambda news: forge.update(news.comment) if news.comment else None
        case AlertmanagerChannel():
            return partial(_alert, channel, _secret(channel.token_env) if channel.token_env else "")
    raise TypeError(channel)


def recipients(channel: EmailChannel, news: News) -> list[str]:
    return list(dict.fromkeys([*channel.to, *filter(is_mailbox, news.owners if channel.to_owners else ())]))


def _secret(variable: str) -> str:
    if not (value := os.environ.get(variable, "").strip()):
        raise DeliveryError(f"the environment has no {variable}", "Set it for `perfsift scan`, `serve` and `notify`.")
    return value


def _post(url: str, key: str, news: News) -> None:
    body, headers = webhook_body(news).as_text(indent=None).encode(), {"Content-Type": "application/json"}
    if key:
        headers["X-Perfsift-Signature"] = f"sha256={hmac.digest(os.fsencode(key), body, 'sha256').hex()}"
    send("the webhook", "POST", url, [key], content=body, headers=headers)


def _alert(channel: AlertmanagerChannel, token: str, news: News) -> None:
    bearer = {"Authorization": f"Bearer {token}"} if token and not channel.user else {}
    url, body = f"{channel.url.rstrip('/')}/api/v2/alerts", [alert(news, channel.labels, int(time.time()))]
    send("Alertmanager", "POST", url, [token], json=body, headers=bearer, auth=channel.user and (channel.user, token))


def _mail(channel: EmailChannel, password: str, news: News) -> None:
    context = ssl.create_default_context()
    connect = partial(smtplib.SMTP_SSL, context=context) if channel.security == "tls" else smtplib.SMTP
    port = channel.port or _SMTP_PORTS[channel.security]
    try:
        with closing(connect(channel.host, port, timeout=TIMEOUT_SECONDS)) as server:
            if channel.security == "starttls":
                server.starttls(context=context)
            if channel.user:
                server.login(channel.user, password)
            refused = server.send_message(email_message(news, channel.sender, recipients(channel, news)))
            with suppress(OSError):  # it has been accepted, and must not be sent again
                server.quit()
    except (OSError, UnicodeError) as error:
        reason = (
            "a name or password is not ASCII" if isinstance(error, UnicodeError) else without(str(error), [password])
        )
        remedy = "Check `host`, `port`, `security` and the credentials."
        raise DeliveryError(f"cannot send mail through {channel.host} ({reason})", remedy) from None
    if refused:  # the others have it, so it is not tried again
        log.warning("%s takes no mail for %s. Check the address.", channel.host, ", ".join(refused))
