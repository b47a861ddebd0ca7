import json
import os
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pytest
import yaml

from perfsift.config import Config
from perfsift.core.errors import MachineError
from perfsift.core.units import HOUR, format_time
from perfsift.scan.executors import Executors, InProcess
from perfsift.scan.on_ray import QUIET
from tests.scan.test_ray import GUARD
from tests.wheels import needs_ray

# A head that takes no tasks, and two nodes that do. `ray start` cannot keep several nodes on loopback.
CLUSTER = """\
import sys
from ray.cluster_utils import Cluster

cluster = Cluster()
small = {"object_store_memory": 100 << 20, "num_gpus": 0, "resources": {"TPU": 0}}
quick = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 1000}
cluster.add_node(num_cpus=0, include_dashboard=False, _system_config=quick, **small)
for _ in range(2):
    cluster.add_node(num_cpus=1, **small)
print(cluster.address, flush=True)
sys.stdin.read()
cluster.shutdown()
"""
# The first worker that comes to read series says who it is, and waits to be killed.
TRAP = """
def trap(event, arguments):
    folder = event == "import" and getattr(sys.modules.get("perfsift.store.folders"), "Folder", None)
    if folder and folder.using.__name__ == "using" and sys.orig_argv[1].endswith("default_worker.py"):
        using = folder.using

        def trapped(self, *arguments, **options):
            if self.path.endswith("/series"):
                note(f"reads {os.getppid()}")
                try:
                    os.symlink(f"{os.getppid()} {os.getpid()}", os.environ["VICTIM"])
                    __import__("time").sleep(600)
                except FileExistsError:
                    pass
            return using(self, *arguments, **options)

        folder.using = trapped

sys.addaudithook(trap)
"""


@pytest.fixture
def cluster(tmp_path):
    """Its address, and the environment in which it runs."""
    (tmp_path / "sitecustomize.py").write_text(GUARD + TRAP)
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as home, socket.socket() as deaf:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")  # or the head asks the clouds where it is
        deaf.bind(("127.0.0.1", 0))  # even with statistics off, a head reports that they are off
        environment = os.environ | {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_REPORT_URL": f"http://127.0.0.1:{deaf.getsockname()[1]}",
            "PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])),
            "GUARD_LOG": str(tmp_path / "log"),
            "VICTIM": str(tmp_path / "victim"),
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "start_new_session": True}
        with subprocess.Popen([sys.executable, "-c", CLUSTER], env=environment | QUIET, **pipes) as nodes:
            try:
                yield nodes.stdout.readline().strip(), environment
            finally:
                nodes.stdin.close()
                with suppress(subprocess.TimeoutExpired):
                    nodes.wait(60)
                with suppress(ProcessLookupError):
                    os.killpg(nodes.pid, signal.SIGKILL)


@pytest.mark.long
@needs_ray
def test_a_cluster_that_loses_a_node_in_mid_scan_gives_the_answer_of_one_process(trial, cluster, tmp_path):
    fleet, (address, environment) = trial("own_code", "renamed"), cluster
    [event] = [event for event in fleet.planted if event.size]
    in_one_process = fleet.scan(event.start + 8 * HOUR)
    for path in fleet.store.root.glob("state*"):
        path.unlink()
    with (fleet.folder / "pipeline.yaml").open("a") as settings:
        settings.write(f"ray: {{address: '{address}'}}\n")

    perfsift, place = [sys.executable, "-m", "perfsift"], {"cwd": fleet.folder, "env": environment}
    scan = subprocess.Popen([*perfsift, "scan", "--as-of", format_time(event.start + 8 * HOUR)], **place)
    try:
        deadline = time.monotonic() + 300
        while not (tmp_path / "victim").is_symlink():
            assert scan.poll() is None
            assert time.monotonic() < deadline
            time.sleep(0.1)
        node, worker = str((tmp_path / "victim").readlink()).split()
        for process in (node, worker):
            with suppress(ProcessLookupError):
                os.kill(int(process), signal.SIGKILL)
        assert scan.wait(300) == 0
    finally:
        scan.kill()

    report = subprocess.check_output([*perfsift, "report", "--all", "--format", "json"], **place)
    assert json.loads(report) == in_one_process
    assert len(in_one_process["regressions"]) == 1
    log = (tmp_path / "log").read_text().splitlines()
    assert {line for line in log if line.startswith("reads")} > {f"reads {node}"}
    assert [line for line in log if line.startswith("outside")] == []


@needs_ray
def test_an_address_at_which_nothing_answers_is_named_at_once():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        ray = {"address": f"127.0.0.1:{deaf.getsockname()[1]}"}
        with pytest.raises(MachineError, match=f"no Ray cluster answers at {ray['address']}"):
            Executors(Config(ray=ray)).choose(1)
        assert isinstance(Executors(Config(ray=ray, executor="local")).choose(1), InProcess)


@pytest.mark.parametrize("address", ["head", "6379", "ray://head:10001", "head:99999", "local"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(ValueError, match="not a Ray head's address"):
        Config(ray={"address": address})


def test_the_kuberay_example_has_valid_settings_that_name_its_head():
    text = (Path(__file__).parents[2] / "examples/kuberay/perfsift.yaml").read_text()
    settings, _, cluster, *_ = yaml.safe_load_all(text)
    config = Config.model_validate(yaml.safe_load(settings["data"]["pipeline.yaml"]))
    assert config.ray.address == f"{cluster['metadata']['name']}-head-svc:6379"
    assert f"--address {config.ray.address}" in text
