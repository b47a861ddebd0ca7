"""Grafana's annotations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import httpx

from perfsift.notify.sending import DeliveryError, json_of, send

_MOST = 100_000  # asked for, as Grafana otherwise stops at 100


@dataclass(frozen=True)
class Annotation:
    time: float  # epoch seconds
    text: str  # Grafana shows it as HTML, so others' text in it must be escaped
    tags: Sequence[str]
    id: int | None = None


@dataclass(frozen=True)
class Grafana:
    """Signs in with the `token` of a service account, or else with `user` and `password`."""

    url: str = field(repr=False)
    user: str = ""
    password: str = field(default="", repr=False)
    token: str = field(default="", repr=False)

    def annotations(self, tags: Sequence[str], span: tuple[float, float] | None = None) -> list[Annotation]:
        """Those that have all the tags."""
        query: dict[str, Any] = {"tags": list(tags), "type": "annotation", "limit": _MOST}
        if span:
            query |= {"from": _milliseconds(span[0]), "to": _milliseconds(span[1])}
        answer = json_of("Grafana", self._send("GET", params=query))
        try:
            found = [Annotation(row["time"] / 1000, row.get("text", ""), row["tags"], int(row["id"])) for row in answer]
            return [annotation for annotation in found if set(tags) <= set(annotation.tags or ())]
        except (KeyError, TypeError, ValueError):
            raise DeliveryError("Grafana's answer is not a list of annotations", "Check its address.") from None

    def create(self, annotation: Annotation) -> None:
        body = {"time": _milliseconds(annotation.time), "text": annotation.text, "tags": list(annotation.tags)}
        self._send("POST", json=body)

    def delete(self, annotation: Annotation) -> None:
        self._send("DELETE", f"/{annotation.id}")

    def _send(self, method: str, path: str = "", **details: Any) -> httpx.Response:
        if self.token:
            details["headers"] = {"Authorization": f"Bearer {self.token.strip()}"}
        elif self.user:
            details["auth"] = (self.user, self.password)
        url = f"{self.url.rstrip('/')}/api/annotations{path}"
        return send("Grafana", method, url, [self.token.strip(), self.password], **details)


def _milliseconds(seconds: float) -> int:
    return round(seconds * 1000)
