import json
import random
from contextlib import suppress

import pytest
from google.protobuf import json_format

from perfsift.config.file import load_config
from perfsift.core.errors import InputError
from perfsift.ingest import Source, parse_profiles, read_profiles
from perfsift.ingest.otlp import ProfilesData
from perfsift.store import Store
from tests.fuzzing import ROUNDS, damaged

NOON = 1_772_452_800
STRINGS = ["", "samples", "count", "cpu", "nanoseconds", "main", "work", "inlined", "/srv/releases/4/shop.go"]
STRINGS += ["/lib/libc.so.6", "http.route", "off_cpu", "goroutine"]
COUNTS, CPU, OFF_CPU, GOROUTINES = (1, 2), (3, 4), (11, 4), (12, 2)
STACK = "main (shop.go);work (shop.go);inlined (shop.go);[unknown] (libc.so.6)"


def at(*seconds):
    return {"timestampsUnixNano": [str((NOON + second) * 10**9) for second in seconds]}


def profile(kind=COUNTS, **sample):
    sample_type, period_type = ({"typeStrindex": name, "unitStrindex": unit} for name, unit in (kind, CPU))
    samples = [{"stackIndex": 1, "linkIndex": 1} | (sample or at(0, 0, 3))]
    details = {"timeUnixNano": str(NOON * 10**9), "period": "50000000", "profileId": "0123456789abcdef" * 2}
    return {"sampleType": sample_type, "periodType": period_type, "samples": samples} | details


def resource(*profiles, **attributes):
    pairs = [{"key": key.replace("__", "."), "value": {"stringValue": value}} for key, value in attributes.items()]
    return {"resource": {"attributes": pairs}, "scopeProfiles": [{"profiles": list(profiles or [profile()])}]}


def request(*resources):
    lines = [{"functionIndex": index} for index in (1, 3, 2)]
    dictionary = {
        "stringTable": STRINGS,
        "mappingTable": [{}, {"filenameStrindex": 9}],
        "functionTable": [{}, *({"nameStrindex": name, "filenameStrindex": 8} for name in (5, 6, 7))],
        "locationTable": [{}, {"lines": lines[:1]}, {"lines": lines[1:]}, {"mappingIndex": 1, "address": "4096"}],
        "stackTable": [{}, {"locationIndices": [3, 2, 1]}],
        "attributeTable": [{}, {"keyStrindex": 10, "value": {"stringValue": "/cart"}}],
    }
    return {"resourceProfiles": list(resources or [resource()]), "dictionary": dictionary}


def protobuf(document):
    return json_format.ParseDict(document, ProfilesData(), ignore_unknown_fields=True).SerializeToString()


def version_1_9():
    """A sample's values were its field 2, and its attributes its field 3."""
    message = ProfilesData.FromString(protobuf(request()))
    message.resource_profiles[0].scope_profiles[0].profiles[0].samples[0].MergeFromString(b"\x12\x01\x01\x1a\x01\x01")
    return message.SerializeToString()


@pytest.mark.parametrize("encode", [json.dumps, protobuf])
@pytest.mark.parametrize(
    ("profiles", "expected"),
    [
        ([profile()], [(NOON, STACK, 2), (NOON + 3, STACK, 1)]),
        ([profile(values=[4, 5], **at(1, 2))], [(NOON + 1, STACK, 4), (NOON + 2, STACK, 5)]),
        ([profile(CPU, values=[10**9], attributeIndices=[1])], [(NOON, f"[endpoint=/cart];{STACK}", 20)]),
        ([profile(CPU, values=[10**9]), profile(values=[20]), profile(OFF_CPU, values=[7])], [(NOON, STACK, 20)]),
    ],
    ids=["timestamps", "values at times", "time", "a profile for each column"],
)
def test_each_shape_of_samples(rows, encode, profiles, expected):
    assert rows(encode(request(resource(*profiles)))) == expected


def test_the_real_capture_gives_its_totals(shared):
    profiles = read_profiles(shared / "data/profiles/otlp/otel-ebpf-profile.pb.bin", type=None)
    totals = {type: sum(read.samples for read in profiles if read.type == type) for type in ("cpu", "wait")}
    assert totals == {"cpu": 10, "wait": pytest.approx(267.3e6, abs=0.05e6)}


def test_older_versions_are_refused(refusal):
    assert "before 1.10" in refusal(version_1_9())
    assert "before 1.10" in refusal(json.dumps(request()).replace('"samples": [', '"sample": ['))
    assert "before 1.10" in refusal(protobuf(request() | {"dictionary": {"stringTable": STRINGS}}))


def test_a_collectors_file_names_its_services(perfsift, saved):
    shop = resource(service__name="shop", service__version="1.2", vcs__ref__head__revision="3f2a9c1", host__name="a1")
    others = [resource(k8s__deployment__name="ads", process__command_line="ads --key 1"), resource()]
    path = saved(f"{json.dumps(request(shop))}\n{json.dumps(request(*others))}\n")
    read = [(read.service, read.revision, read.labels) for read in read_profiles(path)]
    assert read == [("shop", "3f2a9c1", {"host": "a1"}), ("ads", None, {}), ("unknown_service", None, {})]
    assert "it holds 2 services" in perfsift("ingest", "--service", "web", path).err
    assert perfsift("ingest", "--service", "ads", path).out.startswith("Stored 3 samples of ads")
    assert perfsift("ingest", path).out.startswith("Skipped 3 samples")
    assert Store.of(load_config()).services() == ["ads", "shop", "unknown_service"]
    assert "Give --service" in perfsift("ingest", saved("main 1\n")).err


@pytest.mark.parametrize("rounds", ROUNDS)
def test_damaged_files_are_read_or_refused(rounds):
    document = request(resource(profile(), profile(OFF_CPU, values=[9000], attributeIndices=[1]), service__name="a"))
    chance, read = random.Random(rounds), 0
    for _ in range(rounds):
        data = damaged(
            chance.choice([protobuf(document), json.dumps(document).encode()]), chance, ["-", "9", "[]", "null"]
        )
        with suppress(InputError):
            read += bool(parse_profiles(Source("file", data, 0)))
    assert 0 < read < rounds
