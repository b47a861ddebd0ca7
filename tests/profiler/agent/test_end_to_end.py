"""From a labelled service, through the agent and the server, to a report."""

import json
import shlex
import sys
import time

import pytest

from perfsift.core.units import format_time
from tests.daemons import ROOT, eventually

SHOP = """
import itertools, os, time, flask, perfsift
from perfsift.middleware import WSGIMiddleware

app = flask.Flask("shop")
app.wsgi_app = WSGIMiddleware(app.wsgi_app)

for name in ("authorise", "query", "render", "translate", "audit"):
    exec(f"def {name}(times=1):\\n    for _ in range(30_000 * times): pass")

def answer(page, plan):
    authorise(), query(), translate(), audit()
    render(6 if (page, plan) == ("cart", "pro") and os.path.exists("slower") else 1)
    return ""

for page in ("cart", "search"):
    view = lambda plan, page=page: perfsift.label(plan=plan).call(answer, page, plan)
    app.add_url_rule(f"/{page}/<plan>", page, view)

for page, plan in itertools.cycle(itertools.product(("cart", "search"), ("free", "pro"))):
    app.test_client().get(f"/{page}/{plan}")
    time.sleep(0.002)
"""


@pytest.mark.long
def test_a_slowdown_for_one_endpoint_and_label_is_reported(tmp_path, start, configure, spawn, mark, away, perfsift):
    scan = {"name": "steps", "threshold": "2%", "history": "24s", "analysis": "10s", "extended": "8s"}
    configure({"shop": {"processes": [{"command": f"* {mark}"}], "bin": "1s", "scans": [scan]}}, away, rate=499)
    port = away.getsockname()[1]
    away.close()
    server, agent = start("serve", "--port", port), start("agent")
    (tmp_path / "shop.py").write_text(SHOP)
    spawn(shlex.join([sys.executable, "shop.py", mark]), PYTHONPATH=str(ROOT))
    eventually(lambda: agent.metric("perfsift_agent_samples_total") > 600)  # it is past its imports
    time.sleep(28)
    (tmp_path / "slower").touch()
    as_of = int(time.time()) + 14
    server.http.post("/api/v1/changes?service=shop", json={"kind": "config", "id": "rich-cart", "title": "render more"})
    time.sleep(15)
    agent.stop()

    assert perfsift("scan", "--as-of", format_time(as_of)).status == 0
    [found] = json.loads(perfsift("report", "--format", "json").out)["regressions"]
    assert (found["subroutine"], found["causes"][0]["id"]) == ("render", "rich-cart")
    assert {"[endpoint=GET /cart/<plan>]", "[plan=pro]"} <= set(found["paths"][0]["stack"])
