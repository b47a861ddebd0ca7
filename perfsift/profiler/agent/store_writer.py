"""The agent's child process that writes batches to a store. It reads its job from standard input."""

import json
import pickle
import sys
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from perfsift.config import Config
from perfsift.core.batches import read_batch
from perfsift.core.errors import InputError, PerfsiftError
from perfsift.core.model import Profile, by_type
from perfsift.store import Store


def store_batches(config: Config, paths: Sequence[Path]) -> dict[str, str]:
    """Store the batches, and return the reason for each that is refused, by its path."""
    store, refusals = Store.of(config), {}
    services: dict[str, list[Profile]] = defaultdict(list)
    for path in paths:
        try:
            for service, profiles in read_batch(path.read_bytes(), str(path)).by_service().items():
                store.files(service)  # refuses a name that no folder can have
                services[service] += profiles
        except InputError as error:
            refusals[str(path)] = error.cause
        except OSError as error:
            refusals[str(path)] = f"cannot read it ({error.strerror})"
    for service, profiles in services.items():
        for alike in by_type(profiles).values():
            store.write(service, alike, config.service(service).bin)
    return refusals


if __name__ == "__main__":
    try:
        json.dump(store_batches(*pickle.load(sys.stdin.buffer)), sys.stdout)
    except PerfsiftError as failure:
        sys.exit(str(failure))
