"""Chromium on a real server. Every test also fails on a console error, and on a request to any other host."""

import csv
import re
import socket
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

import pytest
import uvicorn
from playwright.sync_api import expect, sync_playwright

from perfsift.core.measure import Measure
from perfsift.core.units import format_share, format_time
from perfsift.regressions.triage import Action
from perfsift.report.words import change_of, cost_of
from perfsift.server.app import make_app
from perfsift.server.web.access import Access
from perfsift.store.inbox import take_in
from tests.scanned_shop import MARKUP, ODD, RANK

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
SHOWN = MARKUP.replace("\N{RIGHT-TO-LEFT OVERRIDE}", r"\u202e")

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser(tool):
    program = tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


@pytest.fixture
def page(browser):
    faults = []
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page = context.new_page()
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("request", lambda sent: re.match(r"http://127.0.0.1:|data:|file:", sent.url) or faults.append(sent.url))
        yield page
    assert [fault for fault in faults if "status of 401" not in fault] == []  # that of the form for signing in


@contextmanager
def serving(config, access=None):
    server = uvicorn.Server(uvicorn.Config(make_app(config, access), log_level="error", lifespan="off"))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture
def address(shop):
    with serving(shop.config) as address:
        yield address


def test_from_the_inbox_through_a_regression_to_its_triage(page, address, shop):
    page.goto(address)
    page.keyboard.press("/")
    page.keyboard.type("keep cart\n")
    expect(page).to_have_url(f"{address}/?q=keep+cart")
    expect(page.locator("tbody tr")).to_contain_text(["Keep the order"])
    page.wait_for_selector("html[data-ready]")
    page.keyboard.press("j")
    page.keyboard.press("Enter")

    expect(page.locator(".sentence")).to_contain_text(
        re.compile(r"Cart.total, with what it calls, rose from 3.\d*% to 5.*its own code.*Cart team")
    )
    expect(page.locator(".patch .added.inside")).to_contain_text("seen = ['<b>']")
    expect(page.locator(".flame [data-focus] div")).to_have_attribute("data-change", re.compile("▲"))
    expect(page.locator(".flame [data-change]")).to_have_count(1)  # its siblings' shares fell, but not their cost
    levels, change = cost_of(shop.regression)[0], change_of(shop.regression)
    expect(page.locator(".reading")).to_contain_text(f"{levels} of the CPU on this path, {change}")
    page.get_by_role("button", name="Show all").click()
    expect(page.locator(".reading")).to_contain_text("100% → 100% of the CPU")
    chart, tip = page.locator(".chart .canvas").first, page.locator(".tip:visible")
    for key in ("+", "Home", "ArrowRight"):
        chart.press(key)
    expect(tip).to_contain_text(f"{format_time(shop.regression.trace.times[1])[11:19]} UTC")
    expect(tip).to_contain_text(f"Level: {format_share(shop.regression.before, 4)}")
    for key in ("End", "ArrowUp"):
        chart.press(key)
    expect(tip).to_contain_text(re.compile(f"Level: {format_share(shop.regression.after, 4)}.*Began"))
    expect(page.get_by_text("Nothing got worse")).to_be_visible()
    page.get_by_role("button", name="As sampled").click()
    expect(page.locator(".chart[data-drawn] canvas:visible")).to_have_count(1)

    page.get_by_label("Open", exact=True).focus()
    for key in ("ArrowRight", "ArrowRight", "Tab"):
        page.keyboard.press(key)
    for typed in (MARKUP, "", "", f"{MARKUP}\nsecond line", "ops"):
        page.keyboard.insert_text(typed)
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator(".record")).to_contain_text(f"ops marked it as fixed, assigned it to {SHOWN}")
    page.get_by_label("Ticket").fill("https://issues.example/7")
    page.get_by_label("Ticket").press("Enter")
    expect(page.locator(".record p").first).to_have_text("ops linked https://issues.example/7")
    assert shop.state.triage.read()[shop.id].assignee == MARKUP

    page.get_by_role("link", name="Inbox").click()
    page.wait_for_selector("html[data-ready] .filters")
    for _ in range(2):  # a list can be stepped through without leaving the page
        page.get_by_label("Order").press("ArrowDown")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page).to_have_url(f"{address}/?sort=oldest")
    page.get_by_role("link", name="Closed 1").click()
    expect(page.locator("td.status")).to_contain_text("fixed")


def test_drawings_zoom_and_search_by_keyboard_and_by_mouse(page, address):
    page.goto(f"{address}/explore")
    flame, reading = page.locator(".flame .canvas"), page.locator(".reading")
    for key in ("ArrowDown", "ArrowDown", "ArrowDown", "ArrowRight"):
        flame.press(key)
    expect(reading).to_contain_text("part_10")
    expect(page.locator(".flame g")).to_have_count(4)
    flame.press("Escape")
    page.locator(".flame input").fill("PART_1")
    expect(page.locator(".flame [data-found]")).to_have_count(3)
    expect(page.locator(".flame output")).to_contain_text("3 frames")
    page.locator(".flame input").fill("(")  # no pattern, only text
    page.locator(".flame input").fill("rank")
    page.locator(".flame input").press("Enter")
    page.locator(".flame [name=view] rect").hover()
    expect(page.locator(".pointed")).to_contain_text("view")
    page.get_by_role("link", name="Its series").click()

    expect(page.locator("#why")).to_contain_text("Went away")
    page.get_by_role("link", name="Work out the smallest detectable change").click()
    expect(page.locator("#why table")).to_contain_text("steps")
    page.locator(".chart .u-over").hover()
    expect(page.locator(".tip")).to_contain_text("Self, without any call: 3.")
    for key in ("+", "+", *["PageDown"] * 3):
        page.locator(".chart .canvas").press(key)
    page.get_by_role("link", name="Compare it with the span before").click()
    page.get_by_role("button", name="Show Cart.total in").click()
    expect(reading).to_contain_text(re.compile(r"Cart.total.*\+"))


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_every_page_fits_a_phone_and_shows_names_as_text(page, address, shop, scheme):
    odd = replace(shop.regression, id="odd", subroutine=ODD, merged={ODD * 3: 0.1, RANK: 0.01}, scan=MARKUP)
    shop.state.regressions.save(
        [odd, replace(odd, id="unit", service=MARKUP, measure=Measure("benchmark", "time", MARKUP))]
    )
    shop.state.triage.add(shop.id, Action(0, assignee="firstname.lastname@engineering.example.org"))
    page.set_viewport_size({"width": 360, "height": 700})
    page.emulate_media(color_scheme=scheme)
    sides = urlencode({"before": shop.first, "after": shop.guilty})
    paths = ["/", "/regressions/odd", "/regressions/unit", f"/explore?{urlencode({'subroutine': ODD})}", "/health"]
    for path in paths if scheme == "light" else [f"/regressions/{shop.id}", f"/explore/compare?{sides}"]:
        page.goto(address + path)
        page.wait_for_selector("html[data-ready]:not(:has([aria-busy=true]))")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, path
        assert page.locator("img").count() == 0
        for cell in page.locator(".what > .code, .cost > *").all():
            assert cell.evaluate("cell => cell.scrollWidth <= cell.clientWidth")
        assert path == "/health" or "compare" in path or SHOWN in page.locator("main").text_content(), path
    is_dark = page.evaluate("parseInt(getComputedStyle(document.body).backgroundColor.slice(4))") < 50
    assert is_dark == (scheme == "dark")


def test_a_link_leads_through_signing_in_to_triage(page, shop):
    with serving(shop.config, Access({"triage": ["a-long-enough-token"]})) as address:
        page.goto(f"{address}/regressions/{shop.id}")
        page.get_by_label("Token").fill("a-long-enough-token")
        page.keyboard.press("Enter")
        page.get_by_label("Duplicate", exact=True).check()
        expect(page.get_by_label("Duplicate of")).to_be_visible()
        page.get_by_label("Expected").check()
        page.get_by_label("Note").fill(note := f"{MARKUP}\nsecond line")
        page.request.post(f"{address}/sign-out")  # as in another tab
        page.get_by_role("button", name="Save").click()
        expect(page.locator("blockquote")).to_contain_text("second line")
        page.get_by_label("Token").fill("a-long-enough-token")
        page.keyboard.press("Enter")
        expect(page.locator(".summary .pill")).to_have_text("expected")
        expect(page.get_by_role("status").filter(has_text="Saved.")).to_be_visible()
        assert [one.note for one in shop.state.triage.read()[shop.id].actions] == [note]
        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("Token")).to_be_visible()


def test_the_welcome_page_follows_the_first_profile_into_the_store(page, config):
    with serving(config) as address:
        page.goto(address)
        page.request.post(f"{address}/ingest?name=shop", data="main;work 100")
        expect(page.locator("h1")).to_have_text("A profile has arrived")
        take_in(config)
        expect(page.locator(".notice")).to_have_text([re.compile("Samples of shop have arrived")])
        page.goto(f"{address}/explore")
        page.wait_for_selector(".chart[data-drawn]")
        page.locator(".chart .canvas").press("End")
        expect(page.locator(".tip")).to_contain_text("Samples a second: 0.1667")
        left = page.locator(".tip").evaluate("tip => tip.offsetLeft / tip.parentElement.clientWidth")
        assert 0.2 < left < 0.6  # in the middle of an hour, not at the start of years


def test_each_html_file_draws_by_itself_fits_a_phone_and_shows_names_as_text(page, shop, perfsift):
    with Path("runs.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["run", MARKUP], *([n, 3 + 3 * (n >= 15) + n % 3 / 50] for n in range(30))])
    Path("revisions").write_text("".join(f"{n}\n" for n in range(1, 7)))
    for name, count in (("before", 1000), ("after", 3000)):
        Path(name).write_text("".join(f"main;f{n} 2000\n" for n in range(12)) + f"main;{ODD} {count}\n")
    command = f"echo $((10 + 5 * ({{revision}} > 3))) # {MARKUP}"
    history = ["history", "--revisions", "revisions", "--budget", "6", "--run", command]
    page.set_viewport_size({"width": 360, "height": 700})
    for words in (["report"], ["diff", "before", "after"], ["analyze", "runs.csv"], history):
        (path := Path(f"{words[0]}.html").absolute()).write_text(perfsift(*words, "--format", "html").out)
        loaded = []
        page.on("request", lambda sent, loaded=loaded: sent.url.startswith("data:") or loaded.append(sent.url))
        page.goto(path.as_uri())
        expect(page.locator("[data-drawn] :is(canvas, svg g)").first).to_be_visible()
        expect(page.locator("main")).to_contain_text("<img src=x onerror=")
        assert (page.locator("img").count(), loaded) == (0, [path.as_uri()])
        assert page.evaluate("document.documentElement.scrollWidth") <= 360, words


def test_from_the_first_samples_through_a_releases_verdict_to_its_report(page, released):
    released.now = int(time.time()) // 60 * 60 - 13 * 60
    released.run(10, released.first)
    page.set_viewport_size({"width": 360, "height": 700})
    page.clock.install()

    def shows(selector, pattern):
        expect(page.locator(selector).first).to_contain_text(re.compile(pattern, re.DOTALL))
        assert (page.evaluate("document.documentElement.scrollWidth"), page.locator("img").count()) == (360, 0)

    with serving(released.config) as address:
        page.goto(address)
        shows(".arrival", r"Heaviest functions.*GET /cart\s*50%\s*(19\.9|20\.[01]) ms")
        shows(".next", rf"checked against {released.first[:10]}.*The scan “steps” has enough history")
        page.goto(f"{address}/release?service=shop&revision={released.slower}")
        page.wait_for_selector("html[data-ready]")
        shows("h1", "is undecided")
        released.run(3, released.slower)
        released.follow()
        page.clock.fast_forward(10_000)
        shows("h1", f"is slower than {released.first[:10]}")
        shows("#latest", rf"ms of CPU for each GET /cart.*{re.escape(SHOWN)}.*3 commits since")
        page.get_by_role("link", name="All releases of shop").click()
        shows(".releases tbody tr", r"Rename the shop, and 2 more.*slower.*total.*2[01]\.\d ms.*before \(\+[45]\.\d%\)")
        page.get_by_role("link", name=released.slower[:10]).click()
        page.get_by_role("link", name="Open the report").click()
        shows(".figures", "by the check of its release")
