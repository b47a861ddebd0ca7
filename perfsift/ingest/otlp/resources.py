"""The service, revision and labels in the attributes of an OpenTelemetry resource or sample."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from perfsift.core.batches import LONGEST_TEXT, MAX_LABELS
from perfsift.core.errors import InputError
from perfsift.core.model import Profile
from perfsift.core.source import shown
from perfsift.ingest.labels import REVISION_KEYS, Labels, is_wanted

UNNAMED = "unknown_service"  # as OpenTelemetry's own libraries call it

_SERVICE_KEYS = (
    "service.name",
    *(f"k8s.{kind}.name" for kind in ("deployment", "statefulset", "daemonset", "cronjob", "container")),
    "container.name",
)
_REVISION_KEYS = ("vcs.ref.head.revision", "vcs.repository.ref.revision", *REVISION_KEYS, "service.version")
# Of the standard attributes, only these: others hold ids, or secrets as a command line may.
_LABELS = {
    "host.name": "host",
    "k8s.pod.name": "pod",
    "k8s.node.name": "node",
    "k8s.namespace.name": "namespace",
    "service.instance.id": "instance",
    "deployment.environment": "environment",
    "deployment.environment.name": "environment",
    "cloud.region": "region",
    "cloud.availability_zone": "zone",
    "http.route": "endpoint",
}

log = logging.getLogger(__name__)


def service_of(attributes: Mapping[str, str]) -> str:
    names = (name for key in _SERVICE_KEYS if (name := attributes.get(key)) and name != UNNAMED)
    program = attributes.get("process.executable.name")
    return next(names, f"{UNNAMED}:{program}" if program else UNNAMED)


def revision_of(attributes: Mapping[str, str]) -> str | None:
    return next((text[:LONGEST_TEXT] for key in _REVISION_KEYS if (text := attributes.get(key))), None)


def labels_of(attributes: Mapping[str, str]) -> Labels:
    """Returns the standard attributes that tell where it ran, and the user's own, which have no dot."""
    labels = {
        _LABELS.get(key, key)[:LONGEST_TEXT]: value[:LONGEST_TEXT]
        for key, value in attributes.items()
        if value and (key in _LABELS or ("." not in key and key not in REVISION_KEYS and is_wanted(key)))
    }
    return tuple(sorted(labels.items())[: MAX_LABELS // 2])  # a resource's and a sample's are joined


def of_service(profiles: Sequence[Profile], service: str | None, file: str) -> list[Profile]:
    """Returns a file's profiles, each with its service. If the user gave one, only those that can be meant."""
    stated = {profile.service for profile in profiles}
    if not service:
        if "" in stated:
            raise InputError("it does not name its service", "Give --service.", file)
        return list(profiles)
    meant = {service} & stated or {name for name in stated if not name.startswith(UNNAMED)}
    if len(meant) > 1:
        cause = f"it holds {len(meant)} services, such as {' and '.join(map(shown, sorted(meant)[:2]))}"
        raise InputError(cause, "Give one of them as --service, or leave that out to store them all.", file)
    if meant and meant != stated:
        log.info("%s: only the profiles of %s are read", file, shown(*meant))
    return [replace(profile, service=service) for profile in profiles if profile.service in (meant or stated)]
