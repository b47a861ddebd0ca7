"""Which services a command is about, and where their changes come from."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext

from perfsift.config import Config, Service
from perfsift.core.errors import InputError
from perfsift.core.model import Change, Deploy
from perfsift.ingest.changes import read_change_records
from perfsift.rootcause.changelog import ChangeLog
from perfsift.rootcause.git import Repository
from perfsift.rootcause.sources import open_repository
from perfsift.state import State
from perfsift.store import Store

log = logging.getLogger(__name__)


def service_names(config: Config, only: Sequence[str] = ()) -> list[str]:
    """Return the services that are configured or have samples; or `only` these, which must be among them."""
    store = Store.of(config)
    names = list(dict.fromkeys([*config.services, *filter(store.cost_types, store.service_folders())]))
    if unknown := [name for name in only if name not in names]:
        remedy = f"The services are: {', '.join(names)}." if names else "Record or ingest its profiles first."
        raise InputError(f"there is no service named {unknown[0]!r}", remedy, "--service")
    return list(dict.fromkeys(only)) or names


def recorded_changes(state: State, name: str, service: Service) -> tuple[list[Deploy], list[Change]]:
    """Return the deploys and the config changes from the service's file, and those pushed to the server."""
    listed, pushed = (
        read_change_records(service.changes) if service.changes else ([], []),
        state.deploys.of(name),
    )
    deploys = sorted(dict.fromkeys([*listed[0], *pushed[0]]), key=lambda deploy: deploy.time)
    return deploys, list({(change.time, change.id): change for change in [*listed[1], *pushed[1]]}.values())


@contextmanager
def open_changes(state: State, name: str, service: Service, fetch: bool = False) -> Iterator[ChangeLog]:
    """Open the service's change log: its repository, its deploy records, and the deploys that revision labels show."""
    deploys, config_changes = recorded_changes(state, name, service)
    deploys += state.store.deploys(name, service.bin, True, state.store.main_type(name))
    repo, ran = service.repo, [deploy.revision for deploy in deploys]
    repository, stale = open_repository(repo, state.store.repositories, fetch, ran) if repo else (None, None)
    with ChangeLog(repository, deploys, config_changes, stale) as changes:
        yield changes


@contextmanager
def repository_of(
    store: Store, service: Service, fetch: bool = False, deployed: Sequence[str] = ()
) -> Iterator[Repository | None]:
    """Open the service's repository. It is None if there is none, or if its URL has never been reached."""
    repository, stale = (
        open_repository(service.repo, store.repositories, fetch, deployed) if service.repo else (None, None)
    )
    if stale:
        log.warning("%s", stale)
    with closing(repository) if repository else nullcontext():
        yield repository
