"""Who is told of regressions, and how."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from perfsift.config.credentials import Credentials, Variable
from perfsift.config.values import Age, Name, Relative, Settings, Share, Url
from perfsift.core.units import DAY

NOBODY = "nobody"  # among `owners`: code that CODEOWNERS gives to no one


def is_mailbox(text: str) -> bool:
    return bool(re.fullmatch(r"[\w.!#$%&'*+/=?^`{|}~-]+@[\w.-]+", text, re.ASCII))


def _mailbox(text: str) -> str:
    if not is_mailbox(text):
        raise ValueError(f"{text!r} is not an email address; write one such as shop@example.com")
    return text


Mailbox = Annotated[str, AfterValidator(_mailbox)]


class Channel(Settings):
    """It hears of a regression that passes every rule that is set."""

    services: tuple[Name, ...] = ()
    owners: tuple[Name, ...] = ()
    threshold: Relative = 0

    @property
    def name(self) -> str:
        """The key of its deliveries. Two channels that lead to one place share it, so that it is told once."""
        raise NotImplementedError


class SlackChannel(Channel):
    channel: Name | None = None
    token_env: Variable = "SLACK_BOT_TOKEN"
    webhook_env: Variable | None = None
    api: Url = "https://slack.com/api/"

    @model_validator(mode="after")
    def _check_one_way(self) -> Self:
        if (self.channel is None) == (self.webhook_env is None):
            raise ValueError("Slack is reached in one of two ways; set `channel` for a bot, or else `webhook_env`")
        return self

    @property
    def name(self) -> str:
        return f"slack {self.channel or self.webhook_env}"


class WebhookChannel(Channel):
    url_env: Variable
    secret_env: Variable | None = None

    @property
    def name(self) -> str:
        return f"webhook {self.url_env}"


class EmailChannel(Channel):
    to: tuple[Mailbox, ...] = ()
    to_owners: bool = False
    sender: Mailbox
    host: Name = "localhost"
    port: int | None = Field(default=None, ge=1, le=65535, strict=True)
    security: Literal["starttls", "tls", "none"] = "starttls"
    user: Name | None = None
    password_env: Variable = "SMTP_PASSWORD"

    @model_validator(mode="after")
    def _check_recipients(self) -> Self:
        if not self.to and not self.to_owners:
            raise ValueError("this would write to no one; set `to`, or `to_owners: true`")
        return self

    @property
    def name(self) -> str:
        return f"email {', '.join([*sorted(self.to), *['owners'] * self.to_owners])}"


class GrafanaChannel(Channel):
    url: Url
    token_env: Variable = "GRAFANA_TOKEN"
    tags: tuple[Name, ...] = ()

    @property
    def name(self) -> str:
        return f"grafana {self.url}"


class StandingChannel(Channel):
    """It shows each regression's present state, where the others get a message at its start and its end."""


class CommentChannel(StandingChannel):
    repository: Annotated[str, Field(pattern=r"^\w[\w.-]*(/\.?\w[\w.-]*)+$")] | None = None
    confidence: Share = 0.5  # the least probability that the commit is the cause
    api: Url
    token_env: Variable

    @property
    def name(self) -> str:
        return f"comments {self.api.rstrip('/')} {self.repository or ''}".strip()


class GithubChannel(CommentChannel):
    api: Url = "https://api.github.com"
    token_env: Variable = "GITHUB_TOKEN"


class GitlabChannel(CommentChannel):
    api: Url = "https://gitlab.com/api/v4"
    token_env: Variable = "GITLAB_TOKEN"


class AlertmanagerChannel(StandingChannel, Credentials):
    url: Url
    labels: dict[Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")], Name] = {}

    @property
    def name(self) -> str:
        return " ".join(["alertmanager", self.url, *map("=".join, sorted(self.labels.items()))])


class Notify(Settings):
    pages: Url | None = None  # where people reach `perfsift serve`
    max_age: Age = 14 * DAY
    slack: tuple[SlackChannel, ...] = ()
    webhook: tuple[WebhookChannel, ...] = ()
    email: tuple[EmailChannel, ...] = ()
    grafana: tuple[GrafanaChannel, ...] = ()
    github: tuple[GithubChannel, ...] = ()
    gitlab: tuple[GitlabChannel, ...] = ()
    alertmanager: tuple[AlertmanagerChannel, ...] = ()

    @property
    def channels(self) -> tuple[Channel, ...]:
        return (*self.slack, *self.webhook, *self.email, *self.grafana, *self.github, *self.gitlab, *self.alertmanager)
