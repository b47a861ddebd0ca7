"""The containers that Kubernetes runs on this node, from its API. A process's cgroup names its container."""

import http.client
import json
import logging
import os
import re
import ssl
import time
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from perfsift.config.agent import ProcessRule
from perfsift.core.errors import ConfigError

STARTING_SECONDS = 60  # for which the API may not yet name a container that runs
_SOONEST, _LATEST = 2, 60  # seconds after a listing: for a new container, and for changed labels or after a failure
_TIMEOUT = 5
# As containerd, CRI-O and Docker name a container's cgroup, with systemd or without.
_CONTAINER = re.compile(r"pod[^/]+[/:](?:[^/]*[-:])?(?<!conmon-)([0-9a-f]{64})(?:\.scope)?$")
_COMMIT_IN_TAG = re.compile(r"(?:^|[-_.])g?((?=\d*[a-f])[0-9a-f]{7,64}|(?<=sha-)\d{7,40})(?:$|[-_.])")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Container:
    name: str
    image: str
    namespace: str
    labels: Mapping[str, str]  # of its pod

    def matches(self, rule: ProcessRule) -> bool:
        return (
            fnmatchcase(self.namespace, rule.namespace or "*")
            and fnmatchcase(self.name, rule.container or "*")
            and all(key in self.labels and fnmatchcase(self.labels[key], rule.labels[key]) for key in rule.labels)
        )

    @property
    def revision(self) -> str | None:
        """The commit in the image's tag, or else the tag. One without a digit, such as `latest`, names no release."""
        tag = self.image.partition("@")[0].rpartition("/")[2].partition(":")[2]
        if commit := _COMMIT_IN_TAG.search(tag):
            return commit[1]
        return tag if re.search(r"\d", tag) else None


def container_id(cgroups: Iterable[str]) -> str | None:
    """Returns the id of the pod's container that these cgroups belong to, if any."""
    return next((found[1] for path in sorted(cgroups) if (found := _CONTAINER.search(path))), None)


class Pods:
    """It lists the node's pods when it is asked about a container, and keeps the last list while the API is away."""

    def __init__(self, account: Path) -> None:
        self._account, self._node = account, os.environ.get("NODE_NAME", "")
        self._host = os.environ.get("KUBERNETES_SERVICE_HOST", "")
        self._port = int(os.environ.get("KUBERNETES_SERVICE_PORT") or 443)
        if not (self._node and self._host and (account / "token").exists()):
            cause = "a rule names pods, and the agent has no access to Kubernetes"
            remedy = "Run it in a pod with NODE_NAME and a service account, as examples/kubernetes/agent.yaml does."
            raise ConfigError(cause, remedy, "processes")
        self._containers: dict[str, Container] = {}
        self._listed, self._problem = -float(_LATEST), ""

    def container(self, id: str, is_new: bool) -> Container | None:
        """Returns None for one that the API does not name, such as a pod's sandbox."""
        is_awaited = is_new and id not in self._containers and not self._problem
        if time.monotonic() - self._listed >= (_SOONEST if is_awaited else _LATEST):
            self._refresh()
        return self._containers.get(id)

    def _refresh(self) -> None:
        try:
            self._containers = {id: found for pod in self._list() for id, found in _containers_of(pod).items()}
            problem = ""
        except (OSError, ValueError, KeyError, http.client.HTTPException) as error:
            if (problem := str(error) or type(error).__name__) != self._problem:
                log.warning("cannot list this node's pods, so new ones are not found: %s", problem)
        self._listed, self._problem = time.monotonic(), problem

    def _list(self) -> list[Any]:
        # Version 0 is answered from the API server's cache. The token is read each time, as it is rotated.
        query = urlencode({"fieldSelector": f"spec.nodeName={self._node}", "resourceVersion": 0})
        headers = {"Authorization": f"Bearer {(self._account / 'token').read_text().strip()}"}
        context = ssl.create_default_context(cafile=self._account / "ca.crt")
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13's default refuses many clusters' authorities
        with closing(http.client.HTTPSConnection(self._host, self._port, timeout=_TIMEOUT, context=context)) as api:
            api.request("GET", f"/api/v1/pods?{query}", headers=headers)
            if (reply := api.getresponse()).status != 200:
                raise ValueError(f"the API answers {reply.status} {reply.reason}. The account needs to list pods")
            return json.load(reply)["items"] or []


def _containers_of(pod: Any) -> dict[str, Container]:
    """The image is that of the specification. The status may give any other name that the same image has."""
    spec, status, about = pod["spec"], pod.get("status", {}), pod["metadata"]
    images = {entry["name"]: entry["image"] for key in ("containers", "initContainers") for entry in spec.get(key, ())}
    return {
        running["containerID"].rpartition("/")[2]: Container(
            running["name"], images[running["name"]], about["namespace"], about.get("labels", {})
        )
        for key in ("containerStatuses", "initContainerStatuses")
        for running in status.get(key, ())
        if running.get("containerID")
    }
