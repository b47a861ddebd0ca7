"""Comments on the pull request or merge request that brought a commit in, through GitHub's or GitLab's REST API."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal
from urllib.parse import quote, unquote, urlsplit

from perfsift.notify.sending import DeliveryError, json_of, send

_PAGE, _MOST_PAGES = 100, 100
_COMMIT_URL = re.compile(r"https?://([^/]+)/(.+?)(?:/-)?/commit/\{commit\}")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comment:
    """What one regression's comment should say, and where."""

    repository: str
    marker: str  # begins the text, and is how the comment is found again
    text: str
    commit: str  # empty if no commit is to blame any more
    former_commits: Sequence[str] = ()  # whose requests may have a comment, which then gets the `retraction`
    retraction: str = ""


@dataclass(frozen=True)
class Forge:
    product: Literal["GitHub", "GitLab"]
    api: str
    token: str = field(repr=False)

    def update(self, comment: Comment) -> None:
        """Edits the comment if it is there, and else writes it. So a repeat after a lost answer adds no second one."""
        try:
            number = self._request_of(comment.repository, comment.commit) if comment.commit else None
            former = {self._request_of(comment.repository, commit) for commit in comment.former_commits}
            for other in former - {number, None}:
                self._write(comment, other, comment.retraction, may_create=False)
            if number is not None:
                self._write(comment, number, comment.text, may_create=True)
            elif comment.commit:
                log.info(
                    "%s came by no request that was merged on %s, and gets no comment", comment.commit, self.product
                )
        except (LookupError, TypeError, ValueError, AttributeError):
            raise DeliveryError(f"the answer is not one of {self.product}'s API", "Check `api`.") from None

    def _request_of(self, repository: str, commit: str) -> int | None:
        """Returns the number of the first request to be merged. Later ones only carried it on, as to a release."""
        if self.product == "GitHub":
            requests, key = self._pages(f"repos/{repository}/commits/{commit}/pulls"), "number"
        else:
            requests, key = self._pages(f"{_project(repository)}/repository/commits/{commit}/merge_requests"), "iid"
        merged = [request for request in requests if request.get("merged_at") or request.get("state") == "merged"]
        return int(min(merged, key=lambda request: request.get("merged_at") or "")[key]) if merged else None

    def _write(self, comment: Comment, number: int | None, text: str, may_create: bool) -> None:
        if self.product == "GitHub":
            issues = f"repos/{comment.repository}/issues"
            listing, editing, method = f"{issues}/{number}/comments", f"{issues}/comments", "PATCH"
        else:
            listing = editing = f"{_project(comment.repository)}/merge_requests/{number}/notes"
            method = "PUT"
        body = f"{comment.marker}\n{text}".strip()
        found = next((note for note in self._pages(listing) if (note["body"] or "").startswith(comment.marker)), None)
        if found and found["body"] != body:
            self._send(method, f"{editing}/{int(found['id'])}", json={"body": body})
        elif not found and may_create:
            self._send("POST", listing, json={"body": body})

    def _pages(self, path: str) -> Iterator[Any]:
        """Pages are asked for by number, so that the token goes to no address that an answer names."""
        for page in range(1, _MOST_PAGES + 1):
            answer = self._send("GET", path, params={"per_page": _PAGE, "page": page})
            yield from json_of(self.product, answer)
            if "next" not in answer.links and not answer.headers.get("x-next-page"):
                return
        raise DeliveryError(f"{self.product} lists over {_MOST_PAGES * _PAGE:,} entries", "Check `api`.")

    def _send(self, method: str, path: str, **details: Any) -> Any:
        headers = {"Authorization": f"Bearer {self.token}", "Accept": "application/json"}
        return send(self.product, method, f"{self.api.rstrip('/')}/{path}", [self.token], headers=headers, **details)


def repository_at(api: str, commit_url: str) -> str:
    """Returns the path of the repository whose commits have this address, if it is on the API's own site."""
    found, site = _COMMIT_URL.fullmatch(commit_url), urlsplit(api).netloc
    return unquote(found[2]) if found and found[1] in (site, site.removeprefix("api.")) else ""


def _project(repository: str) -> str:
    return f"projects/{quote(repository, safe='')}"
