"""A notification about a regression, and its form for each kind of channel."""

import html
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import formatdate
from typing import Literal

from perfsift.core.causes import Cause
from perfsift.core.errors import printable
from perfsift.notify import slack
from perfsift.notify.forges import Comment
from perfsift.notify.grafana import Annotation
from perfsift.regressions.life import Status
from perfsift.regressions.regression import Regression
from perfsift.regressions.triage import Triage
from perfsift.report import words
from perfsift.report.as_json import RegressionJson, regression_json
from perfsift.report.as_text import regression_lines
from perfsift.report.contents import commit_link
from perfsift.report.schema import Document, OptionalText

Event = Literal["opened", "recovered", "withdrawn"]

_LONGEST_SUBJECT = 200


@dataclass(frozen=True)
class News:
    event: Event
    regression: Regression
    cores: float | None = None
    owners: tuple[str, ...] = ()
    pages: str = ""
    commit_url: str = ""
    has_repository: bool = True
    triage: Triage = field(default_factory=Triage)
    comment: Comment | None = None

    @property
    def id(self) -> str:
        return f"{self.regression.id}-{self.event}"

    @property
    def url(self) -> str:
        return self.pages and f"{self.pages.rstrip('/')}/regressions/{self.regression.id}"

    @property
    def title(self) -> str:
        regression, name = self.regression, words.name_and_place(self.regression)[0]
        warning = " (early warning)" if regression.status is Status.WARNING else ""
        what = {
            "opened": f"{name} {words.verb(regression)}, {words.change_of(regression)}{warning}",
            "recovered": f"{name} has recovered",
            "withdrawn": f"the early warning about {name} is withdrawn",
        }
        return printable(f"{regression.service}: {what[self.event]}")

    @property
    def sentence(self) -> str:
        sentence = words.sentence(self.regression, self.cores)
        if self.event == "opened" and not self.regression.causes:
            sentence += f" Cause: {words.no_cause(self.has_repository, self.triage, self.regression.no_cause)}."
        return printable(sentence)

    @property
    def change(self) -> Cause | None:
        """The likeliest cause of a new regression, or the fix of one that has ended."""
        return next(iter(self.regression.causes), None) if self.event == "opened" else self.regression.life.fix


def slack_blocks(news: News) -> list[slack.Block]:
    paragraphs = [news.sentence]
    links = [slack.link(news.url, "Open the report") if news.url else f"Regression {news.regression.id}"]
    if change := news.change:
        fix = f"Likely fix: “{change.title}” ({words.short_id(change)}). "
        paragraphs.append(printable(fix * (news.event != "opened") + words.reason_of(change)))
        if url := commit_link(news.commit_url, change):
            links.append(slack.link(url, f"Commit {words.short_id(change)}"))
    if news.owners:
        paragraphs.append(printable(f"Owners: {', '.join(news.owners)}"))
    return [slack.header(news.title), *map(slack.paragraph, paragraphs), slack.section("  ·  ".join(links))]


class WebhookJson(Document):
    id: str
    event: Event
    title: str
    text: str
    url: OptionalText
    owners: list[str]
    regression: RegressionJson


def webhook_body(news: News) -> WebhookJson:
    return WebhookJson.of(news, text=news.sentence, regression=regression_json(news.regression, news.cores))


def email_message(news: News, sender: str, recipients: list[str]) -> EmailMessage:
    message, domain = EmailMessage(), sender.partition("@")[2]
    # A mail program decodes `=?…?=` anywhere in a header, and Python takes any Unicode line break for the header's end.
    message["Subject"] = " ".join(f"[perfsift] {news.title}".replace("=?", "= ?").split())[:_LONGEST_SUBJECT]
    message["From"], message["To"], message["Date"] = sender, ", ".join(recipients), formatdate()
    message["Message-ID"], message["Auto-Submitted"] = f"<{news.id}@{domain}>", "auto-generated"
    if news.event != "opened":
        message["In-Reply-To"] = message["References"] = f"<{news.regression.id}-opened@{domain}>"
    lines = regression_lines(news.regression, news.cores, news.has_repository, news.triage)
    details = "\n".join(line.plain for line in lines)
    message.set_content("\n\n".join(filter(None, [news.sentence, news.url, details])) + "\n", cte="quoted-printable")
    return message


def annotation(news: News, tags: tuple[str, ...]) -> Annotation:
    regression = news.regression
    link = f' <a href="{html.escape(news.url)}">Open the report</a>' if news.url else ""
    time = regression.life.recovered if news.event == "recovered" and regression.life.recovered else regression.started
    own_tags = ("perfsift", news.event, f"service:{regression.service}", f"regression:{regression.id}")
    return Annotation(time, html.escape(f"{news.title}. {news.sentence}") + link, (*own_tags, *tags))
