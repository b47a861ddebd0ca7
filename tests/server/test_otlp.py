import gzip
import json

import pytest

from perfsift.ingest.otlp import ExportResponse, Status
from perfsift.store import Store
from tests.ingest.test_otlp import GOROUTINES, OFF_CPU, profile, protobuf, request, resource, version_1_9

PATH, PROTOBUF = "/v1development/profiles", {"Content-Type": "application/x-protobuf"}


def test_protobuf_and_json_are_stored_by_service_and_a_retry_counts_once(client, stored, config):
    shop = resource(profile(), profile(OFF_CPU, values=[7000]), service__name="shop", service__version="1.2")
    for _ in range(2):
        reply = client.post(PATH, content=gzip.compress(protobuf(request(shop))), headers=PROTOBUF)
        assert (reply.status_code, reply.content, reply.headers["content-type"]) == (200, b"", *PROTOBUF.values())
    assert client.post(PATH, json=request(resource(process__executable__name="nginx"))).json() == {}
    assert client.post(PATH, content=b"", headers=PROTOBUF).status_code == 200
    assert [sum(stored(service).values()) for service in ("shop", "unknown_service:nginx")] == [3, 3]
    store = Store.of(config)
    assert (store.profile("shop", type="wait").samples, store.deploys("shop", 600)[0].revision) == (7, "1.2")


def test_a_type_that_is_not_stored_is_a_partial_success(client, stored):
    body = protobuf(request(resource(profile(), profile(GOROUTINES, values=[5]), service__name="shop")))
    partial = ExportResponse.FromString(client.post(PATH, content=body, headers=PROTOBUF).content).partial_success
    assert (partial.rejected_profiles, "'goroutine'" in partial.error_message, sum(stored().values())) == (1, True, 3)


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        (version_1_9(), 400, "before 1.10"),
        (b"<html>", 400, "not OpenTelemetry's profiles"),
        (protobuf(request(resource(profile(stackIndex=-1, values=[1])))), 400, "dictionary does not hold"),
        (b"\x0a\0" * 200_001, 413, "200,000 records"),
    ],
    ids=range(4),
)
def test_a_refusal_is_a_status_in_the_requests_encoding(client, body, status, reason):
    reply = client.post(PATH, content=body, headers=PROTOBUF)
    assert (reply.status_code, reason in Status.FromString(reply.content).message) == (status, True)


def test_grpc_is_refused(client):
    assert (
        client.post(PATH, content=json.dumps(request()), headers={"Content-Type": "application/grpc"}).status_code
        == 415
    )
