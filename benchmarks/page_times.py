"""How long each page takes to be ready in Chromium, on a scanned store and with 10,000 regressions in the inbox.

    python benchmarks/page_times.py FOLDER/pipeline.yaml

Ready means that the charts and the flame graph are painted. The server is new, and so is the browser's cache for each
page's first visit. Later visits ask for other regressions, subroutines and spans, so that no cache holds their answer.
A comparison's statistics and a subroutine's smallest change are filled into a page that is already shown. They have
rows of their own, without the one-second limit. The baseline is the error page, which reads nothing. The store is
copied, and stays as it was.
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

from perfsift.config.file import load_config
from perfsift.core.findings import Trace
from perfsift.core.units import DAY, format_time
from perfsift.state import State
from perfsift.store import Store

VISITS = 4
MANY, IN_FULL = 10_000, 400  # the costliest, which the visits show, have their whole series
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


def seconds_for(browser, address, paths):
    with browser.new_context(viewport={"width": 1360, "height": 850}) as context:
        page, times = context.new_page(), []
        # The work for the statistics would go on, and slow the next page.
        page.add_init_script("window.fetch = () => new Promise(() => {})")
        for path in paths:
            reply = page.goto(address + path)
            assert reply.ok or path == "/regressions/x", (path, reply.status)
            page.wait_for_selector("html[data-ready]", state="attached")
            times.append(page.evaluate(PAINTED))
    return times


def pages_of(store, regressions):
    service, visited = regressions[0].service, regressions[:VISITS]
    end = store.extent(service)[1] + 1

    def asking(path, **values):
        return f"{path}?{urlencode({'service': service, **values})}"

    def day(ago):
        return f"{format_time(end - ago * DAY)}..{format_time(end - (ago - 1) * DAY)}"

    spans = [{"from": format_time(end - (3 + n) * DAY), "to": format_time(end - n * DAY)} for n in range(VISITS)]
    days = [{"before": day(n + 2), "after": day(n + 1)} for n in range(VISITS)]
    return {
        "baseline": ["/regressions/x"] * VISITS,
        "inbox": ["/"] * VISITS,
        "one regression": [f"/regressions/{regression.id}" for regression in visited],
        "explore, 3 days": [asking("/explore", **span) for span in spans],
        "explore, a subroutine": [asking("/explore", subroutine=regression.subroutine) for regression in visited],
        "explore, all samples": [asking("/explore", **{"from": format_time(n)}) for n in range(VISITS)],
        "compare, two days": [asking("/explore/compare", **sides) for sides in days],
        "health": ["/health"] * VISITS,
    }, {
        "+ compare's statistics": [asking("/explore/differences", **sides) for sides in days],
        "+ smallest change": [asking("/explore/why", subroutine=regression.subroutine) for regression in visited],
    }


def many_like(regressions):
    for number in range(MANY):
        regression, cost = regressions[number % len(regressions)], (MANY - number) * 1e-6
        regression = replace(regression, id=f"{number:012x}", after=regression.before + cost)
        yield regression if number < IN_FULL else replace(regression, trace=Trace(), growth=())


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
        regressions = sorted(State(store).regressions.all(), key=lambda regression: -regression.size)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        with serving(copied) as address:
            times, filled_in = (
                {name: seconds_for(browser, address, paths) for name, paths in pages.items()}
                for pages in pages_of(store, regressions)
            )
            State(store).regressions.save(list(many_like(regressions)))
            times[f"inbox of {MANY:,}"] = seconds_for(browser, address, [f"/?page={n + 1}" for n in range(VISITS)])
            times[f"search in {MANY:,}"] = seconds_for(browser, address, [f"/?q={n}+shop" for n in range(VISITS)])
    baseline = statistics.median(times["baseline"][1:])
    print(f"{'page':26}{'first':>8}{'later':>8}{'x baseline':>12}")
    for name, (first, *later) in (times | filled_in).items():
        print(f"{name:26}{first:7.2f}s{statistics.median(later):7.2f}s{statistics.median(later) / baseline:12.1f}")
    return 0 if max(map(max, times.values())) <= 1 else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
