"""The examples, against a real Kubernetes API server, Helm and Compose. No container is started: there is no node."""

import base64
import json
import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack

import pytest
import yaml

from perfsift.config import Config
from perfsift.store import Store
from tests.daemons import ROOT, eventually
from tests.postgres import PASSWORD
from tests.profiler.agent.conftest import ebpf, mark, spawn, start, work
from tests.profiler.agent.test_running import cgroups, shipped_capabilities
from tests.store.test_s3 import free_ports

__all__ = ["cgroups", "ebpf", "mark", "spawn", "start", "work"]
pytestmark = pytest.mark.long

CHART = ROOT / "examples/helm/perfsift"
TOKENS = {f"PERFSIFT_{right}_TOKEN": secrets.token_hex(16) for right in ("PUSH", "READ", "TRIAGE")}
SHOP = {"processes": [{"namespace": "shop", "labels": {"app": "web"}}], "scans": []}
IMAGES = {"server": {"image": "registry.example/server:1"}, "agent": {"image": "registry.example/agent:1"}}


class Cluster:
    def __init__(self, tool, folder, port):
        self.tool, self.folder, self.port = tool, folder, port

    def run(self, program, *words, input=None, check=True):
        environment = {"KUBECONFIG": str(self.folder / "kubeconfig"), "HOME": str(self.folder)}
        command = [self.tool(f"deployments/bin/{program}"), *map(str, words)]
        done = subprocess.run(command, env=environment, input=input, capture_output=True, text=True)
        assert not (check and done.returncode), done.stderr
        return done

    def get(self, namespace, name):
        return json.loads(self.run("kubectl", "get", "-n", namespace, name, "-o", "json").stdout)

    def install(self, namespace, values, check=True):
        words = ["install", "perfsift", CHART, "-n", namespace, "--create-namespace", "-f", "-"]
        return self.run("helm", *words, input=json.dumps(values), check=check)

    def apply(self, namespace, documents):
        """Unknown fields are errors."""
        self.run("kubectl", "create", "namespace", namespace, check=False)
        words = ["apply", "-n", namespace, "--validate=strict", "--warnings-as-errors", "-f", "-"]
        self.run("kubectl", *words, input=yaml.safe_dump_all(documents))


@pytest.fixture(scope="module")
def cluster(tool, tmp_path_factory):
    folder, token, (port, etcd, peer) = tmp_path_factory.mktemp("kubernetes"), secrets.token_hex(16), free_ports(3)
    subprocess.run([tool("openssl"), "genrsa", "-out", folder / "accounts.key", "2048"], check=True)
    (folder / "tokens").write_text(f"{token},admin,admin,system:masters\n")
    server = {"server": f"https://127.0.0.1:{port}", "certificate-authority": str(folder / "apiserver.crt")}
    kubeconfig = {
        "clusters": [{"name": "test", "cluster": server}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(kubeconfig))
    storage = f"http://127.0.0.1:{etcd}"
    programs = {
        "etcd": f"--listen-client-urls {storage} --advertise-client-urls {storage} "
        f"--listen-peer-urls http://127.0.0.1:{peer}",
        "kube-apiserver": f"--etcd-servers {storage} --bind-address 127.0.0.1 --advertise-address 127.0.0.1 "
        f"--secure-port {port} --cert-dir . --token-auth-file tokens --authorization-mode RBAC "
        "--endpoint-reconciler-type none --service-cluster-ip-range 10.0.0.0/24 --service-account-issuer test "
        "--service-account-key-file accounts.key --service-account-signing-key-file accounts.key",
    }
    with ExitStack() as stack:
        for name, words in programs.items():
            log = stack.enter_context((folder / f"{name}.log").open("w"))
            process = subprocess.Popen([tool(f"deployments/bin/{name}"), *words.split()], cwd=folder, stderr=log)
            stack.enter_context(process)
            stack.callback(process.kill)
        eventually(lambda: "Serving securely" in (folder / "kube-apiserver.log").read_text() or process.poll())
        cluster = Cluster(tool, folder, port)
        eventually(lambda: process.poll() or not cluster.run("kubectl", "get", "--raw=/readyz", check=False).returncode)
        assert process.poll() is None, (folder / "kube-apiserver.log").read_text()
        yield cluster


@pytest.mark.parametrize("name", ["kubernetes/agent.yaml", "kuberay/perfsift.yaml"])
def test_kubernetes_takes_a_manifest(cluster, name):
    documents = yaml.safe_load_all((ROOT / "examples" / name).read_text())
    cluster.apply("perfsift", [document for document in documents if document["kind"] != "RayCluster"])


def test_several_servers_need_a_bucket_and_then_no_volume_or_privilege(cluster):
    values = {"server": IMAGES["server"] | {"replicas": 3}}
    assert "several servers need one bucket" in cluster.install("several", values, check=False).stderr
    cluster.install("several", values | {"settings": {"store": "s3://profiles/perfsift"}})
    rendered = list(yaml.safe_load_all(cluster.run("helm", "get", "manifest", "perfsift", "-n", "several").stdout))
    assert {"PersistentVolumeClaim", "DaemonSet"}.isdisjoint(document["kind"] for document in rendered)
    cluster.run("kubectl", "create", "namespace", "strict")
    cluster.run("kubectl", "label", "namespace", "strict", "pod-security.kubernetes.io/warn=restricted")
    cluster.apply("strict", rendered)


@pytest.fixture
def containers(cgroups):
    """The cgroups of two containers, by their ids."""
    folders = {(id := secrets.token_hex(32)): cgroups[1].parent / f"cri-containerd-{id}.scope" for _ in range(2)}
    for folder in folders.values():
        folder.mkdir()
    yield folders
    for folder in folders.values():
        eventually(lambda: not (folder / "cgroup.procs").read_text())  # noqa: B023
        folder.rmdir()


def add_pod(cluster, name, app, id):
    """With the status that a node would report."""
    container = {"name": "main", "image": "registry.example/shop:sha-3f2a9c1"}
    account = {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "default"}}
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name, "labels": {"app": app}}}
    cluster.apply("shop", [account, pod | {"spec": {"nodeName": "node-1", "containers": [container]}}])
    status = container | {"containerID": f"containerd://{id}", "imageID": "", "ready": True, "restartCount": 0}
    patch = json.dumps({"status": {"containerStatuses": [status]}})
    cluster.run("kubectl", "patch", "-n", "shop", "pod", name, "--subresource=status", "-p", patch)


def test_the_charts_agent_finds_a_new_pod_and_pushes_to_the_charts_server(
    cluster, containers, ebpf, start, spawn, work, database, tmp_path
):
    """Both run here as processes, with the chart's settings and service account, and this machine's addresses."""
    cluster.install("chart", IMAGES | {"settings": {"services": {"shop": SHOP}, "agent": {"interval": "1s"}}})
    [container] = cluster.get("chart", "daemonset/perfsift-agent")["spec"]["template"]["spec"]["containers"]
    assert container["securityContext"]["capabilities"]["add"] == shipped_capabilities()

    text = base64.b64decode(cluster.get("chart", "secret/perfsift-server-settings")["data"]["pipeline.yaml"]).decode()
    settings = yaml.safe_load(text.replace("/var/lib", str(tmp_path)))
    assert cluster.get("chart", f"service/{settings['state'].split('@')[1].split('/')[0]}")
    settings["state"] = "postgresql://perfsift@" + database.partition("@")[2]
    (tmp_path / "server.yaml").write_text(json.dumps(settings))
    server = start("serve", "--config", "server.yaml", "--port", 0, env=TOKENS | {"PGPASSWORD": PASSWORD})

    text = cluster.get("chart", "configmap/perfsift-agent")["data"]["pipeline.yaml"]
    text = text.replace("http://perfsift-server:7420", server.url).replace("0.0.0.0:7421", "127.0.0.1:0")
    agent_settings = yaml.safe_load(text.replace("/var/lib", str(tmp_path)))
    agent_settings["agent"]["service_account"] = str(tmp_path)
    (tmp_path / "agent.yaml").write_text(json.dumps(agent_settings))
    (tmp_path / "token").write_text(cluster.run("kubectl", "create", "token", "-n", "chart", "perfsift-agent").stdout)
    shutil.copy(cluster.folder / "apiserver.crt", tmp_path / "ca.crt")
    api = {"KUBERNETES_SERVICE_HOST": "127.0.0.1", "KUBERNETES_SERVICE_PORT": str(cluster.port), "NODE_NAME": "node-1"}
    agent = start("agent", "--config", "agent.yaml", env=TOKENS | api)

    for (id, folder), name, app in zip(containers.items(), ("stranger", "contained"), ("db", "web"), strict=True):
        spawn(f"sh -c 'echo $$ > {folder}/cgroup.procs; exec {work} {name}'")
        add_pod(cluster, name, app, id)
    store = Store.of(Config(store=settings["store"]))
    eventually(lambda: any("contained" in frame for stack in store.merged("shop") for frame in stack))
    assert "watching shop at 3f2a9c1" in agent.log
    assert agent.metric("perfsift_agent_processes") == 1


def test_compose_takes_its_file_and_the_settings_name_its_services(tool):
    folder = ROOT / "examples/compose"
    command = [tool("deployments/bin/docker-compose"), "--file", folder / "compose.yaml", "config", "--format", "json"]
    services = json.loads(subprocess.check_output(command, env=os.environ | TOKENS | {"PGPASSWORD": "x"}))["services"]
    assert services["agent"]["cap_add"] == shipped_capabilities()
    for name in ("agent", "server"):
        build = services[name]["build"]
        assert f" AS {build['target']}\n" in (ROOT / build["context"] / build["dockerfile"]).read_text()
    config = Config.model_validate(yaml.safe_load((folder / "pipeline.yaml").read_text()))
    assert {config.state.split("@")[1].split("/")[0], config.agent.server.split("//")[1].split(":")[0]} < set(services)
