"""Which services a command is about, and where their changes come from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from perfsift.config import Config, Service
from perfsift.errors import InputError
from perfsift.ingest.changes import read_change_records
from perfsift.rootcause.changelog import ChangeLog
from perfsift.store import Store


def service_names(config: Config, only: Sequence[str] = ()) -> list[str]:
    """Those that are configured or have samples; or `only` these, which must be among them."""
    names = list(dict.fromkeys([*config.services, *Store.of(config).services()]))
    if unknown := [name for name in only if name not in names]:
        remedy = f"The services are: {', '.join(names)}." if names else "Record or ingest its profiles first."
        raise InputError(f"there is no service named {unknown[0]!r}", remedy, "--service")
    return list(dict.fromkeys(only)) or names


@contextmanager
def open_changes(store: Store, name: str, service: Service) -> Iterator[ChangeLog]:
    """Deploy records serve first, then the samples' revision labels, then commit times."""
    deploys, config_changes = read_change_records(service.changes) if service.changes else ([], [])
    with ChangeLog(service.repo, deploys or store.deploys(name, service.bin), config_changes) as changes:
        yield changes
