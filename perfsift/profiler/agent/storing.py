"""The agent's child, which moves batches into a store. It reads its order from standard input, and prints refusals."""

import json
import sys
from collections import defaultdict
from pathlib import Path

from perfsift.batches import read_batch
from perfsift.config.services import DEFAULT_BIN
from perfsift.errors import InputError, PerfsiftError
from perfsift.model import Profile
from perfsift.store import Store


def store_batches(store: Store, bins: dict[str, int], paths: list[str]) -> dict[str, str]:
    services: dict[str, list[Profile]] = defaultdict(list)
    refusals = {}
    for path in paths:
        try:
            for service, profiles in read_batch(Path(path).read_bytes(), path).items():
                services[service] += profiles
        except InputError as error:
            refusals[path] = error.cause
        except OSError as error:
            refusals[path] = f"cannot read it ({error.strerror})"
    for service, profiles in services.items():
        store.write(service, profiles, bins.get(service, DEFAULT_BIN))
    return refusals


if __name__ == "__main__":
    order = json.load(sys.stdin)
    try:
        json.dump(store_batches(Store(Path(order["store"])), order["bins"], order["batches"]), sys.stdout)
    except PerfsiftError as failure:
        sys.exit(str(failure))
