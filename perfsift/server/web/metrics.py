"""The server's own health, for Prometheus."""

from functools import partial

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        counter = partial(Counter, namespace="perfsift_server", registry=self.registry)
        gauge = partial(Gauge, namespace="perfsift_server", registry=self.registry)
        self.pushes = counter("pushes", "Pushes that were acknowledged")
        self.samples = counter("samples", "Samples that were acknowledged")
        self.skipped = counter("skipped_profiles", "Profiles that were passed over, as their type is not stored")
        self.refusals = counter("refusals", "Replies with a status from 400 on", ["status"])
        self.inbox_bytes = gauge("inbox_bytes", "The size of the pushes that are not yet in Parquet")
        self.failing = gauge("chore_failing", "1 if a job's last run failed", ["chore", "service"])
        self.succeeded = gauge("chore_success_timestamp_seconds", "When a job last succeeded", ["chore", "service"])
