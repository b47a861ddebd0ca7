import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from perfsift.ingest import read_profiles


@pytest.fixture(autouse=True)
def _samples(perfsift):
    rows = "2026-03-02T12:00Z,main;計算,1\n2026-03-02T12:10Z,main;計算,2\n2026-03-02T12:20Z,main,4\n"
    Path("samples.csv").write_text(f"time,stack,count\n{rows}", encoding="utf-8")
    assert perfsift("ingest", "--service", "shop", "samples.csv").status == 0


def test_the_span_includes_its_start_but_not_its_end(perfsift):
    span = ("--from", "2026-03-02T12:10", "--to", "2026-03-02T12:20")
    assert perfsift("export", "--service", "shop", "--format", "folded", *span) == (0, "main;計算 2\n", "")


def test_everything_is_written_as_utf8_in_any_locale():
    command = [sys.executable, "-m", "perfsift", "export", "--service", "shop"]
    out = subprocess.check_output(command, env=os.environ | {"LC_ALL": "C", "PYTHONIOENCODING": "ascii"})
    assert out == "main 4\nmain;計算 3\n".encode()


def exported(service, format):
    path = Path(f"{service}.{format}")
    path.write_bytes(
        subprocess.check_output([sys.executable, "-m", "perfsift", "export", "--service", service, "--format", format])
    )
    return path


@pytest.fixture
def mixed_rates(perfsift):
    """A second in `slow` at 50 Hz, and a second in `fast` at 200 Hz."""
    for name, rate in {"slow": 50, "fast": 200}.items():
        Path(name).write_text(f"main (app.go);{name} (app.go) {rate}\n")
        assert perfsift("ingest", "--service", "mixed", "--rate", rate, "--time", "2026-03-02", name).status == 0
    return {("main (app.go)", f"{name} (app.go)"): 200 for name in ("slow", "fast")}


@pytest.mark.parametrize("format", ["pprof", "speedscope"])
def test_an_export_reads_back_with_its_cpu_time(mixed_rates, format):
    [profile] = read_profiles(exported("mixed", format))
    assert (profile.merged(), profile.period_ns) == (mixed_rates, 5_000_000)


def test_speedscope_gets_what_its_schema_requires_and_counts_where_no_rate_is_known(perfsift):
    file = json.loads(perfsift("export", "--service", "shop", "--format", "speedscope").out)
    assert file["$schema"] == "https://www.speedscope.app/file-format-schema.json"
    assert file["shared"] == {"frames": [{"name": "main"}, {"name": "計算"}]}
    described = {"type": "sampled", "name": "shop", "unit": "none", "startValue": 0, "endValue": 7}
    assert file["profiles"] == [described | {"samples": [[0], [0, 1]], "weights": [4, 3]}]


@pytest.mark.long  # Go compiles the tool when it is first used
def test_go_tool_pprof_opens_an_export(mixed_rates, tool):
    command = [tool("go"), "tool", "pprof", "-top", exported("mixed", "pprof")]
    offline = os.environ | {"GOTOOLCHAIN": "local", "GOPROXY": "off", "CGO_ENABLED": "0"}
    done = subprocess.run(command, env=offline, capture_output=True, text=True, check=True)
    times = {words[-1]: (words[0], words[3]) for words in map(str.split, done.stdout.splitlines()[-3:])}
    assert (times, done.stderr) == ({"fast": ("1s", "1s"), "slow": ("1s", "1s"), "main": ("0", "2s")}, "")


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--service", "shpo"], 4, "the store has no samples of 'shpo'. It has 'shop'."),
        (["--service", "shop", "--from", "2026-03-03"], 8, "'shop' has no samples from 2026-03-03T00:00:00Z"),
        (["--service", "shop", "--from", "2026-03-03", "--to", "2026-03-02"], 4, "--from is not before --to"),
        (["--service", "shop", "--format", "svg"], 2, "invalid choice"),
    ],
)
def test_nothing_to_export_is_an_error(perfsift, words, status, message):
    outcome = perfsift("export", *words)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
