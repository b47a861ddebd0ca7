"""Messages to Slack, through a bot or an incoming webhook, in blocks that keep within Slack's limits."""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from perfsift.notify.sending import DeliveryError, json_of, send, without

Block = dict[str, Any]

API = "https://slack.com/api/"
MOST_BLOCKS = 50
SECTION_LENGTH, FIELD_LENGTH, HEADER_LENGTH, FALLBACK_LENGTH = 3000, 2000, 150, 3900
_MOST_FIELDS = _MOST_CONTEXT = 10
_REMEDIES = {
    "not_in_channel": "Invite the bot to the channel.",
    "channel_not_found": "Check the channel's name, and invite the bot if it is private.",
    "missing_scope": "Give the bot the scope chat:write.",
}


def escape(text: str) -> str:
    """Someone else's text for a `mrkdwn` block, where `<!channel>` would call everyone."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def link(url: str, label: str) -> str:
    return f"<{escape(url).replace('|', '%7C')}|{escape(label)}>"


def header(text: str) -> Block:
    return {"type": "header", "text": _plain(text, HEADER_LENGTH)}


def paragraph(text: str) -> Block:
    """Takes plain text. `mrkdwn` has no escape for `*` or `_`, and would set `__init__` in italics."""
    return {"type": "section", "text": _plain(text, SECTION_LENGTH)}


def section(markup: str) -> Block:
    """Like `fields` and `context`, takes `mrkdwn` in which others' text is already escaped."""
    return {"type": "section", "text": _markup(markup, SECTION_LENGTH)}


def fields(markups: Sequence[str]) -> list[Block]:
    """As many sections of two columns as the fields need."""
    cells = [_markup(markup, FIELD_LENGTH) for markup in markups]
    return [{"type": "section", "fields": cells[at : at + _MOST_FIELDS]} for at in range(0, len(cells), _MOST_FIELDS)]


def context(*markups: str) -> Block:
    return {"type": "context", "elements": [_markup(markup, FIELD_LENGTH) for markup in markups[:_MOST_CONTEXT]]}


def divider() -> Block:
    return {"type": "divider"}


def paginate(opening: Sequence[Block], groups: Iterable[Sequence[Block]]) -> list[list[Block]]:
    """Messages that each start with `opening`. A group is split only if no message could hold it."""
    room = MOST_BLOCKS - len(opening)
    pages: list[list[Block]] = []
    for group in groups:
        for start in range(0, len(group), room):
            part = group[start : start + room]
            if not pages or len(pages[-1]) + len(part) > MOST_BLOCKS:
                pages.append(list(opening))
            pages[-1] += part
    return pages


@dataclass
class Slack:
    """With a `token` messages go to a named channel; with a `webhook`, to the channel that it was made for."""

    token: str = field(default="", repr=False)
    webhook: str = field(default="", repr=False)
    api: str = API
    pause: float = 1.0  # Slack takes about one message a second for each channel
    _sent: dict[str, float] = field(default_factory=dict, init=False, repr=False)

    def post(self, blocks: Sequence[Block], text: str, channel: str = "") -> None:
        """`text` is plain, and shows in notifications."""
        if channel in self._sent:
            time.sleep(max(self._sent[channel] + self.pause - time.monotonic(), 0))
        fallback = _cut(escape(text), FALLBACK_LENGTH)
        message = {"text": fallback, "mrkdwn": False, "blocks": list(blocks), "unfurl_links": False}
        if self.webhook:
            send("Slack", "POST", self.webhook, json=message)
        else:
            self._post_as_bot({"channel": channel, **message})
        self._sent[channel] = time.monotonic()

    def _post_as_bot(self, message: dict[str, Any]) -> None:
        token = self.token.strip()
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json; charset=utf-8"}
        url = f"{self.api.rstrip('/')}/chat.postMessage"
        answer = json_of("Slack", send("Slack", "POST", url, [token], headers=headers, json=message))
        if not isinstance(answer, dict) or not answer.get("ok"):  # a refusal comes with status 200
            reason = without(str(answer.get("error") if isinstance(answer, dict) else answer), [token])
            cause = f"Slack refused the message for {message['channel']} ({reason})"
            raise DeliveryError(cause, _REMEDIES.get(reason, "Check the bot's token and the channel."))


def _plain(text: str, limit: int) -> Block:
    return {"type": "plain_text", "text": _cut(escape(text), limit), "emoji": False}


def _markup(markup: str, limit: int) -> Block:
    # Unless it is verbatim, Slack turns a bare @here into a mention.
    return {"type": "mrkdwn", "text": _cut(markup, limit), "verbatim": True}


def _cut(text: str, limit: int) -> str:
    """Never empty, nor ending inside an entity or a link: Slack refuses a whole message for one bad block."""
    if len(text) <= limit:
        return text or " "
    text = text[: limit - 1]
    if text.rfind("<") > text.rfind(">"):
        text = text[: text.rfind("<")]
    if "&" in text[-4:] and text.rfind("&") > text.rfind(";"):
        text = text[: text.rfind("&")]
    return f"{text}…"
