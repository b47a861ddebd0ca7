"""The agent as a process, watching real ones."""

import configparser
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import yaml

from perfsift.config import Config
from perfsift.core.errors import ConfigError
from perfsift.core.frames import split_frame
from perfsift.store import Store
from tests.daemons import ROOT, eventually

NAMES = {"parent", "forked", "execed", "restarted", "launched", "in_unit", "in_cgroup", "contained", "late", "stranger"}


def functions(spooled):
    """The service and the revision under which each of the programs' functions was seen."""
    return {
        (name, service, revision)
        for service, revision, _, stack in spooled()
        for name in NAMES & {split_frame(frame)[0] for frame in stack}
    }


def taken(agent):
    return int(re.search(r"took ([\d,]+) sample", agent.log)[1].replace(",", ""))


def test_it_finds_its_services_and_follows_them(tmp_path, start, configure, spawn, work, mark, away, spooled):
    launcher = shutil.copy("/bin/sh", tmp_path / mark)
    configure(
        {
            "shop": {"processes": [{"command": f"* shop-{mark}"}], "revision": {"env": "RELEASE"}},
            "ads": {"processes": [{"executable": mark}]},
            "both": {"processes": [{"command": f"* other-{mark}", "executable": "/no/such/program"}]},
        },
        away,
    )
    first = spawn(f"{work} parent shop-{mark}", RELEASE="r1")
    spawn(f"{launcher} -c '{work} launched; true'")
    spawn(f"{work} stranger other-{mark}")
    agent = start("agent", "--label", "region=eu")
    expected = {(name, "shop", "r1") for name in ("parent", "forked", "execed")} | {("launched", "ads", None)}
    eventually(lambda: functions(spooled) >= expected)
    assert agent.metric("perfsift_agent_processes", service="shop") == 3

    os.killpg(first.pid, 9)
    spawn(f"{work} restarted shop-{mark}", RELEASE="r2")
    spawn(f"sh -c 'sleep 1.5; exec {work} late shop-$0' {mark}", RELEASE="r3")
    expected |= {("restarted", "shop", "r2"), ("late", "shop", "r3")}
    eventually(lambda: functions(spooled) >= expected)
    assert agent.metric("perfsift_agent_processes") == 4
    assert agent.metric("perfsift_agent_samples_total", service="ads") > 0
    assert agent.metric("perfsift_agent_delivery_failures_total") > 0
    assert agent.metric("process_cpu_seconds_total") > 0
    assert 0 < agent.metric("process_resident_memory_bytes") < 100e6
    assert 'perfsift_agent_lost_samples_total{reason="spool_full"} 0.0' in agent.http.get("/metrics").text

    agent.stop()
    assert functions(spooled) == expected
    assert {labels for _, _, labels, _ in spooled()} == {(("host", socket.gethostname()), ("region", "eu"))}
    assert "no process of both is watched yet" in agent.log


@pytest.fixture
def cgroups(mark):
    """Two of our own, laid out as systemd and Kubernetes lay out theirs."""
    mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines()]
    top = Path(next((place for place, kind in mounts if kind == "cgroup2"), "/proc"), f"{mark}.slice")
    folders = [top, top / f"{mark}@1.service", top / f"pod-{mark}", top / f"pod-{mark}" / "container"]
    try:
        for folder in folders:
            folder.mkdir()
    except OSError as error:
        pytest.skip(f"cannot make a cgroup here ({error.strerror})")
    yield folders[1], folders[3]
    for folder in reversed(folders):
        eventually(lambda: not (folder / "cgroup.procs").read_text())  # noqa: B023
        folder.rmdir()


def test_units_cgroups_and_containers(tmp_path, cgroups, start, configure, spawn, work, mark, away, spooled):
    if subprocess.run(["unshare", "--pid", "--fork", "--mount-proc", "true"], capture_output=True).returncode:
        pytest.skip("cannot make namespaces here")
    configure(
        {
            "unit": {"processes": [{"unit": f"{mark}@*"}]},
            "pod": {"processes": [{"cgroup": f"*/pod-{mark}"}]},
            "box": {"processes": [{"command": f"* contained {mark}"}], "revision": {"file": "current"}},
        },
        away,
    )
    (tmp_path / "private").mkdir()
    agent = start("agent")
    for folder, name in zip(cgroups, ("in_unit", "in_cgroup"), strict=True):
        spawn(f"sh -c 'echo $$ > {folder}/cgroup.procs; exec {work} {name}'")
    (tmp_path / "box.sh").write_text(f"""
        mount -t tmpfs none private && cd private && cp ../work.py . && echo r7 > REVISION
        ln -s "$PWD/REVISION" current
        exec {work.rpartition(" ")[0]} work.py contained {mark}
    """)
    spawn("unshare --pid --fork --mount-proc --kill-child sh box.sh")

    expected = {("in_unit", "unit", None), ("in_cgroup", "pod", None), ("contained", "box", "r7")}
    eventually(lambda: functions(spooled) >= expected)
    agent.stop()
    assert functions(spooled) == expected
    assert list((tmp_path / "private").iterdir()) == []
    assert any("work_as (work.py)" in stack for service, *_, stack in spooled() if service == "box")


def test_nothing_is_lost_or_counted_twice(tmp_path, start, configure, spawn, work, mark, away, spooled):
    """The server is away, the agent is killed, and then its first batch comes twice, as if a reply had been lost."""
    token, port = {"PERFSIFT_PUSH_TOKEN": "p" * 16}, away.getsockname()[1]
    configure({"shop": {"processes": [{"command": f"* {mark}"}]}}, away)
    spawn(f"{work} late {mark}")
    killed = start("agent", env=token)
    counted = eventually(lambda: killed.metric("perfsift_agent_samples_total"))
    killed.kill()
    killed.wait()
    left = spooled().total()
    assert left >= counted
    first = min((tmp_path / "spool").glob("[0-9]*.batch"))
    shutil.copy(first, first.with_name(f"9{first.name[1:]}"))

    agent = start("agent", env=token)
    eventually(lambda: "The samples wait in the spool" in agent.log)
    away.close()
    server = start("serve", "--port", port, env=token)
    eventually(lambda: agent.metric("perfsift_agent_delivered_samples_total") > left)
    agent.stop()
    server.stop()
    assert spooled() == {}
    assert sum(Store(tmp_path / "store").merged("shop").values()) == left + taken(agent)


def shipped_capabilities():
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / "examples/systemd/perfsift-agent.service")
    assert unit["Service"]["AmbientCapabilities"] == unit["Service"]["CapabilityBoundingSet"]
    return [name.removeprefix("CAP_") for name in unit["Service"]["AmbientCapabilities"].split()]


def test_the_shipped_capabilities_suffice_and_sigterm_flushes(tmp_path, start, configure, spawn, tool, work, mark):
    """One user's agent watches another's service, and writes to the store."""
    if os.geteuid():
        pytest.skip("only root can run processes as other users")
    services = {"shop": {"processes": [{"command": f"* {mark}"}], "revision": {"env": "RELEASE"}}}
    configure(services, interval="1h", spool=f"{tmp_path}/state/spool")
    with (tmp_path / "pipeline.yaml").open("a") as settings:
        settings.write("store: state/store\n")
    (tmp_path / "state").mkdir()
    os.chown(tmp_path / "state", 60001, 60001)

    def as_user(number, capabilities):
        granted = ",".join(["-all", *(f"+{name.lower()}" for name in capabilities)])
        sets = [f"--{which}={granted}" for which in ("inh-caps", "ambient-caps", "bounding-set")]
        return [str(tool("setpriv")), f"--reuid={number}", f"--regid={number}", "--clear-groups", "--nnp", *sets]

    service = spawn(f"{' '.join(as_user(60002, ['DAC_READ_SEARCH']))} {work} late {mark}", RELEASE="r1")
    agent = start("agent", through=as_user(60001, shipped_capabilities()))
    eventually(lambda: "watching shop at r1" in agent.log)
    before = cpu_ticks(service.pid)
    eventually(lambda: cpu_ticks(service.pid) > before + 12)
    agent.stop()

    assert "with libbpf" in agent.log
    stacks = Store(tmp_path / "state/store").merged("shop")
    assert sum(stacks.values()) == taken(agent)
    assert sum(count for stack, count in stacks.items() if "work_as (work.py)" in stack) > 0.8 * taken(agent)
    nameless = sum(count for stack, count in stacks.items() if stack[-1].startswith("[unknown] (libpython"))
    assert nameless < 0.4 * taken(agent)  # the stubs that lead to other libraries have no symbols


def cpu_ticks(pid):
    return sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]))


def test_the_daemon_set_has_those_capabilities_and_sound_settings():
    settings, *_, daemons = yaml.safe_load_all((ROOT / "examples/kubernetes/agent.yaml").read_text())
    [container] = daemons["spec"]["template"]["spec"]["containers"]
    assert container["securityContext"]["capabilities"] == {"drop": ["ALL"], "add": shipped_capabilities()}
    config = Config.model_validate(yaml.safe_load(settings["data"]["pipeline.yaml"]))
    assert config.agent.metrics.port == container["ports"][0]["containerPort"]


@pytest.mark.parametrize("name", ["perfsift-agent.service", "perfsift-server.service"])
def test_systemd_finds_no_fault_in_a_unit(tmp_path, tool, name):
    text = (ROOT / "examples/systemd" / name).read_text()
    (tmp_path / name).write_text(text.replace("/opt/perfsift/bin/perfsift", "/bin/true"))
    checked = subprocess.run([tool("systemd-analyze"), "verify", tmp_path / name], capture_output=True, text=True)
    assert (checked.returncode, name in checked.stderr) == (0, False), checked.stderr


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ("services: {shop: {}}", "no service says which processes are its own"),
        ("services: {shop: {processes: [{command: '*'}]}}", "does not single out any process"),
        ("services: {shop: {processes: [{}]}}", "an empty rule names no process"),
    ],
)
def test_it_does_not_start_without_being_told_what_to_watch(tmp_path, perfsift, settings, reason):
    (tmp_path / "pipeline.yaml").write_text(settings)
    status, _, err = perfsift("agent")
    assert (status, reason in err) == (ConfigError.exit_code, True)
