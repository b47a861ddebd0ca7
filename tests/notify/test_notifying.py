import email
import email.policy
import hmac
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from aiosmtpd.controller import Controller

from perfsift.config.file import load_config
from perfsift.core.causes import Cause
from perfsift.core.measure import Measure
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY
from perfsift.notify.notifying import notify
from perfsift.notify.sending import DeliveryError
from perfsift.regressions.life import Life, Status
from perfsift.sim.git import check_out, commit_record, create_repository, import_commits
from perfsift.state import State
from tests.records import make_regression

NOW = int(time.time())
WEBHOOK = "notify: {webhook: [{url_env: HOOK}]}"
NASTY = "<!channel> <b>&amp;\r\nBcc: x@example.com\u2028=?utf-8?q?hidden?="


def regression(id="aaa", age=DAY, subroutine="Cart.total (shop/cart.py)", title="Keep the order", **fields):
    cause = Cause("f" * 40, "commit", title, 0.9, 1, "It changes Cart.total.", NOW - age, "Shop team")
    started = NOW - age
    made = make_regression(id, "shop", "steps", subroutine, started, started, NOW, 0.01, 0.02, 0.001, causes=(cause,))
    return replace(made, **fields)


def keep(*regressions):
    State.of(load_config()).save_scan(ScanRun("shop", "steps", NOW), changed=regressions)


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return (tmp_path / "pipeline.yaml").write_text


@pytest.fixture
def outside(monkeypatch):
    """Stands for Slack, Grafana and a webhook. Like Grafana, it refuses a body that is not declared as JSON."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            status = server.status if self.headers["Content-Type"].startswith("application/json") else 400
            status = 400 if b"refuse me" in body else status
            if status == 200:
                server.requests.append((self.path, self.headers, body))
            self.send_response(status)
            self.end_headers()
            self.wfile.write(b'{"ok": true}' if status == 200 else f"{self.path[1:]} is no way".encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.requests, server.url = 200, [], f"http://127.0.0.1:{server.server_port}"
        server.bodies = lambda: [json.loads(body) for *_, body in server.requests]
        monkeypatch.setenv("HOOK", f"{server.url}/very-secret")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_recent_regression_is_announced_once_and_again_when_it_recovers(perfsift, settings, outside):
    settings(WEBHOOK)
    keep(regression("old", age=200 * DAY), regression("new"), regression("over", life=Life(NOW).recover(NOW)))
    assert perfsift("notify", "--dry-run").out.endswith("Cart.total got slower, +1 point\n1 message to send.\n")
    assert [perfsift("notify").out for _ in range(2)] == ["Sent 1 message.\n", "Sent 0 messages.\n"]
    keep(*(regression(id, life=Life(NOW).recover(NOW)) for id in ("old", "new")))
    assert [perfsift("notify").status for _ in range(2)] == [0, 0]
    assert [body["id"] for body in outside.bodies()] == ["new-opened", "new-recovered"]


def test_an_early_warning_is_announced_once_and_so_is_its_withdrawal(settings, outside):
    settings(WEBHOOK)
    for statuses in (("warning", "warning"), ("open", "withdrawn")):
        keep(*(regression(id, life=Life(NOW, Status(status))) for id, status in zip("ab", statuses, strict=True)))
        notify(load_config())
    assert [body["id"] for body in outside.bodies()] == ["a-opened", "b-opened", "b-withdrawn"]


def test_nothing_is_posted_below_the_threshold_or_after_a_verdict(perfsift, settings, outside):
    settings("notify: {webhook: [{url_env: HOOK, threshold: 30%}]}\nservices: {shop: {}}")
    keep(
        regression("small", measure=Measure("benchmark", "time"), before=100, after=104),
        regression("judged", after=0.5),
    )
    assert perfsift("triage", "judged", "--mark", "false").status == 0
    assert (perfsift("notify").status, outside.requests) == (0, [])


def test_a_failure_is_kept_without_its_secret_and_tried_again_later(perfsift, settings, outside):
    settings(WEBHOOK)
    keep(regression())
    outside.status, config = 500, load_config()
    with pytest.raises(DeliveryError, match="webhook HOOK: the webhook answered 500"):
        notify(config, NOW)
    failure = perfsift("notify")
    [kept] = State.of(config).deliveries.failed()
    assert (failure.status, kept.attempts) == (9, 2)
    assert "very-secret" not in failure.err + kept.error
    outside.status = 200
    assert [len(notify(config, kept.time + wait)) for wait in (119, 120, 500)] == [0, 1, 0]
    assert State.of(config).deliveries.failed() == []


def test_news_that_is_always_refused_blocks_no_other(perfsift, settings, outside):
    settings(WEBHOOK)
    keep(*(regression(id, title="refuse me", after=0.5) for id in "abc"), regression("good"))
    assert [perfsift("notify").status for _ in range(2)] == [9, 9]
    assert [body["id"] for body in outside.bodies()] == ["good-opened"]


def test_the_costliest_comes_first_and_two_senders_send_it_once(settings, outside):
    settings(WEBHOOK)
    keep(regression("small"), regression("large", after=0.5))
    with ThreadPoolExecutor() as pool:
        assert sorted(map(len, pool.map(notify, [load_config()] * 2))) == [0, 2]
    assert [body["id"] for body in outside.bodies()] == ["large-opened", "small-opened"]


def test_a_channel_without_its_secret_does_not_stop_the_others(perfsift, settings, outside):
    settings("notify: {slack: [{webhook_env: UNSET_HOOK}], webhook: [{url_env: HOOK}]}")
    keep(regression())
    assert "the environment has no UNSET_HOOK" in perfsift("notify").err
    assert len(outside.requests) == 1


def test_a_secret_in_place_of_a_variable_is_not_repeated(perfsift, settings):
    settings("notify: {slack: [{webhook_env: 'https://hooks.example/very-secret'}]}")
    status, _, err = perfsift("notify")
    assert (status, "very-secret" in err) == (5, False)


def test_channels_follow_services_and_code_owners(settings, outside, tmp_path, monkeypatch):
    create_repository(tmp_path / "repo")
    files = {".github/CODEOWNERS": "\ufeff# teams\r\n/src/shop/cart.py @Shop/Cart # not @shop/search\r\n"}
    files |= {"src/shop/cart.py": "pass", "src/shop/pages.py": "pass"}
    import_commits(tmp_path / "repo", commit_record("Start", "Shop", NOW, files))
    check_out(tmp_path / "repo")
    rules = {"CART": "owners: ['@shop/cart']", "SEARCH": "owners: ['@shop/search']", "REST": "owners: [nobody]"}
    rules |= {"SHOP": "services: [shop]", "MAIL": "services: [mail]"}
    for name in rules:
        monkeypatch.setenv(name, f"{outside.url}/{name}")
    hooks = ", ".join(f"{{url_env: {name}, {rule}}}" for name, rule in rules.items())
    settings(f"notify: {{webhook: [{hooks}]}}\nservices: {{shop: {{repo: repo/src}}}}")
    keep(regression("cart"), regression("page", subroutine="render (shop/pages.py)"))
    notify(load_config())
    heard = {(path, json.loads(body)["regression"]["id"]) for path, _, body in outside.requests}
    assert heard == {("/CART", "cart"), ("/SHOP", "cart"), ("/SHOP", "page"), ("/REST", "page")}


def test_slack_grafana_and_a_signed_webhook_get_text_as_text(settings, outside, monkeypatch):
    for name in ("SLACK_BOT_TOKEN", "GRAFANA_TOKEN", "KEY"):
        monkeypatch.setenv(name, f"secret of {name}")
    settings(f"""notify:
      pages: https://perfsift.example.com/
      slack: [{{channel: "#shop", api: "{outside.url}"}}]
      webhook: [{{url_env: HOOK, secret_env: KEY}}]
      grafana: [{{url: "{outside.url}"}}]""")
    keep(regression(subroutine="<module> (shop/cart.py)", title=NASTY + "long " * 1000))
    notify(load_config())
    (_, slack_headers, slack), (_, headers, signed), (path, _, grafana) = outside.requests
    *texts, _ = (block["text"] for block in json.loads(slack)["blocks"])
    assert slack_headers["Authorization"] == "Bearer secret of SLACK_BOT_TOKEN"
    assert all(one["type"] == "plain_text" and "<" not in one["text"] and len(one["text"]) <= 3000 for one in texts)
    assert ("&lt;module&gt;" in texts[0]["text"], "&lt;!channel&gt;" in texts[1]["text"]) == (True, True)
    assert b"<https://perfsift.example.com/regressions/aaa|Open the report>" in slack
    assert headers["X-Perfsift-Signature"] == "sha256=" + hmac.digest(b"secret of KEY", signed, "sha256").hex()
    assert (path, json.loads(grafana)["time"], b"<b>" in grafana) == ("/api/annotations", (NOW - DAY) * 1000, False)


def test_grafanas_refusal_is_reported_and_then_the_annotation_is_made(perfsift, settings, outside, monkeypatch):
    monkeypatch.setenv("GRAFANA_TOKEN", "secret")
    settings(f"notify: {{grafana: [{{url: '{outside.url}'}}]}}")
    keep(regression())
    outside.status = 400
    assert "Grafana answered 400" in perfsift("notify").err
    outside.status = 200
    assert perfsift("notify").status == 0
    assert [body["tags"] for body in outside.bodies()] == [["perfsift", "opened", "service:shop", "regression:aaa"]]


def test_an_email_is_sent_once_and_a_name_cannot_add_to_its_headers(perfsift, settings):
    class Inbox(list):
        async def handle_RCPT(self, server, session, envelope, address, options):
            envelope.rcpt_tos += [address] * (is_known := address.startswith("shop"))
            return "250 OK" if is_known else "550 Unknown"

        async def handle_QUIT(self, server, session, envelope):
            return "421 Too busy to say goodbye"

        async def handle_DATA(self, server, session, envelope):
            self.append(envelope)
            return "250 OK"

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = Controller(inbox := Inbox(), "127.0.0.1", port, server_hostname="localhost")
    server.start()
    try:
        channel = "to: [shop@example.com, gone@example.com], sender: p@example.com, host: 127.0.0.1, security: none"
        settings(f"notify: {{email: [{{{channel}, port: {port}}}]}}")
        keep(regression(subroutine=f"größe{NASTY} (shop/cart.py)"))
        first, second = perfsift("notify"), perfsift("notify")
    finally:
        server.stop()
    assert (first.status, "no mail for gone@example.com" in first.err, second.out) == (0, True, "Sent 0 messages.\n")
    [envelope] = inbox
    message = email.message_from_bytes(envelope.content, policy=email.policy.default)
    assert (envelope.rcpt_tos, message["Bcc"]) == (["shop@example.com"], None)
    assert message["Subject"].startswith("[perfsift] shop: größe<!channel> <b>&amp;\\r\\nBcc:")
    assert "?hidden?" in message["Subject"]
    assert "Keep the order" in message.get_content()
