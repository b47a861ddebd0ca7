"""One regression of each type of amount, through all that users have, on a service that has CPU profiles too."""

import html
import json
from dataclasses import replace

import pytest
from fastapi.testclient import TestClient

from perfsift.config.file import load_config
from perfsift.core.units import format_time
from perfsift.notify.news import News, email_message, slack_blocks, webhook_body
from perfsift.scan.releases.due import has_work
from perfsift.server.app import make_app
from perfsift.server.jobs import work
from perfsift.state import State
from tests import waiting_shop as shop
from tests.waiting_shop import BESIDE, QUERIED, QUOTED, Release

DEARER = Release("query", {QUERIED: 30}, cpu=0.2)
CASES = {  # the release, its function, its rise, and how that is said
    "wait": (DEARER, "query", 20, "ms of waiting for each GET /cart"),
    "wall": (replace(DEARER, type="wall"), "query", 20, "ms of wall-clock time for each GET /cart"),
    "alloc": (replace(DEARER, type="alloc"), "query", 20, "kB of allocation for each GET /cart"),
    "heap": (replace(DEARER, type="heap"), "query", 36, "MB of memory in use"),
    "memory": (Release("remember", grows=lambda _: 0.5, cpu=0.2), "remember", 30, "MB of memory an hour"),
}


@pytest.fixture
def at(monkeypatch):
    """Sets the clock of the server's jobs."""
    return lambda time: monkeypatch.setattr(work, "time", type("Clock", (), {"time": lambda: time}))


def reported(run):
    return json.loads(run("report", "--all", "--format", "json"))["regressions"]


def page(site, path, **query):
    reply = site.get(path, params={"service": "shop", **query})
    assert reply.status_code == 200, reply.text
    return " ".join(html.unescape(reply.text).split())


@pytest.mark.parametrize("type", CASES)
def test_a_type_is_checked_scanned_shown_and_announced_in_its_own_unit(stored, run, at, type):
    release, function, size, phrase = CASES[type]
    before, after = stored(release)
    config = load_config()
    state, site = State.of(config), TestClient(make_app(config), base_url="http://localhost")

    at(shop.END)
    assert has_work(state, "shop", config.service("shop"), shop.END)
    work.check(config, "shop")
    assert not has_work(state, "shop", config.service("shop"), shop.END)
    [warning] = reported(run)
    gate = json.loads(page(site, "/api/v1/check", revision=after))
    assert (gate["verdict"], gate["type"], gate["differences"][0]["regression"]) == ("slower", type, warning["id"])
    assert phrase in page(site, f"/regressions/{warning['id']}")

    run("scan", "--as-of", format_time(shop.END))
    [confirmed] = reported(run)
    assert (warning["status"], confirmed["status"], confirmed["id"]) == ("warning", "open", warning["id"])
    for found in (warning, confirmed):
        assert (found["type"], found["subroutine"], found["causes"][0]["id"]) == (type, function, after)
        assert found["after"] - found["before"] == pytest.approx(size, rel=0.2)

    for words in (
        ["report"],
        ["report", "--format", "markdown"],
        ["explain", "--service=shop", f"--type={type}", function],
    ):
        assert phrase in " ".join(run(*words).split())
    for words in (["check", "--as-of", format_time(shop.END)], ["diff", "--type", type, before, after]):
        assert phrase in run(*words, "--fail-on-regression", status=3)
    assert phrase in run("diff", "--type", type, before, after, "--format", "markdown")

    assert function in page(site, "/")
    for shown in (
        page(site, f"/regressions/{confirmed['id']}"),
        page(site, "/explore/differences", type=type, before=before, after=after),
    ):
        assert phrase in shown
        assert 'data-draw="flame"' in shown
    assert f'["{function}", "shop.py"]' in page(site, "/explore/amounts", type=type)
    compared = json.loads(page(site, "/api/v1/comparison", type=type, before=before, after=after))
    assert [found["subroutine"] for found in compared["differences"]] == [function]

    news = News("opened", state.regressions.all("shop")[0])
    assert phrase in webhook_body(news).text
    assert phrase in json.dumps(slack_blocks(news))
    assert phrase in " ".join(email_message(news, "a@example.com", ["b@example.com"]).get_content().split())


def test_a_release_that_costs_both_cpu_and_memory_in_one_function_gets_one_warning(stored, run, at):
    stored(replace(CASES["memory"][0], cpu=0.4))
    at(shop.END)
    work.check(load_config(), "shop")
    assert [found["subroutine"] for found in reported(run)] == ["remember"]
    run("scan", "--as-of", format_time(shop.END))
    [found] = reported(run)
    assert "growth of memory rose" in " ".join(found["notes"])


def test_calls_made_sequential_are_waiting_although_their_cpu_time_moves_under_the_caller(stored, run, at):
    stored(Release("order", {QUOTED: 60, BESIDE: 0}, cpu=0.2))
    at(shop.END)
    work.check(load_config(), "shop")
    assert [found["type"] for found in reported(run)] == ["wait"]
    assert json.loads(run("check", "--as-of", format_time(shop.END), "--format", "json"))["type"] == "wait"
    run("scan", "--as-of", format_time(shop.END))
    standing = [found for found in reported(run) if found["status"] != "merged"]
    assert [(found["type"], found["subroutine"], found["status"]) for found in standing] == [("wait", "order", "open")]
