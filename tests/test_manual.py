"""The manual's commands run, its settings load, and its links lead somewhere."""

import json
import re
import shlex
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from perfsift.cli import make_parser
from perfsift.config_file import load_config
from perfsift.errors import TooLittleDataError
from perfsift.units import DAY, format_time
from tests.scanned_shop import END, SETTINGS, samples

PROJECT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]}
# These serve for ever, need a cluster, a process or a stream that is not here, or take minutes. Each has its own tests.
ONLY_PARSED = re.compile(
    r"perfsift (agent|serve|demo|record|train|history|otava|simulate)|--ray-address|--model|--service travel| -( |$)"
)
# What a page's commands need in the settings. The channel is owed nothing, so nothing is sent.
MORE_SETTINGS = {
    "metrics.md": "    metrics: [{name: latency_p99, table: latency.csv, series_by: [endpoint]}]\n",
    "notifications.md": "notify: {grafana: [{url: 'http://127.0.0.1:9', threshold: 99%}]}\n",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """The words of each `perfsift` command, up to a pipe or a redirection."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    for line in lines:
        words = shlex.split(line, comments=True) if "perfsift " in line else []
        for start in (at for at, word in enumerate(words) if word == "perfsift"):
            end = next((at for at in range(start, len(words)) if words[at] in ("|", ">", ">>", "&&")), len(words))
            yield words[start + 1 : end]


@pytest.fixture
def desk(perfsift, shop):
    """A scanned service, and the files that the manual speaks of."""
    for number, (revision, canary) in enumerate({"v1.4.0": "false", "v1.5.0": "true"}.items()):
        profile = samples(END + number * DAY, END + number * DAY + 7200, 300 * number)
        shop.store.write("shop", [replace(profile, revision=revision, labels={"canary": canary})], 600)
    folded = perfsift("export", "--service", "shop", "--format", "folded").out
    for name in ("main", "branch", "web-1"):
        Path(f"{name}.folded").write_text(folded)
    Path("cpu.pb.gz").write_text(folded)
    values = np.random.default_rng(1).normal(100, 1, 80) + 9 * (np.arange(80) >= 50)
    Path("results.csv").write_text("run,time_ms\n" + "".join(f"{run},{value}\n" for run, value in enumerate(values)))
    Path(".benchmarks").mkdir()
    Path(".benchmarks/steady.csv").write_text("time_ms\n" + "".join(f"{value}\n" for value in values[:50]))
    latencies = (f"{format_time(END - 600 * n)},/cart,{value}\n" for n, value in enumerate(values))
    Path("latency.csv").write_text("time,endpoint,latency_p99\n" + "".join(latencies))
    Path("labelled").mkdir()
    Path("labelled/results.csv").write_text(Path("results.csv").read_text())
    Path("labelled/labels.json").write_text(json.dumps({"results": [[50]]}))
    Path("bench.json").write_text(json.dumps({"results": [{"command": "sort", "times": [1, 1.1], "mean": 1.05}]}))
    subprocess.run(["git", "init", "--quiet", "../shop"], check=True)
    Path(".git").symlink_to("repo/.git")
    return shop


@pytest.mark.parametrize("page", [page for page in PAGES if any(commands(page))])
def test_a_pages_commands_run(perfsift, desk, page):
    Path("pipeline.yaml").write_text(SETTINGS + MORE_SETTINGS.get(page, ""))
    for words in commands(page):
        make_parser().parse_args(words)
        if words[0] == "init":
            Path("pipeline.yaml").unlink()
        if not ONLY_PARSED.search(" ".join(["perfsift", *words])):
            status, _, err = perfsift(*(desk.id if word == "cf90" else word for word in words))
            assert status in (0, TooLittleDataError.exit_code), f"{words}: {err}"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")])
def test_a_pages_settings_load(tmp_path, page):
    for block in blocks(page, "yaml"):
        if re.match(r"(#.*\n)*(store|services|agent|server|notify|retention|executor|ray|s3):", block):
            (tmp_path / "pipeline.yaml").write_text(block)
            assert load_config(tmp_path / "pipeline.yaml") != load_config(PROJECT / "pipeline.yaml")


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", PAGES[page].read_text()):
        file, _, anchor = link.partition("#")
        target = PAGES[page].parent / file if file else PAGES[page]
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES["README.md"].read_text()
    assert [page for page in PAGES if page != "README.md" and f"(docs/{page})" not in readme] == []
