"""The pages say one thing of one regression, and say it in their own terms."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from fastapi.testclient import TestClient

from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.notify.news import News, email_message, slack_blocks, webhook_body
from perfsift.notify.notifying import owed_news
from perfsift.queries.cases import gather_cases
from perfsift.queries.health import gather_health
from perfsift.queries.reporting import gather_report
from perfsift.report.words import change_of, cost_of
from perfsift.server.app import make_app
from perfsift.server.web.access import Access
from perfsift.store import Store
from tests.scanned_shop import END, SETTINGS, START, TOTAL, samples, scan

BROWSER = {"Accept": "text/html"}


@pytest.fixture
def site(shop):
    return TestClient(make_app(shop.config), base_url="http://localhost", headers=BROWSER)


def drawn(page, kind):
    return json.loads(re.search(rf'data-draw="{kind}"[^>]*>\s*<script[^>]*>(.*?)</script>', page)[1])


@pytest.mark.parametrize("has_samples", [True, False])
def test_the_chart_and_the_flame_graph_have_the_headlines_figures(shop, site, has_samples):
    # As if it called other code, which did not grow.
    one = replace(shop.regression, before=shop.regression.before + 0.02, after=shop.regression.after + 0.019)
    shop.state.regressions.save([replace(one, id="more", service="shop" if has_samples else "retired")])
    page = site.get("/regressions/more").text
    chart, flame = drawn(page, "chart"), drawn(page, "flame")
    is_after, (values, level) = np.array(chart["x"]) >= one.started, (np.array(it["values"]) for it in chart["lines"])
    assert (level[0], level[-1]) == pytest.approx((one.before, one.after))
    assert (values[~is_after].mean(), values[is_after].mean()) == pytest.approx((one.before, one.after), rel=0.01)
    node = flame["frame"].index(flame["focus"])
    shares = flame["before"][node] / flame["whole"], flame["after"][node] / flame["wholeAfter"]
    assert shares == pytest.approx((one.before, one.after), rel=1e-4)
    assert flame["after"][0] / flame["wholeAfter"] < 1.00001


def test_every_format_gives_a_rise_in_points_and_never_in_percent(shop, site, perfsift):
    change, levels = change_of(shop.regression), cost_of(shop.regression)[0].split(" → ")
    texts = [site.get(path).text for path in ("/", f"/regressions/{shop.id}", "/explore?subroutine=total")]
    texts += [perfsift("report", "--format", form).out for form in ("text", "markdown")]
    for text in (*texts, News("opened", shop.regression).sentence):
        text = html.unescape(text).replace("\\", "")
        assert all(figure in text for figure in (change, *levels))
        assert not re.search(r"\+[\d.]+%", text)
    assert change.endswith(" points")


def test_a_flame_graph_that_was_scaled_far_says_what_was_sampled(shop, site):
    shop.state.regressions.save([replace(shop.regression, id="more", after=shop.regression.after + 0.02)])
    said = [
        re.findall(
            r"hours alone, its sampled share went from ([\d.]+)% to ([\d.]+)%", site.get(f"/regressions/{id}").text
        )
        for id in (shop.id, "more")
    ]
    assert said[0] == []
    assert list(map(float, said[1][0])) == pytest.approx([100 * 600 / 17_340, 100 * 900 / 17_640], rel=0.02)


@pytest.mark.parametrize("form", ["text", "markdown", "html"])
def test_diff_gives_a_rise_in_points_too(shop, perfsift, form):
    spans = "2026-03-03T06:00..2026-03-03T12:00", "2026-03-03T18:00..2026-03-04T00:00"
    out = perfsift("diff", "--service", "shop", *spans, "--format", form).out
    [(size, low, high)] = re.findall(r"\+([\d.]+) points.{1,20}?([\d.]+) to ([\d.]+) points", out)
    assert float(low) < 100 * 300 / 17_340 < float(high)
    assert float(size) == pytest.approx(100 * 300 / 17_340, rel=0.1)


@pytest.mark.parametrize(
    ("repo", "cause", "why"),
    [("repo: repo", "", "the remote is away"), ("", "", "to have commits named"), ("", "none", "according to triage")],
)
def test_every_format_gives_the_same_reason_for_no_cause(shop, perfsift, tmp_path, repo, cause, why):
    (tmp_path / "pipeline.yaml").write_text(SETTINGS.replace("repo: repo", repo) + "notify: {webhook: [{url_env: U}]}")
    shop.state.regressions.save([replace(shop.regression, causes=(), no_cause="the remote is away")])
    perfsift("triage", shop.id, "--note", "Looking", "--cause", cause)
    site = TestClient(make_app(config := load_config()), base_url="http://localhost")
    [(_, news)] = owed_news(config, {}, END).values()
    email = email_message(news, "a@example.org", ["b@example.org"]).get_content()
    texts = [perfsift("report", "--format", form).out for form in ("text", "markdown")]
    texts += [site.get(path).text for path in ("/", f"/regressions/{shop.id}")]
    for text in (*texts, email, str(slack_blocks(news)), webhook_body(news).text):
        assert (why in text.lower(), "stands out" in text) == (True, False)


def test_a_metric_that_cannot_be_fetched_is_neither_healthy_nor_complete(shop, perfsift, tmp_path):
    (tmp_path / "pipeline.yaml").write_text(SETTINGS.replace("repo: repo", "metrics: [{name: rss, table: gone.csv}]"))
    perfsift("scan", "--as-of", format_time(END))
    report = gather_report(config := load_config())
    assert not report.is_complete
    assert gather_health(config, report, END).warnings == [
        "shop/steps lacked recent samples or a metric, so it may have missed a regression."
    ]


def test_health_warns_of_samples_too_few_for_a_complete_report(shop):
    shop.state.save_scan(ScanRun("shop", "steps", END, is_coarse=True))
    [warning] = gather_health(shop.config, gather_report(shop.config), END).warnings
    assert "too few samples" in warning


def test_a_retired_service_is_no_warning(shop, tmp_path):
    (tmp_path / "pipeline.yaml").write_text("services: {shop: {scans: []}}")
    site = TestClient(make_app(load_config(tmp_path / "pipeline.yaml")), base_url="http://localhost")
    assert (site.get("/api/v1/health").json()["healthy"], "not scanned" in site.get("/health").text.lower()) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("method", "headers", "status", "words"),
    [
        ("GET", {"Host": "<b>.example"}, 403, "not called &#39;&lt;b&gt;.example"),
        ("POST", {"Sec-Fetch-Site": "cross-site"}, 403, "another site"),
        ("POST", {"Content-Length": "99999999"}, 413, "Send less"),
    ],
)
def test_the_guard_answers_a_person_with_a_page(client, method, headers, status, words):
    reply = client.request(method, "/sign-in", headers=BROWSER | headers)
    assert (reply.status_code, reply.headers["content-type"], words in reply.text) == (
        status,
        "text/html; charset=utf-8",
        True,
    )
    assert "message" in client.request(method, "/sign-in", headers=headers).json()


def test_the_chart_of_a_regression_that_recovered_shows_the_recovery(shop, site):
    shop.store.write("shop", [samples(END, END + 4 * HOUR), samples(END + 4 * HOUR, END + 14 * HOUR, extra=0)], 600)
    [one] = scan(shop.config, END + 14 * HOUR)
    chart = drawn(page := site.get(f"/regressions/{shop.id}").text, "chart")
    assert ("Recovered" in [marker["label"] for marker in chart["markers"]], "not go away" in page) == (True, False)
    assert chart["lines"][1]["values"][-1] == pytest.approx(one.before, rel=0.03)
    [case] = gather_cases(shop.config, [replace(one, trace=shop.regression.trace)])
    assert case.charts[0].x[-1] > one.life.recovered


def test_a_causes_lag_counts_from_the_current_start_and_its_words_fit_its_score(shop, site):
    guess = replace(shop.regression.causes[0], score=0.43)
    shop.state.regressions.save([replace(shop.regression, started=guess.time + HOUR + 38 * 60, causes=(guess,))])
    [cause] = site.get(f"/api/v1/regressions/{shop.id}").json()["causes"]
    assert cause["reason"].endswith("was deployed 1h 38m earlier.")
    page = site.get(f"/regressions/{shop.id}").text
    assert ("possibly because of" in page, "most likely" in page, "43% likely" in site.get("/").text) == (
        True,
        False,
        True,
    )


def test_a_corrected_cause_rules_out_the_others_and_has_a_title_without_a_repository(shop, site):
    shop.state.regressions.save([replace(shop.regression, id="bare", service="without-repo")])
    causes = site.post("/api/v1/regressions/bare/triage", json={"cause": "abc1234"}).json()["causes"]
    assert (causes[0]["title"], sum(cause["score"] for cause in causes)) == ("abc1234", 1)
    page = site.get("/regressions/bare").text
    assert ("Named in triage" in page, "Ruled out in triage" in page, "% likely" in page) == (True, True, False)


def test_why_no_alert_rests_on_the_last_scan_that_judged(shop, site):
    shop.state.save_scan(ScanRun("shop", "steps", END + 300 * DAY, problem="too little data"))
    assert "successful scan was as of" in (page := site.get("/explore?subroutine=part_3").text)
    assert "No scan has checked" not in page
    [outlook] = site.get("/api/v1/explanation", params={"service": "shop", "subroutine": TOTAL}).json()["scans"]
    assert (outlook["as_of"], outlook["problem"]) == ("2026-03-04T00:00:00Z", None)


def test_why_no_alert_names_a_rename_from_either_side_and_takes_no_new_code_for_one(config, client):
    old = {("main", "Cart.view"): 50, ("main", "Cart.view", "Cart.sum"): 200, ("main", "dropped"): 900}
    new = {("main", "Bag.view"): 50, ("main", "Bag.view", "Bag.sum"): 200, ("main", "added"): 20}
    counts = {(START + 600 * n, stack): count for n in range(48) for stack, count in (old if n < 24 else new).items()}
    counts |= {(START + 600 * n, ("main", "rest")): 5000 for n in range(72)}
    counts |= {(START + 600 * n, ("cron", "weekly" if 12 <= n < 36 else "nightly")): 300 for n in range(72)}
    Store.of(config).write("shop", [Profile.from_counts(counts)], 600)

    def rename(name):
        why = re.sub(r"\s*<[^>]*>\s*", " ", client.get("/explore", params={"subroutine": name}).text)
        return re.findall(r"(\S+) +took the place of +(\S+)", why)

    assert rename("weekly") == []
    assert rename("Bag.sum") == rename("Cart.sum") == [("Bag.sum", "Cart.sum")]
    assert (rename("Bag.view"), rename("added"), rename("rest")) == ([("Bag.view", "Cart.view")], [], [])


def test_a_form_that_is_sent_twice_is_saved_once_and_says_so(shop, site):
    form = {"seen": 0, "mark": "acknowledged", "note": "Looking"}
    for sent in (form, form, form | {"seen": 1}):  # the last is the same note, written again on purpose
        assert "Saved." in site.post(f"/regressions/{shop.id}/triage", data=sent).text
    assert [one.mark for one in shop.state.triage.read()[shop.id].actions] == ["acknowledged", None]


def test_a_note_outlives_a_wrong_token_and_one_that_may_only_read(shop):
    app = make_app(shop.config, Access({"read": ["reader"], "triage": ["triager"]}))
    site = TestClient(app, base_url="http://localhost", headers=BROWSER)
    reply = site.post(f"/regressions/{shop.id}/triage", data={"seen": 0, "mark": "false", "note": '"<b>\nü'})
    assert "PERFSIFT_READ_TOKEN" not in reply.text
    for token, status in (("wrong", 401), ("reader", 403), ("triager", 200)):
        fields = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', reply.text)
        reply = site.post("/sign-in", data={name: html.unescape(value) for name, value in fields} | {"token": token})
        assert reply.status_code == status
    assert [one.note for one in shop.state.triage.read()[shop.id].actions] == ['"<b>\nü']


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/helth", 404, "No such page"),
        ("/regressions/a/b/c", 404, 'href="../../../">Back to the inbox'),
        ("/sign-out", 405, "No such page"),
        ("/regressions/nope", 404, "The inbox lists them"),
        ("/api/v1/nope", 404, '"code":"not_found"'),
        ("/?status=closed", 200, "No closed regressions"),
        ("/?status=recovered", 200, "No recovered regressions"),
        ("/explore/compare?before=2026-03-02&after=2026-03-03", 200, 'data-draw="flame"'),
        ("/explore/compare?before=2026-03-02T10:00&after=2026-03-03", 400, "neither a day nor a span"),
        ("/explore/compare?before=2026-02-30&after=2026-03-03", 400, "neither a day nor a span"),
        ("/explore/compare?before=yesterday&after=zone=eu", 400, "yesterday: no samples have this revision"),
        ("/explore/why?service=shop&subroutine=zzzz", 400, "Choose another"),
    ],
)
def test_mistakes_are_answered_in_the_pages_own_terms(site, path, status, words):
    reply = site.get(path)
    assert (reply.status_code, words in reply.text) == (status, True), reply.text
    assert not re.search(r"`perfsift| --[a-z]|no file|Clear the filters", reply.text)


def test_the_spans_that_compare_suggests_have_samples_even_after_a_gap(shop, site):
    shop.store.write("shop", [samples(END + 9 * DAY, END + 9 * DAY + 600)], 600)
    sides = dict(re.findall(r'name="(before|after)" value="([^"]*)"', site.get("/explore/compare").text))
    assert 'data-draw="flame"' in site.get("/explore/compare", params=sides).text
