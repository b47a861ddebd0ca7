import json
import re
import socket
import subprocess
from dataclasses import replace

import httpx
import pytest

from perfsift.config.file import load_config
from perfsift.notify.notifying import notify
from perfsift.notify.sending import DeliveryError
from perfsift.regressions.life import Life
from tests.daemons import eventually, mock_api
from tests.notify.test_notifying import NOW, keep, regression, settings

__all__ = ["settings"]

GUILTY, OTHER, PUSHED = "f" * 40, "e" * 40, "d" * 40


class Forge:
    """GitHub's and GitLab's routes, as their REST manuals give them. Request 7 has two pages of others' comments."""

    def __init__(self, product):
        self.product, self.failures, self.writes = product, [], 0
        self.notes = dict.fromkeys(range(1, 130), (7, "> <!-- perfsift regression aaa -->"))

    def ours(self):
        return {number: body for id, (number, body) in self.notes.items() if id >= 130}

    def __call__(self, asked):
        if asked.headers["Authorization"] != "Bearer very-secret":
            return 401, {"message": "Bad credentials"}
        if self.failures and self.failures[0][0] == asked.method:
            return self.failures.pop(0)[1:]
        if self.product == "github":
            routes = r"/repos/acme/shop/(?:commits/(\w+)/pulls|issues/(\d+)/comments|issues/comments/(\d+))"
        else:
            routes = r"/projects/acme%2Fshop/(?:repository/commits/(\w+)/)?merge_requests(?:/(\d+)/notes(?:/(\d+))?)?"
        commit, number, id = re.fullmatch(routes, asked.path).groups()
        if commit:
            merged = {GUILTY: [(9, "2026-03-04"), (5, None), (7, "2026-03-02")], OTHER: [(8, "2026-03-01")], PUSHED: []}
            key = "number" if self.product == "github" else "iid"
            return 200, [{"id": 4000 + number, key: number, "merged_at": time} for number, time in merged[commit]]
        if asked.method == "GET":
            notes = [{"id": id, "body": body} for id, (on, body) in self.notes.items() if on == int(number)]
            end = int(asked.query["page"]) * (size := int(asked.query["per_page"]))
            more = {"Link": '<http://127.0.0.1/next>; rel="next"'} if self.product == "github" else {"X-Next-Page": "2"}
            return 200, notes[end - size : end], more if end < len(notes) else {}
        assert asked.method == ({"github": "PATCH", "gitlab": "PUT"}[self.product] if id else "POST")
        id, self.writes = int(id or len(self.notes) + 1), self.writes + 1
        self.notes[id] = int(number or self.notes[id][0]), json.loads(asked.body)["body"]
        return 201, {"id": id}


@pytest.fixture(params=["github", "gitlab"])
def forge(request, settings, monkeypatch):
    monkeypatch.setenv(f"{request.param.upper()}_TOKEN", "very-secret")
    with mock_api(forge := Forge(request.param)) as url:
        page = "commit" if request.param == "github" else "-/commit"
        services = {"shop": {"commit_url": f"{url}/acme/shop/{page}/{{commit}}"}}
        services["ads"] = {"commit_url": "https://git.example/acme/shop/commit/{commit}"}
        settings(json.dumps({"notify": {request.param: [{"api": url}]}, "services": services}))
        yield forge


def blaming(commit, score=0.9, **fields):
    found = regression(**fields)
    return replace(found, causes=(replace(found.causes[0], id=commit, score=score),))


def sent(*regressions):
    keep(*regressions)
    return len(notify(load_config(), retry=True))


def test_one_comment_follows_its_regression(forge):
    assert [sent(blaming(GUILTY, title="Thanks @everyone")), sent()] == [1, 0]
    [(number, first)] = forge.ours().items()
    assert (number, "Cart.total" in first, "@everyone" in first) == (7, True, False)
    sent(blaming(GUILTY, after=0.05))
    assert (list(forge.ours()), "+4 points" in forge.ours()[7]) == ([7], True)
    sent(blaming(OTHER))
    assert ("no longer" in forge.ours()[7], "Cart.total" in forge.ours()[8]) == (True, True)
    assert [sent(blaming(OTHER, life=Life(NOW).recover(NOW))), sent()] == [1, 0]
    assert ("recovered" in forge.ours()[8].lower(), len(forge.notes), forge.writes) == (True, 131, 5)


def test_no_comment_for_a_doubtful_cause_a_direct_push_or_another_site(forge):
    sent(blaming(GUILTY, 0.3), blaming(PUSHED, id="bbb"), blaming(GUILTY, id="ccc", service="ads"))
    assert (forge.writes, sent()) == (0, 0)


def test_rate_limits_are_waited_for_and_errors_tried_again(forge):
    used_up = {"X-RateLimit-Remaining": "0", "X-RateLimit-Reset": str(NOW + 3000)}
    forge.failures = [("GET", 403, {}, {"Retry-After": "0"}), ("GET", 429, {}, {"Retry-After": "0"})]
    forge.failures += [("POST", 502, b"very-secret"), ("GET", 403, {}, used_up), ("GET", 200, b"<html>")]
    for reason in (r"answered 502 \(\.\.\.\)", "rate limit is reached", "not JSON"):
        with pytest.raises(DeliveryError, match=reason):
            sent(blaming(GUILTY))
    assert (sent(), sent(), forge.writes) == (1, 0, 1)


def test_an_alert_is_repeated_while_it_fires_and_resolved_by_a_verdict(perfsift, settings):
    alerts = []
    with mock_api(lambda asked: (200, alerts.extend(json.loads(asked.body)))) as url:
        settings(f"notify: {{alertmanager: [{{url: '{url}', labels: {{team: web}}}}]}}\nservices: {{shop: {{}}}}")
        keep(regression())
        assert [len(notify(load_config(), NOW + later)) for later in (0, 60, 300)] == [1, 0, 1]
        assert perfsift("triage", "aaa", "--mark", "expected").status == 0
        assert [len(notify(load_config(), NOW + later)) for later in (310, 9000)] == [1, 0]
    assert [alert["labels"] for alert in alerts] == 3 * [
        {"alertname": "PerfsiftRegression", "severity": "warning", "team": "web"}
        | {"service": "shop", "regression": "aaa", "type": "cpu"}
    ]
    assert alerts[2]["endsAt"][:13] < alerts[0]["endsAt"][:13] <= alerts[1]["endsAt"]


@pytest.mark.long
def test_the_real_alertmanager_fires_and_resolves(settings, tool, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    (tmp_path / "alertmanager.yml").write_text("route: {receiver: none}\nreceivers: [{name: none}]\n")
    settings(f"notify: {{alertmanager: [{{url: 'http://{address}'}}]}}")
    flags = ["--config.file=alertmanager.yml", "--storage.path=data", "--cluster.listen-address="]
    program = tool("alertmanager/usr/bin/prometheus-alertmanager")

    def firing():
        assert server.poll() is None, "Alertmanager has ended"
        try:
            return [[alert["annotations"]["cause"] for alert in httpx.get(f"http://{address}/api/v2/alerts").json()]]
        except httpx.ConnectError:
            return None

    with subprocess.Popen([program, *flags, f"--web.listen-address={address}"]) as server:
        try:
            assert eventually(firing) == [[]]
            assert (sent(regression()), firing()) == (1, [[GUILTY]])
            assert (sent(regression(life=Life(NOW).recover(NOW))), firing()) == (1, [[]])
        finally:
            server.kill()
