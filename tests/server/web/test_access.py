import base64
import time

import pytest
from fastapi.testclient import TestClient

from perfsift.config import Config
from perfsift.core.errors import ConfigError
from perfsift.server.app import make_app
from perfsift.server.web import guard
from perfsift.server.web.access import COOKIE, Access, cookie_for

PUSH, READ, TRIAGE = "p" * 16, "r" * 16, "t" * 16
TOKENS = {"push": [PUSH], "read": [READ], "triage": [TRIAGE]}
BROWSER = {"Accept": "text/html"}
OPEN_TO_ALL = {"/healthz"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def locked(config):
    return TestClient(make_app(config, Access(TOKENS)), base_url="http://perf.example", follow_redirects=False)


def test_every_described_route_needs_a_token(locked):
    paths = locked.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path in paths.keys() - OPEN_TO_ALL for method in paths[path]]
    assert len(routes) > 7
    assert {locked.request(method, path.format_map({"id": "x"})).status_code for method, path in routes} == {401}
    assert locked.post("/pyroscope/ingest?name=shop").status_code == 401
    assert locked.get("/healthz").json() == {"status": "ok"}


@pytest.mark.parametrize(
    ("token", "push", "read"), [(PUSH, 200, 403), (READ, 403, 200), (TRIAGE, 403, 200), ("x", 401, 401)]
)
def test_rights_are_separate(locked, batch, token, push, read):
    assert locked.post("/api/v1/push", content=batch(), headers=bearer(token)).status_code == push
    assert locked.get("/api/v1/schedule", headers=bearer(token)).status_code == read


@pytest.mark.parametrize(
    ("header", "status"),
    [
        (f"Basic {base64.b64encode(f'anyone:{READ}'.encode()).decode()}", 200),
        (f"bearer  {READ}", 200),
        (f"Basic {base64.b64encode(READ.encode()).decode()}", 401),
        ("Basic ???a", 401),
        (READ, 401),
        (b"Bearer \xff", 401),
    ],
)
def test_ways_to_send_a_token(locked, header, status):
    assert locked.get("/metrics", headers={"Authorization": header}).status_code == status


def test_a_right_without_a_token_is_nobodys(config):
    access = Access({"push": [PUSH], "read": [], "triage": []})
    assert access.closed == ["read", "triage"]
    assert TestClient(make_app(config, access)).get("/metrics", headers=bearer("")).status_code == 401


def test_a_browser_signs_in_and_out(locked, batch):
    sent = locked.get("/api/v1/changes?service=a%26b", headers=BROWSER)
    assert (sent.status_code, sent.headers["location"]) == (
        303,
        "/sign-in?next=%2Fapi%2Fv1%2Fchanges%3Fservice%3Da%2526b",
    )
    assert 'value="/api/v1/changes?service=a%26b"' in locked.get(sent.headers["location"]).text
    assert locked.post("/sign-in", data={"token": PUSH}).status_code == 401

    reply = locked.post("/sign-in", data={"token": READ, "next": "/metrics"})
    assert reply.headers["location"] == "/metrics"
    assert "HttpOnly" in reply.headers["set-cookie"]
    assert READ not in reply.headers["set-cookie"]
    assert locked.get("/metrics").status_code == 200
    assert locked.post("/api/v1/push", content=batch()).status_code == 403

    locked.post("/sign-out")
    assert locked.get("/metrics").status_code == 401


def test_signing_out_ends_that_session_for_every_copy_and_after_a_restart(locked, config):
    replaced, copied = (locked.post("/sign-in", data={"token": READ}).cookies[COOKIE] for _ in range(2))
    restarted = TestClient(make_app(config, Access(TOKENS)), follow_redirects=False)
    other = restarted.post("/sign-in", data={"token": READ}).cookies[COOKIE]
    locked.post("/sign-out")
    for site in (locked, TestClient(make_app(config, Access(TOKENS)))):
        cookies = replaced, copied, f"0{copied}", copied.upper(), other
        replies = [site.get("/api/v1/regressions", headers={"Cookie": f"{COOKIE}={one}"}) for one in cookies]
        assert [reply.status_code for reply in replies] == [401, 401, 401, 401, 200]


def test_cookies_that_are_old_altered_or_of_another_token(locked):
    later = int(time.time()) + 100
    altered = cookie_for(READ, later).replace(str(later), str(later + 1))
    for cookie in (cookie_for(READ, later - 200), altered, cookie_for("x" * 16, later), "9" * 5000, ""):
        assert locked.get("/metrics", headers={"Cookie": f"{COOKIE}={cookie}"}).status_code == 401


@pytest.mark.parametrize(
    "target", ["//other.example", "/\\other.example", "https://other.example", "/\t/other.example"]
)
def test_signing_in_never_leads_to_another_site(locked, target):
    assert locked.post("/sign-in", data={"token": READ, "next": target}).headers["location"] == "/"


def test_tokens_come_from_the_environment(monkeypatch):
    monkeypatch.setenv("PERFSIFT_READ_TOKEN", f"{READ}, {TRIAGE}\n")
    assert Access.from_environment().rights_of(TRIAGE) == {"read"}
    monkeypatch.setenv("PERFSIFT_READ_TOKEN", "secret")
    with pytest.raises(ConfigError, match="PERFSIFT_READ_TOKEN: a token has fewer than 16"):
        Access.from_environment()


def test_another_address_needs_a_token(perfsift, monkeypatch):
    for right in TOKENS:
        monkeypatch.delenv(f"PERFSIFT_{right.upper()}_TOKEN", raising=False)
    monkeypatch.setattr("perfsift.server.listening._listener", lambda _: pytest.fail("it went on to listen"))
    status, _, err = perfsift("serve", "--host", "0.0.0.0")
    assert status == ConfigError.exit_code
    assert "there is no token" in err


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:7420", 200),
        ("127.0.0.1", 200),
        ("[::1]:1", 200),
        ("Perf.Example:80", 200),
        ("localhost.example", 403),
    ],
)
def test_without_tokens_only_known_names_are_served(tmp_path, host, status):
    client = TestClient(make_app(Config(store=tmp_path, server={"hosts": ["perf.example"]})))
    assert client.get("/metrics", headers={"Host": host}).status_code == status


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Origin": "http://localhost"}, 200),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "http://localhost:3000"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_pages_of_other_sites_cannot_write(client, headers, status):
    assert client.post("/ingest?name=shop", content="a;b 1", headers=headers).status_code == status


def test_a_client_that_is_too_quick_is_told_when_to_come_back(tmp_path):
    app = make_app(Config(store=tmp_path, server={"requests_per_second": 1}))
    client, other = (TestClient(app, base_url="http://localhost", client=(name, 1)) for name in "ab")
    refused = next(reply for _ in range(100) if (reply := client.get("/healthz")).status_code != 200)
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    assert other.get("/healthz").status_code == 200


def test_the_rate_limit_allows_a_burst_and_then_the_rate():
    limit = guard.RateLimit(8)
    assert sum(not limit.wait("a", 0) for _ in range(1000)) == 80
    assert sum(not limit.wait("a", 2) for _ in range(1000)) == 16
