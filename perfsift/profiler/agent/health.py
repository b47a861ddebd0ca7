"""The agent's own Prometheus metrics, computed at each scrape."""

import logging
import os
import socket
import threading
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from socketserver import ThreadingMixIn
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from perfsift.config.values import Address
from perfsift.core.errors import MachineError
from perfsift.ebpf.losses import Loss
from perfsift.profiler.agent.delivery import Uploader
from perfsift.profiler.agent.discovery import Release
from perfsift.profiler.agent.spool import Spool
from perfsift.profiler.recorder import Recorder

IDLE_SECONDS = 20.0
MOST_CONNECTIONS = 32  # each takes a thread and a file, which the sampler needs more

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Health(Collector):
    recorder: Recorder
    spool: Spool
    uploader: Uploader
    samples: dict[str, int]  # has every service from the start

    def collect(self) -> Iterator[Metric]:
        processes = Counter(tag.service for tag in self.recorder.watched().values() if isinstance(tag, Release))
        losses = {loss.value: 0 for loss in Loss} | self.recorder.losses() | dict(self.spool.losses)
        times = os.times()
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        for kind, name, about, key, values in (
            (counter, "samples", "Samples taken", "service", self.samples),
            (counter, "lost_samples", "Samples that are lost or incomplete", "reason", losses),
            (gauge, "processes", "Processes watched", "service", {name: processes[name] for name in self.samples}),
            (gauge, "sampler_info", "The sampler in use", "sampler", {self.recorder.sampler: 1}),
        ):
            family = kind(f"perfsift_agent_{name}", about, labels=[key])
            for label, value in values.items():
                family.add_metric([label], value)
            yield family
        for kind, name, about, number in (
            (counter, "delivered_samples", "Samples that reached the store", self.spool.delivered),
            (counter, "delivery_failures", "Deliveries that must be tried again", self.uploader.failures),
            (gauge, "last_delivery_timestamp_seconds", "When a batch last arrived", self.uploader.last_delivery),
            (gauge, "spool_bytes", "The size of the spool", self.spool.size),
            (gauge, "spool_samples", "Samples that wait in the spool", sum(self.spool.waiting().values())),
            (
                gauge,
                "unsupported",
                "Programs and libraries whose frames have no names",
                len(self.recorder.unsupported()),
            ),
            (counter, "children_cpu_seconds", "CPU time of ended children", times[2] + times[3]),
        ):
            yield kind(f"perfsift_agent_{name}", about, value=number)


@contextmanager
def exposed(health: Health, address: Address) -> Iterator[None]:
    """Serve the metrics at this address while the context is open."""
    registry = CollectorRegistry()
    registry.register(health)
    ProcessCollector(registry=registry)
    try:
        server = _Server(address)
    except OSError as error:
        remedy = "Set `agent.metrics` to another address, or to `off`."
        raise MachineError(f"cannot listen there ({error.strerror})", remedy, str(address)) from error
    log.info("metrics are at http://%s/metrics", address._replace(port=server.server_port))
    server.set_app(make_wsgi_app(registry))
    ending = threading.Event()

    def serve() -> None:
        while not ending.is_set():  # `serve_forever` would wake twice a second
            server.handle_request()

    thread = threading.Thread(target=serve, name="perfsift-metrics", daemon=True)
    with server:
        thread.start()
        try:
            yield
        finally:
            ending.set()
            server.socket.shutdown(socket.SHUT_RDWR)  # which wakes the thread
            thread.join()


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = MOST_CONNECTIONS

    def __init__(self, address: Address) -> None:
        self.address_family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        super().__init__((str(place[0]), address.port), _QuietHandler)
        self._newest: deque[socket.socket] = deque()

    def process_request(self, request: Any, client_address: Any) -> None:
        request.settimeout(IDLE_SECONDS)
        self._newest.append(request)
        if len(self._newest) > MOST_CONNECTIONS:
            with suppress(OSError):  # most have long been closed
                self._newest.popleft().shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)


class _QuietHandler(WSGIRequestHandler):
    def handle(self) -> None:
        with suppress(OSError):  # the client fell silent, or left
            super().handle()

    def log_message(self, *_: object) -> None:
        pass
