"""How long each page takes to be ready in Chromium, on a scanned store and with 10,000 regressions in the inbox.

    python benchmarks/page_times.py FOLDER/pipeline.yaml

Ready means that the charts and the flame graph are painted. The server is new, and so is the browser's cache for each
page's first visit. Later visits ask for other regressions, subroutines and spans, so that no cache holds their answer.
A comparison's statistics come after its page is ready, and have a row of their own that the one-second limit is not
applied to. The baseline is the error page, which reads nothing. The store is copied, and stays as it was.
"""

import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlencode

import yaml
from playwright.sync_api import sync_playwright

from perfsift.config_file import load_config
from perfsift.store import Store
from perfsift.store.state import State
from perfsift.units import DAY, format_time

VISITS = 4
MANY = 10_000
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
PAINTED = """async () => {
    await document.fonts.ready;
    for (const _ of [1, 2]) await new Promise(requestAnimationFrame);
    return performance.now() / 1000;
}"""


@contextmanager
def serving(settings):
    command = [sys.executable, "-m", "perfsift", "serve", "--port", "0", "--config", settings]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
        finally:
            server.terminate()


def seconds_for(browser, address, paths, until_filled=False):
    with browser.new_context(viewport={"width": 1360, "height": 850}) as context:
        page, times = context.new_page(), []
        for path in paths:
            reply = page.goto(address + path)
            assert reply.ok or path == "/regressions/x", (path, reply.status)
            page.wait_for_selector("html[data-ready]", state="attached")
            times.append(page.evaluate(PAINTED))
            page.wait_for_selector("[aria-busy=true]", state="detached")  # or its work would slow the next page
            if until_filled:
                times[-1] = page.evaluate(PAINTED)
    return times


def pages_of(store, regressions, earlier=0):
    service, some = regressions[0].service, regressions[:VISITS]
    end = store.extent(service)[1] + 1 - earlier * DAY

    def asking(path, **values):
        return f"{path}?{urlencode({'service': service, **values})}"

    def day(ago):
        return f"{format_time(end - ago * DAY)}..{format_time(end - (ago - 1) * DAY)}"

    spans = [{"from": format_time(end - (3 + n) * DAY), "to": format_time(end - n * DAY)} for n in range(VISITS)]
    return {
        "baseline": ["/regressions/x"] * VISITS,
        "inbox": ["/"] * VISITS,
        "one regression": [f"/regressions/{one.id}" for one in some],
        "explore, 3 days": [asking("/explore", **span) for span in spans],
        "explore, a subroutine": [asking("/explore", subroutine=one.subroutine) for one in some],
        "explore, all samples": [asking("/explore", **{"from": format_time(n)}) for n in range(VISITS)],
        "compare, two days": [asking("/explore/compare", before=day(n + 2), after=day(n + 1)) for n in range(VISITS)],
        "health": ["/health"] * VISITS,
    }


def main(settings):
    config = load_config(settings)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        store = Store(shutil.copytree(config.store, Path(scratch, "store")))
        given = yaml.safe_load(settings.read_text()) | {"store": str(store.root), "server": {"schedule": False}}
        for name, service in config.services.items():
            given["services"][name] |= {
                key: str(path) for key in ("repo", "changes") if (path := getattr(service, key))
            }
        (copied := Path(scratch, "pipeline.yaml")).write_text(yaml.safe_dump(given))
        regressions = sorted(State(store).regressions(), key=lambda one: -one.size)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        with serving(copied) as address:
            times = {name: seconds_for(browser, address, paths) for name, paths in pages_of(store, regressions).items()}
            days = pages_of(store, regressions, earlier=VISITS)["compare, two days"]
            statistics_times = seconds_for(browser, address, days, until_filled=True)
            model = min(regressions, key=lambda one: len(one.trace.times))  # the quickest to write
            State(store).update([replace(model, id=f"{n:012x}", after=model.after + n * 1e-7) for n in range(MANY)])
            times[f"inbox of {MANY:,}"] = seconds_for(browser, address, [f"/?page={n + 1}" for n in range(VISITS)])
            times[f"search in {MANY:,}"] = seconds_for(browser, address, [f"/?q=0{n}+shop" for n in range(VISITS)])
    baseline = statistics.median(times["baseline"][1:])
    print(f"{'page':26}{'first':>8}{'later':>8}{'x baseline':>12}")
    for name, (first, *later) in (times | {"compare, with statistics": statistics_times}).items():
        print(f"{name:26}{first:7.2f}s{statistics.median(later):7.2f}s{statistics.median(later) / baseline:12.1f}")
    return 0 if max(map(max, times.values())) <= 1 else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
