"""The manual's commands run, its settings load, and its links lead somewhere."""

import gzip
import json
import os
import re
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from perfsift.cli import main, make_parser
from perfsift.config.file import load_config
from perfsift.core.model import Profile
from perfsift.core.units import DAY, HOUR, format_time
from tests.daemons import mock_server
from tests.scanned_shop import END, RANK, SETTINGS, SLOWER, START, samples

PROJECT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]}
# These serve for ever, need a cluster, a process or a stream that is not here, or take minutes. Each has its own tests.
ONLY_PARSED = re.compile(
    r"^(agent|serve|import|move-state|demo|record|train|history|prove|otava|simulate)|--ray-address|--model| -( |$)"
)
SLOWER_TOTAL = r"slower +Cart\.total .*\n1 regression"
STEP = r"1 regression in 1 series\n\nAt run 50\n  time_ms .* \+8\.91% worse"
REPORTED = r"Cart\.total \(shop/cart\.py\) got slower.* Cause +\w+ Keep the order"
STORED = r"Stored 5,429,534 samples of shop, at "
# The exit status of every other command, and a pattern of its output.
EXPECTED = {
    "doctor": (0, r"ok +sampling +record will use .*ok +settings"),
    "init": (0, r"Wrote pipeline\.yaml"),
    "init --service shop --repo ../shop": (0, r"Wrote pipeline\.yaml"),
    "completion bash": (0, r"complete .*perfsift"),
    "analyze results.csv": (0, STEP),
    "analyze results.csv --method hunter --set max_pvalue=0.01": (0, STEP),
    "analyze results.csv --online": (0, r"1 regression in 1 series.* to run 50\n.* noticed \d runs later"),
    "analyze .benchmarks/ --repo . --recent 20 --fail-on-regression": (3, r"1 regression in 1 series"),
    "evaluate labelled/ --method default --method pelt --search": (0, r"default( +1\.000){3}.*best( +1\.000){3}"),
    "diff main.folded branch.folded": (0, SLOWER_TOTAL),
    "diff main.folded branch.folded --fail-on-regression": (3, SLOWER_TOTAL),
    "diff --service shop v1.4.0 v1.5.0": (0, SLOWER_TOTAL),
    "diff --service shop canary=false canary=true": (0, SLOWER_TOTAL),
    "diff --service shop 2026-03-02T10:00..2026-03-02T12:00 2026-03-03T10:00..2026-03-03T12:00": (
        0,
        r"\(208,062 samples\) → .*\(207,964 samples\), \+0\.0% in total\nNo significant differences",
    ),
    "ingest --service shop cpu.pb.gz": (0, STORED),
    "ingest --service shop --time 2026-03-02T14:30:00Z --rate 99 --revision 3f2a9c1 --label zone=eu web-1.folded": (
        0,
        STORED + "2026-03-02T14:30:00Z",
    ),
    "ingest --service shop --requests requests.csv": (0, r"2,052 requests"),
    "check --service shop --revision v1.5.0": (0, r"shop v1\.5\.0 is slower than v1\.4\.0.*slower +Cart\.total"),
    "check --service shop --revision v1.5.0 --wait 15m --fail-on-regression": (3, r"slower +Cart\.total"),
    "export --service shop --from 2026-03-02 --to 2026-03-03 --format pprof": (0, r"Cart\.total"),
    "scan": (0, r"shop/steps.* 2026-03-04T00:00:00Z.*went-away"),
    "scan --replay-from 2026-03-10 --as-of 2026-03-17": (
        0,
        r"new: rank \(shop/search\.py\) \+1\.6 points from 2026-03-16",
    ),
    "report": (0, REPORTED),
    "report --format html": (0, r"<!doctype html>.*<title>1 open regression.*Cart\.total.*</html>"),
    "report --format markdown": (0, r"### 1 open regression.*\| `Cart\.total` \| shop \| \+1\.67 points \|"),
    "explain --service shop Cart.total": (0, r"It was reported on 2026-03-04.*" + REPORTED),
    "explain --service shop latency_p99{endpoint=/cart}": (0, r"latency_p99.*It was reported"),
    "notify --dry-run": (0, r"Cart\.total.*1 message to send"),
    "notify": (0, r"Sent 1 message"),
    "results add bench.json": (0, r"Stored 2 values"),
    "results compare bench.json --fail-on-regression": (3, r"2 regressions"),
    "compact": (0, r"shop: 3 parts, now 2"),
    "backup monday": (0, r"Backed up \d+ files"),
    "verify monday": (0, r"No faults in the backup's"),
    "restore monday --config new.yaml": (0, r"Restored \d+ files"),
    "verify": (0, r"No faults in 3 parts"),
    "verify --repair": (0, r"No faults in 3 parts"),
    "triage cf90 --mark acknowledged --assign cart-team --ticket https://issues.example/41": (
        0,
        r"acknowledged it, assigned it to cart-team, linked https://issues\.example/41",
    ),
    "triage cf90 --mark fixed --note Cached the rows": (0, r"marked it as fixed\n +Cached the rows"),
    "triage cf90": (0, r", fixed: Cart\.total, with what it calls, rose.*acknowledged it.*Cached the rows"),
    "triage --export-labels verdicts": (0, r"Precision is 100%.* 1 fixed"),
    "evaluate verdicts": (0, r"default( +1\.000){3}"),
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
def run(capfdbinary, monkeypatch, tmp_path):
    """Runs a command in this process. Its output may be a profile in gzip."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status, (out, err) = main(list(words)), capfdbinary.readouterr()
        out = gzip.decompress(out) if out.startswith(b"\x1f\x8b") else out
        return status, out.decode(errors="replace"), err.decode()

    return run


def write_times(path, values):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("run,time_ms\n" + "".join(f"{run},{value}\n" for run, value in enumerate(values)))


def write_bench(seconds):
    Path("bench.json").write_text(json.dumps({"results": [{"command": "sort", "times": [seconds], "mean": seconds}]}))


@pytest.fixture
def desk(run, shop, page, monkeypatch):
    """A scanned service on the day of its last samples, and the files that the page speaks of."""
    for number, (revision, canary) in enumerate({"v1.4.0": "false", "v1.5.0": "true"}.items()):
        profile = samples(END + number * DAY, END + number * DAY + 7200, 300 * number)
        shop.store.write("shop", [replace(profile, revision=revision, labels={"canary": canary})], 600)
        lines = (f"{';'.join(stack)} {count}\n" for stack, count in profile.merged().items())
        Path(("main.folded", "branch.folded")[number]).write_text("".join(lines))
    Path("web-1.folded").write_text(run("export", "--service", "shop", "--format", "folded")[1])
    Path("cpu.pb.gz").write_bytes(gzip.compress(Path("web-1.folded").read_bytes()))
    values = np.random.default_rng(1).normal(100, 1, 80) + 9 * (np.arange(80) >= 50)
    write_times("results.csv", values)
    write_times("labelled/results.csv", values)
    write_times(".benchmarks/sort.csv", values[:60])
    Path("labelled/labels.json").write_text(json.dumps({"results": [[50]]}))
    subprocess.run(["git", "init", "--quiet", "../shop"], check=True)
    Path(".git").symlink_to("repo/.git")
    monkeypatch.setattr("perfsift.cli.scan.time", SimpleNamespace(time=lambda: END))

    with mock_server(lambda _: (200, "{}")) as url:
        if page == "metrics.md":
            noise, times = np.random.default_rng(2).normal(100, 1, 288), range(START, END, 600)
            rows = (f"{format_time(t)},/cart,{v + 20 * (t >= SLOWER)}\n" for t, v in zip(times, noise, strict=True))
            Path("latency.csv").write_text("time,endpoint,latency_p99\n" + "".join(rows))
            metrics = "    metrics: [{name: latency_p99, table: latency.csv, series_by: [endpoint]}]\n"
            Path("pipeline.yaml").write_text(SETTINGS + metrics)
        elif page == "notifications.md":
            monkeypatch.setenv("TICKETS_URL", url)
            Path("pipeline.yaml").write_text(SETTINGS + "notify: {max_age: 3650d, webhook: [{url_env: TICKETS_URL}]}\n")
        elif page == "backups.md":
            Path("new.yaml").write_text("store: new\n")
        elif page == "scanning.md":
            end = END + 13 * DAY
            more = {
                (t, ("main (shop/app.py)", "view (shop/app.py)", RANK)): 300 for t in range(end - 8 * HOUR, end, 600)
            }
            shop.store.write("shop", [samples(end - 36 * HOUR, end), Profile.from_counts(more)], 600)
        elif page == "requests.md":
            Path("requests.csv").write_text(re.search(r"time,endpoint[^`]*", PAGES[page].read_text())[0])
        elif page == "results.md":
            for number, seconds in enumerate([1, 1.01, 0.99, 1.005, 0.995]):
                write_bench(seconds)
                assert run("results", "add", "bench.json", "--revision", f"r{number}")[0] == 0
            write_bench(1)
        yield shop


@pytest.mark.parametrize("page", [page for page in PAGES if any(commands(page))])
def test_a_pages_commands_parse(page):
    for words in commands(page):
        make_parser().parse_args(words)


def runnable(page):
    return [words for words in commands(page) if page != "simulator.md" and not ONLY_PARSED.search(" ".join(words))]


@pytest.mark.parametrize("page", list(filter(runnable, PAGES)))
def test_a_pages_commands_do_what_it_says(run, desk, page):
    for words in runnable(page):
        status, pattern = EXPECTED[" ".join(words)]
        if words[0] == "init":
            Path("pipeline.yaml").unlink()
        elif words[:2] == ["results", "compare"]:
            write_bench(2)
        got, out, err = run(*(desk.id if word == "cf90" else word for word in words))
        assert (got, bool(re.search(pattern, out, re.DOTALL))) == (status, True), f"{words}\n{out}\n{err}"


def test_nothing_is_expected_of_a_command_that_the_manual_lacks():
    assert set(EXPECTED) == {" ".join(words) for page in PAGES for words in runnable(page)}


@pytest.mark.long
def test_the_simulators_first_example_runs_as_typed(tmp_path):
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    script = ["bash", "-eo", "pipefail", "-c", blocks("simulator.md", "sh")[0]]
    out = subprocess.check_output(script, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)
    assert "travel: new: " in out
    assert re.search("recall", out, re.IGNORECASE)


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


@pytest.mark.parametrize("page", ["architecture.md", "sampler.md", "measurements.md"])
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"(?:`|python )((?:\w+/)+(?:\w+\.(?:py|c|yaml))?)[`\s]", PAGES[page].read_text())
    assert paths
    assert [
        path for path in paths if not (PROJECT / "perfsift" / path).exists() and not (PROJECT / path).exists()
    ] == []
