"""The agent's main loop: polls for processes every second, and spools their samples every interval."""

import ctypes
import logging
import socket
import time
import uuid
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace

from perfsift.config import Config
from perfsift.core.batches import pieces, write_batch
from perfsift.core.errors import ConfigError
from perfsift.core.model import Profile
from perfsift.core.resident import resident_profile
from perfsift.core.units import counted
from perfsift.profiler import procfs
from perfsift.profiler.agent.delivery import Destination, LocalStore, Server, Uploader
from perfsift.profiler.agent.discovery import Discovery, Release
from perfsift.profiler.agent.health import Health, exposed
from perfsift.profiler.agent.pods import Pods
from perfsift.profiler.agent.spool import Spool
from perfsift.profiler.recorder import Recorder
from perfsift.profiler.requests import RequestCollector
from perfsift.profiler.signals import caught_signals

POLL_EVERY = 1.0
YOUNG_SECONDS = 900.0
LAST_DELIVERY_SECONDS = 20.0  # within the 30 s that Kubernetes waits

log = logging.getLogger(__name__)


def run_agent(config: Config, labels: Mapping[str, str]) -> None:
    """Run until SIGTERM, SIGINT or SIGHUP, and return once every sample is spooled or delivered."""
    settings = config.agent
    services = {name: service for name, service in config.services.items() if service.processes}
    if not services:
        remedy = "Give a service in pipeline.yaml a rule, such as `processes: [{unit: shop.service}]`."
        raise ConfigError("no service says which processes are its own", remedy)
    names_pods = any(rule.names_pods for service in services.values() for rule in service.processes)
    pods = Pods(settings.service_account) if names_pods else None
    destination: Destination = Server(settings.server) if settings.server else LocalStore(config)
    with ExitStack() as stack:
        signals = stack.enter_context(caught_signals())
        spool = stack.enter_context(closing(Spool(settings.spool, settings.spool_size)))
        recorder = stack.enter_context(
            Recorder(settings.rate, settings.sampler, (), settings.kernel_frames, sorted(set(settings.types)))
        )
        uploader = Uploader(spool, destination)
        agent = _Agent(Health(recorder, spool, uploader, dict.fromkeys(services, 0)), labels)
        if settings.metrics:
            stack.enter_context(exposed(agent.health, settings.metrics))
        log.info("sampling at %d Hz with %s (%s) for %s", settings.rate, recorder.sampler, recorder.note, destination)
        try:
            agent.run(Discovery(recorder, services, pods), settings.interval, signals)
        finally:
            agent.requests.close()
            recorder.close()
            agent.flush()
            uploader.finish(LAST_DELIVERY_SECONDS)
        taken, waiting = sum(agent.health.samples.values()), sum(spool.waiting().values())
        log.info("took %s; %s wait in %s", counted(taken, "sample"), f"{waiting:,}", spool.folder)


class _Agent:
    def __init__(self, health: Health, labels: Mapping[str, str]) -> None:
        self.health = health
        self._labels = {"host": socket.gethostname(), **labels}
        self.requests = RequestCollector()
        self._running_since: dict[Release, float] = {}

    def run(self, discovery: Discovery, interval: int, signals: list[int]) -> None:
        discovery.poll()
        found = {tag.service for tag in self.health.recorder.watched().values() if isinstance(tag, Release)}
        for name in sorted(set(self.health.samples) - found):
            log.info("no process of %s is watched yet", name)
        due = time.monotonic() + interval
        while not signals:
            time.sleep(max(0, min(POLL_EVERY, due - time.monotonic())))
            self.requests.poll(self.health.recorder.watched())
            if (now := time.monotonic()) >= due:
                due = now + interval
                self.flush()
                _release_free_memory()
            if not self.health.uploader.is_alive:  # a fault in that thread must not pass for an outage
                raise RuntimeError("the thread that delivers has ended")
            discovery.poll()

    def flush(self) -> None:
        recorder = self.health.recorder
        taken = [self.requests.take_by_tag(), *map(recorder.take_by_tag, recorder.types)]
        running = {tag for tag in recorder.watched().values() if isinstance(tag, Release)}
        self._running_since = {release: self._running_since.get(release, time.monotonic()) for release in running}
        for tag, profile in (pair for by_tag in taken for pair in by_tag.items()):
            if isinstance(tag, Release):
                self._spool(tag, profile)
        if "memory" in recorder.types:
            for release, sizes in self._resident_sizes().items():
                self._spool(release, resident_profile(sizes, int(time.time())))
        recorder.warn_of_unsupported()

    def _spool(self, release: Release, profile: Profile) -> None:
        for piece in pieces(replace(profile, revision=release.revision, labels=self._labels)):
            batch = write_batch([(release.service, replace(piece, origin=uuid.uuid4().hex))])
            samples = piece.samples if piece.type == "cpu" else len(piece.counts)  # as a server's receipt counts
            self.health.spool.add(batch, samples)
            self.health.samples[release.service] += samples
        self.health.uploader.wake(is_urgent=self._is_young(release))

    def _is_young(self, release: Release) -> bool:
        """Return whether a check may be waiting for this revision's samples, as after a deploy or a rollback."""
        return time.monotonic() - self._running_since.get(release, time.monotonic()) < YOUNG_SECONDS

    def _resident_sizes(self) -> dict[Release, dict[str, int]]:
        """Return each process's bytes, under a name that a restart changes."""
        sizes: dict[Release, dict[str, int]] = defaultdict(dict)
        for pid, tag in self.health.recorder.watched().items():
            if isinstance(tag, Release) and (size := procfs.resident_bytes(pid)):
                sizes[tag][f"{self._labels['host']}/{pid}/{procfs.started(pid)}"] = size
        return sizes


def _release_free_memory() -> None:
    """Hand freed memory back to the system, as glibc would keep what a brief peak needed."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
