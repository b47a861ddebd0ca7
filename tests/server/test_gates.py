"""The examples of deployment gates, against a real server."""

import os
import re
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from perfsift.server.web.access import Access
from tests.server.pages.test_browser import serving

EXAMPLES, TOKEN = Path(__file__).parents[2] / "examples", "a-long-enough-token"


@pytest.fixture
def server(released):
    """Its address, and a revision for each verdict."""
    for revision in (released.first, released.harmless, released.slower):
        released.run(6, revision)
    released.follow()
    with serving(released.config, Access({"read": [TOKEN]})) as address:
        yield address, {"fine": released.harmless, "slower": released.slower, "undecided": released.fixed}


def test_the_workflows_step_passes_only_a_fine_release(server, tmp_path, tool):
    (address, revisions), summary = server, tmp_path / "summary.md"
    steps = yaml.safe_load((EXAMPLES / "github-actions/release.yml").read_text())["jobs"]["release"]["steps"]
    [step] = [step for step in steps if step.get("id") == "check"]
    settings = {"SERVER": address, "TOKEN": TOKEN, "SERVICE": "shop", "MINUTES": "0"}
    assert set(settings) == set(step["env"])
    settings |= {"PATH": os.pathsep.join([str(tool("jq").parent), *os.get_exec_path()]), "GITHUB_STEP_SUMMARY": summary}
    for verdict, revision in revisions.items():
        environment = settings | {"GITHUB_SHA": revision}
        done = subprocess.run(
            ["bash", "-ec", step["run"]], env=environment, capture_output=True, text=True, check=False
        )
        assert (done.returncode, done.stderr) == (int(verdict != "fine"), "")
        assert ("Count again" in done.stdout) == (verdict == "slower")
        link = re.findall(rf"\[shop is {verdict}\]\((.*)\)", summary.read_text())[0]
        assert f"is {verdict}" in httpx.get(link, auth=("", TOKEN)).text


def test_argos_request_gets_the_words_that_its_conditions_name(server):
    address, revisions = server
    template, rollout = yaml.safe_load_all((EXAMPLES / "argo-rollouts/perfsift.yaml").read_text())
    [metric], given = (
        template["spec"]["metrics"],
        rollout["spec"]["strategy"]["canary"]["steps"][-1]["analysis"]["args"],
    )
    assert {one["name"] for one in given} == {one["name"] for one in template["spec"]["args"] if len(one) == 1}
    web, outcomes = metric["provider"]["web"], {}
    for verdict, revision in revisions.items():
        values = {"server": address, "service": "shop", "revision": revision[:7], "token": TOKEN}
        url, header = (
            re.sub(r"\{\{args\.(\w+)\}\}", r"{\1}", text) for text in (web["url"], web["headers"][0]["value"])
        )
        reply = httpx.get(url.format(**values), headers={web["headers"][0]["key"]: header.format(**values)})
        condition = f'result == "{reply.json()[web["jsonPath"].strip("{$.}")]}"'
        outcomes[verdict] = [key for key, value in metric.items() if value == condition]
    assert outcomes == {"fine": ["successCondition"], "slower": ["failureCondition"], "undecided": []}
