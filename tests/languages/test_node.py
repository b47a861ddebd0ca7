"""A real Node, under perfsift's sampler and under Pyroscope's client."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from perfsift.config.file import load_config
from perfsift.core.frames import TRUNCATED
from perfsift.profiler import doctor
from perfsift.profiler.recorder import Recorder
from perfsift.profiler.v8 import FLAGS
from perfsift.store import Store
from perfsift.store.inbox import take_in
from tests.needs import need_bpf

# `isSame` spends its time in a builtin that has no frame. `keep` is too plain to take any itself.
WORK = """
const [one, other] = [0, 1].map(() => Buffer.alloc(50000, "a").toString());
function isSame(a, b) { return a === b; }
function keep(word) { return isSame(word, other); }
function serve() { for (let n = 0; n < 20; n++) [one, one].filter(keep); }
const end = process.cpuUsage().user + 400000;
while (process.cpuUsage().user < end) serve();
"""
CLIENT = """
const Pyroscope = require(process.argv[2]);
const tags = { revision: "3f2a9c1" };
const wall = { collectCpuTime: true };
Pyroscope.init({ serverAddress: process.argv[3], appName: "shop", flushIntervalMs: 1000, tags, wall });
Pyroscope.start();
const { Catalog } = require("./lib/catalog");
const products = new Catalog(30000);
const end = process.cpuUsage().user + 1000000;
const timer = setInterval(async () => {
  Pyroscope.wrapWithLabels({ endpoint: "/search" }, () => products.search("lamp"));
  if (process.cpuUsage().user < end) return;
  clearInterval(timer);
  await Pyroscope.stop();
}, 0);
"""


def sampled(command, folder):
    need_bpf()
    with Recorder(499, "libbpf") as recorder:
        with recorder.launch(command, cwd=folder) as node:
            assert node.wait() == 0
        stacks = recorder.take().merged()
        Path(f"/tmp/perf-{node.pid}.map").unlink(missing_ok=True)
        return stacks, recorder.unsupported()


@pytest.mark.long
def test_stacks_are_whole_and_builtins_count_as_their_callers(tmp_path, tool):
    (release := tmp_path / "releases/41").mkdir(parents=True)
    (release / "work.js").write_text(WORK)
    stacks, unsupported = sampled([tool("node"), *FLAGS, "--no-opt", "work.js"], release)
    total, path = sum(stacks.values()), ("serve (work.js)", "keep (work.js)", "isSame (work.js)")
    assert sum(count for stack, count in stacks.items() if stack[0] == TRUNCATED) < 0.03 * total
    assert sum(count for stack, count in stacks.items() if stack[-3:] == path) > 0.6 * total
    assert not unsupported


@pytest.mark.long
def test_a_recording_names_the_flag_that_is_missing(tmp_path, tool):
    _, unsupported = sampled([tool("node"), FLAGS[0], "-e", WORK], tmp_path)
    assert list(unsupported) == [f"Node without {FLAGS[1]}"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("flags", "variable", "title", "missing"),
    [
        ([], "", "", " ".join(FLAGS)),
        (["--perf_basic_prof_only_functions"], "", "", FLAGS[1]),
        ([FLAGS[0]], FLAGS[1], "", ""),
        (FLAGS, "", "process.title = 'shop';", ""),
        ([], "", "process.title = 'shop';", " ".join(FLAGS)),
    ],
)
def test_doctor_names_the_flags_that_a_service_lacks(tmp_path, tool, flags, variable, title, missing):
    settings = tmp_path / "pipeline.yaml"
    settings.write_text(json.dumps({"services": {"shop": {"processes": [{"folder": str(tmp_path)}]}}}))
    command = [tool("node"), *flags, "-e", f"{title} console.log(); process.stdin.resume()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | {"NODE_OPTIONS": variable}, **pipes) as node:
        node.stdout.readline()
        [check] = doctor.node_checks(settings)
    Path(f"/tmp/perf-{node.pid}.map").unlink(missing_ok=True)
    assert f"process {node.pid} " in str(check.error or check.found)
    assert (check.error.remedy.split("`")[1] if check.error else "") == missing


@pytest.mark.long
def test_pyroscopes_client_needs_only_the_address(tmp_path, start, tool):
    release = shutil.copytree(Path(__file__).parent / "node", tmp_path / "releases/41")
    (release / "client.js").write_text(CLIENT)
    (tmp_path / "pipeline.yaml").write_text("server: {schedule: false}")
    server, client = start("serve", "--port", 0), tool("pyroscope-node/node_modules/@pyroscope/nodejs")
    subprocess.run([tool("node"), "client.js", client, server.url], cwd=release, check=True, timeout=120)
    assert server.metric("perfsift_server_refusals_total") == 0
    take_in(config := load_config(tmp_path / "pipeline.yaml"))
    store = Store.of(config)
    assert set(store.types("shop")) == {"cpu", "wall", "heap"}
    assert [deploy.revision for deploy in store.deploys("shop", 600)] == ["3f2a9c1"]
    for type in ("cpu", "wall"):
        stacks = store.merged("shop", type=type)
        assert any(stack[0] == "[endpoint=/search]" and "search (lib/catalog.js)" in stack for stack in stacks)
        frames = {frame for stack in stacks for frame in stack}
        assert "(anonymous) (client.js)" in frames
        assert not [frame for frame in frames if "idle" in frame or "L#" in frame]
    spent = store.profile("shop")
    assert 0.5 < spent.samples * spent.period_ns / 1e9 < 3  # it worked for a second
