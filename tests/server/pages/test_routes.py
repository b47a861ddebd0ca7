import html
import re
from dataclasses import replace

import jsonschema
import pytest
from fastapi.testclient import TestClient

from perfsift.config.notify import Notify
from perfsift.core.findings import Trace
from perfsift.core.measure import Measure
from perfsift.core.runs import ScanRun
from perfsift.core.units import DAY, HOUR, format_time
from perfsift.queries.cases import gather_cases
from perfsift.queries.health import gather_health
from perfsift.queries.reporting import report_on
from perfsift.regressions.life import Life
from perfsift.server.app import make_app
from perfsift.server.web.access import Access
from perfsift.state.deliveries import Delivery
from tests.records import make_regression
from tests.scanned_shop import END, RANK, SLOWER, START, TOTAL, samples

TRACE = Trace(tuple(range(START, START + 6000, 600)), (9, 10, 11, 10, 9, 20, 21, 19, 20, 21))
SERIES = make_regression(
    "", "", "", "", *[START + 3000] * 3, 10, 20, 0.5, trace=TRACE, measure=Measure("benchmark", "time", "ms")
)
BENCHMARK = replace(SERIES, id="bench", service="suite", scan="results", subroutine="sort (big)")
METRIC = replace(
    SERIES,
    id="metric",
    service="shop",
    subroutine="rps",
    before=20,
    after=10,
    measure=Measure("metric", "rps", "ms", True),
)
SPANS = {
    "before": f"{format_time(SLOWER - 6 * HOUR)}..{format_time(SLOWER)}",
    "after": f"{format_time(SLOWER + 2 * HOUR)}..{format_time(END)}",
}


@pytest.fixture
def site(shop):
    return TestClient(make_app(shop.config), base_url="http://localhost")


def ids(site, **filters):
    return [one["id"] for one in site.get("/api/v1/regressions", params=filters).json()["regressions"]]


def test_an_empty_store_shows_how_to_send_a_profile(client):
    for path in ("/", "/explore", "/explore/compare", "/health"):
        assert "Send the first profile" in client.get(path).text
    assert client.get("/api/v1/health").json()["healthy"] is False


def test_the_inbox_orders_filters_and_pages_every_kind(shop, site):
    warning = replace(
        shop.regression, id="early", life=Life(END).warn(), after=shop.regression.after - 0.01, started=END
    )
    shop.state.save_scan(ScanRun("suite", "results", END), changed=[BENCHMARK, METRIC, warning])
    shop.state.regressions.save([replace(shop.regression, id="gone", life=Life(END).recover(END))])
    assert ids(site) == ["metric", shop.id, "early", "bench"]
    assert ids(site, sort="newest")[0] == "early"
    assert ids(site, limit=3, page=2) == ids(site, service="suite") == ids(site, kind="benchmark") == ["bench"]
    assert ids(site, status="recovered") == ["gone"]
    site.post("/api/v1/regressions/bench/triage", json={"mark": "expected", "assignee": "ops", "note": "Größer"})
    assert ids(site, status="closed") == ids(site, status="all", q="GRÖSSER ops") == ["bench"]
    assert ids(site, status="all", assignee="ops") == ["bench"]
    assert ids(site, q="cart.TOTAL keep", assignee="-") == [shop.id, "early"]
    page = site.get("/?status=all").text
    assert all(text in page for text in ("early warning", "10 ms → 20 ms", "+100%", "-50%", "sort (big)"))
    assert "Nothing matches" in site.get("/?q=zzz").text
    for id, text in [("bench", "went from 10 ms to 20 ms"), ("metric", "Higher is better"), ("early", "early warning")]:
        assert text in site.get(f"/regressions/{id}").text


def test_a_regression_whose_samples_are_gone_keeps_its_flame_graph(shop, site):
    shop.state.regressions.save([replace(shop.regression, id="old", service="retired", metrics=(METRIC,))])
    page = site.get("/regressions/old").text
    assert ("The samples are gone" in page, 'data-draw="flame"' in page, "Explains rps" in page) == (True, True, True)


def test_a_creep_that_still_rises_is_drawn_from_the_latest_samples(shop):
    [case] = gather_cases(shop.config, [replace(shop.regression, started=END - DAY, settled=END, is_gradual=True)])
    assert case.periods == ((END - DAY - 6 * HOUR, END - DAY), (END - 6 * HOUR, END))


def test_a_subroutine_that_was_merged_into_a_report_leads_to_it(shop, site):
    assert "Why no alert?" in site.get("/explore?subroutine=rank").text
    shop.state.regressions.save([replace(shop.regression, merged={RANK: 0.01})])
    assert f"regressions/{shop.id}" in site.get("/explore?subroutine=rank").text


def test_the_latest_release_can_be_compared_with_one_click(shop, site):
    [link] = re.findall(r'href="\.\.(/explore/compare[^"]*before[^"]*)"', site.get("/explore/compare").text)
    assert (shop.guilty[:10] in link, 'data-draw="flame"' in site.get(html.unescape(link)).text) == (True, True)


def test_a_commit_links_to_its_page_without_the_remotes_password(shop, site):
    [cause, *_] = site.get(f"/api/v1/regressions/{shop.id}").json()["causes"]
    assert cause["url"] == f"https://git.example/shop/commit/{shop.guilty}"


def test_a_form_that_was_left_open_undoes_nobodys_work(shop, site):
    site.post(f"/api/v1/regressions/{shop.id}/triage", json={"mark": "fixed", "assignee": "ops"})
    site.post(f"/regressions/{shop.id}/triage", data={"seen": 0, "mark": "open", "ticket": "javascript:alert(1)"})
    triage = shop.state.triage.read()[shop.id]
    assert (triage.mark, triage.assignee, triage.ticket) == ("fixed", "ops", "javascript:alert(1)")
    assert 'href="javascript' not in site.get(f"/regressions/{shop.id}").text


def test_a_refused_form_keeps_what_was_typed(shop, site):
    reply = site.post(f"/regressions/{shop.id}/triage", data={"seen": 0, "mark": "duplicate", "note": "one\r\ntwo"})
    assert (reply.status_code, "needs its original" in reply.text, "one&#10;two" in reply.text) == (400, True, True)


@pytest.mark.parametrize("headers", [{"Origin": "https://other.example"}, {"Sec-Fetch-Site": "cross-site"}])
def test_another_site_cannot_triage(shop, site, headers):
    form = site.post(f"/regressions/{shop.id}/triage", data={"seen": 0, "mark": "false"}, headers=headers)
    api = site.post(f"/api/v1/regressions/{shop.id}/triage", json={"mark": "false"}, headers=headers)
    assert (form.status_code, api.status_code, shop.state.triage.read()) == (403, 403, {})


def test_every_route_needs_its_right(shop):
    app = make_app(shop.config, Access({"read": ["reader"], "triage": ["triager"]}))
    site, reader = TestClient(app, base_url="http://localhost"), {"Authorization": "Bearer reader"}
    pages = ["/", "/regressions/x", "/health", "/explore", "/explore/why", "/explore/compare", "/explore/differences"]
    api = ["regressions", "regressions/x", "precision", "profile", "comparison", "explanation", "health"]
    assert {site.get(path).status_code for path in [*pages, *(f"/api/v1/{name}" for name in api)]} == {401}
    assert "<form" not in site.get(f"/regressions/{shop.id}", headers=reader).text
    for path in (f"/regressions/{shop.id}/triage", f"/api/v1/regressions/{shop.id}/triage"):
        assert site.post(path, json={"mark": "false"}, headers=reader).status_code == 403
    assert (
        site.post(path, json={"mark": "false"}, headers={"Authorization": "Bearer triager"}).json()["status"] == "false"
    )


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("/regressions/nope", 404, "No such regression"),
        ("/api/v1/regressions/nope", 404, "no regression has"),
        ("/?page=0", 400, "page"),
        ("/explore?from=yesterday", 400, "is not a time"),
        ("/explore?from=2026-03-03&to=2026-03-02", 400, "ends before it begins"),
        ("/explore?service=../..", 400, "no samples"),
        ("/explore?from=2020-01-01&to=2020-01-02", 200, "This span has no samples"),
        ("/explore?subroutine=part_", 200, "Which subroutine?"),
        ("/explore?subroutine=Cart.totl", 200, "subroutine=Cart.total"),
        ("/explore/compare?before=pipeline.yaml&after=changes.jsonl", 400, "no samples have this revision"),
        ("/static/1/../../__init__.py", 404, ""),
        ("/static/1/..%2F__init__.py", 404, ""),
    ],
)
def test_what_cannot_be_shown_is_explained(site, path, status, words, perfsift):
    reply = site.get(path)
    assert (reply.status_code, words in reply.text) == (status, True), reply.text


def test_the_api_gives_a_subroutines_series_without_the_bins_that_have_no_samples(shop, site):
    shop.store.write("shop", [samples(END + HOUR, END + 2 * HOUR)], 600)
    found = site.get(
        "/api/v1/profile", params={"service": "shop", "subroutine": "total", "from": format_time(SLOWER + 2 * HOUR)}
    ).json()
    assert (found["subroutine"], len(found["series"])) == ("Cart.total", 42)
    assert [point["own"] for point in found["series"]] == pytest.approx([900 / 17640] * 42, rel=0.15)
    assert sum(one["own"] for one in found["subroutines"]) == pytest.approx(1)


def test_spans_and_deployed_revisions_can_be_compared(shop, site):
    for sides in (SPANS, {"before": shop.first[:10], "after": shop.guilty}):
        found = site.get("/api/v1/comparison", params={"service": "shop", **sides}).json()
        assert (found["differences"][0]["kind"], found["differences"][0]["subroutine"]) == ("slower", "Cart.total")
    explained = site.get("/api/v1/explanation", params={"service": "shop", "subroutine": TOTAL}).json()
    assert [one["id"] for one in explained["regressions"]] == [shop.id]


def test_every_reply_of_the_api_fits_its_published_schema(shop, site):
    shop.state.regressions.save([replace(shop.regression, metrics=(METRIC,))])
    description, about = site.get("/openapi.json").json(), {"service": "shop", "subroutine": TOTAL, **SPANS}
    about["revision"] = shop.guilty
    site.post("/api/v1/changes?service=shop", json={"kind": "config", "id": "flag", "title": "On"})
    routes = [("post", "/api/v1/regressions/{id}/triage")]
    routes += [("get", path) for path, methods in description["paths"].items() if "get" in methods and "/api/" in path]
    assert len(routes) >= 10
    for method, path in routes:
        body = {"mark": "acknowledged"} if method == "post" else None
        reply = site.request(method, path.format(id=shop.id), params=about, json=body).raise_for_status().json()
        schema = description["paths"][path][method]["responses"]["200"]["content"]["application/json"]["schema"]
        model = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        assert set(model["required"]) <= set(reply) <= set(model["properties"])
        validator = jsonschema.Draft202012Validator(schema | {"components": description["components"]})
        validator.validate(reply)
        assert not validator.is_valid(reply | {model["required"][0]: [None]})


def test_the_api_leaves_out_what_does_not_apply(shop, site):
    entry = site.post(f"/api/v1/regressions/{shop.id}/triage", json={"assignee": "ops"}).json()
    assert set(entry["triage"]["record"][0]) == {"time", "by", "note", "assignee"}
    profile = site.get("/api/v1/profile?service=shop").json()
    assert list(profile) == ["version", "service", "from", "to", "series", "subroutines"]
    assert set(profile["series"][0]) == {"time", "samples_per_second"}


def test_silence_failures_and_missed_scans_are_warnings(shop, site):
    def warnings(now):
        return " ".join(gather_health(shop.config, report_on(shop.config, []), now).warnings)

    assert warnings(END) == ""
    assert "shop has been silent since 3 Mar 2026, 23:50 UTC" in warnings(END + HOUR)
    site.post(f"/api/v1/regressions/{shop.id}/triage", json={"mark": "fixed"})
    assert "not everything could be checked" in site.get("/").text
    shop.store.write("shop", [samples(END + DAY, END + DAY + HOUR)], 600)
    assert "shop/steps should run every 2h" in warnings(END + DAY + HOUR)
    shop.state.save_scan(ScanRun("shop", "steps", END + DAY, problem="it failed: no disk"))
    shop.state.deliveries.save(Delivery(shop.id, "opened", "slack #team", END, 3, "HTTP 500"))
    assert "HTTP 500" not in site.get("/health").text  # that channel is no longer in the settings
    config = shop.config.model_copy(update={"notify": Notify(slack=[{"channel": "#team"}])})
    site = TestClient(make_app(config), base_url="http://localhost")
    page, found = site.get("/health").text, site.get("/api/v1/health").json()
    assert all(text in page for text in ("it failed: no disk", "slack #team", "HTTP 500", "web-1&lt;b&gt;"))
    [service] = found["services"]
    assert (found["healthy"], service["silent"], service["agents"][0]["host"]) == (False, True, "web-1<b>")
    assert service["samples_per_second"] == 0
