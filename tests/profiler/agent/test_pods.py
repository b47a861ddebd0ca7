"""`tests/deployments/` runs the agent against a real API server."""

from pathlib import Path

import pytest

from perfsift.config.agent import ProcessRule
from perfsift.profiler.agent.pods import Container, container_id

ID, UID = "0123456789abcdef" * 4, "8dbc5577-d0e2-4706-8787-57d52c03ddf2"
SLICE = f"kubepods-burstable-pod{UID.replace('-', '_')}.slice"


@pytest.mark.parametrize(
    ("path", "found"),
    [
        (f"/kubepods.slice/kubepods-burstable.slice/{SLICE}/cri-containerd-{ID}.scope", ID),
        (f"/{SLICE}/crio-{ID}.scope", ID),
        (f"/{SLICE}/docker-{ID}.scope", ID),
        (f"/kubepods/besteffort/pod{UID}/{ID}", ID),
        (f"/system.slice/containerd.service/{SLICE}:cri-containerd:{ID}", ID),
        (f"/{SLICE}/crio-conmon-{ID}.scope", None),
        (f"/system.slice/docker-{ID}.scope", None),
    ],
)
def test_a_cgroup_names_its_container(path, found):
    assert container_id(["/", path]) == found


@pytest.mark.parametrize(
    ("image", "revision"),
    [
        ("registry.example:5000/shop:3f2a9c1", "3f2a9c1"),
        ("shop:sha-3f2a9c1", "3f2a9c1"),
        ("shop:sha-1234567", "1234567"),
        ("shop:20260302-main-3f2a9c1-arm64", "3f2a9c1"),
        ("shop:v1.4.0-12-g3f2a9c1", "3f2a9c1"),
        (f"shop:v1.4.0@sha256:{ID}", "v1.4.0"),
        ("shop:build-20260302", "build-20260302"),
        ("shop:latest", None),
        ("registry.example:5000/shop", None),
        (f"shop@sha256:{ID}", None),
    ],
)
def test_an_images_tag_gives_the_revision(image, revision):
    assert Container("web", image, "shop", {}).revision == revision


@pytest.mark.parametrize(
    ("rule", "fits"),
    [
        ({"namespace": "shop-*", "labels": {"app": "web", "canary": True}}, True),
        ({"labels": {"app": "*"}, "container": "main"}, True),
        ({"labels": {"tier": "*"}}, False),
        ({"namespace": "shop", "labels": {"app": "web"}}, False),
        ({"namespace": "shop-eu", "container": "proxy"}, False),
    ],
)
def test_a_container_must_fit_the_whole_rule(rule, fits):
    assert Container("main", "shop:1", "shop-eu", {"app": "web", "canary": "true"}).matches(ProcessRule(**rule)) == fits


def test_a_rule_for_pods_is_refused_outside_kubernetes(perfsift, monkeypatch):
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    Path("pipeline.yaml").write_text("services: {shop: {processes: [{namespace: shop}]}}")
    outcome = perfsift("agent")
    assert (outcome.status, "no access to Kubernetes" in outcome.err) == (5, True)
